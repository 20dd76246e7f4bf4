"""Simulation-based calibration, with 1,000 data sets in one fit.

Parameters come from the prior, and data from the model. The rank of each true value among the
posterior's draws is then uniform. Our draws are independent, so they need no thinning.
"""

import pyro
import pyro.distributions as dist
import torch
from matplotlib import pyplot

import torch_rs as rs
from examples.common import print_table, save

DATA_SETS, DRAWS = 1000, 19


def model(x, y=None, slope_scale=2.0):
    level = pyro.sample("level", dist.Normal(0.0, 2.0))
    slope = pyro.sample("slope", dist.Normal(0.0, slope_scale))
    noise = pyro.sample("noise", dist.LogNormal(0.0, 0.5))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(level + slope * x, noise), obs=y)


def main():
    x = torch.linspace(-1, 1, 10)
    truth = pyro.infer.Predictive(model, num_samples=DATA_SETS, parallel=True)(x)
    found = {}
    for name, scale in (("the simulated model", 2.0), ("too narrow a prior on the slope", 0.7)):
        fits = rs.Posterior(model, (x, truth["y"]), {"slope_scale": scale}, in_dims=(None, 0))
        draws = fits.sample((DRAWS,))  # each (19, 1000)
        found[name] = {site: (draws[site] < truth[site][:, 0]).sum(0) for site in draws}

    figure, axes = pyplot.subplots(2, 3, figsize=(9, 5), layout="constrained")
    rows = []
    for (name, ranks), panels in zip(found.items(), axes, strict=True):
        for (site, own), panel in zip(ranks.items(), panels, strict=True):
            panel.bar(range(DRAWS + 1), own.bincount(minlength=DRAWS + 1).tolist(), 1)
            panel.set(xlabel=f"rank of the true {site}")
            rows.append([name, site, float(((own > 0) & (own < DRAWS)).double().mean())])
        panels[1].set(title=name)
    print_table(["fitted with", "site", "coverage of a 90% interval"], rows)
    save(figure, "calibration")
    return found


if __name__ == "__main__":
    main()
