"""Exact draws from a robust posterior for Newcomb's 66 measurements of the speed of light."""

import time
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special, stats

import torch_rs as rs
from examples.common import print_table, save
from torch_rs import plot

DATA = np.loadtxt(Path(__file__).parent / "data" / "newcomb.csv", skiprows=1)


def model():
    location = pyro.sample("location", dist.Normal(0.0, 100.0))
    scale = pyro.sample("scale", dist.HalfCauchy(10.0))
    with pyro.plate("measurements", len(DATA)):
        pyro.sample("time", dist.Cauchy(location, scale), obs=torch.tensor(DATA).float())


def by_quadrature():
    """Each latent's mean and standard deviation, and the log evidence, with SciPy alone."""
    location, scale = np.meshgrid(np.arange(22, 33, 0.05), np.arange(1, 9, 0.05))
    logs = stats.norm.logpdf(location, 0, 100) + stats.halfcauchy.logpdf(scale, 0, 10)
    logs += stats.cauchy.logpdf(DATA[:, None, None], location, scale).sum(0)
    found = []
    for x in (location, scale):
        mean = np.average(x, weights=special.softmax(logs))
        found += [mean, np.average((x - mean) ** 2, weights=special.softmax(logs)) ** 0.5]
    return [*found, special.logsumexp(logs) + 2 * np.log(0.05)]


def main():
    start = time.perf_counter()
    posterior = rs.Posterior(model)
    draws = posterior.sample((200_000,))
    seconds = time.perf_counter() - start

    found = [moment.item() for x in draws.values() for moment in (x.mean(), x.std())]
    found.append(posterior.log_evidence.item())
    print(f"200,000 independent draws, {posterior.exactness} exact, in {seconds:.1f} s\n")
    print_table(
        ["", "location", "its sd", "scale", "its sd", "log evidence"],
        [["draws", *found], ["quadrature", *by_quadrature()]],
    )
    figure = plot.pairs(draws)
    figure.suptitle("Newcomb's passage time, in ns above 24,800")
    save(figure, "newcomb")
    return found


if __name__ == "__main__":
    main()
