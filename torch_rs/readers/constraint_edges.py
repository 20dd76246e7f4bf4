"""Reading torch's constraints, and rounding into an interval."""

import functools
import math
from typing import Any

import torch
from pyro.distributions import constraints as pyro_constraints
from torch import Tensor
from torch.distributions import constraints

from torch_rs.families.family import Edge
from torch_rs.readers.held_tensors import held_tensors

_INTERVALS: set[type] = {constraints.greater_than, constraints.greater_than_eq}
_INTERVALS |= {constraints.less_than, type(pyro_constraints.softplus_positive)}
_INTERVALS |= {constraints.interval, constraints.half_open_interval, constraints.integer_interval}
_INTERVALS |= set(map(type, (constraints.nonnegative_integer, pyro_constraints.integer)))


class Interval(constraints.Constraint):
    """The base class of our own constraints that are no more than their two ends."""


def claimed_support(distribution: Any) -> constraints.Constraint | None:
    """What a distribution says of itself. `law_of` works out what is true."""
    try:
        support = distribution.support
    except (NotImplementedError, AttributeError):
        return None
    return None if support is None or constraints.is_dependent(support) else support


def edges_of(constraint: constraints.Constraint | None) -> tuple[Edge, Edge] | None:
    """The ends of a constraint on scalars, or None if it is not an interval."""
    if constraint is None or constraint is constraints.real:
        return -math.inf, math.inf
    if constraint is constraints.boolean:
        return 0.0, 1.0
    if type(constraint) not in _INTERVALS and not isinstance(constraint, Interval):
        return None
    low = getattr(constraint, "lower_bound", -math.inf)
    high = getattr(constraint, "upper_bound", math.inf)
    return tuple(e if isinstance(e, Tensor) else float(e) for e in (low, high))  # type: ignore[return-value]


def per_coordinate(constraint: constraints.Constraint) -> constraints.Constraint:
    """The constraint inside any `independent` ones."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def box_of(constraint: constraints.Constraint | None) -> tuple[Edge, Edge] | None:
    """The ends of each coordinate, if the constraint is no more than these."""
    return edges_of(None if constraint is None else per_coordinate(constraint))


def hull_of(constraint: constraints.Constraint | None) -> tuple[Edge, Edge]:
    """The ends of a box that holds all that the constraint admits."""
    while (edges := box_of(constraint)) is None:
        assert constraint is not None
        constraint = getattr(per_coordinate(constraint), "outer", None)
    return edges


def is_strict(constraint: Any) -> bool:
    """Whether its tolerance shrinks with the dtype, so that float32 draws fail it as float64."""
    if not isinstance(constraint, constraints.Constraint):
        return False
    if constraint in (pyro_constraints.sphere, constraints.corr_cholesky):
        return True
    return any(map(is_strict, vars(constraint).values()))


def satisfies(constraint: constraints.Constraint, x: Tensor, event_dim: int) -> Tensor:
    """One verdict for each event, also from a constraint on single coordinates."""
    inside, extra = constraint.check(x), event_dim - constraint.event_dim
    return inside.flatten(-extra).all(-1) if extra > 0 else inside


def moving_tensors(constraint: constraints.Constraint | None) -> list[Tensor]:
    """The tensors in a constraint that require a gradient."""
    return [tensor for tensor in held_tensors(constraint) if tensor.requires_grad]


def round_inward(edge: Edge, direction: int, dtype: torch.dtype, strictly: bool | Tensor) -> Edge:
    """The first finite value of `dtype` at or `strictly` past `edge`, up (1) or down (-1)."""
    if not isinstance(edge, Tensor) and isinstance(strictly, bool):
        return _round_number(edge, direction, dtype, strictly)
    if isinstance(strictly, Tensor):
        edge = edge + torch.zeros_like(strictly, dtype=torch.float64)
    assert isinstance(edge, Tensor)
    info = torch.finfo(dtype)
    near = edge.detach().to(dtype)
    outside = (direction * (near - edge) < 0) | (strictly & (near == edge))
    step = torch.nextafter(near, torch.full_like(near, direction * math.inf))
    step = torch.where(near == 0, direction * info.tiny, step)  # subnormals upset log_prob
    return torch.where(outside, step, near).clamp(info.min, info.max)


@functools.lru_cache(maxsize=256)
def _round_number(edge: float, direction: int, dtype: torch.dtype, strictly: bool) -> float:
    number = torch.tensor(edge, dtype=torch.float64, device="cpu")
    return float(round_inward(number, direction, dtype, strictly))
