"""Ratio of uniforms: v / u, for (u, v) uniform in a box, has a hat shaped like a table mountain.

That hat is min(a², b² / x²). Accepting by density over hat is the same as asking whether (u, v)
lies in the region u² ≤ f(v / u), and it gives the probabilities that Rao-Blackwell weights need.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, constant
from torch_rs.engine.random import Generator, uniform
from torch_rs.engine.segments import pick_shared
from torch_rs.engine.stage import Proposals, Stage, check_bound
from torch_rs.errors import BoundError, require
from torch_rs.methods.bound_search import Search
from torch_rs.methods.proposal import rounding_slack
from torch_rs.readers.function_families import SEARCH_MARGIN
from torch_rs.readers.maxima import keeps_rising, zoom
from torch_rs.readers.user_density import Density

NO_BOX_REMEDY = (
    "Ratio of uniforms needs a bounded density whose tails fall at least like 1/x². "
    "Transform the variable, or use Rejection with a proposal of the same shape."
)
_OCTAVES = 50  # to each side of 1, that a search covers


@dataclass
class Box:
    """About `centre`: log a², and b₋ / a and b₊ / a, where the hat starts to fall."""

    centre: Tensor  # (size or 1,), like the others
    log_height: Tensor
    left: Tensor
    right: Tensor


class RatioStage(Stage):
    bound_remedy = "Widen the box, or pass box=None to search for it."
    budget_remedy = "Tighten the box, or pass box=None to search for one about the mode."

    def __init__(self, density: Density, box: Box, dtype: torch.dtype) -> None:
        self.density, self.box, self.dtype = density, box, dtype
        self.cost, self.least_width = density.cost, density.least_width

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        box = self._take(elements)
        width = self.density.size if elements is None else len(elements)
        u, v = uniform((2, count, width), self.density.device, generator)
        return self.judge(box.centre + torch.lerp(box.left, box.right, v) / u, elements)

    def judge(self, x: Tensor, elements: Tensor | None) -> Proposals:
        box = self._take(elements)
        offset = x - box.centre
        stretch = offset.abs() / torch.where(offset < 0, box.left, box.right).abs()
        log_hat = box.log_height - 2 * stretch.nan_to_num(1.0, math.inf).clamp_(min=1).log_()
        log_density = self.density.at_proposals(x, elements)
        log_accept = torch.where(log_density == -math.inf, log_density, log_density - log_hat)
        return Proposals(x, log_accept, slack=lambda: rounding_slack(self.dtype, log_hat.abs() + 1))

    def _take(self, elements: Tensor | None) -> Box:
        return Box(*(pick_shared(field, elements) for field in vars(self.box).values()))

    def check(self, search: Search) -> None:
        """Hold a given box against a grid, since a side that is too narrow is seldom proposed."""
        for elements, seeds, count in search.blocks(64, 1 << 10):
            box = self._take(elements)
            grid = _both_ways(count, 16, seeds.device) * (box.right - box.left)
            proposals = self.judge(grid.expand(-1, seeds.shape[1]), elements)
            proposals.log_probability().nan_to_num_(-math.inf, math.inf)
            check_bound(proposals, elements, self.bound_remedy)


def find_box(search: Search, edges: tuple[Tensor, Tensor], dtype: torch.dtype) -> RatioStage:
    density, parts = search.density, []
    for elements, seeds, count in search.blocks(4 * _OCTAVES, 1 << 14):
        low, high = (pick_shared(edge, elements) for edge in edges)
        parts.append(_find(density, elements, seeds, count, low, high))
    centre, log_height, log_left, log_right = torch.cat(parts, 1)
    remedy = "Pass support= to show where it lives, or give the box."
    cause = "has a density that is zero or NaN at every point that the search tried"
    require(log_height > -math.inf, cause, remedy, BoundError)
    require(log_height < math.inf, "has an unbounded density", NO_BOX_REMEDY, BoundError)
    cause = "has tails that are too heavy for any box"
    require(log_left.maximum(log_right) < math.inf, cause, NO_BOX_REMEDY, BoundError)
    left, right = (((side - log_height) / 2).exp() for side in (log_left, log_right))
    # A side that seems empty stays open a little, so that proposals can correct the search.
    least = 1e-3 * (left + right)
    box = Box(centre, log_height + SEARCH_MARGIN, -left.maximum(least), right.maximum(least))
    return RatioStage(density, box, dtype)


def _find(
    density: Density, elements: Tensor | None, seeds: Tensor, count: int, low: Tensor, high: Tensor
) -> Tensor:
    def log_density(x: Tensor) -> Tensor:
        return density(x, elements)

    offsets = _both_ways(count, _OCTAVES, seeds.device).expand(-1, seeds.shape[1])
    grids, levels = [offsets, seeds], constant([[1e-8], [1e-11], [1e-14]], offsets)
    pole = torch.zeros_like(seeds[0], dtype=torch.bool)
    for inward, edge in ((1, low), (-1, high)):
        if edge.isfinite().any():
            start = edge.nan_to_num(0.0, 0.0, 0.0).expand(seeds.shape[1])
            grids.append(start + inward * offsets[count // 2 :])
            approach = start + inward * levels * start.abs().clamp(min=1e-20)
            pole |= keeps_rising(log_density, approach) & edge.isfinite()
    peaks = 8 if count >= 4096 else 3
    log_height, centre = zoom(log_density, torch.cat(grids), peaks)
    found = [centre, log_height.masked_fill(pole, math.inf)]
    for side in (-1, 1):

        def log_reach(x: Tensor, side: int = side) -> Tensor:
            return log_density(x) + 2 * (side * (x - centre)).clamp(min=0).log()

        outward = centre + side * offsets[count // 2 :]
        reach = zoom(log_reach, torch.cat([outward, *grids]), peaks)[0]
        heavy = keeps_rising(log_reach, centre + side * 1e10 / levels)
        found.append(reach.masked_fill(heavy, math.inf))
    return torch.stack(found)


def _both_ways(count: int, octaves: int, device: torch.device) -> Tensor:
    """`(count, 1)`: a geometric grid of negative numbers, and then of positive ones."""
    sizes = torch.logspace(-octaves, octaves, count // 2, base=2, dtype=WORK, device=device)
    return torch.cat([-sizes, sizes])[:, None]
