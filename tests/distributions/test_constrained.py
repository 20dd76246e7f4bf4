import math
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal, Normal, Poisson, constraints

import torch_rs as rs
from tests.harness import DRAWS, assert_close, assert_counts, assert_fits, assert_mean

T = torch.tensor


def test_each_element_has_its_own_share():
    sampler = rs.Constrained(Normal(0.0, 1.0), constraints.greater_than(T([-1.0, 2.0])))
    run = sampler.run(20_000)
    assert_close(run.acceptance_rate, stats.norm.sf([-1, 2]), rtol=0.03)
    assert_close(sampler.log_normalizer, stats.norm.logsf([-1, 2]))
    assert_fits(run.samples, stats.truncnorm([-1, 2], math.inf).cdf)


def test_a_hopeless_element_loses_no_work():
    sampler = rs.Constrained(
        Normal(T([0.0, 50.0]), 1.0), constraints.interval(-1.0, 1.0), max_rejections=10**6
    )
    with pytest.raises(rs.BudgetError, match=r"\(1,\).*Truncated") as caught:
        sampler.sample((20_000,))
    error = caught.value
    assert (error.elements, error.done.all(0).tolist()) == ([(1,)], [True, False])
    assert_fits(error.samples[:, 0], stats.truncnorm(-1, 1).cdf)


def test_the_defaults_reach_one_in_ten_million():
    assert rs.Constrained(torch.distributions.Uniform(0.0, 1.0), lambda x: x < 1e-7).sample() < 1e-7


def test_a_predicate_with_two_pieces():
    sampler = rs.Constrained(Normal(T([0.0, 1.0]), 1.0), lambda x: x.abs() > T([1.0, 2.0]))
    masses = [2 * stats.norm.sf(1), stats.norm.sf(1) + stats.norm.sf(3)]
    assert_close(sampler.log_normalizer.exp(), masses)
    assert_mean(sampler.sample((DRAWS,)) < 0, [0.5, stats.norm.sf(3) / masses[1]])
    with pytest.raises(ValueError, match="support"):
        sampler.log_prob(T(0.5))
    with pyro.validation_enabled(False):
        assert (sampler.log_prob(T(0.5)) == -math.inf).all()
    assert torch.distributions.biject_to(sampler.support)(T(0.5)) == 0.5


def test_with_a_predicate_it_is_a_factor_and_a_base():
    outer = rs.Constrained(Normal(0.0, 1.0), lambda x: x.abs() > 1)
    assert_close(rs.Truncated(outer, 0.0).mean, stats.truncnorm.mean(1, math.inf))
    odd, pmf = rs.Constrained(Poisson(3.0), lambda k: k % 2 == 1), stats.poisson.pmf(range(40), 3)
    product, expected = rs.Product([odd, Poisson(3.0)]), pmf**2 * (np.arange(40) % 2)
    assert_counts(product.sample((20_000,)), expected)
    assert_close(product.log_prob(T(3.0)).exp(), expected[3] / expected.sum())


def test_an_open_bound_on_the_integers():
    sampler = rs.Constrained(Poisson(2.0), constraints.greater_than(1))
    assert_counts(sampler.sample((DRAWS,)) - 2, stats.poisson.pmf(range(2, 30), 2))
    assert_close(sampler.log_normalizer, stats.poisson.logsf(1, 2))


def test_a_disc_and_an_orthant():
    plane = MultivariateNormal(torch.zeros(2), torch.eye(2))
    disc = rs.Constrained(plane, lambda x: x.norm(dim=-1) < 1)
    assert_fits(disc.sample((DRAWS,)).square().sum(-1), stats.truncexpon(0.5, 0, 2).cdf)
    with pytest.warns(UserWarning, match="standard error"):
        assert_close(disc.log_normalizer.exp(), stats.expon.cdf(0.5), rtol=0.01)
    assert_fits(rs.Constrained(plane, constraints.positive).sample((DRAWS,)), stats.halfnorm.cdf)


def test_the_support_lies_inside_that_of_the_base():
    gammas = torch.distributions.Gamma(torch.ones(2), 1.0)
    support = rs.Constrained(
        torch.distributions.Independent(gammas, 1), constraints.less_than(1.0)
    ).support
    assert support.check(T([[0.5, 0.5], [-0.5, 0.5], [0.5, 1.5]])).tolist() == [True, False, False]


def test_finitely_many_vectors_are_summed_exactly():
    coins = torch.distributions.Independent(torch.distributions.Bernoulli(T([0.3, 0.7, 0.5])), 1)
    sampler = rs.Constrained(coins, lambda x: x.sum(-1) == 1)
    probs = sampler.log_prob(sampler.enumerate_support()).exp()
    assert_close(probs * 0.395, [0, 0.105, 0.245, 0, 0.045, 0, 0, 0])


def test_a_base_that_can_only_sample():
    def sample(shape=()):
        return torch.rand(*shape, 2).sort(-1).values

    base = SimpleNamespace(sample=sample, batch_shape=torch.Size(), event_shape=torch.Size([2]))
    run = rs.Constrained(base, lambda x: x[..., 1] < 0.5).run(DRAWS)
    assert_fits(2 * run.samples[:, 1], stats.beta(2, 1).cdf)


def test_a_normalising_flow():
    flow = pd.TransformedDistribution(
        pd.Normal(torch.zeros(2), 1.0).to_event(1), [pd.transforms.planar(2)]
    )
    free = flow.sample((DRAWS,))
    draws = rs.Constrained(flow, lambda x: x[..., 0] > x[..., 1]).sample((DRAWS,))
    assert stats.ks_2samp(draws[:, 0].cpu(), free[free[:, 0] > free[:, 1], 0].cpu()).pvalue > 1e-4


def test_rounded_draws_meet_the_condition():
    base = Normal(torch.zeros((), dtype=torch.bfloat16), 1.0)
    assert (rs.Constrained(base, lambda x: x > 1).sample((DRAWS,)) > 1).all()


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        (lambda x: (x > 0).all(), "shape"),
        (lambda x: x > 0, "shape"),
        (lambda x: x.sum(-1), "booleans"),
    ],
)
def test_bad_predicates(condition, message):
    with pytest.raises(ValueError, match=message):
        rs.Constrained(MultivariateNormal(torch.zeros(2), torch.eye(2)), condition)
