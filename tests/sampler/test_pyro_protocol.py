"""Every sampler in Pyro, against posteriors that are known."""

import math

import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
from pyro import poutine
from pyro.infer import (
    MCMC,
    NUTS,
    SVI,
    Importance,
    Predictive,
    Trace_ELBO,
    TraceEnum_ELBO,
    TraceGraph_ELBO,
    autoguide,
    config_enumerate,
)
from pyro.infer.reparam import AutoReparam
from scipy import stats
from torch.distributions import biject_to

import torch_rs as rs
from tests import zoo
from tests.harness import array, assert_close, assert_mean

T = torch.tensor
every = pytest.mark.parametrize("name", zoo.ALL)
continuous = pytest.mark.parametrize("name", zoo.CONTINUOUS)
losses = pytest.mark.parametrize("elbo", [Trace_ELBO, TraceGraph_ELBO])

# Normal(0.5, 1) above 0, and an observation of 1.5 with unit noise.
POSTERIOR = stats.truncnorm(-(2**0.5), math.inf, 1, 0.5**0.5)


def as_number(name, value):
    return value if name in zoo.CONTINUOUS else zoo.is_higher(name, value)


def observing(name):
    prior = zoo.ALL[name](T(0.5))

    def model():
        x = pyro.sample("x", prior)
        pyro.sample("y", pd.Normal(as_number(name, x), 1.0), obs=T(1.5))

    return model


def train(model, guide, loss, steps, rate):
    optimiser = pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.1 ** (1 / steps), "betas": (0.7, 0.9)})
    svi = SVI(model, guide, optimiser, loss)
    for _ in range(steps):
        svi.step()


@every
def test_nested_plates_subsampling_and_parallel_predictive(name):
    theta = T([-1.0, 0.0, 0.5, 2.0])

    def model():
        with (
            pyro.plate("outer", 3, dim=-2),
            pyro.plate("inner", 4, subsample=T([3, 0]), dim=-1) as i,
        ):
            pyro.sample("x", zoo.ALL[name](theta[i]))

    draws = Predictive(model, num_samples=4000, parallel=True)()["x"]
    assert draws.shape[:3] == (4000, 3, 2)
    assert not torch.equal(draws[:, 0], draws[:, 1])
    zoo.assert_law(name, theta[[3, 0]], draws.flatten(0, 1))
    assert poutine.trace(model).get_trace().nodes["x"]["scale"] == 2


@every
def test_obs_mask_and_to_event(name):
    sampler, mask = zoo.ALL[name](T([-1.0, 0.0, 2.0])), T([True, False, True])
    value = sampler.sample()

    def model():
        pyro.sample("joint", sampler.to_event(1), obs=value)
        with pyro.plate("data", 3):
            pyro.sample("masked", sampler.mask(mask), obs=value)

    each = sampler.log_prob(value)
    assert_close(poutine.trace(model).get_trace().log_prob_sum(), each.sum() + each[mask].sum())


@every
def test_importance(name):
    result = Importance(observing(name), num_samples=200).run()
    values = torch.stack(
        [as_number(name, trace.nodes["x"]["value"]) for trace in result.exec_traces]
    )
    weights = len(values) * result.get_normalized_weights()
    expected = POSTERIOR.mean() if name in zoo.CONTINUOUS else stats.logistic.cdf(1.5)
    assert_mean(weights * (values - expected), 0)


@every
@losses
def test_svi_with_the_sampler_in_the_model(name, elbo):
    data = zoo.ALL[name](T(0.8)).sample((2000,))
    mean = float(as_number(name, data).double().mean())

    def model():
        theta = pyro.param("theta", T(0.0))
        with pyro.plate("data", len(data)):
            pyro.sample("x", zoo.ALL[name](theta), obs=data)

    train(model, lambda: None, elbo(), 30, 0.2)
    theta = pyro.param("theta").detach()  # the likelihood is greatest where the means agree
    assert_close(
        zoo.law(theta).mean() if name in zoo.CONTINUOUS else theta.sigmoid(), mean, atol=0.015
    )


@every
@losses
def test_svi_with_the_sampler_in_the_guide(name, elbo):
    prior = zoo.ALL[name](T(1.0))

    def program(make):
        def run():
            with pyro.plate("copies", 2000):
                pyro.sample("x", make())

        return run

    train(
        program(lambda: prior),
        program(lambda: zoo.ALL[name](pyro.param("theta", T(0.0)))),
        elbo(),
        30,
        0.25,
    )
    assert_close(pyro.param("theta"), 1.0, atol=0.1)


