import math

import mpmath
import numpy as np
import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from scipy import stats
from torch.distributions import Gamma, Normal

import torch_rs as rs
from tests.harness import (
    DRAWS,
    array,
    assert_close,
    assert_counts,
    assert_fits,
    assert_mean,
    double,
    grid_cdf,
)

T = torch.tensor


@pytest.mark.parametrize(
    ("base", "low", "high", "mean"),
    [
        (lambda: Normal(T([0.0, 50.0]), 1.0), -1.0, 1.0, [0, 0.979609]),
        (lambda: Normal(0.0, 1.0), 10.0, 11.0, 10.098068),
        (lambda: Normal(0.0, 1.0), 100.0, 101.0, 100.009998),
        (lambda: Normal(1.1, 0.005), -1.0, 1.0, 0.99975123),
        (lambda: td.Pareto(1.0, 2.0), None, 3.0, 1.5),
        (lambda: Gamma(2.0, 1.0), 50.0, None, 51.019608),
        (lambda: td.Poisson(0.01), 1, None, 1.005008),
    ],
)
def test_known_means(base, low, high, mean):
    sampler = rs.Truncated(base(), low, high)
    assert_close(sampler.mean, mean, rtol=2e-7, atol=5e-7)
    assert_mean(sampler.sample((DRAWS,)), mean)


def test_known_masses():
    assert_close(
        rs.Truncated(Normal(double(1.1), 0.005), -1, 1).log_normalizer.exp(), 2.7536e-89, 1e-4, 0
    )
    pareto = rs.Truncated(td.Pareto(1.0, 2.0), high=3.0)
    assert_close([pareto.log_normalizer.exp(), pareto.log_prob(T(2.0))], [8 / 9, -1.268511])


@pytest.mark.parametrize(
    ("low", "high"),
    [
        (-math.inf, -152.0),
        (152.0, math.inf),
        (0.0, 1e-6),
        (30.0, 30.000001),
        (-5.0, 37.5),
        (37.0, 39.0),
    ],
)
def test_far_and_narrow_intervals(low, high):
    sampler = rs.Truncated(Normal(double(0.0), 1.0), low, high)
    side = 1 if low > -100 else -1
    with mpmath.workdps(50):

        def between(first, second):
            return abs(mpmath.ncdf(-side * first) - mpmath.ncdf(-side * second))

        mass, x = between(low, high), float(sampler.icdf(double(0.3)))
        assert_close(sampler.log_normalizer, float(mpmath.log(mass)), 1e-10, 1e-8)
        assert_close(sampler.log_prob(double(x)), float(mpmath.log(mpmath.npdf(x) / mass)), 0, 1e-8)
        assert_close([float(between(low, x) / mass), sampler.cdf(double(x))], [0.3, 0.3], 0, 1e-7)
        assert_close(
            sampler.mean, float((mpmath.npdf(low) - mpmath.npdf(high)) / mass), 1e-11, 1e-12
        )
    assert_fits(sampler.sample((DRAWS,)), stats.truncnorm(low, high).cdf)


def test_a_batch_of_near_far_and_infinite_bounds():
    low = double([-math.inf, -math.inf, 0.0, 60.0, 1.0]).repeat(4000)
    high = double([math.inf, -45.0, math.inf, math.inf, 1 + 1e-7]).repeat(4000)
    sampler, law = (
        rs.Truncated(Normal(0.0, 1.0), low, high),
        stats.truncnorm(array(low), array(high)),
    )
    draws = sampler.sample()
    assert_fits(draws, law.cdf)
    assert_close(sampler.log_prob(draws), law.logpdf(array(draws)))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_draws_stay_inside_without_a_pile_up(dtype):
    draws = rs.Truncated(Normal(torch.zeros((), dtype=dtype), 0.02), -2.0, 2.0).sample(
        (10 * DRAWS,)
    )
    assert draws.dtype == dtype
    assert draws.abs().max() < 0.12
    draws = (
        rs.Truncated(Normal(torch.zeros((), dtype=dtype), 1.0), 0.1, 0.3).sample((DRAWS,)).double()
    )
    assert draws.min() + 1e-8 >= 0.1
    assert draws.max() <= 0.3 + 2e-8
    assert (draws == draws.max()).double().mean() < 0.02


