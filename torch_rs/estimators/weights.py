"""Rao-Blackwell weights in linear time.

The weight of proposal i is P(B_i = 1 | ΣB = k), for independent B_i ~ Bernoulli(w_i). Shifting
all logits leaves it unchanged, so we shift until the mean of ΣB is k. Then P(ΣB = k) is large,
and a trapezoid rule on the characteristic function gives it, and each numerator, from the few
nodes near zero.
"""

import math

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.errors import naming, require


def rao_blackwell_weights(accept_prob: Tensor, num_accepted: int | Tensor) -> Tensor:
    """The probability that each proposal was accepted, given where sampling stopped.

    This is equation 6 of Casella, Robert and Wells, "Generalized Accept-Reject sampling schemes".
    The last proposal is the last acceptance, so its weight is 1. The cost is linear in the number
    of proposals. The weights carry no gradient.

    Args:
        accept_prob: Each proposal's acceptance probability, `(num_proposals, *batch)`.
        num_accepted: How many were accepted, the last included; broadcasts with the batch.

    Returns:
        Weights of the shape of `accept_prob`, which sum to `num_accepted` along dimension 0.

    Examples:
        >>> rs.rao_blackwell_weights(torch.tensor([0.2, 0.9, 0.5, 0.1, 0.7, 0.4]), 3)
        tensor([0.0845, 0.9032, 0.3177, 0.0380, 0.6567, 1.0000])
    """
    if not isinstance(accept_prob, Tensor):
        accept_prob = torch.tensor(accept_prob, dtype=WORK)
    if not accept_prob.dim() or not len(accept_prob):
        raise ValueError("accept_prob needs at least one proposal along dimension 0.")
    count = torch.as_tensor(num_accepted, device=accept_prob.device)
    length, batch = len(accept_prob), torch.broadcast_shapes(accept_prob.shape[1:], count.shape)
    padded = accept_prob.detach()[(slice(None), *[None] * (len(batch) + 1 - accept_prob.dim()))]
    prob = padded.expand(length, *batch).reshape(length, batch.numel()).to(WORK)
    count = count.expand(batch).flatten()
    with naming(batch):
        valid = ((prob >= 0) & (prob <= 1)).all(0)
        require(
            valid, "has an acceptance probability outside [0, 1]", "Pass probabilities, not logs."
        )
        least, most = (prob[:-1] == 1).sum(0) + 1, (prob[:-1] > 0).sum(0) + 1
        possible = (count == count.round()) & (least <= count) & (count <= most) & (prob[-1] > 0)
        remedy = (
            "num_accepted counts the last proposal and every one of probability 1, "
            "and no proposal of probability 0."
        )
        require(possible, "has a number of acceptances that is impossible", remedy)
    weights = torch.ones_like(prob)
    weights[:-1] = conditional_probabilities(prob[:-1], count - 1)
    dtype = accept_prob.dtype if accept_prob.is_floating_point() else torch.get_default_dtype()
    return weights.view(length, *batch).to(dtype)


def conditional_probabilities(prob: Tensor, count: Tensor) -> Tensor:
    """P(B_i = 1 | ΣB = count) for each column of `prob`; the counts must be possible."""
    certain, in_doubt = prob == 1, (prob > 0) & (prob < 1)
    count, most = count - certain.sum(0), in_doubt.sum(0)
    weights = (certain | (in_doubt & (count == most))).to(WORK)
    columns = ((count > 0) & (count < most)).nonzero()[:, 0]
    for span in spans(len(columns), max(16, chunk_size(prob.device) // 4 // max(len(prob), 1))):
        part = columns[span]
        logits = prob[:, part].logit().masked_fill_(certain[:, part], -math.inf)
        weights[:, part] += _invert(_centred(logits, count[part].to(WORK)), count[part].to(WORK))
    return weights


def _centred(logits: Tensor, count: Tensor) -> Tensor:
    """Shift the logits until the mean count is near `count`, by Newton's method in a bracket."""
    shift = torch.zeros_like(count)
    low, high = shift - 800, shift + 800
    rows = spans(len(logits), chunk_size(logits.device) // len(count))
    for _ in range(100):
        excess, variance = -count, torch.zeros_like(count)
        for span in rows:
            prob = (logits[span] + shift).sigmoid_()
            excess, variance = excess + prob.sum(0), variance + (prob - prob * prob).sum(0)
        near = excess.abs() <= 0.2 + 0.2 * variance.sqrt()
        if near.all():
            break
        low, high = torch.where(excess < 0, shift, low), torch.where(excess < 0, high, shift)
        step = shift - excess / variance
        step = torch.where((step > low) & (step < high), step, (low + high) / 2)
        shift = torch.where(near, shift, step)
    return logits.add_(shift)


def _invert(logits: Tensor, count: Tensor) -> Tensor:
    success, failure = logits.sigmoid(), logits.neg_().sigmoid_()
    variance = (success * failure).sum(0)
    half = (4 * variance.sqrt() + 15).ceil()
    spacing = 2 * math.pi / (2 * half + 1)  # an odd number of nodes misses the zero at π
    # The characteristic function is at most exp(-variance (1 - cos ω)), so few nodes matter.
    needed = ((1 - 34 / variance).clamp(min=-1).acos() / spacing).ceil().minimum(half)
    node = torch.arange(int(needed.max()) + 1, dtype=WORK, device=logits.device)[:, None, None]
    angle = node * spacing
    cos, sin, chord = angle.cos(), angle.sin(), -4 * (angle / 2).sin() ** 2
    rows = spans(len(logits), chunk_size(logits.device) // angle.numel())

    log_size, phase = torch.zeros_like(angle), torch.zeros_like(angle)
    for span in rows:  # the product of the factors q + p exp(iω)
        poll()
        p, q = success[span], failure[span]
        log_size += (chord * (p * q)).log1p_().sum(1, keepdim=True)
        phase += torch.atan2(p * sin, torch.addcmul(q, p, cos)).sum(1, keepdim=True)
    phase -= count * angle
    size = (log_size / 2).exp() * (node <= half) * (2 - (node == 0).to(WORK))
    real, turned = size * phase.cos(), size * (phase + angle).cos()
    total = real.sum(0)

    for span in rows:  # each factor in turn is replaced by p exp(iω)
        p, q = success[span], failure[span]
        terms = torch.addcmul(real * p, turned, q).div_((chord * (p * q)).add_(1))
        p *= terms.sum(0) / total
    return success.clamp_(0, 1)
