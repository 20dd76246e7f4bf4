"""A partition of each element's domain, with proved bounds on the density in every cell."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.magnitudes import NEAR_ZERO
from torch_rs.engine.segments import (
    expand_counts,
    pick,
    segment_logsumexp,
    segment_max,
    segment_sum,
)
from torch_rs.errors import OutOfRange, TooLoose
from torch_rs.integration.domain import Domain
from torch_rs.targets.target import Target

MAX_CELLS = 1 << 21  # in one partition, over all its elements
_MAX_ROUNDS = 60
_TOO_LOOSE = 12.0  # the log of a hat over its floor. It is fixed, so that no call changes a label
_LOOSE_CELLS = 1 << 15  # of one element, beyond which a function's bounds will not close in


@dataclass
class Cells:
    """Flat and in order, by element and then by position. Integer cells exclude `right`."""

    owner: Tensor
    left: Tensor
    right: Tensor
    lower: Tensor  # the least log kernel in the cell
    upper: Tensor  # the greatest

    def __len__(self) -> int:
        return self.owner.shape[0]

    def take(self, index: Tensor) -> "Cells":
        return Cells(*(field.index_select(0, index) for field in vars(self).values()))

    def where(self, mask: Tensor) -> "Cells":
        return self.take(mask.nonzero()[:, 0])

    def log_hat(self) -> Tensor:
        return self.upper + (self.right - self.left).log()

    def log_gap(self) -> Tensor:
        """The share of the hat that lies above the floor."""
        return (
            -(self.lower - self.upper).nan_to_num(0.0, 0.0, -math.inf).clamp(max=0).expm1()
        ).log()


def require_numbers(target: Target, ok: Tensor) -> None:
    """A family that we know fails so only by overflow."""
    cause = "has a density that is NaN or infinite inside its support"
    remedy = "Return -inf where it is zero, or declare the support."
    if target.has_functions:
        remedy = (
            "Keep a model's parameters valid on all of the prior's support, as by exp for a scale."
        )
    target.require(
        ok,
        cause,
        remedy,
        OutOfRange if target.explicit and not target.has_functions else ValueError,
    )


def require_mass(target: Target, log_mass: Tensor) -> None:
    kind = (
        OutOfRange
        if target.explicit and not (target.discrete or target.has_functions)
        else ValueError
    )
    target.require(log_mass > -math.inf, "has no mass", "Check the supports and the density.", kind)


class Mesher:
    """Makes and refines the cells of a settled target."""

    def __init__(self, target: Target, moving: bool = False) -> None:
        self.target, self.domain = target, Domain.of(target, moving)

    def start(self, offsets: tuple[float, ...]) -> Cells:
        points = self.domain.landmarks(offsets)
        ok = (points[:, 1:] > points[:, :-1]).any(1) & ~points.isnan().any(1)
        cause = "lies where float64 cannot resolve it"
        self.target.require(ok, cause, "Check its parameters and bounds.", OutOfRange)
        owner = torch.arange(len(points), device=points.device)[:, None].expand(
            -1, points.shape[1] - 1
        )
        if self.target.discrete:
            points = points.round()
        return self.bounded(owner.flatten(), points[:, :-1].flatten(), points[:, 1:].flatten())

    def bounded(self, owner: Tensor, left: Tensor, right: Tensor) -> Cells:
        """The cells with these ends that are not empty."""
        keep = (right > left).nonzero()[:, 0]
        owner, left, right = pick(owner, keep), pick(left, keep), pick(right, keep)
        return Cells(owner, left, right, *self._bounds(owner, left, right))

    def _bounds(self, owner: Tensor, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        target = self.target
        lower, upper = torch.empty_like(left), torch.empty_like(left)
        last = right - 1 if target.discrete else right
        numbers = max(target.cost, 2 * target.num_factors)  # each factor at both ends of a cell
        step = int(chunk_size(target.device) / numbers) if target.takes_parts else len(owner)
        for span in spans(len(owner), step):
            poll()
            lower[span], upper[span] = target.take(owner[span]).log_bounds(
                left[None, span], last[None, span]
            )
        if not (upper < math.inf).all():
            ok = segment_max(upper.nan_to_num(math.inf, math.inf), owner, target.size) < math.inf
            require_numbers(target, ok)
        return lower, upper

    def split(self, cells: Cells, parts: Tensor) -> Cells:
        """Cut each cell into `parts`. Uncut cells keep their bounds."""
        parent, place = expand_counts(parts)
        result = cells.take(parent)
        count = pick(parts, parent)
        new = (count > 1).nonzero()[:, 0]
        cut, place, count = result.take(new), pick(place, new), pick(count, new)
        warp = self.domain.warp(cut.owner, cut.left, cut.right)
        fraction = torch.where(warp.rising, place, count - place).to(cut.left.dtype) / count
        left = warp.at(fraction)[0]
        if self.target.discrete:  # every part gets an integer, if the cell has enough
            left = torch.clamp(left.round(), cut.left + place, cut.right - (count - place))
        left = torch.where(place > 0, left, cut.left).clamp(cut.left, cut.right)
        right = torch.where(place < count - 1, left.roll(-1), cut.right)
        last_resort = left + float(self.target.discrete)  # keeps an empty part's bounds defined
        lower, upper = self._bounds(cut.owner, left, right.maximum(last_resort))
        for name, values in (("left", left), ("right", right), ("lower", lower), ("upper", upper)):
            getattr(result, name).index_copy_(0, new, values)
        return result if (right > left).all() else result.where(result.right > result.left)

    def divisible(self, cells: Cells) -> Tensor:
        """The most parts that each cell can usefully have."""
        width = cells.right - cells.left
        if self.target.discrete:
            return width
        return width / (8 * self.target.eps * cells.left.abs().clamp(min=NEAR_ZERO))

    def refine(self, cells: Cells, looseness: float, enough: int = MAX_CELLS) -> Cells:
        """Split until the hat's area is at most `1 + looseness` times the squeeze's.

        Once there are `enough` cells, a looseness of 4 will do.
        """
        size = self.target.size
        most_cells = (
            min(MAX_CELLS, max(2 * enough * (enough < MAX_CELLS), _LOOSE_CELLS * size))
            if self.target.has_functions
            else MAX_CELLS
        )
        for _ in range(_MAX_ROUNDS):
            owner, log_hat = cells.owner, cells.log_hat()
            top = segment_logsumexp(log_hat, owner, size)
            bottom = segment_logsumexp(
                log_hat + (cells.lower - cells.upper).nan_to_num(0.0, 0.0, -math.inf), owner, size
            )
            require_mass(self.target, top)
            goal = math.log1p(looseness if len(cells) < enough else max(looseness, 4.0))
            loose = top - bottom > goal
            if len(cells) >= most_cells or not loose.any():
                break
            # While the bounds are far apart, judge the cells by a mass between the two.
            mass = torch.where(bottom > -math.inf, (top + bottom) / 2, top - 10)
            if (
                self.target.has_functions
            ):  # far cells may be off at every scale, so cut them all at once
                mass = mass.minimum(torch.where(bottom > -math.inf, bottom + 30, 1e3))
            gap = (log_hat - pick(mass, owner)).clamp_(max=14).exp_()
            gap *= -(cells.lower - cells.upper).expm1_().nan_to_num_(0.0) * pick(loose, owner)
            # n parts leave 1/n of a gap, so the best n goes with the gap's square root.
            root = gap.sqrt_()
            wanted = (
                root * pick(segment_sum(root, owner, size), owner) / (0.9 * min(looseness, 1.0))
            )
            room = (min(enough, MAX_CELLS) if looseness < 1 else 1024) / len(cells)
            most = torch.where(top - bottom < 1.5, max(4.0, room), min(16.0, max(4.0, room)))
            wanted = wanted.minimum(pick(most, owner)).maximum(
                2.0 * (root >= pick(segment_max(root, owner, size), owner)) * (root > 0)
            )
            parts = wanted.ceil_().minimum(self.divisible(cells)).clamp_(min=1).long()
            if not (parts > 1).any():
                break
            cells = self.split(cells, parts)
        if self.target.has_functions and (top - bottom > _TOO_LOOSE).any():
            raise self._too_loose(cells, (top - bottom > _TOO_LOOSE).nonzero()[:, 0])
        return cells

    def _too_loose(self, cells: Cells, elements: Tensor) -> TooLoose:
        worst = cells.log_hat().masked_fill(cells.owner != elements[0], -math.inf).argmax()
        place, width = float(cells.left[worst]), float(cells.right[worst] - cells.left[worst])
        cause, remedy = (
            "has a bound that stays far above its density",
            "Narrow the support of its prior.",
        )
        if width < 1e-9 * max(abs(place), float(self.domain.scale[elements[0]])):
            cause = f"has a pole near {round(place, 9):.6g}, where no hat can cover it"
            remedy = "Truncate it there, so that the pole lies at an edge, or round the pole off."
        positions = self.target.positions
        return TooLoose(
            ValueError, cause, remedy, elements if positions is None else positions[elements]
        )

    def checked_rims(self, log_body: Tensor, strict: bool = True) -> tuple[Tensor, Tensor]:
        """The log mass and the power of the rims. Unless `strict`, a mass may be infinite."""
        target, rims = self.target, self.domain.rims
        if strict:
            cause = "lies so far in a factor's tail that float64 cannot resolve its density"
            target.require(
                log_body.abs() < 1e13, cause, "Check the factors' locations and scales.", OutOfRange
            )
        if rims.are_empty(target, log_body):
            return torch.full_like(rims.point, -math.inf), torch.ones_like(rims.point)
        log_mass, power, second_power = rims.measure(target)
        infinite = rims.diverge(log_mass, power, log_body)
        if strict:
            remedy = "Its density grows too fast at an edge, or falls too slowly in a tail."
            target.require(~(infinite & ~rims.proper).any(0), "is not integrable", remedy)
            bend = (second_power / power - 1).abs().nan_to_num(1.0, 1.0)
            sure = ((log_mass - log_body).sigmoid() * bend < 1e-5) & ~infinite
            cause = "has mass so close to an edge, or so far out, that float64 cannot resolve it"
            target.require(sure.all(0), cause, "Work with the logarithm or the logit.", OutOfRange)
        return log_mass.masked_fill(infinite, math.inf), power
