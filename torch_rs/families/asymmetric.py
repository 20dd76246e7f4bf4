"""The other families whose tails and their inverses have closed forms."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import BELOW_ONE
from torch_rs.families.family import Edge, Flag, safe_log
from torch_rs.families.invertible import Invertible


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
        z = ((self.loc - x) / self.scale).clamp(max=700)
        return z - z.exp()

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

    ends = 0.0, math.inf

    def log_kernel(self, x: Tensor) -> Tensor:
        return -self.rate * x

    def log_constant(self) -> Tensor:
        return self.rate.log()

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

    ends = 0.0, math.inf

    def _log_hazard(self, x: Tensor) -> Tensor:
        return (self.concentration * (safe_log(x) - self.scale.log())).clamp(max=700)

    def log_kernel(self, x: Tensor) -> Tensor:
        log_hazard = self._log_hazard(x)
        return log_hazard - log_hazard.exp() - safe_log(x)

    def log_constant(self) -> Tensor:
        return self.concentration.log()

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

    ends = 0.0, 1.0

    def _log_rest(self, x: Tensor) -> Tensor:
        return safe_log(-torch.expm1(self.concentration1 * safe_log(x)))

    def log_kernel(self, x: Tensor) -> Tensor:
        rising = (self.concentration1 - 1) * safe_log(x)
        return rising + (self.concentration0 - 1) * self._log_rest(x)

    def log_constant(self) -> Tensor:
        return (self.concentration1 * self.concentration0).log()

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
