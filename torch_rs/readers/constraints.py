"""Supports that Pyro's autoguides and NUTS can work with."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    IndependentTransform,
    Transform,
    biject_to,
    constraints,
    transform_to,
)
from torch.nn.functional import logsigmoid, pad

from torch_rs.families.family import Edge
from torch_rs.families.multivariate import apply_matrix
from torch_rs.families.slabs import between_planes
from torch_rs.readers.constraint_edges import Interval


class Bounds(Interval):
    """Closed intervals, of which any end may be infinite."""

    def __init__(self, lower_bound: Tensor, upper_bound: Tensor, is_discrete: bool = False) -> None:
        self.lower_bound, self.upper_bound, self.is_discrete = lower_bound, upper_bound, is_discrete

    def check(self, value: Tensor) -> Tensor:
        inside = (self.lower_bound <= value) & (value <= self.upper_bound)
        return inside & (value % 1 == 0) if self.is_discrete else inside

    def __repr__(self) -> str:
        return f"Bounds(lower_bound={self.lower_bound}, upper_bound={self.upper_bound})"


class _ToBounds(Transform):
    """A sigmoid between two ends, an exponential from one, and the identity without any."""

    domain = constraints.real
    bijective = True
    sign = 1

    def __init__(self, bounds: Bounds, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.codomain = self.bounds = bounds
        self.has_low, self.has_high = bounds.lower_bound.isfinite(), bounds.upper_bound.isfinite()
        self.low = torch.where(self.has_low, bounds.lower_bound, 0.0)
        self.high = torch.where(self.has_high, bounds.upper_bound, 0.0)
        self.width = torch.where(self.has_low & self.has_high, self.high - self.low, 1.0)

    def with_cache(self, cache_size: int = 1) -> "_ToBounds":
        return _ToBounds(self.bounds, cache_size)

    def _select(self, both: Tensor, low_only: Tensor, high_only: Tensor, neither: Tensor) -> Tensor:
        with_low = torch.where(self.has_high, both, low_only)
        return torch.where(self.has_low, with_low, torch.where(self.has_high, high_only, neither))

    def _call(self, x: Tensor) -> Tensor:
        zero = torch.zeros_like(x)
        distance = self._select(zero, x, -x, zero).exp()
        between = torch.lerp(*torch.broadcast_tensors(self.low.to(x), self.high.to(x), x.sigmoid()))
        return self._select(between, self.low + distance, self.high - distance, x)

    def _inverse(self, y: Tensor) -> Tensor:
        tiny = torch.finfo(y.dtype).tiny
        above = torch.where(self.has_low, y - self.low, 1.0).clamp(min=tiny).log()
        below = torch.where(self.has_high, self.high - y, 1.0).clamp(min=tiny).log()
        return torch.where(self.has_low | self.has_high, above - below, y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._select(
            self.width.log() + logsigmoid(x) + logsigmoid(-x), x, -x, torch.zeros_like(x)
        )

    def forward_shape(self, shape: tuple[int, ...]) -> torch.Size:
        return torch.broadcast_shapes(shape, self.width.shape)

    inverse_shape = forward_shape


@biject_to.register(Bounds)
@transform_to.register(Bounds)
def _transform_to_bounds(bounds: Bounds) -> Transform:
    if bounds.is_discrete:
        raise NotImplementedError("no transform maps the reals onto the integers.")
    return _ToBounds(bounds)


class BetweenPlanes(constraints.Constraint):
    """The vectors with `low <= matrix @ x <= high` up to rounding, for full row rank."""

    event_dim = 1

    def __init__(self, matrix: Tensor, low: Tensor, high: Tensor) -> None:
        self.matrix, self.low, self.high = matrix, low, high

    def check(self, value: Tensor) -> Tensor:
        x, matrix, low, high = (t.double() for t in (value, self.matrix, self.low, self.high))
        return between_planes(x, matrix, low, high, torch.finfo(self.matrix.dtype).eps)

    def __repr__(self) -> str:
        return f"BetweenPlanes(matrix={self.matrix}, low={self.low}, high={self.high})"


class _Solve(Transform):
    """From `square @ x` to x, in float64, so that x is off by its own rounding alone."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, square: Tensor, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.square = square

    def with_cache(self, cache_size: int = 1) -> "_Solve":
        return _Solve(self.square, cache_size)

    def _call(self, x: Tensor) -> Tensor:
        return apply_matrix(torch.linalg.inv(self.square), x.double()).to(x.dtype)

    def _inverse(self, y: Tensor) -> Tensor:
        return apply_matrix(self.square, y.double()).to(y.dtype)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1]) - torch.linalg.slogdet(self.square)[1].to(x.dtype)

    def forward_shape(self, shape: tuple[int, ...]) -> torch.Size:
        return torch.broadcast_shapes(shape, self.square.shape[:-1])

    inverse_shape = forward_shape


@biject_to.register(BetweenPlanes)
@transform_to.register(BetweenPlanes)
def _transform_between_planes(planes: BetweenPlanes) -> Transform:
    """Rows at right angles to the matrix make it square, and have no bounds."""
    matrix = planes.matrix.double()
    free = torch.linalg.qr(matrix.detach().mT, "complete")[0].mT[..., matrix.shape[-2] :, :]
    added = 0, free.shape[-2]
    box = Bounds(pad(planes.low, added, value=-math.inf), pad(planes.high, added, value=math.inf))
    return ComposeTransform(
        [IndependentTransform(_ToBounds(box), 1), _Solve(torch.cat([matrix, free], -2))]
    )


class Satisfying(constraints.Constraint):
    """The points of `outer` at which a predicate holds. Transforms map onto all of `outer`."""

    dtype: torch.dtype | None = None  # that the predicate takes, if not any

    def __init__(
        self,
        outer: constraints.Constraint,
        holds: Callable[[Tensor], Tensor],
        dtype: torch.dtype | None = None,
    ) -> None:
        self.outer, self.holds, self.dtype = outer, holds, dtype
        self.is_discrete, self.event_dim = outer.is_discrete, outer.event_dim

    def check(self, value: Tensor) -> Tensor:
        return self.outer.check(value) & self.holds(value.to(self.dtype or value.dtype))

    def __repr__(self) -> str:
        return f"Satisfying({self.outer})"


biject_to.register(Satisfying, lambda support: biject_to(support.outer))
transform_to.register(Satisfying, lambda support: transform_to(support.outer))


def over_events(support: constraints.Constraint, event_shape: torch.Size) -> constraints.Constraint:
    """`support` with one verdict for each event, also if it judges single coordinates."""
    extra = len(event_shape) - support.event_dim
    return constraints.independent(support, extra) if extra else support


def box_constraint(
    low: Edge, high: Edge, discrete: bool, like: Tensor, event_dim: int
) -> constraints.Constraint:
    """One of torch's own constraints, wherever one fits. `like` has the dtype and the device."""
    first, last = (e if isinstance(e, Tensor) else like.new_full((), e) for e in (low, high))
    interval = _interval(first, last, discrete)
    return constraints.independent(interval, event_dim) if event_dim else interval


def _interval(low: Tensor, high: Tensor, discrete: bool) -> constraints.Constraint:
    low_finite, high_finite = low > -math.inf, high < math.inf
    if low_finite.all() and high_finite.all():
        return (constraints.integer_interval if discrete else constraints.interval)(low, high)
    if not discrete and not high_finite.any():
        if low_finite.all():
            return constraints.greater_than_eq(low)
        if not low_finite.any():
            return constraints.real
    return Bounds(low, high, discrete)
