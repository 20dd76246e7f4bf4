"""Multilevel models against NumPyro's NUTS in its best form, and their cost by size."""

import time
from functools import partial

import numpy as np
import pyro

import torch_rs as rs
from benchmarks import models
from benchmarks.harness import Contender, duration, heading, race, row
from benchmarks.posteriors import HAS_NUMPYRO, effective_rate, numpyro_nuts

DRAWS = 30_000


def ours(model, data, draws=DRAWS):
    return rs.Posterior(model, (pyro, *data), method="proved").sample((draws,))


def speed():
    against_numpyro(
        "Hierarchies",
        ("85 groups, 919 rows, intercepts", models.groups(85, 919)),
        ("the same with slopes", models.groups(85, 919, slopes=True)),
        ("30 groups of 5, intercepts and slopes", models.growth(30, 5)),
        ("386 groups, 12,573 rows, intercepts", models.groups(386, 12_573)),
    )


def counts():
    against_numpyro(
        "Counts in groups",
        ("12 binomial rates", models.hospitals()),
        ("21 binomial rows, 4 coefficients", models.plots()),
        ("235 groups, 2,072 Poisson rows, 2 coefficients", models.sites(235, 2072)),
    )


def against_numpyro(title, *cases):
    columns = "our draws a second", "NumPyro's best form", "its effective draws a second"
    heading(title, "model", *columns, "our speed-up")
    for name, (model, data) in cases:
        rate = DRAWS / race(Contender("ours", partial(ours, model, data)), slow=0.5)[0]
        peers = []
        for centred in (True, False) if HAS_NUMPYRO else ():
            own = partial(model, centred=centred)
            draws = {site: values.cpu() for site, values in ours(own, data).items()}
            exact = models.columns(draws)
            # For hundreds of groups, a full matrix does not settle in the warm-up.
            block = [tuple(site for site, values in draws.items() if values[0].numel() < 10)]
            for dense in (False, True if exact.shape[1] < 200 else block):
                form = (
                    f"{'centred' if centred else 'non-centred'}, {'dense' if dense else 'diagonal'}"
                )
                nuts = partial(numpyro_nuts, draws=DRAWS)
                peers.append(
                    (effective_rate(nuts, own, data, exact, dense, strict=not centred), form)
                )
        theirs, form = max(peers, default=(np.nan, "not installed"))
        row(name, f"{rate:,.0f}", form, f"{theirs:,.0f}", f"{rate / theirs:,.1f}")


def sizes():
    heading("Groups and rows", "groups", "rows", "setup", "a draw", "a draw, for each group")
    for groups, rows in ((100, 10**3), (100, 10**5), (1000, 10**4), (1000, 10**5), (10**4, 10**5)):
        model, data = models.groups(groups, rows)
        start = time.perf_counter()
        posterior = rs.Posterior(model, (pyro, *data), method="proved")
        posterior.sample()
        setup, count = time.perf_counter() - start, 10**7 // groups
        few, many = race(
            *(Contender("ours", partial(posterior.sample, (n,))) for n in (count, 2 * count)),
            slow=0.5,
        )
        each = (many - few) / count
        row(f"{groups:,}", f"{rows:,}", *map(duration, (setup, each, each / groups)))
