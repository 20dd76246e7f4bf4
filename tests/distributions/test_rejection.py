import math

import numpy as np
import pytest
import torch
import torch.distributions as td
from scipy import stats
from torch.distributions import Beta, Cauchy, MultivariateNormal, Normal, Uniform, constraints

import torch_rs as rs
from tests.harness import DRAWS, array, assert_close, assert_counts, assert_fits, assert_mean
from tests.zoo import log_bell

T = torch.tensor


def plane(scale=1.0, dimensions=2):
    return MultivariateNormal(torch.zeros(dimensions), scale**2 * torch.eye(dimensions))


@pytest.mark.parametrize(
    ("target", "proposal", "bound", "law", "rate"),
    [
        (Beta(6.8, 1.2), Uniform(0.0, 1.0), 5, stats.beta(6.8, 1.2), 0.2),
        (Beta(6.8, 1.2), Uniform(0.0, 1.0), 4.599142, stats.beta(6.8, 1.2), 1 / 4.599142),
        (Beta(2.0, 6.0), Uniform(0.0, 1.0), 2.813143, stats.beta(2, 6), 1 / 2.813143),
        (
            Normal(0.0, 1.0),
            td.Laplace(0.0, 1.0),
            (2 * math.e / math.pi) ** 0.5,
            stats.norm(),
            0.760173,
        ),
    ],
)
def test_given_and_searched_bounds(target, proposal, bound, law, rate):
    run = rs.Rejection(target.log_prob, proposal, math.log(bound)).run(DRAWS)
    assert_fits(run.samples, law.cdf)
    assert_mean(run.accepted, rate)
    searched = rs.Rejection(target.log_prob, proposal).run(DRAWS)
    assert_fits(searched.samples, law.cdf)
    assert searched.acceptance_rate > 0.98 * rate


def test_a_low_bound_names_its_element():
    sampler = rs.Rejection(Beta(2.0, 6.0).log_prob, Uniform(0.0, 1.0), T([3.0, 1.0]).log())
    with pytest.raises(rs.BoundError, match=r"\(1,\).*Raise log_bound") as caught:
        sampler.sample((100,))
    assert caught.value.elements == [(1,)]


@pytest.mark.parametrize("way", ["args", "closure", "network"])
def test_batched_densities_pair_with_the_right_elements(way):
    means = torch.linspace(-3, 3, 60).view(3, 20)
    layer = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.ones_(layer.weight)
    function, args = {
        "args": (log_bell, (means,)),
        "closure": (lambda x: log_bell(x, means), ()),
        "network": (lambda x, m: log_bell(layer(x[..., None])[..., 0], m), (means,)),
    }[way]
    sampler = rs.Rejection(function, Normal(0.0, 2.0), 1.62 + means**2 / 6, args=args)
    assert_fits(sampler.sample((2000,)), stats.norm(array(means)).cdf)
    assert_close(sampler.log_normalizer, np.full((3, 20), math.log(2 * math.pi) / 2))


def test_args_may_have_trailing_dimensions():
    data = torch.randn(5, 7)
    sampler = rs.Rejection(
        lambda x, y: log_bell(x[..., None], y).sum(-1), Cauchy(0.0, 1.0), args=(data,)
    )
    assert_fits(sampler.sample((20_000,)), stats.norm(array(data.mean(1)), 7**-0.5).cdf)


def test_the_density_is_not_called_outside_its_support():
    def log_density(x):
        assert (x > 0).all()
        return x.log() - x

    sampler = rs.Rejection(log_density, Cauchy(0.0, 2.0), support=constraints.positive)
    assert_fits(sampler.sample((DRAWS,)), stats.gamma(2).cdf)
    assert_close(sampler.log_prob(T(2.0)), stats.gamma.logpdf(2, 2))


def test_discrete_targets():
    poisson = rs.Rejection(td.Poisson(3.0).log_prob, td.Geometric(0.2))
    assert_counts(poisson.sample((DRAWS,)), stats.poisson.pmf(range(30), 3))
    weights = T([1.0, 0.0, 3.0])
    table = rs.Rejection(lambda k: weights[k].log(), td.Categorical(torch.ones(3)), math.log(9))
    assert_counts(table.sample((DRAWS,)), weights)
    assert_close(table.log_prob(table.enumerate_support()).exp(), weights / 4)


