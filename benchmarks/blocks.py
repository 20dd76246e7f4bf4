"""A plate of independent problems in a Pyro model, over the same job as a batched `Product`."""

import pyro
import pyro.distributions as pd
import torch

import torch_rs as rs
from benchmarks.harness import Contender, ratios

DRAWS = 1000


def log_rates(units=3000):
    counts = torch.poisson(torch.randn(units, 1).exp().expand(-1, 5))

    def model():
        with pyro.plate("units", units, dim=-2):
            pyro.sample("y", pd.Poisson(pyro.sample("x", pd.Normal(0.0, 1.0)).exp()), obs=counts)

    return model, [pd.Normal(0.0, 1.0), rs.Likelihood(lambda x: pd.Poisson(x.exp()), counts)]


def regressions(units=1000):
    x = torch.randn(units, 30, 2)
    y, prior = x.sum(-1) + torch.randn(units, 30), pd.Normal(0.0, torch.tensor([5.0, 5.0, 1.0]))

    def model():
        with pyro.plate("units", units):
            b = pyro.sample("b", prior.to_event(1))
            mean = (x @ b[:, :2, None])[..., 0]
            pyro.sample("y", pd.Normal(mean, b[:, 2:].exp()).to_event(1), obs=y)

    likelihood = rs.Likelihood(lambda b, x: pd.Normal(x @ b[:2], b[2].exp()), y, args=(x,))
    return model, [prior.to_event(1), likelihood]


def speed():
    ratios(
        "Independent blocks",
        *(
            (
                f"{name}, {DRAWS:,} draws",
                Contender(
                    "ours", lambda m=model: rs.Posterior(m, method="proved").sample((DRAWS,))
                ),
                "`Product`",
                Contender("Product", lambda f=factors: rs.Product(f).sample((DRAWS,))),
            )
            for name, (model, factors) in (
                ("3,000 Poisson log rates", log_rates()),
                ("1,000 regressions of 3 parameters", regressions()),
            )
        ),
    )
