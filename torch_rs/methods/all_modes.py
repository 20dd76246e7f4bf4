"""Looks for all modes of a target: from many starts, and by swapping the labels of those found."""

import math

import torch
from torch import Tensor

from torch_rs.engine.random import Generator
from torch_rs.families.family import standard_normal
from torch_rs.methods.modes import Modes, find_modes, limits_of
from torch_rs.methods.student_mixture import FREEDOM, StudentMixture, floored
from torch_rs.targets.unconstrained import Unconstrained

_MOST_MODES, _MOST_IF_SWAPPED = 12, 120
_FEWEST_STARTS, _MOST_STARTS, _SHELLS = 16, 96, 8
_BUDGET = 6e5  # numbers for one point of each start, times the square of the dimension


def at_the_modes(target: Unconstrained, generator: Generator) -> tuple[StudentMixture, Tensor]:
    """Laplace's approximation at each mode that has a share of the mass, and the `limits_of` it."""
    found = _from(target, _starts(target, generator), 30)
    highest = found.height.argmax(0), target.elements
    top = _from(target, found.point[highest][None], 90)
    limits = limits_of(target, Modes(*(part[0] for part in top)))
    if (far := _in_shells(target, top, generator)) is not None:
        found = _joined(found, _from(target, far, 30))
    modes = _distinct(_joined(top, found), _MOST_MODES)
    fresh = modes.point if target.swaps and len(modes.point) > 1 else modes.point[:0]
    while len(fresh) and (count := len(modes.point)) < _MOST_IF_SWAPPED:
        found = _from(target, torch.cat([fresh[..., swap] for swap in target.swaps]), 12)
        found = Modes(*(part[~_is_among(found.point, modes).all(1)] for part in found))
        modes = _distinct(_joined(modes, found), _MOST_IF_SWAPPED, settled=count)
        fresh = modes.point[count:]
    masses = _masses(modes)
    mixture = StudentMixture(
        modes.point.transpose(0, 1),
        modes.axes.transpose(0, 1),
        floored(masses.minimum(masses[0] + 5).T),
        modes.point.new_full((len(modes.point),), FREEDOM),
    )
    return mixture, limits


def _starts(target: Unconstrained, generator: Generator) -> Tensor:
    """`(count, size, dimension)`. A costly target gets fewer, and a large batch fewer still."""
    (size, dimension), start = target.start.shape, target.start
    count = max(_BUDGET / max(target.cost, 64) / dimension**2, _FEWEST_STARTS)
    count = count if target.cost < 1e5 else 3  # it runs in Python
    count = int(min(count, _MOST_STARTS, max(3, 8192 / dimension**2 / size * target.data_sets)))
    spreads = torch.logspace(-0.5, 2, count, dtype=start.dtype, device=start.device)[:, None, None]
    spreads = torch.where(target.in_logs, spreads.clamp(max=2), spreads)
    spreads[0] = 0
    starts = start + spreads * standard_normal((count, size, dimension), start, generator)
    if target.prior is None or target.prior.cost is None:
        return starts
    return torch.cat([starts, target.prior.draw(max(2 * count // 3, 3), generator)])


def _in_shells(target: Unconstrained, top: Modes, generator: Generator) -> Tensor | None:
    """The highest of many points at each of several distances from the mode."""
    (size, dimension), start = target.start.shape, target.start
    count = min(4096, int(_BUDGET / size * target.data_sets / max(target.cost, 16)))
    if count < 8**dimension / 2:  # they would meet nothing narrow
        return None
    z = standard_normal((_SHELLS, count, size, dimension), start, generator)
    levels = torch.arange(_SHELLS * count, device=z.device).view(_SHELLS, count, 1, 1) / count
    z = z / z.norm(dim=-1, keepdim=True) * 5 * 1.6**levels
    points = top.point[0] + (top.axes[0] * z[..., None, :]).sum(-1)
    heights = target.log_density(points.flatten(0, 1), target.elements).view(points.shape[:3])
    best = heights.nan_to_num(-math.inf, -math.inf, -math.inf).argmax(1, True)
    return points.take_along_dim(best[..., None], 1)[:, 0]


def _from(target: Unconstrained, starts: Tensor, iterations: int) -> Modes:
    """Here, as below, the tensors of `Modes` start with `(count, size)`."""
    elements = target.elements.repeat(len(starts))
    flat = find_modes(
        target.log_density,
        starts.flatten(0, 1),
        elements,
        target.in_logs,
        iterations,
        step=target.step,
    )
    return Modes(*(part.unflatten(0, starts.shape[:2]) for part in flat))


def _joined(first: Modes, second: Modes) -> Modes:
    return Modes(*map(torch.cat, zip(first, second, strict=True)))


def _masses(modes: Modes) -> Tensor:
    flat = Modes(*(part.flatten(0, 1) for part in modes))
    return flat.log_mass().view(modes.height.shape).nan_to_num(-math.inf, -math.inf, -math.inf)


def _is_among(points: Tensor, modes: Modes) -> Tensor:
    inverses = torch.linalg.inv_ex(modes.axes).inverse
    z = torch.einsum("kmij,ckmj->ckmi", inverses, points[:, None] - modes.point)
    return ~(z.square().sum(-1) > 4).all(1)


def _distinct(modes: Modes, most: int, settled: int = 1) -> Modes:
    """The first `settled`, and then the highest. An element that has no more repeats its first."""
    (count, size, dimension), masses = modes.point.shape, _masses(modes)
    elements = torch.arange(size, device=masses.device)
    # A start that ended on a plateau has a huge width, and no mass that we should believe.
    slight = (modes.height < modes.height[0] - 30 - 15 * dimension) | ~(masses > masses[0] - 25)
    first = Modes(*(part[:settled] for part in modes))
    rank = modes.height.masked_fill(slight | _is_among(modes.point, first), -math.inf)
    for _ in range(min(most, count) - settled):
        if not (rank > -math.inf).any():
            break
        best = rank.argmax(0) * (rank.amax(0) > -math.inf), elements
        first = _joined(first, new := Modes(*(part[best][None] for part in modes)))
        rank = rank.masked_fill(_is_among(modes.point, new), -math.inf)
    return first
