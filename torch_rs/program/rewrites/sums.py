"""Rewrites of the final sum, which need all of its terms."""

from itertools import permutations
from typing import TYPE_CHECKING

import torch

from torch_rs.program.affine import Affine, Linear, are_equal, is_zero, joined
from torch_rs.program.program import ancestry
from torch_rs.program.rewrites.rewrite import Operand, rewrite
from torch_rs.program.rules.combinations import (
    PRODUCT,
    RISE,
    RISE_OF_EXP,
    SCALED_SOFTPLUS,
    SCALED_SQUARE,
    LogSumExp,
)
from torch_rs.program.rules.curves import EXP, LGAMMA, LOG, SOFTPLUS, SQUARE
from torch_rs.program.rules.rule import ROUNDING, Rule
from torch_rs.recording.func_wrappers import wants_gradient

if TYPE_CHECKING:
    from torch_rs.program.builder import Builder

_FEW = 64  # entries of the nodes that a term may depend on
_FEW_FORMS = 16  # of lgammas, whose logs are taken one by one


def _without(output: Affine, numbers: list[int]) -> Affine:
    return Affine(output.offset, {n: t for n, t in output.terms.items() if n not in numbers})


def _matrix(x: Affine) -> torch.Tensor:
    """The coefficients of all the entries that x depends on, and last its offset."""
    return joined([*(t.dense().weights for t in x.terms.values()), x.offset[..., None]], -1)


def _from_matrix(matrix: torch.Tensor, like: Affine) -> Affine:
    *blocks, offset = matrix.split([*(t.width for t in like.terms.values()), 1], -1)
    terms = {
        n: Linear(block, None, block.shape[-1]) for n, block in zip(like.terms, blocks, strict=True)
    }
    return Affine(offset[..., 0], terms)


def _without_noise(x: Affine, values: dict[int, Affine]) -> Affine:
    """x at these values of its nodes, with a 0 where coefficients cancel but for rounding."""

    def sizes(y: Affine) -> Affine:
        terms = {n: Linear(t.weights.abs(), t.columns, t.width) for n, t in y.terms.items()}
        return Affine(y.offset.abs(), terms)

    total = x.substituted(values)
    noise = sizes(x).substituted({n: sizes(value) for n, value in values.items()})
    matrix = _matrix(total)
    least = ROUNDING * _matrix(Affine(noise.offset, {n: noise.terms[n] for n in total.terms}))
    return _from_matrix(matrix * (matrix.abs() > least), total).pruned()


def _log_of_sums(build: "Builder", x: Affine) -> Affine | None:
    """If each entry is a sum of few positive parts, whose own logs need no logarithm."""
    matrix, sources = (
        _matrix(x),
        [Affine.of_node(n, t.width, build.like) for n, t in x.terms.items()],
    )
    parts, logs = Affine.cat([*sources, build.constant(1.0)]), []
    for row in matrix.split(1, 1):
        own = []
        for place in (row != 0).any(0)[0].nonzero():
            part = parts.rows(place).pruned()
            if not ((row[..., place] > 0).all() and build.is_nonnegative(part)):
                return None
            own.append(build.log(part) + row[:, 0, place].log())
        if not own or any(build.nodes[n].rule is LOG for n in ancestry(build.nodes, own)):
            return None
        logs.append(own[0] if len(own) == 1 else build.node(LogSumExp(len(own)), Affine.cat(own)))
    return Affine.cat(logs)


@rewrite("sum")
def fewer_squares(total: Operand) -> Affine | None:
    """A sum of n squares of an affine map of d entries is one of d squares and a constant, by QR.

    Under an unknown scale the constant becomes a concave term, whose tangents are tight.
    """
    build, output = total.build, total.whole
    for number, linear in list(output.terms.items()):
        rule, args = build.nodes.get(number, (None, ()))
        if rule not in (SQUARE, SCALED_SQUARE) or (len(args) == 2 and args[1].size > 1):
            continue
        r, weights = args[0], linear.dense().weights[:, 0]
        used = sum(t.width for t in r.terms.values())
        if used > _FEW or r.size <= used + 1 or not (weights <= 0).all():
            continue
        matrix = _matrix(r) * (-weights).sqrt()[..., None]
        if matrix.isfinite().all():
            kept = (matrix != 0).any(1).any(0)
            kept[-1] = True
            triangle = torch.linalg.qr(matrix[..., kept], mode="r").R
            rows = triangle.new_zeros(*triangle.shape[:2], len(kept))
            rows[..., kept] = triangle
            fewer, residual = _from_matrix(rows[:, :-1], r), rows[:, -1:, -1].square()
            rest = build.node(EXP, args[1]) * residual if args[1:] else build.constant(residual)
            output = _without(output, [number]) - rest
            if fewer.size:
                output = output - build.node(rule, fewer, *args[1:]).summed(fewer.size)
    return None if output is total.whole else output


