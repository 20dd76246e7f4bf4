"""Every sampler as a function of one batched parameter, with its law in closed form.

The continuous ones all draw Normal(theta, 1) above 0. The discrete ones draw two values, the
higher with probability sigmoid(theta).
"""

import math
from functools import partial

import torch
from scipy import stats
from torch.distributions import Bernoulli, Exponential, Normal, Poisson, constraints

import torch_rs as rs
from tests.harness import array, assert_counts, assert_fits


def log_bell(x, theta):
    return -((x - theta) ** 2) / 2


def log_level(x):
    return 0 * x - math.log(2)


def is_positive(x):
    return x > 0


def stage(theta, index):
    rate = 1 / (2 + index % 2)
    log_bound = theta.detach() * rate + rate**2 / 2 - math.log(rate) + 0.01
    return Exponential(theta.new_full((), rate)), log_bound


def truncated(theta, **options):
    return rs.Truncated(Normal(theta, 1.0), 0.0, **options)


def log_half(theta, x):
    return truncated(theta, validate_args=False).log_prob(x) - math.log(2)


def product(method, theta, **options):
    factors = [Normal(theta + 1, 1.0), Exponential(theta.new_ones(()))]
    return rs.Product(factors, method=method, **options)


def finite_chain(theta, **options):
    up = theta.sigmoid()
    rows = [torch.stack(pair, -1) for pair in ((1 - up / 2, up / 2), ((1 - up) / 2, (1 + up) / 2))]
    return rs.Fill(rs.FiniteChain(torch.stack(rows, -2)), **options)


CONTINUOUS = {
    "product": partial(product, "auto"),
    "factor": partial(product, "factor"),
    "strips": partial(product, "strips"),
    "truncated": truncated,
    "constrained": lambda t, **o: rs.Constrained(Normal(t, 1.0), constraints.positive, **o),
    "rejection": lambda t, **o: rs.Rejection(log_bell, *stage(t, 0), args=(t,), **o),
    "searched": lambda t, **o: rs.Rejection(log_bell, stage(t, 0)[0], args=(t,), **o),
    "generalized": lambda t, **o: rs.GeneralizedRejection(
        log_bell, partial(stage, t), args=(t,), **o
    ),
    "ratio": lambda t, **o: rs.RatioOfUniforms(
        log_bell, args=(t,), support=constraints.positive, **o
    ),
    "complement": lambda t, **o: rs.AcceptanceComplement(
        partial(log_half, t), truncated(t), truncated(t), **o
    ),
}
DISCRETE = {
    "table": lambda t, **o: rs.Product([Bernoulli(logits=t), Poisson(t.new_ones(()))], **o),
    "counts": lambda t, **o: rs.Truncated(Poisson(41 * t.exp()), 40, 41, **o),
    "finite_chain": finite_chain,
    "ising": lambda t, **o: rs.Fill(rs.Ising(t.new_zeros(1, 1), t[..., None] / 2), **o),
}
ALL = CONTINUOUS | DISCRETE


def law(theta):
    return stats.truncnorm(-array(theta), math.inf, array(theta))


def is_higher(name, draws):
    """For a discrete sampler, 1 at its higher value and 0 at the lower."""
    return (draws[..., 0] > 0 if name == "ising" else draws % 2 == 1).float()


def assert_law(name, theta, draws):
    """`draws` is `(n, *theta.shape, *event)`."""
    if name in CONTINUOUS:
        assert_fits(draws, law(theta).cdf)
        return
    columns = is_higher(name, draws).reshape(len(draws), -1).T
    for column, prob in zip(columns, theta.double().sigmoid().flatten().tolist(), strict=True):
        assert_counts(column, [1 - prob, prob])


class Draws(torch.utils.data.Dataset):
    """For a worker process, which must be able to import it."""

    def __init__(self, samplers):
        self.samplers = samplers

    def __len__(self):
        return len(self.samplers)

    def __getitem__(self, index):
        return self.samplers[index].sample((5000,))