def test_discrete_bounds_are_inclusive_and_may_be_fractions():
    sampler = rs.Truncated(td.Poisson(4.0), T([2.0, 299.5]), T([6.5, math.inf]))
    draws = sampler.sample((DRAWS,))
    assert_counts(draws[:, 0] - 2, stats.poisson.pmf(range(2, 7), 4))
    logs = stats.poisson.logpmf(range(300, 320), 4)
    assert_counts(draws[:, 1] - 300, np.exp(logs - logs[0]))
    assert rs.Truncated(td.Geometric(0.3), 7, 7).sample() == 7


def test_as_a_base_a_factor_and_a_proposal():
    inner, law = rs.Truncated(Normal(0.0, 1.0), 1.0), stats.truncnorm(1, 2)
    twice = rs.Truncated(inner, high=2.0)
    assert_fits(twice.sample((DRAWS,)), law.cdf)
    assert_close(twice.log_normalizer, math.log(stats.truncnorm.cdf(2, 1, math.inf)))
    for method in ("auto", "factor", "strips"):
        product = rs.Product([inner, td.Uniform(0.0, 2.0)], method=method)
        assert_fits(product.sample((DRAWS,)), law.cdf)
        assert_close(product.log_normalizer, twice.log_normalizer - math.log(2))
    assert_fits(rs.Rejection(twice.log_prob, inner, 0.2).sample((DRAWS,)), law.cdf)


def test_a_truncated_product():
    product = rs.Product([td.Cauchy(0.0, 1.0), td.Laplace(1.0, 1.0)])
    tail = rs.Truncated(product, 200.0)
    cdf = grid_cdf(lambda x: -np.log1p(x**2) - x, np.linspace(200, 240, 100_001))
    assert_fits(tail.sample((DRAWS,)), cdf)
    assert_close(rs.Truncated(product, high=0.5).log_normalizer, product.cdf(T(0.5)).log())


@pytest.mark.parametrize(
    ("base", "law", "low"),
    [
        (lambda: pd.Logistic(1.0, 2.0), stats.logistic(1, 2), -6.0),  # cdf and icdf
        (  # cdf
            lambda: td.TransformedDistribution(Gamma(3.0, 1.0), td.PowerTransform(T(0.5))),
            stats.gengamma(3, 2),
            1.0,
        ),
        (lambda: pd.AsymmetricLaplace(0.0, 1.0, 1.0), stats.laplace(), 1.0),  # neither
    ],
)
def test_unknown_families(base, law, low):
    sampler, mass = rs.Truncated(base(), low, low + 1), law.cdf(low + 1) - law.cdf(low)
    assert_fits(sampler.sample((DRAWS // 2,)), lambda x: (law.cdf(x) - law.cdf(low)) / mass)
    assert_close(sampler.log_normalizer, math.log(mass))


def test_an_unknown_family_goes_far_out_through_its_cdf():
    sampler = rs.Truncated(pd.Logistic(0.0, 1.0), high=-12.0, max_rejections=1000)
    assert_fits(
        sampler.sample((20_000,)), lambda x: stats.logistic.cdf(x) / stats.logistic.cdf(-12)
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rs.Truncated(Normal(0.0, 1.0), T([0.0, 2.0]), 1.0), r"\(1,\) has low above high"),
        (lambda: rs.Truncated(Normal(0.0, 1.0), 1.0, 1.0), "no mass"),
        (lambda: rs.Truncated(Gamma(2.0, 1.0), -2.0, -1.0), "no mass"),
        (lambda: rs.Truncated(td.Poisson(2.0), 1.2, 1.8), "no mass"),
        (lambda: rs.Truncated(Normal(0.0, 1.0), math.inf), "no mass"),
        (lambda: rs.Truncated(Normal(0.0, 1.0), math.nan), "low = NaN"),
        (lambda: rs.Truncated(td.Dirichlet(torch.ones(3)), 0.1), "Constrained"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
