"""For a few draws of a log-concave density on the line: a hat of two tangents.

It is valid if every node's curvature helps, since any tangent then lies above the whole density.
A scan or two shows where to put them. The search ends as soon as the hat is good enough.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.device import constant
from torch_rs.engine.memo import remembered
from torch_rs.engine.random import Generator, uniform
from torch_rs.engine.stage import Proposals, Stage, Status
from torch_rs.methods.method import Job, Method, Problem
from torch_rs.methods.planes import PlanesStage
from torch_rs.program.program import Program
from torch_rs.program.rules.rule import ROUNDING
from torch_rs.targets.coordinates_map import LOG_LIMIT, REAL_LIMIT
from torch_rs.targets.unconstrained import Unconstrained

_PER_CALL = 2000
_STEPS = (0.1, 0.4, 1.0, 2.0, 4.0, 16.0, 200.0)  # from the centre of a scan, in its scales
_FINE_STEPS = (*(0.1 + k / 5 for k in range(20)), *(4.5 * 1.25**k for k in range(8)), 50.0, 200.0)
_FINE = 64  # numbers for a point of all elements, up to which a fine scan costs no more
_SCANS, _LEAP = 6, 1e3  # the most widths of its last cell that one leaps beyond a scan
_GOOD = math.log(0.1)  # a proved lower bound on the acceptance rate
_DEPTH = 40.0  # in the log, more than an exponential draw ever is
_LOG_RANGE = 700.0  # of floats
_RESOLVED = 1e7  # the most scales between 0 and the mode, and the most height
_SPARE = 512  # numbers in a first round, which cost no more than one


class _Hat(NamedTuple):
    """Its sides are `(2, size)`, and fall from the centre."""

    centre: Tensor
    top: Tensor
    reach: Tensor  # the inverse of the slope
    left_share: Tensor
    scale: Tensor  # for the next scan


class TwoTangents(Method):
    name, builds_hat = "two tangents", True

    @staticmethod
    def applies(problem: Problem) -> bool:
        if not problem.is_product or (target := problem.target).event_shape:
            return False
        return target.has_functions and target.explicit and not target.discrete

    def least_cost(self, job: Job) -> float:
        return _PER_CALL + job.size * (10 + 2 * self.problem.target.cost + job.count / 2)

    def stage(self, job: Job) -> Stage | None:
        return self._stage

    def serves(self, job: Job) -> bool:
        """The label is that of the methods which take over for many draws."""
        return False

    @cached_property
    def _stage(self) -> Stage | None:
        target = self.problem.unconstrained
        if target is None or not isinstance(program := target.proof, Program):
            return None
        centre, scale = target.start[:, 0].contiguous(), target.start.new_ones(target.size)
        for _ in range(_SCANS):
            found = remembered(_scanned, program, centre, scale, target.in_logs).value
            if found is None:
                return None
            if found[1]:
                return _TangentsStage(target, program, found[0])
            centre, scale = found[0].centre, found[0].scale
        return None


def _scanned(
    program: Program, centre: Tensor, scale: Tensor, in_logs: Tensor
) -> tuple[_Hat, Tensor] | None:
    """The best hat of tangents at some points around the centre, and whether it will do."""
    half = _FINE_STEPS if len(centre) * program.width <= _FINE else _STEPS
    steps = constant([*(-step for step in reversed(half)), *half], centre)[:, None]
    limit = torch.where(in_logs, LOG_LIMIT, REAL_LIMIT).to(centre)
    x = torch.addcmul(centre, steps, scale).clamp(-limit, limit)
    plane = program.plane(x[..., None], program.intervals(x[..., None], x[..., None]))
    if not plane.touches:
        return None
    height, slope, error = plane.height, plane.slope[..., 0], plane.error[..., 0]
    value = plane.value.expand(x.shape).nan_to_num(-math.inf, -math.inf, -math.inf)

    # The mode is where the slopes beside the best point say: beyond the scan, or well inside them.
    best = value.argmax(0, keepdim=True)
    first = (best - (slope.gather(0, best) <= 0).long()).clamp(0, len(x) - 2)
    pair = torch.cat([first, first + 1])
    (low, high), (rise, fall) = x.gather(0, pair), slope.gather(0, pair)
    share = (rise / (rise - fall).clamp(min=0)).nan_to_num(0.5)
    share = torch.where(rise * fall > 0, share.clamp(-_LEAP, _LEAP), share.clamp(0.05, 0.95))
    centre, width = torch.lerp(low, high, share), high - low
    scale = (width / (rise - fall)).sqrt().nan_to_num(math.inf).clamp(width / 100, 20 * width)

    # On each side, the tangent of least mass. Its slope's own error makes it a little flatter.
    away, sides = centre - x, constant([1.0, -1.0], centre)[:, None, None]
    tops = height + slope * away + (error + ROUNDING * slope.abs()) * away.abs()
    rates = (sides * slope - error).clamp(min=0)
    log_mass, chosen = (tops - rates.log()).nan_to_num(math.inf, math.inf).min(1, keepdim=True)
    top, reach = tops.gather(0, chosen[:, 0]), (sides / rates.gather(1, chosen))[:, 0]
    left, right = log_mass[:, 0]

    floor = (value[1:].minimum(value[:-1]) + x.diff(dim=0).log()).logsumexp(0)
    farthest = centre.abs() + _DEPTH * reach.abs()
    fits = (farthest < torch.where(in_logs, _LOG_RANGE, limit)) & (top.abs() < _RESOLVED)
    fits &= (centre.abs() < _RESOLVED * reach.abs()) & (floor - left.logaddexp(right) > _GOOD)
    return _Hat(centre, top, reach, (left - right).sigmoid(), scale), fits.all()


def _proposed(program: Program, hat: _Hat, uniforms: Tensor) -> tuple[Tensor, Tensor]:
    is_left, fall = uniforms[0] < hat.left_share, uniforms[1].log()
    reach, top = (torch.where(is_left, sides[0], sides[1]) for sides in (hat.reach, hat.top))
    u = torch.addcmul(hat.centre, reach, fall)[..., None]
    return u, program(u) - (top + fall)


class _TangentsStage(Stage):
    budget_remedy, bound_remedy = PlanesStage.budget_remedy, PlanesStage.bound_remedy
    portable = True

    def __init__(self, target: Unconstrained, program: Program, hat: _Hat) -> None:
        self.target, self.program, self.hat = target, program, hat
        self.cost = max(program.width / 2, 2)
        self.rate = min(0.5, max(1 / 16, target.size * self.cost / _SPARE))

    def tries(self, status: Status, lacking: Tensor | None) -> int:
        """So many at first that a second round is rare."""
        if not status.is_new:
            return super().tries(status, lacking)
        return math.ceil(2 * (status.count - 1) + 1 / self.rate)

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        program, hat = self.program, self.hat
        if elements is not None:
            program, hat = program.take(elements), _Hat(*(t[..., elements] for t in hat))
        uniforms = uniform((2, count, len(hat.centre)), hat.centre.device, generator)
        u, log_accept = _proposed(program, hat, uniforms)
        values = self.target.to_value(u, self.target.elements if elements is None else elements)
        return Proposals(values, log_accept, slack=lambda: 1e-6)
