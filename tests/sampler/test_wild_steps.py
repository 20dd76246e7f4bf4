"""Scales, shapes and bounds that are latent, and so may take any value."""

import math

import pyro
import pyro.distributions as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from torch.distributions import constraints

import torch_rs as rs
from tests.harness import assert_close

T = torch.tensor
# Each takes a location, a scale, a shape, and the two bounds.
LIKELIHOODS = {
    "normal": lambda m, s, a, low, high: rs.Truncated(pd.Normal(m, s), low, high),
    "gamma": lambda m, s, a, low, high: rs.Truncated(pd.Gamma(a, 1 / s), low, high),
    "student": lambda m, s, a, low, high: rs.Truncated(pd.StudentT(a, m, s), low, high),
    "weibull": lambda m, s, a, low, high: rs.Truncated(pd.Weibull(s, a), low, high),
    "unknown": lambda m, s, a, low, high: rs.Truncated(pd.SkewLogistic(m, s, a), low, high),
    "product": lambda m, s, a, low, high: rs.Product(
        [pd.LogNormal(m, s), pd.Gamma(a, 1.0), pd.Uniform(low, high)]
    ),
    "constrained": lambda m, s, a, low, high: rs.Constrained(
        pd.Cauchy(m, s), constraints.interval(low, high)
    ),
}
DATA = torch.linspace(1.0, 3.0, 40) ** 1.2


def model_of(name):
    def model():
        loc = pyro.sample("loc", pd.Normal(0.0, 10.0))
        scale, shape, below, above = (
            pyro.sample(site, pd.LogNormal(0.0, 1.0))
            for site in ("scale", "shape", "below", "above")
        )
        with pyro.plate("data", len(DATA)):
            low, high = DATA.min() / (1 + below), DATA.max() + above
            pyro.sample("x", LIKELIHOODS[name](loc, scale, shape, low, high), obs=DATA)

    return model


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_nuts_survives_its_first_steps(name):
    for seed in range(3):
        pyro.set_rng_seed(seed)
        mcmc = MCMC(
            NUTS(model_of(name), step_size=30.0, max_tree_depth=2), 3, 8, disable_progbar=True
        )
        mcmc.run()
        assert mcmc.get_samples()["scale"].isfinite().all()


@pytest.mark.parametrize("seed", range(4))
def test_nuts_recovers_a_truncated_normal(seed):
    pyro.set_rng_seed(seed)
    data = rs.Truncated(pd.Normal(1.0, 2.0), low=0.0).sample((500,))

    def model():
        loc, scale = (
            pyro.sample("loc", pd.Normal(0.0, 10.0)),
            pyro.sample("scale", pd.LogNormal(0.0, 1.0)),
        )
        with pyro.plate("data", len(data)):
            pyro.sample("x", rs.Truncated(pd.Normal(loc, scale), low=0.0), obs=data)

    mcmc = MCMC(NUTS(model, max_tree_depth=4), 30, 60, disable_progbar=True)
    mcmc.run()
    draws = mcmc.get_samples()
    fitted = rs.Truncated(pd.Normal(draws["loc"], draws["scale"]), low=0.0)
    assert_close(fitted.mean.mean(), data.mean(), atol=0.15)


@pytest.mark.filterwarnings("ignore:Encountered")
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_svi_survives_long_steps(name):
    for seed in range(3):
        pyro.set_rng_seed(seed)
        pyro.clear_param_store()
        model = model_of(name)
        svi = SVI(model, autoguide.AutoNormal(model), pyro.optim.Adam({"lr": 2.0}), Trace_ELBO())
        for _ in range(12):
            svi.step()
        assert all(value.isfinite().all() for value in pyro.get_param_store().values())


WILD = st.sampled_from([0.0, 1e-40, 1e-20, 1e-6, 0.5, 3.0, 1e6, 1e20, 3e38, math.inf, math.nan])


@pytest.mark.filterwarnings("ignore:the quadrature of")  # 1e20 scales out, that is no false alarm
@pytest.mark.parametrize("name", LIKELIHOODS)
@given(WILD, st.booleans(), WILD, WILD, WILD, WILD)
def test_without_validation_no_parameter_raises(name, loc, negative, scale, shape, low, high):
    values = [-loc if negative else loc, scale, shape, low, high]
    parameters = [T(value, requires_grad=True) for value in values]
    with pyro.validation_enabled(False):
        log_prob = LIKELIHOODS[name](*parameters).log_prob(T(2.0))
    gradients = torch.autograd.grad(log_prob, parameters, allow_unused=True)
    assert log_prob.shape == ()
    assert any(gradient is not None for gradient in gradients)  # or else NUTS would raise


@pytest.mark.parametrize("name", ["normal", "gamma", "product", "unknown"])
def test_a_bad_element_leaves_the_others_right_and_cannot_be_drawn(name):
    scale, high = T([1.0, math.inf, 2.0, 1.0], requires_grad=True), T([4.0, 4.0, 4.0, 0.1])
    with pyro.validation_enabled(False):
        sampler = LIKELIHOODS[name](T(1.0), scale, T(2.0), T(0.5), high)
        found = sampler.log_prob(T(2.0))
        with pytest.raises(ValueError, match="batch element"):
            sampler.sample()
    expected = LIKELIHOODS[name](T(1.0), scale[::2], T(2.0), T(0.5), T(4.0)).log_prob(T(2.0))
    assert not (found[1::2] > -math.inf).any()
    assert_close(found[::2], expected)
    gradients = [torch.autograd.grad(v.sum(), scale)[0][::2] for v in (found[::2], expected)]
    assert_close(*gradients)


def test_what_torch_admits_and_floats_cannot_handle_is_nan_under_validation_too():
    for scale in (math.inf, 1e-12):
        sampler = rs.Truncated(pd.Normal(0.0, scale), 3.0)
        assert sampler.log_prob(T(5.0)).isnan()
        with pytest.raises(ValueError, match=r"scale = inf|cannot resolve"):
            sampler.sample()
