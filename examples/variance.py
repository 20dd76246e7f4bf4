"""When Rao-Blackwell weights pay: the variance of both estimators, per draw and per second.

The plain estimator is timed with `sample`, which keeps no record and imputes each path once.
The weights pay per second where a proposal costs much more than its record and its weight.
"""

import math
import time

import torch
from torch.distributions import Cauchy, Normal

import torch_rs as rs
from examples.common import print_table

DRAWS = 50


def stage(i):
    return Cauchy(0.0, 2.0 + i % 2), math.log(4.0 + i % 2)


def magnetisation(spins):
    return spins.mean((-1, -2)) ** 2


def cases():
    product = rs.Product([Normal(0.0, 1.0), Cauchy(2.0, 0.5)], method="factor")
    many = [Normal(0.0, 1.0), rs.Product.over(Cauchy(torch.zeros(1000), 15.0))]
    grid = rs.Ising.grid(4, 4, 0.3)
    return {
        "Product": (product, torch.square),
        "Product of 1,001 factors": (rs.Product(many, method="factor"), torch.square),
        "GeneralizedRejection": (
            rs.GeneralizedRejection(Normal(0.0, 1.0).log_prob, stage),
            torch.square,
        ),
        "Fill, from 4 steps": (rs.Fill(grid, initial_steps=4), magnetisation),
        "Fill, from 16 steps": (rs.Fill(grid, initial_steps=16), magnetisation),
    }


def timed(estimate):
    """The variance of the repeats, times the draws in each and times the seconds for each."""
    start = time.perf_counter()
    values = estimate()
    seconds = (time.perf_counter() - start) / len(values)
    return values.var().item() * DRAWS, values.var().item() * seconds


def compare(sampler, h, repeats):
    many = sampler.expand([repeats])
    many.run(2)  # warms up
    plain = timed(lambda: h(many.sample((DRAWS,))).mean(0))
    weighted = timed(lambda: many.run(DRAWS).expectation(h))
    return [plain[0], weighted[0], plain[0] / weighted[0], plain[1] / weighted[1]]


def main(repeats=1000):
    results = {name: compare(*case, repeats) for name, case in cases().items()}
    header = ["", "plain variance × draws", "weighted", "gain per draw", "gain per second"]
    print_table(header, [[name, *(f"{v:.3g}" for v in row)] for name, row in results.items()])
    return results


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
