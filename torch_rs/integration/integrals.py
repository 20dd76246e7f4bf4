"""Normaliser, cdf, quantiles, moments and implicit gradients of a univariate target."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.segments import pick, segment_max, segment_sum
from torch_rs.errors import OutOfRange, for_those_that_work
from torch_rs.families.family import inner_point
from torch_rs.integration.closed_form import ClosedForm, is_invertible
from torch_rs.integration.quadrature import Accuracy, Quadrature, TooManyCells
from torch_rs.integration.weight_families import Distance, Weight
from torch_rs.targets.lazy_gradients import can_wait, first_order, lazily, needs_grad, refusing
from torch_rs.targets.target import Target

_FLOAT64 = Accuracy(1e-9, 1e-16)
_FLOAT32 = Accuracy(1e-6, 1e-16)
_FLOAT32_DRAWS = Accuracy(1e-3, 1e-10)  # for the gradients of draws, which are noisy anyway
_THIN = 1e-4  # a tail with less of the mass is integrated on its own, for its relative accuracy
MOVED_JUMP = (
    "no gradient is available for a parameter that moves an edge, when the density jumps inside "
    "its support, as in a mixture of uniforms or at a threshold. Detach that parameter."
)


def by_rows(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """For very many points `(count, size)`, so that memory and the time limit hold."""
    parts = []
    for span in spans(len(x), 16 * chunk_size(x.device) // x.shape[1]):
        poll()
        parts.append(function(x[span]))
    return parts[0] if len(parts) == 1 else torch.cat(parts)


class Integrals:
    """Keeps the partitions of `target`.

    Each method takes `live`: the same values, on the graph that the result is to be part of.
    """

    def __init__(self, target: Target) -> None:
        self.target = target
        self._partitions: dict[bool, list[tuple[slice, Quadrature]]] = {}
        self._closed = is_invertible(target) and target.explicit
        self._closed = self._closed and ClosedForm(target).is_accurate()

    def _blocks(self, live: Target) -> Iterator[tuple[slice, Quadrature, Target]]:
        if live.moving not in self._partitions:
            self._partitions[live.moving] = _partition(self.target, live.moving)
        live = _settled_like(live)
        for span, quadrature in self._partitions[live.moving]:
            yield span, quadrature, live.part(span)

    def log_integral(self, live: Target) -> Tensor:
        """The logarithm of the integral of the kernel: `(size,)`."""
        if self._closed:
            return ClosedForm(live).log_integral().expand(live.size)
        parts = [quadrature.log_integral(part) for _, quadrature, part in self._blocks(live)]
        return _guard_jumps(torch.cat(parts), live)

    def cdf(self, live: Target, x: Tensor) -> Tensor:
        level = self._rough_cdf(live, x)
        low = self.target.edges()[0]
        thin = (level < _THIN) & (x >= low if live.discrete else x > low) & x.isfinite()
        places, log_tail = self._log_tails(live, x, thin, upper=False)
        return level if log_tail is None else level.put(places, log_tail.exp())

    def log_cdf(self, live: Target, x: Tensor) -> Tensor:
        return self._log_share(live, x, upper=False)

    def log_survival(self, live: Target, x: Tensor) -> Tensor:
        return self._log_share(live, x, upper=True)

    def _log_share(self, live: Target, x: Tensor, upper: bool) -> Tensor:
        level, (low, high) = self._rough_cdf(live, x), self.target.edges()
        shares, inside = (level, 1 - level), (x >= low if live.discrete else x > low) & (x < high)
        empty = shares[upper] <= 0
        result = shares[upper].masked_fill(empty, 1.0).log().masked_fill(empty, -math.inf)
        for side in (False, True):
            places, own = self._log_tails(live, x, (shares[side] < _THIN) & inside, side)
            if own is not None:
                result = result.put(places, own if side == upper else (-own.exp()).log1p())
        return result

    def _log_tails(
        self, live: Target, x: Tensor, wanted: Tensor, upper: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The flat places among `wanted` whose tails have mass, and the logs of those masses."""

        def compute(places: Tensor) -> Tensor:
            owners, ends = places % live.size, x.flatten()[places]
            tail = Integrals(_beyond(self.target, owners, ends.detach(), upper))
            return (
                tail.log_integral(_beyond(live, owners, ends, upper))
                - self.log_integral(live)[owners]
            )

        return for_those_that_work(compute, wanted.flatten().nonzero()[:, 0])

    def _rough_cdf(self, live: Target, x: Tensor) -> Tensor:
        """With an absolute error."""
        low, high = (edge.detach() for edge in live.edges())
        inside = (x >= low) & (x < high) if live.discrete else (x > low) & (x < high)
        outside = torch.where(x.isnan(), x.detach(), (x >= high).to(WORK))
        x = torch.where(inside, x, inner_point(low, high))
        if self._closed:
            return torch.where(inside, ClosedForm(live).cdf(x), outside)
        point = x.detach().floor() + 1 if live.discrete else x.detach()
        parts = [
            q.tail(part, point[:, span], nearer=False)[0] for span, q, part in self._blocks(live)
        ]
        level = torch.cat(parts, 1)
        if not live.discrete and (live.moving or x.requires_grad):
            log_total = torch.cat([q.log_total.detach() for _, q, _ in self._blocks(live)])
            with torch.no_grad():
                density = (self.target.log_kernel(point) - log_total).exp()
            level = first_order(level + density * (x - point - live.shift(point)[0]), "this cdf")
        return _guard_jumps(torch.where(inside, level.clamp(0, 1), outside), live)

    def _quantile(self, below: Tensor, above: Tensor) -> Tensor:
        """The least x with `below` of the mass at or below it. `above` is the rest, accurately."""
        target, (low, high) = self.target, self.target.edges()
        level = below.clamp(_THIN, 1 - _THIN)
        if self._closed:
            x = ClosedForm(target).quantile(level).clamp(low, high)
        else:
            x = torch.cat([q.quantile(level[:, span]) for span, q, _ in self._blocks(target)], 1)
        for upper, share in ((False, below), (True, above)):

            def refined(
                places: Tensor, upper: bool = upper, share: Tensor = share, x: Tensor = x
            ) -> Tensor:
                owners, ends = places % target.size, x.take(places)
                log_share = share.take(places).log() + self.log_integral(target)[owners]
                return _thin_quantile(target, owners, ends, log_share, upper)

            room = (x < high if upper else x > low) if target.discrete else (x > low) & (x < high)
            thin = ((share < _THIN) & room).flatten().nonzero()[:, 0]
            places, values = for_those_that_work(refined, thin)
            x = x if values is None else x.put(places, values)
        return x

    def icdf(self, live: Target, level: Tensor) -> Tensor:
        with torch.no_grad():
            inner = torch.where((level > 0) & (level < 1), level, 0.5)
            # On the integers, rounding in the sums must not cost a step.
            slack = 1e-11 * inner.minimum(1 - inner) + 2e-15 * inner if live.discrete else 0.0
            x = self._quantile(inner - slack, 1 - inner + slack)
        if not live.discrete and (needs_grad(live) or level.requires_grad):
            point, x = x, self.reparameterized(live, x)
            with torch.no_grad():
                log_slope = self.log_integral(self.target) - self.target.log_kernel(point)
            for upper, share in ((False, inner), (True, 1 - inner)):
                places, log_tail = self._log_tails(live, point, share < _THIN, upper)
                if log_tail is not None:
                    slope = (log_tail.detach() + log_slope.take(places)).exp() * (2 * upper - 1)
                    change = first_order(slope * (log_tail - log_tail.detach()), "icdf")
                    x = x.put(places, point.take(places) + change)
            if level.requires_grad:
                x = first_order(x + log_slope.exp() * (level - level.detach()), "icdf")
        low, high = live.edges()
        x = torch.where(level == 0, low, torch.where(level == 1, high, x))
        return x.masked_fill(~((level >= 0) & (level <= 1)), math.nan)

    def reparameterized(self, live: Target, x: Tensor) -> Tensor:
        """The draws x, with the gradient that holds their cdf fixed: dx = -dF / p."""
        if not needs_grad(live):
            return x
        if self._closed:
            change = _closed_change(live, x)
        elif not can_wait(live) or x.numel() <= 1024 or live.moving in self._partitions:
            change = torch.cat([_change(q, part, x[:, s]) for s, q, part in self._blocks(live)], 1)
        else:  # the partitions are built and dropped one at a time, during the backward pass
            blocks = spans(live.size, _block_size(live))
            change = torch.cat([_lazy_change(live.part(span), x[:, span]) for span in blocks], 1)
        return _guard_jumps(x + first_order(change, "an implicit reparameterisation"), live)

    @property
    def median(self) -> Tensor:
        half = torch.full((1, self.target.size), 0.5, dtype=WORK, device=self.target.device)
        with torch.no_grad():
            return self.icdf(self.target, half)[0]

    def densest_cells(self) -> Tensor:
        """The ends and the middle of the cell with the highest mean density: `(3, size)`."""
        parts = []
        for _, q, _ in self._blocks(self.target):
            with torch.no_grad():
                density = q.masses(q.target).cells / (q.right - q.left)
            best = density == pick(segment_max(density, q.owner, q.target.size), q.owner)
            left, right = (
                segment_max(end.masked_fill(~best, -math.inf), q.owner, q.target.size)
                for end in (q.left, q.right)
            )
            parts.append(torch.stack([left, (left + right) / 2, right]))
        return torch.cat(parts, 1)

    def mean(self, live: Target) -> Tensor:
        """NaN if the mean does not exist, or an infinity if only one tail is too heavy."""
        centre = self.median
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
        return self.weighted(live, Distance(centre[None, None], power))

    def weighted(self, live: Target, weight: Weight, most_at_rims: float = math.inf) -> Tensor:
        """The mean of `exp(weight.log_kernel)`, apart for x below and above the centre.

        The rims are taken for power laws, so a weight that is none must have little there.
        """
        weighted = replace(self.target, terms=[*self.target.terms, weight.map(Tensor.detach)])
        live_weighted = _settled_like(replace(live, terms=[*live.terms, weight]))
        log_unit, parts = self.log_integral(live), []
        for span, q in _partition(weighted, live.moving, strict=False):
            mass, size = q.masses(live_weighted.part(span)), q.target.size
            side = (q.left >= pick(weight.centre[0, 0, span], q.owner)).long()
            sides = (
                segment_sum(mass.cells, side * size + q.owner, 2 * size).view(2, size) + mass.rims
            )
            unit = (q.log_total - log_unit[span]).exp()
            resolved = ~(mass.rims.sum(0) * unit > most_at_rims) | q.infinite.any(0)
            cause = "has mass so near an edge that float64 cannot resolve this mean"
            q.target.require(resolved, cause, "Work with the logarithm or the logit.")
            moment = sides * unit
            parts.append(moment.masked_fill(q.infinite, math.inf))
        return torch.cat(parts, 1)


