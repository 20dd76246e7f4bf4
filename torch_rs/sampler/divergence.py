"""`kl_divergence(sampler, any distribution)`."""

import math
from typing import Any

import torch
from pyro.distributions import Normal as PyroNormal
from torch import Tensor
from torch.distributions import Distribution, Normal, kl_divergence, register_kl

from torch_rs.engine.device import WORK
from torch_rs.integration.information import cross_entropy
from torch_rs.integration.integrals import Integrals
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.sampler import Sampler
from torch_rs.sampler.shapes import broadcast
from torch_rs.sampler.summaries import flat_summary, required_integrals
from torch_rs.targets.assemble import Leaf, assemble
from torch_rs.targets.closed_products import by_coordinate, is_separable


@register_kl(Sampler, Distribution)
@public_call
def divergence(p: Sampler, q: Any) -> Tensor:
    if p.event_shape != q.event_shape:
        raise ValueError(
            f"the event shapes differ: {tuple(p.event_shape)} and {tuple(q.event_shape)}."
        )
    shape = broadcast([p.batch_shape, q.batch_shape], "the two distributions")
    core = broadcast([p._core, q.batch_shape], "the two distributions")
    if not core.numel():
        return torch.zeros(shape, dtype=p._real_dtype(), device=p._device)
    if (twin := _twin(p)) is not None:
        value = kl_divergence(twin, _twin(q) or q)
    else:
        entropy = flat_summary(p, "entropy").expand(p._core.numel()).view(p._core)
        value = (_cross_entropy(p, q, core) - entropy).clamp(min=0)
    return value.to(p._real_dtype()).expand(shape)


def _twin(sampler: Any) -> Any:
    """The same law as torch's own multivariate distribution, if there is one."""
    return sampler._twin() if sampler.event_shape and hasattr(sampler, "_twin") else None


def _cross_entropy(p: Sampler, q: Any, core: torch.Size) -> Tensor:
    if type(q) in (Normal, PyroNormal) and p._dtype.is_floating_point:
        moments = [p._closed_form(name) for name in ("mean", "variance")]
        if moments[0] is not None and moments[1] is not None:
            mean, variance = (m.expand(p._core.numel()).view(p._core) for m in moments)  # type: ignore[union-attr]
            loc, scale = q.loc.to(WORK), q.scale.to(WORK)
            return (
                (variance + (mean - loc) ** 2) / (2 * scale**2)
                + scale.log()
                + math.log(2 * math.pi) / 2
            )
    other = assemble([Leaf(q)], [], core, device=p._device)[0]
    if not is_separable(other) or other.has_flat_factors:
        raise p._lacks(f"divergence from this {type(q).__name__}", "Average log_prob over draws.")
    integrals, live = required_integrals(p, "divergence")
    if other.discrete != live.discrete:
        return torch.full(core, math.inf, dtype=WORK, device=p._device)
    if core.numel() != p._core.numel():
        index = (
            torch.arange(live.size, device=p._device).view(*p._core, -1).expand(*core, -1).flatten()
        )
        integrals, live = Integrals(integrals.target.take(index)), live.take(index)
    return p._guarded(cross_entropy(integrals, live, by_coordinate(other))).view(*core, -1).sum(-1)
