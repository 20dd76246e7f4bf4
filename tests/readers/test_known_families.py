"""Subclasses, masks, point masses, and our own samplers inside wrappers."""

import math
from functools import partial

import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from scipy import stats
from torch.distributions import constraints

import torch_rs as rs
from tests.foreign import OwnDraws, SkewNormal
from tests.harness import (
    DRAWS,
    assert_close,
    assert_counts,
    assert_fits,
    assert_has_mean,
    assert_mean,
    double,
    even,
)

T = torch.tensor


def test_a_subclass_does_not_inherit_the_cdf_of_another_density():
    assert_has_mean(rs.Truncated(SkewNormal(0.0, 1.0), -1.0, 1.0), 0.400065)


def test_a_subclass_that_only_samples_differently():
    draws = rs.Constrained(OwnDraws(0.0, 1.0), lambda x: x < 1.5).sample((DRAWS,))
    assert_fits(draws, stats.truncnorm(-math.inf, 0.5, 1).cdf)
    with pytest.raises(ValueError, match="OwnDraws does not follow"):
        rs.Truncated(OwnDraws(0.0, 1.0), high=1.5)
    with pytest.raises(ValueError, match="OwnDraws does not follow"):
        rs.Truncated(OwnDraws(0.0, 1.0), high=1.5, validate_args=False).sample()
    assert_close(rs.Product([OwnDraws(0.0, 1.0)] * 2).variance, 0.5)  # densities alone count


def test_a_wrong_cdf_is_not_used():
    class Sloppy(SkewNormal):
        def cdf(self, value):
            return torch.special.ndtr((value - 0.75) / 0.65)

    assert_has_mean(rs.Truncated(Sloppy(0.0, 1.0), -1.0, 1.0), 0.400065)


def test_a_subclass_with_a_computed_parameter_follows_it():
    class Learnt(td.Exponential):
        def __init__(self, log_rate):
            self.log_rate = log_rate
            td.Distribution.__init__(self, validate_args=False)

        rate = property(lambda self: self.log_rate.exp())

    sampler = rs.Truncated(Learnt(log_rate := T(0.0)), 1.0)
    assert_close(sampler.mean, 2)
    log_rate.fill_(math.log(4))
    assert_close(sampler.mean, 1.25)


@pytest.mark.parametrize("method", ["auto", "factor", "strips"])
def test_a_masked_factor_is_flat(method):
    masked = pd.Normal(T([4.0, 4.0]), 1.0).mask(T([True, False]))
    assert_has_mean(rs.Product([pd.Normal(0.0, 1.0), masked], method=method), [2, 0])


def test_masks_over_missing_data_vectors_and_unknown_families():
    data = T([[1.0, math.nan, 3.0], [math.nan] * 3])
    likelihood = pd.Normal(data, 1.0, validate_args=False).mask(~data.isnan())
    assert_has_mean(rs.Product([pd.Normal(0.0, 1.0), rs.Product.over(likelihood)]), [4 / 3, 0])
    mask, prior = T([True, False]), pd.Normal(torch.zeros(2), 1.0).to_event(1)
    coordinates = pd.Normal(T([4.0, 4.0]), 1.0).mask(mask).to_event(1)
    assert_mean(rs.Product([prior, coordinates]).sample((DRAWS,)), [2, 0])
    whole = pd.MultivariateNormal(torch.ones(2), torch.eye(2) / 2).mask(mask)
    assert_mean(rs.Product([prior, whole]).sample((DRAWS,)), [[2 / 3] * 2, [0, 0]])
    unknown = rs.Product([pd.Normal(0.0, 1.0), pd.Logistic(2.0, 1.0).mask(mask)])
    mean = stats.norm.expect(lambda x: x * stats.logistic.pdf(x, 2)) / stats.norm.expect(
        stats.logistic(2).pdf
    )
    assert_has_mean(unknown, [mean, 0])


@pytest.mark.parametrize("method", ["auto", "factor", "strips"])
def test_an_improper_uniform_is_flat_on_its_support(method):
    def product(support, other):
        return rs.Product([pd.ImproperUniform(support, (), ()), other], method=method)

    assert_fits(product(constraints.real, td.Normal(0.0, 1.0)).sample((DRAWS,)), stats.norm.cdf)
    assert_has_mean(product(constraints.positive, td.Normal(0.0, 9.0)), 9 * (2 / math.pi) ** 0.5)
    counts = product(constraints.integer_interval(2, 50), td.Poisson(3.0))
    assert_counts(counts.sample((DRAWS,)) - 2, stats.poisson.pmf(range(2, 51), 3))


