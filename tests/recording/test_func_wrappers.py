"""`torch.func.grad` through recorded functions gives what `backward` gives."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import Bernoulli, Normal, Poisson
from torch.nn.functional import linear

import torch_rs as rs

COUNTS = torch.tensor([[5.0, 9, 7], [0, 1, 2]], dtype=torch.float64)
ZERO = torch.zeros((), dtype=torch.float64)


def written_into(t):
    def model(x):
        rates = torch.zeros(3, dtype=t.dtype)
        rates[0] = t[0]
        rates[1:] = t[1] * t[2]
        return Poisson((rates + x).exp())

    return rs.Likelihood(model, COUNTS[0])


def overwritten(t):
    def model(x):
        shift = t.clone()
        logits = x + shift
        shift.mul_(2)
        return Bernoulli(logits=logits + shift)

    return rs.Likelihood(model, [1, 0, 1])


FACTORS = {
    "closure": lambda t: rs.Likelihood(lambda x: Poisson((x + t.sin()).exp()), COUNTS),
    "data": lambda t: rs.Likelihood(lambda x: Normal(x.tanh(), 1.0), COUNTS * t / 9),
    "args": lambda t: rs.Likelihood(lambda x, a: Poisson((a + x).exp()), COUNTS, args=(t[:2],)),
    "inside an operation": lambda t: rs.Likelihood(
        lambda x: Bernoulli(logits=linear(x.view(1, 1), t[:, None], t)[0]), [1, 0, 1]
    ),
    "function": lambda t: lambda x: -t[0] * (x - t[1]).abs(),
    "detached": lambda t: rs.Likelihood(
        lambda x: Normal((x * t[0]).detach() + t[1], 1.0), [0.5, 1.0]
    ),
    "written into": written_into,
    "overwritten": overwritten,
}


def both_gradients(function):
    def seeded(t):
        torch.manual_seed(0)
        return function(t)

    t = torch.tensor([0.4, 0.7, -0.2], dtype=torch.float64, requires_grad=True)
    expected = torch.autograd.grad(seeded(t), t)[0]
    assert expected.abs().sum() > 1e-3
    return torch.func.grad(seeded)(t.detach()), expected


@pytest.mark.parametrize("name", FACTORS)
def test_a_product_with_a_function(name):
    def total(t):
        product = rs.Product([Normal(ZERO, 2.0), FACTORS[name](t)])
        assert product.exactness == (
            "searched" if name in ("detached", "overwritten") else "proved"
        )
        parts = product.log_prob(ZERO), product.mean, product.rsample((3,))
        return sum(part.sum() for part in parts)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no proved bound")
        torch.testing.assert_close(*both_gradients(total))


def test_a_second_derivative():
    def log_mass(t):
        return rs.Product([Normal(ZERO, 1.0), rs.Likelihood(lambda x: Normal(x + t, 1.0), [2.0])])

    second = torch.func.grad(torch.func.grad(lambda t: log_mass(t).log_normalizer))(ZERO)
    assert second == pytest.approx(-0.5)  # of log Normal(t, √2) at 2


def test_a_posterior():
    def model(t):
        mean = pyro.sample("mean", dist.Normal(t[0], 2.0))
        pyro.sample("y", dist.Normal(mean * t[1], t[2].exp()).expand([3]).to_event(), obs=COUNTS[1])

    def total(t):
        posterior = rs.Posterior(model, (t,))
        return posterior.log_evidence + posterior.run(200).expectation(lambda d: d["mean"])

    torch.testing.assert_close(*both_gradients(total))
