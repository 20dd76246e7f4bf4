"""A proved supremum of a univariate program, by branch and bound."""

import math

import torch
from torch import Tensor

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.magnitudes import NEAR_ZERO, OVERFLOW, REACH
from torch_rs.engine.segments import pick, segment_max
from torch_rs.program.program import Program

_GAP = 1e-6  # in the log, by which the result may exceed the supremum
_PARTS = 8
_MAX_CELLS = 256  # of one element


def cell_bounds(
    program: Program, left: Tensor, right: Tensor, discrete: bool, summed: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """`Program.bounds` on intervals. A long one gets its plane at its nearer end."""
    near = torch.zeros_like(left).clamp(left, right)
    point = torch.where(right - left <= 4 * (near.abs() + 1), (left + right) / 2, near)
    return program.bounds(
        left[..., None], right[..., None], (point.floor() if discrete else point)[..., None], summed
    )


def _ranks(x: Tensor) -> Tensor:
    """Floats as integers in the same order, so that 64 halvings separate any two."""
    return x.abs().view(torch.int64) * x.sign().long()


def supremum(program: Program, low: Tensor, high: Tensor, discrete: bool) -> Tensor:
    """`(size,)`, for a program with one leading dimension; infinite if it rises towards an end."""
    size, reach = len(low), 2.0**53 if discrete else REACH
    low = torch.where((low == 0) & (not discrete), NEAR_ZERO, low.clamp(min=-reach))
    owner, left, right = torch.arange(size, device=low.device), low, high.clamp(max=reach)
    ends = torch.stack([left, right])
    inner = torch.where(
        ends.abs() == reach, ends / 16, ends + torch.where(ends.abs() <= NEAR_ZERO, 15 * ends, 0.0)
    )
    at_ends = program(ends[..., None])
    rising = (at_ends > program(inner[..., None]) + 0.01).any(0)
    best, top = (
        at_ends.nan_to_num(-math.inf, neginf=-math.inf).amax(0),
        torch.full_like(low, -math.inf),
    )
    shares = torch.arange(_PARTS + 1, device=low.device)
    while len(owner):
        first, last = _ranks(left)[:, None], _ranks(right)[:, None]
        ranks = first + (last // _PARTS - first // _PARTS) * shares
        cuts = (ranks.abs().view(torch.float64) * ranks.sign()).clamp(left[:, None], right[:, None])
        cuts[:, -1], owner = right, owner.repeat_interleave(_PARTS)
        left, right = cuts[:, :-1].flatten(), cuts[:, 1:].flatten()
        left, right = (
            (left.ceil(), right.floor().maximum(left.ceil())) if discrete else (left, right)
        )
        upper, value = torch.empty_like(left), torch.empty_like(left)
        for span in spans(len(owner), 2 * chunk_size(low.device) // program.width):
            poll()
            _, upper[span], value[span] = cell_bounds(
                program.take(owner[span]), left[span], right[span], discrete
            )
        best = best.maximum(
            segment_max(
                value.nan_to_num(-math.inf).masked_fill(value > OVERFLOW, -math.inf), owner, size
            )
        )
        level = pick(best, owner)
        unsettled = upper > level + _GAP + 1e-12 * level.abs().nan_to_num(posinf=0.0)
        unsettled &= (_ranks(right) // 2 - _ranks(left) // 2 > _PARTS) & ~pick(rising, owner)
        unsettled &= pick(torch.bincount(owner[unsettled], minlength=size), owner) <= _MAX_CELLS
        top = top.maximum(segment_max(upper.masked_fill(unsettled, -math.inf), owner, size))
        owner, left, right = owner[unsettled], left[unsettled], right[unsettled]
    return top.masked_fill(rising | (top > OVERFLOW), math.inf)