def _beyond(target: Target, owners: Tensor, ends: Tensor, upper: bool) -> Target:
    """The elements `owners`, each cut down to what lies above its end, or at and below it."""
    part, ends = target.take(owners), ends[None, None]
    ends = ends.detach().floor() + upper if target.discrete else ends
    low, high = (ends, part.high) if upper else (part.low, ends)
    return replace(part, low=low, high=high, window=(low, high), positions=None)


def _thin_quantile(
    target: Target, owners: Tensor, ends: Tensor, log_share: Tensor, upper: bool
) -> Tensor:
    """Where a tail has the integral `exp(log_share)`, which is less than that beyond `ends`."""
    rest = ends - 1 if target.discrete and not upper else ends  # so that each call has less left
    tail = Integrals(_beyond(target, owners, rest, upper))
    share = (log_share - tail.log_integral(tail.target)).exp()[None]
    part = torch.where(share < 1, share, 0.5)
    found = tail._quantile(*((1 - part, part) if upper else (part, 1 - part)))[0]
    return torch.where(share[0] < 1, found, ends)


def _block_size(target: Target) -> int:
    return max(1, int(chunk_size(target.device) / 8 / target.cost)) if target.compact else 1 << 14


def _settled_like(live: Target) -> Target:
    """User code is called more gently once settled; the known families need no mode here."""
    return replace(live, terms=[term if term.explicit else term.settled() for term in live.terms])


