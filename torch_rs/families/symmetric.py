"""Symmetric location-scale families, and those that are made from them."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torch_rs.engine.random import Generator
from torch_rs.families.family import Edge, Family, Flag, Shape, Wrapper, safe_log, standard_normal
from torch_rs.families.invertible import Invertible


@dataclass
class Symmetric(Invertible):
    """A location-scale family, given by its standard member."""

    loc: Tensor
    scale: Tensor

    log_height = 0.0
    standard_bend: ClassVar[tuple[float, float] | None] = None

    @abstractmethod
    def standard_kernel(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def standard_tail(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def standard_inverse(self, mass: Tensor) -> Tensor: ...

    def log_kernel(self, x: Tensor) -> Tensor:
        return self.standard_kernel((x - self.loc) / self.scale)

    def log_constant(self) -> Tensor:
        return self.log_height - self.scale.log()

    def mode(self) -> Tensor:
        return self.loc

    def spread(self) -> Tensor:
        return self.scale

    def bend(self) -> tuple[Tensor, Tensor] | None:
        if self.standard_bend is None:
            return None
        unit = self.scale**-2
        return self.standard_bend[0] * unit, self.standard_bend[1] * unit

    def side(self, low: Edge) -> Edge:
        return self.loc.new_ones(()).copysign((low - self.loc).detach())

    def tail(self, x: Tensor, side: Edge) -> Tensor:
        return self.standard_tail((x - self.loc) / (side * self.scale))

    def inverse_tail(self, mass: Tensor, side: Edge) -> Tensor:
        return torch.addcmul(self.loc, side * self.scale, self.standard_inverse(mass))


class Normal(Symmetric):
    log_height = -0.5 * math.log(2 * math.pi)
    standard_bend = 1.0, 0.0

    def standard_kernel(self, z: Tensor) -> Tensor:
        return (z * z).mul_(-0.5)

    def standard_tail(self, z: Tensor) -> Tensor:
        return torch.erfc(z * math.sqrt(0.5)).mul_(0.5)

    def standard_inverse(self, mass: Tensor) -> Tensor:
        return torch.special.ndtri(mass).neg_()

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        return torch.addcmul(self.loc, self.scale, standard_normal(shape, self.loc, generator))

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.loc, self.scale**2


class Cauchy(Symmetric):
    log_height = -math.log(math.pi)
    standard_bend = 2.0, 0.25

    def standard_kernel(self, z: Tensor) -> Tensor:
        return (z * z).add_(1).log_().neg_()  # log1p is slower, and no better in absolute terms

    def standard_tail(self, z: Tensor) -> Tensor:
        return torch.atan2(torch.ones_like(z), z) / math.pi

    def standard_inverse(self, mass: Tensor) -> Tensor:
        return torch.tan(math.pi * mass).reciprocal()


class Laplace(Symmetric):
    log_height = -math.log(2)

    def standard_kernel(self, z: Tensor) -> Tensor:
        return -z.abs()

    def standard_tail(self, z: Tensor) -> Tensor:
        return torch.where(z > 0, 0.5 * (-z.clamp(min=0)).exp(), 1 - 0.5 * z.clamp(max=0).exp())

    def standard_inverse(self, mass: Tensor) -> Tensor:
        return torch.where(mass < 0.5, -(2 * mass).log(), (2 - 2 * mass).log())

    def breaks(self) -> Tensor:
        return self.loc.unsqueeze(-1)


@dataclass
class Half(Wrapper, Invertible):
    """The positive half of a symmetric family at 0."""

    base: Symmetric

    ends, support, draw = (0.0, math.inf), Family.support, Invertible.draw

    def log_constant(self) -> Tensor:
        return self.base.log_constant() + math.log(2)

    def tail(self, x: Tensor, side: Edge) -> Tensor:
        return 2 * self.base.tail(x, 1.0)

    def inverse_tail(self, mass: Tensor, side: Edge) -> Tensor:
        return self.base.inverse_tail(mass / 2, 1.0)


@dataclass
class LogNormal(Invertible):
    normal: Normal

    ends = 0.0, math.inf

    def log_kernel(self, x: Tensor) -> Tensor:
        log_x = safe_log(x)
        return self.normal.log_kernel(log_x) - log_x

    def log_constant(self) -> Tensor:
        return self.normal.log_constant()

    def mode(self) -> Tensor:
        return (self.normal.loc - self.normal.scale**2).clamp(max=700).exp()

    def spread(self) -> Tensor:
        return self.normal.loc.exp() * self.normal.scale.clamp(max=1)

    def singular(self) -> tuple[Flag, Flag]:
        return self.normal.loc - self.normal.scale**2 < -600, False  # a peak too near 0 for floats

    def side(self, low: Edge) -> Edge:
        return self.normal.side(safe_log(low + torch.zeros_like(self.normal.loc)))

    def tail(self, x: Tensor, side: Edge) -> Tensor:
        return self.normal.tail(safe_log(x), side)

    def inverse_tail(self, mass: Tensor, side: Edge) -> Tensor:
        return self.normal.inverse_tail(mass, side).exp()
