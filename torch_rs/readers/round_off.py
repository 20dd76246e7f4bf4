"""Whether a function's own rounding explains how it differs from its formula."""

import math

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.readers.log_factor import FAILURES, LogFactor
from torch_rs.readers.witnesses import GOLDEN, KINKS
from torch_rs.recording.recording import Recording, Step, aten, leaves

TRIALS = 6  # of other roundings
_PRODUCTS = (aten.mv, aten.mm, aten.bmm, aten.dot)
_UNROUNDED = KINKS - {aten.softplus} | {aten.where, aten.masked_fill, aten.neg, aten.clone}


def is_rounding(
    factor: LogFactor,
    recording: Recording,
    x: Tensor,
    elements: Tensor,
    ours: Tensor,
    theirs: Tensor,
) -> Tensor:
    """Whether other roundings move the function as far, or it has lost all of its digits."""
    trials = torch.arange(TRIALS + 1, dtype=WORK, device=x.device).repeat_interleave(len(x))
    x, elements = x.repeat(TRIALS + 1, *[1] * (x.dim() - 1)), elements.repeat(TRIALS + 1)
    if not factor.discrete:
        wobble = 4 * recording.eps * (2.4 * trials).sin()
        x = x * (1 + wobble.view(-1, *[1] * (x.dim() - 1)))
    density = recording.only(recording.outputs[:1])

    def disturbed(trial: Tensor, *inputs: Tensor) -> list[Tensor]:
        rounding = _Disturbance(trial)
        (value,) = density.replay(*inputs, rounding=rounding)
        return [value, rounding.lost.expand(value.shape)]

    try:
        found = factor.replay(density, x, elements, disturbed, trials)
    except FAILURES:
        return torch.zeros_like(ours, dtype=torch.bool)
    values, lost = (part.reshape(TRIALS + 1, -1) for part in found)
    same = (values[1:] == values[0]) | (values[1:].isnan() & values[0].isnan())
    noise = (values[1:] - values[0]).abs().nan_to_num(math.inf, math.inf).masked_fill(same, 0)
    gap = (ours - theirs).abs().nan_to_num(math.inf, math.inf)
    return (gap <= 4 * noise.amax(0)) | (lost.any(0) & ~theirs.isfinite())


class _Disturbance:
    """Rounds each result to its dtype, a few last digits away unless `trial` is 0."""

    def __init__(self, trial: Tensor) -> None:
        self.trial = trial
        self.lost = trial < 0  # whether ordinary numbers have overflowed, underflowed or cancelled

    def __call__(self, step: Step, operands: list[object], result: Tensor) -> Tensor:
        slot, op = step.results[0], step.op
        moves = op.is_view or op.overloadpacket in (aten.index, aten.cat, aten.stack, aten.gather)
        if moves or op.overloadpacket in _UNROUNDED or not result.is_floating_point():
            return result
        info, share = torch.finfo(slot.dtype), 2 * (self.trial * slot.number * GOLDEN * 6).sin()
        size = result.abs().clamp(min=info.tiny) * (result != 0) * result.isfinite()
        if op.overloadpacket in _PRODUCTS:  # each entry is a sum that may cancel, and rounds alone
            size = op(*(operand.abs() for operand in operands))  # type: ignore[attr-defined]
            places = torch.arange(result.numel(), dtype=WORK, device=result.device) + slot.number
            share = (self.trial * places.square().view(result.shape) * GOLDEN * 6).sin()
        result = (result + share * info.eps * size.nan_to_num(0.0)).to(slot.dtype).to(WORK)
        extreme = result.isinf() | (result.abs() < info.tiny)
        for operand in leaves(operands):
            if isinstance(operand, Tensor) and operand.is_floating_point():
                ordinary = operand.isfinite() & (operand != 0)
                extreme = extreme & (ordinary if torch.Tag.pointwise in op.tags else ordinary.any())
        self.lost = self.lost | extreme.any()
        return result