def _partition(
    target: Target, moving: bool, strict: bool = True, live: Target | None = None
) -> list[tuple[slice, Quadrature]]:
    """With `live`, it is for the gradients of that target's draws alone."""
    narrow = _FLOAT32 if live is None else _FLOAT32_DRAWS
    with torch.no_grad():
        target, accuracy = target.settled(), _FLOAT64 if target.dtype == WORK else narrow
    pending, done = spans(target.size, _block_size(target))[::-1], []
    while pending:
        span = pending.pop()
        try:
            with torch.set_grad_enabled(live is not None):
                parts = target.part(span), live and live.part(span)
                done.append((span, Quadrature(parts[0], accuracy, moving, strict, parts[1])))
        except TooManyCells:
            middle = (span.start + span.stop) // 2
            if middle == span.start:
                cause = "cannot be integrated: its factors conflict, or it is too rough"
                position = target.part(span).positions
                raise OutOfRange(
                    ValueError, cause, "Check the locations and scales.", position
                ) from None
            pending += [slice(middle, span.stop), slice(span.start, middle)]
    return done


def _closed_change(live: Target, x: Tensor) -> Tensor:
    interval = ClosedForm(live)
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
        partition = _partition(target.map(Tensor.detach), moving, live=target)
        return torch.cat([_change(q, target.part(span), x[:, span]) for span, q in partition], 1)

    return lazily(functools.partial(compute, live.moving), live, torch.zeros_like(x))


def _guard_jumps(value: Tensor, live: Target) -> Tensor:
    """A rule with fixed nodes cannot see a jump of the density move."""
    jumping = [term for term in live.terms if term.jumps]
    if not jumping or not torch.is_grad_enabled():
        return value
    edges = [live.low, live.high, *(edge for term in jumping for edge in term.inner_edges())]
    return refusing(value, [edge for edge in edges if isinstance(edge, Tensor)], MOVED_JUMP)
