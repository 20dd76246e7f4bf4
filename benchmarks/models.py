"""Simulated models, written once for Pyro and for NumPyro."""

import numpy as np
import torch

from examples.eight_schools import EFFECTS, ERRORS


def design(rows, columns):
    return torch.cat([torch.ones(rows, 1), 1 + torch.randn(rows, columns - 1)], 1)


def linear(parameters, rows):
    x = design(rows, parameters - 1)
    return _linear, (x, x @ torch.randn(parameters - 1) + torch.randn(rows))


def logistic(parameters, rows):
    x = design(rows, parameters)
    return _logistic, (x, (x @ torch.linspace(-0.7, 0.7, parameters)).sigmoid().bernoulli())


def schools():
    return _schools, (torch.tensor(ERRORS), torch.tensor(EFFECTS))


def _coefficients(ppl, x):
    return ppl.sample("beta", ppl.distributions.Normal(0.0, 10.0).expand([x.shape[1]]).to_event(1))


def _linear(ppl, x, y):
    beta, sigma = _coefficients(ppl, x), ppl.sample("sigma", ppl.distributions.HalfCauchy(2.5))
    ppl.sample("y", ppl.distributions.Normal(x @ beta, sigma).to_event(1), obs=y)


def _logistic(ppl, x, y):
    ppl.sample(
        "y", ppl.distributions.Bernoulli(logits=x @ _coefficients(ppl, x)).to_event(1), obs=y
    )


def _schools(ppl, errors, y):
    mu = ppl.sample("mu", ppl.distributions.Normal(0.0, 5.0))
    tau = ppl.sample("tau", ppl.distributions.HalfCauchy(5.0))
    with ppl.plate("schools", 8):
        z = ppl.sample("z", ppl.distributions.Normal(0.0, 1.0))
        ppl.sample("y", ppl.distributions.Normal(mu + tau * z, errors), obs=y)


def columns(draws):
    """`(count, coordinates)`, with the sites in the order of their names."""
    return np.hstack(
        [np.asarray(draws[site]).reshape(len(draws[site]), -1) for site in sorted(draws)]
    )
