import math

import pytest
import torch
from scipy import stats
from torch.distributions import Cauchy, Laplace, Normal, Uniform

import torch_rs as rs
from tests.harness import DRAWS, assert_fits, assert_mean


def with_rates(epsilon, **options):
    """Stage i accepts a share `epsilon(i)`, of Laplace and Cauchy proposals in turn."""

    def stage(i):
        proposal = (Laplace, Cauchy)[i % 2](0.0, 1.0)
        return proposal, -math.log(epsilon(i)) if epsilon(i) else math.inf

    return rs.GeneralizedRejection(Normal(0.0, 1.0).log_prob, stage, **options)


@pytest.mark.parametrize("epsilon", [lambda i: 0.5 * (i % 2), lambda i: (i + 2) ** -0.5])
def test_valid_schedules(epsilon):
    run = with_rates(epsilon).run(DRAWS)
    assert_fits(run.samples, stats.norm.cdf)
    assert_mean(run.accepted[:DRAWS], epsilon(0))


@pytest.mark.parametrize("limit", [{"max_stages": 60}, {"max_rejections": 10**6}])
def test_a_schedule_that_breaks_the_theorem(limit):
    with pytest.raises(rs.BudgetError, match=r"sum of log\(1 - ε_i\)") as caught:
        with_rates(lambda i: 0.5 ** (i + 1), **limit).sample((DRAWS,))
    error = caught.value
    assert_mean(~error.done, 0.288788)
    assert_fits(error.samples[error.done], stats.norm.cdf)
    assert error.samples[~error.done].isnan().all()


def test_elements_may_skip_different_stages():
    def stage(i):
        return Normal(torch.zeros(2), 2.0), torch.tensor([1.0, math.inf]).roll(i)

    sampler = rs.GeneralizedRejection(Normal(0.0, 1.0).log_prob, stage)
    assert_fits(sampler.sample((DRAWS // 2,)), stats.norm.cdf)


@pytest.mark.parametrize(
    ("later", "error", "message"),
    [
        ((Normal(0.0, 2.0), -1.0), rs.BoundError, "above its bound"),
        ((Normal(torch.zeros(3), 2.0), 1.0), ValueError, "stage 1 has batch shape"),
        ((Normal(0.0, 2.0), math.nan), ValueError, "NaN"),
        ((Uniform(-1.0, 1.0), 1.0), rs.BoundError, "proposal has none"),
        (Normal(0.0, 2.0), TypeError, r"stage\(1\) must return"),
    ],
)
def test_a_bad_later_stage(later, error, message):
    sampler = rs.GeneralizedRejection(
        Normal(0.0, 1.0).log_prob, lambda i: later if i else (Normal(0.0, 2.0), 1.0)
    )
    with pytest.raises(error, match=message):
        sampler.sample((100,))
