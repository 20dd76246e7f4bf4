"""Integrates out all coordinates that are jointly normal given the others.

It fits where they enter the log density only as -exp(t) (a·z - b)², with t, a and b free of them.
Where each variable has one multiplier, as when non-centred, we take the product for the variable.
Then a is constant, both spellings reach the same form, and the integral has bounds.
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import HUGE
from torch_rs.models.graph import FactorGraph, Reduced
from torch_rs.models.least_squares.system import Squares, System
from torch_rs.models.linear_forms import (
    Demands,
    Dependence,
    Entries,
    LinearForms,
    entries_of,
    largest_choice,
    operand_of,
)
from torch_rs.program.affine import Affine, Linear
from torch_rs.program.rules.combinations import SCALED_SQUARE
from torch_rs.program.rules.curves import SQUARE

_MOST_MULTIPLIERS = 64


def integrate_normals(graph: FactorGraph) -> Reduced | None:
    total = graph.total(graph.factors)
    found = largest_choice(graph, torch.ones_like(graph.in_logs), partial(_demands, total))
    if found is None or not found[1].linear:
        return None
    forms = LinearForms(found[0], {})
    squares, rest = _squares_of(forms, total)
    system = System.of(forms, _centred(forms, squares) or squares)
    return graph.integrated(
        forms.dependence.chosen, system.log_integral() + forms.rest(rest), system
    )


def _weights(total: Affine, dependence: Dependence) -> Iterator[tuple[int, Tensor, Tensor, Tensor]]:
    """For each node: its weights, the entries that matter, and those that are squares."""
    for number, t in total.terms.items():
        weights, node = t.dense().weights[:, 0], dependence.graph.build.nodes.get(number)
        used = (weights != 0).any(0) & dependence.of_node(number)
        is_square = node is not None and node.rule in (SQUARE, SCALED_SQUARE)
        yield number, weights, used, used & (weights <= 0).all(0) & is_square


def _demands(total: Affine, dependence: Dependence) -> Demands:
    demands, graph = Demands([], [], {}), dependence.graph
    for number, _, used, squares in _weights(total, dependence):
        demands.constant.append(entries_of(graph, number, used & ~squares))
        if squares.any():
            places = range(len(graph.build.nodes[number].args))
            residual, *log_precision = (
                operand_of(graph, number, place, squares) for place in places
            )
            demands.linear.append(residual)
            demands.constant.extend(log_precision)
    return demands


def _squares_of(forms: LinearForms, total: Affine) -> tuple[Squares, Affine]:
    """With the rest of the sum."""
    entries, targets, logs, rest = list[Entries](), list[Affine](), [], dict(total.terms)
    for number, weights, _, squares in _weights(total, forms.dependence):
        if not squares.any():
            continue
        rest[number], rows = (
            Linear((weights * ~squares)[:, None], None, len(squares)),
            squares.nonzero()[:, 0],
        )
        residual, *others = (
            arg.stretched(len(squares)).rows(rows) for arg in forms.build.nodes[number].args
        )
        log = forms.rest(others[0]) if others else Affine(torch.zeros_like(weights[:1, rows]), {})
        root = (-2 * weights[:, rows]).sqrt() * (log.offset / 2).exp()
        own = forms.entries(residual)
        entries.append(
            own._replace(
                row=own.row + sum(t.size for t in targets),
                coefficient=own.coefficient * root[:, own.row],
            )
        )
        targets.append(forms.rest(residual) * -root)
        logs.append(Affine(torch.zeros_like(log.offset[:1]), log.terms))
    unscaled = forms.build.constant(0.0).stretched(int(forms.dependence.chosen.sum()))
    squares_ = Squares(Entries.cat(entries), Affine.cat(targets), Affine.cat(logs), unscaled)
    return squares_, Affine(total.offset, rest).pruned()


def _centred(forms: LinearForms, squares: Squares) -> Squares | None:
    """In the variables that are a coordinate times its one multiplier, if that is positive.

    A row that lacks its variables' multiplier, as a standard normal prior does, is divided by it.
    """
    entries, table, build = squares.entries, forms.multipliers, forms.build
    row, atom, multiplier, coefficient = entries
    if not 1 < table.size <= _MOST_MULTIPLIERS or not forms.has_positive_multipliers():
        return None
    own = atom.new_zeros(squares.log_scales.size).scatter_reduce(0, atom, multiplier, "amax")
    lacking = own[atom] - multiplier
    of_row = row.new_zeros(squares.target.size).scatter_reduce(0, row, lacking, "amax")
    divided = squares.target.where((of_row > 0)[None], 0.0)
    consistent = ((multiplier == 0) | (lacking == 0)) & (lacking == of_row[row])
    if divided.terms or divided.offset.any() or not consistent.all():
        return None
    places = torch.arange(table.size, device=row.device)[:, None]
    logs = Affine.cat([build.log(table.rows(place).pruned()) for place in places])
    if not (logs.offset.abs() < HUGE).all():  # a multiplier of 0
        return None
    divisors = logs.rows(of_row)
    entries = Entries(row, atom, 0 * multiplier, coefficient * (-divisors.offset).exp()[:, row])
    log_precision = squares.log_precision - Affine(0 * divisors.offset[:1], divisors.terms) * 2.0
    return Squares(entries, squares.target, log_precision, logs.rows(own))
