"""A million exact draws from a robust posterior for Newcomb's speed-of-light measurements.

The prior is Normal(0, 100), and each of the 66 measurements has a Cauchy error of scale 3.
"""

import time
from pathlib import Path

import numpy as np
import torch
from matplotlib import pyplot
from scipy import integrate, stats
from torch.distributions import Cauchy, Normal

import torch_rs as rs
from examples.common import print_table, save
from torch_rs import plot

DATA = np.loadtxt(Path(__file__).parent / "data" / "newcomb.csv", skiprows=1)


def by_quadrature():
    """The mean, the standard deviation and the 95% interval, with SciPy alone."""
    x = np.linspace(20, 35, 30_001)
    log_density = stats.norm.logpdf(x, 0, 100) + stats.cauchy.logpdf(DATA[:, None], x, 3).sum(0)
    density = np.exp(log_density - log_density.max())
    cdf = integrate.cumulative_trapezoid(density, x, initial=0)
    mean = np.average(x, weights=density)
    deviation = np.average((x - mean) ** 2, weights=density) ** 0.5
    return [mean, deviation, *np.interp([0.025, 0.975], cdf / cdf[-1], x)]


def main():
    data = torch.tensor(DATA, dtype=torch.float32)
    start = time.perf_counter()
    posterior = rs.Product([Normal(0.0, 100.0), rs.Product.over(Cauchy(data, 3.0))])
    draws = posterior.sample((1_000_000,))
    seconds = time.perf_counter() - start

    found = [
        draws.mean().item(),
        draws.std().item(),
        *draws.quantile(torch.tensor([0.025, 0.975])).tolist(),
    ]
    print(f"{posterior}: {len(draws):,} exact draws in {1000 * seconds:.0f} ms, setup included\n")
    print_table(
        ["", "mean", "sd", "2.5%", "97.5%"], [["draws", *found], ["quadrature", *by_quadrature()]]
    )
    needed = 1 / posterior.diagnose().acceptance_rate.item()
    print(f"Proposing from the best single factor would take {needed:.2g} proposals a draw.")

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    plot.envelope(posterior, left).set(title="67 factors, a hat and a squeeze")
    plot.histogram(draws, posterior, right).set(title="A million exact draws")
    for ax in (left, right):
        ax.set(xlabel="passage time, ns above 24,800")
    save(figure, "newcomb")
    return found


if __name__ == "__main__":
    main()
