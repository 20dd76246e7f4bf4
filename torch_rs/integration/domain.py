"""The range of floats that a univariate target lives on, and where in it to look first.

Cells cover `first..last`. What lies beyond, the *rims*, is too far out or too close to a
singular edge for float64 to resolve. There the density is a power law, which we check.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import NEAR_ZERO, REACH, TINY
from torch_rs.engine.segments import pick
from torch_rs.families.family import filled
from torch_rs.targets.target import Target, gaussian_guess

_RIM_RATIO = 16.0  # between the distances of the points at which a rim's exponent is measured


@dataclass
class Rims:
    """Mass `(x - origin) ** power` lies beyond x, up to a constant. Row 0 is the lower rim."""

    point: Tensor  # (2, size), where the cells end
    origin: Tensor
    present: Tensor
    proper: Tensor  # where the mass is surely finite: one density, times bounded ones

    def are_empty(self, target: Target, log_body: Tensor) -> bool:
        """Whether the density at the rims is too low for any power to give them mass."""
        mass = target.log_kernel(self.point) + (self.point - self.origin).abs().log()
        return bool((mass.masked_fill(~self.present, -math.inf) < log_body - 80).all())

    def measure(self, target: Target) -> tuple[Tensor, Tensor, Tensor]:
        """The log mass of each rim, its power, and a second estimate of the power."""
        offset = self.point - self.origin
        inward = torch.where(self._is_tail(), 1 / _RIM_RATIO, _RIM_RATIO)
        points = torch.stack([self.point] + [self.origin + offset * inward**k for k in (1, 2, 3)])
        points = torch.where(self.present, points, self.point)
        log_distance = torch.where(self.present, points - self.origin, 1.0).abs().log()
        log_kernel = target.carried_kernel(points.flatten(0, 1)).view(points.shape)
        mass = log_kernel + log_distance
        usable = self.present & mass.isfinite().all(0)
        power = mass.masked_fill(~usable, 0).diff(dim=0) / log_distance.diff(dim=0).masked_fill(
            ~usable, 1
        )
        # The rest of the density adds a slope that shrinks with the distance. Extrapolate it away.
        power = (power[:-1] - power.diff(dim=0) / (_RIM_RATIO - 1)).masked_fill(~usable, 1.0)
        log_mass = mass[0].masked_fill(~usable, -math.inf) - power[0].abs().clamp(min=TINY).log()
        return log_mass, power[0], power[1]

    def diverge(self, log_mass: Tensor, power: Tensor, log_body: Tensor) -> Tensor:
        """Where a rim's mass is infinite."""
        matters = log_mass + power.abs().clamp(min=TINY).log() > log_body - 40
        return matters & (torch.where(self._is_tail(), -power, power) < 1e-10)

    def _is_tail(self) -> Tensor:
        below = self.point < self.origin
        return torch.stack([below[0], ~below[1]])


@dataclass
class Domain:
    """All fields are `(size,)`. For integers `last` is one past the greatest value."""

    low: Tensor
    high: Tensor
    first: Tensor
    last: Tensor
    centre: Tensor
    scale: Tensor
    rims: Rims

    @classmethod
    def of(cls, target: Target, moving: bool = False) -> "Domain":
        """`target` is settled. If its edges are `moving`, the rims leave room to differentiate."""
        if any(term.has_inner_pole() for term in target.terms):
            cause = "has a mixture component that is unbounded inside the mixture's support"
            target.require(
                torch.tensor(False, device=target.device), cause, 'Draw with method="factor".'
            )
        low, high = target.edges()
        fine = target.eps < 1e-10
        reach = 2.0**53 if target.discrete else REACH if fine else 1e18
        centre, scale = gaussian_guess(target, low.clamp(min=-reach), high.clamp(max=reach))
        edge = torch.stack([low, high + 1 if target.discrete else high])
        inward = torch.ones_like(edge[:, :1])
        inward[1] = -1
        tail = edge.isinf()
        poles = _count_poles(target, edge) * ~tail
        pole = (poles > 0) & (not target.discrete)
        size = edge.abs().maximum(scale) if moving else edge.abs()
        gap = (size * target.eps**0.69).clamp(min=NEAR_ZERO if fine else 1e-36)
        gap = gap.minimum((high - low) / (2 * _RIM_RATIO**3))
        point = torch.where(tail, -inward * reach, torch.where(pole, edge + inward * gap, edge))
        present = (tail & (not target.discrete)) | pole
        proper = (poles < 2) & (target.explicit and not target.has_flat_factors)
        rims = Rims(point, edge.masked_fill(tail, 0.0), present, proper)
        first, last = point
        return cls(low, high, first, last, centre.clamp(first, last), scale, rims)

    def landmarks(self, offsets: tuple[float, ...]) -> Tensor:
        """`(size, n)` rising points from `first` to `last`, at `offsets` scales from the centre.

        Offsets that would pass an end approach it instead, so that none is wasted.
        """
        centre = self.centre[:, None]
        offset = self.scale[:, None] * torch.tensor(
            offsets, dtype=centre.dtype, device=centre.device
        )
        sides = []
        for end in (self.first[:, None], self.last[:, None]):
            room = end - centre
            total = offset + room.abs()
            near, far = centre + room * (offset / total), end - room * (room.abs() / total)
            sides.append(torch.cat([torch.where(offset < room.abs(), near, far), end], 1))
        return torch.cat([sides[0].flip(1), centre, sides[1]], 1)

    def warp(self, owner: Tensor, left: Tensor, right: Tensor) -> "Warp":
        """A spacing for each cell: geometric towards the nearest of the centre and the edges."""
        centre, scale = pick(self.centre, owner), pick(self.scale, owner)
        ends = torch.stack([left, right])
        to_edge = torch.minimum(ends - pick(self.low, owner), pick(self.high, owner) - ends)
        distance = torch.minimum((ends - centre).abs_().add_(scale), to_edge).log_()
        stretch = (distance[1] - distance[0]).nan_to_num_(0.0, 0.0, 0.0)
        rising = stretch >= 0
        start, end = torch.where(rising, left, right), torch.where(rising, right, left)
        stretch = stretch.abs_().clamp_(1e-3, 700)  # the least spares `at` an expm1
        return Warp(start, (end - start) / stretch.expm1(), stretch, rising)


@dataclass
class Warp:
    """Maps [0, 1] onto a cell from its dense end, where rounding must be least."""

    start: Tensor
    unit: Tensor
    stretch: Tensor
    rising: Tensor

    def at(self, fraction: Tensor) -> tuple[Tensor, Tensor]:
        """The point, and the size of its derivative."""
        growth = (fraction * self.stretch).exp_()
        point = torch.addcmul(self.start, self.unit, growth - 1)
        return point, growth.mul_(self.unit.abs() * self.stretch)


def _count_poles(target: Target, edge: Tensor) -> Tensor:
    """`(2, size)`: how many factors may be unbounded at the target's own edge."""
    found = torch.zeros_like(edge, dtype=torch.int64)
    for term in target.terms:
        for side, (flag, own) in enumerate(zip(term.singular(), term.support(), strict=True)):
            if flag is not False:
                at_edge = filled(flag, edge) & ((edge[side][None, None] == own) | term.is_function)
                found[side] += at_edge.expand(term.num_factors, 1, -1).sum(0)[0]
    return found
