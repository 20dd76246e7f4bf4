"""Entropy, mode, divergences and tails of every univariate sampler."""

import math

import mpmath
import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from pyro.infer import TraceMeanField_ELBO
from scipy import stats
from torch.autograd import grad, gradcheck
from torch.distributions import kl_divergence

import torch_rs as rs
from tests import zoo
from tests.foreign import Opaque
from tests.harness import array, assert_close, double

T = torch.tensor


@pytest.mark.parametrize("name", zoo.CONTINUOUS)
def test_every_continuous_sampler(name):
    theta = double([-0.5, 1.0], grad=True)
    sampler, x = zoo.ALL[name](theta), double([[0.3], [8.0]])

    def known(shift=0.0):
        law = stats.truncnorm(-array(theta) - shift, 40, array(theta) + shift)
        cross = (law.var() + (law.mean() - 2) ** 2) / 18 + math.log(18 * math.pi) / 2
        tails = law.logcdf(0.3), law.logsf(8.0), law.ppf(0.2)
        return np.stack([law.mean(), law.var(), law.entropy(), cross - law.entropy(), *tails])

    found = [
        sampler.mean,
        sampler.variance,
        sampler.entropy(),
        kl_divergence(sampler, td.Normal(2.0, 3.0)),
    ]
    found += [sampler.log_cdf(x)[0], sampler.log_survival(x)[1], sampler.icdf(double(0.2))]
    assert_close(found, known(), 1e-5, 1e-6)
    slopes = [grad(value.sum(), theta, retain_graph=True)[0] for value in found]
    assert_close(slopes, (known(1e-4) - known(-1e-4)) / 2e-4, 1e-4, 1e-5)
    assert_close([sampler.mode, grad(sampler.mode.sum(), theta)[0]], [[0, 1], [0, 1]], 0, 1e-5)


def test_discrete_samplers():
    chain, prob = zoo.finite_chain(double([-1.0, 2.0])), double([-1.0, 2.0]).sigmoid()
    assert_close(
        [chain.mean, chain.entropy(), chain.mode], [prob, td.Bernoulli(prob).entropy(), [0, 1]]
    )
    counts, k = rs.Truncated(td.Poisson(double(6.5)), low=2), np.arange(2, 80)
    pmf = stats.poisson.pmf(k, 6.5) / stats.poisson.sf(1, 6.5)
    other = td.Geometric(double(0.2))
    assert_close(
        [counts.entropy(), counts.mode, counts.log_survival(60.0), kl_divergence(counts, other)],
        [
            stats.entropy(pmf),
            6,
            np.log(pmf[59:].sum()),
            pmf @ np.log(pmf / stats.geom.pmf(k + 1, 0.2)),
        ],
    )


@pytest.mark.parametrize("low", [5.0, 11.9, 40.0, 1000.0])
def test_far_tails_against_mpmath(low):
    with mpmath.workdps(50):
        mass, z = mpmath.ncdf(-low), mpmath.mpf(low)
        entropy = (
            mpmath.log(mpmath.sqrt(2 * mpmath.pi * mpmath.e) * mass) + z * mpmath.npdf(z) / mass / 2
        )
        near, far = (mpmath.ncdf(-mpmath.mpf(low + step)) / mass for step in (1e-7, 3.0))
        known = [entropy, mpmath.log(1 - near), mpmath.log(far), mpmath.log1p(-far)]
    tail = rs.Truncated(td.Normal(double(0.0), 1.0), low)
    assert_close(tail.entropy(), float(known[0]))
    found = [tail.log_cdf(low + 1e-7), tail.log_survival(low + 3), tail.log_cdf(low + 3)]
    assert_close(found, list(map(float, known[1:])), 1e-5, 0)
    assert tail.log_cdf(double([0.0, math.inf])).tolist() == [-math.inf, 0]


