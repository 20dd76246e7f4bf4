"""Rejection under a hat of planes on boxes."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_rs.engine.random import Generator, uniform
from torch_rs.engine.segments import pick, segment_starts
from torch_rs.engine.stage import Proposals, Stage, Status
from torch_rs.methods.box_hat import USELESS, BoxHat, Frame, draw
from torch_rs.methods.modes import find_modes, limits_of
from torch_rs.program.program import Program
from torch_rs.recording.recording import NoProof
from torch_rs.targets.unconstrained import Unconstrained

_UNITS = 2.0**40  # into which an element's hat is cut


class Planes:
    """The hats of one target. Each follows from the first and a count, so a seed repeats a call."""

    def __init__(self, target: Unconstrained, program: Program) -> None:
        self.target, self.program = target, program
        self._stages: dict[tuple[int, bool], PlanesStage] = {}

    @cached_property
    def first(self) -> BoxHat:
        target = self.target
        elements = torch.arange(len(target.start), device=target.start.device)
        modes = find_modes(target.log_density, target.start, elements, target.in_logs)
        frame = Frame(target, self.program, modes, limits_of(target, modes))
        steps = 1 if len(elements) * self.program.work > 1e5 and len(target.in_logs) == 1 else 3
        return BoxHat.of_orthants(frame, steps).refined(1)

    def is_useful(self) -> bool:
        if not BoxHat.is_affordable(self.program, len(self.target.start)):
            return False
        try:
            return bool((self.first.log_waste(trusting=True) < USELESS).all())
        except NoProof as reason:
            self.target.proof = reason
            return False

    def stage(self, count: float, trusting: bool = True) -> "PlanesStage":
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
        # Each box's share is rounded up to whole units, and its hat is raised to match.
        log_share = boxes.log_mass - pick(log_total, boxes.owner)
        units = (log_share.exp() * _UNITS).ceil().clamp(min=1)
        self.table, self.ends = boxes.table(), units.long().cumsum(0)
        self.table[:, -1] = (
            (boxes.top - boxes.log_mass) + pick(log_total, boxes.owner) + (units / _UNITS).log()
        )
        first_boxes = segment_starts(boxes.owner, len(log_total))
        starts = torch.cat([self.ends.new_zeros(1), self.ends])[first_boxes]
        self.start, self.units = starts[:-1], starts.diff()
        self._log_mass = (
            log_total + (self.units.to(log_total) / _UNITS).log() + hat.frame.log_volume
        )
        self.rate = float((-hat.log_waste(trusting)).exp().mean().clamp(min=1e-3))

    def log_bound(self) -> Tensor:
        """The hat's mass, which times the acceptance rate is the density's."""
        return self._log_mass

    def advance(self, status: Status) -> Stage:
        """Laplace's approximation may have flattered the hat."""
        misled = self.trusting and status.proposed * self.rate > 200 and status.rate < self.rate / 8
        return self.planes.stage(4 * status.count, trusting=False) if misled else self

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        device, program = self.table.device, self.frame.program
        if elements is None:
            elements = torch.arange(len(self.start), device=device)
        start, units = pick(self.start, elements), pick(self.units, elements)
        which = (
            (uniform((count, len(elements)), device, generator) * units).long().minimum(units - 1)
        )
        box = torch.searchsorted(self.ends, which + start, right=True)
        rows = self.table.index_select(0, box.flatten()).view(*box.shape, -1)
        z, log_hat = draw(rows, uniform((*box.shape, program.dimension), device, generator))
        log_accept = program.take(elements)(z) - log_hat
        values = self.planes.target.to_value(self.frame.unknown(z, elements), elements)
        return Proposals(values, log_accept, slack=lambda: 1e-6 + 1e-13 * log_hat.abs())
