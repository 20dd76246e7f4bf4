"""Operations that feed a jump, computed by torch's own kernel in the function's own dtypes.

At `k / 10 > 0.3` or `y.isinf()` the last digit, an infinity or a NaN decides. So nothing here is
rewritten, and ranges are of floats and not of reals. `(inf, -inf)` says that all values are NaN,
and a NaN end that anything is possible.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.magnitudes import HUGE
from torch_rs.program.affine import Range
from torch_rs.program.rules import curves
from torch_rs.program.rules.rule import Disc, Ranges, Relaxation, Rule, capped

Between = Callable[..., Sequence[Tensor]]  # of a value that it takes, and of the operands' ranges


class Pieces(NamedTuple):
    """An operation is monotone in each operand between `turns`, so their grid has its extremes."""

    turns: tuple[float, ...] = ()
    between: Between | None = None  # further values that it may take, where it is not monotone
    when: Callable[[Any], bool] = lambda arguments: True
    function: Callable[..., Tensor] | None = None  # if torch's own takes no vectors
    on_floats: Callable[..., Tensor] | None = None  # its twin that does not overflow, for a cast


@dataclass(frozen=True, eq=False)
class Literal(Rule):
    function: Callable[..., Tensor]
    dtypes: tuple[torch.dtype, ...]  # of the operands
    varying: tuple[bool, ...]
    pieces: Pieces
    rounded: bool = False  # whether its operand is a sum, whose terms may come in another order

    name, literal = "jump", True

    def value(self, *args: Tensor) -> Tensor:
        return self._own(*args).to(WORK)

    def _own(self, *args: Tensor) -> Tensor:
        operands = (x.detach().to(dtype) for x, dtype in zip(args, self.dtypes, strict=True))
        return self.function(*torch.broadcast_tensors(*operands))

    def interval(self, *ranges: Range) -> Range:
        ends = [_ends(*pair) for pair in ranges]
        grid, rank = [], max(end.dim() for pair in ranges for end in pair)
        for place, (low, high, nan) in enumerate(ends):
            points = [ranges[place][0]]
            if self.varying[place]:
                places = self.pieces.turns
                if places and not self.dtypes[place].is_floating_point:
                    places = (-1.0, 0.0, 1.0)  # the integers around a pole
                turns = (torch.full_like(low, turn).clamp(low, high) for turn in places)
                points = [low, high, low.masked_fill(nan, math.nan), *turns]
            lead = (*[1] * place, len(points), *[1] * (len(ends) - place - 1 + rank - low.dim()))
            grid.append(torch.stack(points).view(*lead, *low.shape))
        own = self._own(*grid)
        values = own.to(WORK).flatten(0, len(ends) - 1)
        if self.pieces.between is not None:
            pairs = zip(ends, self.dtypes, strict=True)
            rounded = ([end.to(dtype).to(WORK) for end in pair[:2]] for pair, dtype in pairs)
            further = self.pieces.between(values[0], *rounded)
            values = torch.cat([values, torch.stack([v.expand(values.shape[1:]) for v in further])])
        least, most, never = values.amin(0), values.amax(0), values.isnan().all(0)
        if not (own.is_floating_point() or own.dtype == torch.bool):
            pairs_of = zip(grid, self.dtypes, strict=True)
            floats = [x.bool() if dtype == torch.bool else x for x, dtype in pairs_of]
            wide = self.pieces.on_floats or self.function
            wrapped = _wraps(wide(*torch.broadcast_tensors(*floats)).to(WORK), own)
            wrapped = wrapped.flatten(0, len(ends) - 1).any(0)
            info = torch.iinfo(own.dtype)
            last = math.nextafter(info.max + 1.0, 0) // 1  # which a cast does not wrap
            return least.masked_fill(wrapped, float(info.min)), most.masked_fill(wrapped, last)
        return least.masked_fill(never, math.inf), most.masked_fill(never, -math.inf)

    def relax(
        self, weight: Tensor, value: Tensor, args: Sequence[Tensor], ranges: Ranges
    ) -> Relaxation:
        return [], self.flat_slack(weight, value, ranges())

    def on_disc(self, value: Tensor, discs: Sequence[Disc], ranges: Ranges) -> Disc:
        least, most = self.interval(*ranges())
        return Disc(value, torch.zeros_like(value), torch.zeros_like(value)).only(least == most)


class Capped(Literal):
    """Hands a float over to the smooth rules, which know no infinity and no range of NaN."""

    def interval(self, *ranges: Range) -> Range:
        ((low, high),) = ranges
        unknown = ~(low <= high)
        return capped(low).masked_fill(unknown, -HUGE), capped(high).masked_fill(unknown, HUGE)


CAPPED = Capped(capped, (WORK,), (True,), Pieces())


def _ends(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The least and the greatest number, or NaN if there is none; and whether NaN is possible."""
    low, high = torch.broadcast_tensors(low, high)
    anything, never = low.isnan() | high.isnan(), low > high
    low = low.masked_fill(anything, -math.inf).masked_fill(never, math.nan)
    return low, high.masked_fill(anything, math.inf).masked_fill(never, math.nan), anything


def _wraps(wide: Tensor, own: Tensor) -> Tensor:
    """Where integers overflow, which shows as a difference from the same operation on floats."""
    return ~((wide - own).abs() <= 1e-9 * own.to(WORK).abs())


