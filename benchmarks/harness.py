"""Interleaved timing, checks of what was timed, and the table."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats

ROUNDS = 9
SLOW = 2.0  # seconds; a contender that takes longer is timed three times
FALSE_ALARM = 1e-6


@dataclass
class Contender:
    """`work` includes construction. Its time is multiplied by `scale`."""

    name: str
    work: Callable[[], object]
    check: Callable[[object], None] | None = None
    scale: float = 1.0


def race(*contenders: Contender, slow: float = SLOW) -> list[float]:
    """Median seconds, from rounds in which the contenders take turns. The first is a warm-up."""
    times: list[list[float]] = [[] for _ in contenders]
    for number in range(ROUNDS + 1):
        for contender, own in zip(contenders, times, strict=True):
            if len(own) >= 3 and own[0] > slow:
                continue
            start = time.perf_counter()
            result = contender.work()
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            own.append(time.perf_counter() - start)
            if contender.check and number in (0, ROUNDS):
                contender.check(result)
    medians = [statistics.median(own[1:] if len(own) > 3 else own) for own in times]
    return [median * c.scale for median, c in zip(medians, contenders, strict=True)]


def floor(numbers: int) -> Contender:
    return Contender("torch.rand", lambda: torch.rand(numbers))


def as_array(draws: object) -> np.ndarray:
    if isinstance(draws, torch.Tensor):
        draws = draws.detach().cpu()
    return np.asarray(draws, dtype=np.float64)


def fits(cdf: Callable[[np.ndarray], np.ndarray], most: int = 10**6) -> Callable[[object], None]:
    """A check that `cdf` makes the first `most` draws uniform."""

    def check(draws: object) -> None:
        p_value = stats.kstest(cdf(as_array(draws[:most]).ravel()), "uniform").pvalue
        if not p_value > FALSE_ALARM:
            raise AssertionError(f"the timed draws are wrong: p = {p_value:.2g}")

    return check


def grid_cdf(log_density: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> Callable:
    """The cdf by the trapezoid rule. `log_density` maps `(points, 1)` to `(points, targets)`."""
    values = log_density(grid[:, None])
    density = np.exp(values - values.max(0))
    mass = np.cumsum((density[1:] + density[:-1]) * np.diff(grid)[:, None], 0)
    mass = np.vstack([0 * mass[:1], mass / mass[-1]])
    if mass.shape[1] == 1:
        return lambda x: np.interp(x, grid, mass[:, 0])
    return lambda x: np.array(
        [np.interp(v, grid, column) for v, column in zip(x, mass.T, strict=False)]
    )


def duration(seconds: float) -> str:
    unit, size = next((u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 0)) if seconds >= s)
    return f"{seconds / (size or 1e-6):.3g} {unit}"


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def compare(work: str, ours: Contender, numbers: int, *peers: Contender) -> None:
    """One row for each peer, the fastest first."""
    own, least, *theirs = race(ours, floor(numbers), *peers)
    first = [work, duration(own), f"{own / least:,.1f}"]
    for seconds, peer in sorted(zip(theirs, peers, strict=True), key=lambda pair: pair[0]):
        row(*first, peer.name, duration(seconds), f"{seconds / own:,.2f}")
        first = [""] * 3


def ratios(title: str, *cases: tuple[str, Contender, str, Contender]) -> None:
    """Each case is the work, ours, the yardstick's name and the yardstick."""
    heading(title, "work", "ours", "yardstick", "its time", "our time over its")
    for work, own, name, other in cases:
        mine, theirs = race(own, other)
        row(
            work,
            duration(mine),
            name,
            duration(theirs),
            f"{mine / theirs:.2{'f' if mine > theirs / 20 else 'g'}}",
        )


COMPARISON = ("work", "ours", "× `torch.rand`", "peer", "its time", "our speed-up")
