"""Supports that a distribution states wrongly."""

import math

import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from pyro.infer import Trace_ELBO, autoguide
from scipy import stats
from torch.distributions import constraints

import torch_rs as rs
from tests.harness import (
    DRAWS,
    assert_close,
    assert_fits,
    assert_has_mean,
    double,
    even,
    grid_cdf,
)

T = torch.tensor


def test_a_mixture_lives_on_the_union_of_its_supports():
    parts = rs.Truncated(pd.Normal(T([0.0, 3.0]), 1.0), 0.0, T([2.0, 5.0]))
    assert_has_mean(rs.Truncated(even(parts), 0.0, 3.0), 1.2253)
    boxes = even(td.Uniform(T([-1.0, 0.0]), T([1.0, 5.0])))
    for sampler in (
        rs.RatioOfUniforms(boxes.log_prob),
        rs.Rejection(boxes.log_prob, td.Cauchy(0.0, 1.0)),
    ):
        assert_fits(
            sampler.sample((DRAWS,)),
            lambda x: (stats.uniform.cdf(x, -1, 2) + stats.uniform.cdf(x, 0, 5)) / 2,
        )
        assert_close(sampler.log_normalizer, 0, atol=1e-5)
        assert sampler.support.check(T([-1.5, -0.5, 4.0, 5.5])).tolist() == [0, 1, 1, 0]


def test_the_density_of_angles_stays_periodic():
    angles = even(td.VonMises(T([0.0, 4.0]), 2.0))
    draws = rs.Rejection(angles.log_prob, td.Uniform(0.0, 2 * math.pi)).sample((DRAWS,))
    grid = np.linspace(0, 2 * math.pi, 10_001)
    assert_fits(draws, grid_cdf(lambda x: np.logaddexp(2 * np.cos(x), 2 * np.cos(x - 4)), grid))


def test_a_chain_of_transforms_lives_on_its_image():
    steps = [td.SigmoidTransform(), td.AffineTransform(0.0, 5.0)]
    sampler = rs.Truncated(td.TransformedDistribution(td.Normal(0.0, 1.0), steps), 2.5)
    assert_has_mean(sampler, 3.3743)
    assert sampler.support.upper_bound == 5


def test_the_end_of_an_image_has_its_gradient():
    def log_prob(top):
        steps = [td.SigmoidTransform(), td.AffineTransform(0.0, top)]
        base = td.TransformedDistribution(td.Normal(double(0.0), 1.0), steps)
        return rs.Truncated(base, 2.5).log_prob(double(3.0))

    assert torch.autograd.gradcheck(log_prob, [double(5.0, grad=True)], eps=1e-5, atol=1e-5)


@pytest.mark.filterwarnings("ignore:the log normaliser")
def test_a_condition_and_its_base_both_bound_the_support():
    base = pd.Exponential(torch.ones(2)).to_event(1)
    sampler = rs.Constrained(base, constraints.less_than(T([0.2, 0.3])))
    assert sampler.support.check(T([[0.1, 0.25], [-0.1, 0.1], [0.25, 0.1]])).tolist() == [1, 0, 0]

    def model():
        pyro.sample("x", sampler)

    assert math.isfinite(Trace_ELBO(20).loss(model, autoguide.AutoNormal(model, init_scale=3.0)))


def test_other_intersections():
    ordered = rs.Constrained(
        pd.Exponential(torch.ones(2)).to_event(1), pd.constraints.ordered_vector
    )
    assert ordered.support.check(T([[1.0, 2.0], [2.0, 1.0], [-1.0, 2.0]])).tolist() == [1, 0, 0]
    box = pd.Uniform(torch.zeros(2), 0.6).to_event(1)
    support = rs.Product([td.Dirichlet(torch.ones(2)), box]).support
    assert support.check(T([[0.5, 0.5], [0.3, 0.7], [0.3, 0.3]])).tolist() == [1, 0, 0]
    student = pd.MultivariateStudentT(4.0, torch.zeros(2), torch.eye(2))
    assert not rs.Product([student, box]).support.check(T([0.5, 0.7]))
    counts = rs.Constrained(td.Poisson(2.0), constraints.greater_than(1))
    assert counts.support.check(T([1.0, 2.0])).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("low", "high", "first", "last"),
    [
        (2.0, 4.0, 2, 4),
        (0.0, 2 * math.pi, 0, 2 * math.pi),
        (1.0, None, 1, math.pi),
        (-9.0, 9.0, -math.pi, math.pi),
    ],
)
def test_two_bounds_choose_the_turn_of_an_angle(low, high, first, last):
    grid, angle = np.linspace(first, last, 10_001), td.VonMises(3.0, 4.0)
    cdf = grid_cdf(lambda x: 4 * np.cos(x - 3), grid)
    halves = rs.Product([td.VonMises(3.0, 2.0)] * 2)
    for base in (angle, even(angle.expand([2])), halves):
        sampler = rs.Truncated(base, low, high)
        assert_fits(sampler.sample((DRAWS,)), cdf)
        assert_close(
            sampler.log_normalizer.exp(), stats.vonmises(4, 3).cdf([first, last]) @ [-1, 1]
        )
    assert_fits(
        rs.Product([even(rs.Truncated(angle.expand([2]), low, high))]).sample((DRAWS,)), cdf
    )
    assert_close(rs.Truncated(angle, 2.0, 4.0).mean, 3)
