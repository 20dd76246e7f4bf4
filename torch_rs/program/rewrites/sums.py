"""Rewrites of the final sum, which need all of its terms."""

import torch

from torch_rs.program.affine import Affine, Linear, joined
from torch_rs.program.rewrites.rewrite import Operand, rewrite
from torch_rs.program.rules.combinations import RISE, SCALED_SQUARE
from torch_rs.program.rules.curves import EXP, LGAMMA, SQUARE

_FEW = 64  # entries of the nodes that a term may depend on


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
    rises = (build.node(RISE, anchors.rows(group), steps) * weights).summed(x.size)
    net = weights.new_zeros(len(weights), anchors.size).index_add(1, group, weights)
    return (
        _without(output, numbers) + rises + (build.node(LGAMMA, anchors) * net).summed(anchors.size)
    )
