"""Envelopes found by search: the bound of `Rejection`, and when to search again."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torch_rs.engine.device import spans
from torch_rs.engine.random import fixed_generator
from torch_rs.engine.stage import Exceeded, Stage
from torch_rs.errors import BoundError, require
from torch_rs.estimators.monte_carlo import some_proposals
from torch_rs.families.family import Function
from torch_rs.methods.proposal import ProposalStage
from torch_rs.readers.function_families import SEARCH_MARGIN
from torch_rs.readers.maxima import climb, keeps_rising, zoom
from torch_rs.readers.staleness import Kept
from torch_rs.readers.user_density import Density

_MAX_SEEDS = 16
_POINTS = 1 << 20  # that a search holds at one time


class Search:
    """Keeps a searched stage until the density changes or a proposal exceeds it."""

    def __init__(self, density: Density, remedy: str) -> None:
        self.density, self.remedy, self.effort = density, remedy, 1
        self.seeds = density.point[None].to(torch.float64)  # and the points that exceeded a bound
        self._kept = Kept[Stage](is_checked=True)

    def stage(self, find: Callable[["Search"], Stage], witness: Callable[[Stage], Stage]) -> Stage:
        """`witness` gives, for a stage found earlier, one whose proposals show any change."""
        size, device = self.density.size, self.density.device
        stage = self._kept.get(
            partial(find, self), lambda s: some_proposals(witness(s), size, device)
        )
        stage.bound_remedy = self.remedy
        return stage

    def recover(self, exceeded: Exceeded) -> None:
        """Prepare a search that starts from the offending proposals, and looks twice as closely."""
        positions = exceeded.positions
        assert positions is not None
        seed = self.seeds[-1].clone()
        seed[positions] = exceeded.values.to(seed.dtype)
        self.seeds = torch.cat([self.seeds[-_MAX_SEEDS:], seed[None]])
        self.effort = min(2 * self.effort, 16)
        self._kept.drop()

    def blocks(self, least: int, most: int) -> Iterator[tuple[Tensor | None, Tensor, int]]:
        """Parts of the batch: the elements, their seeds, and how many points each may have."""
        density = self.density
        numbers = _POINTS // density.event_shape.numel()
        count = self.effort * min(most, max(least, numbers // density.size))
        for span in spans(density.size, max(density.least_width, numbers // count)):
            whole = span.stop - span.start == density.size
            elements = torch.arange(span.start, span.stop, device=density.device)
            yield None if whole else elements, self.seeds[:, span], count


NO_BOUND_REMEDY = "Use a proposal with heavier tails than the target, and with all its poles."


def find_bound(weights: ProposalStage, search: Search) -> ProposalStage:
    """`weights` has no bound. Returns the stage with the one that a search finds."""
    found = torch.cat([_highest(weights, *block) for block in search.blocks(128, 1 << 15)])
    cause = "has a density whose ratio to the proposal has no bound, or none of any use"
    require(found < math.inf, cause, NO_BOUND_REMEDY, BoundError)
    remedy = "Use a proposal that is closer to the target, or give log_bound."
    cause = "has a density that is zero or NaN at every point that the search tried"
    require(found > -math.inf, cause, remedy, BoundError)
    margin = SEARCH_MARGIN * weights.proposal.event_shape.numel()
    return ProposalStage(weights.density, weights.proposal, found + margin)


def _highest(weights: ProposalStage, elements: Tensor | None, seeds: Tensor, count: int) -> Tensor:
    def log_ratio(x: Tensor) -> Tensor:
        return weights.evaluate(x, elements)[0]

    part = weights.proposal.take(elements)
    generator = fixed_generator(part.device)
    draws = part.draw(count, generator)
    values, log_kernel = weights.evaluate(draws, elements)
    values = values.nan_to_num(-math.inf, math.inf, -math.inf)
    peaks = 8 if count >= 4096 else 3
    if part.event_shape:
        starts = _with_rays(log_ratio, draws, values, peaks, part.discrete)
        best, place = climb(log_ratio, torch.cat([starts, seeds]), draws, generator, part.discrete)
    else:
        ends = [_beyond(draws, edge, part.discrete) for edge in part.edges()]
        best, place = zoom(log_ratio, torch.cat([draws, seeds, *ends]), peaks, part.discrete)
        for points in ends:
            best = best.masked_fill(keeps_rising(log_ratio, points[9::10]), math.inf)
    # Rounding ends the rise of some unbounded ratios, far beyond the proposal's reach.
    remote = weights.evaluate(place[None], elements)[1][0] < log_kernel.amin(0) - 20
    return best.masked_fill(remote & (best > values.amax(0) + 10), math.inf)


def _middle(draws: Tensor) -> Tensor:
    """A rough median. CUDA refuses `median` along a dimension in deterministic mode."""
    return draws[:63].sort(0).values[31]


def _beyond(draws: Tensor, edge: Tensor, discrete: bool) -> Tensor:
    """Points past the draws, which halve their distance to `edge` or double that from the bulk."""
    powers = 2.0 ** torch.arange(1, 31, dtype=draws.dtype, device=draws.device)[:, None]
    centre = _middle(draws)
    outermost = torch.where(edge < centre, draws.amin(0), draws.amax(0))
    reach = (outermost - centre).abs() + float(discrete)
    gap = (outermost - edge).copysign(centre - edge)
    gap = gap.abs().maximum(1e-5 * edge.abs()).copysign(gap)  # float64 must resolve the last step
    points = torch.where(edge.isinf(), centre + edge.sign() * reach * powers, edge + gap / powers)
    return points.round() if discrete else points


def _with_rays(
    log_ratio: Function, draws: Tensor, values: Tensor, peaks: int, discrete: bool
) -> Tensor:
    """The best draws, and the best point on the rays from the centre through some draws."""

    def best_of(points: Tensor, heights: Tensor, number: int) -> Tensor:
        index = heights.nan_to_num(-math.inf).topk(number, dim=0).indices
        return points.take_along_dim(index[(..., *[None] * (points.dim() - 2))], 0)

    top, centre = best_of(draws, values, peaks), _middle(draws)
    directions = torch.cat([top, draws[:16]]) - centre
    rays = torch.cat([centre + directions * factor for factor in (2.0, 8.0, 1e2, 1e4)])
    rays = rays.round() if discrete else rays
    return torch.cat([top, best_of(rays, log_ratio(rays), 1)])
