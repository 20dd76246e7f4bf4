"""Many log-concave functions of one variable, with their modes and their ends.

Each is g(w) = s w - λ w² / 2 - Σ weight · loss(r + c w), a sum over its own rows of data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import ENDLESS, OVERFLOW
from torch_rs.engine.segments import expand_counts, pick, segment_starts
from torch_rs.program.rules.curves import EXP, LOG_NDTR, SOFTPLUS, SQUARE
from torch_rs.program.rules.rule import Rule

_NEWTON_STEPS, _SECTIONS, _MOST_SECTIONINGS = 7, 8, 20
_LEAP, _MOST_LEAPS = 1e10, 7
_NEAR = 0.05  # a rise that is left to the mode
_FEW = 2048  # functions, which cost no more than one


class Loss(NamedTuple):
    """A convex and analytic function."""

    value: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]
    bend: Callable[[Tensor, Tensor], Tensor]  # of the argument and the slope. It is only a guide
    sign: float = 1.0  # of the rule in it
    # How often the likelihood's shape can change in a unit of the argument, under a total weight
    sharpness: Callable[[Tensor], Tensor | float] | None = None  # None stands for once


def _exp(x: Tensor) -> Tensor:
    return x.clamp(-700, 450).exp_()


LOSSES: dict[Rule, Loss] = {
    EXP: Loss(_exp, _exp, lambda x, slope: slope),
    SOFTPLUS: Loss(SOFTPLUS.function, torch.sigmoid, lambda x, slope: slope - slope * slope),
    LOG_NDTR: Loss(
        lambda x: -LOG_NDTR.function(x),
        lambda x: -LOG_NDTR.derivative(x, x),
        lambda x, slope: (slope * (slope - x)).clamp(0, 1),
        sign=-1.0,
        sharpness=lambda weight: (2 * (2 + weight).log()).sqrt(),
    ),
    SQUARE: Loss(
        torch.square, lambda x: 2 * x, lambda x, _: torch.full_like(x, 2), sharpness=lambda _: 0.0
    ),
}


class Losses(NamedTuple):
    """The rows that have one loss."""

    loss: Loss
    owner: Tensor | None  # sorted; None if each function has one row
    x: Tensor  # r + c w, at the centre
    c: Tensor
    weight: Tensor

    def spread(self, values: Tensor) -> Tensor:
        """From `(..., functions)` to `(..., rows)`."""
        if self.owner is None:
            return values
        return values.gather(-1, self.owner.expand(*values.shape[:-1], -1))

    def add_to(self, total: Tensor, factor: Tensor, values: Tensor, sign: int = -1) -> None:
        if self.owner is None:
            total.addcmul_(factor, values, value=sign)
        else:
            total.scatter_add_(-1, self.owner.expand(values.shape), values * (sign * factor))


@dataclass(frozen=True)
class Integrands:
    """Tensors are `(functions,)`. Points are offsets from the `centre`, `(..., functions)`."""

    parts: list[Losses]
    slope: Tensor  # s
    precision: Tensor  # λ
    sharpness: Tensor  # the largest of |c| times a loss's own
    centre: Tensor

    def __len__(self) -> int:
        return len(self.slope)

    @property
    def rows(self) -> int:
        return max(len(self), sum(len(part.x) for part in self.parts))

    @cached_property
    def _starts(self) -> list[Tensor | None]:
        return [None if p.owner is None else segment_starts(p.owner, len(self)) for p in self.parts]

    def taken(self, index: Tensor) -> tuple["Integrands", list[Tensor]]:
        """Some functions, which may repeat, and the places of their rows in each part."""
        parts, places = [], []
        for part, starts in zip(self.parts, self._starts, strict=True):
            owner, rows = None, index
            if starts is not None:
                owner, within = expand_counts(pick(starts.diff(), index))
                rows = pick(pick(starts, index), owner) + within
            parts.append(Losses(part.loss, owner, *(pick(own, rows) for own in part[2:])))
            places.append(rows)
        rest = self.slope, self.precision, self.sharpness, self.centre
        return Integrands(parts, *(pick(own, index) for own in rest)), places

    def take(self, index: Tensor) -> "Integrands":
        return self.taken(index)[0]

    def moved(self, step: Tensor) -> "Integrands":
        parts = [p._replace(x=p.x.addcmul(p.c, p.spread(step))) for p in self.parts]
        return replace(self, parts=parts, centre=self.centre + step)

    # Values

    @cached_property
    def tilt(self) -> Tensor:
        """The slope at the centre, but for the losses."""
        return self.slope.addcmul(self.precision, self.centre, value=-1)

    @cached_property
    def loss(self) -> Tensor:
        """At the centre."""
        total = torch.zeros_like(self.slope)
        for part in self.parts:
            part.add_to(total, part.weight, part.loss.value(part.x), 1)
        return total

    def height(self) -> Tensor:
        return (self.slope + self.tilt) * self.centre / 2 - self.loss

    def magnitude(self) -> Tensor:
        """Of the terms of the height, which sets its rounding."""
        return (self.slope.abs() + self.tilt.abs()) * self.centre.abs() + self.loss

    def rise(self, offsets: Tensor) -> Tensor:
        """Above the centre."""
        total = self.tilt.addcmul(self.precision, offsets, value=-0.5).mul_(offsets).add_(self.loss)
        for part in self.parts:
            x = part.x.addcmul(part.c, part.spread(offsets))
            part.add_to(total, part.weight, part.loss.value(x))
        return total

    def slope_at(self, offsets: Tensor) -> Tensor:
        total = self.tilt.addcmul(self.precision, offsets, value=-1)
        for part in self.parts:
            x = part.x.addcmul(part.c, part.spread(offsets))
            part.add_to(total, part.weight * part.c, part.loss.slope(x))
        return total

    def derivatives(self) -> tuple[Tensor, Tensor]:
        """At the centre: the first, and minus the second."""
        first, second = self.tilt.clone(), self.precision.clone()
        for part in self.parts:
            slope, factor = part.loss.slope(part.x), part.weight * part.c
            part.add_to(first, factor, slope)
            part.add_to(second, factor * part.c, part.loss.bend(part.x, slope), 1)
        return first, second

    # Quickly, for ordinary shapes. What follows from these must check itself.

    def near_the_modes(self) -> tuple["Integrands", Tensor]:
        """With the curvatures there. Newton's steps are damped as suits an exponential."""
        here, sharpness = self, self.sharpness.clamp(min=1 / ENDLESS)
        for done in range(_NEWTON_STEPS):
            slope, bend = here.derivatives()
            step = slope / bend
            damped = (step * sharpness).abs_().log1p_().div_(sharpness).copysign_(step)
            here = here.moved(damped.nan_to_num_(0.0, 0.0, 0.0))
            if done and 256 * int((slope * step > _NEAR).sum()) <= max(len(self) - _FEW, 0):
                break
        return here, bend

    def quick_ends(self, bend: Tensor, drop: float) -> Tensor:
        """`(2, functions)`: where each has fallen by at least `drop`, or NaN."""
        ends = (2 * drop / bend).sqrt()
        ends = torch.stack([-ends, ends])
        fall, slope = -self.rise(ends), self.slope_at(ends)
        ends = ends * (fall * (fall / (drop + 1)).log() / (ends * slope)).exp()  # as for a power
        fall, slope = -self.rise(ends), self.slope_at(ends)
        ends = ends - (drop - fall).clamp(min=0) / slope  # a tangent lies above it
        return ends.where(torch.stack([slope[0] > 0, slope[1] < 0]), torch.nan)

    # For any shape

    def at_the_modes_of(self, places: Tensor) -> "Integrands":
        """With some centres moved. A huge step loses its digits, so another one follows."""
        here = self
        for _ in range(_MOST_LEAPS):
            own = here.take(places)
            steps = own._mode().nan_to_num(0.0)
            here = here.moved(torch.zeros_like(self.slope).index_copy_(0, places, steps))
            places = places[steps.abs() * own.sharpness > _LEAP]
            if not len(places):
                break
        return here

    def _mode(self) -> Tensor:
        """As an offset. Beside a cliff it lies on the level side."""
        slope = self.derivatives()[0]
        side = 1 - 2 * (slope < 0).to(slope)
        ends, slopes = self._crossing(
            lambda x: side * self.slope_at(side * x),
            (slope.abs() / self.precision),
            lambda ends, slopes: ((slopes[0] - slopes[1]) * (ends[1] - ends[0])) > _NEAR / 8,
        )
        return side * ends[0].where(slopes[0].abs() < slopes[1].abs(), ends[1])

    def ends(self, drop: float) -> Tensor:
        """Like `quick_ends`, for a centre at the mode. None is much too far."""
        slope = self.derivatives()[0]
        sides = torch.stack([-torch.ones_like(slope), torch.ones_like(slope)])
        reach = 2 * (sides * slope).clamp(min=0) / self.precision
        found = self._crossing(
            lambda x: self.rise(sides * x) + drop,
            reach + (2 * drop / self.precision).sqrt(),
            lambda ends, rises: (rises[1] < -drop) & (ends[1] > 1.05 * ends[0]),
        )[0]
        return sides * found[1]

    def _crossing(
        self,
        function: Callable[[Tensor], Tensor],
        reach: Tensor,
        is_wide: Callable[[Tensor, Tensor], Tensor],
    ) -> tuple[Tensor, Tensor]:
        """Two points in [0, `reach`] between which a function turns negative, and its values."""
        unit = self.derivatives()[1].maximum(self.sharpness.square()).rsqrt()
        shares = torch.linspace(0, 1, _SECTIONS + 1, dtype=reach.dtype, device=reach.device)
        shares = shares.view(-1, *[1] * reach.dim())
        ends = torch.stack([0 * unit.expand(reach.shape), (1.01 * reach).clamp(max=OVERFLOW)])
        for _ in range(_MOST_SECTIONINGS):
            low, high = (ends / unit).clamp(max=1e300).log1p()
            grid = torch.lerp(low, high, shares).expm1() * unit
            values = function(grid).nan_to_num(-torch.inf)
            last = (values[1:-1] > 0).cumprod(0).sum(0)
            pair = torch.stack([last, last + 1])
            ends, values = grid.gather(0, pair), values.gather(0, pair)
            if not (is_wide(ends, values) & (ends[1] - ends[0] > 1e-13 * ends[1])).any():
                break
        return ends, values
