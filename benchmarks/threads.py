"""What a second thread gains. Run it with two cores or more."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pyro
import torch

import torch_rs as rs
from benchmarks import models, normal_boxes, scaling
from benchmarks.harness import Contender, duration, heading, race, row


def on(threads, contender):
    def work():
        torch.set_num_threads(threads)
        try:
            return contender.work()
        finally:
            torch.set_num_threads(1)

    return replace(contender, work=work)


def arithmetic():
    """What the cores allow: large operations in Python threads that share nothing."""

    def part(count):
        torch.set_num_threads(1)
        generator = torch.Generator()
        for _ in range(count):
            torch.rand(2**17, dtype=torch.float64, generator=generator).log_().exp_()

    def work():
        threads = torch.get_num_threads()
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(part, [128 // threads] * threads))

    return Contender("", work)


def logistic():
    model, (x, y) = models.logistic(5, 300)

    def work():
        return rs.Posterior(model, (pyro, x, y)).sample((10**5,))["beta"]

    def check(beta):
        """Under a wide prior, the mean score of the likelihood is near 0."""
        residuals = y - (beta @ x.T).sigmoid().mean(0)
        torch.testing.assert_close(residuals @ x / len(x), 0 * x[0], rtol=0, atol=2e-3)

    return Contender("", work, check)


def grids():
    def check(spins):
        neighbours = (spins * spins.roll(1, 1)).mean().item()
        torch.testing.assert_close(neighbours, 0.3522, rtol=0, atol=0.005)

    chain = rs.Ising.grid(16, 16, 0.3, periodic=True)
    return Contender("", lambda: rs.Fill(chain).sample((8000,)), check)


def speed():
    heading("Two threads", "work", "one thread", "two", "speed-up")
    for name, contender in (
        ("for comparison: plain torch arithmetic", arithmetic()),
        ("1e7 draws of one target", scaling.draws(10**7)),
        ("1e6 targets, one draw each", scaling.targets(10**6)),
        ("1e5 draws of a logistic regression, 5 parameters", logistic()),
        ("1e5 draws of the orthant, d = 20", normal_boxes.orthant(20, 10**5)),
        ("1e5 draws of the orthant, d = 100", normal_boxes.orthant(100, 10**5)),
        ("8,000 draws of the 16×16 torus at 0.3", grids()),
    ):
        one, two = race(on(1, contender), on(2, contender))
        row(name, duration(one), duration(two), f"{one / two:.2f}")
