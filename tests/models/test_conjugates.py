"""Conjugate pairs, alone and under hyperpriors, against closed forms and grids."""

import numpy as np
import pyro.distributions as pd
import pytest
import torch
from pyro import plate, poutine, sample
from scipy import special, stats

import torch_rs as rs
from tests.harness import array, assert_close, assert_fits, assert_mean, assert_uniform

T = torch.tensor
pytestmark = pytest.mark.usefixtures("float64")


def closed(model, count=10_000):
    posterior = rs.Posterior(model, method="proved")
    draws = posterior.sample((count,))
    assert not posterior._kept._joint.parts
    return draws, posterior.log_evidence


@pytest.mark.parametrize("form", ["counts", "rows", "logits", "weighted"])
def test_ten_arms(form):
    tries = T([0.0, 1, 1, 5, 20, 20, 50, 100, 200, 300])
    wins = T([0.0, 0, 1, 2, 0, 20, 11, 31, 50, 90])
    arm = torch.arange(10).repeat_interleave(tries.long())
    outcomes = (torch.cat([torch.arange(n) for n in tries]) < wins[arm]).double()

    def model():
        with plate("arms", 10):
            p = sample("p", pd.Beta(0.5, 2.0))
        if form == "counts":
            return sample("y", pd.Binomial(tries, p).to_event(1), obs=wins)
        law = pd.Bernoulli(logits=p.log() - (-p).log1p()) if form == "logits" else pd.Bernoulli(p)
        with poutine.scale(scale=weight):
            return sample(
                "y",
                pd.Bernoulli(logits=law.logits[arm]) if form == "logits" else pd.Bernoulli(p[arm]),
                obs=outcomes,
            )

    weight = 0.5 if form == "weighted" else 1.0
    posterior = rs.Posterior(model, method="proved")
    a, b = 0.5 + weight * array(wins), 2 + weight * array(tries - wins)
    assert_fits(posterior.sample((10_000,))["p"], stats.beta(a, b).cdf)
    ways = np.log(special.binom(array(tries), array(wins))).sum() * (form == "counts")
    evidence = (special.betaln(a, b) - special.betaln(0.5, 2)).sum() + ways
    assert_close(posterior.log_evidence, evidence, 1e-7)
    assert form == "logits" or not posterior._kept._joint.parts


@pytest.mark.parametrize("by_row", [False, True])
def test_a_dirichlet_of_fifty_cells(by_row):
    prior, labels = torch.linspace(0.05, 3, 50), (torch.rand(300) ** 3 * 50).long()
    counts = labels.bincount(minlength=50).double()

    def model():
        p = sample("p", pd.Dirichlet(prior))
        with plate("rows", 300 if by_row else 1):
            law = pd.Categorical(p) if by_row else pd.Multinomial(300, p)
            sample("y", law, obs=labels if by_row else counts[None])

    draws, evidence = closed(model)
    total = array(prior + counts)
    for cells in ([0], [49], [3, 17, 40]):
        law = stats.beta(total[cells].sum(), total.sum() - total[cells].sum())
        assert_fits(draws["p"][:, cells].sum(1), law.cdf)
    ways = special.gammaln(301) - special.gammaln(array(counts) + 1).sum()
    exact = stats.dirichlet_multinomial(array(prior), 300).logpmf(array(counts))
    assert_close(evidence, exact - by_row * ways, 1e-9)


Y = np.array([[1.0, 3, 2], [9, 4, 30], [1, 1, 1]])


@pytest.mark.parametrize(
    ("law", "shape", "rate"),
    [
        (lambda x: pd.Poisson(2 * x), Y.sum(1), 6),
        (pd.Exponential, 3, Y.sum(1)),
        (lambda x: pd.Gamma(2.5, x), 7.5, Y.sum(1)),
        (lambda x: pd.Normal(0.0, x**-0.5), 1.5, (Y**2).sum(1) / 2),
    ],
    ids=["Poisson", "exponential", "gamma", "normal"],
)
def test_gamma_rates(law, shape, rate):
    def model():
        sample("y", law(sample("x", pd.Gamma(0.001 * torch.ones(3, 1), 0.001))), obs=T(Y))

    draws, evidence = closed(model)
    after = stats.gamma(0.001 + shape, 0, 1 / (0.001 + rate + np.zeros(3)))
    assert_fits(draws["x"][..., 0], after.cdf)
    at_one = law(T(1.0)).log_prob(T(Y)).sum() + 3 * stats.gamma(0.001, 0, 1000).logpdf(1)
    assert_close(evidence, at_one - after.logpdf(1).sum(), 1e-9)


