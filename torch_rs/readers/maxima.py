"""Numerical maxima of a function that we can only call. They are evidence, not proof.

Functions map points `(count, m, *event)` to values `(count, m)`, for m batch elements at once.
"""

import math

import torch
from torch import Tensor

from torch_rs.engine.limits import poll
from torch_rs.engine.random import Generator, uniform
from torch_rs.families.family import Function

_ZOOM_POINTS = 17  # across a bracket, which then shrinks eightfold
_ZOOM_ROUNDS = 22  # enough to pass float64's resolution
_CLIMB_TRIALS = 16
_FLAT = 1e-4  # a difference of values that no longer matters


def zoom(
    function: Function, points: Tensor, peaks: int, discrete: bool = False
) -> tuple[Tensor, Tensor]:
    """The maximum of a univariate function, and its place; the maximum is +inf at a pole."""
    best, place = zoom_all(function, points, peaks, discrete)
    best, index = best.max(0, keepdim=True)
    return best[0], place.gather(0, index)[0]


def zoom_all(
    function: Function, points: Tensor, peaks: int, discrete: bool
) -> tuple[Tensor, Tensor]:
    """Several local maxima, and their places.

    It looks ever closer at the highest `peaks` local maxima among `points`, so a narrow mode is
    found even if the points touch only its flank.
    """
    points = points.sort(0).values
    values = _defined(function(points))
    padded = torch.nn.functional.pad(values, (0, 0, 1, 1), value=-math.inf)
    local = (values > padded[:-2]) & (values >= padded[2:])
    index = values.masked_fill(~local, -math.inf).topk(min(peaks, len(points)), dim=0).indices
    best, place = values.gather(0, index), points.gather(0, index)
    ordered, query = points.T.contiguous(), place.T.contiguous()  # points may repeat
    before = (torch.searchsorted(ordered, query) - 1).clamp_(min=0).T
    after = torch.searchsorted(ordered, query, right=True).clamp_(max=len(points) - 1).T
    left, right = points.gather(0, before), points.gather(0, after)

    half = _ZOOM_POINTS // 2
    steps = torch.linspace(-1, 1, _ZOOM_POINTS, dtype=points.dtype, device=points.device)
    steps = steps[:, None, None]
    for _ in range(_ZOOM_ROUNDS):
        poll()
        grid = place + steps * torch.where(steps < 0, place - left, right - place)
        grid = grid.round() if discrete else grid
        values = _defined(function(grid.flatten(0, 1))).view(grid.shape)
        best, index = values.max(0, keepdim=True)
        index = torch.where(values[half] >= best, half, index)
        near, far = ([(index + k).clamp(0, 2 * half) for k in (-n, n)] for n in (1, 3))
        place, left, right = (grid.gather(0, i)[0] for i in (index, *near))
        if discrete:
            left, right = left.minimum(place - 1), right.maximum(place + 1)
        drops = torch.cat([best - values.gather(0, i) for i in far]).nan_to_num(0.0, math.inf)
        if (drops < _FLAT).all():
            break
    # After all rounds a jump is level on one side. A pole still falls on both.
    return best[0].masked_fill((drops > 0.05).all(0) & (not discrete), math.inf), place


def climb(
    function: Function,
    starts: Tensor,
    draws: Tensor,
    generator: Generator,
    discrete: bool,
    enough: float = 10 * _FLAT,
) -> tuple[Tensor, Tensor]:
    """The maximum of a multivariate function, and its place; +inf if the ascent never slows.

    Steps are multiples of differences of `draws`, so they have the right scales and stay on a
    simplex. They need no gradient. It stops once ten rounds gain less than `enough`.
    """
    event = [None] * (starts.dim() - 2)
    shape, device = (_CLIMB_TRIALS, *starts.shape[:2]), starts.device
    place, best = starts, _defined(function(starts))
    log_step, earlier = torch.full_like(best, -1.0), best
    drift = torch.zeros_like(place)  # the recent direction of progress, which follows a ridge
    for done in range(1, 10 * min(30 + 2 * draws[0, 0].numel(), 100) + 1):
        poll()
        ends = (uniform((2, *shape[:2]), device, generator) * len(draws)).long()
        log_steps = log_step + 4 * uniform(shape, device, generator) - 2
        steps = (draws[ends[0]] - draws[ends[1]]) * log_steps.exp()[(..., *event)]
        steps[0], steps[1] = drift, drift / 4
        log_steps[:2] = log_step
        trials = place + (steps.round() if discrete else steps)
        value, index = _defined(function(trials.flatten(0, 1))).view(shape).max(0, keepdim=True)
        better = value[0] > best
        winner = trials.gather(0, index[(..., *event)].expand(1, *place.shape))[0]
        winner = torch.where(better[(..., *event)], winner, place)
        drift, place, best = 0.8 * drift + winner - place, winner, best.maximum(value[0])
        log_step = torch.where(better, log_steps.gather(0, index)[0], log_step - 1)
        log_step = log_step.clamp(min=-1.0) if discrete else log_step
        if done % 10 == 0:
            gain, earlier = (best - earlier).nan_to_num(0.0, 0.0), best
            if (gain < enough).all():
                break
    best, index = best.masked_fill(gain > 1, math.inf).max(0, keepdim=True)
    return best[0], place.gather(0, index[(..., *event)].expand(1, *place.shape[1:]))[0]


def keeps_rising(function: Function, levels: Tensor) -> Tensor:
    """Whether the values at three points, each a fixed factor nearer some end, near no limit."""
    first, second = _defined(function(levels)).diff(dim=0)
    return (second > 1e-3) & (second > 0.5 * first) & (first > 0)


def _defined(values: Tensor) -> Tensor:
    """A probe may overflow where no proposal ever lands."""
    return values.nan_to_num(-math.inf, math.inf, -math.inf)
