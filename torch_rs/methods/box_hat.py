"""A proved hat in any dimension: on each of many boxes, a plane above the log density.

Coordinates are centred on the mode and whitened. On a box, the hat is a product of truncated
exponentials, so its mass and its draws are closed forms. For a log-concave density the planes are
tangents, as in adaptive rejection sampling and in Nygren and Nygren (2006).
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.magnitudes import HUGE, OVERFLOW
from torch_rs.engine.random import fixed_generator, uniform
from torch_rs.engine.segments import pick, segment_logsumexp, segment_sum
from torch_rs.methods.modes import REAL_LIMIT, Modes, require_reach
from torch_rs.program.affine import INPUT, Affine, Linear
from torch_rs.program.builder import Builder
from torch_rs.program.program import Program
from torch_rs.program.rules.rule import ROUNDING
from torch_rs.targets.unconstrained import Unconstrained, require_same

_PLANE = 4  # the cost of a plane, in evaluations of the density
_OVERHEAD = 1e6  # of a round of cuts, in numbers
_BUDGET = 1.2e9  # numbers that the planes of one element, or of a small batch, may compute
_MAX_NUMBERS = 1 << 23  # in the corners of all boxes
_MAX_ROUNDS = 400
_MAX_NODES = 100  # along a longer chain, the intervals grow useless
_PATIENCE = 1 / 8  # the part of the budget that a hat gets while it is useless
USELESS = math.log(1e4)  # proposals for one draw
_HEAVY = 10.0  # in the log, above the density's mass
_WASTE = 300.0  # a hat that is so many times the density's mass is cut, however few the draws


@dataclass
class Boxes:
    """The hat is `top` at the corner to which `slope` points, and falls from there."""

    owner: Tensor
    low: Tensor  # (boxes, dimension), like the next three
    high: Tensor
    point: Tensor  # where the next plane is tried
    slope: Tensor
    top: Tensor
    log_mass: Tensor
    log_found: Tensor  # an unbiased estimate of the density's mass, from one point

    def __len__(self) -> int:
        return len(self.owner)

    def take(self, index: Tensor | slice) -> "Boxes":
        return Boxes(*(field[index] for field in vars(self).values()))

    @staticmethod
    def cat(parts: list["Boxes"]) -> "Boxes":
        return Boxes(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))

    def corner(self) -> Tensor:
        return torch.where(self.slope > 0, self.high, self.low)

    def near(self) -> Tensor:
        """The corner that is nearest to the mode. No box has the mode inside."""
        return torch.where(self.low >= 0, self.low, self.high)

    def with_plane(self, slope: Tensor, top: Tensor) -> "Boxes":
        rate = slope.abs().clamp(min=1 / OVERFLOW)
        log_mass = top + (-torch.expm1(-rate * (self.high - self.low)) / rate).log().sum(1)
        return replace(
            self, slope=slope, top=top, log_mass=log_mass.nan_to_num(math.inf, math.inf, -math.inf)
        )

    def or_better(self, other: "Boxes") -> "Boxes":
        better = other.log_mass < self.log_mass
        slope, top = (
            torch.where(better[:, None], other.slope, self.slope),
            torch.where(better, other.top, self.top),
        )
        return replace(self, slope=slope, top=top, log_mass=self.log_mass.minimum(other.log_mass))

    def table(self) -> Tensor:
        """What `draw` needs, in one row for each box."""
        rate = self.slope.abs().clamp(min=1 / OVERFLOW)
        reach = torch.where(self.slope > 0, 1.0, -1.0) / rate
        return torch.cat(
            [self.corner(), reach, torch.expm1(-rate * (self.high - self.low)), self.top[:, None]],
            1,
        )


def draw(rows: Tensor, uniforms: Tensor) -> tuple[Tensor, Tensor]:
    """Points from the hats in these rows of `Boxes.table`, and the log hat at them."""
    corner, reach, extent = rows[..., :-1].chunk(3, -1)
    fall = uniforms.mul_(extent).log1p_()
    return torch.addcmul(corner, reach, fall), rows[..., -1] + fall.sum(-1)


class Frame:
    """The program in whitened coordinates z, where the unknown is `centre + matrix @ z`."""

    def __init__(
        self, target: Unconstrained, program: Program, modes: Modes, limits: Tensor
    ) -> None:
        self.target, in_logs = target, target.in_logs
        self.centre, self.log_guess = modes.point, modes.log_mass()
        self.matrix = _whitening(modes.axes, in_logs)
        self.log_volume = self.matrix.diagonal(dim1=1, dim2=2).abs().log().sum(1)
        self.log_guess = self.log_guess - self.log_volume
        scale = self.matrix.diagonal(dim1=1, dim2=2)
        self.low, self.high = (
            torch.where(in_logs, (side * limit - self.centre) / scale, side * REAL_LIMIT)
            for side, limit in zip((-1, 1), limits, strict=True)
        )
        build = Builder(self.low.amin(0, True), self.high.amax(0, True))
        unknown = Affine(self.centre, {INPUT: Linear(self.matrix, None, len(in_logs))})
        self.program = build.program(
            build.inline(program.map(lambda tensor: tensor[None]), unknown)
        )
        require_same(
            lambda z, own: program.take(own)(self.unknown(z, own)),
            lambda z, own: self.program.take(own)(z),
            torch.zeros_like(self.centre),
        )

    def unknown(self, z: Tensor, elements: Tensor) -> Tensor:
        own = (
            tensor if len(tensor) == 1 else tensor[elements]
            for tensor in (self.centre, self.matrix)
        )
        centre, matrix = own
        return centre + Linear(matrix, None, z.shape[-1]).apply(z)


def _whitening(axes: Tensor, in_logs: Tensor) -> Tensor:
    """Only the real coordinates turn. Else a box that is long in one would be long in a scale."""
    if len(in_logs) == 1:
        return axes.abs()
    root, real = torch.linalg.inv(axes), (~in_logs).nonzero()[:, 0]
    matrix = root.norm(dim=1).reciprocal().diag_embed()
    if len(real):
        triangle = torch.linalg.qr(root[:, :, real], mode="r").R
        eye = torch.eye(len(real), dtype=axes.dtype, device=axes.device)
        matrix[:, real[:, None], real] = torch.linalg.solve_triangular(triangle, eye, upper=True)
    return matrix


@dataclass
class BoxHat:
    frame: Frame
    boxes: Boxes
    spent: float = 0.0  # numbers computed so far

    @staticmethod
    def is_affordable(program: Program, size: int) -> bool:
        corners = size * 2.0 ** min(program.dimension, 64)
        return (
            len(program.nodes) <= _MAX_NODES
            and corners * program.dimension <= _MAX_NUMBERS / 2
            and 3 * _PLANE * corners * program.work <= _budget(size)
        )

    @classmethod
    def of_orthants(cls, frame: Frame, steps: int) -> "BoxHat":
        size, dimension = frame.centre.shape
        numbers = torch.arange(size << dimension, device=frame.centre.device)
        owner, above = numbers >> dimension, (numbers[:, None] >> numbers[:dimension] & 1).bool()
        low, high = (
            frame.low[owner].masked_fill(above, 0.0),
            frame.high[owner].masked_fill(~above, 0.0),
        )
        unknown = torch.full_like(low[:, 0], math.inf)
        boxes = Boxes(owner, low, high, low, torch.zeros_like(low), unknown, unknown, unknown)
        hat = cls(frame, boxes)
        hat.boxes = hat._surveyed(hat._fitted(replace(boxes, point=_first_point(boxes)), steps))
        return hat

    def log_mass(self) -> Tensor:
        return segment_logsumexp(
            self.boxes.log_mass.clamp(max=HUGE), self.boxes.owner, len(self.frame.centre)
        )

    def log_waste(self, trusting: bool) -> Tensor:
        """The log of the proposals for one draw. If `trusting`, Laplace's mass counts as found."""
        total = self.log_mass()
        found = segment_logsumexp(self.boxes.log_found, self.boxes.owner, len(total))
        return (total - (found.maximum(self.frame.log_guess) if trusting else found)).clamp(min=0)

    def refined(self, count: float, trusting: bool = True) -> "BoxHat":
        """Cut boxes while that costs less than the rejections that it saves among `count` draws."""
        hat, (size, dimension), work = (
            replace(self),
            self.frame.centre.shape,
            self.frame.program.work,
        )
        cut_cost = 2 * _PLANE * (2 * dimension + 2)
        for _ in range(_MAX_ROUNDS):
            boxes, total, log_waste = hat.boxes, hat.log_mass(), hat.log_waste(trusting)
            own = segment_sum(torch.ones_like(boxes.top), boxes.owner, size)
            pays = (
                count * log_waste.clamp(max=50).expm1()
                > 4 * own * cut_cost + _OVERHEAD / work / size
            )
            needy = pays | (log_waste > math.log(_WASTE))
            level = (total - log_waste).minimum(total - own.log() - 1e-9)
            chosen = (
                (boxes.log_mass > pick(level, boxes.owner)) & pick(needy, boxes.owner)
            ).nonzero()[:, 0]
            useless = trusting and bool((log_waste > USELESS).any())
            allowed = self.spent + _PATIENCE * _budget(size) if useless else _budget(size)
            room = min(
                (allowed - hat.spent) / cut_cost / work, _MAX_NUMBERS / dimension - len(boxes)
            )
            if not len(chosen) or room < 1:
                break
            if len(chosen) > room:
                chosen = chosen[
                    (boxes.log_mass - pick(total, boxes.owner))[chosen].topk(int(room)).indices
                ]
            kept = torch.ones_like(boxes.owner, dtype=torch.bool).index_fill_(0, chosen, False)
            parts = [
                hat._cut(boxes.take(chosen[span]))
                for span in spans(len(chosen), (1 << 18) // dimension**2)
            ]
            hat.boxes, hat.spent = (
                Boxes.cat([boxes.take(kept), *parts]),
                hat.spent + _OVERHEAD * work**0.25,
            )
        hat._require_no_mass_at_the_limits()
        return hat

    def _require_no_mass_at_the_limits(self) -> None:
        boxes, frame, size = self.boxes, self.frame, len(self.frame.centre)
        point = boxes.point
        outer = (
            (point > 0.9 * frame.high[boxes.owner])
            | (point < 0.9 * frame.low[boxes.owner])
            | (point.abs() > 1e-3 * REAL_LIMIT)
        ).any(1)
        found = [
            segment_logsumexp(part, boxes.owner, size)
            for part in (boxes.log_found.masked_fill(~outer, -math.inf), boxes.log_found)
        ]
        worst = boxes.log_found.masked_fill(~outer, -math.inf).argmax()[None]
        far = frame.unknown(point[worst], boxes.owner[worst])[0]
        ok = ~(found[0] > found[1].maximum(frame.log_guess) - 7)
        require_reach(frame.target, ok, far, boxes.owner[worst][0])

    def _cut(self, boxes: Boxes) -> Boxes:
        """Each box in two, along the axis on which that leaves the least mass."""
        count, dimension = boxes.low.shape
        near, width = boxes.near(), boxes.high - boxes.low
        # A long box is cut geometrically, or where its hat has its mean if that is nearer. One
        # that is far too heavy is cut faster, or where its hat has fallen far enough.
        excess = (boxes.log_mass - pick(self.frame.log_guess, boxes.owner))[:, None]
        heavy = excess > _HEAVY
        longest = (torch.where(heavy, 7.0, 1.5) * near.abs().clamp(min=1)).minimum(width / 2)
        falls_outward = boxes.slope * (boxes.low + boxes.high) < 0
        enough = torch.where(heavy, excess + _HEAVY, 1.0) / boxes.slope.abs()
        depth = torch.where(falls_outward, enough.clamp(longest / 4, longest), longest)
        place = near + depth * (boxes.low + boxes.high).sign()
        rows = torch.arange(count, device=near.device).repeat(2 * dimension)
        trials = boxes.take(rows)
        numbers = torch.arange(len(rows), device=near.device) // count
        along = numbers[:, None] % dimension == torch.arange(dimension, device=near.device)
        upper, old_corner = (numbers >= dimension)[:, None], trials.corner()
        trials.low = torch.where(along & upper, place[rows], trials.low)
        trials.high = torch.where(along & ~upper, place[rows], trials.high)
        trials.point = _first_point(trials)  # a loose plane may have led the old one far astray
        drop = (trials.slope * (trials.corner() - old_corner)).sum(1)
        trials = self._fitted(
            trials.with_plane(trials.slope, trials.top + drop - ROUNDING * drop), 2
        )
        masses = trials.log_mass.clamp(-HUGE, HUGE).view(2, dimension, count).logsumexp(0)
        # Where no single cut helps, we take the longest side.
        length = (width / (near.abs() + 1)).log().clamp(max=3).T
        axis = (masses - masses.amin(0) - 0.01 * length).argmin(0)
        first = axis * count + rows[:count]
        return self._surveyed(
            self._fitted(trials.take(torch.cat([first, first + dimension * count])), 2)
        )

    def _fitted(self, boxes: Boxes, steps: int) -> Boxes:
        self.spent += len(boxes) * steps * _PLANE * self.frame.program.work
        chunks = spans(len(boxes), chunk_size(boxes.low.device) // self.frame.program.width)
        return Boxes.cat([_fit(self.frame.program, boxes.take(span), steps) for span in chunks])

    def _surveyed(self, boxes: Boxes) -> Boxes:
        program, device = self.frame.program, boxes.low.device
        z, log_hat = draw(
            boxes.table(),
            uniform(boxes.low.shape, device, fixed_generator(device, int(self.spent))),
        )
        chunks = spans(len(boxes), chunk_size(device) // program.width)
        values = torch.cat([program.take(boxes.owner[span])(z[span]) for span in chunks])
        found = boxes.log_mass + (values - log_hat).clamp(max=0)
        # A loose hat's mass and height are too large to cancel.
        return replace(
            boxes,
            log_found=found.nan_to_num(-math.inf, -math.inf, -math.inf)
            .minimum(values + 30 * boxes.low.shape[1])
            .nan_to_num(-math.inf, -math.inf, -math.inf),
        )


def _budget(size: int) -> float:
    return _BUDGET * max(1.0, size / 4000)


def _first_point(boxes: Boxes) -> Tensor:
    """Where a standard normal would have its best tangent."""
    near = boxes.near()
    return (
        near
        + (1 / (1 + near.abs())).maximum(1e-3 * near.abs()).minimum((boxes.high - boxes.low) / 2)
        * (boxes.low + boxes.high).sign()
    )


def _fit(program: Program, boxes: Boxes, steps: int) -> Boxes:
    """Keep the best of the hat so far, the intervals' level, and planes at points that we move.

    The best point for a tangent is the mean of its own hat, so each step moves towards that.
    """
    poll()
    program, low, high, point = program.take(boxes.owner), boxes.low, boxes.high, boxes.point
    intervals, near, width, outward = (
        program.intervals(low, high),
        boxes.near(),
        high - low,
        (low + high).sign(),
    )
    for step in range(steps):
        plane = program.plane(point, intervals)
        # The slope's own error, times the distance from the point, lies below its chord.
        below, above = point - low, high - point
        slope = plane.slope + plane.error * (above - below) / width
        rise = slope * torch.where(slope > 0, above, -below)
        top = plane.height + (rise * (1 + ROUNDING) + 2 * plane.error * above * below / width).sum(
            1
        )
        boxes = boxes.or_better(boxes.with_plane(slope, top))
        if not step and not (plane.touches and top.isfinite().all()):
            boxes = boxes.or_better(
                boxes.with_plane(
                    torch.zeros_like(slope), program.level(intervals)[1].expand(top.shape)
                )
            )
        fall = (-outward * slope * width).clamp(-HUGE, HUGE)
        share = torch.where(fall.abs() < 1e-3, 0.5, 1 / fall - 1 / fall.expm1())
        distance = (point - near).abs()
        factor = (
            (share * width / distance).sqrt().clamp(0.25, 2).masked_fill(top.isinf()[:, None], 0.25)
        )
        point = (near + outward * distance * factor.nan_to_num(1.0)).clamp(low, high)
    return replace(boxes, point=point)
