"""The fast path for many draws: the area under the squeeze, cut into boxes of equal probability.

A draw is one random integer. Its low bits name a box and its high bits a place in the box. A few
draws are then replaced by ones from the area between the boxes and the hat.
"""

import math

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, chunk_size, spans
from torch_rs.engine.random import Generator, random_bits, sparse_positions, uniform
from torch_rs.engine.segments import expand_counts, pick, pick_shared, segment_sum
from torch_rs.engine.stage import ExactStage, Proposals, decide
from torch_rs.methods.strip_hat import WRONG_MODE, Strips
from torch_rs.targets.target import Target

_MAX_BITS = 16  # a table of this many boxes still fits the cache


def box_bits(count: int) -> int:
    """The logarithm of the number of boxes that pays for `count` draws of an element."""
    return min(_MAX_BITS, (count // 8).bit_length())


class EqualBoxes(ExactStage):
    def __init__(self, target: Target, bits: int) -> None:
        self.target, self.bits, boxes = target, bits, 1 << bits
        self.portable = target.explicit
        # Each cell loses half a box to rounding, which balances the gap below the hat.
        self.strips = strips = Strips(target, 3 / math.sqrt(boxes), enough=target.size * boxes // 8)
        owner = strips.cells.owner
        box_area, per_cell = _apportion(strips.squeeze, owner, target.size, boxes)
        strips.floor = per_cell * pick(box_area, owner)
        rest = strips.total()
        self.slow_share = rest / (rest + boxes * box_area)
        self.most_slow = float(self.slow_share.max())
        if not self.most_slow < 1:
            return  # some element has no squeeze, and the plan takes other means
        self.cost = max(1 / 8, target.cost * self.most_slow / 2)  # only the slow path evaluates it

        narrow = target.dtype.is_floating_point and target.dtype != WORK and not target.discrete
        self.dtype, self.word = (torch.float32, torch.int32) if narrow else (WORK, torch.int64)
        cell, place = expand_counts(per_cell.long())
        width, largest = pick(strips.width / per_cell, cell), torch.finfo(self.dtype).max
        centre = torch.addcmul(pick(strips.cells.left, cell), width, place.to(WORK).add_(0.5))
        # As one complex number, a box's centre and width take a single look-up.
        self.table = torch.complex(
            *(v.clamp_(-largest, largest).to(self.dtype) for v in (centre, width))
        )

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        device = self.target.device
        if elements is None:
            elements = torch.arange(self.target.size, device=device)
        values = torch.empty(count, len(elements), dtype=self.dtype, device=device)
        first_box, unit = (elements << self.bits).to(self.word), 0.5 ** (8 * self.word.itemsize)
        for rows in spans(count, chunk_size(device) // 2 // len(elements)):
            out = values[rows].view(-1)
            words = random_bits(out.numel(), self.word, device, generator)
            box = words & (1 << self.bits) - 1
            if self.target.size > 1:
                box.view(-1, len(elements)).add_(first_box)
            pairs = self.table.index_select(0, box).view(self.dtype)
            torch.addcmul(pairs[::2], pairs[1::2], words.to(self.dtype), value=unit, out=out)

        self._replace_some(values.view(-1), elements, generator)
        return Proposals(values.floor_() if self.target.discrete else values, fresh=True)

    def _replace_some(self, values: Tensor, elements: Tensor, generator: Generator) -> None:
        """A proposal from the whole hat lies above the boxes with probability `slow_share`.

        If it is rejected there, the next one does so with that probability again, and otherwise
        is the draw from the boxes that stands in its place. All those tries are made at once.
        """
        device, single = values.device, self.target.size == 1

        def owners(positions: Tensor) -> Tensor | None:
            return None if single else pick(elements, positions % len(elements))

        def thinned(positions: Tensor, share: Tensor) -> Tensor:
            share = pick_shared(share, owners(positions))
            return positions[uniform(positions.shape, device, generator) < share]

        first = sparse_positions(len(values), self.most_slow, device, generator)
        tries = [first if single else thinned(first, self.slow_share / self.most_slow)]
        while len(tries[-1]):
            tries.append(thinned(tries[-1], self.slow_share))
        if len(tries) == 1:
            return
        sizes, rows = [len(positions) for positions in tries], owners(torch.cat(tries))
        proposals = self.strips.propose(rows, sum(sizes) if single else 1, generator)
        accepted = decide(proposals, rows, WRONG_MODE, generator).view(-1)
        draws = proposals.values.view(-1).to(self.dtype)
        for positions, own, kept in zip(
            tries[:-1], draws.split(sizes), accepted.split(sizes), strict=False
        ):
            values.index_copy_(0, positions, torch.where(kept, own, pick(values, positions)))


def _apportion(areas: Tensor, owner: Tensor, size: int, boxes: int) -> tuple[Tensor, Tensor]:
    """Each element's area of a box, and how many of its exactly `boxes` each cell holds."""
    total = segment_sum(areas, owner, size)
    cells = segment_sum(torch.ones_like(areas), owner, size)
    for lost in (cells / 2 + cells.sqrt(), cells + 1):  # a likely loss, and the greatest
        box_area = total / (boxes + lost)
        per_cell = (areas / pick(box_area, owner)).nan_to_num_(0.0).floor_()
        found = segment_sum(per_cell, owner, size)
        if (found >= boxes).all():
            break
    before = per_cell.long().cumsum(0) - per_cell - pick(found.long().cumsum(0) - found, owner)
    return box_area, per_cell.minimum(boxes - before).clamp_(min=0)
