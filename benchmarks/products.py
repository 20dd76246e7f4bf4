"""Products against SciPy, Pyro and sbi."""

import numpy as np
import torch
from torch.distributions import Cauchy, Gamma, InverseGamma

import torch_rs as rs
from benchmarks import peers
from benchmarks.harness import (
    COMPARISON,
    Contender,
    as_array,
    compare,
    duration,
    fits,
    grid_cdf,
    heading,
    race,
    row,
)

CHECKED = 2000  # targets of a batch whose draws are held against their own cdf
CALLS = 200
SIX = [0.0, 2.0, 4.0, 6.0, 8.0, 10.0]


def pair():
    return Gamma(4.0, 4.0), InverseGamma(4.0, 2.9)


def pair_parameters(count):
    a, b, c = 2 + 4 * torch.rand(3, count)
    return a, b, c, 1 + 4 * torch.rand(count)


def pairs(a, b, c, d):
    return Gamma(a, b), InverseGamma(c, d)


def fits_pairs(*parameters):
    a, b, c, d = (as_array(p).ravel()[:CHECKED] for p in parameters)
    cdf = grid_cdf(lambda x: (a - c - 2) * np.log(x) - b * x - d / x, np.geomspace(0.01, 30, 4000))
    return fits(cdf, CHECKED if len(a) > 1 else 10**6)


def cauchys(locations):
    return rs.Product.over(Cauchy(locations, 1.0))


def fits_cauchys(locations):
    places = np.atleast_2d(as_array(locations))[:CHECKED].T
    grid = 5 + 5 * np.sinh(np.linspace(-4, 4, 4000))
    cdf = grid_cdf(lambda x: -sum(np.log1p((x - place) ** 2) for place in places), grid)
    return fits(cdf, CHECKED if places.shape[1] > 1 else 10**6)


def one_target():
    count, check = 10**6, fits_pairs(4, 4, 4, 2.9)
    optional = [Contender("sbi `rejection_sample`", lambda: peers.sbi_rejection(count), check)]
    compare(
        "1e6 draws of Gamma(4, 4)·InverseGamma(4, 2.9)",
        Contender("ours", lambda: rs.Product(pair()).sample((count,)), check),
        count,
        Contender("SciPy TDR", lambda: peers.transformed_density_rejection(count), check),
        Contender("Pyro `Rejector`", lambda: peers.rejector_draws(pair, (count,)), check),
        *(optional if peers.HAS_SBI else []),
    )


def many_targets():
    parameters = pair_parameters(10**5)
    check = fits_pairs(*parameters)
    compare(
        "1e5 such targets, one draw each",
        Contender("ours", lambda: rs.Product(pairs(*parameters)).sample(), check),
        10**5,
        Contender(
            "Pyro `Rejector`", lambda: peers.rejector_draws(lambda: pairs(*parameters)), check
        ),
    )


def six_cauchys():
    count, check = 10**6, fits_cauchys(SIX)
    compare(
        "1e6 draws of six Cauchy factors",
        Contender(
            "ours", lambda: rs.Product([Cauchy(m, 1.0) for m in SIX]).sample((count,)), check
        ),
        count,
        Contender("SciPy PINV", lambda: peers.inverse_polynomial(SIX, count), check),
    )


def hard_targets():
    locations = 10 * torch.rand(10**4, 6)
    check, timed = fits_cauchys(locations), locations[:20].tolist()

    def loop():
        return [peers.inverse_polynomial(own, 1) for own in timed]

    compare(
        "1e4 targets of six Cauchy factors, one draw each",
        Contender("ours", lambda: cauchys(locations).sample(), check),
        10**4,
        Contender("a loop over SciPy PINV", loop, check, len(locations) / len(timed)),
    )


def speed():
    heading("Products", *COMPARISON)
    for benchmark in (one_target, many_targets, six_cauchys, hard_targets):
        benchmark()


def gradients():
    heading("Gradients", "work", "time", "× `sample`")
    scalars = [torch.tensor(value, requires_grad=True) for value in (4.0, 4.0, 4.0, 2.9)]

    def steps(with_density):
        draws = []
        for _ in range(CALLS // 4):
            product = rs.Product(pairs(*scalars))
            draws.append(product.sample())
            if with_density:
                product.log_prob(draws[-1]).backward()
        return torch.stack(draws)

    check = fits_pairs(*scalars)
    slow, fast = race(
        *(Contender("", lambda w=w: steps(w), check, 4 / CALLS) for w in (True, False))
    )
    row("build one product, draw, `log_prob` and backward", duration(slow), f"{slow / fast:.1f}")