def test_flat_factors_alone():
    flat = pd.ImproperUniform(constraints.real, (), ())
    assert_fits(rs.Truncated(flat, 0.0, 1.0).sample((DRAWS,)), stats.uniform.cdf)
    with pytest.raises(ValueError, match="not integrable"):
        rs.Product([flat]).sample()
    with pytest.raises(ValueError, match="none to propose from"):
        rs.Product([flat], method="factor").sample()
    ordered = pd.ImproperUniform(pd.constraints.ordered_vector, (), (2,))
    draws = rs.Product([ordered, td.MultivariateNormal(torch.zeros(2), torch.eye(2))]).sample(
        (DRAWS,)
    )
    assert_fits(draws[:, 1], lambda x: stats.norm.cdf(x) ** 2)


def test_a_mask_is_refused_where_draws_and_density_must_agree():
    masked = pd.Normal(torch.zeros(2), 1.0).mask(T([True, False]))
    for make in (partial(rs.Truncated, masked, 0.0), partial(rs.Rejection, torch.neg, masked)):
        with pytest.raises(ValueError, match="Leave the mask off"):
            make()


def test_a_point_mass_is_refused_as_a_density_and_drawn_as_it_is():
    base = pd.ZeroInflatedDistribution(pd.Exponential(1.0), gate=T(0.3))
    with pytest.raises(ValueError, match=r"point mass at 0.*Constrained"):
        rs.Truncated(base, high=2.0)
    run = rs.Constrained(base, constraints.less_than(2.0)).run(DRAWS)
    assert_mean(run.accepted, math.exp(-0.099527))
    assert_mean(run.samples == 0, 0.3 / math.exp(-0.099527))


@pytest.mark.parametrize("family", [td.Normal, td.Gamma, td.Beta, partial(td.StudentT, 3.0)])
def test_integer_data_draw_a_warning(family):
    with pytest.warns(UserWarning, match=r"integer tensor.* is [13]\. Call \.float\(\)"):
        rs.Product.over(family(T([28, 26, 33, 24]), 1.9))
    rs.Product.over(family(T([28, 26, 33, 24]).float(), 1.9))


def test_truncations_are_known_inside_wrappers():
    half = rs.Truncated(pd.Normal(torch.zeros(2), 1.0), 0.0)
    assert_has_mean(rs.Product([half.to_event(1)] * 2), [0.564190] * 2)
    mirrored = td.TransformedDistribution(half, td.AffineTransform(0.0, -1.0))
    for method in ("auto", "factor", "strips"):
        assert_has_mean(rs.Product([even(half)] * 2, method=method), 0.564190)
        product = rs.Product([mirrored] * 2, method=method)
        assert_has_mean(product, [-0.564190] * 2)
        assert_close(product.log_normalizer, [-math.log(math.pi) / 2] * 2)


def test_a_truncation_inside_a_wrapper_has_gradients():
    def log_prob(loc, low):
        part = rs.Truncated(pd.Gamma(loc, 1.0), low).to_event(1)
        product = rs.Product([part, pd.Cauchy(torch.zeros(2), 1.0).to_event(1)])
        return product.log_normalizer, product.mean

    inputs = double([2.0, 3.0], grad=True), double([0.5, 1.0], grad=True)
    assert torch.autograd.gradcheck(log_prob, inputs, eps=1e-5, atol=1e-5)


@pytest.mark.parametrize("given", ["probs", "logits"])
def test_an_expanded_copy_that_has_cached_both_parameters_keeps_the_given_one(given):
    law = torch.distributions.Categorical(
        **{given: torch.tensor([0.0, 1.0] if given == "probs" else [-200.0, 0.0])}
    )
    assert law.probs.shape == law.logits.shape
    value = rs.Product([law.expand([2])]).unnormalized_log_prob(torch.zeros(2, dtype=torch.int64))
    assert value.tolist() == [-torch.inf if given == "probs" else -200] * 2
