"""A density that we can only call: an unknown distribution, or a user's function."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.loop import Review
from torch_rs.engine.magnitudes import HUGE
from torch_rs.engine.random import Generator, drawing_from, fixed_generator
from torch_rs.engine.segments import layers
from torch_rs.families.family import Edge, Family, Flag, Shape, filled, within
from torch_rs.families.invertible import Invertible
from torch_rs.readers.agreement import FunctionNotes
from torch_rs.readers.audit import audit, audit_support, cdf_agrees
from torch_rs.readers.batched_function import BatchedFunction
from torch_rs.readers.constraint_edges import is_strict, round_inward
from torch_rs.readers.law import Law
from torch_rs.readers.wrapper_laws import law_of, sample_from

_FAR = 50.0  # spreads from the centre, past which a NaN is read as overflow of a vanishing density


def _passes() -> None:
    """The audit of a source that makes no claim."""


@dataclass
class Source:
    """The calls behind an `Unknown`, on the source's own flat batch."""

    log_density: BatchedFunction
    sample: Callable[[int, Generator], Tensor]  # (count, size, *event)
    filler: Tensor  # (size, *event), a point of the support for each element
    cdf: BatchedFunction | None = None
    icdf: BatchedFunction | None = None
    audit: Callable[[], object] = _passes  # raises unless `sample` may stand for the density
    jumps: tuple[Edge, ...] = ()
    audit_support: Callable[[], object] = _passes  # raises at a draw outside it, or at an atom
    trusted: bool = True  # whether we know all the classes inside
    notes: FunctionNotes = field(default_factory=FunctionNotes)
    reviews: list[Review] = field(default_factory=list)  # of its program, if one is in use

    @cached_property
    def pilot(self) -> Tensor:
        """Sorted draws `(size, count)` that tell a quadrature rule where the mass is."""
        count = min(512, max(32, (1 << 17) // self.log_density.size))
        draws = self.sample(count, fixed_generator(self.filler.device))
        return draws.to(WORK).T.sort(-1).values


def probe(distribution: Any, law: Law, point: Tensor, draws_only: bool) -> Source:
    """Find out how an unknown distribution can be called, from one of its draws."""
    event_shape = distribution.event_shape
    event_dim, name = len(event_shape), type(distribution).__name__
    widen = not is_strict(law.constraint)
    audited = functools.cache(lambda: draws_only or audit(law_of(distribution, point)))

    def nothing(x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[: x.dim() - event_dim])

    def sample(count: int, generator: Generator) -> Tensor:
        with drawing_from(generator):
            return sample_from(distribution, (count,)).reshape(count, -1, *event_shape)

    def current(method: str, at: Tensor) -> BatchedFunction:
        def function(x: Tensor) -> Tensor:
            return getattr(law_of(distribution, point), method)(x)

        return BatchedFunction(function, (), at, event_dim, f"{name}.{method}", widen)

    if draws_only:
        function = BatchedFunction(nothing, (), point, event_dim, name)
        return Source(function, sample, function.point)
    law.require_density()
    try:
        function = current("log_prob", point)
    except (NotImplementedError, KeyError, AssertionError) as error:  # no inverse, or no batches
        raise NotImplementedError(
            f"{name} has no log_prob that takes any batch of points. "
            "Constrained draws from it without one."
        ) from error
    source = Source(function, sample, function.point, audit=audited, trusted=not law.unproven)
    source.audit_support = functools.cache(
        lambda: audit_support(law_of(distribution, point), as_density=True)
    )
    if law.wholly_flat is True:
        source.sample = lambda count, _: source.filler.expand(count, *source.filler.shape)
    with contextlib.suppress(NotImplementedError):
        if law.cdf is not None and point.is_floating_point() and cdf_agrees(law):
            source.cdf = current("clamped_cdf", point)
            if law.icdf is not None:
                source.icdf = current("icdf", torch.full_like(point, 0.5))
    return source


@dataclass
class Unknown(Invertible):
    source: Source
    index: Tensor  # the source's element for each of ours
    low: Edge
    high: Edge
    discrete: bool = False
    given_mode: Tensor | None = None
    given_peak: Tensor | None = None
    partly_flat: Flag = False
    wholly_flat: Flag = False
    twin: Family | None = None  # its program, which shows a quadrature where mass can hide

    explicit = reparameterized = fills_box = False

    def __post_init__(self) -> None:
        function = self.source.log_density
        self.event_dim = len(function.event_shape)
        self.bounds_cells = self.given_mode is not None
        promised = self.bounds_cells or self.given_peak is not None or not self.source.trusted
        self.exactness = "promised" if promised else "proved"
        self.compact, self.jumps = function.size == 1, bool(self.source.jumps)
        self.invertible = self.source.cdf is not None and not self.discrete
        self.eps = torch.finfo(function.dtype if function.dtype.is_floating_point else WORK).eps
        self.tail_floor = self.eps**0.4  # a cdf's error is absolute

    def _is_whole_source(self) -> bool:
        """Whether its factors are the source's batch, in order, and for all elements alike."""
        size = self.source.log_density.size
        return self.index.shape == (size, 1, 1) and bool((self.index.flatten().diff() == 1).all())

    def _call(self, function: BatchedFunction, x: Tensor, filler: Tensor | None = None) -> Tensor:
        event = function.event_shape
        shape = torch.broadcast_shapes(self.index.shape, x.shape[: x.dim() - len(event)])
        factors, count, width = shape
        if factors > 1 and self._is_whole_source():
            rows = x.expand(shape + event).movedim(0, 2).flatten(0, 1)
            values = function(rows, None)
            return values.to(WORK).reshape(count, width, factors).movedim(2, 0)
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
        if self.kept_mode is None or values.isfinite().all():
            return values
        lost = (values == -math.inf) | (
            values.isnan() & ((x - self.kept_mode).abs() > _FAR * self.spread())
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
            return within(x, self.low, self.high).flatten(-self.event_dim).all(-1)
        return super().contains(x)

    def inner_edges(self) -> list[Edge]:
        return list(self.source.jumps)

    def flat(self) -> Flag:
        return self.partly_flat

    def singular(self) -> tuple[Flag, Flag]:
        return not self.bounds_cells, not self.bounds_cells

    def mode(self) -> Tensor:
        if self.given_mode is not None:
            return self.given_mode
        return self.source.filler[self.index].to(WORK) if self.kept_mode is None else self.kept_mode

    def settled(self) -> "Unknown":
        settled = super().settled()
        if not self.bounds_cells:
            settled.kept_mode = self._quantile(0.5)
        return settled

    def _quantile(self, level: float) -> Tensor:
        pilot = self.source.pilot
        return pilot[:, int(level * pilot.shape[1])][self.index]

    def spread(self) -> Tensor:
        return self._quantile(0.8) - self._quantile(0.2) + float(self.discrete)

    def breaks(self) -> Tensor:
        return self.mode().unsqueeze(-1) if self.bounds_cells else self.source.pilot[self.index]

    def log_peak(self) -> Tensor:
        if self.given_peak is not None:
            return self.given_peak
        if self.given_mode is not None:
            return self.log_kernel(self.given_mode)
        return (self.log_constant() + math.inf).masked_fill(filled(self.wholly_flat, self.index), 0)

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        self.source.audit()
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
        self.source.audit()
        if self.source.icdf is not None:
            return self._call(self.source.icdf, mass)
        # Bisect on the bits of a float, which are in the order of its size.
        bits = torch.zeros_like(mass, dtype=torch.int64)
        sign = torch.ones_like(mass).copysign(mass - self.tail(torch.zeros_like(mass), side))
        for power in reversed(range(63)):
            trial = bits + (1 << power)
            x = sign * trial.view(WORK).nan_to_num(nan=HUGE).clamp(max=HUGE)
            bits = torch.where(sign * (mass - self.tail(x, side)) > 0, trial, bits)
        return sign * bits.view(WORK)
