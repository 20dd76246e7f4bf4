"""What `Posterior` makes of each everyday kind of model, and its speed on the awkward ones."""

import time
import warnings
from functools import partial

import torch

import torch_rs as rs
from benchmarks import models
from benchmarks.harness import Contender, duration, heading, race, row
from benchmarks.kinds import AWKWARD, KINDS
from benchmarks.posteriors import effective_rate, pyro_nuts

DRAWS = 4000


def seeded(kinds):
    for name, make in kinds.items():
        torch.manual_seed(0)
        with warnings.catch_warnings(action="ignore"):
            yield name, make()


def ours(model, method="auto"):
    posterior = rs.Posterior(model, method=method)
    return posterior, posterior.sample((DRAWS,))


def what_works():
    heading("What works", "model", "`exactness`", "4,000 draws, with setup")
    ours(KINDS["gamma rates of Poisson counts"]())  # torch's imports
    for name, model in seeded(KINDS):
        start = time.perf_counter()
        posterior = ours(model)[0]
        seconds = time.perf_counter() - start
        row(name, posterior.exactness, f"{seconds:.1f} s")


def awkward():
    """NUTS may miss a tail or a mode here, so its draws are not held against ours."""
    columns = "our draws a second", "Pyro's better mass matrix", "its effective draws a second"
    heading("Awkward shapes", "model", *columns, "our speed-up")
    for name, model in seeded(AWKWARD):
        rate = DRAWS / race(Contender("ours", partial(ours, model)), slow=0.0)[0]
        draws = ours(model)[1]
        exact = models.columns({site: values.cpu() for site, values in draws.items()})
        start = {site: values[0] for site, values in draws.items()}
        nuts = partial(pyro_nuts, draws=1000, warmup=300, start=start)
        theirs, mass = max(
            (effective_rate(nuts, lambda _, m=model: m(), (), exact, mass == "dense", False), mass)
            for mass in ("diagonal", "dense")
        )
        row(name, f"{rate:,.0f}", mass, f"{theirs:,.1f}", f"{rate / theirs:,.0f}")


def failed_proofs():
    heading("Proofs that fail", "model", "the attempt", "the search", "their ratio")

    def setup(model, method):
        posterior, start = rs.Posterior(model, method=method), time.perf_counter()
        return posterior.exactness, time.perf_counter() - start

    for name, model in seeded(KINDS):
        if setup(model, "auto")[0] == "searched":
            both, search = (min(setup(model, m)[1] for _ in range(2)) for m in ("auto", "searched"))
            attempt = max(both - search, 0.0)
            row(name, duration(attempt), duration(search), f"{attempt / search:.2f}")
