"""Minimax tilting (Botev 2017): the order and the shifts with which to draw a normal on a box.

The bounded variables are `(I + lower) @ z`, up to a scale, for independent normals z. Each z_k is
drawn in turn from a unit normal with mean m_k, cut to its interval. Let t_k = m_k + (lower @ z)_k,
and P_k(t_k) be that interval's probability. Then log P_k is concave, so it lies under its tangent
at any point. If m is `lower.T` times the tangents' slopes, their sum cancels all else that depends
on z in the log weight. So any points give a proved bound, and Newton's method only makes it least.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.device import spans
from torch_rs.engine.limits import poll
from torch_rs.engine.magnitudes import ENDLESS
from torch_rs.errors import OutOfRange
from torch_rs.normal_box.box import NormalBox
from torch_rs.normal_box.normal_interval import NormalInterval, log_bell
from torch_rs.targets.target import Target

WEIGHT_ERROR = 1e-6  # the most error in a log weight that we accept
_EPS = 2.0**-52
_TIES = 1e-4  # in the log: variables that are so alike keep their order
_MAX_STEPS, _MAX_HALVINGS = 200, 40
_BLOCK = 10  # variables whose shifts come from one product of matrices
_KEPT = 1 << 21  # numbers in one matrix for each element


class Ordered(NamedTuple):
    """A `NormalBox` in some order of its bounds. It has a graph if the box has one."""

    lower: Tensor  # (size, bounds, bounds), zero on and above the diagonal
    edges: Tensor  # (size, 2, bounds), in conditional standard deviations
    basis: Tensor  # (size, dimension, bounds): orthonormal, from z to the box's noise

    @classmethod
    def of(cls, box: NormalBox, order: Tensor) -> "Ordered":
        """A QR of the root keeps twice the digits of a Cholesky factor of the covariance."""
        rows = box.rows.expand(len(order), -1, -1).take_along_dim(order[:, :, None], 1)
        basis, upper = torch.linalg.qr(rows.mT)
        diagonal = upper.diagonal(dim1=1, dim2=2)[:, None]
        sign, scale = diagonal.detach().sign(), diagonal.abs()
        edges = box.edges.expand(len(order), -1, -1).take_along_dim(order[:, None], 2)
        return cls((upper.mT * sign / scale.mT).tril(-1), edges / scale, basis * sign)


def times(matrix: Tensor, vectors: Tensor) -> Tensor:
    return (matrix @ vectors[..., None])[..., 0]


class Tangents:
    """Of each log P_k at `points`, with the means and the bound that follow."""

    def __init__(self, lower: Tensor, edges: Tensor, points: Tensor) -> None:
        self.points, self.interval = points, NormalInterval(*(edges - points[:, None]).unbind(1))
        self.slopes, self.variances = self.interval.moments()
        self.means = times(lower.mT, self.slopes)
        parts = self.means.square() / 2, self.slopes * (self.means - points), self.interval.log_mass
        self.log_bound = sum(parts).sum(1)  # type: ignore[union-attr]
        self.noise = 4 * _EPS * sum(part.abs() for part in parts).sum(1)  # type: ignore[union-attr]


def residual(lower: Tensor, points: Tensor, slopes: Tensor) -> Tensor:
    """Zero at the least bound: there the points are the t of the proposal's own mean."""
    means = times(lower.mT, slopes)
    return points - means - times(lower, means + slopes)


def jacobian(lower: Tensor, variances: Tensor) -> Tensor:
    """Of `residual`, in the points."""
    coupling = lower @ lower.mT + lower + lower.mT
    return coupling * (1 - variances[:, None]) + torch.ones_like(variances).diag_embed()


@dataclass
class Tilt:
    order: Tensor  # (size, bounds)
    points: Tensor  # likewise
    box: NormalBox
    ordered: Ordered
    tangents: Tangents

    @classmethod
    @torch.no_grad()
    def of(cls, target: Target) -> "Tilt":
        box = NormalBox.of(target)
        order, means = _hardest_first(box, target.size)
        ordered = Ordered.of(box, order)
        cause = "has bounded variables that float64 cannot tell from linearly dependent"
        remedy = "Add to the diagonal of the covariance, or drop a row of the matrix."
        target.require(
            ordered.lower.abs().amax((1, 2)) < WEIGHT_ERROR / _EPS, cause, remedy, OutOfRange
        )
        tangents = Tangents(*ordered[:2], _best_points(*ordered[:2], times(ordered.lower, means)))
        _require_resolved(target, ordered, tangents)
        return cls(order, tangents.points, box, ordered, tangents)


