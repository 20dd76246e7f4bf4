"""Gradients where float32 is coarse, and under `torch.func`."""

import pytest
import torch
import torch.distributions as td
from torch.autograd import grad

import torch_rs as rs
from tests.harness import (
    DRAWS,
    assert_close,
)

T = torch.tensor


@pytest.mark.parametrize("scale", [1e-3, 1e-4])
@pytest.mark.parametrize("route", ["expectation", "rsample", "mean"])
def test_gradients_do_not_take_the_rounding_of_float32_draws(route, scale):
    sigma = T(scale, requires_grad=True)
    sampler = rs.Truncated(td.Normal(2.0, sigma), 0.0, 1.0)
    estimate = {
        "expectation": lambda: sampler.run(4 * DRAWS).expectation(lambda x: x),
        "rsample": lambda: sampler.rsample((DRAWS,)).mean(),
        "mean": lambda: sampler.mean,
    }[route]()
    assert estimate.dtype == torch.float32
    assert_close(grad(estimate, sigma)[0], -2 * scale, rtol=0.02, atol=0)


@pytest.mark.parametrize("count", [10, 10**6])
def test_torch_func_grad_agrees_with_autograd(count):
    x = torch.linspace(-3, 3, count)

    def outputs(loc):
        product = rs.Product([td.Normal(loc, 1.0), td.Cauchy(1.0, 1.0)])
        draws = product.rsample((count // 10,), generator=torch.Generator().manual_seed(0))
        run = product.run(5, generator=torch.Generator().manual_seed(0))
        rest = (
            product.icdf(T(0.3)),
            product.variance,
            product.cdf(T(0.0)),
            run.expectation(torch.sin),
        )
        return torch.stack([product.log_prob(x).mean(), draws.mean(), *rest])

    weights = torch.arange(1.0, 7.0)
    loc = T(0.5, requires_grad=True)
    assert_close(
        torch.func.grad(lambda m: outputs(m) @ weights)(T(0.5)),
        grad(outputs(loc) @ weights, loc)[0],
        1e-4,
    )


def test_an_error_of_torch_func_is_not_put_down_to_vmap():
    class Outdated(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x.clone()

    def log_prob(loc):
        sampler = rs.Rejection(lambda x: -(Outdated.apply(x - loc) ** 2), td.Normal(0.0, 1.0), 2.0)
        return sampler.log_prob(T(0.5))

    with pytest.raises(RuntimeError, match="setup_context"):
        torch.func.grad(log_prob)(T(0.0))
