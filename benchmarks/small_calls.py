"""A truncated normal inside a training loop, against the ten lines that it replaces."""

import importlib.util
import math

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from scipy import stats
from torch.distributions import Normal
from torch.special import ndtr, ndtri

import torch_rs as rs
from benchmarks.harness import Contender, as_array, fits, heading, ratios, row

HAS_TORCHRL = importlib.util.find_spec("torchrl") is not None
CALLS = 50


def ours(loc, scale):
    policy = rs.Truncated(Normal(loc, scale, validate_args=False), -1.0, 1.0, validate_args=False)
    action = policy.rsample()
    return action, policy.log_prob(action)


def by_hand(loc, scale):
    base = Normal(loc, scale, validate_args=False)
    below, above = ndtr((-1 - loc) / scale), ndtr((1 - loc) / scale)
    level = (below + torch.rand_like(loc) * (above - below)).clamp(1e-6, 1 - 1e-6)
    action = loc + scale * ndtri(level)
    return action, base.log_prob(action) - (above - below).log()


def torchrl(loc, scale):
    from torchrl.modules import TruncatedNormal

    policy = TruncatedNormal(loc, scale, low=-1.0, high=1.0)
    action = policy.rsample()
    return action, policy.log_prob(action)


def steps(head, far=0.0):
    loc, scale = 2 * torch.rand(256, 6) - 1, 0.5 + torch.rand(256, 6)
    loc[0, 0] += far
    mu, sd = as_array(loc).ravel(), as_array(scale).ravel()
    check = fits(stats.truncnorm((-1 - mu) / sd, (1 - mu) / sd, mu, sd).cdf)

    def work():
        for _ in range(CALLS):
            action, log_prob = head(loc.requires_grad_(), scale.requires_grad_())
            (action.sum() + log_prob.sum()).backward()
        return action

    return Contender("", work, check, 1 / CALLS)


def leapfrogs(family):
    """The gradient that NUTS takes at each step, without validation as there."""
    data = torch.randn(1000).abs()

    def model():
        loc, scale = (
            pyro.sample("loc", dist.Normal(0.0, 9.0)),
            pyro.sample("scale", dist.HalfNormal(9.0)),
        )
        with pyro.plate("data", len(data)):
            pyro.sample("x", family(loc, scale), obs=data)

    start, potential, *_ = initialize_model(model)

    def work():
        with pyro.validation_enabled(False):
            return [potential_grad(potential, start) for _ in range(CALLS)]

    return Contender("", work, scale=1 / CALLS)


def speed():
    step, normals = (
        "256 × 6 truncated normals, one mean 200 away: build, `rsample`, `log_prob`, backward",
        "a gradient for NUTS, 1,000 truncated normals",
    )
    cases = [
        (step, steps(ours, 200), "ours, with none", steps(ours)),
        (
            normals,
            leapfrogs(lambda *p: rs.Truncated(dist.Normal(*p), 0.0)),
            "plain normals",
            leapfrogs(dist.Normal),
        ),
    ]
    if HAS_TORCHRL:
        cases.append(("the first row with no such mean", steps(ours), "TorchRL", steps(torchrl)))
    ratios("Small calls", *cases)
    heads = {"ours": ours, "by hand": by_hand} | ({"TorchRL": torchrl} if HAS_TORCHRL else {})
    heading("Largest error of `log_prob` at 1,000 draws", "mean, with sd 1 on [−1, 1]", *heads)
    for mean in (0.0, -4.0, -7.0, -30.0):
        law, errors = stats.truncnorm(-1 - mean, 1 - mean, mean), []
        for head in heads.values():
            action, log_prob = map(as_array, head(torch.full((1000, 1), mean), torch.ones(1000, 1)))
            errors.append(abs(log_prob.ravel() - law.logpdf(action.ravel())).max())
        row(f"{mean:g}", *(f"{e:.0e}" if math.isfinite(e) else "not finite" for e in errors))
