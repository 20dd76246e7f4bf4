"""Continuous univariate families without a closed-form inverse cdf."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_rs.engine.magnitudes import BELOW_ONE, ENDLESS, MOST_FINITE, TINY
from torch_rs.engine.random import Generator, drawing_from
from torch_rs.families.family import (
    Edge,
    Family,
    Flag,
    Shape,
    log_beta,
    log_standard_gamma,
    safe_log,
    safe_log1m,
    standard_gamma,
    standard_normal,
)
from torch_rs.families.saddle_point import LARGE, Concentrated, log_binomial, log_poisson


class _Positive(Family):
    reparameterized = True
    ends = 0.0, math.inf


class _UnitInterval(Family):
    reparameterized = True
    ends = 0.0, 1.0


@dataclass
class Gamma(_Positive, Concentrated):
    concentration: Tensor
    rate: Tensor

    def plain_kernel(self, x: Tensor) -> Tensor:
        return torch.addcmul((self.concentration - 1) * safe_log(x), self.rate, x, value=-1)

    def plain_constant(self) -> Tensor:
        return self.concentration * self.rate.log() - self.concentration.lgamma()

    def size(self) -> Tensor:
        return self.concentration

    def saddle_point(self, x: Tensor) -> Tensor:
        return log_poisson((self.concentration - 1).relu(), self.rate * x) + self.rate.log()

    def singular(self) -> tuple[Flag, Flag]:
        return self.concentration < 1, False

    def mode(self) -> Tensor:
        return (self.concentration - 1).relu() / self.rate

    def spread(self) -> Tensor:
        return self.concentration.clamp(min=1).sqrt() / self.rate

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        return standard_gamma(self.concentration, shape, generator) / self.rate


@dataclass
class InverseGamma(_Positive, Concentrated):
    concentration: Tensor
    rate: Tensor

    def plain_kernel(self, x: Tensor) -> Tensor:
        x = x.clamp(min=TINY)
        return torch.addcdiv((-1 - self.concentration) * x.log(), self.rate, x, value=-1)

    def plain_constant(self) -> Tensor:
        return self.concentration * self.rate.log() - self.concentration.lgamma()

    def size(self) -> Tensor:
        return self.concentration

    def saddle_point(self, x: Tensor) -> Tensor:
        shape, x = self.concentration, x.clamp(min=TINY**0.5)
        return log_poisson(shape, self.rate / x) + shape.log() - x.log()

    def mode(self) -> Tensor:
        return self.rate / (self.concentration + 1)

    def spread(self) -> Tensor:
        return self.rate * (self.concentration + 1) ** -1.5

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        return self.rate / standard_gamma(self.concentration, shape, generator)


@dataclass
class FisherSnedecor(_Positive, Concentrated):
    df1: Tensor
    df2: Tensor

    def plain_kernel(self, x: Tensor) -> Tensor:
        falling = (self.df1 + self.df2) / 2 * torch.log1p(self.df1 / self.df2 * x)
        return (self.df1 / 2 - 1) * safe_log(x) - falling

    def plain_constant(self) -> Tensor:
        return self.df1 / 2 * (self.df1 / self.df2).log() - log_beta(self.df1 / 2, self.df2 / 2)

    def size(self) -> Tensor:
        return self.df1 + self.df2

    def saddle_point(self, x: Tensor) -> Tensor:
        x = x.clamp(min=1 / MOST_FINITE)
        odds = self.df1 / self.df2 * x
        split = log_binomial(self.df1 / 2, self.df2 / 2, odds / (1 + odds), 1 / (1 + odds))
        return split + (self.df1 * self.df2 / (2 * self.size())).log() - x.log()

    def singular(self) -> tuple[Flag, Flag]:
        return self.df1 < 2, False

    def mode(self) -> Tensor:
        return (1 - 2 / self.df1).relu() * self.df2 / (self.df2 + 2)

    def spread(self) -> Tensor:
        return (2 / self.df1 + 2 / self.df2).sqrt().clamp(max=1)

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        top = log_standard_gamma(self.df1 / 2, shape, generator)
        return (
            (top - log_standard_gamma(self.df2 / 2, shape, generator)).exp() * self.df2 / self.df1
        )


@dataclass
class StudentT(Family):
    df: Tensor
    loc: Tensor
    scale: Tensor

    reparameterized = True

    def log_kernel(self, x: Tensor) -> Tensor:
        z = (x - self.loc) / (self.scale * self.df.sqrt())
        return (-0.5 - self.df / 2) * (z * z).log1p()

    def log_constant(self) -> Tensor:
        half = self.df / 2
        excess = (half + 0.5).lgamma() - half.lgamma() - half.log() / 2
        excess = torch.where(half > LARGE, -1 / (8 * half), excess)  # where the terms cancel
        return excess - self.scale.log() - math.log(2 * math.pi) / 2

    def mode(self) -> Tensor:
        return self.loc

    def spread(self) -> Tensor:
        return self.scale * (self.df / (self.df + 1)).sqrt()

    def bend(self) -> tuple[Tensor, Tensor]:
        at_mode = self.spread() ** -2
        return at_mode, at_mode / 8

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        log_precision = log_standard_gamma(self.df / 2, shape, generator) - (self.df / 2).log()
        z = standard_normal(shape, self.loc, generator) * (-log_precision / 2).exp()
        return self.loc + self.scale * z


@dataclass
class Beta(_UnitInterval, Concentrated):
    concentration1: Tensor
    concentration0: Tensor

    def plain_kernel(self, x: Tensor) -> Tensor:
        return (self.concentration1 - 1) * safe_log(x) + (self.concentration0 - 1) * safe_log1m(x)

    def plain_constant(self) -> Tensor:
        return -log_beta(self.concentration1, self.concentration0)

    def size(self) -> Tensor:
        return self.concentration1 + self.concentration0

    def saddle_point(self, x: Tensor) -> Tensor:
        first, second, x = self.concentration1, self.concentration0, x.clamp(TINY, BELOW_ONE)
        factor = (first * second / self.size()).log() - x.log() - (-x).log1p()
        return log_binomial(first, second, x, 1 - x) + factor

    def singular(self) -> tuple[Flag, Flag]:
        return self.concentration1 < 1, self.concentration0 < 1

    def mode(self) -> Tensor:
        first, second = self.concentration1 - 1, self.concentration0 - 1
        edge = (first > second).to(first.dtype)
        return torch.where(first * second > 0, first / (first + second), edge)

    def spread(self) -> Tensor:
        first, second = self.concentration1 + 1, self.concentration0 + 1
        return (first * second / (first + second) ** 3).sqrt()

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        first = log_standard_gamma(self.concentration1, shape, generator)
        return torch.sigmoid(first - log_standard_gamma(self.concentration0, shape, generator))


@dataclass
class ContinuousBernoulli(_UnitInterval):
    logits: Tensor

    reparameterized = False  # `draw` is not smooth at logits of 0

    def log_kernel(self, x: Tensor) -> Tensor:
        return self.logits * x

    def log_constant(self) -> Tensor:
        near_zero = self.logits.abs() < 1e-3
        size = torch.where(near_zero, 1.0, self.logits.abs())
        general = (size / -torch.expm1(-size)).log() - self.logits.relu()
        return torch.where(near_zero, -self.logits / 2 - self.logits**2 / 24, general)

    def mode(self) -> Tensor:
        return (self.logits > 0).to(self.logits.dtype)

    def spread(self) -> Tensor:
        return 1 / (self.logits.abs() + 2)

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        slope = -self.logits.abs().clamp(min=1 / ENDLESS)
        falling = torch.log1p(self.uniform(shape, generator) * torch.expm1(slope)) / slope
        return torch.where(self.logits > 0, 1 - falling, falling)


@dataclass
class RelaxedBernoulli(_UnitInterval):
    temperature: Tensor
    logits: Tensor

    def log_kernel(self, x: Tensor) -> Tensor:
        log_x, log_rest = safe_log(x), safe_log1m(x)
        noise = self.temperature * (log_x - log_rest) - self.logits
        return logsigmoid(noise) + logsigmoid(-noise) - log_x - log_rest

    def log_constant(self) -> Tensor:
        return self.temperature.log()

    def singular(self) -> tuple[Flag, Flag]:
        return self.temperature < 1, self.temperature < 1

    def mode(self) -> Tensor:
        # In y = logit(x) the slope is tanh(y/2) - T tanh((Ty - logits)/2), which has one root.
        heat = self.temperature
        y, step = torch.zeros_like(heat + self.logits), 512.0
        for _ in range(62):
            slope = (y / 2).tanh() - heat * ((heat * y - self.logits) / 2).tanh()
            y = y + step * torch.where(heat < 1, -slope, slope).sign()
            step /= 2
        return torch.where(heat == 1, (self.logits > 0).to(y.dtype), y.sigmoid())

    def spread(self) -> Tensor:
        centre = (self.logits / self.temperature.clamp(min=1)).sigmoid()
        return centre * (1 - centre) / self.temperature.clamp(min=1)

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        return ((self.uniform(shape, generator).logit() + self.logits) / self.temperature).sigmoid()


@dataclass
class VonMises(Family):
    """An angle, counted once: from `first` to `last`. torch draws it on [-π, π]."""

    loc: Tensor
    concentration: Tensor
    first: Edge = -math.pi
    last: Edge = math.pi

    periodic = True

    def between(self, low: Tensor, high: Tensor) -> "VonMises":
        """Two bounds set the turn. If they hold several, it is the one nearest to torch's."""
        both = (high - low).isfinite()
        both = both.expand(torch.broadcast_shapes(both.shape, self.loc.shape))
        low, high = torch.where(both, low, self.first), torch.where(both, high, self.last)
        several = high - low > 2 * math.pi + 1e-5  # 2π rounds up in float32
        first = torch.where(several, low.clamp(min=-math.pi).minimum(high - 2 * math.pi), low)
        return replace(self, first=first, last=torch.where(several, first + 2 * math.pi, high))

    def _wrapped(self, angle: Tensor) -> Tensor:
        return (angle - self.first) % (2 * math.pi) + self.first

    def log_kernel(self, x: Tensor) -> Tensor:
        return -2 * self.concentration * torch.sin((x - self.loc) / 2) ** 2

    def log_constant(self) -> Tensor:
        return -(2 * math.pi * torch.special.i0e(self.concentration)).log()

    def support(self) -> tuple[Edge, Edge]:
        return self.first, self.last

    def mode(self) -> Tensor:
        return self._wrapped(self.loc)

    def turning_points(self) -> tuple[Tensor, ...]:
        return self.mode(), self._wrapped(self.loc + math.pi)

    def spread(self) -> Tensor:
        return self.concentration.rsqrt().clamp(max=2)

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        loc, concentration = self.loc.expand(shape), self.concentration.expand(shape)
        with drawing_from(generator):
            angles = torch.distributions.VonMises(loc, concentration, validate_args=False).sample()
        return self._wrapped(angles)