@pytest.mark.parametrize(
    ("p", "q"),
    [
        (td.Gamma(double(0.4), 2.0), td.Gamma(double(3.0), 1.0)),
        (td.Beta(double(2.0), 0.7), td.Beta(double(0.5), 3.0)),
        (td.Laplace(double([0.0, 3.0]), 2.0), td.Laplace(double([[1.0], [-9.0], [0.0]]), 0.3)),
        (td.Cauchy(double(0.0), 1.0), td.Cauchy(double(2.0), 5.0)),
        (td.Normal(double(0.0), 1.0), td.Gumbel(double(1.0), 2.0)),
        (td.Normal(double(0.0), 1.0), td.Exponential(double(1.0))),
        (td.Poisson(double(3.5)), td.Poisson(double(9.0))),
        (td.Dirichlet(double([2.0, 3.0])), td.Dirichlet(double([1.0, 5.0]))),
        (
            td.MultivariateNormal(double([0.0, 1.0]), double([[2.0, 1.0], [1.0, 2.0]])),
            td.MultivariateNormal(torch.zeros(2).double(), torch.eye(2).double()),
        ),
        (
            td.Independent(td.Gamma(double([2.0, 3.0]), 1.0), 1),
            td.Independent(td.Gamma(double([1.0, 5.0]), 2.0), 1),
        ),
    ],
)
def test_against_the_closed_forms_of_torch(p, q):
    ours = rs.Product([p])
    assert_close(kl_divergence(ours, q), kl_divergence(p, q))
    assert_close(ours.mode, p.mode if not isinstance(p, td.Beta) else 1, 1e-6, 1e-6)
    if not isinstance(p, td.Poisson):
        assert_close(ours.entropy(), p.entropy())


def test_divergences_that_are_infinite_or_from_other_classes():
    p = rs.Truncated(td.Normal(double(0.0), 1.0), double([0.0, -1.0]), 2.0)
    assert_close(kl_divergence(p, Opaque(double(1.0), 2.0)), kl_divergence(p, td.Normal(1.0, 2.0)))
    half = rs.Truncated(td.Normal(double(0.0), 1.0), 0.0)
    assert_close(kl_divergence(p, half), [math.log(0.5 / (stats.norm.cdf(2) - 0.5)), math.inf])
    assert kl_divergence(rs.Product([td.Cauchy(0.0, 1.0)]), td.Normal(0.0, 1.0)) == math.inf
    assert (kl_divergence(p, td.Poisson(1.0)) == math.inf).all()


def test_gradients_for_bounds_and_for_both_sides():
    def outputs(loc, low, rate, other):
        p = rs.Truncated(rs.Product([td.Cauchy(loc, 1.0), td.Laplace(other, 1 / rate)]), low)
        q = td.Gamma(2.0, rate)
        return p.entropy(), kl_divergence(p, q), p.log_survival(double(30.0)), p.mode

    inputs = [
        double(v, grad=True) for v in ([1.0, 1.0, -3.0], 0.2, [0.3, 4.0, 1.0], [3.0, 3.0, -2.0])
    ]
    assert gradcheck(outputs, inputs, eps=1e-5, atol=1e-4)


def test_the_mode_is_the_highest_peak_however_little_it_holds():
    parts = td.Normal(double([0.0, 9.0]), double([1.0, 1e-5]))
    mixture = td.MixtureSameFamily(td.Categorical(double([0.999, 0.001])), parts)
    assert_close(rs.Product([mixture, td.Cauchy(0.0, 50.0)]).mode, 9)


def test_an_entropy_that_floats_cannot_resolve_is_refused():
    with pytest.raises(ValueError, match=r"\(1,\).*cannot resolve"):
        rs.Product([td.Gamma(T([0.1, 0.01]), 1.0)]).entropy()


@pytest.mark.parametrize("name", ["truncated", "strips", "rejection"])
def test_under_torch_func_and_inference_mode(name):
    try:
        torch.func.grad(lambda rate: td.Exponential(rate).rsample())(T(1.0))
    except RuntimeError:
        if name == "rejection":
            pytest.skip("this torch cannot draw its own Exponential under torch.func")

    def total(theta):
        sampler = zoo.ALL[name](theta)
        return sampler.mode + sampler.entropy() + sampler.log_survival(1.0)

    theta = T(0.4, requires_grad=True)
    assert_close(torch.func.grad(total)(theta.detach()), grad(total(theta), theta)[0], 1e-5)
    assert_close(torch.inference_mode()(total)(theta), total(theta), 1e-5)


def test_the_mean_field_elbo_uses_the_divergence():
    def guide():
        with pyro.plate("rows", 3):
            pyro.sample("x", rs.Truncated(pd.Normal(torch.zeros(2), 1.0), 0.0).to_event(1))

    def model():
        with pyro.plate("rows", 3):
            pyro.sample("x", pd.Exponential(torch.ones(2)).to_event(1))

    known = stats.halfnorm.mean() - stats.halfnorm.entropy()
    assert_close(TraceMeanField_ELBO().loss(model, guide), 6 * known, 1e-5)
