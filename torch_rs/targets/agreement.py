"""Holds our translation of a function against the function itself.

The hat and the acceptance test both come from the translation, so no other check could notice a
wrong one. The two may differ by the function's own rounding, where ours is the formula's value.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_rs.bounds.peak import REACH
from torch_rs.bounds.program import Program
from torch_rs.bounds.recording import NoProof, Recording, Slot, Step, aten, leaves
from torch_rs.engine.device import WORK, spans
from torch_rs.engine.limits import poll
from torch_rs.errors import warn
from torch_rs.targets.log_factor import REPLAYED, LogFactor, width_of

Weight = Callable[[Tensor, Tensor], Tensor]  # the other factors' log density, at points of elements

_NUMBERS = 1 << 14  # that the points of the setup may compute, unless those are the fewest
_FEWEST, _MOST = 24, 192  # points
_SECTIONS, _ROUNDS, _SEGMENTS = 16, 7, 16  # of the search for the sides of a branch
_VANISHED = -1e30  # a log density, below which float32 may overflow
_NEGLIGIBLE, _UNDERFLOWN = 20.0, 750.0  # in the log, below the highest point
_REMOTE = 1e8  # a point, at which a remainder has lost half of its digits
_NOTICEABLE = 0.05  # an error of a log density
_TRIALS = 6  # of other roundings
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall on no special place
_KINKS = {aten.clamp, aten.clamp_min, aten.clamp_max, aten.maximum, aten.minimum, aten.abs}
_KINKS |= {aten.relu, aten.hardtanh, aten.nan_to_num, aten.softplus}
_UNROUNDED = _KINKS - {aten.softplus} | {aten.where, aten.masked_fill, aten.neg, aten.clone}
_FAILURES = (RuntimeError, ValueError, IndexError, ArithmeticError)


class Disagreement(NoProof):
    """The translation is wrong, and so the recording may be."""


@dataclass(eq=False)
class Translation:
    """Points are `(count, *event)`, each for one of the function's flat `elements`."""

    factor: LogFactor
    recording: Recording
    program: Program | None  # or else the recording is replayed
    _warned: bool = False

    def validate(
        self, centre: Tensor, scale: Tensor, ends: Tensor, elements: Tensor, weight: Weight
    ) -> None:
        """On a line through the support of each of a few elements, and around each branch.

        `centre` and `scale` are `(elements, *event)`, and `ends` is two of those.
        """
        points = _NUMBERS // width_of(self.recording)
        count = max(min(points, _MOST) // len(elements), _FEWEST)
        lines, columns = self._whole(_spread(centre, scale, ends, count)), _columns(elements, count)
        sides, owners = self._around_branches(lines, columns, elements)
        x, columns = torch.cat([lines.flatten(0, 1), sides]), torch.cat([columns.flatten(), owners])
        self.require_agreement(x, elements[columns], lambda: weight(x, columns), drawn=False)

    def require_agreement(
        self,
        x: Tensor,
        elements: Tensor,
        weight: Callable[[], Tensor | float] = float,
        drawn: bool = True,
    ) -> None:
        """`weight` gives the other factors' log density at these points, which may be `drawn`."""
        ours, theirs = self._both(x, elements)
        suspect = ~self._close(ours, theirs)
        if not suspect.any():
            return
        # Far out, either may have lost its digits, and it does not matter.
        flat, overflown = x.reshape(len(x), -1), torch.zeros_like(suspect)
        if self.program is not None:
            overflown = self.program.take(elements).saturates(flat)
        heights = (ours.fmax(theirs) + weight()).nan_to_num(-math.inf, math.inf, -math.inf)
        depth = heights.masked_fill(heights == math.inf, -math.inf).max() - heights
        blurred = overflown | (flat.abs() > _REMOTE).any(1)
        suspect &= ~(depth > torch.where(blurred, _NEGLIGIBLE, _UNDERFLOWN))
        places = suspect.nonzero()[:, 0]
        for span in spans(len(places), REPLAYED // _TRIALS // width_of(self.recording)):
            own = places[span]
            rounding = self._is_rounding(x[own], elements[own], ours[own], theirs[own])
            gap = (ours[own] - theirs[own]).abs().nan_to_num(math.inf)
            if drawn and (rounding & (gap > _NOTICEABLE) & (depth[own] < _NEGLIGIBLE / 2)).any():
                self._warn_of_rounding()
            for place in own[overflown[own] | ~rounding]:
                point, value = x[place], ours[place]
                try:
                    plain = self.factor.plainly(point, elements[place], otherwise=value)
                except _FAILURES:
                    continue
                if not self._close(value, plain):
                    where = f"at {float(point):.7g}" if not point.dim() else "at one point"
                    raise Disagreement(
                        f"is {float(plain):.7g} {where}, where our translation of it is "
                        f"{float(value):.7g}"
                    )

    def _warn_of_rounding(self) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"the {self.factor.name} loses its digits to rounding where its mass lies. The "
                "draws follow its formula, and not its values in floats. Write it in logs."
            )

    def _whole(self, x: Tensor) -> Tensor:
        return x.round() if self.factor.discrete else x

    def _both(self, x: Tensor, elements: Tensor, depth: int = 3) -> tuple[Tensor, Tensor]:
        """Ours and the function's. Points at which an operation raises tell nothing."""
        try:
            if self.program is None:
                ours = self.factor.replayed(self.recording, x, elements)
            else:
                parts = spans(len(x), REPLAYED // self.program.width)
                flat, program = x.reshape(len(x), -1), self.program
                ours = torch.cat([program.take(elements[span])(flat[span]) for span in parts])
            return ours, self.factor.called(x, elements, otherwise=ours)
        except _FAILURES:
            if not depth or len(x) < 2:
                return x.new_zeros(len(x)), x.new_zeros(len(x))
        halves = zip(x.chunk(2), elements.chunk(2), strict=True)
        first, second = (self._both(*half, depth - 1) for half in halves)
        return torch.cat([first[0], second[0]]), torch.cat([first[1], second[1]])

    def _close(self, ours: Tensor, theirs: Tensor) -> Tensor:
        folded = 0.0 if self.program is None else self.program.output.offset.abs().max()
        relative = max(1e-8, 16 * self.recording.eps)
        allowed = 1e-6 + relative * (1 + ours.abs().fmin(theirs.abs())) + 1e-12 * folded
        nothing = ~(ours > _VANISHED) & ~((theirs > _VANISHED) & (theirs < 1e200))
        return (
            ((ours - theirs).abs() <= allowed) | (nothing & (theirs != math.inf)) | (ours == theirs)
        )

    # Both sides of each comparison and clamp

    @cached_property
    def _branches(self) -> Recording | None:
        """Its outputs are pairs, which are equal on one side of a kink, or twice a jump's value."""
        pairs: list[Slot] = []
        for step in self.recording.steps:
            result, operands = step.results[0], step.operands()
            if result.on_unknown and step.jumps:
                pairs += [result, result]
            elif result.on_unknown and step.op.overloadpacket in _KINKS:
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
            except _FAILURES:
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

    # The function's own rounding

    def _is_rounding(self, x: Tensor, elements: Tensor, ours: Tensor, theirs: Tensor) -> Tensor:
        """Whether other roundings move the function as far, or it has lost all of its digits."""
        trials = torch.arange(_TRIALS + 1, dtype=WORK, device=x.device).repeat_interleave(len(x))
        x, elements = x.repeat(_TRIALS + 1, *[1] * (x.dim() - 1)), elements.repeat(_TRIALS + 1)
        if not self.factor.discrete:
            wobble = 4 * self.recording.eps * (2.4 * trials).sin()
            x = x * (1 + wobble.view(-1, *[1] * (x.dim() - 1)))
        density = self.recording.only(self.recording.outputs[:1])

        def disturbed(trial: Tensor, *inputs: Tensor) -> list[Tensor]:
            rounding = _Disturbance(trial)
            (value,) = density.replay(*inputs, rounding=rounding)
            return [value, rounding.lost.expand(value.shape)]

        try:
            found = self.factor.replay(density, x, elements, disturbed, trials)
        except _FAILURES:
            return torch.zeros_like(ours, dtype=torch.bool)
        values, lost = (part.reshape(_TRIALS + 1, -1) for part in found)
        same = (values[1:] == values[0]) | (values[1:].isnan() & values[0].isnan())
        noise = (values[1:] - values[0]).abs().nan_to_num(math.inf, math.inf).masked_fill(same, 0)
        gap = (ours - theirs).abs().nan_to_num(math.inf, math.inf)
        return (gap <= 4 * noise.amax(0)) | (lost.any(0) & ~theirs.isfinite())


class _Disturbance:
    """Rounds each result to its dtype, a few last digits away unless `trial` is 0."""

    def __init__(self, trial: Tensor) -> None:
        self.trial = trial
        self.lost = trial < 0  # whether ordinary numbers have overflowed, underflowed or cancelled

    def __call__(self, step: Step, operands: list[object], result: Tensor) -> Tensor:
        slot, op = step.results[0], step.op
        moves = op.is_view or op.overloadpacket in (aten.index, aten.cat, aten.stack, aten.gather)
        if moves or op.overloadpacket in _UNROUNDED or not result.is_floating_point():
            return result
        info, share = torch.finfo(slot.dtype), 2 * (self.trial * slot.number * _GOLDEN * 6).sin()
        size = result.abs().clamp(min=info.tiny) * (result != 0) * result.isfinite()
        result = (result + share * info.eps * size.nan_to_num(0.0)).to(slot.dtype).to(WORK)
        extreme = result.isinf() | (result.abs() < info.tiny)
        for operand in leaves(operands):
            if isinstance(operand, Tensor) and operand.is_floating_point():
                ordinary = operand.isfinite() & (operand != 0)
                extreme = extreme & (ordinary if torch.Tag.pointwise in op.tags else ordinary.any())
        self.lost = self.lost | extreme.any()
        return result


def _equal(result: Tensor, operand: Tensor) -> Tensor:
    """For each of many points. The operand may have been broadcast."""
    return result == operand[(slice(None), *[None] * (result.dim() - operand.dim()))]


def _irregular(count: int, like: Tensor) -> Tensor:
    return (torch.arange(1, count + 1, dtype=WORK, device=like.device) * _GOLDEN) % 1


def _columns(elements: Tensor, count: int) -> Tensor:
    return torch.arange(len(elements), device=elements.device).expand(count, -1)


def _spread(centre: Tensor, scale: Tensor, ends: Tensor, count: int) -> Tensor:
    """`(count, elements, *event)`: most within some scales, and the rest out to the ends."""
    line = torch.linspace(-1, 1, count, dtype=WORK, device=centre.device) + _GOLDEN / count**2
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
