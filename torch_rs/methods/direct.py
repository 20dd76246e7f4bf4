"""Draws that need no rejection: a family's own sampler, and the inverse cdf."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_rs.engine.random import Generator, uniform
from torch_rs.engine.stage import ExactStage, Proposals, Stage, Status
from torch_rs.integration.closed_form import ClosedForm
from torch_rs.targets.target import Target


class Direct(ExactStage):
    """For a target that is one whole family."""

    def __init__(self, target: Target) -> None:
        self.target, self.cost, self.least_width = target, target.cost, target.least_width
        self.portable = target.explicit

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        return Proposals(self.target.take(elements).draw(count, generator))


class Inverse(Direct):
    """For one family on an interval. Elements whose tails are not accurate go on to `fallback`."""

    def __init__(self, target: Target, fallback: Callable[[Status], Stage]) -> None:
        super().__init__(target)
        self.fallback, self.cost = fallback, 2 * self.cost

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        part = self.target.take(elements)
        interval = ClosedForm(part)
        values = interval.quantile(uniform((count, part.size), part.device, generator))
        if interval.is_accurate():
            return Proposals(values)
        accurate = interval.margin() > 0
        return Proposals(torch.where(accurate, values, 0.0), accepted=accurate.expand(values.shape))

    def advance(self, status: Status) -> Stage:
        return self.fallback(status) if status.round else self
