"""Normaliser, cdf, quantiles, moments and implicit gradients of a univariate target."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, chunk_size, spans
from torch_rs.engine.random import Generator
from torch_rs.engine.segments import pick, segment_sum
from torch_rs.errors import Fault
from torch_rs.estimators.deferred import deferred, first_order, needs_grad, refusing
from torch_rs.estimators.interval import Interval, is_invertible
from torch_rs.estimators.quadrature import Accuracy, Quadrature, TooManyCells
from torch_rs.families.constraints import inner_point
from torch_rs.families.family import Family, Shape, safe_log
from torch_rs.families.target import Target

_FLOAT64 = Accuracy(1e-9, 1e-16)
_FLOAT32 = Accuracy(1e-6, 1e-16)
_FLOAT32_DRAWS = Accuracy(1e-3, 1e-10)  # for the gradients of draws, which are noisy anyway


class Integrals:
    """Keeps the partitions of `target`.

    Each method takes `live`: the same values, on the graph that the result is to be part of.
    """

    def __init__(self, target: Target) -> None:
        self.target = target
        self._partitions: dict[bool, list[tuple[slice, Quadrature]]] = {}
        self._closed = is_invertible(target) and target.explicit
        self._closed = self._closed and Interval(target).is_accurate()

    def _blocks(self, live: Target) -> Iterator[tuple[slice, Quadrature, Target]]:
        if torch.jit.is_tracing():
            raise RuntimeError(
                "an adaptive quadrature cannot be traced: the trace would keep the nodes of its "
                "first call. Use jit_compile=False, or an ELBO without Jit in its name."
            )
        if live.moving not in self._partitions:
            self._partitions[live.moving] = _partition(self.target, live.moving)
        live = _settled_like(live)
        for span, quadrature in self._partitions[live.moving]:
            yield span, quadrature, _part(live, span)

    def log_integral(self, live: Target) -> Tensor:
        """The logarithm of the integral of the kernel: `(size,)`."""
        if self._closed:
            return Interval(live).log_integral().expand(live.size)
        parts = [quadrature.log_integral(part) for _, quadrature, part in self._blocks(live)]
        return _guard_jumps(torch.cat(parts), live)

    def cdf(self, live: Target, x: Tensor) -> Tensor:
        low, high = (edge.detach() for edge in live.edges())
        inside = (x >= low) & (x < high) if live.discrete else (x > low) & (x < high)
        outside = torch.where(x.isnan(), x.detach(), (x >= high).to(WORK))
        x = torch.where(inside, x, inner_point(low, high))
        if self._closed:
            return torch.where(inside, Interval(live).cdf(x), outside)
        point = x.detach().floor() + 1 if live.discrete else x.detach()
        parts = [
            q.tail(part, point[:, span], nearer=False)[0] for span, q, part in self._blocks(live)
        ]
        level = torch.cat(parts, 1)
        if not live.discrete and (live.moving or x.requires_grad):
            with torch.no_grad():
                log_total = torch.cat(
                    [q.log_total for _, q in next(iter(self._partitions.values()))]
                )
                density = (self.target.log_kernel(point) - log_total).exp()
            level = first_order(level + density * (x - point - live.shift(point)[0]), "this cdf")
        return _guard_jumps(torch.where(inside, level.clamp(0, 1), outside), live)

    def icdf(self, live: Target, level: Tensor) -> Tensor:
        low, high = self.target.edges()
        with torch.no_grad():
            inner = torch.where((level > 0) & (level < 1), level, 0.5)
            if self._closed:
                x = Interval(self.target).quantile(inner).clamp(low, high)
            else:
                x = torch.cat([q.quantile(inner[:, s]) for s, q, _ in self._blocks(self.target)], 1)
        if not live.discrete:
            point, x = x, self.reparameterized(live, x)
            if level.requires_grad:
                with torch.no_grad():
                    slope = (self.log_integral(self.target) - self.target.log_kernel(point)).exp()
                x = first_order(x + slope * (level - level.detach()), "icdf")
        low, high = live.edges()
        x = torch.where(level == 0, low, torch.where(level == 1, high, x))
        return x.masked_fill(~((level >= 0) & (level <= 1)), math.nan)

    def reparameterized(self, live: Target, x: Tensor) -> Tensor:
        """The draws x, with the gradient that holds their cdf fixed: dx = -dF / p."""
        if not needs_grad(live):
            return x
        if self._closed:
            change = _closed_change(live, x)
        elif not live.explicit or x.numel() <= 1024 or live.moving in self._partitions:
            change = torch.cat([_change(q, part, x[:, s]) for s, q, part in self._blocks(live)], 1)
        else:  # the partitions are built and dropped one at a time, during the backward pass
            blocks = spans(live.size, _block_size(live))
            change = torch.cat([_lazy_change(_part(live, span), x[:, span]) for span in blocks], 1)
        return _guard_jumps(x + first_order(change, "an implicit reparameterisation"), live)

    def mean(self, live: Target) -> Tensor:
        """NaN if the mean does not exist, or an infinity if only one tail is too heavy."""
        centre = self.icdf(
            self.target, torch.full((1, live.size), 0.5, dtype=WORK, device=live.device)
        )[0]
        below, above = self._moment(live, centre, 1)
        return centre + above - below

    def variance(self, live: Target) -> Tensor:
        with torch.no_grad():
            mean = self.mean(self.target)
        low, high = self.target.edges()
        centre = torch.where(mean.isfinite(), mean, inner_point(low, high))
        return first_order(self._moment(live, centre, 2).sum(0), "variance")

    def _moment(self, live: Target, centre: Tensor, power: int) -> Tensor:
        """E |x - centre| ** power, apart for x below and above the centre: `(2, size)`."""
        distance = _Distance(centre[None, None], power)
        weighted = replace(self.target, terms=[*self.target.terms, distance])
        live_weighted = _settled_like(replace(live, terms=[*live.terms, distance]))
        log_unit, parts = self.log_integral(live), []
        for span, q in _partition(weighted, live.moving, strict=False):
            mass, size = q.masses(_part(live_weighted, span)), q.target.size
            side = (q.left >= pick(centre[span], q.owner)).long()
            sides = (
                segment_sum(mass.cells, side * size + q.owner, 2 * size).view(2, size) + mass.rims
            )
            moment = sides * (q.log_total - log_unit[span]).exp()
            parts.append(moment.masked_fill(q.infinite, math.inf))
        return torch.cat(parts, 1)


@dataclass
class _Distance(Family):
    """The weight `|x - centre| ** power`, which turns a moment into a normaliser."""

    centre: Tensor
    power: int

    def log_kernel(self, x: Tensor) -> Tensor:
        return self.power * safe_log((x - self.centre).abs())

    def log_constant(self) -> Tensor:
        return torch.zeros_like(self.centre)

    def mode(self) -> Tensor:
        return self.centre

    def spread(self) -> Tensor:
        return torch.full_like(self.centre, math.inf)

    def breaks(self) -> Tensor:
        return self.centre.unsqueeze(-1)

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        raise TypeError("a weight is not a distribution")


def _block_size(target: Target) -> int:
    return max(1, int(chunk_size(target.device) / 8 / target.cost)) if target.compact else 1 << 14


def _part(target: Target, span: slice) -> Target:
    if span.stop - span.start == target.size:
        return target
    return target.take(torch.arange(span.start, span.stop, device=target.device))


def _settled_like(live: Target) -> Target:
    """User code is called more gently once settled; the known families need no mode here."""
    return (
        live
        if live.explicit
        else replace(live, terms=[t if t.explicit else t.settled() for t in live.terms])
    )


@torch.no_grad()
def _partition(
    target: Target, moving: bool, strict: bool = True, narrow: Accuracy = _FLOAT32
) -> list[tuple[slice, Quadrature]]:
    target, accuracy = target.settled(), _FLOAT64 if target.dtype == WORK else narrow
    pending, done = spans(target.size, _block_size(target))[::-1], []
    while pending:
        span = pending.pop()
        try:
            done.append((span, Quadrature(_part(target, span), accuracy, moving, strict)))
        except TooManyCells:
            middle = (span.start + span.stop) // 2
            if middle == span.start:
                cause = (
                    "cannot be integrated: its factors contradict each other, or it is too rough"
                )
                position = _part(target, span).positions
                raise Fault(
                    ValueError, cause, "Check the locations and scales.", position
                ) from None
            pending += [slice(middle, span.stop), slice(span.start, middle)]
    return done


def _closed_change(live: Target, x: Tensor) -> Tensor:
    interval = Interval(live)
    level = interval.cdf(x)
    with torch.no_grad():
        slope = (interval.log_integral() - live.log_kernel(x)).exp().nan_to_num(posinf=0.0)
    return (level.detach() - level) * slope


def _change(quadrature: Quadrature, live: Target, x: Tensor) -> Tensor:
    """Zeros that have the gradient of the draws x."""
    x = x.clamp(quadrature.domain.first, quadrature.domain.last)
    tail, above = quadrature.tail(live, x, nearer=True)
    with torch.no_grad():
        slope = (
            (quadrature.log_total - quadrature.target.log_kernel(x)).exp().nan_to_num(posinf=0.0)
        )
    change = (tail - tail.detach()) * torch.where(above, slope, -slope)
    return change + live.shift(x)[0] if live.moving else change


def _lazy_change(live: Target, x: Tensor) -> Tensor:
    def compute(moving: bool, target: Target) -> Tensor:
        partition = _partition(target.map(Tensor.detach), moving, narrow=_FLOAT32_DRAWS)
        return torch.cat([_change(q, _part(target, span), x[:, span]) for span, q in partition], 1)

    return deferred(functools.partial(compute, live.moving), live, torch.zeros_like(x))


def _guard_jumps(value: Tensor, live: Target) -> Tensor:
    """A rule with fixed nodes cannot see a jump of the density move."""
    jumping = [term for term in live.terms if term.jumps]
    if not jumping or not torch.is_grad_enabled():
        return value
    edges = [live.low, live.high, *(edge for term in jumping for edge in term.inner_edges())]
    message = (
        "no gradient is available for a parameter that moves an edge, when a mixture's components "
        "have different supports. Detach that parameter, or use components of one support."
    )
    return refusing(value, [edge for edge in edges if isinstance(edge, Tensor)], message)
