"""Few draws of each of many log-concave targets, as in a Gibbs sampler."""

import numpy as np
import pyro.distributions as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torch_rs as rs
from tests.harness import assert_fits, assert_mean, assert_uniform, grid_cdf

T = torch.tensor
pytestmark = pytest.mark.usefixtures("float64")


def few_at_a_time(product, method="two tangents"):
    draws = torch.cat([product.sample((2000,)) for _ in range(5)])
    assert (product._cache().planner.chosen == "two tangents") == (method == "two tangents")
    assert product.exactness == "proved"
    return draws


@settings(max_examples=25)
@given(st.floats(-1, 1), st.integers(-5, 5), st.integers(-3, 3))
def test_any_place_and_scale(place, digits, more):
    scale, noise = 10.0**digits, 10.0 ** (digits + more)
    y = 30 * place * max(scale, noise)
    product = rs.Product([pd.Normal(0.0, scale), rs.Likelihood(lambda x: pd.Normal(x, noise), [y])])
    precision = scale**-2 + noise**-2
    law = stats.norm(y / noise**2 / precision, precision**-0.5)
    assert_fits(product.sample((3000,)), law.cdf)


CASES = {
    "a log rate": (
        lambda: [pd.Normal(0.0, 9.0), rs.Likelihood(lambda x: pd.Poisson(x.exp()), [0.0])],
        lambda x: -(x**2) / 162 - np.exp(x),
        np.linspace(-70, 5, 100_000),
    ),
    "a scale": (
        lambda: [pd.HalfCauchy(1.0), rs.Likelihood(lambda s: pd.Normal(0.0, s), [0.3, -2.0])],
        lambda s: -np.log1p(s**2) - 2 * np.log(s) - 4.09 / 2 / s**2,
        np.geomspace(0.05, 1e4, 100_000),
    ),
    "a chance": (
        lambda: [pd.Beta(2.0, 2.0), rs.Likelihood(lambda p: pd.Binomial(900, p), [3.0])],
        lambda p: 4 * np.log(p) + 898 * np.log1p(-p),
        np.linspace(1e-9, 0.05, 100_000),
    ),
    "a kink": (
        lambda: [pd.Normal(0.0, 9.0), rs.Likelihood(lambda x: pd.Laplace(x, 0.1), [1.0])],
        lambda x: -(x**2) / 162 - 10 * abs(x - 1),
        np.linspace(-1, 4, 100_000),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_known_shapes(name):
    factors, log_density, grid = CASES[name]
    assert_fits(few_at_a_time(rs.Product(factors())), grid_cdf(log_density, grid))


def test_the_variance_is_right_to_two_percent():
    product = rs.Product([pd.Normal(0.0, 1.0), rs.Likelihood(lambda x: pd.Normal(x, 1.0), [3.0])])
    draws = torch.cat([few_at_a_time(product) for _ in range(30)])
    assert_mean((draws - 1.5) ** 2, 0.5, sees=0.02)


def test_a_density_that_is_not_log_concave_is_left_to_others():
    product = rs.Product([pd.Normal(0.0, 9.0), rs.Likelihood(lambda x: pd.Cauchy(x, 1.0), [-9, 9])])

    def log_density(x):
        return -(x**2) / 162 - np.log1p((x - 9) ** 2) - np.log1p((x + 9) ** 2)

    assert_fits(few_at_a_time(product, None), grid_cdf(log_density, np.linspace(-70, 70, 100_000)))


def test_each_element_of_a_new_batch_has_its_own_hat():
    levels = []
    for _ in range(20):
        shape, counts = 0.5 + 5 * torch.rand(500), torch.poisson(10 ** (4 * torch.rand(500, 1) - 1))
        product = rs.Product([pd.Gamma(shape, 1.0), rs.Likelihood(pd.Poisson, counts)])
        levels.append(pd.Gamma(shape + counts[:, 0], 2.0).cdf(product.sample()))
        assert product._cache().planner.chosen == "two tangents"
    assert_uniform(torch.cat(levels))
