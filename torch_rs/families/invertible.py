"""Continuous families with a tail probability and its inverse in closed form."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torch_rs.engine.random import Generator
from torch_rs.families.family import (
    BELOW_ONE,
    Edge,
    Family,
    Flag,
    Shape,
    safe_log,
    standard_normal,
)


class Invertible(Family):
    """`tail(x, side)` is the mass above x for side 1, and below x for side -1."""

    invertible = reparameterized = True
    tail_floor = 1e-280  # masses below this have lost their relative accuracy

    def side(self, low: Edge) -> Edge:
        """The side whose tail is the more accurate for an interval that starts at `low`."""
        return 1.0

    @abstractmethod
    def tail(self, x: Tensor, side: Edge) -> Tensor: ...

    @abstractmethod
    def inverse_tail(self, mass: Tensor, side: Edge) -> Tensor: ...

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        return self.inverse_tail(self.uniform(shape, generator), 1.0)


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
        return torch.ones_like(self.loc).copysign(low - self.loc.detach()).detach()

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
        return 0.5 * torch.erfc(z * math.sqrt(0.5))

    def standard_inverse(self, mass: Tensor) -> Tensor:
        return -torch.special.ndtri(mass)

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        return torch.addcmul(self.loc, self.scale, standard_normal(shape, self.loc, generator))

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.loc, self.scale**2


class Cauchy(Symmetric):
    log_height = -math.log(math.pi)
    standard_bend = 2.0, 0.25

    def standard_kernel(self, z: Tensor) -> Tensor:
        return -(z * z).add_(1).log_()  # log1p is much slower, and no better in absolute terms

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
class Half(Invertible):
    """The positive half of a symmetric family at 0."""

    whole: Symmetric

    def log_kernel(self, x: Tensor) -> Tensor:
        return self.whole.log_kernel(x)

    def log_constant(self) -> Tensor:
        return self.whole.log_constant() + math.log(2)

    def support(self) -> tuple[Edge, Edge]:
        return 0.0, math.inf

    def mode(self) -> Tensor:
        return self.whole.loc

    def spread(self) -> Tensor:
        return self.whole.scale

    def bend(self) -> tuple[Tensor, Tensor] | None:
        return self.whole.bend()

    def tail(self, x: Tensor, side: Edge) -> Tensor:
        return 2 * self.whole.tail(x, 1.0)

    def inverse_tail(self, mass: Tensor, side: Edge) -> Tensor:
        return self.whole.inverse_tail(mass / 2, 1.0)


@dataclass
class LogNormal(Invertible):
    normal: Normal

    def log_kernel(self, x: Tensor) -> Tensor:
        log_x = safe_log(x)
        return self.normal.log_kernel(log_x) - log_x

    def log_constant(self) -> Tensor:
        return self.normal.log_constant()

    def support(self) -> tuple[Edge, Edge]:
        return 0.0, math.inf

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


@dataclass
class Uniform(Invertible):
    low: Tensor
    high: Tensor

    def log_kernel(self, x: Tensor) -> Tensor:
        return x.new_zeros(torch.broadcast_shapes(x.shape, self.low.shape))

    def log_constant(self) -> Tensor:
        return -self.spread().log()

    def support(self) -> tuple[Edge, Edge]:
        return self.low, self.high

    def mode(self) -> Tensor:
        return (self.low + self.high) / 2

    def spread(self) -> Tensor:
        return self.high - self.low

    def tail(self, x: Tensor, side: Edge) -> Tensor:
        return (self.high - x) / self.spread()

    def inverse_tail(self, mass: Tensor, side: Edge) -> Tensor:
        return torch.lerp(self.high, self.low, mass)


@dataclass
class Gumbel(Invertible):
    loc: Tensor
    scale: Tensor

    def log_kernel(self, x: Tensor) -> Tensor:
        z = (self.loc - x) / self.scale
        return z.clamp(max=700) - z.clamp(max=700).exp()

    def log_constant(self) -> Tensor:
        return -self.scale.log()

    def mode(self) -> Tensor:
        return self.loc

    def spread(self) -> Tensor:
        return self.scale

    def side(self, low: Edge) -> Edge:
        return -1.0

    def tail(self, x: Tensor, side: Edge) -> Tensor:
        return (-((self.loc - x) / self.scale).clamp(max=700).exp()).exp()

    def inverse_tail(self, mass: Tensor, side: Edge) -> Tensor:
        return self.loc - self.scale * (-mass.log()).log()


@dataclass
class Exponential(Invertible):
    rate: Tensor

    def log_kernel(self, x: Tensor) -> Tensor:
        return -self.rate * x

    def log_constant(self) -> Tensor:
        return self.rate.log()

    def support(self) -> tuple[Edge, Edge]:
        return 0.0, math.inf

    def mode(self) -> Tensor:
        return torch.zeros_like(self.rate)

    def spread(self) -> Tensor:
        return 1 / self.rate

    def tail(self, x: Tensor, side: Edge) -> Tensor:
        return self.log_kernel(x).exp()

    def inverse_tail(self, mass: Tensor, side: Edge) -> Tensor:
        return -mass.log() / self.rate


@dataclass
class Weibull(Invertible):
    scale: Tensor
    concentration: Tensor

    def _log_hazard(self, x: Tensor) -> Tensor:
        return (self.concentration * (safe_log(x) - self.scale.log())).clamp(max=700)

    def log_kernel(self, x: Tensor) -> Tensor:
        log_hazard = self._log_hazard(x)
        return log_hazard - log_hazard.exp() - safe_log(x)

    def log_constant(self) -> Tensor:
        return self.concentration.log()

    def support(self) -> tuple[Edge, Edge]:
        return 0.0, math.inf

    def singular(self) -> tuple[Flag, Flag]:
        return self.concentration < 1, False

    def mode(self) -> Tensor:
        power = 1 / self.concentration
        return self.scale * (1 - power).clamp(min=0) ** power

    def spread(self) -> Tensor:
        return self.scale / self.concentration.clamp(min=1)

    def tail(self, x: Tensor, side: Edge) -> Tensor:
        return torch.where(x > 0, (-self._log_hazard(x).exp()).exp(), 1.0)

    def inverse_tail(self, mass: Tensor, side: Edge) -> Tensor:
        return self.scale * (-mass.log()) ** (1 / self.concentration)


@dataclass
class Pareto(Invertible):
    scale: Tensor
    alpha: Tensor

    def log_kernel(self, x: Tensor) -> Tensor:
        return -(self.alpha + 1) * safe_log(x / self.scale)

    def log_constant(self) -> Tensor:
        return (self.alpha / self.scale).log()

    def support(self) -> tuple[Edge, Edge]:
        return self.scale, math.inf

    def mode(self) -> Tensor:
        return self.scale

    def spread(self) -> Tensor:
        return self.scale / self.alpha.clamp(min=1)

    def tail(self, x: Tensor, side: Edge) -> Tensor:
        return (self.scale / x) ** self.alpha

    def inverse_tail(self, mass: Tensor, side: Edge) -> Tensor:
        return self.scale * mass ** (-1 / self.alpha)


@dataclass
class GeneralizedPareto(Invertible):
    loc: Tensor
    scale: Tensor
    concentration: Tensor

    def _nonzero(self) -> Tensor:
        return torch.where(self.concentration == 0, 1.0, self.concentration)

    def _hazard(self, x: Tensor) -> Tensor:
        z, shape = (x - self.loc) / self.scale, self._nonzero()
        general = torch.log1p((shape * z).clamp(min=-BELOW_ONE)) / shape
        # The second term is zero, and carries the derivative in the concentration.
        return torch.where(self.concentration == 0, z - self.concentration * z * z / 2, general)

    def log_kernel(self, x: Tensor) -> Tensor:
        return -(1 + self.concentration) * self._hazard(x)

    def log_constant(self) -> Tensor:
        return -self.scale.log()

    def support(self) -> tuple[Edge, Edge]:
        end = self.loc - self.scale / self._nonzero()
        return self.loc, torch.where(self.concentration < 0, end, math.inf)

    def singular(self) -> tuple[Flag, Flag]:
        return False, self.concentration < -1

    def mode(self) -> Tensor:
        return self.loc

    def spread(self) -> Tensor:
        return self.scale / self.concentration.abs().clamp(min=1)

    def tail(self, x: Tensor, side: Edge) -> Tensor:
        return torch.where(x < self.support()[1], (-self._hazard(x)).exp(), 0.0)

    def inverse_tail(self, mass: Tensor, side: Edge) -> Tensor:
        hazard, shape = -mass.log(), self._nonzero()
        limit = hazard + self.concentration * hazard**2 / 2
        z = torch.where(self.concentration == 0, limit, torch.expm1(shape * hazard) / shape)
        return self.loc + self.scale * z


@dataclass
class Kumaraswamy(Invertible):
    concentration1: Tensor
    concentration0: Tensor

    def _log_rest(self, x: Tensor) -> Tensor:
        return safe_log(-torch.expm1(self.concentration1 * safe_log(x)))

    def log_kernel(self, x: Tensor) -> Tensor:
        return (self.concentration1 - 1) * safe_log(x) + (self.concentration0 - 1) * self._log_rest(
            x
        )

    def log_constant(self) -> Tensor:
        return (self.concentration1 * self.concentration0).log()

    def support(self) -> tuple[Edge, Edge]:
        return 0.0, 1.0

    def singular(self) -> tuple[Flag, Flag]:
        return self.concentration1 < 1, self.concentration0 < 1

    def mode(self) -> Tensor:
        first, second = self.concentration1, self.concentration0
        turning = ((first - 1) / (first * second - 1)) ** (1 / first)
        return torch.where(
            (first - 1) * (second - 1) > 0, turning, (first > second).to(first.dtype)
        )

    def spread(self) -> Tensor:
        typical = self.concentration0.clamp(min=1) ** (-1 / self.concentration1)
        return typical / (self.concentration1 + 1)

    def tail(self, x: Tensor, side: Edge) -> Tensor:
        inner = (self.concentration0 * self._log_rest(x)).exp()
        return torch.where(x > 0, inner * (x < 1), 1.0)

    def inverse_tail(self, mass: Tensor, side: Edge) -> Tensor:
        return (-torch.expm1(mass.log() / self.concentration0)) ** (1 / self.concentration1)
