"""Reading torch's constraints, and rounding into an interval."""

import functools
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, constraints

from torch_rs.families.family import Edge


def support_of(distribution: Any) -> constraints.Constraint | None:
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
    if constraint.event_dim or not {"lower_bound", "upper_bound"} & vars(constraint).keys():
        return None
    low = getattr(constraint, "lower_bound", -math.inf)
    high = getattr(constraint, "upper_bound", math.inf)
    return tuple(e if isinstance(e, Tensor) else float(e) for e in (low, high))  # type: ignore[return-value]


def per_coordinate(constraint: constraints.Constraint) -> constraints.Constraint:
    """The constraint inside any `independent` ones."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def true_edges(distribution: Distribution, like: Tensor) -> tuple[Edge, Edge] | None:
    """Like `edges_of` its support. A transformed distribution claims more than it covers."""
    claimed = edges_of(support_of(distribution))
    if claimed is None or not isinstance(distribution, TransformedDistribution):
        return claimed
    ends = true_edges(distribution.base_dist, like)
    if ends is None or ends == (-math.inf, math.inf):
        return claimed
    try:
        if any(transform.sign is None for transform in distribution.transforms):
            return claimed
    except NotImplementedError:  # not known to be monotone
        return claimed
    images = []
    for end in ends:
        image = end + torch.zeros_like(like)
        with torch.set_grad_enabled(torch.is_grad_enabled() and bool(image.isfinite().all())):
            for transform in distribution.transforms:
                image = transform(image)
        images.append(image)
    return torch.minimum(*images), torch.maximum(*images)


def inner_point(low: Tensor, high: Tensor) -> Tensor:
    """Some point inside each interval, whose ends may be infinite."""
    from_low, from_high = low + 1 + low.abs(), high - 1 - high.abs()
    one_sided = torch.where(low.isfinite(), from_low, from_high.nan_to_num(0.0))
    return torch.where((high - low).isfinite(), (low + high) / 2, one_sided)


def satisfies(constraint: constraints.Constraint, x: Tensor, event_dim: int) -> Tensor:
    """One verdict for each event, also from a constraint on single coordinates."""
    inside, extra = constraint.check(x), event_dim - constraint.event_dim
    return inside.flatten(-extra).all(-1) if extra > 0 else inside


def moving_tensors(constraint: constraints.Constraint | None) -> list[Tensor]:
    """The tensors in a constraint that require a gradient."""
    found = []
    for value in vars(constraint).values() if constraint is not None else ():
        if isinstance(value, constraints.Constraint):
            found += moving_tensors(value)
        elif isinstance(value, Tensor) and value.requires_grad:
            found.append(value)
    return found


def round_inward(edge: Edge, direction: int, dtype: torch.dtype, strictly: bool | Tensor) -> Edge:
    """The first finite value of `dtype` at or `strictly` past `edge`, up (1) or down (-1)."""
    if not isinstance(edge, Tensor) and isinstance(strictly, bool):
        return _round_number(edge, direction, dtype, strictly)
    edge = (
        edge + torch.zeros_like(strictly, dtype=torch.float64)
        if isinstance(strictly, Tensor)
        else edge
    )
    assert isinstance(edge, Tensor)
    info = torch.finfo(dtype)
    near = edge.detach().to(dtype)
    outside = (direction * (near - edge) < 0) | (strictly & (near == edge))
    step = torch.nextafter(near, torch.full_like(near, direction * math.inf))
    step = torch.where(near == 0, direction * info.tiny, step)  # subnormals upset log_prob
    return torch.where(outside, step, near).clamp(info.min, info.max)


@functools.lru_cache(maxsize=256)
def _round_number(edge: float, direction: int, dtype: torch.dtype, strictly: bool) -> float:
    return float(
        round_inward(
            torch.tensor(edge, dtype=torch.float64, device="cpu"), direction, dtype, strictly
        )
    )
