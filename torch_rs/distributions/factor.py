"""Promises about a distribution whose family we do not know."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_rs.sampler.arguments import as_parameter, describe


@dataclass(frozen=True, eq=False)
class Factor:
    """Tells `Product` and `Truncated` about a family that they do not know.

    A promise that a proposal contradicts raises `BoundError`.

    Args:
        distribution: Anything with `sample`, `log_prob`, `batch_shape` and `event_shape`.
        mode: Where the density peaks. For a univariate density this also promises that it falls
            on both sides, which makes strips possible.
        log_sup: An upper bound on `log_prob`. It is enough for the paper's method.

    Examples:
        >>> logistic = pyro.distributions.Logistic(3.0, 1.0)
        >>> rs.Product([rs.Factor(logistic, mode=3.0), Cauchy(-40.0, 1.0)]).sample((5,)).shape
        torch.Size([5])
    """

    distribution: Distribution
    _: KW_ONLY
    mode: Tensor | float | None = None
    log_sup: Tensor | float | None = None

    def __post_init__(self) -> None:
        for name in ("mode", "log_sup"):
            object.__setattr__(self, name, as_parameter(getattr(self, name)))

    @property
    def _recipe(self) -> tuple[Any, ...]:
        return self.distribution, self.mode, self.log_sup

    @property
    def batch_shape(self) -> torch.Size:
        return self.distribution.batch_shape

    @property
    def event_shape(self) -> torch.Size:
        return self.distribution.event_shape

    def __repr__(self) -> str:
        promises = [
            f", {n}={describe(v)}"
            for n in ("mode", "log_sup")
            if (v := getattr(self, n)) is not None
        ]
        return f"Factor({describe(self.distribution)}{''.join(promises)})"
