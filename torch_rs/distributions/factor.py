"""Promises about a distribution whose family we do not know."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints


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


def as_parameter(value: Any) -> Tensor | float | None:
    """Tensors, numbers and None as they are; lists and arrays as tensors."""
    return (
        value
        if value is None or isinstance(value, Tensor | int | float)
        else torch.as_tensor(value)
    )


def as_arguments(args: Any) -> tuple[Any, ...]:
    """The `args` of a user's function, with NumPy's arrays as tensors."""
    if isinstance(args, Tensor) or hasattr(args, "__array__") or not hasattr(args, "__iter__"):
        raise TypeError("args must be a tuple of tensors. Write args=(tensor,).")
    arrays = (hasattr(arg, "__array__") and not isinstance(arg, Tensor | float) for arg in args)
    return tuple(torch.tensor(a) if array else a for a, array in zip(args, arrays, strict=True))


def as_constraint(support: Any) -> constraints.Constraint | None:
    """A constraint, also from a pair of ends, of which None is an infinite one."""
    if isinstance(support, constraints.Constraint | None):
        return support
    if not (isinstance(support, tuple | list) and len(support) == 2):
        raise TypeError(
            f"support must be (low, high), or a constraint of torch's, not {support!r}."
        )
    low, high = (
        limit if end is None else as_parameter(end)
        for end, limit in zip(support, (-math.inf, math.inf), strict=True)
    )
    return constraints.interval(low, high)


def describe(value: object) -> str:
    """A few characters for a repr."""
    if isinstance(value, Tensor):
        return f"{value.item():g}" if value.numel() == 1 else f"tensor{tuple(value.shape)}"
    if value is None or isinstance(value, int | float):
        return str(value)
    return getattr(value, "__name__", type(value).__name__)
