"""What a rewrite is, and the table of all."""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

from torch_rs.program.affine import INPUT, Affine, is_zero

if TYPE_CHECKING:
    from torch_rs.program.builder import Builder

# Of the `Operand`s and any numbers. It returns None unless its docstring's condition holds.
Rewrite = Callable[..., Affine | None]
REWRITES: dict[str, list[Rewrite]] = defaultdict(list)  # by operation; the first that fits is taken


def rewrite(operation: str) -> Callable[[Rewrite], Rewrite]:
    def register(function: Rewrite) -> Rewrite:
        REWRITES[operation].append(function)
        return function

    return register


class Operand:
    """An expression. If it has a `rule`, each entry is `offset + weights * rule(*args)`."""

    def __init__(self, build: "Builder", whole: Affine) -> None:
        self.build, self.whole, self.offset, self.weights = build, whole, whole.offset, whole.offset
        self.rule: Any = None
        if (found := whole.monomial()) is not None and found[0] != INPUT:
            self._node, self.weights, self._columns = build.nodes[found[0]], *found[1:]
            if self._node.rule.entrywise and not self._node.rule.literal:
                self.rule = self._node.rule

    @cached_property
    def args(self) -> list[Affine]:
        return [arg.rows(self._columns * (arg.size > 1)) for arg in self._node.args]

    @cached_property
    def multiple_of(self) -> Any:
        """The rule, if there is no offset."""
        return self.rule if self.rule is not None and is_zero(self.offset) else None

    @cached_property
    def positive_multiple_of(self) -> Any:
        return self.multiple_of if self.multiple_of and (self.weights > 0).all() else None

    def has_nonnegative_args(self) -> bool:
        return all(map(self.build.is_nonnegative, self.args))
