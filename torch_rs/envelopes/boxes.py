"""The fast path for many draws: the area under the squeeze, cut into boxes of equal probability.

A draw is one random integer. Its high bits name a box and its low bits a place in the box. The
integers that name no box stand for the area between the boxes and the hat, and take the slow path.
"""

import copy
import math

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, chunk_size, spans
from torch_rs.engine.limits import Limits, Watch
from torch_rs.engine.loop import Loop
from torch_rs.engine.random import Generator, random_bits
from torch_rs.engine.segments import expand_counts, pick, segment_sum
from torch_rs.engine.slots import Slots
from torch_rs.engine.stage import Proposals, Stage, decide
from torch_rs.envelopes.strips import Strips, StripsStage
from torch_rs.families.target import Target

_MAX_BITS = 16  # a table of this many boxes still fits the cache


def box_bits(count: int) -> int:
    """The logarithm of the number of boxes that pays for `count` draws of an element."""
    return min(_MAX_BITS, (count // 8).bit_length())


class Boxes(Stage):
    sure = True

    def __init__(self, target: Target, bits: int) -> None:
        self.target, self.bits, boxes = target, bits, 1 << bits
        self.cost = target.cost / 16  # large chunks share the slow path's overhead
        # Each cell loses half a box to rounding, which balances the gap below the hat.
        self.strips = strips = Strips(target, 3 / math.sqrt(boxes), enough=target.size * boxes // 8)
        cells = strips.cells
        self.plain = copy.copy(strips)
        box_area = pick(strips.total(), cells.owner) / boxes
        per_cell = (strips.squeeze / box_area).floor_()
        strips.floor = per_cell * box_area
        strips.cover((strips.area - strips.floor).clamp_(min=0))
        used = segment_sum(per_cell, cells.owner, target.size)
        self.coverage = float(used.min()) / boxes

        narrow = target.dtype.is_floating_point and target.dtype != WORK and not target.discrete
        self.dtype, self.word = (torch.float32, torch.int32) if narrow else (WORK, torch.int64)
        self.place_bits = min(8 * self.word.itemsize - bits, 23 if narrow else 52)
        # Each element's row ends with one more "cell", of NaN: the boxes of the slow path.
        position = torch.arange(len(cells), device=target.device) + cells.owner
        size = len(cells) + target.size
        counts = torch.zeros(size, dtype=torch.int64, device=target.device).index_copy_(
            0, position, per_cell.long()
        )
        last = (
            segment_sum(torch.ones_like(cells.owner), cells.owner, target.size).add_(1).cumsum(0)
            - 1
        )
        counts.index_copy_(0, last, boxes - used.long())
        left = strips.width.new_full((size,), math.nan).index_copy_(0, position, cells.left)
        width = torch.zeros_like(left).index_copy_(0, position, strips.width / per_cell)
        cell, place = expand_counts(counts)
        width = pick(width, cell)
        half_step = 0.5**self.place_bits / 2
        largest = torch.finfo(self.dtype).max
        self.left = (
            torch.addcmul(pick(left, cell), width, place.to(WORK) + half_step)
            .clamp_(-largest, largest)
            .to(self.dtype)
        )
        self.width = width.clamp_(max=largest).to(self.dtype)

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        device = self.target.device
        if elements is None:
            elements = torch.arange(self.target.size, device=device)
        values = torch.empty(count, len(elements), dtype=self.dtype, device=device)
        # The signed high bits count from the middle of an element's row.
        middle = ((elements << self.bits) + (1 << self.bits - 1)).to(self.word)
        slow = []
        for rows in spans(count, chunk_size(device) // len(elements)):
            out = values[rows].view(-1)
            words = random_bits(len(out), self.word, device, generator)
            box = (
                (words >> 8 * self.word.itemsize - self.bits)
                .view(-1, len(elements))
                .add_(middle)
                .view(-1)
            )
            place = words.bitwise_and_((1 << self.place_bits) - 1).to(self.dtype)
            left, width = self.left.index_select(0, box), self.width.index_select(0, box)
            torch.addcmul(left, width, place, value=0.5**self.place_bits, out=out)
            slow.append(out.isnan().nonzero()[:, 0] + rows.start * len(elements))
        positions = torch.cat(slow)
        if len(positions):
            draws = self._slow_draws(pick(elements, positions % len(elements)), generator)
            values.view(-1).index_copy_(0, positions, draws.to(self.dtype))
        return Proposals(values.floor_() if self.target.discrete else values)

    def _slow_draws(self, owners: Tensor, generator: Generator) -> Tensor:
        """Propose above the boxes. Where that is rejected, start again with a whole draw."""
        proposals = self.strips.propose(owners, 1, generator)
        rejected = (~decide(proposals, owners, StripsStage.bound_remedy, generator))[0].nonzero()[
            :, 0
        ]
        if not len(rejected):
            return proposals.values[0]
        single = self.target.size == 1
        shape = (len(rejected), 1) if single else (1, len(rejected))
        slots = Slots(*shape, torch.Size(), WORK, self.target.device)
        loop = Loop(slots, Watch(Limits(progress=False), slots.missing), generator)
        loop.sources = None if single else pick(owners, rejected)
        loop.run(StripsStage(self.target, 1e4, lambda _: self.plain))
        return proposals.values[0].index_copy_(0, rejected, slots.values.view(-1))
