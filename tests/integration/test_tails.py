"""The cdf and the quantiles in thin tails, and on the integers."""

import math
from functools import partial

import numpy as np
import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from scipy import stats

import torch_rs as rs
from tests.harness import (
    array,
    assert_close,
    double,
)

T = torch.tensor


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("make", "law", "high"),
    [
        (lambda t: td.Gamma(t(5.0), 1.0), stats.gamma(5), 10.0),
        (lambda t: td.Exponential(t(2.0)), stats.expon(0, 0.5), 10.0),
        (lambda t: td.HalfNormal(t(1.0)), stats.halfnorm(), math.inf),
        (lambda t: td.StudentT(t(4.0)), stats.t(4), math.inf),
        (lambda t: td.Beta(t(3.0), 2.0), stats.beta(3, 2), 0.5),
        (lambda t: pd.AsymmetricLaplace(t(0.0), 1.0, 1.0), stats.laplace(), 1.0),
    ],
)
def test_thin_tails_keep_their_relative_accuracy(make, law, high, dtype):
    sampler = rs.Truncated(make(partial(T, dtype=dtype)), high=high)
    levels = np.array([1e-60, 1e-20, 1e-9, 1e-4, 0.3])
    x = law.ppf(levels * law.cdf(high))
    x = (
        levels * (math.pi / 2) ** 0.5 * (levels < 1e-8) + x * (levels > 1e-8)
        if law.dist.name == "halfnorm"
        else x
    )
    assert_close(sampler.icdf(double(levels)), x, atol=0)
    assert_close(sampler.cdf(double(x)), levels, atol=0)


def test_a_thin_upper_tail_and_the_gradients_in_thin_tails():
    assert_close(
        rs.Truncated(td.Gamma(double(5.0), 1.0)).icdf(double(1 - 2**-45)),
        stats.gamma.isf(2**-45, 5),
        1e-8,
    )

    def outputs(shape, x, level):
        sampler = rs.Truncated(td.Gamma(shape, 1.0), high=10.0)
        return sampler.cdf(x.exp()).log(), sampler.icdf(level.exp()).log()

    inputs = [double(value, grad=True) for value in (5.0, -7.0, -46.0)]
    assert torch.autograd.gradcheck(outputs, inputs, eps=1e-5, atol=1e-5)


def test_thin_tails_of_counts():
    sampler, law = rs.Truncated(td.Binomial(800, double(0.9)), 1), stats.binom(800, 0.9)
    assert sampler.icdf(double(1e-20)) == 631
    counts = double([400.0, 631.0, 700.0, 760.0])
    assert_close(sampler.cdf(counts), law.cdf(array(counts)), 1e-8, 0)
    assert torch.equal(sampler.icdf(sampler.cdf(counts)), counts)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("rate", "low", "high"), [(2.0, 1, 8), (90.0, 40, 120), (1e-3, 0, 1)])
def test_icdf_undoes_a_rounded_cdf(dtype, rate, low, high):
    sampler = rs.Truncated(td.Poisson(T(rate, dtype=dtype)), low, high)
    counts = torch.arange(low, high + 1, dtype=dtype)
    assert torch.equal(sampler.icdf(sampler.cdf(counts)), counts)
