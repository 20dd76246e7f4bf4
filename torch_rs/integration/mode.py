"""The highest point of a univariate target, and its gradient."""

import math
from functools import partial

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, constant
from torch_rs.integration.integrals import Integrals, by_rows
from torch_rs.readers.maxima import zoom_all
from torch_rs.targets.lazy_gradients import first_order, needs_grad, refusing
from torch_rs.targets.target import Target

_PROBE = 3e-3  # of the width: the step of differences, over which a kink differs from a peak


def mode(integrals: Integrals, live: Target) -> Tensor:
    target, (low, high) = integrals.target.settled(), integrals.target.edges()

    def kernel(x: Tensor) -> Tensor:
        return target.log_kernel(x.clamp(low, high)).nan_to_num(-math.inf, math.inf, -math.inf)

    corners = _corners(live)
    with torch.no_grad():
        levels = torch.linspace(0.01, 0.99, 33, dtype=WORK, device=live.device)[:, None]
        quantiles = by_rows(partial(integrals.icdf, integrals.target), levels.expand(-1, live.size))
        width, usable = (
            quantiles[24] - quantiles[8],
            torch.where(corners.isfinite(), corners, quantiles[16]),
        )
        densest = integrals.densest_cells()
        points = torch.cat([quantiles, densest, usable]).clamp(low, high)
        places = zoom_all(kernel, points.floor() if live.discrete else points, 4, live.discrete)[1]
        x = places.gather(0, kernel(places).argmax(0, True)).clamp(low, high)
        if live.discrete:
            return x[0]
        probe = _PROBE * width.minimum(densest[2] - densest[0])
        for _ in range(3):
            better = (x + _newton_step(target, x, probe).nan_to_num(0.0, 0.0, 0.0)).clamp(low, high)
            x = torch.where(kernel(better) >= kernel(x) - 1e-13 * kernel(x).abs(), better, x)
        # An edge, or a kink that a factor names, carries the mode with it.
        height, which = kernel(usable).masked_fill(~corners.isfinite(), -math.inf).max(0, True)
        at_corner = height >= kernel(x) - 1e-12 * (1 + kernel(x).abs())
        x = torch.where(at_corner, usable.gather(0, which), x)
        offsets = constant([-1.0, 1.0, -2.0, 2.0], x)[:, None] * probe
        near, far = (kernel(x) - kernel(x + offsets)).view(2, 2, -1).sum(1)
        smooth = (far > 3 * near) & (x > low) & (x < high)
    if not needs_grad(live):
        return x[0]
    step = _newton_step(live, torch.where(smooth, x, quantiles[16]), probe)
    moved = torch.where(smooth, step, torch.where(at_corner, corners.gather(0, which), 0.0))
    result = first_order(x + (moved - moved.detach()), "a mode")[0]
    if (smooth | at_corner).all():
        return result
    return refusing(result, [live.log_kernel(x)], "this mode is at a kink, and has no gradient.")


def _corners(live: Target) -> Tensor:
    """The edges and the factors' own break points, `(several, size)`, on the graph."""
    low, high = live.edges()
    named = [b for t in live.terms if t.explicit and (b := t.breaks()) is not None]
    rows = [b[:, 0].mT.flatten(0, 1).expand(-1, live.size).clamp(low, high) for b in named]
    return torch.cat([low[None], high[None], *rows])


def _newton_step(target: Target, x: Tensor, probe: Tensor) -> Tensor:
    """By differences. Its gradient is the mode's, by the implicit function theorem."""
    low, high = (edge.detach() for edge in target.edges())
    h = probe.minimum((x - low).minimum(high - x) / 8)
    values = target.log_kernel(x + h * constant([-2.0, -1.0, 0.0, 1.0, 2.0], x)[:, None])
    slope = constant([1.0, -8.0, 0.0, 8.0, -1.0], x) @ (values - values[2].detach())
    bend = constant([-1.0, 16.0, -30.0, 16.0, -1.0], x) @ (values - values[2]).detach()
    return -h * slope / torch.where(bend < 0, bend, -math.inf)
