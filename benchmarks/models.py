"""Simulated models, written once for Pyro and for NumPyro."""

import importlib
from functools import partial

import numpy as np
import pyro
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


def groups(count, rows, slopes=False):
    """Like the radon data: groups of one row and of very many, and one row in six with x = 1."""
    group = torch.randn(count).exp().multinomial(rows - count, replacement=True)
    group = torch.cat([torch.arange(count), group]).sort().values
    x = (torch.rand(rows) < 1 / 6).float()
    effects = torch.tensor([1.5, -0.7]) + 0.3 * torch.randn(count, 2) * torch.tensor([1, slopes])
    y = effects[group, 0] + effects[group, 1] * x + 0.75 * torch.randn(rows)
    return partial(_groups, count=count, slopes=slopes), (group, x, y)


def growth(count, visits):
    """Like the rats: each is measured at the same times, and differs clearly from the others."""
    group, x = torch.arange(count).repeat_interleave(visits), torch.linspace(-1.4, 1.4, visits)
    effects = torch.tensor([2.4, 0.6]) + torch.tensor([0.14, 0.05]) * torch.randn(count, 2)
    y = (effects[:, :1] + effects[:, 1:] * x).flatten() + 0.06 * torch.randn(count * visits)
    return partial(_groups, count=count, slopes=True), (group, x.repeat(count), y)


def hospitals():
    """Like the surgical data: some hundred operations each, of which one in 14 fails."""
    trials = (5.2 + 0.7 * torch.randn(12)).exp().round()
    y = torch.binomial(trials, (-2.55 + 0.4 * torch.randn(12)).sigmoid())
    return _binomials, (torch.ones(12, 1), trials, y)


def plots():
    """Like the seeds data: a two by two design with its interaction, and forty seeds a plot."""
    a, b = (torch.arange(21) >= 11).float(), (torch.arange(21) % 11 >= 5).float()
    x, trials = torch.stack([torch.ones(21), a, b, a * b], 1), 5 + torch.randint(70, (21,)).float()
    logits = x @ torch.tensor([-0.55, 0.1, 1.35, -0.8]) + 0.28 * torch.randn(21)
    return _binomials, (x, trials, torch.binomial(trials, logits.sigmoid()))


def sites(count, rows):
    """Yearly counts at each site, with a common trend."""
    kept = torch.randperm(9 * count)[:rows].sort().values
    group, x = kept // 9, torch.stack([torch.ones(rows), (kept % 9 - 4) / 4], 1)
    y = torch.poisson((x @ torch.tensor([1.5, 0.1]) + torch.randn(count)[group]).exp())
    return partial(_poissons, count=count), (group, x, y)


def _deviations(ppl, count, mean, scale, centred):
    with ppl.plate("groups", count):
        if centred:
            return ppl.sample("effect", ppl.distributions.Normal(mean, scale)) - mean
        return scale * ppl.sample("effect", ppl.distributions.Normal(0.0, 1.0))


def _binomials(ppl, x, trials, y, centred=True):
    beta = ppl.sample("beta", ppl.distributions.Normal(0.0, 1e3).expand([x.shape[1]]).to_event(1))
    precision = ppl.sample("precision", ppl.distributions.Gamma(1e-3, 1e-3))
    logits = x @ beta + _deviations(ppl, len(y), beta[0], precision**-0.5, centred)
    ppl.sample("y", ppl.distributions.Binomial(trials, logits=logits).to_event(1), obs=y)


def _poissons(ppl, group, x, y, count, centred=True):
    beta, scale = _coefficients(ppl, x), ppl.sample("sigma", ppl.distributions.HalfNormal(2.0))
    logs = x @ beta + _deviations(ppl, count, beta[0], scale, centred)[group]
    exp = torch.exp if ppl is pyro else importlib.import_module("jax.numpy").exp
    ppl.sample("y", ppl.distributions.Poisson(exp(logs)).to_event(1), obs=y)


def _effects(ppl, name, count, centred):
    mean = ppl.sample(f"mu_{name}", ppl.distributions.Normal(0.0, 10.0))
    scale = ppl.sample(f"sigma_{name}", ppl.distributions.HalfNormal(1.0))
    with ppl.plate(f"each_{name}", count):
        if centred:
            return ppl.sample(name, ppl.distributions.Normal(mean, scale))
        return mean + scale * ppl.sample(name, ppl.distributions.Normal(0.0, 1.0))


def _groups(ppl, group, x, y, count, slopes, centred=True):
    if slopes:
        slope = _effects(ppl, "beta", count, centred)[group]
    else:
        slope = ppl.sample("beta", ppl.distributions.Normal(0.0, 10.0))
    mean = _effects(ppl, "alpha", count, centred)[group] + slope * x
    sigma = ppl.sample("sigma", ppl.distributions.HalfNormal(1.0))
    ppl.sample("y", ppl.distributions.Normal(mean, sigma).to_event(1), obs=y)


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
