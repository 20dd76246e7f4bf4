"""Products and powers that are one node, whose bounds are closer than those of two."""

from torch import Tensor

from torch_rs.program.affine import INPUT, Affine
from torch_rs.program.rewrites.rewrite import Operand, rewrite
from torch_rs.program.rules.combinations import PRODUCT, SCALED_SQUARE
from torch_rs.program.rules.curves import ABS, EXP, SIGMOID, SQUARE


def _as_exponential(x: Operand) -> Affine | None:
    """The u for which x is `weights * exp(u)`, if x is an exponential or a negative power."""
    exponent = getattr(x.multiple_of, "exponent", 0) or 0
    if exponent < 0 and (exponent % 1 or x.has_nonnegative_args()):
        return x.build.log(x.args[0]) * exponent
    return x.args[0] if x.multiple_of is EXP else None


def _raised_weights(x: Operand, exponent: float) -> Tensor | None:
    """w^p, if (w u)^p is w^p u^p."""
    apart = x.multiple_of and (x.weights > 0 if exponent % 1 else x.weights != 0).all()
    return x.weights**exponent if apart else None


@rewrite("product")
def product_with_itself(x: Operand, y: Operand) -> Affine | None:
    """u u = u²."""
    return x.build.power(x.whole, 2.0) if x.whole.equals(y.whole) else None


@rewrite("product")
def product_of_exps(x: Operand, y: Operand) -> Affine | None:
    """exp u exp v = exp(u + v)."""
    if not x.multiple_of is y.multiple_of is EXP:
        return None
    return x.build.node(EXP, x.args[0] + y.args[0]) * (x.weights * y.weights)


@rewrite("product")
def square_times_precision(x: Operand, y: Operand) -> Affine | None:
    """r² exp u, and that times exp v, are a `ScaledSquare`."""
    for square, other in ((x, y), (y, x)):
        if square.multiple_of in (SQUARE, SCALED_SQUARE) and (u := _as_exponential(other)):
            scaled = x.build.node(SCALED_SQUARE, square.args[0], sum(square.args[1:], u))
            return scaled * (x.weights * y.weights)
    return None


@rewrite("product")
def share_of_exps(x: Operand, y: Operand) -> Affine | None:
    """exp u / (exp u + exp v) = sigmoid(u - v), also for a positive constant as exp v."""
    for part, other in ((x, y), (y, x)):
        if part.positive_multiple_of is EXP and getattr(other.multiple_of, "exponent", 0) == -1:
            rest = Operand(x.build, (other.args[0] - part.whole).pruned())
            if rest.positive_multiple_of is EXP or (not rest.whole.terms and rest.offset.min() > 0):
                logits = x.build.log(part.whole) - x.build.log(rest.whole)
                return x.build.node(SIGMOID, logits) * other.weights
    return None


@rewrite("product")
def number_times_coordinates(x: Operand, y: Operand) -> Affine | None:
    """k (b + A z) = k b + A (k z), for one number k and a hat's coordinates z.

    The rows' slopes then cancel before the product is bounded, and not after.
    """
    build = x.build
    for number, rows in ((x.whole, y.whole), (y.whole, x.whole)):
        many = build.is_whitened and rows.terms.keys() == {INPUT} and rows.size > build.dimension
        if many and (k := number.shared()).size == 1:
            products = {INPUT: build.node(PRODUCT, k, build.unknown)}
            linear = Affine(0 * rows.offset[:1], rows.terms).substituted(products)
            return linear + k.stretched(rows.size) * rows.offset
    return None


@rewrite("power")
def power_of_exp(x: Operand, exponent: float) -> Affine | None:
    """(exp u)^p = exp(p u)."""
    if x.rule is not EXP or (scale := _raised_weights(x, exponent)) is None:
        return None
    return x.build.node(EXP, x.args[0] * exponent) * scale


@rewrite("power")
def power_of_power(x: Operand, exponent: float) -> Affine | None:
    """(u^q)^p = u^(q p), if both are integers or u ≥ 0."""
    inner = getattr(x.rule, "exponent", None)
    if inner is None or (scale := _raised_weights(x, exponent)) is None:
        return None
    if (exponent % 1 or inner % 1) and not x.has_nonnegative_args():
        return None
    return x.build.power(x.args[0], inner * exponent) * scale


@rewrite("power")
def even_power_of_abs(x: Operand, exponent: float) -> Affine | None:
    """|u|^p = u^p, for even p."""
    if x.rule is not ABS or exponent % 2 or (scale := _raised_weights(x, exponent)) is None:
        return None
    return x.build.power(x.args[0], exponent) * scale


@rewrite("power")
def square_of_standardised(x: Operand, exponent: float) -> Affine | None:
    """(r exp u)² is a `ScaledSquare`."""
    if x.rule is not PRODUCT or exponent != 2 or (scale := _raised_weights(x, 2)) is None:
        return None
    for r, other in (x.args, x.args[::-1]):
        if u := _as_exponential(factor := Operand(x.build, other)):
            return x.build.node(SCALED_SQUARE, r, u * 2.0) * (scale * factor.weights**2)
    return None