def _meeting(when_equal: float) -> Between:
    def between(known: Tensor, first: Range, second: Range) -> list[Tensor]:
        low, high = first[0].maximum(second[0]), first[1].minimum(second[1])
        return [known.masked_fill(low <= high, when_equal)]

    return between


def _wave(curve: curves.Curve) -> Pieces:
    def between(known: Tensor, ends: Range) -> list[Tensor]:
        return [torch.where(ends[0] < ends[1], end, known) for end in curve.interval(ends)]

    return Pieces(between=between)


def _below_zero(known: Tensor, ends: Range) -> list[Tensor]:
    return [known.masked_fill((ends[0] < 0) & (ends[0] < ends[1]), math.nan)]


def _negative_base(known: Tensor, base: Range, exponent: Range) -> list[Tensor]:
    """Among the exponents there may be integers, and others."""
    mixed = (base[0] < 0) & (exponent[0] < exponent[1])
    return [known.masked_fill(mixed, math.nan), known.masked_fill(mixed, 0.0)]


def _periods(known: Tensor, x: Range, y: Range) -> list[Tensor]:
    """Over one period a remainder rises by as much as x, and over more it takes all values."""
    rise = x[1].remainder(y[0]) - x[0].remainder(y[0])
    within = (y[0] == y[1]) & (x[1] - x[0] < y[0].abs() / 2) & (rise >= 0)
    return [torch.where(within, known, end) for end in (y[0].clamp(max=0), y[1].clamp(min=0))]


def _of_booleans(arguments: Any) -> bool:
    return arguments.result == torch.bool


def _cannot_raise(arguments: Any) -> bool:
    """An integer division by 0 raises, and that of the least integer by -1 ends the process."""
    if arguments.result.is_floating_point:
        return True
    divisor = getattr(arguments.other, "values", arguments.other)
    return not hasattr(divisor, "flat") and bool(torch.as_tensor(divisor > 0).all())


def _is_harmless_softplus(arguments: Any) -> bool:
    return arguments.threshold >= curves.SOFTPLUS_THRESHOLD


_MONOTONE, _AT_ZERO, _POLE = Pieces(), Pieces((0.0,)), Pieces((-5e-324, 0.0))
_DIVISION = _POLE._replace(when=_cannot_raise)
CAST = Pieces((0.0,), on_floats=lambda x: x.to(WORK).trunc())
_LARGEST = tuple(sign * torch.finfo(d).max for d in (torch.float32, WORK) for sign in (-1, 1))


def each(names: str, entry: Any, overloads: str = "default") -> dict[str, Any]:
    """One entry for several operations, and for several overloads of each."""
    return {f"{name}.{overload}": entry for name in names.split() for overload in overloads.split()}


LITERAL: dict[str, Pieces] = {
    **each("add sub rsub gt ge lt le", _MONOTONE, "Tensor Scalar"),
    **each("mul", _AT_ZERO, "Tensor Scalar"),
    **each("div", _DIVISION, "Tensor Scalar Tensor_mode Scalar_mode"),
    **each("reciprocal addcdiv", _POLE),
    **each("remainder", _DIVISION._replace(between=_periods), "Tensor Scalar"),
    "floor_divide.default": _DIVISION,
    **each("eq", Pieces(between=_meeting(1.0)), "Tensor Scalar"),
    **each("ne", Pieces(between=_meeting(0.0)), "Tensor Scalar"),
    **each("neg sqrt rsqrt exp expm1 log log2 log10 log1p sigmoid tanh atan", _MONOTONE),
    **each("erf erfc special_log_ndtr logaddexp maximum minimum relu hardtanh", _MONOTONE),
    **each("floor ceil round trunc sign sgn isnan isneginf isposinf", _MONOTONE),
    **each("clamp clamp_min clamp_max", _MONOTONE, "default Tensor"),
    **each("abs cosh atanh i0 special_i0e addcmul isinf", _AT_ZERO),
    **each("logical_and logical_or logical_xor logical_not", _AT_ZERO),
    **each("bitwise_and bitwise_or bitwise_xor", Pieces(when=_of_booleans), "Tensor Scalar"),
    **each("xlogy", _AT_ZERO, "Tensor Scalar_Self Scalar_Other"),
    "bitwise_not.default": Pieces(when=_of_booleans),
    "special_xlog1py.default": _AT_ZERO,
    "round.decimals": _MONOTONE,
    "logit.default": Pieces((0.5,), when=lambda a: a.eps is None or 0 <= a.eps <= 0.5),
    "softplus.default": Pieces(when=_is_harmless_softplus),
    "log_sigmoid_forward.default": Pieces(function=torch.nn.functional.logsigmoid),
    "lgamma.default": Pieces((curves.LGAMMA_MINIMUM,), _below_zero),
    "sin.default": _wave(curves.SIN),
    "cos.default": _wave(curves.COS),
    "pow.Tensor_Scalar": _POLE,
    "pow.Scalar": Pieces(when=lambda a: a.self > 0),
    "pow.Tensor_Tensor": Pieces(_POLE.turns, _negative_base),
    "where.self": _MONOTONE,
    "masked_fill.Scalar": _MONOTONE,
    "masked_fill.Tensor": Pieces(function=lambda x, mask, value: value.to(x).where(mask, x)),
    "nan_to_num.default": Pieces(_LARGEST),
    "_to_copy.default": CAST,
}
