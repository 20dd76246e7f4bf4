"""A product of families on a flat batch: what the envelopes and the estimators work on."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.magnitudes import ENDLESS, REACH
from torch_rs.engine.random import Generator
from torch_rs.errors import fault
from torch_rs.families.family import Edge, Family, filled, take, within
from torch_rs.readers.constraint_edges import round_inward

Number = TypeVar("Number", Tensor, float)
_FLAT = ENDLESS / 1e5  # a width that only flat factors give, however many
_WIDEST = REACH / 1e10  # a first guess leaves room for the tails


@dataclass
class Target:
    """Points are `(count, size, *event)`, and densities `(count, size)`."""

    terms: list[Family]
    low: Edge  # the common support; tensors are (1, 1, size or 1, *event)
    high: Edge
    size: int
    event_shape: torch.Size
    dtype: torch.dtype  # of the draws
    device: torch.device
    window: tuple[Edge, Edge] | None = None  # the part of the support that truncation sets
    positions: Tensor | None = None  # of a sub-batch in the whole batch
    real: torch.dtype | None = None  # of the parameters, where the draws are integers
    constraints: tuple[Constraint, ...] = ()  # on vectors that do not fill the box

    @property
    def discrete(self) -> bool:
        return self.terms[0].discrete

    @property
    def explicit(self) -> bool:
        return all(term.explicit for term in self.terms)

    @property
    def bounds_cells(self) -> bool:
        """Whether `log_bounds` can be trusted."""
        return not self.event_shape and all(term.bounds_cells for term in self.terms)

    @property
    def compact(self) -> bool:
        return all(term.compact for term in self.terms)

    @property
    def takes_parts(self) -> bool:
        """Whether points of several elements cost no more in parts than at once."""
        return self.size == 1 or self.compact

    @property
    def least_width(self) -> int:
        """For how many elements any call costs."""
        return 1 if self.compact else self.size

    @property
    def has_functions(self) -> bool:
        return any(term.is_function for term in self.terms)

    @property
    def searched(self) -> bool:
        return any(term.exactness == "searched" for term in self.terms)

    @property
    def has_flat_factors(self) -> bool:
        return any(term.flat() is not False for term in self.terms)

    @property
    def is_whole_family(self) -> bool:
        alone = self.num_factors == len(self.terms) == 1
        return alone and self.window is None and not self.has_flat_factors

    @property
    def eps(self) -> float:
        return max(term.eps for term in self.terms)

    @cached_property
    def num_factors(self) -> int:
        return sum(term.num_factors for term in self.terms)

    @cached_property
    def cost(self) -> float:
        """The work and memory for one point, in numbers."""
        gathered = [t[:, 0, 0].numel() for t in self.tensors() if t.dim() > 3 and t.shape[2] > 1]
        functions = sum(term.cost * term.num_factors for term in self.terms if term.is_function)
        return max(
            self.event_shape.numel(),
            self.num_factors / 8,
            max(gathered, default=0) / 32,
            functions,
            1,
        )

    def tensors(self) -> Iterator[Tensor]:
        for term in self.terms:
            yield from term.tensors()
        yield from (edge for edge in (self.low, self.high) if isinstance(edge, Tensor))

    def map(self, change: Callable[[Tensor], Tensor]) -> "Target":
        terms = [term.map(change) for term in self.terms]
        low, high = (change(e) if isinstance(e, Tensor) else e for e in (self.low, self.high))
        return replace(self, terms=terms, low=low, high=high)

    def take(self, elements: Tensor | None) -> "Target":
        if elements is None:
            return self
        part = replace(self) if self.size == 1 else self.map(lambda t: take(t, elements))
        part.size = len(elements)
        part.positions = elements if self.positions is None else self.positions[elements]
        return part

    def part(self, span: slice) -> "Target":
        if span.stop - span.start == self.size:
            return self
        return self.take(torch.arange(span.start, span.stop, device=self.device))

    def settled(self) -> "Target":
        """A copy for cells and quadrature, which spares the families their repeated work."""
        return replace(self, terms=[term.settled() for term in self.terms])

    def edges(self) -> tuple[Tensor, Tensor]:
        """The ends of a univariate support, each `(size,)`."""
        like = torch.empty(0, device=self.device)
        low, high = (filled(e, like).reshape(-1).expand(self.size) for e in (self.low, self.high))
        return low, high

    def has_edges(self, low: Edge, high: Edge) -> bool:
        """Whether the support is known to have these ends, without a look at any tensor."""
        ends = (self.low, self.high, low, high)
        return all(isinstance(end, float) for end in ends) and ends[:2] == ends[2:]

    def draw(self, count: int, generator: Generator) -> Tensor:
        """Draws of a target that is one whole family."""
        return self.terms[0].draw((1, count, self.size), generator)[0]

    def contains(self, x: Tensor) -> Tensor:
        """Whether x is in the support of a target that is one whole family."""
        inside = self.terms[0].contains(x)
        inside = inside[0] if inside.dim() > 2 else inside
        return inside if self.terms[0].explicit else inside & (self.masked_kernel(x) > -math.inf)

    def shift(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Zeros whose gradients carry x along with the edges, and the log Jacobian of that map.

        Points that move with the edges make an integral differentiable in them, also where the
        density is singular.
        """
        low, high = self.edges()
        rise, fall = (torch.where(e.isfinite(), e - e.detach(), 0.0) for e in (low, high))
        low, high = low.detach(), high.detach()
        width = high - low
        share = torch.where(width.isfinite(), (x.detach() - low) / width, low.isinf().to(x.dtype))
        return rise + share * (fall - rise), torch.log1p((fall - rise) / width)

    @property
    def moving(self) -> bool:
        """Whether a gradient is wanted for an edge of the support."""
        edges = (self.low, self.high)
        return torch.is_grad_enabled() and any(getattr(e, "requires_grad", False) for e in edges)

    def carried_kernel(self, x: Tensor) -> Tensor:
        """`log_kernel` at points that `shift` carries along: the integrand of a fixed rule."""
        if not self.moving:
            return self.log_kernel(x)
        shift, log_jacobian = self.shift(x)
        return self.log_kernel(x + shift) + log_jacobian

    def require(
        self, ok: Tensor, cause: str, remedy: str, kind: type[Exception] = ValueError
    ) -> None:
        """Raise for the elements at which `ok`, `(size,)`, is false."""
        if not ok.all():
            bad = (~ok).expand(self.size).nonzero()[:, 0]
            raise fault(kind, cause, remedy, bad if self.positions is None else self.positions[bad])

    def _groups(self, x: Tensor) -> Iterator[Family]:
        """The terms, cut into as many factors at a time as suit one chunk."""
        step = max(1, chunk_size(self.device) // max(2 * x.numel(), 1))
        for term in self.terms:
            if term.num_factors <= step or not term.compact:  # each part would cost the whole
                yield term
                continue
            for span in spans(term.num_factors, step):
                poll()
                yield term.map(lambda tensor: tensor[span])  # noqa: B023

    def log_kernel(self, x: Tensor) -> Tensor:
        """The log density up to a constant, for x inside the support."""
        return sum_factors(term.log_kernel(x) for term in self._groups(x))

    def masked_kernel(self, x: Tensor) -> Tensor:
        """`log_kernel` for any x: -inf outside the support, with finite gradients."""
        total = sum_factors(term.masked_kernel(x) for term in self._groups(x))
        return total if self.window is None else self.in_window(x, total)

    def in_window(self, x: Tensor, values: Tensor) -> Tensor:
        """`values`, with -inf where x lies outside the bounds."""
        inside = within(x[None], self.low, self.high)[0]
        inside = inside.flatten(2).all(2) if self.event_shape else inside
        return values.masked_fill(~inside, -math.inf)

    def log_constant(self) -> Tensor:
        """What `log_kernel` lacks of the product of the densities: `(size or 1,)`."""
        return sum_factors(term.log_constant() for term in self.terms)[0]

    def log_bounds(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """A squeeze and a hat for `log_kernel` on closed cells.

        Each factor's own extremes give one pair. They ignore that the factors' slopes cancel, so
        the factors of bounded curvature are also held to the chord of their sum.
        """
        plain: list[tuple[Tensor, Tensor]] = []
        smooth: list[Tensor] = []
        for term in self._groups(left):
            bend = term.bend() if self.num_factors > 1 else None
            if bend is None:
                plain.append(term.log_bounds(left, right))
            else:
                ends = term.log_kernel(left), term.log_kernel(right)
                fields = (*term.bounds_between(left, right, *ends), *ends, *bend)
                totals = [sum_factors([field]) for field in fields]
                smooth = list(map(torch.add, smooth, totals)) if smooth else totals
            if len(plain) > 1 or (plain and len(plain[0][0]) > 1):
                plain = [_summed(plain)]
        if smooth:
            lower, upper, first, second, down, up = smooth
            sag = (right - left).square_().mul_(0.1251)  # an eighth, and room for rounding
            below = torch.addcmul(first.minimum(second), up, sag, value=-1)
            above = torch.addcmul(first.maximum(second), down, sag).nan_to_num_(math.inf, math.inf)
            plain.append((lower.maximum(below)[None], upper.minimum(above)[None]))
        lower, upper = _summed(plain)
        return lower[0], upper[0]

    def slack(self, magnitude: Number) -> Number:
        """How far rounding may put a log density of this size above its bound."""
        floor = 1e-6 if self.explicit else 1e-4  # an unknown family may round its constants
        return floor + 64 * self.eps * abs(magnitude)

    def inner_edges(self, dtype: torch.dtype) -> tuple[Edge, Edge]:
        """The first and last value of `dtype` that a draw may take.

        A bound of truncation is one of them. A family's own edge is not: its density is 0,
        infinite or undefined there.
        """
        ends = []
        for side, (edge, direction) in enumerate(((self.low, 1), (self.high, -1))):
            strictly = not self.discrete and (self.window is None or edge != self.window[side])
            end = round_inward(edge, direction, dtype, strictly)
            ends.append(end[0] if isinstance(end, Tensor) else end)
        return ends[0], ends[1]

    def confine(self, draws: Tensor) -> Tensor:
        """Move back inside the support the draws that rounding took out of it."""
        if not draws.is_floating_point():
            return draws
        low, high = self.inner_edges(draws.dtype)
        if isinstance(low, Tensor) or isinstance(high, Tensor):
            return draws.clamp_min_(low).clamp_max_(high)
        return draws.clamp_(low, high)


def _summed(pairs: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    return sum_factors([p[0] for p in pairs])[None], sum_factors([p[1] for p in pairs])[None]


def sum_factors(parts: Iterator[Tensor] | list[Tensor]) -> Tensor:
    """The sum of tensors, and of each one along its first dimension."""
    total = None
    for part in parts:
        part = part[0] if part.shape[0] == 1 else part.sum(0)
        total = part if total is None else total + part
    assert total is not None
    return total


def gaussian_guess(target: Target, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and width that the product would have if its factors were normal."""
    spreads = (term.spread().nan_to_num(1.0).clamp(1 / ENDLESS, ENDLESS) for term in target.terms)
    modes = (term.mode() if term.kept_mode is None else term.kept_mode for term in target.terms)
    precisions = [spread**-2 for spread in spreads]
    precision = sum_factors(precisions)[0].clamp(min=ENDLESS**-2)
    pulls = (p * m.clamp(-ENDLESS, ENDLESS) for p, m in zip(precisions, modes, strict=True))
    mean, scale = sum_factors(pulls)[0] / precision, precision.rsqrt()
    scale = scale.masked_fill(scale > _FLAT, 1.0)
    centre, scale = mean.clamp(low, high), scale.minimum(high - low)
    if not target.discrete:  # in a far tail, the slope at the bound sets the width
        step = (centre + (centre - mean).sign() * scale).clamp(low, high)
        drop = target.log_kernel(torch.stack([centre, step])).diff(dim=0)[0].abs()
        scale = torch.where((centre != mean) & (drop > 0) & drop.isfinite(), scale / drop, scale)
    least = 1.0 if target.discrete else ENDLESS**-2
    return centre, scale.maximum(centre.abs() * 1e-14).clamp(least, _WIDEST)
