"""Shapes and counts at which the plain formulas cancel."""

import mpmath
import pytest
import torch
import torch.distributions as td

import torch_rs as rs
from tests.harness import (
    assert_close,
    double,
)

T = torch.tensor


def test_a_poisson_rate_of_1e12():
    assert_close(rs.Truncated(td.Poisson(double(1e12)), 1e12).log_normalizer, -0.693147, atol=2e-7)


def log_beta(a, b):
    return mpmath.loggamma(a) + mpmath.loggamma(b) - mpmath.loggamma(a + b)


BIG, log, lgamma = mpmath.mpf(10) ** 12, mpmath.log, mpmath.loggamma
HUGE = {
    "gamma": (
        lambda n: td.Gamma(n, 2.0),
        5e11 + 1e6,
        lambda x: BIG * log(2 * x) - log(x) - 2 * x - lgamma(BIG),
    ),
    "inverse gamma": (
        lambda n: td.InverseGamma(n, n),
        1 + 1e-6,
        lambda x: BIG * log(BIG / x) - log(x) - BIG / x - lgamma(BIG),
    ),
    "beta": (
        lambda n: td.Beta(n, 3 * n),
        0.2500002,
        lambda x: (BIG - 1) * log(x) + (3 * BIG - 1) * log(1 - x) - log_beta(BIG, 3 * BIG),
    ),
    "skewed beta": (
        lambda n: td.Beta(2.0, n),
        1e-12,
        lambda x: log(x) + (BIG - 1) * log(1 - x) - log_beta(2, BIG),
    ),
    "fisher": (
        lambda n: td.FisherSnedecor(2 * n, 2 * n),
        1 + 1e-6,
        lambda x: (BIG - 1) * log(x) - 2 * BIG * log(1 + x) - log_beta(BIG, BIG),
    ),
    "student": (
        td.StudentT,
        1.0,
        lambda x: -(BIG + 1) / 2 * log(1 + x * x / BIG) - log(BIG) / 2 - log_beta(BIG / 2, 0.5),
    ),
    "binomial": (
        lambda n: td.Binomial(n, double(0.25)),
        2.5e11 + 5e5,
        lambda x: (
            x * log(0.25) + (BIG - x) * log(0.75) - log(BIG + 1) - log_beta(x + 1, BIG - x + 1)
        ),
    ),
    "negative binomial": (
        lambda n: td.NegativeBinomial(n, double(0.5)),
        1e12 + 1e6,
        lambda x: (x + BIG) * log(0.5) - log(x) - log_beta(x, BIG),
    ),
}


@pytest.mark.parametrize("name", HUGE)
def test_huge_shapes_and_counts(name):
    make, x, exact = HUGE[name]
    with mpmath.workdps(50):
        expected = float(exact(mpmath.mpf(x)))
    assert_close(rs.Product([make(double(1e12))]).log_prob(double(x)), expected, 0, 1e-8)
    assert_close(rs.Truncated(make(double(1e12)), -50.0).log_normalizer, 0, atol=1e-6)


def test_a_huge_dirichlet_still_multiplies_in_closed_form():
    product = rs.Product([td.Dirichlet(double([2.0, 1.0])), td.Dirichlet(double([1e12 - 1, 3e12]))])
    x = 0.25 + 2.0**-22
    with mpmath.workdps(50):
        assert_close(
            product.log_prob(double([x, 1 - x])), float(HUGE["beta"][2](mpmath.mpf(x))), 0, 1e-8
        )
