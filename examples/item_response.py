"""Plausible values: exact draws of 10,000 people's abilities, each given their own 30 answers.

Such draws have the spread of the true abilities, which the posterior means understate.
"""

import time

import torch
from torch.distributions import Bernoulli, Normal

import torch_rs as rs
from examples.common import print_table

ITEMS = 30


def main(people=10_000):
    difficulty, slope = torch.linspace(-2, 2, ITEMS), 0.5 + torch.rand(ITEMS)

    def items(ability):
        return Bernoulli(logits=slope * (ability - difficulty))

    truth = torch.randn(people)
    answers = items(truth[:, None]).sample()
    start = time.perf_counter()
    posterior = rs.Product([Normal(0.0, 1.0), rs.Likelihood(items, answers)])
    draws = posterior.sample((19,))
    seconds = time.perf_counter() - start

    print(
        f"19 draws for each of {people:,} people, {posterior.exactness} exact, in {seconds:.2f} s\n"
    )
    found = {
        "true abilities": truth,
        "one draw each": draws[0],
        "means of the draws": draws.mean(0),
    }
    print_table(
        ["", "sd", "share above 2"],
        [[name, x.std().item(), (x > 2).float().mean().item()] for name, x in found.items()],
    )
    return truth, draws


if __name__ == "__main__":
    main()
