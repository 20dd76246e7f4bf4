"""A regression in Pyro whose responses are never seen below 0, and are capped at 3."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta

import torch_rs as rs
from examples.common import print_table

CAP, TRUTH = 3.0, [1.0, 1.5, 1.0]


def response(x, intercept, slope, scale):
    return rs.Truncated(dist.Normal(intercept + slope * x, scale), low=0.0)


def model(x, y):
    line = [pyro.sample(name, dist.Normal(0.0, 10.0)) for name in ("intercept", "slope")]
    scale, capped = pyro.sample("scale", dist.LogNormal(0.0, 1.0)), y == CAP
    pyro.sample("seen", response(x[~capped], *line, scale).to_event(1), obs=y[~capped])
    pyro.factor("capped", response(x[capped], *line, scale).log_survival(CAP).sum())


def main(steps=600):
    x = torch.randn(4000)
    y = response(x, *TRUTH).sample().clamp(max=CAP)
    guide = AutoDelta(model, init_loc_fn=pyro.infer.autoguide.init_to_feasible)
    optimiser = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.01 ** (1 / steps), "clip_norm": 1e4})
    svi = SVI(model, guide, optimiser, Trace_ELBO())
    for _ in range(steps):
        svi.step(x, y)
    fitted = [value.item() for value in guide.median().values()]
    design = torch.stack([x**0, x], 1)
    line = torch.linalg.lstsq(design, y[:, None]).solution[:, 0]
    naive = [*line.tolist(), (y - design @ line).std().item()]
    print_table(
        ["", "intercept", "slope", "scale"],
        [["truth", *TRUTH], ["this model", *fitted], ["least squares", *naive]],
    )
    return fitted


if __name__ == "__main__":
    main()
