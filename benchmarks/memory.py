"""Peak resident memory, each case in a process of its own."""

import multiprocessing
import resource
import sys
from functools import partial

import pyro
import torch

import torch_rs as rs
from benchmarks import models, normal_boxes
from benchmarks.harness import heading, row
from benchmarks.likelihoods import abilities
from benchmarks.products import cauchys, fits_cauchys, fits_pairs, pair, pair_parameters, pairs


def many_draws():
    draws = rs.Product(pair()).sample((10**8,))
    return lambda: fits_pairs(4, 4, 4, 2.9)(draws[-(10**6) :])


def hard_targets():
    locations = 10 * torch.rand(10**6, 6)
    draws = cauchys(locations).sample()
    return lambda: fits_cauchys(locations)(draws)


def backward(parameters, shape):
    draws = rs.Product(pairs(*(p.requires_grad_() for p in parameters))).rsample(shape)
    draws.sum().backward()
    return lambda: fits_pairs(*parameters)(draws)


def backward_targets():
    return backward(pair_parameters(10**6), ())


def backward_draws():
    return backward([torch.tensor(value) for value in (4.0, 4.0, 4.0, 2.9)], (10**6,))


def large_grid():
    spins = rs.Fill(rs.Ising.grid(256, 256, 0.3, periodic=True)).sample()
    return lambda: torch.testing.assert_close(
        (spins * spins.roll(1, 0)).mean().item(), 0.3522, rtol=0, atol=0.03
    )


def many_people():
    contender = abilities(10**5)
    draws = contender.work()
    return lambda: contender.check(draws)


def many_boxes():
    low = torch.randn(10**5, 20)
    contender = normal_boxes.boxes(low, low + 2, ())
    draws = contender.work()
    return lambda: contender.check(draws)


def long_orthant():
    contender = normal_boxes.orthant(100, 10**6)
    draws = contender.work()
    return lambda: contender.check(draws[:10_000])


def many_rows(make):
    model, data = make(5, 10**5)
    beta = rs.Posterior(model, (pyro, *data), method="proved").sample((1000,))["beta"]
    mean = (data[0] @ beta.mean(0)).sigmoid() if make is models.logistic else data[0] @ beta.mean(0)
    return lambda: torch.testing.assert_close(mean.mean(), data[1].mean(), rtol=0, atol=1e-3)


def many_posterior_draws():
    model, data = models.linear(5, 100)
    beta = rs.Posterior(model, (pyro, *data), method="proved").sample((10**7,))["beta"]
    fit = torch.linalg.lstsq(*data).solution
    return lambda: torch.testing.assert_close(beta[-(10**6) :].mean(0), fit, rtol=0, atol=0.01)


def many_groups():
    model, (group, x, y) = models.groups(10**4, 10**5)
    draws = rs.Posterior(model, (pyro, group, x, y), method="proved").sample((10**4,))
    return lambda: torch.testing.assert_close(draws["sigma"].mean().item(), 0.75, rtol=0, atol=0.01)


def peak():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(case):
    torch.set_num_threads(1)
    before, check = peak(), case()
    after = peak()
    check()
    return before, after


def usage():
    heading("Memory", "work", "peak of the process, MB", "above the imports, MB")
    for name, case in (
        ("1e8 draws, 400 MB of output", many_draws),
        ("1e6 targets of six Cauchy factors", hard_targets),
        ("`rsample` and backward, 1e6 targets", backward_targets),
        ("`rsample` and backward, 1e6 draws", backward_draws),
        ("1e5 people, 30 items, 12 MB of data", many_people),
        ("1e5 boxes at d = 20, 8 MB of output", many_boxes),
        ("1e6 draws of the orthant at d = 100, 400 MB of output", long_orthant),
        ("1e7 draws of a linear regression, 200 MB of output", many_posterior_draws),
        ("1e4 draws of 1e4 groups, 1e5 rows, 400 MB of output", many_groups),
        ("linear regression, 1e5 rows", partial(many_rows, models.linear)),
        ("logistic regression, 1e5 rows", partial(many_rows, models.logistic)),
        ("one draw of the 256×256 torus at 0.3", large_grid),
    ):
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            before, after = pool.apply(measure, (case,))
        row(name, f"{after:,.0f}", f"{after - before:,.0f}")
