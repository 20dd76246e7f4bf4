"""Boxes with a plane above the log density on each: their masses, their draws and their cuts.

On a box the hat is a product of truncated exponentials, so its mass and its draws are closed forms.
For a log-concave density the planes are tangents, as in adaptive rejection sampling and in Nygren
and Nygren (2006). Coordinates are centred on the mode, and no box has the mode inside.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.magnitudes import HUGE, OVERFLOW
from torch_rs.engine.random import fixed_generator, uniform
from torch_rs.engine.segments import pick
from torch_rs.methods.frame import Frame
from torch_rs.program.program import Program
from torch_rs.program.rules.rule import ROUNDING
from torch_rs.targets.coordinates_map import REAL_LIMIT

PLANE_COST = 4  # in evaluations of the density
_NEWTON_STEPS, _INNER_STEPS = 5, 16
_HEAVY = 10.0  # in the log: a box whose hat is so far above the density's whole mass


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
    gap: Tensor  # between the last plane that was tried and the density, at its point
    log_found: Tensor  # an unbiased estimate of the density's mass, from one point

    @classmethod
    def orthants(cls, low: Tensor, high: Tensor) -> "Boxes":
        """Of each element's box `(size, dimension)`, under no hat as yet."""
        size, dimension = low.shape
        numbers = torch.arange(size << dimension, device=low.device)
        owner, above = numbers >> dimension, (numbers[:, None] >> numbers[:dimension] & 1).bool()
        low, high = low[owner].masked_fill(above, 0.0), high[owner].masked_fill(~above, 0.0)
        none = torch.full_like(low[:, 0], math.inf)
        return cls(
            owner, low, high, low, torch.zeros_like(low), none, none, none, none
        )._restarted()

    def __len__(self) -> int:
        return len(self.owner)

    def take(self, index: Tensor | slice) -> "Boxes":
        return Boxes(*(field[index] for field in vars(self).values()))

    @staticmethod
    def cat(parts: list["Boxes"]) -> "Boxes":
        return Boxes(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))

    def _corner(self) -> Tensor:
        return torch.where(self.slope > 0, self.high, self.low)

    def _near(self) -> Tensor:
        """The corner that is nearest to the mode."""
        return torch.where(self.low >= 0, self.low, self.high)

    def _outward(self) -> Tensor:
        return (self.low + self.high).sign()

    # The hat

    def _with_plane(self, slope: Tensor, top: Tensor) -> "Boxes":
        rate = slope.abs().clamp(min=1 / OVERFLOW)
        log_mass = top + (-torch.expm1(-rate * (self.high - self.low)) / rate).log().sum(1)
        log_mass = log_mass.nan_to_num(math.inf, math.inf, -math.inf)
        return replace(self, slope=slope, top=top, log_mass=log_mass)

    def _or_lower(self, slope: Tensor, top: Tensor) -> "Boxes":
        """With this plane where it has the less mass."""
        log_mass = self._with_plane(slope, top).log_mass
        lower = log_mass < self.log_mass
        slope, top = slope.where(lower[:, None], self.slope), top.where(lower, self.top)
        return replace(self, slope=slope, top=top, log_mass=self.log_mass.minimum(log_mass))

    def _under(self, wider: "Boxes") -> "Boxes":
        """With the planes of boxes that hold these."""
        drop = (wider.slope * (replace(self, slope=wider.slope)._corner() - wider._corner())).sum(1)
        return self._with_plane(wider.slope, wider.top + drop - ROUNDING * drop)

    def table(self) -> Tensor:
        """What `draw_under` needs, in one row for each box."""
        rate = self.slope.abs().clamp(min=1 / OVERFLOW)
        reach = torch.where(self.slope > 0, 1.0, -1.0) / rate
        extent = torch.expm1(-rate * (self.high - self.low))
        return torch.cat([self._corner(), reach, extent, self.top[:, None]], 1)

    def _restarted(self) -> "Boxes":
        """With the points at which a standard normal would have its best tangents."""
        distance = self._near().abs()
        depth = (1 / (1 + distance)).maximum(1e-3 * distance).minimum((self.high - self.low) / 2)
        return replace(self, point=self._near() + depth * self._outward())

    def fitted(self, program: Program, steps: int) -> "Boxes":
        """Under the lowest of the hat so far, the intervals' level, and `steps` planes."""
        chunks = spans(len(self), chunk_size(self.low.device) // program.width)
        return Boxes.cat([self.take(span)._fitted(program, steps) for span in chunks])

    def _fitted(self, program: Program, steps: int) -> "Boxes":
        poll()
        program, boxes = program.take(self.owner), self
        intervals, width = program.intervals(self.low, self.high), self.high - self.low
        for step in range(steps):
            plane = program.plane(boxes.point, intervals)
            # The slope's own error, times the distance from the point, lies below its chord.
            below, above = boxes.point - self.low, self.high - boxes.point
            slope = plane.slope + plane.error * (above - below) / width
            rise = slope * torch.where(slope > 0, above, -below) * (1 + ROUNDING)
            top = plane.height + (rise + 2 * plane.error * above * below / width).sum(1)
            boxes = replace(boxes._or_lower(slope, top), gap=plane.height - plane.value)
            if not step and not (plane.touches and top.isfinite().all()):
                level = program.level(intervals)[1].expand(top.shape)
                boxes = boxes._or_lower(torch.zeros_like(slope), level)
            boxes.point = boxes._towards_the_mean(slope, failed=top.isinf())
        return boxes

    def _towards_the_mean(self, slope: Tensor, failed: Tensor) -> Tensor:
        """The best point for a tangent is the mean of its own hat. We go half way, in logs."""
        near, outward, width = self._near(), self._outward(), self.high - self.low
        fall = (-outward * slope * width).clamp(-HUGE, HUGE)
        mean = width * torch.where(fall.abs() < 1e-3, 0.5, 1 / fall - 1 / fall.expm1())
        distance = (self.point - near).abs()
        factor = (mean / distance).sqrt().clamp(0.25, 2).masked_fill(failed[:, None], 0.25)
        return (near + outward * distance * factor.nan_to_num(1.0)).clamp(self.low, self.high)

    def surveyed(self, frame: Frame, seed: int) -> "Boxes":
        """With `log_found`, from one draw under each hat."""
        device, dimension = self.low.device, self.low.shape[1]
        levels = uniform(self.low.shape, device, fixed_generator(device, seed))
        z, log_hat = draw_under(self.table(), levels)
        chunks = spans(len(self), chunk_size(device) // frame.program.width)
        values = torch.cat([frame.log_density(z[span], self.owner[span]) for span in chunks])
        found = self.log_mass + (values - log_hat).clamp(max=0)
        # A loose hat's mass and height are too large to cancel. No box is wider than e^30.
        found = found.minimum(values + 30 * dimension)
        return replace(self, log_found=found.nan_to_num(-math.inf, -math.inf, -math.inf))

    # Cuts

    def cut(self, frame: Frame) -> "Boxes":
        """Each box in two. All axes are tried, and the one that leaves the least mass is taken.

        But where the plane's gap is to blame, only the axes that narrow it are tried.
        """
        (count, dimension), program, curved = self.low.shape, frame.program, frame.curved
        excess = self.log_mass - pick(frame.log_guess, self.owner)
        length = ((self.high - self.low) / (self._near().abs() + 1)).log().clamp(max=3).T
        rising = self._rises(~curved) & ((length > 1) & curved[:, None]).any(0)
        loose = (self.gap > (excess / 3).clamp(1, 10)) & ((length > -2.5) & curved[:, None]).any(0)
        loose = (loose | rising) & ~curved.all()
        tried = (curved[:, None] | ~loose).flatten().repeat(2)
        trials = (
            self._halves(self._places(excess, loose & frame.needs_slices))
            .take(tried)
            .fitted(program, 2)
        )
        masses = trials.log_mass.clamp(-HUGE, HUGE)
        masses = torch.full_like(tried, math.inf, dtype=masses.dtype).masked_scatter(tried, masses)
        masses = masses.view(2, dimension, count).logsumexp(0)
        # Where no single cut helps, we take the longest side.
        axis = (masses - masses.amin(0) - 0.01 * length).argmin(0)
        lower = axis * count + torch.arange(count, device=axis.device)
        taken = (tried.cumsum(0) - 1)[torch.cat([lower, lower + dimension * count])]
        return trials.take(taken).fitted(program, 2).refitted(frame)

    def refitted(self, frame: Frame) -> "Boxes":
        """A box that stays heavy may want its tangent far out. Steps cost far less than cuts."""
        heavy = self.log_mass > pick(frame.log_guess, self.owner) + _HEAVY / 3
        if not heavy.any():
            return self
        own = self.take(heavy).fitted(frame.program, 4)
        is_lost = own._is_lost(frame)
        lost, step = own.take(is_lost), chunk_size(heavy.device) // frame.program.width
        rescued = (
            lost.take(span)._by_newton(frame)
            for span in spans(len(lost), step // (frame.program.dimension + 1))
        )
        return Boxes.cat([self.take(~heavy), own.take(~is_lost), *rescued])

    def _by_newton(self, frame: Frame) -> "Boxes":
        """Where the whitening is far off, steps along single axes find no tangent that falls."""
        program, concave = frame.program, ~frame.curved
        axes, boxes, point = concave.nonzero()[:, 0], self, self._restarted().point
        eye = torch.eye(len(concave), dtype=point.dtype, device=point.device)[axes]
        moves, outward = torch.cat([0 * eye[:1], eye])[:, None], self._outward()[:, axes]
        own = program.take(self.owner)
        for _ in range(_NEWTON_STEPS):
            size = (8 + (point - self._near()).abs()) / 200
            points = point + moves * size
            intervals = own.intervals(
                self.low.minimum(points[0]), self.high.maximum(points.amax(0))
            )
            slopes = own.plane(points, intervals).slope[..., axes]
            bends = ((slopes[0] - slopes[1:]) / size.T[axes, :, None]).permute(1, 2, 0)
            bends, depth = bends * outward[:, None] * outward[..., None], point - self._near()
            step = _best_depth(bends, outward * depth[:, axes], -outward * slopes[0]) * outward
            point = point + (step - depth[:, axes]).nan_to_num(0.0).clamp(-1e9, 1e9) @ eye
            point = point.clamp(frame.low[self.owner], frame.high[self.owner])
            found = self._under(self._touched_at(point, program))
            boxes = boxes._or_lower(found.slope, found.top)
            if not boxes._is_lost(frame).any():
                break
        return boxes

    def _is_lost(self, frame: Frame) -> Tensor:
        """Whether a hat is far too heavy, and its tangent is to blame."""
        excess, concave = self.log_mass - pick(frame.log_guess, self.owner), ~frame.curved
        is_far_off = (excess > 30 * (_HEAVY + self.gap)) & concave.any()
        return (excess > 3 * _HEAVY) & (self._rises(concave) | is_far_off)

    def _rises(self, concave: Tensor) -> Tensor:
        """Whether the hat fails to fall along one of these axes, on which the box has no end."""
        endless = self.high - self.low > REAL_LIMIT / 2
        return ((self.slope * self._outward() >= 0) & endless & concave).any(1)

    def _touched_at(self, point: Tensor, program: Program) -> "Boxes":
        """Widened to hold these points, and under the planes from there alone."""
        low, high, none = self.low.minimum(point), self.high.maximum(point), self.top + math.inf
        wider = replace(self, low=low, high=high, point=point, top=none, log_mass=none)
        return wider.fitted(program, 1)

    @staticmethod
    def cut_cost(dimension: int) -> int:
        """In evaluations of the density: two planes for each trial half, and for the two taken."""
        return 2 * PLANE_COST * (2 * dimension + 2)

    def _places(self, excess: Tensor, sliced: Tensor) -> Tensor:
        """Where to cut each axis.

        A long box is cut geometrically, or where its hat has its mean if that is nearer. A heavy
        one is cut faster unless it is to be `sliced`, or where its hat has fallen far enough.
        """
        near, outward = self._near(), self._outward()
        excess = excess[:, None]
        heavy = excess > _HEAVY
        geometric = torch.where(heavy & ~sliced[:, None], 7.0, 1.5) * near.abs().clamp(min=1)
        deepest = geometric.minimum((self.high - self.low) / 2)
        fallen = torch.where(heavy, excess + _HEAVY, 1.0) / self.slope.abs()
        depth = torch.where(self.slope * outward < 0, fallen.clamp(deepest / 4, deepest), deepest)
        return near + depth * outward

    def _halves(self, places: Tensor) -> "Boxes":
        """In the order (lower or upper, axis, box). Each starts under its box's plane."""
        count, dimension = places.shape
        whole = self.take(torch.arange(count, device=places.device).repeat(2 * dimension))
        along = torch.eye(dimension, dtype=torch.bool, device=places.device)[:, None]
        low = torch.stack([self.low.expand(dimension, -1, -1), places.where(along, self.low)])
        high = torch.stack([places.where(along, self.high), self.high.expand(dimension, -1, -1)])
        # A loose plane may have led the old point far astray.
        return (
            replace(whole, low=low.flatten(0, 2), high=high.flatten(0, 2))
            ._restarted()
            ._under(whole)
        )


def _best_depth(bends: Tensor, depth: Tensor, fall: Tensor) -> Tensor:
    """In an orthant: the point that is the mean of its own hat, for a quadratic log density.

    It has the curvature `bends`, and falls by `fall` at `depth`. We solve depth · fall = 1.
    """
    x = bends.diagonal(0, 1, 2).abs().clamp(min=1e-24).rsqrt()
    y = 1 / x
    for _ in range(_INNER_STEPS):
        excess = fall + (bends * (x - depth)[:, None]).sum(2) - y
        by_x = torch.linalg.solve_ex(bends + (y / x).diag_embed(), 1 / x - y - excess).result
        by_y = 1 / x - y - y / x * by_x
        share = 0.9 / torch.cat([-by_x / x, -by_y / y], 1).amax(1, True).clamp(min=0.9)
        x, y = x + share * by_x, y + share * by_y
    return x


def draw_under(rows: Tensor, uniforms: Tensor) -> tuple[Tensor, Tensor]:
    """Points from the hats in these rows of `Boxes.table`, and the log hat at them."""
    corner, reach, extent = rows[..., :-1].chunk(3, -1)
    fall = uniforms.mul_(extent).log1p_()
    return torch.addcmul(corner, reach, fall), rows[..., -1] + fall.sum(-1)
