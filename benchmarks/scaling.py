"""What ten times the draws, the targets or the factors cost."""

import numpy as np
import torch
from pyro.distributions import Logistic, SoftLaplace
from scipy.stats import hypsecant, logistic

import torch_rs as rs
from benchmarks.harness import (
    Contender,
    as_array,
    duration,
    fits,
    grid_cdf,
    heading,
    race,
    ratios,
    row,
)
from benchmarks.likelihoods import abilities, log_rate
from benchmarks.products import cauchys, fits_cauchys, fits_pairs, pair, pair_parameters, pairs


def draws(count):
    return Contender("", lambda: rs.Product(pair()).sample((count,)), fits_pairs(4, 4, 4, 2.9))


def targets(count):
    parameters = pair_parameters(count)
    return Contender("", lambda: rs.Product(pairs(*parameters)).sample(), fits_pairs(*parameters))


def hard_targets(count):
    locations = 10 * torch.rand(count, 6)
    return Contender("", lambda: cauchys(locations).sample(), fits_cauchys(locations))


def factors(count):
    locations = 10 * torch.rand(count)
    return Contender("", lambda: cauchys(locations).sample((10**5,)), fits_cauchys(locations))


def promised(loc, scale):
    return rs.Factor(Logistic(loc, scale), mode=loc)


def foreign(make, law):
    locations = 10 * torch.rand(1000)
    places, grid = as_array(locations), np.linspace(4, 6, 2000)
    cdf = grid_cdf(lambda x: law.logpdf(x - places).sum(1, keepdims=True), grid)
    return Contender("", lambda: rs.Product.over(make(locations, 1.0)).sample((10**5,)), fits(cdf))


def speed():
    heading("Ten times the work", "work", "from", "to", "ratio")
    for name, make, size in (
        ("1e6 to 1e7 draws", draws, 10**6),
        ("1e5 to 1e6 targets", targets, 10**5),
        ("1e4 to 1e5 targets of six Cauchy factors", hard_targets, 10**4),
        ("100 to 1,000 Cauchy factors, 1e5 draws", factors, 100),
        ("1e4 to 1e5 people, 30 items", abilities, 10**4),
        ("30 to 300 items, 1e4 people", lambda items: abilities(10**4, items), 30),
        ("1,000 to 10,000 counts, 1e6 draws", lambda size: log_rate(size)[0], 1000),
    ):
        small, large = race(make(size), make(10 * size))
        row(name, duration(small), duration(large), f"{large / small:.1f}")
    ratios(
        "1e5 draws of 1,000 factors outside our list",
        *(
            (name, foreign(make, frozen), "Cauchy factors", factors(1000))
            for name, make, frozen in (
                ("Pyro's `Logistic`", Logistic, logistic),
                ("the same, with promised modes", promised, logistic),
                ("Pyro's `SoftLaplace`", SoftLaplace, hypsecant),
            )
        ),
    )