def test_the_search_finds_a_narrow_second_mode():
    mixture = td.MixtureSameFamily(
        td.Categorical(T([0.99, 0.01])), Normal(T([0.0, 3.0]), T([1.0, 1e-3]))
    )
    run = rs.Rejection(mixture.log_prob, Normal(0.0, 3.0)).run(20_000)
    assert_fits(run.samples, lambda x: 0.99 * stats.norm.cdf(x) + 0.01 * stats.norm.cdf(x, 3, 1e-3))
    assert run.accept_prob.max() > 0.98


def test_the_search_finds_a_peak_at_the_edge():
    sampler = rs.Rejection(lambda x: 200 * x, Uniform(0.0, 1.0))
    assert_fits(1 - sampler.sample((20_000,)), stats.expon(0, 1 / 200).cdf)


def test_a_spike_that_the_search_misses_restarts_the_call():
    spike = Uniform(0.3, 0.3 + 2e-6, validate_args=False)
    sampler = rs.Rejection(
        lambda x: torch.where(spike.log_prob(x) > 0, 0.5, 0 * x), Uniform(0.0, 1.0)
    )
    assert sampler.run(100).acceptance_rate > 0.95
    assert_fits(sampler.sample((3_000_000,))[:DRAWS], stats.uniform.cdf)
    assert_mean(sampler.run(10_000).accepted, math.exp(-0.505))


@pytest.mark.parametrize("dimensions", [2, 12])
def test_the_search_in_several_dimensions(dimensions):
    run = rs.Rejection(lambda x: log_bell(x, 0.2).sum(-1), plane(1.2, dimensions)).run(10_000)
    assert_fits(run.samples, stats.norm(0.2).cdf)
    assert run.acceptance_rate > 0.9 * (math.exp(-0.04 / 0.88) / 1.2) ** dimensions


def test_the_search_on_a_simplex():
    sampler = rs.Rejection(td.Dirichlet(T([2.0, 1.0, 4.0])).log_prob, td.Dirichlet(torch.ones(3)))
    assert_fits(sampler.sample((DRAWS,))[:, 0], stats.beta(2, 5).cdf)


@pytest.mark.parametrize(
    ("log_density", "proposal"),
    [
        (Beta(0.5, 0.5).log_prob, Uniform(0.0, 1.0)),
        (Beta(1.0, 0.98).log_prob, Uniform(0.0, 1.0)),
        (Cauchy(0.0, 1.0).log_prob, Normal(0.0, 1.0)),
        (Normal(0.1, 1.0).log_prob, Normal(0.0, 1.0)),
        (td.StudentT(1.0).log_prob, td.StudentT(1.1)),
        (td.Geometric(0.3).log_prob, td.Poisson(4.0)),
        (lambda x: -(x - 1).abs().log() / 2 - x**2, Normal(0.0, 1.0)),
        (lambda x: -(x**2).log1p().sum(-1), plane()),
    ],
)
def test_a_ratio_without_a_bound_is_refused(log_density, proposal):
    with pytest.raises(rs.BoundError, match="no bound"):
        rs.Rejection(log_density, proposal).sample()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: rs.Rejection(lambda x: x.sum(), Normal(0.0, 1.0), 0.0), ValueError, "shape"),
        (lambda: rs.Rejection(lambda x: -(x**2), plane(), 0.0), ValueError, "shape"),
        (lambda: rs.Rejection(lambda x: 0.0, Normal(0.0, 1.0), 0.0), TypeError, "tensor"),
        (lambda: rs.Rejection(Normal(0.0, 1.0), Normal(0.0, 1.0), 0.0), TypeError, "log_prob"),
        (lambda: rs.Rejection(torch.neg, torch.rand, 0.0), TypeError, "distribution"),
        (
            lambda: rs.Rejection(lambda x: x.log() - x**2, Normal(0.0, 1.0), 9.0),
            ValueError,
            "NaN density",
        ),
        (
            lambda: rs.Rejection(torch.neg, Uniform(0.0, 1.0), T([0.0, math.nan])),
            ValueError,
            r"\(1,\).*NaN",
        ),
        (lambda: rs.Rejection(torch.neg, Uniform(0.0, 1.0), math.inf), rs.BoundError, "infinite"),
        (
            lambda: rs.Rejection(torch.neg, Uniform(0.0, 1.0), 0.0, support=constraints.positive),
            rs.BoundError,
            "covers",
        ),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make().sample((100,))
