"""Products with a `Likelihood`."""

import numpy as np
import torch
from scipy.stats import sampling
from torch.distributions import Bernoulli, Normal, Poisson

import torch_rs as rs
from benchmarks.harness import COMPARISON, Contender, as_array, compare, fits, grid_cdf, heading

CHECKED = 500  # people


def abilities(people, items=30):
    difficulty = torch.linspace(-2, 2, items)
    answers = Bernoulli(logits=torch.randn(people, 1) - difficulty).sample()
    scores, steps = as_array(answers[:CHECKED].sum(1)), as_array(difficulty)

    def work():
        likelihood = rs.Likelihood(lambda x: Bernoulli(logits=x - difficulty), answers)
        return rs.Product([Normal(0.0, 1.0), likelihood]).sample()

    def log_density(x):
        return scores * x - x**2 / 2 - np.logaddexp(0, x - steps).sum(1, keepdims=True)

    return Contender("ours", work, fits(grid_cdf(log_density, np.linspace(-6, 6, 4000)), CHECKED))


class LogRate:
    """For SciPy, through the sufficient statistics."""

    def __init__(self, counts):
        self.total, self.size = float(counts.sum()), len(counts)
        self.centre = np.log(self.total / self.size)

    def logpdf(self, x):
        return self.total * (x - self.centre + 1) - self.size * np.exp(np.minimum(x, 99)) - x**2 / 8

    def pdf(self, x):
        return np.exp(self.logpdf(x))

    def dpdf(self, x):
        return self.pdf(x) * (self.total - self.size * np.exp(min(x, 99)) - x / 4)


def log_rate(observations, count=10**6):
    """Ours, and SciPy's."""
    counts = Poisson(7.0).sample((observations,))
    law = LogRate(counts)
    check = fits(grid_cdf(law.logpdf, law.centre + np.linspace(-0.1, 0.1, 40_000)))

    def ours():
        likelihood = rs.Likelihood(lambda x: Poisson(x.exp()), counts)
        return rs.Product([Normal(0.0, 2.0), likelihood]).sample((count,))

    def theirs():
        points = law.centre + np.linspace(-3, 3, 30) / law.total**0.5
        return sampling.TransformedDensityRejection(
            law, center=law.centre, construction_points=points
        ).rvs(count)

    return Contender("ours", ours, check), Contender("SciPy TDR", theirs, check)


def speed():
    heading("Likelihoods", *COMPARISON)
    logits = torch.randn(10**4, 30)
    data = Bernoulli(logits=logits).sample()
    unit = Contender(
        "100 × `Bernoulli.log_prob`", lambda: Bernoulli(logits=logits).log_prob(data), scale=100
    )
    compare("1e4 people, 30 items, one ability each", abilities(10**4), 10**4, unit)
    ours, theirs = log_rate(1000)
    compare("1e6 draws of a log rate, 1,000 counts", ours, 10**6, theirs)
