"""Under `torch.func.grad` the recorder sees bare tensors. This gives them their gradients back."""

from collections.abc import Callable
from functools import cache
from typing import Any

from torch import Tensor
from torch._C._functorch import get_unwrapped, is_gradtrackingtensor

from torch_rs.recording.recording import NoProof, leaves, mapped


def levels(value: Any) -> list[Any]:
    """From the wrapper of the innermost transform down to the bare tensor."""
    wrapped = isinstance(value, Tensor) and is_gradtrackingtensor(value)
    return [value, *levels(get_unwrapped(value))] if wrapped else [value]


def bare(value: Any) -> Any:
    return levels(value)[-1]


def wants_gradient(value: Any) -> bool:
    return any(getattr(level, "requires_grad", False) for level in levels(value))


class Wrappers:
    def __init__(self) -> None:
        # By the id of a bare tensor: itself, so that the id stays its own, and its way back up.
        self._ways: dict[int, tuple[Tensor, Callable[[], Tensor]]] = {}

    def __contains__(self, value: Any) -> bool:
        return id(value) in self._ways

    def note_call(self, args: Any) -> None:
        """The arguments of a torch function, which still have their wrappers."""
        for value in leaves(args):
            if bare(value) is not value and wants_gradient(value):
                self._ways[id(bare(value))] = bare(value), lambda value=value: value  # type: ignore[misc]

    def note_operation(self, op: Any, args: Any, kwargs: Any, result: Any) -> None:
        """One inside a torch function, whose result may never be seen with a wrapper."""
        if not (self._ways and any(part in self for part in leaves([args, kwargs]))):
            return

        @cache
        def again() -> list[Tensor]:
            if op._schema.is_mutable:
                raise NoProof("overwrites a tensor that requires a gradient")
            return list(leaves(op(*mapped(self.restored, args), **mapped(self.restored, kwargs))))

        given = {id(part) for part in leaves(args)}
        for place, part in enumerate(leaves(result)):
            if isinstance(part, Tensor) and (op._schema.is_mutable or id(part) not in given):
                self._ways[id(part)] = part, lambda place=place: again()[place]  # type: ignore[misc]

    def restored(self, value: Any) -> Any:
        return self._ways[id(value)][1]() if value in self else value
