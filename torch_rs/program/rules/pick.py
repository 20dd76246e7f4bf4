"""Indexing by a whole number that depends on the unknown."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.program.affine import Range
from torch_rs.program.rules.rule import Disc, Ranges, Relaxation, Rule


@dataclass(frozen=True)
class Pick(Rule):
    """Of each `group` consecutive entries of its second operand, the one that the first names."""

    group: int
    literal: bool = False

    name, entrywise, rounded = "index", False, False

    def size(self, *sizes: int) -> int:
        return sizes[0]

    def _taken(self, index: Tensor, options: Tensor) -> Tensor:
        places = index.nan_to_num().round().clamp(0, self.group - 1).long()[..., None]
        places, options = torch.broadcast_tensors(places, options.unflatten(-1, (-1, self.group)))
        return options.gather(-1, places[..., :1])[..., 0]

    def between(self, low: Tensor, high: Tensor) -> Tensor:
        """Which options an index in this range may name."""
        places = torch.arange(self.group, device=low.device)
        low, high = (end.round().clamp(0, self.group - 1)[..., None] for end in (low, high))
        return (~(places < low) & ~(places > high)).flatten(-2)

    def value(self, *args: Tensor) -> Tensor:
        return self._taken(*args)

    def interval(self, *ranges: Range) -> Range:
        possible, (low, high) = self.between(*ranges[0]), ranges[1]
        low = low.masked_fill(low > high, math.nan)  # a literal NaN, beside which all is possible
        low, high = low.where(possible, math.inf), high.where(possible, -math.inf)
        low, high = (end.unflatten(-1, (-1, self.group)) for end in (low, high))
        return low.amin(-1), high.amax(-1)

    def relax(
        self, weight: Tensor, value: Tensor, args: Sequence[Tensor], ranges: Ranges
    ) -> Relaxation:
        low, high = ranges()[0]
        is_known = (low.round() == high.round()) & (not self.literal)
        slack = torch.where(is_known, 0.0, self.flat_slack(weight, value, ranges()))
        shares = (weight * is_known).repeat_interleave(self.group, -1) * self.between(low, high)
        return [torch.zeros_like(weight), shares], slack

    def on_disc(self, value: Tensor, discs: Sequence[Disc], ranges: Ranges) -> Disc:
        if self.literal:
            least, most = self.interval(*ranges())
            return Disc(value, 0 * value, 0 * value).only(least == most)
        index, options = discs
        return Disc(*(self._taken(index.value, part) for part in options)).only(index.rest == 0)
