"""Chooses the cheapest exact method for a product, and keeps what it has set up."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from torch_rs.engine.stage import Stage, Status
from torch_rs.envelopes.best_factor import FactorStage, Peaks
from torch_rs.envelopes.direct import Direct, Inverse
from torch_rs.envelopes.equal_boxes import Boxes, box_bits
from torch_rs.envelopes.strips import Strips, StripsStage, block_size
from torch_rs.errors import Fault
from torch_rs.integration.closed_form import Interval, is_invertible
from torch_rs.targets.target import Target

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
        """The cheapest of `METHODS` that applies, and among equals the first."""
        for method in sorted(METHODS, key=lambda method: method.cost(self.target, count)):
            if method.applies(self, count, recording) and (
                stage := method.start(self, count, recording)
            ):
                return stage
        return self.factor()  # the last resort, which says why if it does not apply either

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

    def try_strips(self, count: float, recording: bool) -> Stage | None:
        """Strips, unless they cannot resolve a pole that the paper's method can propose from."""
        try:
            return None if self._strips_failed else self.strips(count, recording)
        except Fault as fault:
            one_pole = self.peaks.usable is True and not self.peaks.heights.isfinite().all()
            if fault.kind is not ValueError or not one_pole or self.target.window is not None:
                raise
            self._strips_failed = True
            return None

    def after_inverse(self, status: Status) -> Stage:
        return (self.for_the_rest(status) if self.target.proven else None) or self.factor()

    def for_the_rest(self, status: Status) -> Stage | None:
        count = status.missing / status.num_open
        if status.num_open * 2 > self.target.size:
            return self.try_strips(count, recording=True)
        return StripsStage(self.target, count, None)


def _strips_cost(target: Target, elements: int) -> float:
    return _STRIPS_PER_CALL / max(target.num_factors, 1) + _STRIPS_PER_ELEMENT * elements


class _FactorThenStrips(FactorStage):
    """Hands the elements that stay open on to strips, once those would cost less."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.peaks)
        self.plan = plan

    def advance(self, status: Status) -> Stage:
        ahead = status.missing / status.rate + status.proposed
        pays = status.round and ahead > _strips_cost(self.target, status.num_open)
        return (self.plan.for_the_rest(status) if pays else None) or self


def _inverts(plan: Plan, count: int, recording: bool) -> bool:
    # A record is to hold real proposals only, and one tail is not worth a wasted round.
    target, must_be_accurate = plan.target, recording or plan.target.size < count
    return is_invertible(target) and (not must_be_accurate or Interval(target).is_accurate())


class Method(NamedTuple):
    """A way to draw. The arguments are the plan, the draws of each element, and `recording`."""

    name: str
    applies: Callable[[Plan, int, bool], bool]
    cost: Callable[[Target, int], float]  # in proposals of the paper's method
    start: Callable[[Plan, int, bool], Stage | None]  # None if the setup shows that it fails


METHODS = [
    Method(
        "the family's own sampler",
        lambda plan, *_: is_whole_family(plan.target),
        lambda target, count: 0,
        lambda plan, *_: Direct(plan.target),
    ),
    Method(
        "the inverse cdf",
        _inverts,
        lambda target, count: 0,
        lambda plan, *_: Inverse(plan.target, plan.after_inverse),
    ),
    Method(  # a truncation is to cost the same wherever its bounds are, which only a hat achieves
        "the best factor, and strips for the hard elements",
        lambda plan, *_: (
            plan.target.proven and not plan.target.window and plan.peaks.usable is True
        ),
        lambda target, count: count * target.size,
        lambda plan, *_: _FactorThenStrips(plan),
    ),
    Method(
        "strips",
        lambda plan, *_: plan.target.proven,
        lambda target, count: _strips_cost(target, target.size),
        Plan.try_strips,
    ),
]
