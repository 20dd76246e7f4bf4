"""Each family against torch's density in float64, and against a numerical maximum."""

import math

import numpy as np
import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_rs as rs
from tests.families.catalogue import CONTINUOUS, DISCRETE, FAMILIES
from tests.harness import DRAWS, assert_close, assert_counts, assert_fits, double, grid_cdf

SHAPES = st.sampled_from([0.5, 1.0, 2.0]) | st.floats(0.3, 20)


@pytest.fixture(autouse=True, scope="module")
def _float64():
    """Some of torch's families hold constants of the default dtype."""
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def grid_for(name, distribution):
    if name in DISCRETE:
        return torch.arange(3000, dtype=torch.float64)
    support = rs.Product([distribution]).support
    low = float(getattr(support, "lower_bound", -math.inf))
    high = float(getattr(support, "upper_bound", math.inf))
    line = torch.linspace(-30, 30, 120_001, dtype=torch.float64)
    if math.isfinite(high - low):
        return low + (high - low) * line.sigmoid()
    return (
        low + line.exp()
        if math.isfinite(low)
        else high - line.exp().flip(0)
        if math.isfinite(high)
        else (line / 2).sinh()
    )


def reference(distribution, x):
    inside = distribution.support.check(x)
    values = torch.full_like(x, -math.inf)
    values[inside] = distribution.log_prob(x[inside]).nan_to_num(-math.inf, math.inf, -math.inf)
    return values


@pytest.mark.parametrize("name", FAMILIES)
@settings(max_examples=12)
@given(first=SHAPES, second=SHAPES)
def test_the_peak_is_the_numerical_maximum(name, first, second):
    distribution = FAMILIES[name](double(first), double(second))
    x = grid_for(name, distribution)
    values = rs.Product([distribution], validate_args=False).unnormalized_log_prob(x)
    peak = float(rs.Product([distribution]).diagnose().log_sups)
    assert values.max() <= peak + 1e-9
    if peak == math.inf:  # the density must then still rise at an end
        assert values[0] > values[2000] or values[-1] > values[-2000]
    elif "mixture" not in name and not (
        0 < abs(first - 1) < 0.3 or 0 < abs(second - 1) < 0.3 or 0 < first - 2 < 0.6
    ):
        assert values.max() > peak - 0.02


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("first", "second"), [(0.7, 1.0), (1.0, 0.8), (3.0, 5.0)])
def test_density_and_draws_against_torch(name, first, second):
    distribution = FAMILIES[name](double(first), double(second))
    x = distribution.sample((50,)).double()
    assert_close(rs.Product([distribution]).log_prob(x), distribution.log_prob(x), atol=1e-6)
    grid = grid_for(name, distribution)
    logs = reference(distribution, grid)
    for method in ("auto", "strips"):
        product = rs.Product([distribution], method=method)
        if name in DISCRETE:
            assert_counts(product.sample((2 * DRAWS,)), logs.exp())
        else:
            assert_fits(
                product.sample((2 * DRAWS,)),
                grid_cdf(lambda _: logs.cpu().numpy(), grid.cpu().numpy()),
            )


@pytest.mark.parametrize("name", CONTINUOUS)
def test_every_family_can_be_truncated_in_its_tails(name):
    distribution = FAMILIES[name](double(1.5), double(2.5))
    for levels in ([1e-9, 1e-7], [0.2, 0.6], [1 - 1e-7, 1 - 1e-9]):
        low, high = rs.Product([distribution]).icdf(double(levels))
        sampler = rs.Truncated(distribution, low, high)
        assert_close(sampler.log_normalizer.exp(), np.diff(levels), rtol=1e-4, atol=0)
        grid = torch.linspace(low, high, 20_001, dtype=torch.float64)
        cdf = grid_cdf(
            lambda _, grid=grid: distribution.log_prob(grid).cpu().numpy(), grid.cpu().numpy()
        )
        assert_fits(sampler.sample((DRAWS,)), cdf)


def test_the_catalogue_has_every_univariate_family_of_torch():
    covered = {type(make(double(2.0), double(3.0))).__name__ for make in FAMILIES.values()}
    kinds = (getattr(td, name) for name in td.__all__)
    known = {k.__name__ for k in kinds if isinstance(k, type) and issubclass(k, td.Distribution)}
    assert known - covered == {
        *("Distribution", "ExponentialFamily", "Independent", "Dirichlet", "LogisticNormal"),
        *("MultivariateNormal", "LowRankMultivariateNormal", "Wishart", "LKJCholesky"),
        *("Multinomial", "OneHotCategorical", "OneHotCategoricalStraightThrough"),
        "RelaxedOneHotCategorical",
    }


def test_pyros_wrappers_are_known():
    wrappers = [
        pd.Gamma(2.0, 1.0),
        pd.InverseGamma(2.0, 1.0),
        pd.LogNormal(0.0, 1.0),
        pd.Beta(2.0, 2.0),
        pd.Uniform(0.0, 1.0),
        pd.HalfCauchy(1.0),
    ]
    counts = [
        pd.Binomial(4, 0.5),
        pd.Geometric(0.5),
        pd.Poisson(1.0),
        pd.Categorical(torch.ones(3)),
    ]
    for factors in (wrappers, counts):
        assert rs.Product(factors).diagnose().log_sups.isfinite().all()


def test_a_subclass_with_its_own_density_is_not_taken_for_its_parent():
    class Tilted(td.Normal):
        def log_prob(self, value):
            return super().log_prob(value - 1)

    assert rs.Product([Tilted(0.0, 1.0), td.Normal(0.0, 1.0)]).diagnose().log_sups[0] == math.inf
