"""The five examples and tables 2 and 3 of Marrelec and Benali's paper, measured beside expected.

The paper is "Automated Rejection Sampling from Product of Distributions". It writes variances.
"""

import torch
from torch.distributions import Gamma, InverseGamma, MultivariateNormal, Normal

import torch_rs as rs
from examples.common import print_table

DRAWS = 100_000


def normal(mean, variance):
    return Normal(mean, variance**0.5)


def single(name, factors):
    product = rs.Product(factors, method="factor")
    run = product.run(DRAWS)
    pairs = {
        "acceptance": (run.acceptance_rate, product.diagnose().acceptance_rate),
        "mean": (run.samples.mean(), product.mean),
        "variance": (run.samples.var(), product.variance),
    }
    return [
        [name, what, measured.item(), expected.item()]
        for what, (measured, expected) in pairs.items()
    ]


def accepted_per_1000(factors):
    """Measured and expected. A rate that is too small to measure gives 0 after 1e6 proposals."""
    product = rs.Product(factors, method="factor", max_rejections=10**6)
    try:
        measured = product.run(DRAWS // 10).acceptance_rate.item()
    except rs.BudgetError:
        measured = 0.0
    return 1000 * measured, 1000 * product.diagnose().acceptance_rate.item()


def correlated(mean, variance, rho):
    return MultivariateNormal(torch.tensor(mean), variance * torch.tensor([[1, rho], [rho, 1]]))


def table(title, values, factors):
    rows = [[accepted_per_1000(factors(first, second)) for second in values] for first in values]
    print(f"{title}: accepted per 1000, measured (expected)")
    cells = ([f"{measured:.1f} ({expected:.4g})" for measured, expected in row] for row in rows)
    print_table(["", *values], [[value, *row] for value, row in zip(values, cells, strict=True)])
    return [pair for row in rows for pair in row]


def main():
    first = [normal(0.0, 1.0), normal(1.0, 0.1)]
    rows = single(1, first) + single(3, [*first, normal(2.0, 0.5)])
    rows += single(5, [Gamma(4.0, 4.0), InverseGamma(4.0, 2.9)])
    print_table(["example", "", "measured", "expected"], rows)
    pairs = table(
        "Example 2 and table 2, by variances",
        [0.01, 0.1, 1.0],
        lambda a, b: [normal(0.0, a), normal(1.0, b)],
    )
    pairs += table(
        "Example 4 and table 3, by correlations",
        [-0.8, -0.4, 0.0, 0.4, 0.8],
        lambda a, b: [correlated([0.0, 0.0], 1.0, a), correlated([1.0, 0.0], 0.1, b)],
    )
    return [tuple(row[2:]) for row in rows] + pairs


if __name__ == "__main__":
    main()
