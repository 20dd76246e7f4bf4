"""Rejection under strips: how close a hat to build, for how many elements, and what to keep."""

import math
from contextlib import suppress
from functools import cached_property

from torch import Tensor

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.random import Generator
from torch_rs.engine.stage import LastChunk, Proposals, Stage, Status
from torch_rs.errors import Fault
from torch_rs.methods.equal_boxes import EqualBoxes, box_bits
from torch_rs.methods.method import HandOver, Job, Method, Problem
from torch_rs.methods.strip_hat import WRONG_MODE, Strips
from torch_rs.recording.recording import NoProof
from torch_rs.targets.proofs import with_proved_bounds
from torch_rs.targets.target import Target

_PER_CALL, _PER_ELEMENT = 20_000, 40  # the cost of a hat, in evaluations of one factor and of all
_WITH_A_PROOF = 10  # times as much
_BOXES_FROM = 4096  # draws of each element
_FEWEST_BOXES, _MAX_BOXES = 1 << 9, 1 << 21  # of one element, and over the batch
_MANY_FACTORS = 64
_FEW_ELEMENTS = 16  # whose hat is built at once, and kept


class ByStrips(Method):
    name, purposes, builds_hat = "strips", ("fresh", "rest"), True

    def __init__(self, problem: Problem, hand_over: HandOver | None) -> None:
        super().__init__(problem, hand_over)
        self._kept: dict[float, Strips] = {}  # by looseness
        self._boxes: EqualBoxes | None = None
        self._failed = self._tried = False

    @staticmethod
    def applies(problem: Problem) -> bool:
        return problem.is_product and not problem.target.event_shape

    def least_cost(self, job: Job) -> float:
        target = self.problem.target
        cost = _PER_CALL / max(target.num_factors, 1) + _PER_ELEMENT * job.size
        return cost if target.bounds_cells else _WITH_A_PROOF * cost

    def serves(self, job: Job) -> bool:
        """Raises `TooLoose` now, if the hat of a function would in a later call."""
        target = self.problem.bounded
        if (
            target is not None
            and self.problem.target.has_functions
            and not (self._tried or target.searched)
        ):
            for span in spans(target.size, block_size(target)):
                Strips(target.part(span), looseness_for(1))
            self._tried = True
        return target is not None and not self._failed

    def stage(self, job: Job) -> Stage | None:
        target = self.problem.bounded
        if target is None or self._failed:
            return None
        if 2 * job.size <= target.size:
            return StripsStage(target, job.count, None)
        try:
            return self._for_all(target, job)
        except Fault as fault:
            self._failed = fault.kind is ValueError and self._paper_may_succeed()
            if not self._failed:
                raise
            return None

    def _paper_may_succeed(self) -> bool:
        """Where strips fail for a factor's pole or its unknown shape, it can propose from that."""
        target, peaks = self.problem.target, self.problem.peaks
        if self.hand_over is None or target.has_functions or peaks.usable is not True:
            return False
        return not (target.bounds_cells and (target.window or peaks.heights.isfinite().all()))

    @cached_property
    def _closer(self) -> "ByStrips | None":
        """A promised mode bounds each factor alone, and a proof sees many slopes cancel."""
        target = self.problem.target
        promised = sum(t.num_factors for t in target.terms if t.bounds_cells and not t.explicit)
        if promised < _MANY_FACTORS or target.size > _FEW_ELEMENTS or target.searched:
            return None
        with suppress(NoProof, Fault, ValueError):
            return ByStrips(Problem(with_proved_bounds(target, despite_promises=True)), None)
        return None

    def _for_all(self, target: Target, job: Job) -> Stage | None:
        if self._closer is not None:
            try:
                return self._closer.stage(job)
            except Fault as fault:
                if fault.kind is not ValueError:
                    raise
        many = job.count >= _BOXES_FROM and target.size * _FEWEST_BOXES <= _MAX_BOXES
        if many and not (job.recording or target.searched):
            bits = min(box_bits(int(job.count)), (_MAX_BOXES // target.size).bit_length() - 1)
            if self._boxes is None or self._boxes.bits != bits:
                self._boxes = EqualBoxes(target, bits)
            if self._boxes.most_slow < 0.5:
                return self._boxes
        if target.size * math.sqrt(job.count) > block_size(target) and target.size > _FEW_ELEMENTS:
            return StripsStage(target, job.count, None)
        if (looseness := looseness_for(job.count)) not in self._kept:
            self._kept[looseness] = Strips(target, looseness)
        return StripsStage(target, job.count, self._kept[looseness])


def looseness_for(count: float) -> float:
    """Setup grows as 1 / looseness, and the wasted proposals as `count` times looseness.

    For a draw or two, a round of refinement costs more than all the proposals that it saves.
    """
    return 96.0 if count < 3 else 6 / 2 ** min(9, round(math.log2(count) / 2) - 1)


class StripsStage(Stage):
    """Builds the hat for each chunk of open elements. A small batch's hat is `kept`."""

    budget_remedy = "The factors contradict each other. Check their locations and scales."
    bound_remedy = WRONG_MODE

    def __init__(self, target: Target, count: float, kept: Strips | None, level: int = 0) -> None:
        self.target, self.count, self.kept, self.level = target, count, kept, level
        self.looseness = looseness_for(count * 4**level)
        # Spare proposals are cheap beside a second hat. With few factors the first is close.
        waste = min(self.looseness / 3, 1 + 2 * min(target.num_factors, 6))
        self.cost, self.rate = target.cost, 1 / (1 + waste)
        self.portable = target.explicit
        if kept is None:
            self.most_width = max(1, int(block_size(target) * min(1, self.looseness) / 4**level))
        self._of_chunk = LastChunk(lambda elements: Strips(target.take(elements), self.looseness))

    def advance(self, status: Status) -> Stage:
        """Elements that a hat leaves open for long get a closer one."""
        if self.kept is None and status.rate < 0.05 and self.level < 8:
            return StripsStage(self.target, self.count, None, self.level + 1)
        return self

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        if self.kept is not None:
            return self.kept.propose(elements, count, generator)
        return self._of_chunk(elements).propose(None, count, generator)


def block_size(target: Target) -> int:
    """How many elements get a loose hat at one time."""
    return min(1 << 17, int(chunk_size(target.device) / 24 / target.cost)) or 1
