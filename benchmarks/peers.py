"""The same draws from other libraries, set up as an expert would."""

import importlib.util
import math
import warnings

import pyro
import torch
from pyro.distributions import Rejector
from scipy.stats import sampling
from torch.distributions import Gamma, InverseGamma

HAS_SBI = importlib.util.find_spec("sbi") is not None


class GammaPair:
    """Gamma(4, 4) · InverseGamma(4, 2.9) for SciPy."""

    def pdf(self, x):
        return math.exp(-4 * x - 2.9 / x) / x**2 if 0 < x < math.inf else 0.0

    def dpdf(self, x):
        return self.pdf(x) * (2.9 / x**2 - 4 - 2 / x) if 0 < x < math.inf else 0.0


class Cauchys:
    def __init__(self, locations):
        self.locations = locations

    def pdf(self, x):
        return 1 / math.prod(1 + (x - location) ** 2 for location in self.locations)


def transformed_density_rejection(count):
    method = sampling.TransformedDensityRejection(GammaPair(), center=0.7, domain=(0, math.inf))
    return method.rvs(count)


def inverse_polynomial(locations, count):
    centre = sum(locations) / len(locations)
    method = sampling.NumericalInversePolynomial(
        Cauchys(locations), center=centre, u_resolution=1e-7
    )
    return method.rvs(count)  # as fine as float32, in which ours are


def rejector_draws(make, shape=()):
    """Without torch's validation, which it would pay for in each round."""
    with pyro.validation_enabled(False):
        return rejector(*make()).sample(shape)


def rejector(gamma, inverse):
    """Pyro's Rejector with the product paper's method: the higher peak proposes."""
    peaks = gamma.log_prob(gamma.mode), inverse.log_prob(inverse.mode)
    first = peaks[0] > peaks[1]
    if first.numel() == 1:
        proposal, other, peak = (gamma, inverse, peaks[1]) if first else (inverse, gamma, peaks[0])
        return Rejector(
            proposal.rsample,
            lambda x: other.log_prob(x) - peak,
            0.0,
            batch_shape=first.shape,
            event_shape=(),
        )
    shape = torch.where(first, gamma.concentration, inverse.concentration)
    either = Gamma(shape, torch.where(first, gamma.rate, inverse.rate))

    def propose(sample_shape=()):
        x = either.sample(sample_shape)
        return torch.where(first, x, 1 / x)

    def log_accept(x):
        return torch.where(first, inverse.log_prob(x) - peaks[1], gamma.log_prob(x) - peaks[0])

    return Rejector(propose, log_accept, 0.0, batch_shape=first.shape, event_shape=())


def sbi_rejection(count):
    from sbi.samplers.rejection import rejection_sample

    gamma, inverse = Gamma(4.0, 4.0), InverseGamma(4.0, 2.9)
    proposal = torch.distributions.Independent(inverse.expand([1]), 1)

    def potential(x):
        return (gamma.log_prob(x.clamp(min=1e-6)) + inverse.log_prob(x.clamp(min=1e-6)))[..., 0]

    positive = torch.distributions.biject_to(proposal.support).inv
    with warnings.catch_warnings(action="ignore"):
        return rejection_sample(
            potential, proposal, positive, count, max_sampling_batch_size=100_000, m=1.01
        )[0]
