"""Draws that need no rejection: a family's own sampler, and the inverse cdf."""

import math

import torch
from torch import Tensor

from torch_rs.engine.random import Generator, uniform
from torch_rs.engine.stage import ExactStage, Proposals, Stage, Status
from torch_rs.integration.closed_form import ClosedForm, is_invertible
from torch_rs.methods.method import HandOver, Job, Method, Problem
from torch_rs.targets.target import Target


class OwnSampler(Method):
    name = "the family's own sampler"

    @staticmethod
    def applies(problem: Problem) -> bool:
        return problem.is_product and problem.target.is_whole_family

    def stage(self, job: Job) -> Stage | None:
        problem = self.problem
        return Direct(problem.target) if problem.trusts_draws or problem.bounded is None else None


class InverseCdf(Method):
    name = "the inverse cdf"

    @staticmethod
    def applies(problem: Problem) -> bool:
        return problem.is_product and is_invertible(problem.target)

    def stage(self, job: Job) -> Stage | None:
        if not self.problem.trusts_draws and self.problem.bounded is not None:
            return None
        # A record is to hold real proposals only, and one tail is not worth a wasted round.
        must_be_accurate = job.recording or job.size < job.count
        if must_be_accurate and not ClosedForm(self.problem.target).is_accurate():
            return None
        assert self.hand_over is not None
        return Inverse(self.problem.target, self.hand_over)


class Direct(ExactStage):
    def __init__(self, target: Target) -> None:
        self.target, self.cost, self.least_width = target, target.cost, target.least_width
        self.portable = target.explicit

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        return Proposals(self.target.take(elements).draw(count, generator))


class Inverse(Direct):
    """For one family on an interval. Elements whose tails are not accurate are handed over."""

    def __init__(self, target: Target, hand_over: HandOver) -> None:
        super().__init__(target)
        self.hand_over, self.cost = hand_over, 2 * self.cost

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        part = self.target.take(elements)
        interval = ClosedForm(part)
        values = interval.quantile(uniform((count, part.size), part.device, generator))
        if interval.is_accurate():
            return Proposals(values)
        accurate = interval.margin() > 0
        return Proposals(torch.where(accurate, values, 0.0), accepted=accurate.expand(values.shape))

    def advance(self, status: Status) -> Stage:
        return (self.hand_over(status, math.inf) if status.round else None) or self