@continuous
def test_auto_delta(name):
    guide = autoguide.AutoDelta(observing(name))
    train(observing(name), guide, Trace_ELBO(), 40, 0.15)
    assert_close(guide.median()["x"], 1.0, atol=0.03)


@continuous
def test_auto_normal_under_auto_reparam(name):
    model = AutoReparam()(observing(name))
    guide = autoguide.AutoNormal(model, init_scale=0.5)
    train(model, guide, Trace_ELBO(500, 0, vectorize_particles=True), 50, 0.15)
    loc, scale = next(guide.locs.parameters()), guide.scales.x
    # The best log-normal has E x² - E x = 1/2 and 2 E x² - E x = 1 / (2 scale²).
    first, second = (loc + scale**2 / 2).exp(), (2 * loc + 2 * scale**2).exp()
    assert_close(
        [(second - first).item(), (scale**2 * (2 * second - first)).item()], [0.5, 0.5], atol=0.08
    )


def chain(model, count=200):
    """A warm-up this short would adapt to steps that are far too long, so they are fixed.

    Fixed steps are unstable far out, so the chain starts at the median.
    """
    kernel = NUTS(
        model,
        step_size=0.6,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=2,
        init_strategy=autoguide.init_to_median,
    )
    mcmc = MCMC(kernel, count, 20, disable_progbar=True)
    mcmc.run()
    return array(mcmc.get_samples()["x"])


@continuous
def test_nuts(name):
    assert_mean(chain(observing(name)).reshape(10, -1).mean(1), POSTERIOR.mean())


def test_a_truncated_pareto_as_a_prior_under_nuts():
    draws = chain(lambda: pyro.sample("x", rs.Truncated(pd.Pareto(1.0, 2.0), high=3.0)), 400)
    assert_mean(draws.reshape(20, -1).mean(1), 1.5)


def test_nuts_differentiates_through_the_normaliser():
    data, grid = T([0.1, 0.3, 0.2, 0.9, 0.4]), np.linspace(-6, 6, 2001)

    def model():
        theta = pyro.sample("x", pd.Normal(0.0, 1.0))
        pyro.sample("y", zoo.ALL["product"](theta).expand([5]).to_event(1), obs=data)

    weights = stats.norm.pdf(grid) * zoo.law(grid[:, None]).pdf(array(data)).prod(1)
    assert_mean(chain(model).reshape(10, -1).mean(1), weights @ grid / weights.sum())


@pytest.mark.parametrize("name", zoo.DISCRETE)
def test_enumeration(name):
    loss = TraceEnum_ELBO(max_plate_nesting=0).loss(config_enumerate(observing(name)), lambda: None)
    assert_close(math.exp(-loss), stats.logistic.cdf([-0.5, 0.5]) @ stats.norm.pdf([1.5, 0.5]))


def test_enumeration_of_a_batch_with_different_bounds():
    @config_enumerate
    def model():
        with pyro.plate("data", 2):
            x = pyro.sample("x", rs.Truncated(pd.Poisson(1.0), T([0, 2]), T([1, 3])))
            pyro.factor("score", x)

    expected = (1 + math.e) / 2 * (3 * math.e**2 + math.e**3) / 4
    assert_close(math.exp(-TraceEnum_ELBO(max_plate_nesting=1).loss(model, lambda: None)), expected)


def test_a_batch_of_finite_and_infinite_bounds_has_a_bijection():
    low, high = T([-math.inf, 0.0, -math.inf, 1.0]), T([math.inf, math.inf, -2.0, 3.0])
    sampler = rs.Truncated(pd.Normal(0.0, 1.0), low, high)
    transform, free = biject_to(sampler.support), torch.randn(50, 4, requires_grad=True)
    x = transform(free)
    assert sampler.log_prob(x).isfinite().all()
    assert_close(transform.inv(x), free, atol=1e-4)
    slope = torch.autograd.grad(x.sum(), free)[0]
    assert_close(transform.log_abs_det_jacobian(free, x), slope.log(), atol=1e-5)
    draws = chain(lambda: pyro.sample("x", sampler.to_event(1)), 400)
    assert_mean(draws.reshape(10, -1, 4).mean(1), stats.truncnorm(array(low), array(high)).mean())
