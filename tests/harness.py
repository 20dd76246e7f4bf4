"""Goodness of fit against independent references. Each check has a false-alarm rate of 1e-4."""

import numpy as np
import torch
from scipy import stats

FALSE_ALARM = 1e-4
DRAWS = 100_000  # enough to see a 2% error in location or scale
SHARES = 500_000  # enough to see a 2% error in a probability of a quarter


def array(values):
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().double()
    elif isinstance(values, list):
        values = [array(v) if isinstance(v, torch.Tensor) else v for v in values]
    return np.asarray(values, dtype=np.float64)


def double(values, grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=grad)


def assert_uniform(levels, alarm=FALSE_ALARM):
    """Kolmogorov-Smirnov for the bulk, and counts in ever smaller bins for the tails."""
    levels = np.sort(array(levels), None)
    method = "asymp" if len(levels) > 10_000 else "exact"  # which is slow, and there no better
    assert stats.kstest(levels, lambda level: level.clip(0, 1), method=method).pvalue > alarm / 2
    lower = [0, 0.001, 0.01, 0.05, 0.2]
    edges = np.array([*lower, 0.5, *(1 - edge for edge in reversed(lower))])
    bins = np.searchsorted(edges[1:-1], levels)
    assert_counts(bins, np.diff(edges), alarm / 2)


def assert_fits(draws, cdf):
    assert_uniform(cdf(array(draws)))


def assert_counts(draws, probs, alarm=FALSE_ALARM):
    """A chi-square test of draws from `range(len(probs))`. Rare values are pooled."""
    draws, probs = array(draws).ravel(), array(probs) / array(probs).sum()
    assert (draws == draws.round()).all()
    counts = np.bincount(draws.astype(int), minlength=len(probs))
    assert len(counts) == len(probs)
    assert not counts[probs == 0].any()
    expected = probs * len(draws)
    order = np.argsort(expected)
    pooled = max((expected < 20).sum(), np.searchsorted(expected[order].cumsum(), 20) + 1)
    starts = [0, *range(pooled, len(probs))]
    if len(starts) > 1:
        observed, expected = (np.add.reduceat(v[order], starts) for v in (counts, expected))
        assert stats.chisquare(observed, expected).pvalue > alarm


def assert_mean(values, expected, sees=None):
    """The mean along dimension 0, within its own standard error.

    The values must be so many that a relative error of `sees` would fail 19 times in 20.
    """
    values = array(values)
    error = values.std(0, ddof=1) / np.sqrt(len(values))
    limit = stats.t.isf(FALSE_ALARM / 2 / error.size, len(values) - 1) * error + 1e-6
    assert sees is None or (limit + 1.65 * error < sees * np.abs(array(expected))).all(), error
    assert (np.abs(values.mean(0) - array(expected)) <= limit).all(), (values.mean(0), error)


def assert_close(actual, expected, rtol=1e-5, atol=1e-6):
    np.testing.assert_allclose(array(actual), array(expected), rtol=rtol, atol=atol)


def grid_cdf(log_density, grid):
    """The cdf by the trapezoid rule."""
    logs = log_density(grid)
    density = np.exp(logs - logs.max())
    mass = np.concatenate([[0], np.cumsum((density[1:] + density[:-1]) * np.diff(grid))])
    return lambda x: np.interp(x, grid, mass / mass[-1])


def spin_law(couplings, fields):
    """The probabilities of all states by enumeration, in the order of `spin_codes`."""
    couplings, sites = array(couplings), len(couplings)
    spins = 2.0 * (np.arange(2**sites)[:, None] >> np.arange(sites) & 1) - 1
    energy = np.einsum("si,ij,sj->s", spins, np.triu(couplings, 1), spins) + spins @ array(fields)
    return np.exp(energy - energy.max()) / np.exp(energy - energy.max()).sum()


def spin_codes(spins):
    bits = array(spins).reshape(len(spins), -1) > 0
    return bits @ 2 ** np.arange(bits.shape[1])


def assert_has_mean(sampler, mean, atol=1e-4):
    assert_close(sampler.mean, mean, atol=atol)
    draws = sampler.sample((DRAWS,))
    assert_mean(draws, mean)
    assert sampler.support.check(draws).all()


def even(components):
    return torch.distributions.MixtureSameFamily(
        torch.distributions.Categorical(torch.ones(components.batch_shape)), components
    )
