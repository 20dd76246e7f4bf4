"""Fill's algorithm and the weights, in units of `torch.rand`."""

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
