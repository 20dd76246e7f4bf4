"""The bioassay of Racine et al. (1986): a logistic regression of four rows, under flat priors."""

import pyro
import pyro.distributions as dist
import torch
from torch.distributions import constraints

import torch_rs as rs
from examples.common import print_table, save
from torch_rs import plot

LOG_DOSES, DEATHS = [-0.86, -0.30, -0.05, 0.73], [0.0, 1.0, 3.0, 5.0]


def model():
    intercept = pyro.sample("intercept", dist.ImproperUniform(constraints.real, (), ()))
    slope = pyro.sample("slope", dist.ImproperUniform(constraints.real, (), ()))
    with pyro.plate("doses", 4):
        logits = intercept + slope * torch.tensor(LOG_DOSES)
        pyro.sample("deaths", dist.Binomial(5, logits=logits), obs=torch.tensor(DEATHS))


def main():
    draws = rs.Posterior(model, method="proved").sample((100_000,))
    save(plot.pairs(draws), "bioassay")
    draws["log LD50"] = -draws["intercept"] / draws["slope"]
    levels = torch.tensor([0.025, 0.5, 0.975])
    print_table(
        ["", "2.5%", "median", "97.5%"],
        [[name, *x.quantile(levels).tolist()] for name, x in draws.items()],
    )
    return draws


if __name__ == "__main__":
    main()
