"""Families that are built from another: affine images, independent copies and mixtures."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.random import Generator
from torch_rs.families.discrete import Categorical
from torch_rs.families.family import Edge, Family, Flag, Shape, Wrapper, filled, log_sum
from torch_rs.families.invertible import Invertible

_COMPONENT_BREAKS = (-40.0, -8.0, -2.0, 0.0, 2.0, 8.0, 40.0)  # in spreads from the mode


def sum_last(values: Tensor, num_dims: int) -> Tensor:
    return values.flatten(-num_dims).sum(-1) if num_dims else values


@dataclass
class Rescaled(Wrapper, Invertible):
    """`loc + scale * base`, coordinate by coordinate."""

    loc: Tensor
    scale: Tensor

    bend, turning_points = Family.bend, Family.turning_points

    def __post_init__(self) -> None:
        super().__post_init__()
        self.reparameterized = self.base.reparameterized
        self.invertible = isinstance(self.base, Invertible) and self.base.invertible

    def _inner(self, x: Edge) -> Tensor:
        return (x - self.loc) / self.scale

    def _inside(self, x: Tensor) -> Tensor:
        """`_inner`, kept from rounding out of the base's support."""
        low, high = self.base.support()
        inner = self._inner(x)
        return (
            inner + (inner.clamp(filled(low, x), filled(high, x)) - inner).nan_to_num(0.0).detach()
        )

    def _image(self, edge: Edge) -> Tensor:
        edge = filled(edge, self.loc)
        finite = self.loc + self.scale * edge.nan_to_num(posinf=0.0, neginf=0.0)
        return torch.where(edge.isinf(), (edge * self.scale).detach(), finite)

    def log_kernel(self, x: Tensor) -> Tensor:
        return self.base.log_kernel(self._inside(x))

    def log_constant(self) -> Tensor:
        return self.base.log_constant() - sum_last(self.scale.abs().log(), self.event_dim)

    def support(self) -> tuple[Edge, Edge]:
        low, high = self.base.support()
        if isinstance(low, float) and isinstance(high, float) and low == -high == -math.inf:
            return low, high
        low, high, rising = self._image(low), self._image(high), self.scale > 0
        return torch.where(rising, low, high), torch.where(rising, high, low)

    def contains(self, x: Tensor) -> Tensor:
        return self.base.contains(self._inner(x)) if self.event_dim else super().contains(x)

    def singular(self) -> tuple[Flag, Flag]:
        at_low, at_high = (filled(flag, self.loc) for flag in self.base.singular())
        rising = self.scale > 0
        return torch.where(rising, at_low, at_high), torch.where(rising, at_high, at_low)

    def mode(self) -> Tensor:
        return self.loc + self.scale * self.base.mode()

    def spread(self) -> Tensor:
        return self.scale.abs() * self.base.spread()

    def breaks(self) -> Tensor | None:
        inner = self.base.breaks()
        return None if inner is None else self.loc[..., None] + self.scale[..., None] * inner

    def inner_edges(self) -> list[Edge]:
        return [self.loc, self.scale, *self.base.inner_edges()]

    def log_bounds(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        left, right = self._inside(left), self._inside(right)
        return self.base.log_bounds(torch.minimum(left, right), torch.maximum(left, right))

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        return self.loc + self.scale * self.base.draw(shape, generator)

    def side(self, low: Edge) -> Edge:
        assert isinstance(self.base, Invertible)
        return self.scale.detach().sign() * self.base.side(self._inner(low))

    def tail(self, x: Tensor, side: Edge) -> Tensor:
        assert isinstance(self.base, Invertible)
        return self.base.tail(self._inside(x), side * self.scale.detach().sign())

    def inverse_tail(self, mass: Tensor, side: Edge) -> Tensor:
        assert isinstance(self.base, Invertible)
        return self.loc + self.scale * self.base.inverse_tail(mass, side * self.scale.sign())


@dataclass
class Independent(Wrapper):
    """`base` with its last batch dimensions, of shape `dims`, read as part of the event."""

    dims: Shape

    def __post_init__(self) -> None:
        super().__post_init__()
        self.event_dim += len(self.dims)
        self.reparameterized = self.base.reparameterized

    def _total(self, values: Tensor) -> Tensor:
        values = values.expand(values.shape[: -len(self.dims)] + self.dims)
        return sum_last(values, len(self.dims))

    def log_kernel(self, x: Tensor) -> Tensor:
        return self._total(self.base.log_kernel(x))

    def log_constant(self) -> Tensor:
        return self._total(self.base.log_constant())

    def log_peak(self) -> Tensor:
        return self._total(self.base.log_peak())

    def flat(self) -> Flag:
        flat = self.base.flat()
        return self._total(flat) > 0 if isinstance(flat, Tensor) else flat

    def moments(self) -> tuple[Tensor, Tensor] | None:
        return self.base.moments()

    def contains(self, x: Tensor) -> Tensor:
        return self.base.contains(x).flatten(-len(self.dims)).all(-1)

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        return self.base.draw(shape + self.dims, generator)


@dataclass
class Mixture(Family):
    """The components lie along the last batch dimension of `parts`."""

    parts: Family
    log_weights: Tensor  # normalised
    log_scales: Tensor  # the weights times the components' constants

    def __post_init__(self) -> None:
        self.discrete, self.event_dim = self.parts.discrete, self.parts.event_dim
        self.fills_box, self.periodic = self.parts.fills_box, self.parts.periodic
        self.jumps = self.parts.jumps or any(isinstance(e, Tensor) for e in self.parts.support())

    def _each(self, x: Tensor) -> Tensor:
        return x.unsqueeze(-1 - self.event_dim)

    def _mix(self, log_kernels: Tensor) -> Tensor:
        terms = torch.where(self.log_weights > -math.inf, log_kernels + self.log_scales, -math.inf)
        return log_sum(terms, -1)

    def _choose(self, values: Tensor, part: Tensor) -> Tensor:
        """The entry `part` of `values` along the components."""
        event = values.shape[values.dim() - self.event_dim :]
        values = values.expand(*part.shape, self.log_weights.shape[-1], *event)
        index = part[(..., *[None] * (1 + self.event_dim))].expand(*part.shape, 1, *event)
        return values.gather(part.dim(), index).squeeze(part.dim())

    def log_kernel(self, x: Tensor) -> Tensor:
        return self._mix(self.parts.masked_kernel(self._each(x)))

    def log_constant(self) -> Tensor:
        return torch.zeros_like(self.log_weights[..., 0])

    def log_peak(self) -> Tensor:
        return self._mix(self.parts.log_peak())

    def support(self) -> tuple[Edge, Edge]:
        low, high = self.parts.support()
        along = -1 - self.event_dim
        return (
            low.amin(along) if isinstance(low, Tensor) else low,
            high.amax(along) if isinstance(high, Tensor) else high,
        )

    def contains(self, x: Tensor) -> Tensor:
        return self.parts.contains(self._each(x)).any(-1) if self.event_dim else super().contains(x)

    def singular(self) -> tuple[Flag, Flag]:
        at_low, at_high = (filled(flag, self.log_weights).any(-1) for flag in self.parts.singular())
        return at_low, at_high

    def inner_edges(self) -> list[Edge]:
        return [*self.parts.support(), *self.parts.inner_edges()]

    def between(self, low: Tensor, high: Tensor) -> Family:
        parts = self.parts.between(self._each(low), self._each(high))
        return Mixture(parts, self.log_weights, self.log_scales)

    def has_inner_pole(self) -> bool:
        sides = zip(self.parts.singular(), self.parts.support(), self.support(), strict=True)
        return self.parts.has_inner_pole() or any(
            isinstance(own, Tensor) and bool((flag & (own != filled(outer, own)[..., None])).any())
            for flag, own, outer in sides
        )

    def mode(self) -> Tensor:
        """The mode of the heaviest component: a point of the support, and no more."""
        modes = self.parts.mode()
        batch = torch.broadcast_shapes(
            modes.shape[: self.log_weights.dim()], self.log_weights.shape
        )
        return self._choose(modes, self.log_weights.expand(batch).argmax(-1))

    def spread(self) -> Tensor:
        squares = self.parts.spread() ** 2 + (self.parts.mode() - self.mode()[..., None]) ** 2
        return (self.log_weights.exp() * squares).sum(-1).sqrt()

    def breaks(self) -> Tensor:
        mode, spread = self.parts.mode(), self.parts.spread()
        points = [mode + offset * spread for offset in _COMPONENT_BREAKS]
        points += [edge for edge in self.parts.support() if isinstance(edge, Tensor)]
        if (inner := self.parts.breaks()) is not None:
            points += inner.unbind(-1)
        return torch.cat(torch.broadcast_tensors(*points), -1)

    def log_bounds(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        left, right = self._each(left), self._each(right)
        low, high = (filled(edge, left) for edge in self.parts.support())
        lower, upper = self.parts.log_bounds(left.clamp(low, high), right.clamp(low, high))
        lower = lower.masked_fill((left < low) | (right > high), -math.inf)
        upper = upper.masked_fill((right < low) | (left > high), -math.inf)
        return self._mix(lower), self._mix(upper)

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        part = Categorical(self.log_weights).draw(shape, generator).long()
        return self._choose(self.parts.draw((*shape, self.log_weights.shape[-1]), generator), part)
