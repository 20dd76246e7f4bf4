"""What the bounds ask of an operation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import HUGE
from torch_rs.program.affine import Range

ROUNDING = 2e-14  # a generous relative error for one operation, or for a long sum

Ranges = Callable[[], Sequence[Range]]  # of the arguments; they are computed only if asked for
Relaxation = tuple[Sequence[Tensor], Tensor | None]  # a coefficient for each argument, and a slack


class Disc(NamedTuple):
    """For complex |t| ≤ 1, a node is analytic and within `rest` of `value + step * t`."""

    value: Tensor
    step: Tensor
    rest: Tensor  # `HUGE` if it may not be analytic

    @property
    def radius(self) -> Tensor:
        return self.step.abs() + self.rest

    def where(self, chosen: Tensor, other: "Disc") -> "Disc":
        return Disc(*(torch.where(chosen, *pair) for pair in zip(self, other, strict=True)))

    def only(self, analytic: Tensor) -> "Disc":
        return Disc(self.value, self.step, torch.where(analytic, self.rest, HUGE))

    def through(self, value: Tensor, slope: Tensor, bend: Tensor | float) -> "Disc":
        """A function with this `value` and `slope` here, and |f''| ≤ `bend` on the disc."""
        still = self.radius == 0  # a constant, where the slope may be infinite
        rest = slope.abs() * self.rest + bend * self.radius.square() / 2
        return Disc(value, (slope * self.step).masked_fill(still, 0), rest.masked_fill(still, 0))


class Rule(ABC):
    """An operation on vectors."""

    name = "operation"  # for messages
    is_atomic = True  # for `split`
    entrywise = True
    mixes = False  # whether each entry needs all of its operands, and not a group of each
    literal = False  # whether it and its operands are floats as torch has them; see `Literal`
    rounded = True  # whether the ranges of its operands need a margin for rounding

    def size(self, *sizes: int) -> int:
        return max(sizes)

    def work(self, *sizes: int) -> int:
        return sum(sizes)

    def flaw_with(self, *varying: bool) -> str | None:
        """Why it has no planes if these operands vary, completing "it ..."."""
        return None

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

    @abstractmethod
    def on_disc(self, value: Tensor, discs: Sequence[Disc], ranges: Ranges) -> Disc:
        """The analytic function that it is on a real cell, where its operands have `ranges`."""

    def flat_slack(self, weight: Tensor, value: Tensor, ranges: Sequence[Range]) -> Tensor:
        """The slack of the level plane."""
        low, high = self.interval(*ranges)
        return weight * (torch.where(weight > 0, high, low) - value)


def capped(values: Tensor) -> Tensor:
    return values.clamp(-HUGE, HUGE)
