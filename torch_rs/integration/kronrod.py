"""The integral, or the sum, of a density over single cells."""

import functools
import math
import operator

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.thread_state import outside_inference
from torch_rs.integration.domain import Domain
from torch_rs.targets.lazy_gradients import eagerly, lazily, needs_grad
from torch_rs.targets.target import Target

NUM_NODES = 15

# Half of the 15-point Kronrod rule on [-1, 1]: node, weight, and weight in the 7-point Gauss rule.
_KRONROD = (
    (0.991455371120812639, 0.022935322010529225, 0.0),
    (0.949107912342758525, 0.063092092629978553, 0.129484966168869693),
    (0.864864423359769073, 0.104790010322250184, 0.0),
    (0.741531185599394440, 0.140653259715525919, 0.279705391489276668),
    (0.586087235467691130, 0.169004726639267903, 0.0),
    (0.405845151377397167, 0.190350578064785410, 0.381830050505118945),
    (0.207784955007898468, 0.204432940075298892, 0.0),
    (0.0, 0.209482141084727828, 0.417959183673469388),
)


@functools.cache
def _rule(device: torch.device) -> Tensor:
    """On [0, 1]: the nodes, the weights, and weights whose sum estimates the error."""
    rows = [((1 - x) / 2, w / 2, (w - g) / 2) for x, w, g in _KRONROD]
    rows += [(1 - x, w, e) for x, w, e in reversed(rows[:-1])]
    with outside_inference():
        return torch.tensor(rows, dtype=WORK, device=device).T.contiguous()


def _nodes(
    target: Target, domain: Domain, owner: Tensor, left: Tensor, right: Tensor
) -> tuple[Tensor, Tensor]:
    """Points `(NUM_NODES, cells)`, and the factors that multiply the rule's weights."""
    fraction, weight, _ = _rule(left.device)
    points, jacobian = domain.warp(owner, left, right).at(fraction[:, None])
    if not target.discrete:
        return points, jacobian
    # A few integers are summed. Many are integrated, each as the unit interval around it.
    integers = left + torch.arange(NUM_NODES, device=left.device)[:, None]
    few = right - left <= NUM_NODES
    listed = torch.minimum(integers, torch.maximum(right - 1, left))
    counted = (integers < right) / weight[:, None]
    return torch.where(few, listed, points - 0.5), torch.where(few, counted, jacobian)


def _chunks(target: Target, count: int, factors: float) -> list[slice]:
    if not target.takes_parts:
        return spans(count, 1 << 18)
    return spans(count, int(chunk_size(target.device) / NUM_NODES / factors))


def survey_cells(
    target: Target, domain: Domain, owner: Tensor, left: Tensor, right: Tensor
) -> tuple[Tensor, Tensor]:
    """The cells' log masses. Then rows: their relative error, and the extreme log kernels.

    The masses of an explicit target have first derivatives.
    """
    weights = _rule(left.device)[1:]
    findings = left.new_empty(3, len(owner))

    def log_mass(span: slice, part: Target) -> Tensor:
        poll()
        points, jacobian = _nodes(part, domain, owner[span], left[span], right[span])
        values = part.carried_kernel(points)
        findings[1, span], findings[2, span] = values.detach().amin(0), values.detach().amax(0)
        top = findings[2, span].nan_to_num(math.nan, neginf=0.0)
        mass, error = weights @ ((values - top).exp_() * jacobian)
        findings[0, span] = (error / mass).detach().abs_().nan_to_num_(0.0)
        return mass.log() + top

    how = eagerly if needs_grad(target) else operator.call
    parts = [
        how(functools.partial(log_mass, span), target.take(owner[span]))
        for span in _chunks(target, len(owner), target.cost)
    ]
    return torch.cat([left[:0], *parts]), findings


def masses(
    target: Target,
    domain: Domain,
    owner: Tensor,
    left: Tensor,
    right: Tensor,
    log_unit: Tensor,
    known: Tensor | None = None,
) -> Tensor:
    """The cells' masses in units of `exp(log_unit)`, differentiable in the target."""
    weight = _rule(left.device)[1:2]

    def compute(span: slice, part: Target) -> Tensor:
        poll()
        points, jacobian = _nodes(part, domain, owner[span], left[span], right[span])
        return (weight @ ((part.carried_kernel(points) - log_unit[span]).exp() * jacobian))[0]

    chunks = _chunks(target, len(owner), max(target.cost, target.num_factors / 16))
    if len(chunks) == 1 and (known is None or torch.is_grad_enabled()):
        return compute(chunks[0], target.take(owner))
    parts = []
    for span in chunks:
        value = None if known is None else known[span]
        parts.append(lazily(functools.partial(compute, span), target.take(owner[span]), value))
    return torch.cat(parts)
