"""Rejection under a hat of planes on boxes."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_rs.engine.loop import inner_draws
from torch_rs.engine.random import Generator, uniform
from torch_rs.engine.segments import Lottery, pick
from torch_rs.engine.stage import ExactStage, Proposals, Stage, Status, check_bound
from torch_rs.errors import Fault, among
from torch_rs.methods.box_hat import MAX_CORNERS, BoxHat, TooManyBoxes, affordable_elements
from torch_rs.methods.boxes import draw_under
from torch_rs.methods.frame import Frame
from torch_rs.methods.method import Job, Method, Problem, waste
from torch_rs.program.program import Program
from torch_rs.recording.recording import NoProof
from torch_rs.targets.unconstrained import Unconstrained

_PER_CALL, _IN_SEVERAL_DIMENSIONS = 10_000, 20  # the cost of a hat, and how many times as much


class PlanesOnBoxes(Method):
    """A batch that is too large for one hat gets one for each `width` elements."""

    name, purposes, builds_hat = "planes on boxes", ("fresh", "rest", "mass"), True

    @staticmethod
    def applies(problem: Problem) -> bool:
        return (
            not problem.is_product
            or bool(problem.target.event_shape)
            or problem.target.has_functions
        )

    def least_cost(self, job: Job) -> float:
        """The setup grows with the orthants. On each, a plane over a normal wastes 30% an axis.

        A model's other method is the prior, for weak data, whose posterior is far from normal.
        """
        dimension, growth = min(self.problem.dimension, 20), 1.3 if self.problem.is_product else 1.6
        setup = _PER_CALL * (_IN_SEVERAL_DIMENSIONS if dimension > 1 else 1)
        per_draw = growth**dimension - growth + 0.1
        return setup + job.size * (10 + 60 * (2**dimension - 2) + job.count * per_draw)

    def cost(self, job: Job, stage: Stage) -> float:
        return waste(job, stage.rate) if not self.problem.is_product else 0.0

    def serves(self, job: Job) -> bool:
        return self._hats is not None

    def stage(self, job: Job) -> Stage | None:
        if (hats := self._hats) is None:
            return None
        return (
            hats.part(0).stage(job.count)
            if hats.width >= self.problem.size
            else _InParts(hats, job)
        )

    @cached_property
    def _hats(self) -> "_Hats | None":
        problem, target = self.problem, self.problem.unconstrained
        if target is None or isinstance(program := target.proof, NoProof):
            return None
        has_strips = problem.is_product and not problem.target.event_shape
        start = target.start
        if has_strips and not program.plane(start, program.intervals(start - 1, start + 1)).touches:
            return None  # strips do better, but for a log-concave density
        width = min(affordable_elements(program), target.size)
        while width:
            try:
                hats = _Hats(target, width, problem.can_search)
                return hats if all(hats.part(number).first for number in hats.numbers) else None
            except TooManyBoxes:
                width //= 4
            except NoProof as reason:
                target.proof = reason
                break
            except Fault:
                if not has_strips or problem.target.has_flat_factors:
                    raise
                break  # strips reach farther
        return None


class Planes:
    """The hats of one target. Each follows from the first and a count, so a seed repeats a call."""

    def __init__(self, target: Unconstrained, can_search: bool) -> None:
        assert isinstance(target.proof, Program)
        hats = (BoxHat.of(frame, can_search) for frame in Frame.each(target, target.proof))
        self.first = next(filter(None, hats), None)
        self._stages: dict[tuple[int, bool], PlanesStage] = {}

    def stage(self, count: float, trusting: bool = True) -> "PlanesStage":
        assert self.first is not None
        key = round(math.log(max(count, 1), 4)), trusting
        if key not in self._stages:
            hat = self.first.refined(4.0 ** key[0], trusting) if key != (0, True) else self.first
            self._stages[key] = PlanesStage(self, hat, trusting)
        return self._stages[key]


class PlanesStage(Stage):
    budget_remedy = "Its proved bound is too loose. Raise max_rejections, or use NUTS."
    bound_remedy = "A proved bound has failed, which is a fault of torch_rs. Please report it."
    portable = True

    def __init__(self, planes: Planes, hat: BoxHat, trusting: bool) -> None:
        self.planes, self.frame, self.trusting = planes, hat.frame, trusting
        self.cost = max(hat.frame.program.width / 2, 2 * hat.frame.program.dimension)
        boxes, log_total = hat.boxes.take(hat.boxes.owner.argsort(stable=True)), hat.log_mass()
        boxes = boxes.take(boxes.log_mass > -math.inf)
        own_total = pick(log_total, boxes.owner)
        self.lottery = Lottery((boxes.log_mass - own_total).exp(), boxes.owner, len(log_total))
        self.table = boxes.table()  # each hat is raised to match its rounded share
        self.table[:, -1] = (boxes.top - boxes.log_mass) + own_total + self.lottery.shares.log()
        self._log_mass = log_total + self.lottery.totals.log() + hat.frame.log_volume
        self.rate = float((-hat.log_waste(trusting)).exp().mean().clamp(min=1e-3))

    def log_bound(self) -> Tensor:
        return self._log_mass

    def advance(self, status: Status) -> Stage:
        """Laplace's approximation may have flattered the hat."""
        misled = self.trusting and status.proposed * self.rate > 200 and status.rate < self.rate / 8
        return self.planes.stage(4 * status.count, trusting=False) if misled else self

    def _draw(self, elements: Tensor, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
        device, dimension = self.table.device, self.frame.program.dimension
        box = self.lottery.draw(elements, uniform((count, len(elements)), device, generator))
        rows = self.table.index_select(0, box.flatten()).view(*box.shape, -1)
        return draw_under(rows, uniform((*box.shape, dimension), device, generator))

    def _decided(self, z: Tensor, log_hat: Tensor, elements: Tensor) -> Proposals:
        log_accept = self.frame.log_density(z, elements) - log_hat
        values = self.frame.target.to_value(self.frame.unknown(z, elements), elements)
        return Proposals(values, log_accept, slack=lambda: 1e-6 + 1e-13 * log_hat.abs())

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        elements = self.frame.target.elements if elements is None else elements
        return self._decided(*self._draw(elements, count, generator), elements)

    def guess(self, elements: Tensor, count: int, generator: Generator, checked: bool) -> Tensor:
        """By Laplace's approximation; see `Guessing`."""
        z, log_hat = self._draw(elements, count, generator)
        guess = (self.frame.log_normal(z, elements) - log_hat).clamp_(max=0).exp_().nan_to_num_(0.0)
        if not checked:
            return guess
        check_bound(made := self._decided(z, log_hat, elements), elements, self.bound_remedy)
        return made.log_probability().exp() - guess


class _Hats:
    """The first ones are kept as far as memory allows, and so is the last that was asked for."""

    def __init__(self, target: Unconstrained, width: int, can_search: bool) -> None:
        self.target, self.width, self.can_search = target, width, can_search
        self.numbers = range(math.ceil(target.size / width))
        self._kept: dict[int, Planes] = {}

    def part(self, number: int) -> Planes:
        if number not in self._kept:
            boxes = sum(len(planes.first.boxes) for planes in self._kept.values() if planes.first)
            if boxes * len(self.target.in_logs) > MAX_CORNERS:
                self._kept.popitem()
            own = self.target.elements[number * self.width :][: self.width]
            with among(own if len(self.numbers) > 1 else None):
                self._kept[number] = Planes(self.target.take(own), self.can_search)
        return self._kept[number]


class _InParts(ExactStage):
    """Finishes the draws of one part before it needs the next hat. A mass needs the proposals."""

    def __init__(self, hats: _Hats, job: Job) -> None:
        self.hats, self.job, self.most_width = hats, job, hats.width
        first = hats.part(0).stage(job.count)
        self.rate, self.cost = first.rate, first.cost if job.purpose == "mass" else first.cost / 16

    def log_bound(self) -> Tensor:
        return torch.cat(
            [self.hats.part(n).stage(self.job.count).log_bound() for n in self.hats.numbers]
        )

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        target, width = self.hats.target, self.hats.width
        elements = target.elements if elements is None else elements
        values = target.start.new_empty(count, len(elements), *target.event_shape)
        log_accept = values.new_zeros(values.shape[:2])
        for number in map(int, (elements // width).unique()):
            columns = (elements // width == number).nonzero()[:, 0]
            own, stage = elements[columns] % width, self.hats.part(number).stage(self.job.count)
            with among(target.elements[number * width :][:width]):
                if self.job.purpose == "mass":
                    made = stage.propose(own, count, generator)
                    values[:, columns], log_accept[:, columns] = made.values, made.log_probability()
                else:
                    values[:, columns] = inner_draws(
                        stage, (count, len(own), *target.event_shape), own.device, generator, own
                    )
        return Proposals(
            values, log_accept if self.job.purpose == "mass" else None, slack=lambda: 1e-6
        )
