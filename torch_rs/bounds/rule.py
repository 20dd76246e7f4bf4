"""What the bounds ask of an operation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_rs.bounds.affine import Range

HUGE = 1e290  # stands for an infinity, so that a weight of 0 cancels it
ROUNDING = 2e-14  # a generous relative error for one operation, or for a long sum

Ranges = Callable[[], Sequence[Range]]  # of the arguments; they are computed only if asked for
Relaxation = tuple[Sequence[Tensor], Tensor | None]  # a coefficient for each argument, and a slack


class Rule(ABC):
    """An operation on vectors, entry by entry unless it says otherwise."""

    literal = False  # whether it and its operands are floats as torch has them; see `Literal`
    rounded = True  # whether the ranges of its operands need a margin for rounding

    def size(self, *sizes: int) -> int:
        return max(sizes)

    @abstractmethod
    def value(self, *args: Tensor) -> Tensor: ...

    @abstractmethod
    def interval(self, *ranges: Range) -> Range:
        """Holds all values on the ranges, where the operation is defined."""

    @abstractmethod
    def relax(
        self, weight: Tensor, value: Tensor, args: Sequence[Tensor], ranges: Ranges
    ) -> Relaxation:
        """A plane above `weight` times the operation, given its `value` at the point `args`.

        On the ranges, weight·f(u) ≤ weight·value + slack + Σ coefficient·(u - args). A slack of
        None is 0, and a NaN or infinite one says that there is no such plane. A level plane may
        leave out its coefficients.
        """

    def flat_slack(self, weight: Tensor, value: Tensor, ranges: Sequence[Range]) -> Tensor:
        """The slack of the level plane."""
        low, high = self.interval(*ranges)
        return weight * (torch.where(weight > 0, high, low) - value)


def capped(values: Tensor) -> Tensor:
    return values.clamp(-HUGE, HUGE)
