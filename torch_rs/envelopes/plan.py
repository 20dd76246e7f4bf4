"""Chooses the cheapest exact method for a product, and keeps what it has set up."""

import math
from functools import cached_property

from torch_rs.engine.stage import Stage, Status
from torch_rs.envelopes.boxes import Boxes, box_bits
from torch_rs.envelopes.direct import Direct, Inverse
from torch_rs.envelopes.factor import FactorStage, Peaks
from torch_rs.envelopes.strips import Strips, StripsStage, block_size
from torch_rs.errors import Fault
from torch_rs.estimators.interval import Interval, is_invertible
from torch_rs.families.target import Target

# The costs of a hat, in proposals of the paper's method.
_STRIPS_PER_CALL = 20_000
_STRIPS_PER_ELEMENT = 40
_BOXES_FROM = 4096  # draws of each element
_MAX_BOXES = 1 << 21  # over the batch


def is_whole_family(target: Target) -> bool:
    alone = target.num_factors == len(target.terms) == 1
    return alone and target.window is None and not target.has_flat_factors


class Plan:
    """What it keeps saves time and never changes a choice, so that a seed repeats a call."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self._strips: dict[float, Strips] = {}  # by looseness
        self._boxes: Boxes | None = None
        self._strips_failed = False

    @cached_property
    def peaks(self) -> Peaks:
        return Peaks(self.target)

    def auto(self, count: int, recording: bool) -> Stage:
        target = self.target
        if is_whole_family(target):
            return Direct(target)
        if is_invertible(target):
            inverse = Inverse(target, self._after_inverse)
            # A record is to hold real proposals only, and one tail is not worth a wasted round.
            if not (recording or target.size < count) or Interval(target).is_accurate():
                return inverse
        if not target.proven:
            return self.factor()
        # Truncation costs the same wherever the bounds are, which only a hat achieves.
        if target.window is not None:
            return self.strips(count, recording)
        if self._pays(count * target.size, target.size) or self.peaks.usable is not True:
            return self._try_strips(count, recording) or FactorStage(self.peaks)
        return FactorStage(self.peaks, self._after_factor)

    def factor(self) -> FactorStage:
        self.peaks.require_usable()
        return FactorStage(self.peaks)

    def strips(self, count: float, recording: bool) -> Stage:
        target = self.target
        if count >= _BOXES_FROM and not recording and target.size << 9 <= _MAX_BOXES:
            bits = min(box_bits(int(count)), (_MAX_BOXES // target.size).bit_length() - 1)
            boxes = self._boxes
            if boxes is None or boxes.bits != bits:
                boxes = self._boxes = Boxes(target, bits)
            if boxes.most_slow < 0.5:
                return boxes
        keep = target.size * math.sqrt(count) <= block_size(target) or target.size == 1
        stage = StripsStage(target, count, self._kept_strips if keep else None)
        if keep:
            self._kept_strips(stage.looseness)
        return stage

    def _kept_strips(self, looseness: float) -> Strips:
        if looseness not in self._strips:
            self._strips[looseness] = Strips(self.target, looseness)
        return self._strips[looseness]

    def _pays(self, proposals: float, elements: int) -> bool:
        return (
            proposals > _STRIPS_PER_CALL / self.target.num_factors + _STRIPS_PER_ELEMENT * elements
        )

    def _try_strips(self, count: float, recording: bool) -> Stage | None:
        """Strips, unless they cannot resolve a pole that the paper's method can propose from."""
        try:
            return None if self._strips_failed else self.strips(count, recording)
        except Fault as fault:
            one_pole = self.peaks.usable is True and not self.peaks.heights.isfinite().all()
            if fault.kind is not ValueError or not one_pole:
                raise
            self._strips_failed = True
            return None

    def _after_factor(self, status: Status) -> Stage | None:
        if status.round and self._pays(
            status.missing / status.rate + status.proposed, status.num_open
        ):
            return self._for_the_rest(status)
        return None

    def _after_inverse(self, status: Status) -> Stage:
        return (self._for_the_rest(status) if self.target.proven else None) or self.factor()

    def _for_the_rest(self, status: Status) -> Stage | None:
        count = status.missing / status.num_open
        if status.num_open * 2 > self.target.size:
            return self._try_strips(count, recording=True)
        return StripsStage(self.target, count, None)
