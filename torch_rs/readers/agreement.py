"""Holds our translation of a function against the function itself.

The hat and the acceptance test both come from the translation, so no other check could notice a
wrong one. The two may differ by the function's own rounding, where ours is the formula's value.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_rs.engine.device import spans
from torch_rs.engine.magnitudes import OVERFLOW
from torch_rs.errors import Refuted, warn
from torch_rs.program.program import Program
from torch_rs.readers.function_families import Effort
from torch_rs.readers.log_factor import FAILURES, REPLAYED, LogFactor, width_of
from torch_rs.readers.round_off import TRIALS, is_rounding
from torch_rs.readers.witnesses import Witnesses
from torch_rs.recording.recording import NoProof, Recording

PointWeight = Callable[[Tensor, Tensor], Tensor]  # the other factors' log density, for elements

_VANISHED = -1e30  # a log density, below which float32 may overflow
_NEGLIGIBLE, _UNDERFLOWN = 20.0, 750.0  # in the log, below the high points
_REMOTE = 1e8  # a point, at which a remainder has lost half of its digits
_NOTICEABLE = 0.05  # an error of a log density


class Disagreement(NoProof):
    """The translation is wrong, and so the recording may be."""


@dataclass
class FunctionNotes:
    """What one function has shown in earlier calls."""

    effort: Effort = field(default_factory=Effort)
    given_up: str | None = None  # why its proof is of no use
    refuted: bool = False  # whether its recording is of no use either
    warned: bool = False


@dataclass(eq=False)
class Translation:
    """The best form of a function that we may use: a program, a recording, or neither.

    Points are `(count, *event)`, each for one of the function's flat `elements`.
    """

    factor: LogFactor
    notes: FunctionNotes
    point: Tensor  # at which it is recorded
    recording: Recording | None = None
    program: Program | None = None
    flaw: NoProof | None = None  # why there is no program
    _warned: bool = False

    @classmethod
    def of(
        cls,
        factor: LogFactor,
        notes: FunctionNotes,
        point: Tensor,
        lower: Callable[[Recording], Program],
    ) -> "Translation":
        """It is for the caller to `validate` it."""
        made = cls(factor, notes, point)
        try:
            made.recording = None if notes.refuted else factor.record(point)
            program = None if made.recording is None else lower(made.recording)
            if notes.given_up is not None:
                raise NoProof(notes.given_up)
            made.program = program
        except NoProof as flaw:
            made.flaw = flaw
        return made

    @property
    def is_in_use(self) -> bool:
        """Whether any value will come from our own form. One that takes many points is called."""
        return self.program is not None or (
            self.recording is not None and self.factor.whole is None
        )

    def is_current(self) -> bool:
        """Whether the function does what it did, with the same numbers."""
        try:
            return self.recording is not None and self.recording.matches(
                self.factor.record(self.point)
            )
        except NoProof:
            return False

    def validate(
        self, centre: Tensor, scale: Tensor, ends: Tensor, elements: Tensor, weight: PointWeight
    ) -> None:
        """At setup, on the `Witnesses`."""
        assert self.recording is not None
        x, columns = Witnesses(self.factor, self.recording).find(centre, scale, ends, elements)
        with suppress(Refuted):
            self.review(x, elements[columns], lambda: weight(x, columns), drawn=False)

    def review(
        self,
        x: Tensor,
        elements: Tensor,
        weight: Callable[[], Tensor | float] = float,
        drawn: bool = True,
    ) -> None:
        """`weight` gives the other factors' log density at these points, which may be `drawn`."""
        try:
            if self.is_in_use:
                self._require_agreement(x, elements, weight, drawn)
        except Disagreement as flaw:
            self.recording, self.program, self.flaw = None, None, flaw
            self.notes.given_up, self.notes.refuted = str(flaw), True
            self.factor.checks.passed = False
            raise Refuted(ValueError, str(flaw), "Please report it.") from None

    def _require_agreement(
        self, x: Tensor, elements: Tensor, weight: Callable[[], Tensor | float], drawn: bool
    ) -> None:
        assert self.recording is not None
        ours, theirs, compared = self._both(x, elements)
        if not (compared or drawn):
            raise Disagreement("raises an error at the points where we check our translation of it")
        suspect = ~self._close(ours, theirs)
        if not suspect.any():
            return
        # Far out, either may have lost its digits, and it does not matter.
        flat, overflown = x.reshape(len(x), -1), torch.zeros_like(suspect)
        if self.program is not None:
            overflown = self.program.take(elements).saturates(flat)
        depth = _depths(ours.fmax(theirs) + weight(), drawn)
        blurred = overflown | (flat.abs() > _REMOTE).any(1)
        places = (suspect & ~(depth > torch.where(blurred, _NEGLIGIBLE, _UNDERFLOWN))).nonzero()
        for span in spans(len(places), REPLAYED // TRIALS // width_of(self.recording)):
            own = places[span, 0]
            found = x[own], elements[own], ours[own], theirs[own]
            excused = is_rounding(self.factor, self.recording, *found) & ~overflown[own]
            for place in own[~excused]:
                self._confirm(x[place], elements[place], ours[place])
            gap = (ours[own] - theirs[own]).abs().nan_to_num(math.inf)
            if drawn and (excused & (gap > _NOTICEABLE) & (depth[own] < _NEGLIGIBLE / 2)).any():
                self._warn_of_rounding()

    def _confirm(self, point: Tensor, element: Tensor, ours: Tensor) -> None:
        """A plain call has the last word, and not one under `vmap`."""
        try:
            plain = self.factor.plainly(point, element, otherwise=ours)
        except FAILURES:
            return
        if not self._close(ours, plain):
            where = f"at {float(point):.7g}" if not point.dim() else "at one point"
            raise Disagreement(
                f"is {float(plain):.7g} {where}, where our translation of it is {float(ours):.7g}"
            )

    def _warn_of_rounding(self) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"the {self.factor.name} loses its digits to rounding where its mass lies. The "
                "draws follow its formula, and not its values in floats. Write it in logs."
            )

    def _both(self, x: Tensor, elements: Tensor, depth: int = 3) -> tuple[Tensor, Tensor, bool]:
        """Ours and the function's, or zeros where an operation raises; and whether any are left."""
        assert self.recording is not None
        try:
            if self.program is None:
                ours = self.factor.replayed(self.recording, x, elements)
            else:
                parts = spans(len(x), REPLAYED // self.program.width)
                flat, program = x.reshape(len(x), -1), self.program
                ours = torch.cat([program.take(elements[span])(flat[span]) for span in parts])
            return ours, self.factor.called(x, elements, otherwise=ours), True
        except FAILURES:
            if not depth or len(x) < 2:
                return x.new_zeros(len(x)), x.new_zeros(len(x)), False
        halves = zip(x.chunk(2), elements.chunk(2), strict=True)
        first, second = (self._both(*half, depth - 1) for half in halves)
        ours, theirs = torch.cat([first[0], second[0]]), torch.cat([first[1], second[1]])
        return ours, theirs, first[2] or second[2]

    def _close(self, ours: Tensor, theirs: Tensor) -> Tensor:
        assert self.recording is not None
        folded = 0.0 if self.program is None else self.program.output.offset.abs().max()
        relative = max(1e-8, 16 * self.recording.eps)
        allowed = 1e-6 + relative * (1 + ours.abs().fmin(theirs.abs())) + 1e-12 * folded
        nothing = ~(ours > _VANISHED) & ~((theirs > _VANISHED) & (theirs < OVERFLOW))
        return (
            ((ours - theirs).abs() <= allowed) | (nothing & (theirs != math.inf)) | (ours == theirs)
        )


def _depths(heights: Tensor, drawn: bool) -> Tensor:
    """Below the highest proposal. At setup the highest fifth of the points do not count.

    Those may lie in a tail that rises, and that another function holds down.
    """
    heights = heights.nan_to_num(-math.inf, math.inf, -math.inf)
    finite = heights.masked_fill(heights == math.inf, -math.inf)
    high = finite.topk(1 if drawn else len(finite) // 5 + 1).values
    return high.masked_fill(high == -math.inf, math.inf).min().minimum(high[0]) - heights
