"""Moments, entropy, mode, tails and quantiles, from the integrals of a univariate target."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.integration.information import entropy
from torch_rs.integration.integrals import Integrals, by_rows
from torch_rs.integration.mode import mode
from torch_rs.sampler.densities import Densities
from torch_rs.sampler.public_call import public_call
from torch_rs.targets.target import Target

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


class Summaries(Densities):
    def _integrals(self) -> tuple[Integrals, Target] | None:
        """Of each element, or of each of its independent coordinates; and that on a fresh graph."""
        return None

    def _closed_form(self, name: str) -> Tensor | None:
        """One of `_SUMMARIES`, `(size or 1, *event)`, or without the event for the entropy."""
        return None

    def _guarded(self, value: Tensor) -> Tensor:
        """An integral, which refuses the gradients that a quadrature cannot see."""
        return value

    def _required_integrals(self, name: str, of_scalars: bool = False) -> tuple[Integrals, Target]:
        found = None if of_scalars and self._event_shape else self._integrals()
        if found is None:
            remedy = _REMEDIES.get(name, "Estimate it with run(n).expectation.")
            raise self._lacks(name, f"That needs a univariate target. {remedy}")
        return found

    def _flat_summary(self, name: str) -> Tensor:
        if (closed := self._closed_form(name)) is not None:
            return closed
        values = self._guarded(_SUMMARIES[name](*self._required_integrals(name)))
        values = values.view(-1, *self._event_shape)
        return values.view(len(values), -1).sum(1) if name == "entropy" else values

    def _summarised(self, name: str) -> Tensor:
        event = () if name == "entropy" else self._event_shape
        return self._per_element(lambda: self._flat_summary(name), event)

    @property
    @public_call
    def mean(self) -> Tensor:
        """The mean: NaN or an infinity where it does not exist.

        For a truncated multivariate normal it is an estimate, and warns.
        """
        return self._summarised("mean")

    @property
    @public_call
    def variance(self) -> Tensor:
        """The variance: infinite where it does not exist."""
        return self._summarised("variance")

    def _covariance(self) -> Tensor:
        if len(self._event_shape) != 1:
            raise self._lacks("covariance_matrix", "Its draws are not vectors. Use variance.")
        self._required_integrals("covariance_matrix")  # so the coordinates are independent
        return self._flat_summary("variance").diag_embed()

    @property
    @public_call
    def covariance_matrix(self) -> Tensor:
        """Of vectors. For a truncated multivariate normal it is an estimate, and warns."""
        return self._per_element(self._covariance, self._event_shape * 2)

    @property
    @public_call
    def mode(self) -> Tensor:
        """A point of highest density."""
        return self._summarised("mode").to(self._dtype)

    @public_call
    def entropy(self) -> Tensor:
        """The mean of `-log_prob`."""
        return self._summarised("entropy")

    @public_call
    def cdf(self, value: Tensor) -> Tensor:
        """The probability of a draw at or below `value`, which may lie outside the support."""
        return self._pointwise("cdf", value)

    @public_call
    def log_cdf(self, value: Tensor) -> Tensor:
        """The logarithm of `cdf`, accurate in both tails."""
        return self._pointwise("log_cdf", value)

    @public_call
    def log_survival(self, value: Tensor) -> Tensor:
        """The log probability of a draw above `value`, accurate in both tails."""
        return self._pointwise("log_survival", value)

    @public_call
    def icdf(self, value: Tensor) -> Tensor:
        """The least point at which `cdf` reaches `value`."""
        return self._pointwise("icdf", value)

    def _pointwise(self, name: str, value: Any) -> Tensor:
        def compute(x: Tensor) -> Tensor:
            integrals, live = self._required_integrals(name, of_scalars=True)
            if name == "icdf" and live.discrete:
                x = _before_rounding(x, torch.result_type(value, 1.0))
            return self._guarded(by_rows(partial(getattr(integrals, name), live), x))

        if not isinstance(value, Tensor):
            value = torch.as_tensor(value, dtype=self._real_dtype(), device=self._device)
        return self._evaluate(compute, value)


def _before_rounding(level: Tensor, dtype: torch.dtype) -> Tensor:
    """The least level that rounds to this one, so that `icdf` undoes a rounded `cdf`."""
    rounded = level.detach().to(dtype)
    previous = torch.nextafter(rounded, torch.zeros_like(rounded)).to(WORK)
    return torch.where((level > 0) & (level < 1), (level + previous) / 2, level)
