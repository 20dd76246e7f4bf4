"""Entropy and Kullback-Leibler divergence of univariate targets."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_rs.engine.magnitudes import OVERFLOW
from torch_rs.families.family import Edge, Family
from torch_rs.integration.integrals import Integrals
from torch_rs.integration.weight_families import Weight
from torch_rs.targets.target import Target, sum_factors

_AT_RIMS = 1e-3  # nats, of which the error is about a hundredth


def entropy(integrals: Integrals, live: Target) -> Tensor:
    return integrals.log_integral(live) - _mean_kernel(integrals, live, live)


def cross_entropy(integrals: Integrals, live: Target, other: Target) -> Tensor:
    """The mean of minus the log density of `other`, which is one whole family."""
    (low, high), (first, last) = integrals.target.edges(), other.edges()
    outside = (low < first) | (high > last)
    if outside.any():
        with torch.no_grad():
            below = integrals.log_cdf(integrals.target, (first - float(live.discrete))[None])
            above = integrals.log_survival(integrals.target, last[None])
        outside = below.maximum(above)[0] > -OVERFLOW
    value = -_mean_kernel(integrals, live, other) - other.log_constant()
    return value.masked_fill(outside, math.inf)


def _mean_kernel(integrals: Integrals, live: Target, of: Target) -> Tensor:
    """A signed g is softplus(g) - softplus(-g), and each of those is a smooth, positive weight."""
    centre, (low, high) = integrals.median, (edge.detach() for edge in of.edges())
    with torch.no_grad():
        level = of.log_kernel(centre.clamp(low, high)[None])[0].nan_to_num(0.0, 0.0, 0.0)
    fields = (tensor[None, None] for tensor in (centre, level, low, high))
    weight = _Excess(*fields, of.terms)  # type: ignore[call-arg, arg-type]
    above, below = (
        integrals.weighted(live, replace(weight, sign=s), _AT_RIMS).sum(0) for s in (1, -1)
    )
    return level + above - below


@dataclass
class _Excess(Weight):
    """The softplus of how far the kernel of `terms` is above `level`, or below it."""

    level: Tensor
    low: Tensor  # of the terms' support
    high: Tensor
    terms: list[Family]
    sign: int = 1

    def __post_init__(self) -> None:
        for name in ("explicit", "bounds_cells", "compact"):
            setattr(self, name, all(getattr(term, name) for term in self.terms))
        self.jumps, self.eps = any(t.jumps for t in self.terms), max(t.eps for t in self.terms)

    def _weight(self, kernel: Tensor) -> Tensor:
        excess = (self.sign * (kernel - self.level)).clamp(-OVERFLOW, OVERFLOW)
        return torch.where(
            excess < -30, excess, softplus(excess.clamp(min=-30), threshold=40).log()
        )

    def log_kernel(self, x: Tensor) -> Tensor:
        x = x.clamp(self.low, self.high)
        return self._weight(sum_factors(term.log_kernel(x) for term in self.terms))

    def log_bounds(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        ends = [end.clamp(self.low, self.high) for end in (left, right)]
        pairs = zip(*(term.log_bounds(*ends) for term in self.terms), strict=True)
        first, second = (self._weight(sum_factors(list(side))) for side in pairs)
        return (first, second) if self.sign > 0 else (second, first)

    def breaks(self) -> Tensor:
        found = [b for term in self.terms if (b := term.breaks()) is not None]
        rows = [b.movedim(0, 2).flatten(2)[None].expand(*self.centre.shape, -1) for b in found]
        return torch.cat([self.centre[..., None], *rows], -1).detach()

    def inner_edges(self) -> list[Edge]:
        return [edge for term in self.terms for edge in term.inner_edges()]

    def tensors(self) -> Iterator[Tensor]:
        yield from super().tensors()
        for term in self.terms:
            yield from term.tensors()

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        changed = super().map(change)
        changed.terms = [term.map(change) for term in self.terms]
        return changed

    def settled(self) -> Self:
        return replace(self, terms=[term.settled() for term in self.terms])
