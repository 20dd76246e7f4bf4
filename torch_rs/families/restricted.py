"""Families that are another one with a part taken away, and the constant that a mask leaves."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import REACH
from torch_rs.engine.random import Generator
from torch_rs.families.asymmetric import Uniform
from torch_rs.families.family import (
    Edge,
    Flag,
    Shape,
    Wrapper,
    either,
    filled,
    inner_point,
    larger,
    smaller,
)


@dataclass
class Flat(Uniform):
    """The constant 1 on an interval, whose ends may be infinite."""

    discrete: bool = False

    invertible = reparameterized = False

    def log_constant(self) -> Tensor:
        return torch.zeros_like(self.low)

    def flat(self) -> Flag:
        return torch.ones_like(self.low, dtype=torch.bool)

    def mode(self) -> Tensor:
        point = inner_point(self.low, self.high).detach()
        return point.floor() if self.discrete else point

    def spread(self) -> Tensor:
        return torch.full_like(self.low, math.inf)

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        """A placeholder, for the elements that propose from another factor."""
        return self.mode().expand(shape)


@dataclass
class Masked(Wrapper):
    """`base` where `kept`, and elsewhere the constant 1 on its support."""

    kept: Tensor

    def _only_kept(self, values: Tensor) -> Tensor:
        return torch.where(self.kept, values, 0.0)

    def log_kernel(self, x: Tensor) -> Tensor:
        return self._only_kept(self.base.log_kernel(x))

    def log_constant(self) -> Tensor:
        return self._only_kept(self.base.log_constant())

    def log_peak(self) -> Tensor:
        return self._only_kept(self.base.log_peak())

    def log_bounds(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self.base.log_bounds(left, right)
        return self._only_kept(lower), self._only_kept(upper)

    def bend(self) -> tuple[Tensor, Tensor] | None:
        bend = self.base.bend()
        return None if bend is None else (self._only_kept(bend[0]), self._only_kept(bend[1]))

    def contains(self, x: Tensor) -> Tensor:
        return self.base.contains(x)

    def singular(self) -> tuple[Flag, Flag]:
        at_low, at_high = self.base.singular()
        return self.kept & at_low, self.kept & at_high

    def flat(self) -> Flag:
        return either(self.base.flat(), ~self.kept)

    def spread(self) -> Tensor:
        return torch.where(self.kept, self.base.spread(), math.inf)


@dataclass
class Cut(Wrapper):
    """A univariate `base` between two bounds, normalised. A subclass draws from it."""

    low: Tensor
    high: Tensor
    log_mass: Tensor

    def log_constant(self) -> Tensor:
        return self.base.log_constant() - self.log_mass

    def log_peak(self) -> Tensor:
        low, high = (filled(edge, self.low).clamp(-REACH, REACH) for edge in self.support())
        at_low, at_high = self.singular()
        unbounded = filled(either(at_low, at_high), low) | self.has_inner_pole()
        return torch.where(unbounded, math.inf, self.log_bounds(low, high)[1])

    def support(self) -> tuple[Edge, Edge]:
        first, last = self.base.support()
        return larger(self.low, first), smaller(self.high, last)

    def singular(self) -> tuple[Flag, Flag]:
        (at_low, at_high), (first, last) = self.base.singular(), self.base.support()
        return (self.low <= first) & at_low, (self.high >= last) & at_high

    def mode(self) -> Tensor:
        return self.base.mode().clamp(self.low, self.high)

    def spread(self) -> Tensor:
        return self.base.spread().minimum(self.high - self.low + float(self.discrete))
