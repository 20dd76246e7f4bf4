"""A traced call is right for all later parameters, or it raises."""

import pyro
import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from pyro.infer import MCMC, NUTS, SVI, JitTrace_ELBO
from scipy import stats
from torch.distributions import biject_to, constraints

import torch_rs as rs
from tests import zoo
from tests.harness import array, assert_close, assert_fits, assert_mean

T = torch.tensor
pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning", "ignore::FutureWarning"
)
WITH_FUNCTIONS = ["rejection", "searched", "generalized", "ratio", "complement"]
MAKERS = {
    **{name: make for name, make in zoo.ALL.items() if name not in WITH_FUNCTIONS},
    "over": lambda t: rs.Product.over(td.Cauchy(torch.stack([t, 2 * t], -1), 1.0)),
    "unknown": lambda t: rs.Truncated(pd.Logistic(t, 1.0), high=5.0),
    "mapped": lambda t: rs.Truncated(
        td.TransformedDistribution(td.Normal(t / 40, 1.0), td.ExpTransform().inv.inv), 0.5
    ),
}


@pytest.mark.parametrize("name", MAKERS)
def test_a_traced_density_follows_its_parameters(name):
    def log_prob(theta, x):
        return MAKERS[name](theta).log_prob(x)

    x = MAKERS[name](torch.zeros(2)).sample()
    traced = torch.jit.trace(log_prob, (torch.zeros(2), x))
    for values in ([-39.0, 1.0], [2.0, -3.0], [0.5, 0.7]):
        theta = T(values, requires_grad=True)
        found, expected = traced(theta, x), log_prob(theta, x)
        assert found.isfinite().all()
        assert_close(found, expected)
        assert_close(*(torch.autograd.grad(value.sum(), theta)[0] for value in (found, expected)))


def test_traced_draws_are_fresh_and_follow_their_parameters():
    traced = torch.jit.trace(
        lambda t: zoo.truncated(t).rsample((50_000,)), T(0.0), check_trace=False
    )
    theta = T(-39.0, requires_grad=True)
    draws = traced(theta)
    assert not torch.equal(draws, traced(theta))
    assert_fits(draws, zoo.law(theta).cdf)
    assert_close(torch.autograd.grad(draws.mean(), theta)[0], zoo.law(theta).var(), rtol=0.02)


def test_a_traced_support_follows_an_end_that_becomes_finite():
    def mapped(low):
        return biject_to(rs.Truncated(td.Normal(0.0, 1.0), low).support)(T(0.0))

    assert torch.jit.trace(mapped, T(-torch.inf))(T(3.0)) == 4


def test_a_kept_sampler_is_traced_with_its_parameter():
    theta = torch.nn.Parameter(T(0.0))
    module = torch.nn.Module()
    module.theta, module.forward = theta, zoo.truncated(theta).log_prob
    traced = torch.jit.trace(module, T(1.0))
    theta.data.fill_(-39.0)
    assert_close(traced(T(0.1)), zoo.law(-39.0).logpdf(0.1))


@pytest.mark.parametrize("name", WITH_FUNCTIONS)
def test_a_sampler_with_a_function_is_refused(name):
    with pytest.raises(RuntimeError, match=r"cannot be traced.*jit_compile=False"):
        torch.jit.trace(lambda t: zoo.ALL[name](t).log_prob(T(1.0)), T(0.0))


def test_other_refusals():
    kept = rs.Constrained(pd.Normal(torch.zeros(3), 1.0), lambda x: x > -4)
    with pytest.raises(RuntimeError, match="cannot be traced"):
        torch.jit.trace(kept.log_prob, torch.ones(3))
    kernel = NUTS(lambda: pyro.sample("x", kept.to_event(1)), jit_compile=True)
    with pytest.raises(RuntimeError, match="cannot be traced"):
        MCMC(kernel, 2, 2, disable_progbar=True).run()
    with pytest.raises(RuntimeError, match="a Run cannot be traced"):
        torch.jit.trace(lambda t: zoo.truncated(t).run(3).samples, T(0.0))
    traced = torch.jit.trace(lambda t: zoo.truncated(t).log_normalizer, torch.zeros(2))
    with pytest.raises(RuntimeError, match="shapes cannot be traced"):
        traced(torch.zeros(3))


@pytest.mark.filterwarnings("ignore:the log normaliser")
def test_a_jit_elbo_with_an_estimated_normaliser():
    def model():
        loc = pyro.param("m", T(0.0)) * torch.ones(2)
        laplace = pd.Laplace(torch.zeros(2), 1.0).to_event(1)
        factors = [pd.MultivariateNormal(loc, torch.eye(2)), laplace]
        pyro.sample("x", rs.Product(factors), obs=T([2.0, 2.0]))

    svi = SVI(
        model,
        lambda: None,
        pyro.optim.ClippedAdam({"lr": 0.4, "lrd": 0.95, "betas": (0.5, 0.9)}),
        JitTrace_ELBO(),
    )
    for _ in range(50):
        svi.step()
    assert_close(pyro.param("m"), 2.97, atol=0.05)


def test_compiled_nuts():
    data, grid = T([0.1, 0.3, 0.2, 0.9, 0.4]), torch.linspace(-6, 6, 2001)

    def model():
        theta = pyro.sample(
            "theta", rs.Constrained(pd.Normal(0.0, 1.0), constraints.less_than(1.0))
        )
        with pyro.plate("data", 5):
            pyro.sample("y", zoo.truncated(theta), obs=data)

    mcmc = MCMC(NUTS(model, jit_compile=True, max_tree_depth=3), 200, 50, disable_progbar=True)
    mcmc.run()
    weights = (
        stats.norm.pdf(grid) * array(grid < 1) * zoo.law(grid[:, None]).pdf(array(data)).prod(1)
    )
    assert_mean(
        mcmc.get_samples()["theta"].view(10, -1).mean(1), weights @ array(grid) / weights.sum()
    )
