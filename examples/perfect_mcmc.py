"""Perfect MCMC: a chain that starts from an exact draw needs no burn-in.

A Markov kernel keeps its target, so every later state is exact too. The target here has two far
modes of unequal weight, between which short chains seldom move.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import HMC, MCMC
from pyro.infer.autoguide import init_to_value

import torch_rs as rs
from examples.common import print_table

CHAINS, STEPS = 2000, 20
READINGS = torch.tensor([-6.0, 6.0])
PRIOR = dist.Normal(3.0, 6.0)


def model():
    with pyro.plate("chains", CHAINS):
        x = pyro.sample("x", PRIOR)
        with pyro.plate("readings", 2):
            pyro.sample("y", dist.StudentT(8.0, x, 0.5), obs=READINGS[:, None])


def run_chains(start):
    """The states after each step, `(steps, chains)`."""
    kernel = HMC(
        model,
        step_size=0.03,
        num_steps=15,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        init_strategy=init_to_value(values={"x": start}),
    )
    mcmc = MCMC(kernel, STEPS, warmup_steps=0, disable_progbar=True)
    mcmc.run()
    return mcmc.get_samples()["x"]


def main():
    posterior = rs.Product([PRIOR, rs.Product.over(dist.StudentT(8.0, READINGS, 0.5))])
    starts = {
        "an exact draw": posterior.sample((CHAINS,)),
        "the prior's mean": torch.full((CHAINS,), 3.0),
    }
    states = {name: run_chains(start) for name, start in starts.items()}
    print(
        f"The posterior has {1 - posterior.cdf(0.0):.3f} of its mass above 0. The chains' share:\n"
    )
    rows = [[name, *(x[[0, -1]] > 0).float().mean(1).tolist()] for name, x in states.items()]
    print_table(["start", "after 1 step", f"after {STEPS}"], rows)
    return posterior, states


if __name__ == "__main__":
    main()
