"""The points at which a translation is held against its function, before any draw."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.limits import poll
from torch_rs.engine.magnitudes import REACH
from torch_rs.readers.log_factor import FAILURES, REPLAYED, LogFactor, width_of
from torch_rs.recording.recording import Recording, Slot, aten

_NUMBERS = 1 << 14  # that the points may compute, unless they are the fewest
_FEWEST, _MOST = 24, 192  # points
_SECTIONS, _ROUNDS, _SEGMENTS = 16, 7, 16  # of the search for the sides of a branch
GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall on no special place
KINKS = {aten.clamp, aten.clamp_min, aten.clamp_max, aten.maximum, aten.minimum, aten.abs}
KINKS |= {aten.relu, aten.hardtanh, aten.nan_to_num, aten.softplus}


@dataclass
class Witnesses:
    factor: LogFactor
    recording: Recording

    def find(
        self, centre: Tensor, scale: Tensor, ends: Tensor, elements: Tensor
    ) -> tuple[Tensor, Tensor]:
        """On a line through the support of each of a few elements, and around each branch.

        `centre` and `scale` are `(elements, *event)`, and `ends` is two of those. Returns the
        points, and for each the place of its element.
        """
        points = _NUMBERS // width_of(self.recording)
        count = max(min(points, _MOST) // len(elements), _FEWEST)
        lines = self._whole(_spread(centre, scale, ends, count))
        columns = torch.arange(len(elements), device=elements.device).expand(count, -1)
        sides, owners = self._around_branches(lines, columns, elements)
        return torch.cat([lines.flatten(0, 1), sides]), torch.cat([columns.flatten(), owners])

    def _whole(self, x: Tensor) -> Tensor:
        return x.round() if self.factor.discrete else x

    @cached_property
    def _branches(self) -> Recording | None:
        """Its outputs are pairs, which are equal on one side of a kink, or twice a jump's value."""
        pairs: list[Slot] = []
        for step in self.recording.steps:
            result, operands = step.results[0], step.operands()
            if result.on_unknown and step.jumps:
                pairs += [result, result]
            elif result.on_unknown and step.op.overloadpacket in KINKS:
                pairs += [result, operands[0]]
        return self.recording.only(pairs) if pairs else None

    def _signature(self, x: Tensor, elements: Tensor) -> Tensor:
        """A number that changes whenever a branch does."""
        assert self._branches is not None
        poll()
        found, slots = self.factor.replay(self._branches, x, elements), self._branches.outputs
        states = [
            (a if slots[2 * place] is slots[2 * place + 1] else _equal(a, b)).reshape(len(x), -1)
            for place, (a, b) in enumerate(zip(found[::2], found[1::2], strict=True))
        ]
        state = torch.cat([part.to(WORK) for part in states], 1).nan_to_num(0.5).clamp(-1e9, 1e9)
        return (state * (1 + _irregular(state.shape[1], state))).sum(1)

    def _around_branches(
        self, lines: Tensor, columns: Tensor, elements: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Points ever nearer to where a branch changes between neighbours, and their columns."""
        found = [(lines[0, :0], columns[0, :0])]
        if self._branches is None:
            return found[0]
        most = max(1, min(_SEGMENTS, REPLAYED // _SECTIONS // width_of(self._branches)))
        shares = (torch.arange(_SECTIONS + 1, dtype=WORK, device=lines.device) / _SECTIONS) ** 1.03
        for done in range(_ROUNDS + 1):
            try:
                states = self._signature(lines.flatten(0, 1), elements[columns.flatten()])
            except FAILURES:
                break
            changes = (states.view(columns.shape).diff(dim=0) != 0).nonzero()
            if not len(changes):
                break
            rows, own = changes[:: -(-len(changes) // most)].unbind(1)
            left, right, column = lines[rows, own], lines[rows + 1, own], columns[0, own]
            if done in (1, 3, _ROUNDS):
                found += [(left, column), (right, column)]
            lines = self._whole(torch.lerp(left, right, shares.view(-1, *[1] * left.dim())))
            columns = column.expand(_SECTIONS + 1, -1)
        points, owners = zip(*found, strict=True)
        return torch.cat(points), torch.cat(owners)


def _equal(result: Tensor, operand: Tensor) -> Tensor:
    """For each of many points. The operand may have been broadcast."""
    return result == operand[(slice(None), *[None] * (result.dim() - operand.dim()))]


def _irregular(count: int, like: Tensor) -> Tensor:
    return (torch.arange(1, count + 1, dtype=WORK, device=like.device) * GOLDEN) % 1


def _spread(centre: Tensor, scale: Tensor, ends: Tensor, count: int) -> Tensor:
    """`(count, elements, *event)`: most within some scales, and the rest out to the ends."""
    line = torch.linspace(-1, 1, count, dtype=WORK, device=centre.device) + GOLDEN / count**2
    beyond = ((line.abs() - 0.7).clamp(min=0) / 0.3) ** 3
    radius = (5 * line).sinh() / 2 * (beyond * math.log(REACH)).exp()
    offsets = radius.view(-1, *[1] * centre.dim()) * scale
    if centre[0].numel() > 1:
        turns = _irregular(count * centre[0].numel(), centre).view(count, 1, *centre.shape[1:])
        offsets = offsets * (997 * turns).sin()
    low, high = ends.clamp(-REACH, REACH)
    room = torch.where(offsets < 0, low, high) - centre
    share = (offsets / room).nan_to_num(0.0).abs().clamp(max=1e9)
    return centre + room * (share / (1 + share))
