"""Modes and the curvature at them, by Newton's method on differences.

The differences are taken along the axes that the last curvature gave, at a tenth of a standard
deviation by default. So they suit any scaling of the coordinates, kinks, and functions without a
gradient.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.device import constant
from torch_rs.engine.magnitudes import ENDLESS
from torch_rs.errors import Fault, require
from torch_rs.readers.log_factor import Evaluator
from torch_rs.targets.coordinates_map import FAR_LOG_LIMIT, LOG_LIMIT, REAL_LIMIT
from torch_rs.targets.unconstrained import Unconstrained

_MAX_ITERATIONS = 120
_STEEP = 1e30  # a change of the log density in one step, which float32 could not hold for long
_WIDEST = 1e40  # an axis that has grown so long lies on a plateau
_LEVEL = 1e6  # standard deviations, out to which rounding leaves a level tail level
_SHARES, _QUICK_SHARES = [64, 8, 3, 1, 0.5, 0.1, 1e-2, 1e-4], [1.0, 0.25]  # of Newton's step
_FEW = 512  # problems, for which a long line search costs no more than a short one


class Modes(NamedTuple):
    point: Tensor  # (m, dimension)
    axes: Tensor  # (m, dimension, dimension): the covariance is axes @ axes.mT
    height: Tensor

    def log_mass(self) -> Tensor:
        """Laplace's approximation."""
        dimension = self.point.shape[1]
        volume = self.axes[:, 0, 0].abs().log() if dimension == 1 else self.axes.slogdet()[1]
        return self.height + volume + dimension / 2 * math.log(2 * math.pi)


def _defined(values: Tensor) -> Tensor:
    return values.nan_to_num(-math.inf, -math.inf, -math.inf)


def find_modes(
    log_density: Evaluator,
    start: Tensor,
    elements: Tensor,
    in_logs: Tensor,
    iterations: int = _MAX_ITERATIONS,
    moving: bool = True,
    step: float = 0.1,
) -> Modes:
    """Roughly the local maximum that each start leads to, or if not `moving` its own curvature."""
    few, limit = len(start) <= _FEW, torch.where(in_logs, LOG_LIMIT, math.inf)
    point, axes = start.clone(), torch.ones_like(start).diag_embed()
    height = _defined(log_density(point[None], elements)[0])
    active, unsettled = height.isfinite().nonzero()[:, 0], height.isfinite() & moving
    for iteration in range(iterations):
        if not len(active):
            break
        here, owners = Modes(point[active], axes[active], height[active]), elements[active]
        new_axes, pull, curvature = _newton(log_density, here, owners, step)
        thorough = few or iteration >= 3
        shares = constant(_SHARES if thorough else _QUICK_SHARES, start)[:, None, None]
        trials = (here.point + shares * (new_axes * pull[:, None]).sum(2)).clamp(-limit, limit)
        best, choice = _defined(log_density(trials, owners)).max(0)
        better = (best > here.height) & moving
        found = trials.take_along_dim(choice[None, :, None], 0)[0]
        point[active] = found.where(better[:, None], here.point)
        axes[active], height[active] = new_axes, best.where(better, here.height)
        near = (best - here.height < 0.01) & thorough
        if not few:  # under a concave peak, Newton's step shows how far there is to go
            near |= (curvature > 0).all(1) & (pull.norm(dim=1) < 0.7)
        steady = ((curvature.abs() > 0.25) & (curvature.abs() < 4)).all(1)
        longest = new_axes.abs().amax((1, 2))
        unsettled[active] &= ~(steady & near)
        active = active[~(steady & near) & (longest < _WIDEST) & (longest > 1 / ENDLESS)]
    if len(active := unsettled.nonzero()[:, 0]):  # at a jump, differences show no end of curvature
        width = _widths(log_density, point[active], height[active], elements[active])
        shrunk = (axes[active].norm(dim=2) < width / 100).any(1)[:, None, None]
        axes[active] = torch.where(shrunk, width.diag_embed(), axes[active])
    return Modes(point, axes, height)


