"""A density that we can only call: an unknown distribution, or a user's function."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.random import Generator, drawing_from, fixed_generator
from torch_rs.families.constraints import edges_of, round_inward, satisfies, support_of
from torch_rs.families.family import Edge, Flag, Shape, filled, within
from torch_rs.families.function import BatchedFunction, layers
from torch_rs.families.invertible import Invertible

_FAR = 50.0  # spreads from the centre, past which a NaN is read as overflow of a vanishing density


def sample_from(distribution: Any, shape: Shape, generator: Generator) -> Tensor:
    with torch.no_grad(), drawing_from(generator):
        return distribution.sample(torch.Size(shape))


@dataclass
class Source:
    """The calls behind an `Opaque`, on the source's own flat batch."""

    log_density: BatchedFunction
    sample: Callable[[int, Generator], Tensor]  # (count, size, *event)
    filler: Tensor  # (size, *event), a point of the support for each element
    cdf: BatchedFunction | None = None
    icdf: BatchedFunction | None = None

    @cached_property
    def pilot(self) -> Tensor:
        """Sorted draws `(size, count)` that tell a quadrature rule where the mass is."""
        count = min(512, max(32, (1 << 17) // self.log_density.size))
        draws = self.sample(count, fixed_generator(self.filler.device))
        return draws.to(WORK).T.sort(-1).values


def probe(distribution: Any, point: Tensor, draws_only: bool) -> Source:
    """Find out how an unknown distribution can be called, from one of its draws."""
    event_shape, support = distribution.event_shape, support_of(distribution)
    event_dim = len(event_shape)
    name = f"{type(distribution).__name__}.log_prob"

    def nothing(x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[: x.dim() - event_dim])

    def guarded(x: Tensor, safe: Tensor) -> Tensor:
        inside = satisfies(distribution.support, x, event_dim)
        values = distribution.log_prob(torch.where(inside[(..., *[None] * event_dim)], x, safe))
        return torch.where(inside, values, -math.inf)

    def sample(count: int, generator: Generator) -> Tensor:
        return sample_from(distribution, (count,), generator).reshape(count, -1, *event_shape)

    def method(name: str, at: Tensor) -> BatchedFunction | None:
        try:
            return BatchedFunction(getattr(distribution, name), (), at, 0, name)
        except (NotImplementedError, AttributeError):
            return None

    if draws_only:
        function = BatchedFunction(nothing, (), point, event_dim, name)
    elif support is not None and (event_dim or edges_of(support) is None):
        function = BatchedFunction(guarded, (point,), point, event_dim, name)
    else:  # `Opaque` keeps the points between the edges
        function = BatchedFunction(distribution.log_prob, (), point, event_dim, name)
    source = Source(function, sample, function.point)
    if not (event_dim or draws_only) and point.is_floating_point():
        source.cdf, source.icdf = method("cdf", point), method("icdf", torch.full_like(point, 0.5))
    return source


@dataclass
class Opaque(Invertible):
    source: Source
    index: Tensor  # the source's element for each of ours
    low: Edge
    high: Edge
    discrete: bool = False
    given_mode: Tensor | None = None
    given_peak: Tensor | None = None

    explicit = reparameterized = fills_box = False

    def __post_init__(self) -> None:
        function = self.source.log_density
        self.event_dim = len(function.event_shape)
        self.proven = self.given_mode is not None
        self.compact = function.size == 1
        self.invertible = self.source.cdf is not None and not self.discrete
        self.eps = torch.finfo(function.dtype if function.dtype.is_floating_point else WORK).eps
        self.tail_floor = self.eps**0.4  # a cdf's error is absolute

    def _call(self, function: BatchedFunction, x: Tensor, filler: Tensor | None = None) -> Tensor:
        event = function.event_shape
        shape = torch.broadcast_shapes(self.index.shape, x.shape[: x.dim() - len(event)])
        factors, count, width = shape
        x = x.expand(shape + event).transpose(0, 1).reshape(count, factors * width, *event)
        values = function(x, self.index.expand(factors, 1, width).reshape(-1), filler)
        return values.to(WORK).reshape(count, factors, width).transpose(0, 1)

    def _interior(self, x: Tensor) -> Tensor:
        """The nearest point at which the source can be called without a validation error."""
        if self.event_dim:
            return x
        dtype, low, high = self.source.log_density.dtype, self.low, self.high
        if self.discrete:
            return x.clamp(filled(low, x), filled(high, x)).floor()
        low, high = round_inward(low, 1, dtype, True), round_inward(high, -1, dtype, True)
        return x.clamp(filled(low, x).to(WORK), filled(high, x).to(WORK))

    def log_kernel(self, x: Tensor) -> Tensor:
        source = self.source
        values = self._call(source.log_density, self._interior(x), source.filler)
        if self.turn is None or values.isfinite().all():
            return values
        lost = (values == -math.inf) | (
            values.isnan() & ((x - self.turn).abs() > _FAR * self.spread())
        )
        if values.requires_grad:  # keep the lost points' NaN out of the gradient
            safe = torch.where(lost, self._quantile(0.5), x)
            values = self._call(source.log_density, self._interior(safe), source.filler)
        return values.masked_fill(lost, -math.inf)

    def log_constant(self) -> Tensor:
        return torch.zeros_like(self.index, dtype=WORK)

    def support(self) -> tuple[Edge, Edge]:
        return self.low, self.high

    def contains(self, x: Tensor) -> Tensor:
        if self.event_dim:
            return within(x, -math.inf, math.inf).flatten(-self.event_dim).all(-1)
        return super().contains(x)

    def singular(self) -> tuple[Flag, Flag]:
        return not self.proven, not self.proven

    def mode(self) -> Tensor:
        if self.given_mode is not None:
            return self.given_mode
        return self.source.filler[self.index].to(WORK) if self.turn is None else self.turn

    def settled(self) -> "Opaque":
        settled = super().settled()
        if not self.proven:
            settled.turn = self._quantile(0.5)
        return settled

    def _quantile(self, level: float) -> Tensor:
        pilot = self.source.pilot
        return pilot[:, int(level * pilot.shape[1])][self.index]

    def spread(self) -> Tensor:
        return self._quantile(0.8) - self._quantile(0.2) + float(self.discrete)

    def breaks(self) -> Tensor:
        return self.mode().unsqueeze(-1) if self.proven else self.source.pilot[self.index]

    def log_peak(self) -> Tensor:
        if self.given_peak is not None:
            return self.given_peak
        if self.given_mode is not None:
            return self.log_kernel(self.given_mode)
        return self.log_constant() + math.inf

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        _, count, width = shape
        event = self.source.log_density.event_shape
        if self.compact:
            return self.source.sample(count * width, generator).reshape(*shape, *event).to(WORK)
        elements = self.index.expand(1, 1, width).reshape(-1)
        layer, depth = layers(elements)
        draws = self.source.sample(count * depth, generator).reshape(count, depth, -1, *event)
        return draws[None, :, layer, elements].to(WORK)

    def side(self, low: Edge) -> Edge:
        return -1.0

    def tail(self, x: Tensor, side: Edge) -> Tensor:
        assert self.source.cdf is not None
        return self._call(self.source.cdf, self._interior(x), self.source.filler)

    def inverse_tail(self, mass: Tensor, side: Edge) -> Tensor:
        if self.source.icdf is not None:
            return self._call(self.source.icdf, mass)
        # Bisect on the bits of a float, which are in the order of its size.
        bits = torch.zeros_like(mass, dtype=torch.int64)
        sign = torch.ones_like(mass).copysign(mass - self.tail(torch.zeros_like(mass), side))
        for power in reversed(range(63)):
            trial = bits + (1 << power)
            x = sign * trial.view(WORK).nan_to_num(nan=1e300).clamp(max=1e300)
            bits = torch.where(sign * (mass - self.tail(x, side)) > 0, trial, bits)
        return sign * bits.view(WORK)
