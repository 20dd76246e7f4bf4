"""Truncated multivariate normals, against the untruncated ones and BoTorch's Markov chain."""

import importlib.util
import time

import numpy as np
import torch
from scipy import stats
from torch.distributions import MultivariateNormal

import torch_rs as rs
from benchmarks.harness import Contender, as_array, duration, fits, heading, race, ratios, row

HAS_BOTORCH = importlib.util.find_spec("botorch") is not None


def normal(d, loc=None, dtype=None):
    """All correlations are 0.5."""
    covariance = (torch.eye(d, dtype=dtype) + 1) / 2
    return MultivariateNormal(0 * covariance[0] if loc is None else loc, covariance)


def fits_boxes(low, high):
    """Given the others, the last coordinate is a univariate truncated normal."""

    def check(draws):
        x = as_array(draws)
        d = x.shape[1]
        mean, scale = x[:, :-1].sum(1) / d, ((d + 1) / (2 * d)) ** 0.5
        ends = [
            (np.broadcast_to(as_array(end), x.shape)[:, -1] - mean) / scale for end in (low, high)
        ]
        fits(stats.truncnorm(*ends, mean, scale).cdf)(x[:, -1])

    return check


def orthant(d, count):
    def work():
        return rs.Truncated(normal(d), 0.0).sample((count,))

    return Contender("", work, fits_boxes(0.0, np.inf))


def boxes(low, high, shape):
    def work():
        return rs.Truncated(normal(low.shape[-1]), low, high).sample(shape)

    return Contender("", work, fits_boxes(low, high))


def pathwise():
    loc = torch.zeros(10, requires_grad=True)
    draws = rs.Truncated(normal(10, loc), 0.0).rsample((1000,))
    draws.sum().backward()
    return draws


def speed():
    low = torch.randn(10_000, 5)
    high = low + 1 + torch.rand(10_000, 5)
    untruncated = Contender("", lambda: normal(100).sample((10_000,)))
    one_box = boxes(low[0], high[0], (10_000,))
    with_backward = Contender("", pathwise, fits_boxes(0.0, np.inf))
    ratios(
        "Truncated multivariate normals",
        ("10,000 draws of the orthant, d = 100", orthant(100, 10_000), "torch, uncut", untruncated),
        ("10,000 boxes, d = 5, one draw each", boxes(low, high, ()), "one box as often", one_box),
        (
            "`rsample` and backward, 1,000 draws, d = 10",
            with_backward,
            "`sample`",
            orthant(10, 1000),
        ),
    )
    dimensions()
    if HAS_BOTORCH:
        botorch()


def banded(d):
    lag = (torch.arange(d)[:, None] - torch.arange(d)).abs().double()
    base = MultivariateNormal(0 * lag[0], precision_matrix=2**-lag * (lag <= d / 2))
    return rs.Truncated(base, 0.0, 1.0)


def dense(d):
    root = torch.randn(d, d, dtype=torch.float64)
    return rs.Truncated(MultivariateNormal(0 * root[0], root @ root.T / d + torch.eye(d)), 0.0)


def dimensions():
    sizes = (10, 50, 100, 250)
    heading("Accepted, and the time for 1,000 draws", "target", *(f"d = {d}" for d in sizes))
    for name, make in (
        ("orthant, correlations 0.5", lambda d: rs.Truncated(normal(d), 0.0)),
        ("unit cube, banded precision (Botev's second problem)", banded),
        ("orthant, Wishart covariance plus I", dense),
    ):
        cells = []
        for d in sizes:
            start = time.perf_counter()
            sampler = make(d)
            sampler.sample((1000,))
            seconds = time.perf_counter() - start
            cells.append(f"{sampler.run(100).accept_prob.mean():.1%}, {duration(seconds)}")
        row(name, *cells)


CHAINS = 100


def botorch():
    from botorch.utils.probability import LinearEllipticalSliceSampler

    base = normal(50, dtype=torch.float64)
    bounds = base.loc.new_tensor([[0.0], [20.0]]).expand(2, 50)  # it takes no infinite bound

    def chains():
        sampler = LinearEllipticalSliceSampler(
            bounds=bounds,
            interior_point=torch.ones_like(base.loc)[:, None],
            mean=base.loc[:, None],
            covariance_root=base.scale_tril,
            burnin=100,
            num_chains=CHAINS,
        )
        return sampler.draw(5000 // CHAINS)

    contenders = (
        Contender("ours", lambda: rs.Truncated(base, 0.0).sample((5000,)), fits_boxes(0.0, np.inf)),
        Contender(f"BoTorch, {CHAINS} chains at once", chains),
    )
    heading("5,000 draws of the orthant, d = 50", "library", "time", "lag-1 autocorrelation")
    for contender, seconds in zip(contenders, race(*contenders), strict=True):
        x = as_array(contender.work())[:, 0]
        row(contender.name, duration(seconds), f"{np.corrcoef(x[CHAINS:], x[:-CHAINS])[0, 1]:.3f}")
