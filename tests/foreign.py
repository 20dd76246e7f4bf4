"""Distributions as users write them, sound and unsound."""

import math

import torch
import torch.distributions as td
from torch.distributions import constraints


class SkewNormal(td.Normal):
    """Of shape 3. It inherits a cdf and an icdf that are no longer its own."""

    def log_prob(self, value):
        skew = torch.special.log_ndtr(3 * (value - self.loc) / self.scale)
        return super().log_prob(value) + skew + math.log(2)

    def sample(self, sample_shape=()):
        first, second = torch.randn((2, *self._extended_shape(sample_shape)), dtype=self.loc.dtype)
        return self.loc + self.scale * (3 * first.abs() + second) / math.sqrt(10)


class OwnDraws(td.Normal):
    """Its draws are 1 higher than its density says."""

    def sample(self, sample_shape=()):
        return super().sample(sample_shape) + 1


class OwnDensity(td.Normal):
    """Its density is wider than its draws."""

    def log_prob(self, value):
        return super().log_prob(self.loc + (value - self.loc) / 1.3) - math.log(1.3)


class Shifted(td.Exponential):
    """It inherits a support that its draws leave."""

    def log_prob(self, value):
        return self.rate.log() - self.rate * (value + 1)

    def sample(self, sample_shape=()):
        return super().sample(sample_shape) - 1


class Squashed(td.TransformedDistribution):
    """With a density of its own, and the support of its last transform."""

    def __init__(self, loc, scale):
        super().__init__(td.Normal(loc, scale), [td.TanhTransform(), td.AffineTransform(1.0, 2.0)])

    def log_prob(self, value):
        y = (value - 1) / 2
        return self.base_dist.log_prob(y.atanh()) - (2 * (1 - y * y)).log()


class Triangle(td.Distribution):
    """Written from scratch, with a cdf and without an icdf."""

    arg_constraints = {}  # noqa: RUF012
    support = constraints.unit_interval

    def __init__(self, like):
        self.like = like
        super().__init__(like.shape)

    def sample(self, sample_shape=()):
        return torch.rand(self._extended_shape(sample_shape), dtype=self.like.dtype).sqrt()

    def log_prob(self, value):
        return (2 * value).log() + 0 * self.like

    def cdf(self, value):
        return value**2 + 0 * self.like


class Censored(Triangle):
    """With a point mass that nothing declares."""

    def sample(self, sample_shape=()):
        return super().sample(sample_shape).clamp(max=0.99)


class Undeclared(Triangle):
    """Counts, whose support says that they are real."""

    support = constraints.nonnegative

    def sample(self, sample_shape=()):
        return td.Poisson(3 + 0 * self.like).sample(sample_shape)

    def log_prob(self, value):
        return td.Poisson(3 + 0 * self.like, validate_args=False).log_prob(value)


class Opaque(td.Normal):
    """Its density has an operation that cannot be bounded."""

    def log_prob(self, value):
        return super().log_prob(value).asinh().sinh()
