"""What users may write for a parameter, for `args` and for a support, and how we show it."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_rs.engine.arrays import as_data, is_array
from torch_rs.readers.log_factor import LogFactor


def as_parameter(value: Any) -> Tensor | float | None:
    """Tensors, numbers and None as they are; lists and arrays as tensors."""
    return (
        value
        if value is None or isinstance(value, Tensor | int | float)
        else torch.as_tensor(value)
    )


def as_arguments(args: Any) -> tuple[Any, ...]:
    """The `args` of a user's function, with arrays and columns as tensors."""
    if isinstance(args, Tensor) or hasattr(args, "__array__") or not hasattr(args, "__iter__"):
        raise TypeError("args must be a tuple of tensors. Write args=(tensor,).")
    return tuple(as_data(a) if is_array(a) and not isinstance(a, float) else a for a in args)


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
    return (
        value.name
        if isinstance(value, LogFactor)
        else getattr(value, "__name__", type(value).__name__)
    )