@rewrite("sum")
def common_factor(total: Operand) -> Affine | None:
    """a u + a v = a (u + v) for one number a, so that what u and v share cancels first."""
    build, output = total.build, total.whole
    numbers = [n for n in output.terms if n in build.nodes and build.nodes[n].rule is PRODUCT]
    while 1 < len(numbers) <= _FEW:
        first = numbers.pop(0)
        for factor in (arg for arg in build.nodes[first].args if arg.size == 1):
            others = {
                n: build.nodes[n].args[1 - place]
                for n in (first, *numbers)
                for place in (0, 1)
                if build.nodes[n].args[place].equals(factor)
            }
            if len(others) > 1:
                sums = Affine(0 * output.offset[:1], {n: output.terms[n] for n in others})
                joint = build.product(factor, _without_noise(sums, others))
                output = _without(output, list(others)) + joint
                numbers = [n for n in numbers if n not in others]
                break
    return None if output is total.whole else output


@rewrite("sum")
def dispersed_counts(total: Operand) -> Affine | None:
    """-exp(u) softplus x - y softplus(-x) = y x - (exp u + y) softplus x, for one u and y ≥ 0.

    That is a `ScaledSoftplus`, whose slope in x stays put as u moves.
    """
    build, output = total.build, total.whole

    def with_rule(x: Affine, rule: Rule) -> list[int]:
        return [n for n in x.terms if n in build.nodes and build.nodes[n].rule is rule]

    for number in with_rule(output, PRODUCT):
        for factor, other in (args := build.nodes[number].args, args[::-1]):
            if factor.size > 1 or Operand(build, factor).positive_multiple_of is not EXP:
                continue
            sums = Affine(0 * output.offset[:1], {number: output.terms[number]})
            sums = sums.substituted({number: other})
            curves = with_rule(sums, SOFTPLUS)
            if (
                len(curves) != 1
                or (times := -sums.terms[curves[0]].dense().weights[:, 0]).min() <= 0
            ):
                continue
            (x,), counts = build.nodes[curves[0]].args, torch.zeros_like(times)
            output = _without(output, [number]) + build.product(factor, _without(sums, curves))
            for own in with_rule(output, SOFTPLUS):
                y, (arg,) = -output.terms[own].dense().weights[:, 0], build.nodes[own].args
                if y.min() >= 0 and ((is_turned := arg.equals(-x)) or arg.equals(x)):
                    output, counts = _without(output, [own]), counts + y
                    output = output + (x * y).summed(x.size) if is_turned else output
            logs = build.log(factor.stretched(x.size) * times + counts)
            output = output - build.node(SCALED_SOFTPLUS, x, logs).summed(x.size)
            break
    return None if output is total.whole else output


@rewrite("branch")
def rise_in_a_branch(x: Operand) -> Affine | None:
    """lgamma(u + h) - lgamma(u) is a `Rise`, for a constant h ≥ 0, as in a binomial's count."""
    build, whole = x.build, x.whole
    parts = {
        n: Operand(build, Affine(0 * whole.offset[:1], {n: t}))
        for n, t in whole.terms.items()
        if n in build.nodes and build.nodes[n].rule is LGAMMA
    }
    for (first, upper), (second, lower) in permutations(parts.items(), 2):
        if upper.rule is lower.rule is LGAMMA and is_zero(upper.weights + lower.weights):
            step = (upper.args[0] - lower.args[0]).pruned()
            if not step.terms and not wants_gradient(step.offset) and step.offset.min() >= 0:
                rises = build.node(RISE, lower.args[0], step) * upper.weights
                return _without(whole, [first, second]) + rises
    return None


@rewrite("sum")
def paired_lgammas(total: Operand) -> Affine | None:
    """Measure the lgammas of one linear form from the lowest, so that their growth cancels."""
    build, output = total.build, total.whole
    numbers = [n for n in output.terms if n in build.nodes and build.nodes[n].rule is LGAMMA]
    if not numbers:
        return None
    x = Affine.cat([build.nodes[number].args[0] for number in numbers])
    weights = joined([output.terms[number].dense().weights[:, 0] for number in numbers], 1)
    if sum(t.width for t in x.terms.values()) > _FEW or not weights.min() < 0 < weights.max():
        return None
    matrix = _matrix(x)
    forms, group = matrix[..., :-1].unique(dim=1, return_inverse=True)
    if forms.shape[1] == x.size:
        return None
    lowest = matrix.new_zeros(forms.shape[:2]).scatter_reduce(
        1, group.expand(len(matrix), -1), matrix[..., -1], "amin", include_self=False
    )
    anchors = _from_matrix(torch.cat([forms, lowest[..., None]], -1), x)
    steps = build.constant(matrix[..., -1] - lowest[:, group])
    whole = are_equal(steps.offset, steps.offset.round()) and anchors.size <= _FEW_FORMS
    logs = _log_of_sums(build, anchors) if whole else None
    rule, start = (RISE, anchors) if logs is None else (RISE_OF_EXP, logs)
    rises = (build.node(rule, start.rows(group), steps) * weights).summed(x.size)
    net = weights.new_zeros(len(weights), anchors.size).index_add(1, group, weights)
    return (
        _without(output, numbers)
        + rises
        + (build.node(LGAMMA, anchors) * net).summed(anchors.size).pruned()
    )
