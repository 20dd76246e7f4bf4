"""The base class of the families, and the arithmetic that they share.

A family is a dataclass of float64 tensors that all start with the dimensions
`(factors, 1, elements)`; the last is 1 when all elements share a value. Points are
`(count, elements, *event)`, so each formula broadcasts to `(factors, count, elements)`.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import BELOW_ONE, LARGEST, TINY
from torch_rs.engine.random import Generator, uniform
from torch_rs.engine.thread_state import is_recorded

Edge = Tensor | float  # an end of a support; a number when no parameter moves it
Flag = Tensor | bool
Shape = tuple[int, ...]
Function = Callable[[Tensor], Tensor]


@dataclass
class Family(ABC):
    """A density, split as `log_kernel(x) + log_constant()`."""

    kept_mode: Tensor | None = field(default=None, kw_only=True)  # set by `settled`

    discrete = False
    event_dim = 0
    ends = -math.inf, math.inf  # of the support, unless a parameter moves them
    explicit = True  # whether the tensors here are all that the density depends on
    bounds_cells = True  # whether `log_bounds` holds everywhere on a cell
    compact = True  # whether a sub-batch costs less than the whole
    reparameterized = False  # whether `draw` has the right gradients
    fills_box = True  # whether the support is all of the box that `support` gives
    jumps = False  # whether the density may jump inside its support
    is_function = False  # and no distribution; its `log_bounds` may be far off on a long cell
    exactness = "proved"  # of its bounds and its draws
    cost = 1.0  # the work for one point, in numbers
    periodic = False  # whether `between` can change it
    eps = 2.0**-52  # the relative rounding error of `log_kernel`

    @abstractmethod
    def log_kernel(self, x: Tensor) -> Tensor:
        """The part of the log density that depends on x. Meaningless outside the support."""

    @abstractmethod
    def log_constant(self) -> Tensor: ...

    @abstractmethod
    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        """Draws of `shape + event`, to which the parameters broadcast."""

    @abstractmethod
    def mode(self) -> Tensor:
        """A point of the support with a monotone density on each side: the peak, or a U's dip."""

    def spread(self) -> Tensor:
        """A rough width, which steers where cells are first placed."""
        raise NotImplementedError(f"{type(self).__name__} is not univariate.")

    def moments(self) -> tuple[Tensor, Tensor] | None:
        """The mean and the variance, where a closed form spares a quadrature or replaces one."""
        return None

    def support(self) -> tuple[Edge, Edge]:
        return self.ends

    def singular(self) -> tuple[Flag, Flag]:
        """Where the density may be unbounded at the lower and at the upper edge."""
        return False, False

    def breaks(self) -> Tensor | None:
        """Points, along a last dimension, that a quadrature rule should not straddle."""
        return None

    def inner_edges(self) -> list[Edge]:
        """The places inside the support at which the density may jump."""
        return []

    def has_inner_pole(self) -> bool:
        """Whether the density is unbounded inside its support."""
        return False

    def flat(self) -> Flag:
        """Where this is a constant and no distribution, so that nothing can be drawn from it."""
        return False

    def between(self, low: Tensor, high: Tensor) -> "Family":
        """The family to truncate to these bounds: this one, unless it is periodic."""
        return self

    def contains(self, x: Tensor) -> Tensor:
        inside = within(x, *self.support())
        return inside & (x == x.floor()) if self.discrete else inside

    def log_density(self, x: Tensor) -> Tensor:
        """The normalised log density: -inf outside the support, with finite gradients."""
        return self.masked_kernel(x) + self.log_constant()

    def masked_kernel(self, x: Tensor) -> Tensor:
        inside = self.contains(x)
        if torch.is_grad_enabled():  # masking the result alone would leave NaN in the gradient
            with torch.no_grad():
                substitute = self.mode()
            x = torch.where(inside[(..., *[None] * self.event_dim)], x, substitute)
        return torch.where(inside, self.log_kernel(x), -math.inf)

    def log_peak(self) -> Tensor:
        """The supremum of `log_kernel`; +inf where there is none, or none is known."""
        peak = self.log_kernel(self.mode())
        at_low, at_high = self.singular()
        for unbounded in (at_low, at_high):
            if isinstance(unbounded, Tensor):
                peak = peak.masked_fill(unbounded, math.inf)
        return peak

    def turning_points(self) -> tuple[Tensor, ...]:
        return (self.mode() if self.kept_mode is None else self.kept_mode,)

    def bend(self) -> tuple[Tensor, Tensor] | None:
        """The most by which the second derivative of `log_kernel` is below 0, and above 0."""
        return None

    def log_bounds(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest `log_kernel` on closed cells inside the support."""
        return self.bounds_between(left, right, self.log_kernel(left), self.log_kernel(right))

    def bounds_between(
        self, left: Tensor, right: Tensor, first: Tensor, second: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`log_bounds`, given the kernel at both ends."""
        lower, upper = torch.minimum(first, second), torch.maximum(first, second)
        for point in self.turning_points():
            value = self.log_kernel(point.clamp(left, right))
            lower, upper = torch.minimum(lower, value), torch.maximum(upper, value)
        return lower, upper

    def settled(self) -> Self:
        """A copy that keeps its mode, for repeated calls of `log_bounds`."""
        settled = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Family):
                setattr(settled, name, value.settled())
        settled.kept_mode = settled.mode()
        return settled

    def tensors(self) -> Iterator[Tensor]:
        for value in vars(self).values():
            if isinstance(value, Tensor):
                yield value
            elif isinstance(value, Family):
                yield from value.tensors()

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        """A copy with `change` applied to the tensors, in the order of `tensors()`."""
        changed = object.__new__(type(self))
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                value = change(value)
            elif isinstance(value, Family):
                value = value.map(change)
            setattr(changed, name, value)
        return changed

    @property
    def num_factors(self) -> int:
        for value in vars(self).values():
            if isinstance(value, Tensor):
                return value.shape[0]
        return next(self.tensors()).shape[0]

    def uniform(self, shape: Shape, generator: Generator) -> Tensor:
        return uniform(shape, next(self.tensors()).device, generator)


