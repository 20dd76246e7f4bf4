"""Chooses the cheapest exact method for a product, and keeps what it has set up."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.device import spans
from torch_rs.engine.random import fixed_generator
from torch_rs.engine.stage import Stage, Status
from torch_rs.errors import Fault, TooLoose
from torch_rs.integration.closed_form import ClosedForm, is_invertible
from torch_rs.methods.best_factor import FactorStage, Peaks
from torch_rs.methods.direct import Direct, Inverse
from torch_rs.methods.equal_boxes import EqualBoxes, box_bits
from torch_rs.methods.fitted import MAX_DIMENSION, Fitted
from torch_rs.methods.planes import Planes, PlanesStage
from torch_rs.methods.strips import Strips, StripsStage, block_size, looseness_for
from torch_rs.normal_box.box import is_normal_box
from torch_rs.normal_box.tilt import Tilts
from torch_rs.normal_box.tilting import TiltingStage
from torch_rs.recording.recording import NoProof
from torch_rs.targets.function_terms import TOO_LOOSE, warn_of_search
from torch_rs.targets.proofs import with_proved_bounds, with_proved_peaks
from torch_rs.targets.target import Target
from torch_rs.targets.unconstrained import Unconstrained, unconstrained

# The costs of a hat, in proposals of the paper's method.
_STRIPS_PER_CALL = 20_000
_STRIPS_PER_ELEMENT = 40
_WITH_A_PROOF, _IN_SEVERAL_DIMENSIONS = 10, 20  # times as much
_PLANES_PER_CALL, _PLANES_PER_ELEMENT, _PLANES_PER_DRAW = 10_000, 10, 0.1
_HOPELESS = 1e-6  # an acceptance rate, below which a search is better than a proof
_BOXES_FROM = 4096  # draws of each element
_MAX_BOXES = 1 << 21  # over the batch
_MANY_FACTORS = 64
_FEW_ELEMENTS = 16  # whose hat is built at once, and kept


def is_whole_family(target: Target) -> bool:
    alone = target.num_factors == len(target.terms) == 1
    return alone and target.window is None and not target.has_flat_factors


class Plan:
    """What it keeps saves time and never changes a choice, so that a seed repeats a call."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self._strips: dict[float, Strips] = {}  # by looseness
        self._boxes: EqualBoxes | None = None
        self._strips_failed = self._hat_tried = False

    @cached_property
    def peaks(self) -> Peaks:
        """With peaks that are proved for unknown families, if the method needs them."""
        peaks = Peaks(self.target)
        needs_more = peaks.usable is not True and not self.target.explicit
        return Peaks(with_proved_peaks(self.target)) if needs_more else peaks

    @cached_property
    def bounded(self) -> Target | None:
        """The target with bounds on cells for all of its factors, if it is univariate."""
        try:
            return None if self.target.event_shape else with_proved_bounds(self.target)
        except NoProof:
            return None

    @cached_property
    def closer(self) -> "Plan | None":
        """A promised mode bounds each factor alone, and a proof sees many slopes cancel."""
        promised = sum(
            t.num_factors for t in self.target.terms if t.bounds_cells and not t.explicit
        )
        if promised < _MANY_FACTORS or self.target.size > _FEW_ELEMENTS or self.target.searched:
            return None
        try:
            return Plan(with_proved_bounds(self.target, despite_promises=True))
        except (NoProof, Fault, ValueError):
            return None

    @cached_property
    def tilts(self) -> Tilts:
        return Tilts(self.target)

    @cached_property
    def free(self) -> Unconstrained | None:
        return unconstrained(self.target)

    @cached_property
    def planes(self) -> Planes | None:
        free = self.free
        if free is None or isinstance(free.proof, NoProof):
            return None
        if not self.target.event_shape:  # strips do better, but for a log-concave density
            start = free.start
            if not free.proof.plane(start, free.proof.intervals(start - 1, start + 1)).touches:
                return None
        planes = Planes(free, free.proof)
        try:
            return planes if planes.is_useful() else None
        except Fault:
            if self.target.event_shape or self.target.has_flat_factors:
                raise
            return None  # strips reach farther

    @cached_property
    def fitted(self) -> Fitted | None:
        free = self.free
        if free is None or not self.target.event_shape or len(free.in_logs) > MAX_DIMENSION:
            return None
        if not self.target.searched:  # or else its function has warned
            warn_of_search(
                "this product", free.proof if isinstance(free.proof, NoProof) else TOO_LOOSE
            )
        return Fitted(free)

    @cached_property
    def needs_search(self) -> bool:
        """Whether no proved method serves a vector. No call changes this, nor so the label."""
        target = self.target
        if not target.event_shape or is_whole_family(target) or is_normal_box(target):
            return False
        if self.free is None or len(self.free.in_logs) > MAX_DIMENSION:
            return False
        if self.peaks.usable is True and (
            not target.has_functions or self._factor_rate(1 << 12) > 1e-3
        ):
            return False
        if self.planes is not None:
            return False
        return self.peaks.usable is not True or not self._factor_rate(1 << 18) > _HOPELESS

    def _factor_rate(self, numbers: int) -> float:
        """The lowest acceptance rate of the paper's method, from a pilot."""
        stage, generator = FactorStage(self.peaks), fixed_generator(self.target.device)
        count = max(64, int(numbers / self.target.size / stage.cost))
        return float(stage.propose(None, count, generator).log_probability().exp().mean(0).min())

    def _try_the_hat(self) -> None:
        """Raises `TooLoose` now, if the hat of a univariate function would in a later call."""
        target = self.target
        if self._hat_tried or not target.has_functions or target.event_shape:
            return
        if self.bounded is None or self.planes:
            return
        for span in spans(target.size, block_size(target)):
            elements = torch.arange(span.start, span.stop, device=target.device)
            Strips(self.bounded.take(elements), looseness_for(1))
        self._hat_tried = True

    @torch.no_grad()
    def exactness(self, auto: bool) -> str:
        """Of the methods that a call may take."""
        try:
            if self.target.searched or (auto and self.needs_search):
                return "searched"
            self._try_the_hat()
        except Fault as fault:  # any other is for the first draw to raise
            if isinstance(fault, TooLoose):
                raise
        unknown = not (self.target.bounds_cells or self.trusts_draws) and self.bounded is not None
        terms = (
            self.bounded.terms
            if unknown and self.bounded and not self._strips_failed
            else self.target.terms
        )
        return "promised" if any(term.exactness == "promised" for term in terms) else "proved"

    @property
    def trusts_draws(self) -> bool:
        """Whether no draw would rest on the `sample` or the `cdf` of an unknown class, unasked."""
        return all(
            term.exactness == "proved"
            or term.bounds_cells
            or getattr(term, "given_peak", None) is not None
            for term in self.target.terms
        )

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
        if self.closer is not None:
            try:
                return self.closer.strips(count, recording)
            except Fault as fault:
                if fault.kind is not ValueError:
                    raise
        target = self.bounded
        assert target is not None
        if (
            count >= _BOXES_FROM
            and not (recording or target.searched)
            and target.size << 9 <= _MAX_BOXES
        ):
            bits = min(box_bits(int(count)), (_MAX_BOXES // target.size).bit_length() - 1)
            boxes = self._boxes
            if boxes is None or boxes.bits != bits:
                boxes = self._boxes = EqualBoxes(target, bits)
            if boxes.most_slow < 0.5:
                return boxes
        keep = target.size * math.sqrt(count) <= block_size(target) or target.size <= _FEW_ELEMENTS
        stage = StripsStage(target, count, self._kept_strips if keep else None)
        if keep:
            self._kept_strips(stage.looseness)
        return stage

    def _kept_strips(self, looseness: float) -> Strips:
        assert self.bounded is not None
        if looseness not in self._strips:
            self._strips[looseness] = Strips(self.bounded, looseness)
        return self._strips[looseness]

    def try_strips(self, count: float, recording: bool) -> Stage | None:
        """Strips, unless they fail where the paper's method can propose from the cause."""
        try:
            return None if self._strips_failed else self.strips(count, recording)
        except Fault as fault:
            if (
                fault.kind is not ValueError
                or self.target.has_functions
                or self.peaks.usable is not True
            ):
                raise
            if self.target.bounds_cells and (
                self.target.window or self.peaks.heights.isfinite().all()
            ):
                raise
            self._strips_failed = True
            return None

    def after_inverse(self, status: Status) -> Stage:
        return self.for_the_rest(status) or self.factor()

    def for_the_rest(self, status: Status) -> Stage | None:
        """A hat for the elements that a method without one has left open."""
        count = status.missing / status.num_open
        if self.target.event_shape:
            if self.planes:
                return self.planes.stage(count)
            return self.fitted if self.needs_search else None
        if self.bounded is None:
            return None
        if status.num_open * 2 > self.target.size:
            return self.try_strips(count, recording=True)
        return StripsStage(self.bounded, count, None)

    def for_the_normaliser(self) -> FactorStage | PlanesStage | Fitted:
        """A stage of a multivariate target, whose bound times its acceptance rate is the mass."""
        if self.peaks.usable is True and self._factor_rate(1 << 12) > 0.02:
            return FactorStage(self.peaks)
        if self.planes:
            return self.planes.stage(4096)
        return (
            self.fitted if self.target.has_functions or self.peaks.usable is not True else None
        ) or self.factor()


def _hat_cost(target: Target, elements: int) -> float:
    cost = _STRIPS_PER_CALL / max(target.num_factors, 1) + _STRIPS_PER_ELEMENT * elements
    return cost * (
        _IN_SEVERAL_DIMENSIONS
        if target.event_shape
        else 1
        if target.bounds_cells
        else _WITH_A_PROOF
    )


class _FactorThenHat(FactorStage):
    """Hands the elements that stay open on to a hat, once that would cost less."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.peaks)
        self.plan = plan

    def tries(self, status: Status, lacking: Tensor | None) -> int:
        tries = super().tries(status, lacking)
        return (
            tries
            if status.round or self.target.bounds_cells
            else min(tries, math.ceil(4096 / status.num_open))
        )

    def advance(self, status: Status) -> Stage:
        ahead = status.missing / status.rate + status.proposed
        pays = (
            status.round
            and ahead > _hat_cost(self.target, status.num_open)
            and (self.target.bounds_cells or status.rate < 0.2)
        )
        return (self.plan.for_the_rest(status) if pays else None) or self


def _may_propose(plan: Plan, *_: object) -> bool:
    target = plan.target
    if target.event_shape:
        return not target.searched and plan.peaks.usable is True
    if target.has_functions or (
        target.bounds_cells and target.window
    ):  # which is to cost the same anywhere
        return False
    return (
        plan.trusts_draws and Peaks(target).usable is True
        if not target.bounds_cells
        else plan.peaks.usable is True
    )


def _inverts(plan: Plan, count: int, recording: bool) -> bool:
    # A record is to hold real proposals only, and one tail is not worth a wasted round.
    target, must_be_accurate = plan.target, recording or plan.target.size < count
    if not is_invertible(target) or not (plan.trusts_draws or plan.bounded is None):
        return False
    return not must_be_accurate or ClosedForm(target).is_accurate()


class Method(NamedTuple):
    """A way to draw. The arguments are the plan, the draws of each element, and `recording`."""

    name: str
    applies: Callable[[Plan, int, bool], bool]
    cost: Callable[[Target, int], float]  # in proposals of the paper's method
    start: Callable[[Plan, int, bool], Stage | None]  # None if the setup shows that it fails


METHODS = [
    Method(
        "the family's own sampler",
        lambda plan, *_: (
            is_whole_family(plan.target) and (plan.trusts_draws or plan.bounded is None)
        ),
        lambda target, count: 0,
        lambda plan, *_: Direct(plan.target),
    ),
    Method(
        "the inverse cdf",
        _inverts,
        lambda target, count: 0,
        lambda plan, *_: Inverse(plan.target, plan.after_inverse),
    ),
    Method(
        "minimax tilting",
        lambda plan, *_: is_normal_box(plan.target),
        lambda target, count: 0,
        lambda plan, *_: TiltingStage(plan.tilts),
    ),
    Method(
        "the best factor, and a hat for the hard elements",
        _may_propose,
        lambda target, count: count * target.size if target.bounds_cells else 0,
        lambda plan, *_: _FactorThenHat(plan),
    ),
    Method(
        "planes on boxes",
        lambda plan, *_: (
            (bool(plan.target.event_shape) or plan.target.has_functions) and plan.planes is not None
        ),
        lambda target, count: (
            _PLANES_PER_CALL + (_PLANES_PER_ELEMENT + _PLANES_PER_DRAW * count) * target.size
        ),
        lambda plan, count, _: plan.planes.stage(count) if plan.planes else None,
    ),
    Method(
        "strips",
        lambda plan, *_: plan.bounded is not None,
        lambda target, count: _hat_cost(target, target.size),
        Plan.try_strips,
    ),
    Method(
        "a fitted proposal",
        lambda plan, *_: True,
        lambda *_: math.inf,
        lambda plan, *_: plan.fitted,
    ),
]
