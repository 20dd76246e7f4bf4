"""Moments, entropy, mode, tails and quantiles, from the integrals of a univariate target."""

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.integration.information import entropy
from torch_rs.integration.integrals import Integrals, by_rows
from torch_rs.integration.mode import mode
from torch_rs.targets.target import Target

if TYPE_CHECKING:
    from torch_rs.sampler.sampler import Sampler

_REMEDIES = {
    "mode": "Maximise unnormalized_log_prob.",
    "entropy": "Average -log_prob over draws.",
    "icdf": "Take a quantile of its draws.",
}
_SUMMARIES = {
    "mean": Integrals.mean,
    "variance": Integrals.variance,
    "entropy": entropy,
    "mode": mode,
}


def required_integrals(
    sampler: "Sampler", name: str, of_scalars: bool = False
) -> tuple[Integrals, Target]:
    found = None if of_scalars and sampler.event_shape else sampler._integrals()
    if found is None:
        remedy = _REMEDIES.get(name, "Estimate it with run(n).expectation.")
        raise sampler._lacks(name, f"That needs a univariate target. {remedy}")
    return found


def flat_summary(sampler: "Sampler", name: str) -> Tensor:
    if (closed := sampler._closed_form(name)) is not None:
        return closed
    values = sampler._guarded(_SUMMARIES[name](*required_integrals(sampler, name)))
    values = values.view(-1, *sampler.event_shape)
    return values.view(len(values), -1).sum(1) if name == "entropy" else values


def summarised(sampler: "Sampler", name: str) -> Tensor:
    event = () if name == "entropy" else sampler.event_shape
    return sampler._per_element(partial(flat_summary, sampler, name), event)


def covariance(sampler: "Sampler") -> Tensor:
    if len(sampler.event_shape) != 1:
        raise sampler._lacks("covariance_matrix", "Its draws are not vectors. Use variance.")
    if (closed := sampler._closed_form("covariance")) is not None:
        return closed
    required_integrals(sampler, "covariance_matrix")  # so the coordinates are independent
    return flat_summary(sampler, "variance").diag_embed()


def pointwise(sampler: "Sampler", name: str, value: Any) -> Tensor:
    def compute(x: Tensor) -> Tensor:
        integrals, live = required_integrals(sampler, name, of_scalars=True)
        if name == "icdf" and live.discrete:
            x = _before_rounding(x, torch.result_type(value, 1.0))
        return sampler._guarded(by_rows(partial(getattr(integrals, name), live), x))

    value = sampler._as_tensor(value)
    return sampler._evaluate(compute, value)


def _before_rounding(level: Tensor, dtype: torch.dtype) -> Tensor:
    """The least level that rounds to this one, so that `icdf` undoes a rounded `cdf`."""
    rounded = level.detach().to(dtype)
    previous = torch.nextafter(rounded, torch.zeros_like(rounded)).to(WORK)
    return torch.where((level > 0) & (level < 1), (level + previous) / 2, level)
