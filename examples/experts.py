"""A product-of-experts guide with Student-t experts, trained by SVI through `rsample`.

Two sensors with heavy-tailed errors see each hidden value. Where they disagree, the posterior has
two modes, which a product of normal experts cannot show. Each expert learns its scale and tails.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO

import torch_rs as rs
from examples.common import print_table

ITEMS = 300
PRIOR = dist.Normal(0.0, 3.0)
SCALES, DEGREES = [0.3, 1.0], [2.0, 3.0]


def sensors(hidden):
    return dist.StudentT(torch.tensor(DEGREES), hidden[..., None], torch.tensor(SCALES)).to_event(1)


def model(readings):
    with pyro.plate("items", ITEMS):
        pyro.sample("readings", sensors(pyro.sample("hidden", PRIOR)), obs=readings)


def guide(readings):
    scales = pyro.param("scales", torch.full((2,), 2.0), dist.constraints.positive)
    degrees = pyro.param("degrees", torch.full((2,), 6.0), dist.constraints.positive)
    experts = rs.Product.over(dist.StudentT(degrees, readings, scales))
    with pyro.plate("items", ITEMS):
        pyro.sample("hidden", rs.Product([PRIOR, experts]))


def main(steps=150):
    readings = sensors(PRIOR.sample((ITEMS,))).sample()
    optimiser = pyro.optim.ClippedAdam(
        {"lr": 0.15, "lrd": 0.05 ** (1 / steps), "betas": (0.8, 0.9)}
    )
    svi = SVI(model, guide, optimiser, Trace_ELBO())
    losses = [svi.step(readings) / ITEMS for _ in range(steps)]

    # The true posterior is in the guide's family, so the loss should fall to minus the evidence.
    truth = dist.StudentT(torch.tensor(DEGREES), readings, torch.tensor(SCALES))
    evidence = rs.Product([PRIOR, rs.Product.over(truth)]).log_normalizer.mean().item()
    gaps = losses[0] + evidence, sum(losses[-20:]) / 20 + evidence
    print(f"KL divergence an item: {gaps[0]:.3f} at first, {gaps[1]:.4f} at last\n")
    scales, degrees = pyro.param("scales").tolist(), pyro.param("degrees").tolist()
    print_table(
        ["learnt scale", "true", "learnt degrees", "true"],
        zip(scales, SCALES, degrees, DEGREES, strict=True),
    )
    return gaps[1], scales


if __name__ == "__main__":
    main()
