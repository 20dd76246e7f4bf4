"""Fill's algorithm and the weights, in units of `torch.rand`."""

import math
import time
from functools import partial

import torch

import torch_rs as rs
from benchmarks.harness import Contender, duration, floor, heading, race, row

CORRELATION = 0.352266  # of neighbours on the 16 × 16 torus at 0.3; larger ones differ by 2e-5


def grid(side, count):
    def check(spins):
        bonds = (spins * (spins.roll(1, 1) + spins.roll(1, 2))).mean((1, 2)) / 2
        if abs(bonds.mean() - CORRELATION) > 5 * bonds.std() / count**0.5:
            raise AssertionError(f"the timed draws are wrong: correlation {bonds.mean():.4f}")

    def work():
        return rs.Fill(rs.Ising.grid(side, side, 0.3, periodic=True)).sample((count,))

    return Contender("ours", work, check, 1 / count)


def weights(count):
    prob = torch.rand(count, dtype=torch.float64)

    def check(found):
        if abs(found.sum() / (count // 2) - 1) > 1e-9:
            raise AssertionError("the timed weights do not add up")

    return Contender("ours", lambda: rs.rao_blackwell_weights(prob, count // 2), check)


def speed():
    heading("Fill and the weights", "work", "time", "ratio", "to")
    small, large, million = race(grid(16, 1000), grid(32, 200), floor(10**6))
    few, many, unit = race(weights(10**6), weights(10**7), floor(10**6))
    for work, seconds, base, name in (
        ("a draw of the 16×16 torus at 0.3, of 1,000", small, million * 256e-6, "256 uniforms"),
        ("a draw of the 32×32 torus at 0.3, of 200", large, small, "the row above"),
        ("weights for 1e6 proposals", few, unit, "1e6 uniforms"),
        ("weights for 1e7 proposals", many, few, "the row above"),
    ):
        row(work, duration(seconds), f"{seconds / base:.1f}", name)


def yang(coupling):
    return (1 - math.sinh(2 * coupling) ** -4) ** 0.125


def cold():
    heading(
        "Cold grids", "grid", "coupling", "a cold draw", "a hot one, at the dual coupling", "ratio"
    )
    for side, count, periodic in ((16, 2000, True), (64, 100, True), (64, 100, False)):
        for coupling in (0.5, 0.6, 1.0):

            def draws(own, side=side, count=count, periodic=periodic):
                return rs.Fill(rs.Ising.grid(side, side, own, periodic=periodic)).sample((count,))

            def check(spins, coupling=coupling, periodic=periodic):
                if periodic and abs(spins.mean((1, 2)).abs().mean() - yang(coupling)) > 0.01:
                    raise AssertionError("the timed draws miss Yang's magnetisation")

            dual = math.atanh(math.exp(-2 * coupling))
            ours, hot = race(
                Contender("", partial(draws, coupling), check, 1 / count),
                Contender("", partial(draws, dual), None, 1 / count),
                slow=0.3,
            )
            name = f"{side}×{side}, {'periodic' if periodic else 'free'}"
            row(name, f"{coupling:g}", duration(ours), duration(hot), f"{ours / hot:.2f}")


def reach():
    """Along a ladder of values, the last at which four draws end within 1,024 steps."""

    def regular(sites, degree):
        halves = sum(torch.eye(sites)[torch.randperm(sites)] for _ in range(degree // 2))
        return (halves + halves.T).fill_diagonal_(0).clamp(max=1).to_sparse()

    def potts(states):
        return lambda value: rs.Potts.grid(32, 32, value, states, periodic=True)

    def ladder(first, step):
        return [first + step * k for k in range(30)]

    four, ten = regular(1024, 4), regular(1024, 10)
    heading("Reach", "model, 1,024 sites", "from", "it reaches", "a draw there")
    for name, make, values in (
        ("Potts torus, 3 states", potts(3), ladder(0.5, 0.05)),
        ("the same, from the cold side", potts(3), ladder(1.6, -0.05)),
        ("the same, repelling", potts(3), ladder(-0.4, -0.1)),
        ("Potts torus, 10 states", potts(10), ladder(0.5, 0.05)),
        ("the same, from the cold side", potts(10), ladder(3.0, -0.1)),
        ("the same, repelling", potts(10), ladder(-0.4, -0.2)),
        (
            "Potts, 3 states, 4 random neighbours",
            lambda j: rs.Potts(j * four, 3),
            ladder(0.4, 0.05),
        ),
        ("hard-core torus", lambda a: rs.HardCore.grid(32, 32, a, True), ladder(1.0, 0.25)),
        ("hard core, 4 random neighbours", lambda a: rs.HardCore(four, a), ladder(0.5, 0.1)),
        ("hard core, 10 random neighbours", lambda a: rs.HardCore(ten, a), ladder(0.1, 0.02)),
    ):
        last = "none", ""
        for value in values:
            start = time.perf_counter()
            try:
                rs.Fill(make(value), max_steps=1024).sample((4,))
            except rs.BudgetError:
                break
            last = f"{value:.3g}", duration((time.perf_counter() - start) / 4)
        row(name, f"{values[0]:g}", *last)
