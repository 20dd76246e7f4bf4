"""The rules of functions of one argument. A new one is one entry."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_rs.engine.magnitudes import LARGEST
from torch_rs.families.family import Function
from torch_rs.program.affine import Range
from torch_rs.program.rules.rule import ROUNDING, Disc, Ranges, Relaxation, Rule, capped

LGAMMA_MINIMUM = 1.4616321449683623
SOFTPLUS_THRESHOLD = 20  # from which torch's jump to the identity is below 3e-9

Curvature = Callable[[Tensor, Tensor], Tensor]  # on an interval: 1 convex, -1 concave, 0 neither


@dataclass(frozen=True, eq=False)
class Curve(Rule):
    name: str = field()
    function: Function
    derivative: Callable[[Tensor, Tensor], Tensor]  # of the argument and the value
    curvature: int | Curvature
    bend: float | Callable[[Tensor, Tensor], Tensor] = math.inf  # the most |f''| on an interval
    domain: tuple[float, float] = (-math.inf, math.inf)
    extremes: Callable[[Tensor, Tensor], Sequence[Tensor]] = lambda low, high: ()  # inner ones
    overflows: bool = False
    exponent: float | None = None
    # The most |f''| on the complex disc of a centre and a radius: infinite at a singularity.
    complex_bend: Callable[[Tensor, Tensor], Tensor] = field(kw_only=True)

    def value(self, *args: Tensor) -> Tensor:
        (u,) = args
        if u.requires_grad and self.domain[0] > -math.inf:  # a guard may discard a NaN here
            u = torch.where(u > self.domain[0], u, u.detach())
        values = self.function(u)
        return capped(values) if self.overflows else values

    def _inside(self, ends: Range) -> Range:
        first, last = max(self.domain[0], -LARGEST), min(self.domain[1], LARGEST)
        return ends[0].clamp(first, last), ends[1].clamp(first, last)

    def interval(self, *ranges: Range) -> Range:
        low, high = self._inside(ranges[0])
        least = most = self.function(low)
        for point in (high, *(inner.clamp(low, high) for inner in self.extremes(low, high))):
            values = self.function(point)
            least, most = least.minimum(values), most.maximum(values)
        if self.exponent is not None and self.exponent < 0 and self.domain[0] < 0:  # a pole at 0
            pole = (low <= 0) & (high >= 0)
            most = most.masked_fill(pole, math.inf)
            least = least.masked_fill(pole & (low < 0) & bool(self.exponent % 2), -math.inf)
        return capped(least), capped(most)

    def relax(
        self, weight: Tensor, value: Tensor, args: Sequence[Tensor], ranges: Ranges
    ) -> Relaxation:
        """The tangent where the curvature helps, the chord where it hurts."""
        (point,), curvature = args, self.curvature
        slope = self.derivative(point, value)
        if isinstance(curvature, int) and curvature and _helps(weight, curvature):
            return [weight * slope], None
        low, high = self._inside(ranges()[0])
        bulge = weight * (curvature if isinstance(curvature, int) else curvature(low, high))
        chord, gap = chord_of(
            weight, point, value, (low, high), (self.function(low), self.function(high))
        )
        hurts = bulge > 0
        slope, slack = torch.where(hurts, chord, slope), torch.where(hurts, gap, 0.0)
        if not isinstance(curvature, int) or not curvature:
            bend = self.bend if isinstance(self.bend, float) else self.bend(low, high)
            curved = weight.abs() * bend * torch.maximum(high - point, point - low).square() / 2
            level = self.flat_slack(weight, value, [(low, high)])
            mixed = (bulge == 0) & (weight != 0)
            slope = slope.masked_fill(mixed & ~(curved < level), 0.0)
            slack = torch.where(mixed, curved.fmin(level), slack)
        return [weight * slope], slack

    def on_disc(self, value: Tensor, discs: Sequence[Disc], ranges: Ranges) -> Disc:
        (u,) = discs
        bend = self.complex_bend(u.value, u.radius)
        if self is ABS:  # off its kink it is a line, which goes on through the kink
            low, high = ranges()[0]
            bend = bend.masked_fill((low >= 0) | (high <= 0), 0.0)
        return u.through(value, self.derivative(u.value, value), bend)


def _helps(weight: Tensor, curvature: int) -> bool:
    return bool(weight.max() <= 0 if curvature > 0 else weight.min() >= 0)


def chord_of(weight: Tensor, point: Tensor, value: Tensor, ends: Range, heights: Range) -> Range:
    """A slope and a slack, where `weight` times the function is convex: highest at an end."""
    (low, high), (first, last) = ends, heights
    width, size = high - low, first.abs() + last.abs()
    # The rounding at the farther end may be huge. A slight tilt leaves room for it there.
    tilt = 8 * ROUNDING * weight.sign() * ((high - point) - (point - low)).sign() * size
    slope = torch.where(width > 0, (last - first + tilt) / width, 0.0)
    gaps = []
    for end, height in ((low, first), (high, last)):
        rise = slope * (end - point)
        error = ROUNDING * weight.abs() * (height.abs() + rise.abs())
        gaps.append(weight * (height - value - rise) + error)
    return slope, torch.maximum(*gaps).clamp_(min=0)


def _turning(first: int) -> Curvature:
    """For a curvature of `first` below 0, and the opposite above."""
    return lambda low, high: first * torch.where(high <= 0, 1, -(low >= 0).long())


def _at(place: float) -> Callable[[Tensor, Tensor], Sequence[Tensor]]:
    return lambda low, high: (torch.full_like(low, place),)


def _wave(name: str, function: Function, derivative: Function, crest: float) -> Curve:
    def extremes(low: Tensor, high: Tensor) -> list[Tensor]:
        first = ((low - crest) / math.pi).ceil() * math.pi + crest
        return [first, first + math.pi]

    class Wave(Curve):
        def interval(self, *ranges: Range) -> Range:
            (least, most), (low, high) = super().interval(*ranges), ranges[0]
            # Far out, the crests are not resolved.
            blurred = ~((high - low < 6) & (low.abs() < 1e6))
            return least.masked_fill(blurred, -1.0), most.masked_fill(blurred, 1.0)

    return Wave(
        name,
        function,
        lambda u, _: derivative(u),
        0,
        1.0,
        extremes=extremes,
        complex_bend=lambda c, r: r.cosh(),
    )


def _lgamma(u: Tensor) -> Tensor:
    """Below 0 it keeps its poles, which say that a count is impossible, and nothing else."""
    return torch.where((u >= 0) | (u == u.floor()), u.lgamma(), math.nan)


def _mills(u: Tensor, _: Tensor) -> Tensor:
    return math.sqrt(2 / math.pi) / torch.special.erfcx(-u * math.sqrt(0.5))


def _bell(u: Tensor) -> Tensor:
    return (-u * u).exp() * (2 / math.sqrt(math.pi))


def _room(distance: Tensor, radius: Tensor) -> Tensor:
    """Between a disc and a singularity at this distance from its centre."""
    return (distance - radius).clamp(min=0)


def _softplus_bend(c: Tensor, r: Tensor) -> Tensor:
    """It is 1 / (2 cosh(z/2))², and |cosh(x + iy)|² = sinh² x + cos² y."""
    return 0.25 / (
        (_room(c.abs(), r) / 2).sinh().square() + (r / 2).clamp(max=1.6).cos().relu() ** 2
    )


def _sigmoid_bend(c: Tensor, r: Tensor) -> Tensor:
    """Its slope times tanh(z/2), whose square is 1 - 4 times that slope."""
    slope = _softplus_bend(c, r)
    return slope * (1 + 4 * slope).sqrt()


def _erf_bend(c: Tensor, r: Tensor) -> Tensor:
    return 4 / math.sqrt(math.pi) * (c.abs() + r) * (r * r - c * c / 2).exp()


def _log_ndtr_bend(c: Tensor, r: Tensor) -> Tensor:
    """The zeros of the normal cdf are at 1.92 ± 2.82i, and beyond towards the diagonals."""
    clear = (r <= 2) | (r <= -c) | (r <= c / 2)
    fading = ((1 + c + r) * (r * r / 2 - c * c / 4).exp()).masked_fill(c < 4, 2.0)
    return fading.clamp(max=2.0).masked_fill(~clear, math.inf)


def trigamma_above(least: Tensor) -> Tensor:
    """It bounds |trigamma(z)| where the real part of z is at least `least`."""
    return 1 / least + 1 / least.square()


def _log_bessel(u: Tensor) -> Tensor:
    """Near 0 by the series of I0 - 1, since there the two terms of the other form cancel."""
    quarter, series = u.clamp(-1, 1).square() / 4, torch.zeros_like(u)
    for k in range(9, 0, -1):
        series = (1 + series) * quarter / k**2
    return torch.where(u.abs() < 1, series.log1p(), torch.special.i0e(u).log() + u.abs())


def _bessel_bend(c: Tensor, r: Tensor) -> Tensor:
    """A sum over the zeros of I0, of which the nearest are at ±2.405i."""
    nearest = (c * c + 2.4**2).sqrt()
    return (nearest / _room(nearest, r)).square() / c.abs().clamp(min=2)


@cache
def power(exponent: float, nonnegative: bool) -> Curve:
    """`nonnegative` says that the argument is, as it must be for a fractional exponent."""
    curvature: int | Curvature = -1 if 0 < exponent < 1 else 1
    if not nonnegative and exponent % 2:
        curvature = _turning(-1)
    elif not nonnegative and exponent < 0:
        curvature = lambda low, high: ((low > 0) | (high < 0)).long()  # noqa: E731
    if not nonnegative and exponent < 0 and exponent % 2:
        curvature = lambda low, high: (low > 0).long() - (high < 0).long()  # noqa: E731

    def bend(low: Tensor, high: Tensor) -> Tensor:
        largest = torch.maximum(-low, high) ** (exponent - 2) * exponent * (exponent - 1)
        return largest if exponent > 2 else torch.full_like(low, math.inf)

    def complex_bend(c: Tensor, r: Tensor) -> Tensor:
        size = _room(c.abs(), r) if exponent < 2 else c.abs() + r
        size = size if exponent % 1 == 0 else size.masked_fill(r >= c, math.nan)
        return abs(exponent * (exponent - 1)) * size ** (exponent - 2)

    return Curve(
        f"power {exponent}",
        lambda u: (u + 0.0 if exponent < 0 else u) ** exponent,  # -0 would have the wrong pole
        lambda u, _: 2 * u if exponent == 2 else exponent * u ** (exponent - 1),
        curvature,
        bend,
        (0.0 if nonnegative else -math.inf, math.inf),
        _at(0.0) if exponent > 0 else lambda low, high: (),
        overflows=True,
        exponent=exponent,
        complex_bend=complex_bend,
    )


_POSITIVE = (0.0, math.inf)
SQUARE = power(2.0, False)
EXP = Curve(
    "exp", torch.exp, lambda u, f: f, 1, overflows=True, complex_bend=lambda c, r: (c + r).exp()
)
EXPM1 = replace(EXP, name="expm1", function=torch.expm1, derivative=lambda u, _: u.exp())
LOG = Curve(
    "log",
    torch.log,
    lambda u, _: 1 / u,
    -1,
    domain=_POSITIVE,
    overflows=True,
    complex_bend=lambda c, r: _room(c, r) ** -2,
)
LOG1P = Curve(
    "log1p",
    torch.log1p,
    lambda u, _: 1 / (1 + u),
    -1,
    domain=(-1.0, math.inf),
    overflows=True,
    complex_bend=lambda c, r: _room(1 + c, r) ** -2,
)
ABS = Curve(
    "abs",
    torch.abs,
    lambda u, _: u.sign(),
    1,
    extremes=_at(0.0),
    complex_bend=lambda c, r: torch.zeros_like(r).masked_fill(~(c.abs() > r), math.inf),
)
SOFTPLUS = Curve(
    "softplus",
    lambda u: softplus(u, threshold=40),
    lambda u, _: u.sigmoid(),
    1,
    complex_bend=_softplus_bend,
)
SIGMOID = Curve(
    "sigmoid",
    torch.sigmoid,
    lambda u, f: f * (-u).sigmoid(),
    _turning(1),
    0.0963,
    complex_bend=_sigmoid_bend,
)
TANH = Curve(
    "tanh",
    torch.tanh,
    lambda u, _: u.cosh() ** -2,
    _turning(1),
    0.77,
    complex_bend=lambda c, r: 8 * _sigmoid_bend(2 * c, 2 * r),
)
ATAN = Curve(
    "atan",
    torch.atan,
    lambda u, _: 1 / (1 + u * u),
    _turning(1),
    0.65,
    complex_bend=lambda c, r: 2 * (c.abs() + r) / _room((1 + c * c).sqrt(), r) ** 4,
)
ERF = Curve("erf", torch.erf, lambda u, _: _bell(u), _turning(1), 0.968, complex_bend=_erf_bend)
ERFC = Curve(
    "erfc", torch.erfc, lambda u, _: -_bell(u), _turning(-1), 0.968, complex_bend=_erf_bend
)
LOG_NDTR = Curve(
    "log_ndtr", torch.special.log_ndtr, _mills, -1, overflows=True, complex_bend=_log_ndtr_bend
)
LGAMMA = Curve(
    "lgamma",
    _lgamma,
    lambda u, _: u.digamma(),
    1,
    domain=_POSITIVE,
    extremes=_at(LGAMMA_MINIMUM),
    overflows=True,
    complex_bend=lambda c, r: trigamma_above(_room(c, r)),
)
LOG_BESSEL = Curve(
    "log_i0",
    _log_bessel,
    lambda u, _: torch.special.i1e(u) / torch.special.i0e(u),
    1,
    extremes=_at(0.0),
    complex_bend=_bessel_bend,
)
SIN = _wave("sin", torch.sin, torch.cos, math.pi / 2)
COS = _wave("cos", torch.cos, lambda u: -u.sin(), 0.0)
# 0 where a parameter is valid by this margin, and else NaN.
VALID = Curve(
    "valid",
    lambda u: torch.zeros_like(u).masked_fill(u < 0, math.nan),
    lambda u, _: torch.zeros_like(u),
    -1,
    domain=_POSITIVE,
    complex_bend=lambda c, r: torch.zeros_like(r),
)
