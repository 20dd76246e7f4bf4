import math

import pytest
import torch
import torch.distributions as td
from scipy import stats

import torch_rs as rs
from tests.harness import DRAWS, array, assert_close, assert_fits, assert_mean, double


def log_cauchy(x):
    return -torch.log1p(x**2)


def test_the_half_disc():
    run = rs.RatioOfUniforms(log_cauchy, box=(1, -1, 1)).run(DRAWS)
    assert_fits(run.samples, stats.cauchy.cdf)
    assert_mean(run.accepted, math.pi / 4)


def test_any_location_and_scale():
    loc = double([0.0, 1e-8, 1e8, -1e8, 1.0, -3.0, 1e8])
    scale = double([1e-8, 1e-8, 1.0, 1e-3, 1e-8, 1e8, 1e8])
    sampler = rs.RatioOfUniforms(lambda x, m, s: -(((x - m) / s) ** 2) / 2, args=(loc, scale))
    run = sampler.run(20_000)
    assert_fits(run.samples, stats.norm(array(loc), array(scale)).cdf)
    assert (run.acceptance_rate > 0.71).all()
    assert_close(sampler.log_normalizer, (scale * (2 * math.pi) ** 0.5).log())


@pytest.mark.parametrize(
    ("log_density", "cdf"),
    [
        (log_cauchy, stats.cauchy.cdf),
        (td.Exponential(3.0).log_prob, stats.expon(0, 1 / 3).cdf),
        (td.Beta(1.0, 1.0).log_prob, stats.uniform.cdf),
        (td.Uniform(1000.0, 1001.0).log_prob, stats.uniform(1000).cdf),
        (td.Pareto(2.0, 1.0).log_prob, stats.pareto(1, 0, 2).cdf),
        (
            lambda x: -((x.abs() - 20) ** 2) / 2,
            lambda x: (stats.norm.cdf(x, -20) + stats.norm.cdf(x, 20)) / 2,
        ),
    ],
)
def test_searched_boxes(log_density, cdf):
    assert_fits(rs.RatioOfUniforms(log_density).sample((DRAWS,)), cdf)


@pytest.mark.parametrize(
    ("log_density", "box", "message"),
    [
        (log_cauchy, (0.9, -1, 1), "above its bound"),
        (log_cauchy, (1, -1, 0.99), "above its bound"),
        (log_cauchy, (1, 0, 1), "above its bound"),
        (log_cauchy, (1, 1, -1), "can hold no density"),
        (td.Gamma(0.9, 1.0).log_prob, None, "unbounded"),
        (td.StudentT(0.8).log_prob, None, "too heavy"),
        (lambda x: x - math.inf, None, "zero or NaN"),
    ],
)
def test_boxes_that_do_not_hold(log_density, box, message):
    with pytest.raises(rs.BoundError, match=message):
        rs.RatioOfUniforms(log_density, box=box).sample()