def test_pumps():
    failures = T([5.0, 1, 5, 14, 3, 19, 1, 1, 4, 22])
    hours = T([94.3, 15.7, 62.9, 126, 5.24, 31.4, 1.05, 1.05, 2.1, 10.5])

    def model():
        a, b = sample("a", pd.Exponential(1.0)), sample("b", pd.Gamma(0.1, 1.0))
        with plate("pumps", 10):
            sample("y", pd.Poisson(sample("theta", pd.Gamma(a, b)) * hours), obs=failures)

    posterior = rs.Posterior(model, method="proved")
    d = posterior.sample((100_000,))
    means = torch.stack([d["a"], d["b"], d["theta"][:, 9]], 1)
    assert_mean(means, [0.69717, 0.92681, 1.98983], sees=0.02)
    scaled = d["theta"] * (d["b"][:, None] + hours)
    assert_uniform(special.gammainc(array(d["a"][:, None] + failures), array(scaled)))
    assert_close(posterior.log_evidence, -36.57769, 0, 0.01)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_batting(dtype):
    torch.set_default_dtype(dtype)
    hits = T([18.0, 17, 16, 15, 14, 14, 13, 12, 11, 11, 10, 10, 10, 10, 10, 9, 8, 7])

    def model():
        m, kappa = sample("m", pd.Uniform(0.0, 1.0)), sample("kappa", pd.Pareto(1.0, 1.5))
        with plate("players", 18):
            phi = sample("phi", pd.Beta(m * kappa, (1 - m) * kappa))
            sample("y", pd.Binomial(45, phi), obs=hits)

    posterior = rs.Posterior(model, method="proved")
    d = posterior.sample((40_000,))
    means = torch.stack([d["m"], d["kappa"].log(), d["phi"][:, 0]], 1)
    assert_mean(means, [0.26857, 4.2650, 0.32170], sees=0.02)
    a, b = d["m"] * d["kappa"] + hits[0], (1 - d["m"]) * d["kappa"] + 45 - hits[0]
    assert_fits(d["phi"][:, 0], stats.beta(array(a), array(b)).cdf)
    assert_close(posterior.log_evidence, -54.36065, 0, 0.01)


COUNTS = np.array([[9, 0, 3], [4, 4, 4], [10, 1, 1], [2, 0, 10], [5, 6, 1.0]])
UNDER_A_SHAPE = {  # a model given k, and the log of its evidence
    "Dirichlet": (
        lambda k: pd.Multinomial(12, sample("x", pd.Dirichlet(k * torch.ones(3)))),
        lambda k: stats.dirichlet_multinomial.logpmf(COUNTS, [k] * 3, 12).sum(),
    ),
    "Poisson": (
        lambda k: pd.Poisson(sample("x", pd.Gamma(k, k / 3.3).expand([3]).to_event(1))).to_event(1),
        lambda k: stats.nbinom.logpmf(COUNTS, k, k / (k + 3.3)).sum(),
    ),
    "exponential": (
        lambda k: pd.Exponential(sample("x", pd.Gamma(k, 3 * k).expand([3]).to_event(1))).to_event(
            1
        ),
        lambda k: stats.lomax.logpdf(COUNTS + 0.5, k, 0, 3 * k).sum(),
    ),
}


@pytest.mark.parametrize("name", UNDER_A_SHAPE)
def test_a_shape_with_a_heavy_tail(name):
    """Far out, the marginal is a small difference of huge terms."""
    law, log_likelihood = UNDER_A_SHAPE[name]

    def model():
        k = sample("k", pd.LogNormal(0.0, 2.0))
        with plate("groups", 5):
            sample("y", law(k), obs=T(COUNTS) + 0.5 * (name == "exponential"))

    posterior, grid = rs.Posterior(model, method="proved"), np.linspace(-6, 12, 901)
    logs = stats.norm(0, 2).logpdf(grid) + [log_likelihood(k) for k in np.exp(grid)]
    shares = special.softmax(logs)
    levels = np.interp(
        array(posterior.sample((30_000,))["k"].log()), grid, shares.cumsum() - shares / 2
    )
    assert_uniform(levels)
    assert_close(posterior.log_evidence, special.logsumexp(logs) + np.log(0.02), 0, 0.01)


def test_gradients_reach_the_prior_of_a_closed_form():
    a, wins = T(2.0, requires_grad=True), T([3.0, 9.0])
    posterior = rs.Posterior(
        lambda: sample("y", pd.Binomial(10, sample("p", pd.Beta(a.expand(2), 3.0))), obs=wins)
    )
    exact = pd.BetaBinomial(a, 3.0, 10).log_prob(wins).sum()
    assert_close(*(torch.autograd.grad(v, a)[0] for v in (posterior.log_evidence, exact)), 0, 0.02)
    mean = posterior.run(100_000).expectation(lambda d: d["p"][:, 0])
    assert_close(torch.autograd.grad(mean, a)[0], 10 / 15**2, 0.05, 0)