def scanned(log_density: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """A start with scales of the right size. From far up a wall, Newton's step may leap away."""
    steps = constant([0, *(sign * 2**k for k in range(1, 6) for sign in (-1, 1))], start)
    moves = steps[:, None, None, None] * torch.eye(start.shape[1]).to(start)[:, None]
    values = _defined(log_density((start + moves).flatten(0, 1))).unflatten(0, moves.shape[:2])
    trials = torch.cat([(start + steps[values.argmax(0).T])[None], (start + moves).flatten(0, 1)])
    values = torch.cat([_defined(log_density(trials[:1])), values.flatten(0, 1)])
    return trials.take_along_dim(values.argmax(0)[None, :, None], 0)[0]


def _newton(
    log_density: Evaluator, at: Modes, elements: Tensor, step: float
) -> tuple[Tensor, Tensor, Tensor]:
    """New axes of unit curvature, the gradient along them, and the curvature in the old units."""
    dimension, device = at.point.shape[1], at.point.device
    eye = torch.eye(dimension, dtype=at.point.dtype, device=device)
    first, second = torch.triu_indices(dimension, dimension, 1, device=device)
    stencil = step * torch.cat([eye, eye[first] + eye[second]])
    steps = torch.einsum("mij,sj->smi", at.axes, torch.cat([stencil, -stencil]))
    values = _defined(log_density(at.point + steps, elements)) - at.height
    facing = values.roll(len(stencil), 0)  # at a cliff, the slope on the open side sets the width
    values = torch.where((values == -math.inf) & (facing.abs() < 10), -facing - facing**2, values)
    blocked = ~(values.abs() < _STEEP).all(0)  # on both sides, or by an overflow
    ahead, behind = values.masked_fill(blocked, 0.0).T.chunk(2, 1)
    gradient, bends = (ahead - behind)[:, :dimension] / (2 * step), -(ahead + behind) / step**2
    hessian = bends[:, :dimension].diag_embed()
    mixed = (bends[:, dimension:] - bends[:, first] - bends[:, second]) / 2
    hessian[:, first, second] = hessian[:, second, first] = mixed
    size, rotation = (hessian[:, 0], eye) if dimension == 1 else torch.linalg.eigh(hessian)
    # An axis grows at most tenfold at a time, and a blocked one shrinks as much.
    size = size.masked_fill(blocked[:, None], 1e2)
    change = rotation * size.abs().clamp(1e-2, 1e12).rsqrt()[:, None]
    return at.axes @ change, (change * gradient[..., None]).sum(1), size


def _widths(log_density: Evaluator, point: Tensor, height: Tensor, elements: Tensor) -> Tensor:
    """How far the density stays near its height along each coordinate, on the longer side."""
    steps = torch.logspace(-14, 2, 17, dtype=point.dtype, device=point.device)[:, None, None]
    steps, eye = steps * (1 + point.abs()), torch.eye(point.shape[1]).to(point)[:, None]
    trials = point + torch.stack([steps, -steps])[:, :, None] * eye  # (2, steps, dimension, m, ...)
    values = log_density(trials.flatten(0, 2), elements).view(trials.shape[:-1])
    near = (values > height - 1).cumprod(1).amax(0).mT
    return (steps * near).amax(0).maximum(steps[0])


def limits_of(target: Unconstrained, modes: Modes) -> Tensor:
    """How far down and up a hat must reach in each logarithm or logit: `(2, dimension)`.

    Raises where the density stays level along an axis of the mode, or has mass at the farthest.
    """
    elements, in_logs = torch.arange(len(modes.point), device=modes.point.device), target.in_logs
    remedy = "Check the data against the model, and the supports of the priors."
    require(modes.height > -math.inf, "has no point at which we find its density positive", remedy)
    along = in_logs | bool(target.flat)
    axes = [modes.axes] + [modes.axes.norm(dim=2).diag_embed()[..., along]] * (len(in_logs) > 1)
    directions = torch.cat([*axes, *(-own for own in axes)], 2).permute(2, 0, 1)

    def drop(radius: Tensor) -> Tensor:
        points = modes.point + radius[..., None] * directions
        return _defined(target.log_density(points, elements)) - modes.height

    def rays(limits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Their lengths, the drops at their ends, and whether mass lies there."""
        room = torch.where(directions > 0, limits[1] - modes.point, limits[0] + modes.point)
        reach = (
            (room / directions.abs()).masked_fill(~in_logs, math.inf).amin(2).clamp(max=REAL_LIMIT)
        )
        last = drop(reach)
        near = drop(reach.clamp(max=1e4))
        return reach, last, (near > -1) | (last > -12 - reach.clamp(min=1).log())

    limits = modes.point.new_full((2, len(in_logs)), LOG_LIMIT)
    reach, last, heavy = rays(limits)
    if heavy.any():  # a tail that falls steadily in the logarithm will end, as that of a gamma does
        moves = (reach[..., None] * directions)[heavy & (drop(2 * reach) < last - 1e-3)]
        far = torch.stack([(moves < -LOG_LIMIT / 10).any(0), (moves > LOG_LIMIT / 10).any(0)])
        limits = limits.masked_fill(far & in_logs, FAR_LOG_LIMIT)
        reach, last, heavy = rays(limits)
    if target.flat:  # a tail that stays level has infinite mass, however far below the mode it lies
        half, whole = drop(reach.clamp(max=_LEVEL) / 2), drop(reach.clamp(max=_LEVEL))
        stays = (whole < half + 1e-3) & (last > whole - 1)  # a ray may have left a valley
        beyond = drop(2 * reach)  # on a short ray, a rise may be a passing one
        stays = stays.where(reach > _LEVEL, (beyond > whole - 1e-3) | (beyond == -math.inf))
        heavy |= (whole > half - 1e-3) & (whole > -1e9) & stays
    if heavy.any():
        ray, element = heavy.nonzero()[0]
        step, mode = reach[ray, element] * directions[ray, element], modes.point[element]
        if (in_logs & (mode.abs() > LOG_LIMIT / 2)).any():  # the search itself has run off
            mode, step = target.start[element], mode - target.start[element]
        elif (step.abs() < 1 + mode.abs()).all():
            cause = f"has a pole near {target.name_point(mode, element)}, where no hat can cover it"
            remedy = "Cut the support there, so that the pole lies at its edge, or round it off."
            raise Fault(ValueError, cause, remedy, heavy.any(0).nonzero()[:, 0])
        require_reach(target, ~heavy.any(0), mode, mode + step, element)
    return limits


def require_reach(
    target: Unconstrained, ok: Tensor, mode: Tensor, far: Tensor, element: Tensor
) -> None:
    """Raise for the elements that have mass at our limits, as one has at the point `far`."""
    if ok.all():
        return
    if target.flat:
        moves = (far - mode).abs()
        sites = target.flat(moves >= moves.max() / 2, element)
        require(
            ok,
            "is not integrable",
            f"Its density does not fall off in some direction. Give {sites} a proper prior.",
        )
    cause = f"has mass beyond the reach of our methods, as at {target.name_point(far, element)}"
    require(
        ok,
        cause,
        "Its tail is too heavy, or its likelihood is unbounded there. Use a narrower prior.",
    )
