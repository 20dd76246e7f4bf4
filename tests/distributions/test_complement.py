import math

import pytest
import torch
from scipy import stats
from torch.distributions import Exponential, MultivariateNormal, Normal, Uniform

import torch_rs as rs
from tests.harness import DRAWS, assert_close, assert_fits


def log_cauchy(x):
    return math.log(2 / math.pi) - torch.log1p(x**2)


def test_the_truncated_cauchy_in_one_pass():
    sampler = rs.AcceptanceComplement.almost_flat(log_cauchy, 2 / math.pi)
    run = sampler.run(DRAWS)
    assert run.num_proposals == DRAWS
    assert_fits(run.samples, lambda x: 2 * stats.cauchy.cdf(x) - 0.5)
    assert_close(sampler.log_prob(torch.tensor(0.5)), log_cauchy(torch.tensor(0.5)))


def test_a_batch_of_almost_flat_densities():
    slope = torch.tensor([0.0, 0.25, -0.1])
    sampler = rs.AcceptanceComplement.almost_flat(
        lambda x: (0.5 + slope * x).log(), 0.5 + slope.abs()
    )
    assert_fits(
        sampler.sample((DRAWS // 2,)), lambda x: (x + 1) / 2 + slope.cpu().numpy() * (x**2 - 1) / 2
    )


def test_parts_with_different_supports():
    sampler = rs.AcceptanceComplement(lambda x: -2 * x, Exponential(1.0), Uniform(-2.0, 0.0))
    assert_fits(
        sampler.sample((DRAWS,)),
        lambda x: (stats.expon.cdf(2 * x) + stats.uniform.cdf(x, -2, 2)) / 2,
    )
    assert_close(sampler.log_prob(torch.tensor([-1.0, 1.0])), [math.log(0.25), -2])


def test_vectors():
    first, second = (MultivariateNormal(torch.full((2,), m), torch.eye(2)) for m in (0.0, 9.0))
    sampler = rs.AcceptanceComplement(lambda x: first.log_prob(x) + math.log(0.75), first, second)
    assert_fits(
        sampler.sample((DRAWS,))[:, 1],
        lambda x: 0.75 * stats.norm.cdf(x) + 0.25 * stats.norm.cdf(x, 9),
    )
    with pytest.warns(UserWarning, match="Monte Carlo"):
        assert_close(sampler.log_prob(second.mean), math.log(0.25 / (2 * math.pi)))


def test_a_part_above_the_proposal():
    sampler = rs.AcceptanceComplement(Normal(0.0, 0.5).log_prob, Normal(0.0, 1.0), Normal(0.0, 1.0))
    with pytest.raises(rs.BoundError, match="at most proposal"):
        sampler.sample((100,))


@pytest.mark.parametrize(
    ("log_density", "sup", "message"),
    [
        (log_cauchy, 0.6, "not almost flat"),
        (log_cauchy, 0.9, "not almost flat"),
        (lambda x: (1 - x.abs()).log(), 1.0, "not almost flat"),
        (lambda x: 0 * x + math.log(0.6), 0.6, "integrate to 1"),
    ],
)
def test_densities_that_are_not_almost_flat(log_density, sup, message):
    with pytest.raises(rs.BoundError, match=message):
        rs.AcceptanceComplement.almost_flat(log_density, sup)
