"""What we check and prepare around a distribution's density: its dtype, device and parameters."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pyro.distributions as pd
import torch
import torch.distributions as td
from torch import Tensor
from torch.distributions import constraints

from torch_rs.engine.device import WORK, unexpanded
from torch_rs.readers.constraint_edges import box_of, per_coordinate
from torch_rs.readers.held_tensors import parameters_of
from torch_rs.readers.observations import before, observe

_LIBRARIES, _PARTS = ("torch.", "pyro."), (Tensor, td.Distribution)
_SLACK = 1e-9  # by which rounding may take a parameter out of its range


class Margin(NamedTuple):
    """How far a parameter lies inside its range. Its formula may stay finite outside."""

    complaint: str
    values: Tensor  # flat, and negative where the parameter is invalid


def placed(value: Any, device: torch.device, wide: bool, made: dict[int, Any] | None = None) -> Any:
    """A tensor, or a copy of a distribution of torch or Pyro, on `device`; if `wide` in float64.

    In float32, the constant of a binomial with a million trials is off by 1.
    """

    def moved(tensor: Tensor) -> Tensor:
        return tensor.to(device, WORK if wide and tensor.is_floating_point() else None)

    return with_tensors(value, moved, made)


def with_tensors(
    value: Any, change: Callable[[Tensor], Tensor], made: dict[int, Any] | None = None
) -> Any:
    """A tensor, or a copy of a distribution of torch or Pyro, with each tensor changed."""
    made = {} if made is None else made  # so that attributes that are one tensor stay one
    if isinstance(value, Tensor):
        if id(value) not in made:
            made[id(value)] = change(value)
        return made[id(value)]
    if not (isinstance(value, td.Distribution) and type(value).__module__.startswith(_LIBRARIES)):
        return value
    twin = object.__new__(type(value))
    for name, part in vars(value).items():
        vars(twin)[name] = with_tensors(part, change, made) if isinstance(part, _PARTS) else part
    return twin


def unchecked(d: Any) -> Any:
    """A copy whose `log_prob` spends no time on checks of the data that `observe` repeats."""
    if (twin := with_tensors(d, lambda tensor: tensor)) is not d:
        twin._validate_args = False
    return twin


def observed(
    d: Any, value: Tensor, mask: Any, real: torch.dtype, wide: bool = True
) -> tuple[Tensor, Tensor]:
    """`observe` for data as floats, in float64 if `wide`, unless `d` takes them only as given."""
    made: dict[int, Any] = {}
    data = value if value.is_floating_point() else value.to(real)
    try:
        return observe(
            placed(d, value.device, wide, made), placed(data, value.device, wide, made), mask
        )
    except (RuntimeError, IndexError):  # a float32 layer, or an index; any other error comes again
        try:
            return observe(d, data, mask)
        except (RuntimeError, IndexError):
            return observe(d, value, mask)


def margins_of(d: Any, mask: Any = None) -> Iterator[Margin]:
    """Of the parameters that have a range, where the `mask` is true."""
    if mask is False or not isinstance(d, td.Distribution):
        return
    mask = None if mask is True else mask
    if isinstance(d, pd.MaskedDistribution):
        yield from margins_of(
            d.base_dist, d._mask if mask is None or d._mask is False else mask & d._mask
        )
    elif isinstance(d, td.Independent):
        yield from margins_of(d.base_dist, before(mask, d.reinterpreted_batch_ndims))
    elif isinstance(d, td.MixtureSameFamily):
        yield from margins_of(d.mixture_distribution, mask)
        yield from margins_of(d.component_distribution, before(mask, 1))
    elif isinstance(d, pd.MaskedMixture):
        second = vars(d)["mask"]
        for part, chosen in ((d.component0, ~second), (d.component1, second)):
            yield from margins_of(part, chosen if mask is None else mask & chosen)
    else:
        own = list(_own_margins(d, mask))
        yield from own
        if not own or isinstance(d, pd.ZeroInflatedDistribution):
            yield from margins_of(getattr(d, "base_dist", None) or getattr(d, "_base", None), mask)


def _own_margins(d: Any, mask: Tensor | None) -> Iterator[Margin]:
    for name, value in parameters_of(d):
        rule = d.arg_constraints[name]
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            continue
        if constraints.is_dependent(rule) or rule.is_discrete:
            continue
        ends = (0.0, math.inf) if per_coordinate(rule) is constraints.simplex else box_of(rule)
        for sign, end in zip((1, -1), ends or (), strict=False):
            if isinstance(end, float) and math.isfinite(end):
                wide = unexpanded(value, 0).to(WORK)
                margin = wide - (end - _SLACK) if sign > 0 else (end + _SLACK) - wide
                if mask is not None:
                    dims = max(rule.event_dim, value.dim() - len(d.batch_shape))  # some understate
                    margin = torch.where(before(mask, dims), margin, 1.0)
                side = "below" if sign > 0 else "above"
                yield Margin(f"{name} of {type(d).__name__} is {side} {end:g}", margin.flatten())


def joined_margins(margins: list[Margin], like: Tensor) -> Tensor:
    if len(margins) == 1:
        return margins[0].values.to(like.device)
    return torch.cat([like.new_zeros(0, dtype=WORK), *(m.values.to(like.device) for m in margins)])
