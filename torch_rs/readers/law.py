"""What we have worked out about a distribution that we can only call."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_rs.engine.thread_state import is_recorded, is_recording
from torch_rs.errors import NoDensity
from torch_rs.families.family import Edge, Flag, Function, inner_point
from torch_rs.readers.constraints import box_constraint


@dataclass
class Law:
    """Tensors have the distribution's own shapes. `log_prob` takes any point."""

    log_prob: Function  # -inf outside the support
    low: Edge  # the least box that holds the support
    high: Edge
    discrete: bool
    constraint: constraints.Constraint | None = None  # of vectors that do not fill the box
    example: Callable[[], Tensor] | None = None  # a point that meets that constraint
    cdf: Function | None = None  # for points between the edges
    icdf: Function | None = None
    jumps: tuple[Edge, ...] = ()  # what sets the places inside the box at which it may jump
    partly_flat: Flag = False  # where a mask leaves no distribution to draw from
    wholly_flat: Flag = False
    flaw: str | None = None  # why it has no density that we could use, with a remedy
    unproven: tuple[tuple[Any, "Law"], ...] = ()  # the parts of it whose classes we do not know

    def require_density(self) -> None:
        if self.flaw is not None:
            raise NoDensity(self.flaw)

    def holds(self, x: Tensor, event_dim: int) -> Tensor:
        """Whether points are in the box and meet the constraint."""
        inside = (x >= self.low) & (x <= self.high) & x.isfinite()
        if self.discrete and not is_recorded(x):  # a program is only asked about integers
            inside = inside & (x == x.floor())
        inside = inside.flatten(-event_dim).all(-1) if event_dim else inside
        return inside if self.constraint is None else inside & self.constraint.check(x)

    def support(self, like: Tensor, event_dim: int) -> constraints.Constraint:
        return self.constraint or box_constraint(
            self.low, self.high, self.discrete, like, event_dim
        )

    def inner_point(self, like: Tensor) -> Tensor:
        """A point of the box for each entry of `like`."""
        zeros = torch.zeros_like(like, dtype=torch.float64)
        point = inner_point(zeros + self.low, zeros + self.high).detach()
        return (point.floor() if self.discrete else point).to(like.dtype)

    def clamped_cdf(self, x: Tensor) -> Tensor:
        """The cdf at any point."""
        assert self.cdf is not None
        inside = (x > self.low) & (x < self.high)
        level = self.cdf(torch.where(inside, x, self.inner_point(x)))
        return torch.where(inside, level, (x >= self.high).to(level.dtype))


def only_where(
    inside: Tensor, function: Function, x: Tensor, substitute: Callable[[], Tensor], event_dim: int
) -> Tensor:
    """A log density that is called inside its support alone, and is -inf elsewhere."""
    if not is_recording() and inside.all():
        return function(x)
    safe = torch.where(inside[(..., *[None] * event_dim)], x, substitute().to(x.dtype))
    return torch.where(inside, function(safe), -math.inf)
