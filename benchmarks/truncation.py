"""Truncation against SciPy, and far out against near in."""

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import Gamma, Normal

import torch_rs as rs
from benchmarks.harness import COMPARISON, Contender, as_array, compare, fits, heading


def speed():
    heading("Truncation", *COMPARISON)
    means = 20 * torch.rand(10**6) - 10
    mu = as_array(means)
    check = fits(lambda x: -np.expm1(special.log_ndtr(mu - x) - special.log_ndtr(mu)))
    compare(
        "1e6 normals with means U(-10, 10), above 0",
        Contender("ours", lambda: rs.Truncated(Normal(means, 1.0), low=0.0).sample(), check),
        10**6,
        Contender("SciPy `truncnorm`", lambda: stats.truncnorm.rvs(-mu, np.inf, mu), check),
    )

    shapes = 0.5 + 20 * torch.rand(10**5)

    def above(name, deviations):
        low = shapes + deviations * shapes.sqrt()
        a, tail = as_array(shapes), special.gammaincc(as_array(shapes), as_array(low))
        check = fits(lambda x: special.gammaincc(a, x) / tail)
        return Contender(name, lambda: rs.Truncated(Gamma(shapes, 1.0), low).sample(), check)

    compare("1e5 gammas, 20 sd out", above("ours", 20), 10**5, above("ours, at the means", 0))
