"""Adaptive quadrature of univariate targets. The proved hat shows where mass can hide."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.limits import poll
from torch_rs.engine.magnitudes import HUGE
from torch_rs.engine.segments import (
    pick,
    segment_cumsum,
    segment_logsumexp,
    segment_search,
    segment_starts,
    segment_sum,
)
from torch_rs.errors import warn
from torch_rs.integration.certificate import Certificate
from torch_rs.integration.kronrod import NUM_NODES, masses, survey_cells
from torch_rs.integration.mesh import MAX_CELLS, Cells, Mesher, require_mass, require_numbers
from torch_rs.targets.lazy_gradients import needs_grad
from torch_rs.targets.target import Target

# Where the first cells end. In wider ones, two peaks can make the two rules agree by chance.
_OFFSETS = (2.0, 5.0, 14.0, 60.0, 1e5, 1e25)
_MAX_ROUNDS = 80
_CERTAIN = 1e-6  # of the mass, to which the integral of a program is proved
_LEAST_SHARE = 2.0**-12  # of that allowance, which any cell may take
_MOST_CELLS = 1 << 16  # that one element may spend on the proof
_HIDDEN = 8.0  # how far the hat may stand above all nodes, in the log, before we look closer


class Accuracy(NamedTuple):
    """`tolerance` is for the error of the 7-point rule; the result, of 15 points, is far better."""

    tolerance: float
    negligible: float  # a share of the mass that may be dropped


class TooManyCells(Exception):
    """The elements do not fit in one partition."""


@dataclass
class Masses:
    """In units of the total that the partition was built with, so that they add up to about 1."""

    cells: Tensor
    rims: Tensor  # (2, size)
    total: Tensor  # (size,)


class Quadrature:
    """A partition that resolves `target`, for integrals of it and of its differentiable twins."""

    def __init__(
        self,
        target: Target,
        accuracy: Accuracy,
        moving: bool,
        strict: bool = True,
        live: Target | None = None,
    ) -> None:
        """Unless `strict`, a rim may be `infinite`, and is then left out of the total.

        If it is to serve one `live` target alone, the pass that finds the cells finds their slopes.
        """
        self.target, self._tolerance = target, accuracy.tolerance
        self._certain = max(accuracy.tolerance, _CERTAIN)
        self._negligible = math.log(accuracy.negligible)
        self._mesher = mesher = Mesher(target, moving)
        self.domain = mesher.domain
        cells = mesher.start(_OFFSETS)
        if target.bounds_cells:
            cells = mesher.refine(cells, looseness=1e3)
            squeeze = cells.lower + (cells.right - cells.left).log()
            least = segment_logsumexp(squeeze, cells.owner, target.size)
            cells = cells.where(cells.log_hat() > pick(least, cells.owner) + self._negligible)
        self.owner, self.left, self.right, log_mass = self._adapt(
            self._cut_at_breaks(cells), live or target
        )
        self._sloped, log_mass = None if live is None else log_mass, log_mass.detach()
        log_body = segment_logsumexp(log_mass, self.owner, target.size)
        require_mass(target, log_body)
        log_rims, self.rim_power = mesher.checked_rims(log_body, strict)
        self.infinite = log_rims == math.inf
        log_rims = log_rims.masked_fill(self.infinite, -math.inf)
        self.log_total = torch.cat([log_body[None], log_rims]).logsumexp(0)
        self._unit = pick(self.log_total, self.owner)
        cells_mass, rims_mass = (log_mass - self._unit).exp(), (log_rims - self.log_total).exp()
        self._known = Masses(cells_mass, rims_mass, torch.ones_like(log_body))
        self._rims_matter = bool((self._known.rims > 1e-16).any())

    def _cut_at_breaks(self, cells: Cells) -> Cells:
        size = self.target.size
        groups = [
            b[:, 0].transpose(0, 1).flatten(1)
            for t in self.target.terms
            if (b := t.breaks()) is not None
        ]
        if not groups:
            return cells
        points = torch.cat([group.expand(size, -1) for group in groups], 1).T.contiguous()
        points = points.round() if self.target.discrete else points
        home = _Index(cells.owner, size).find(cells.left, points)
        inside = (points > pick(cells.left, home)) & (points < pick(cells.right, home))
        parent = torch.cat([torch.arange(len(cells), device=points.device), home[inside]])
        left = torch.cat([cells.left, points[inside]])
        order = _order(parent, left)
        parent, left = pick(parent, order), pick(left, order)
        right = torch.where(
            parent.diff(append=parent[-1:] + 1) == 0, left.roll(-1), pick(cells.right, parent)
        )
        return self._mesher.bounded(pick(cells.owner, parent), left, right)

    def _adapt(self, cells: Cells, live: Target) -> tuple[Tensor, ...]:
        """Split cells until each one's error is small. Returns owner, left, right and log mass."""
        target, mesher = self.target, self._mesher
        settled: list[tuple[Tensor, ...]] = []
        log_settled = torch.full_like(self.domain.centre, -math.inf)
        certificate = Certificate.of(target, self.domain)
        log_missed, surveyed = log_settled.clone(), torch.zeros_like(log_settled)
        for rounds_left in reversed(range(_MAX_ROUNDS)):
            if len(cells) + sum(len(part[0]) for part in settled) > MAX_CELLS:
                raise TooManyCells
            owner = cells.owner
            sloped, (error, least, most) = survey_cells(
                live, self.domain, owner, cells.left, cells.right
            )
            log_mass = sloped.detach()
            found = segment_logsumexp(log_mass, owner, target.size)
            require_numbers(target, found < math.inf)
            unit = pick(torch.logaddexp(found, log_settled), owner)
            share, hat = (log_mass - unit).exp(), (cells.log_hat() - unit).exp()
            again = self._unresolved(cells, share, hat, error, least, most)
            most_parts = mesher.divisible(cells)
            divisible = (most_parts >= 4) & (rounds_left > 0)
            if certificate is not None:
                log_error = certificate.log_error(cells)
                # A few integers are summed, and a few floats leave nothing between the nodes.
                few = most_parts <= (NUM_NODES if target.discrete else 4)
                log_error.masked_fill_(few, -math.inf)
                surveyed += segment_sum(torch.ones_like(share), owner, target.size)
                allowed = self._allowed(unit) * share.nan_to_num(0.0).clamp(min=_LEAST_SHARE) / 2
                spent = pick(surveyed, owner) >= _MOST_CELLS
                # The certificate says nothing of the known factors, which may be unresolved.
                log_error = log_error.where(
                    ~(again & spent), log_error.fmax(cells.log_hat() + cells.log_gap())
                )
                again = (again | (log_error > unit + allowed.log())) & ~spent
                log_error = log_error.masked_fill(again & divisible, -math.inf)
                log_missed = log_missed.logaddexp(
                    segment_logsumexp(log_error.clamp(max=HUGE), owner, target.size)
                )
            again &= divisible
            done = (~again & (log_mass - unit > self._negligible)).nonzero()[:, 0]
            settled.append(tuple(pick(f, done) for f in (owner, cells.left, cells.right, sloped)))
            cells = cells.where(again)
            if not len(cells):
                break
            log_settled = log_settled.logaddexp(
                segment_logsumexp(settled[-1][3].detach(), settled[-1][0], target.size)
            )
            parts = 8 if len(cells) * target.cost < 32 else 4 if target.discrete else 2
            cells = mesher.split(cells, mesher.divisible(cells).clamp(max=parts).long())
        fields = [torch.cat(field) for field in zip(*settled, strict=True)]
        if certificate is not None:
            self._admit(log_missed, segment_logsumexp(fields[3].detach(), fields[0], target.size))
        if len(settled) == 1:
            return tuple(fields)
        order = _order(fields[0], fields[1])
        return tuple(pick(field, order) for field in fields)

    def _allowed(self, log_mass: Tensor) -> Tensor:
        """As a share of the mass. A huge log density has no more digits than that."""
        return self._certain + 1e4 * self.target.eps * log_mass.abs().nan_to_num(0.0, 0.0)

    def _admit(self, log_missed: Tensor, log_mass: Tensor) -> None:
        """Say so, if we cannot show that the nodes have missed so little of the mass."""
        log_share = (log_missed - log_mass).masked_fill(log_mass == -math.inf, -math.inf)
        worst, place = log_share.masked_fill(
            log_share <= self._allowed(log_mass).log(), -math.inf
        ).max(0)
        if worst > -math.inf:
            positions = self.target.positions
            whose = "this target"
            if self.target.size > 1 or positions is not None:
                position = int(place if positions is None else positions[place])
                whose = f"element {position} of the flattened batch"
            amount = f"{math.exp(worst):.0e} of its mass" if worst < 0 else "any amount"
            warn(
                f"the quadrature of {whose} could not be proved to {self._certain:g}: its "
                f"normaliser, cdf, moments and gradients may be off by {amount}. The function is "
                "too rough, or our bounds on it too loose. Its draws are exact."
            )

    def _unresolved(
        self, cells: Cells, share: Tensor, hat: Tensor, error: Tensor, least: Tensor, most: Tensor
    ) -> Tensor:
        """`share` is a cell's part of the total, and `hat` the most that it could be."""
        target, tolerance = self.target, max(self._tolerance, 4 * self.target.eps)
        noise = 16 * target.eps * most.abs()
        rough = (error * share > tolerance) & (error > noise)
        rough |= (cells.upper - most > _HIDDEN) & (hat > tolerance)
        if not target.bounds_cells or any(term.is_function and term.jumps for term in target.terms):
            # A jump may lie between an end and the outermost node.
            missed = torch.maximum(cells.upper - most, least - cells.lower)
            suspect = missed > 0.05 * (most - least) + 1e-7 + noise
            rough |= suspect & (0.005 * hat * missed.clamp(max=1) > tolerance)
        if not target.discrete:
            return rough
        # An integral stands for a sum only where the terms change slowly.
        width = cells.right - cells.left
        smooth = (width >= 1024) & (cells.upper - cells.lower < 1e-3 * width) & target.explicit
        return (width > NUM_NODES) & (rough | (~smooth & (hat > 1e-6 * tolerance)))

    def masses(self, live: Target) -> Masses:
        """The masses as functions of `live`, which has the values of this partition's target."""
        known = self._known
        if not needs_grad(live):
            return known
        if self._sloped is None:
            ends = self.left, self.right
            cells = masses(live, self.domain, self.owner, *ends, self._unit, known.cells)
        else:
            cells = (self._sloped - self._unit).exp()
        rims = known.rims
        if self._rims_matter:
            log_rims = self.domain.rims.measure(live)[0].masked_fill(self.infinite, -math.inf)
            rims = (log_rims - self.log_total).exp()
        return Masses(cells, rims, segment_sum(cells, self.owner, self.target.size) + rims.sum(0))

    def log_integral(self, live: Target) -> Tensor:
        return self.log_total + self.masses(live).total.log()

    @cached_property
    def index(self) -> "_Index":
        return _Index(self.owner, self.target.size)

    def cumulative(self, mass: Masses) -> tuple[Tensor, Tensor]:
        """For each cell, the mass before it and the mass after it."""
        owner, longest = self.owner, self.index.longest
        before = segment_cumsum(mass.cells, owner, longest) - mass.cells
        after = segment_cumsum(mass.cells.flip(0), owner.flip(0), longest).flip(0) - mass.cells
        return before + pick(mass.rims[0], owner), after + pick(mass.rims[1], owner)

    def tail(self, live: Target, x: Tensor, nearer: bool) -> tuple[Tensor, Tensor]:
        """The probability below x `(count, size)`, or if `nearer` the smaller of it and the rest.

        Also returns where it is the rest, the probability above x.
        """
        mass = self.masses(live)
        before, after = self.cumulative(mass)
        cell = self.index.find(self.left, x)
        owner, left, right = pick(self.owner, cell), pick(self.left, cell), pick(self.right, cell)
        before, after = pick(before, cell), pick(after, cell)
        above = (after < before) & nearer
        point = x.clamp(left, right)
        ends = torch.where(above, point, left).flatten(), torch.where(above, right, point).flatten()
        part = masses(live, self.domain, owner.flatten(), *ends, pick(self._unit, cell).flatten())
        tail = torch.where(above, after, before) + part.view(x.shape)
        if self._rims_matter:
            rims = self.domain.rims
            ratio = (x[:, None] - rims.origin) / (rims.point - rims.origin)
            beyond = mass.rims * ratio.clamp(min=0) ** self.rim_power
            for side, past in enumerate((x < rims.point[0], x > rims.point[1])):
                own = torch.where(
                    above == bool(side), beyond[:, side], mass.total - beyond[:, side]
                )
                tail = torch.where(past, own, tail)
        return tail / mass.total, above

    def quantile(self, level: Tensor) -> Tensor:
        """The least x at which the cdf reaches `level`, `(count, size)`."""
        target = self.target
        before, _ = self.cumulative(self._known)
        cell = self.index.find(before, level * (1 - 1e-15)).flatten()
        owner, start, unit = pick(self.owner, cell), pick(self.left, cell), pick(self._unit, cell)
        wanted = level.flatten() - pick(before, cell)
        low, high = start, pick(self.right, cell)
        x = torch.lerp(low, high, (wanted / pick(self._known.cells, cell)).clamp(0, 1))
        density = target.take(owner)
        for _ in range(200):  # Newton's method inside a shrinking bracket
            poll()
            x = ((low + high) / 2).floor() if target.discrete else x
            excess = masses(target, self.domain, owner, start, x, unit) - wanted
            short = excess < -1e-13 * target.discrete
            low, high = torch.where(short, x, low), torch.where(short, high, x)
            if target.discrete:
                if (high - low <= 1).all():
                    return low.minimum(pick(self.right, cell) - 1).view(level.shape)
                continue
            step = x - excess / (density.log_kernel(x[None])[0] - unit).exp()
            step = torch.where((step >= low) & (step <= high), step, (low + high) / 2)
            done = (excess.abs() <= 1e-14 * wanted) | ((step - x).abs() <= 1e-14 * x.abs())
            x = step
            if done.all():
                break
        return x.view(level.shape)


class _Index:
    """Finds each element's cells in the flat list."""

    def __init__(self, owner: Tensor, size: int) -> None:
        starts = segment_starts(owner, size)
        self.first, self.last = starts[:-1], starts[1:] - 1
        self.longest = int(starts.diff().max())

    def find(self, keys: Tensor, query: Tensor) -> Tensor:
        return segment_search(keys, self.first, self.last, query, self.longest)


def _order(major: Tensor, minor: Tensor) -> Tensor:
    order = minor.add(0.0).view(torch.int64)  # integers sort several times as fast as floats
    order = torch.where(order < 0, order ^ (2**63 - 1), order).argsort(stable=True)
    return pick(order, pick(major, order).argsort(stable=True))
