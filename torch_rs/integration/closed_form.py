"""A single family on an interval, through its closed-form tails."""

import math

import torch
from torch import Tensor

from torch_rs.families.family import Edge
from torch_rs.families.invertible import Invertible
from torch_rs.targets.target import Target

_CANCELLATION = 1e-5  # the least share of a tail that the interval may hold


def is_invertible(target: Target) -> bool:
    term = target.terms[0]
    return (
        target.num_factors == len(target.terms) == 1
        and isinstance(term, Invertible)
        and term.invertible
        and not target.event_shape
    )


class ClosedForm:
    """The tails at both ends of an invertible target. Tensors are `(1, 1, size or 1)`."""

    def __init__(self, target: Target) -> None:
        family = target.terms[0]
        assert isinstance(family, Invertible)
        self.target, self.family = target, family
        self.side = family.side(target.low)
        self.at_low, self.at_high = self._tail_at(target.low, -1), self._tail_at(target.high, 1)
        self.change = self.at_high - self.at_low
        self.mass = self.change.abs()

    def _tail_at(self, edge: Edge, direction: int) -> Tensor:
        like = next(self.family.tensors())
        if not isinstance(edge, Tensor) and math.isfinite(edge):
            edge = like.new_full((1, 1, 1), edge, dtype=torch.float64)
        if isinstance(edge, Tensor) and edge.isfinite().all():
            return self.family.tail(edge, self.side)
        half = like.new_full((1, 1, 1), 0.5, dtype=torch.float64)
        limit = half.add(self.side, alpha=-0.5 * direction)
        if not isinstance(edge, Tensor):
            return limit
        infinite = edge.isinf()
        safe = torch.where(infinite, self.family.mode().detach(), edge)
        return torch.where(infinite, limit, self.family.tail(safe, self.side))

    def margin(self) -> Tensor:
        """Positive where neither underflow nor cancellation spoils the mass: `(size or 1,)`."""
        larger = torch.maximum(self.at_low, self.at_high)
        return torch.sub(self.mass, larger, alpha=_CANCELLATION).sub_(self.family.tail_floor)[0, 0]

    def is_accurate(self) -> bool:
        return self.margin().min().item() > 0

    def log_integral(self) -> Tensor:
        return (self.mass.log() - self.family.log_constant())[0, 0]

    def cdf(self, x: Tensor) -> Tensor:
        return ((self.family.tail(x, self.side) - self.at_low) / self.change)[0]

    def quantile(self, level: Tensor) -> Tensor:
        mass = torch.lerp(self.at_low, self.at_high, level)
        return self.family.inverse_tail(mass, self.side)[0]