class Tilts:
    """Those of a small batch are kept. A large one has them made a part at a time."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.most_width = max(1, _KEPT // target.event_shape.numel() ** 2)
        self.whole = Tilt.of(target) if target.size <= self.most_width else None

    def of(self, elements: Tensor | None) -> Tilt:
        return (
            self.whole if self.whole and elements is None else Tilt.of(self.target.take(elements))
        )


def _hardest_first(box: NormalBox, size: int) -> tuple[Tensor, Tensor]:
    """The order of Genz and Bretz: next comes the least likely interval, given means so far.

    Also returns those means, from which Newton's method starts.
    """
    residue = (box.rows @ box.rows.mT).expand(size, -1, -1).clone()  # given those chosen
    variances, edges = residue.diagonal(dim1=1, dim2=2), box.edges.expand(size, -1, -1).clone()
    floor = _EPS * variances
    bias = _TIES * torch.arange(floor.shape[1], device=floor.device).to(floor).repeat(size, 1)
    order, means = [], []
    for _ in range(floor.shape[1]):
        poll()
        scale = variances.maximum(floor).sqrt_()
        ends = edges / scale[:, None]
        low, high = ends.unbind(1)
        near, far = (torch.special.log_ndtr(e) for e in (high.minimum(-low), low.minimum(-high)))
        log_mass = far.sub_(near).expm1_().neg_().log_().add_(near)  # rough, if it is narrow
        chosen = (log_mass.nan_to_num(-ENDLESS, neginf=-ENDLESS) + bias).argmin(1, keepdim=True)
        index = chosen[:, None]
        ends = ends.take_along_dim(index, 2)
        heights = (log_bell(ends) - log_mass.gather(1, chosen)[:, None]).exp_()
        mean = torch.sub(*heights.unbind(1)).nan_to_num_(0.0).clamp_(*ends.unbind(1))
        column = (residue.take_along_dim(index, 1)[:, 0] / scale.gather(1, chosen)).clamp_(
            -scale, scale
        )[:, None]
        residue.addcmul_(column, column.mT, value=-1)
        edges.addcmul_(column, mean[:, None], value=-1)
        bias.scatter_(1, chosen, math.inf)
        order.append(chosen)
        means.append(mean)
    return torch.cat(order, 1), torch.cat(means, 1)


def _best_points(lower: Tensor, edges: Tensor, points: Tensor) -> Tensor:
    """Newton's method, with steps that are halved until the bound does not rise."""
    active = torch.arange(len(points), device=points.device)
    for _ in range(_MAX_STEPS):
        poll()
        problem = lower[active], edges[active]
        now = Tangents(*problem, points[active])
        system = jacobian(problem[0], now.variances), residual(problem[0], now.points, now.slopes)
        step, noise = torch.linalg.solve_ex(*system)[0].nan_to_num(0.0, 0.0, 0.0), now.noise + 1e-11
        for halvings in range(_MAX_HALVINGS):
            change = Tangents(*problem, now.points - step).log_bound - now.log_bound
            if not halvings:
                settled = change.abs() <= noise
            worse = ~(change <= noise)
            if not worse.any():
                break
            step = torch.where(worse[:, None], step / 2, step)
        points = points.index_copy(0, active, now.points - step * ~worse[:, None])
        active = active[~(settled | worse)]
        if not len(active):
            break
    return points


def _require_resolved(target: Target, ordered: Ordered, tangents: Tangents) -> None:
    interval, means, slopes = tangents.interval, tangents.means.abs(), tangents.slopes.abs()
    reach = times(ordered.lower.abs(), 1 + means + slopes) + means + slopes + 1
    sensitivity = 1 + slopes + 1 / (interval.far - interval.near)
    error = _EPS * (reach * sensitivity + interval.log_near.abs() / interval.share.clamp(min=1e-4))
    cause = "has bounds so far out, or so close together, that float64 cannot resolve its density"
    remedy = "Check them against the mean and the covariance."
    target.require(error.sum(1) < WEIGHT_ERROR, cause, remedy, OutOfRange)


DrawOne = Callable[[int, Tensor], tuple[Tensor, Tensor]]


def walk(lower: Tensor, count: int, step: DrawOne) -> tuple[Tensor, Tensor]:
    """Points z, `(size, bounds, count)`, and the sum of their intervals' log masses.

    `step(k, shift)` gives z_k and its log mass, both `(size, 1, count)`, from `(lower @ z)_k`.
    """
    size, bounds, _ = lower.shape
    log_mass, blocks = lower.new_zeros(()), spans(bounds, _BLOCK)
    parts: list[Tensor] = []
    for block in blocks:
        poll()
        shifts, done = lower.new_zeros(size, block.stop - block.start, count), []
        for earlier, part in zip(blocks, parts, strict=False):
            shifts.baddbmm_(lower[:, block, earlier], part)
        for k in range(block.start, block.stop):
            value, own = step(k, shifts[:, :1])
            shifts = shifts[:, 1:].addcmul(lower[:, k + 1 : block.stop, k, None], value)
            log_mass = log_mass + own
            done.append(value)
        parts.append(torch.cat(done, 1))
    return torch.cat(parts, 1), log_mass[:, 0]