def _from_base(name: str) -> Any:
    return lambda self, *args: getattr(self.base, name)(*args)


@dataclass
class Wrapper(Family):
    """`base`, in all that a subclass does not define."""

    base: Family

    def __post_init__(self) -> None:
        self.discrete, self.event_dim = self.base.discrete, self.base.event_dim
        self.jumps, self.fills_box = self.base.jumps, self.base.fills_box

    log_kernel, log_constant, log_peak = map(_from_base, ("log_kernel", "log_constant", "log_peak"))
    support, singular, inner_edges = map(_from_base, ("support", "singular", "inner_edges"))
    mode, spread, turning_points = map(_from_base, ("mode", "spread", "turning_points"))
    log_bounds, bend, breaks = map(_from_base, ("log_bounds", "bend", "breaks"))
    draw, flat, has_inner_pole = map(_from_base, ("draw", "flat", "has_inner_pole"))


def take(tensor: Tensor, elements: Tensor) -> Tensor:
    if tensor.shape[2] == 1:
        return tensor
    if tensor.dim() > 3:
        return tensor.index_select(2, elements)
    if tensor.shape[0] == 1:
        return tensor.reshape(-1).index_select(0, elements).view(1, 1, -1)
    return tensor.gather(2, elements.expand(tensor.shape[0], 1, -1))


def safe_log(x: Tensor) -> Tensor:
    """A finite logarithm, so that a zero exponent at an edge gives 0 and not NaN.

    A program has a finite one anyway, and the clamp would hide the mass below e^-708 from it.
    """
    return x.log() if is_recorded(x) else x.clamp(min=TINY).log()


def safe_log1m(x: Tensor) -> Tensor:
    """log(1 - x), finite at 1."""
    return torch.log1p(-x if is_recorded(x) else -x.clamp(max=BELOW_ONE))


def within(x: Tensor, low: Edge, high: Edge) -> Tensor:
    """Whether x is finite and in the closed interval."""
    return (x >= larger(low, -LARGEST)) & (x <= smaller(high, LARGEST))


def larger(first: Edge, second: Edge) -> Edge:
    if isinstance(first, Tensor):
        return first.clamp(min=second) if isinstance(second, float) else first.maximum(second)
    return second.clamp(min=first) if isinstance(second, Tensor) else max(first, second)


def smaller(first: Edge, second: Edge) -> Edge:
    if isinstance(first, Tensor):
        return first.clamp(max=second) if isinstance(second, float) else first.minimum(second)
    return second.clamp(max=first) if isinstance(second, Tensor) else min(first, second)


def either(first: Flag, second: Flag) -> Flag:
    return second if first is False else first if second is False else first | second


def filled(value: Edge | Flag, like: Tensor) -> Tensor:
    """An edge or a flag as a tensor that broadcasts with `like`."""
    if isinstance(value, Tensor):
        return value
    dtype = torch.bool if isinstance(value, bool) else torch.float64
    return torch.full((1,) * like.dim(), value, dtype=dtype, device=like.device)


def standard_normal(shape: Shape, like: Tensor, generator: Generator) -> Tensor:
    return torch.randn(shape, dtype=like.dtype, device=like.device, generator=generator)


def standard_gamma(concentration: Tensor, shape: Shape, generator: Generator) -> Tensor:
    return torch._standard_gamma(concentration.expand(shape), generator=generator)


def log_standard_gamma(concentration: Tensor, shape: Shape, generator: Generator) -> Tensor:
    """The logarithm of gamma draws, which for a small concentration underflow themselves."""
    boost = uniform(shape, concentration.device, generator).log_() / concentration
    return standard_gamma(concentration + 1, shape, generator).log() + boost


def log_beta(first: Tensor, second: Tensor) -> Tensor:
    return first.lgamma() + second.lgamma() - (first + second).lgamma()


def log_sum(terms: Tensor, dim: int) -> Tensor:
    """`logsumexp`, whose own gradient is NaN where all terms are -inf."""
    if is_recorded(terms):
        return terms.logsumexp(dim)
    none = (terms == -math.inf).all(dim)
    return terms.masked_fill(none.unsqueeze(dim), 0).logsumexp(dim).masked_fill(none, -math.inf)


def log_add(first: Tensor, second: Tensor) -> Tensor:
    return log_sum(torch.stack(torch.broadcast_tensors(first, second), -1), -1)


def inner_point(low: Tensor, high: Tensor) -> Tensor:
    """Some point inside each interval, whose ends may be infinite."""
    from_low, from_high = low + 1 + low.abs(), high - 1 - high.abs()
    one_sided = torch.where(low.isfinite(), from_low, from_high.nan_to_num(0.0, 0.0, 0.0))
    return torch.where((high - low).isfinite(), (low + high) / 2, one_sided)
