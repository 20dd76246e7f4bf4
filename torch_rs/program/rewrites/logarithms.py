"""Logarithms that cancel, or that have a form which neither overflows nor loses its tails.

In the formulas, w and c are positive.
"""

import math

from torch_rs.program.affine import INPUT, Affine, is_zero
from torch_rs.program.rewrites.rewrite import Operand, rewrite
from torch_rs.program.rules.combinations import MAXIMUM, PRODUCT, SELECT
from torch_rs.program.rules.curves import ERF, ERFC, EXP, LOG_NDTR, SIGMOID, SOFTPLUS, TANH
from torch_rs.program.rules.pick import Pick
from torch_rs.recording.func_wrappers import wants_gradient


@rewrite("log")
def log_of_exp(x: Operand) -> Affine | None:
    """log(w exp u) = u + log w."""
    return x.args[0] + x.weights.log() if x.positive_multiple_of is EXP else None


@rewrite("log")
def log_of_sigmoid(x: Operand) -> Affine | None:
    """log(w sigmoid u) = log w - softplus(-u)."""
    if x.positive_multiple_of is not SIGMOID:
        return None
    return -x.build.node(SOFTPLUS, -x.args[0]) + x.weights.log()


@rewrite("log")
def log_of_erfc(x: Operand) -> Affine | None:
    """log(w erfc u) = log 2w + log Φ(-√2 u)."""
    if x.positive_multiple_of is not ERFC:
        return None
    return x.build.node(LOG_NDTR, x.args[0] * -math.sqrt(2)) + (2 * x.weights).log()


@rewrite("log")
def log_of_power(x: Operand) -> Affine | None:
    """log(w u^p) = log w + p log u, if u ≥ 0, or if p is a fraction and so needs that."""
    exponent = getattr(x.positive_multiple_of, "exponent", None)
    if exponent is None or not (exponent % 1 or x.has_nonnegative_args()):
        return None
    return x.build.log(x.args[0]) * exponent + x.weights.log()


@rewrite("log")
def log_of_product(x: Operand) -> Affine | None:
    """log(w u v) = log w + log u + log v, if u, v ≥ 0."""
    if x.positive_multiple_of is not PRODUCT or not x.has_nonnegative_args():
        return None
    return x.build.log(x.args[0]) + x.build.log(x.args[1]) + x.weights.log()


@rewrite("log")
def log_of_maximum(x: Operand) -> Affine | None:
    """log(w max(u, v)) = log w + max(log u, log v), if u, v ≥ 0. So a user's clamp stays."""
    if x.positive_multiple_of is not MAXIMUM or not x.has_nonnegative_args():
        return None
    return x.build.maximum(*map(x.build.log, x.args)) + x.weights.log()


@rewrite("log")
def log_of_a_choice(x: Operand) -> Affine | None:
    """The log of w times one of several values is log w plus one of their logs, if all are ≥ 0."""
    found = x.whole.monomial()
    if found is None or found[0] == INPUT or not (is_zero(x.offset) and (found[1] > 0).all()):
        return None
    node = x.build.nodes[found[0]]
    is_choice = node.rule is SELECT or (isinstance(node.rule, Pick) and not node.rule.literal)
    if not (is_choice and all(map(x.build.is_nonnegative, node.args[1:]))):
        return None
    logs = x.build.apply(node.rule, node.args[0], *map(x.build.log, node.args[1:]))
    return logs.stretched(node.size).rows(found[2]) + found[1].log()


@rewrite("log")
def log_of_one_plus_exp(x: Operand) -> Affine | None:
    """log(c + w exp u) = log c + softplus(u + log w/c). Some c may be 0."""
    if x.rule is not EXP or not ((x.offset >= 0) & (x.weights > 0)).all():
        return None
    has_c = x.offset > 0
    if not has_c.all() and wants_gradient(x.offset):
        return None
    c = x.offset.where(has_c, 1.0)
    u = x.args[0] + (x.weights / c).log()
    smooth = x.build.node(SOFTPLUS, u) + c.log()
    return smooth if has_c.all() else smooth.where(has_c, 0.0) + u.where(~has_c, 0.0)


@rewrite("log")
def log_of_one_minus_sigmoid(x: Operand) -> Affine | None:
    """log(c - c sigmoid u) = log c - softplus u."""
    if x.rule is not SIGMOID or not ((x.offset > 0).all() and is_zero(x.offset + x.weights)):
        return None
    return -x.build.node(SOFTPLUS, x.args[0]) + x.offset.log()


@rewrite("log")
def log_of_a_cdf(x: Operand) -> Affine | None:
    """log(c ± c erf u) = log 2c + log Φ(±√2 u), and log(c ± c tanh u) = log 2c - softplus(∓2u)."""
    if x.rule not in (ERF, TANH) or not (
        (x.offset > 0).all() and is_zero(x.offset - x.weights.abs())
    ):
        return None
    u, scale = x.args[0] * x.weights.sign(), (2 * x.offset).log()
    if x.rule is TANH:
        return -x.build.node(SOFTPLUS, u * -2.0) + scale
    return x.build.node(LOG_NDTR, u * math.sqrt(2)) + scale
