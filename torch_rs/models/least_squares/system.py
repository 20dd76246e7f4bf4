"""From squared residuals to the integral over their variables, and to the law of those."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.magnitudes import ENDLESS
from torch_rs.engine.random import Generator
from torch_rs.errors import Fault
from torch_rs.models.graph import TooDense
from torch_rs.models.least_squares.compression import WeightedRows, compressed, diagonalised
from torch_rs.models.least_squares.elimination import Elimination, sums_by
from torch_rs.models.least_squares.integral import NormalIntegral
from torch_rs.models.least_squares.ordering import Pattern, ordered
from torch_rs.models.linear_forms import Entries, LinearForms
from torch_rs.program.affine import INPUT, Affine, Linear, is_zero, joined
from torch_rs.program.dependence import distinct_rows
from torch_rs.program.program import Program
from torch_rs.program.rules.curves import EXP

MAX_DENSE, MAX_DENSE_AT_SETUP = 200, 2000  # variables that all depend on each other
_MOST_COMPRESSED = 32  # terms, each of which costs a pass over its rows
_MOST_SIDES = 64  # entries of nodes, on which a target that is to be rotated may depend
_FEW_LEVELS, _MOST_TURNED = 5, 2_000_000  # and entries of a sparse matrix that is made dense
_SINGULAR = 1e-22  # a pivot, over its column's squared norm


@dataclass
class Squares:
    """The log density has -exp(log_precision) (entries·z - target)² / 2 for each row."""

    entries: Entries
    target: Affine
    log_precision: Affine  # without an offset
    log_scales: Affine  # of each variable over its coordinate


class System:
    """It is the `Conditional` of the coordinates that `forms` has chosen."""

    @classmethod
    def of(cls, forms: LinearForms, squares: Squares) -> "System":
        """A chain takes many levels. If it is not too long, it may be cheaper to diagonalise."""
        entries, count = squares.entries, int(forms.dependence.chosen.sum())
        ordering = ordered(entries.row, entries.atom, shape := (squares.target.size, count))
        small = math.prod(shape) * forms.graph.size <= _MOST_TURNED and not entries.multiplier.any()
        if small and len(ordering[0].sizes) > _FEW_LEVELS:
            places = torch.arange(count, device=entries.row.device)
            dense = Pattern([], count, ordering[0].variables[:, :0])
            with suppress(TooDense):
                system = cls(forms, squares, dense, places, places)
                if system._rule.pattern.levels <= _FEW_LEVELS:
                    return system
        return cls(forms, squares, *ordering)

    def __init__(
        self, forms: LinearForms, squares: Squares, pattern: Pattern, levels: Tensor, order: Tensor
    ) -> None:
        self._graph, entries, size = forms.graph, squares.entries, squares.target.size
        columns = forms.dependence.chosen.nonzero()[:, 0]
        self._columns, self._log_scales = columns[order], squares.log_scales.rows(order)
        self._is_scaled = bool(self._log_scales.terms) or not is_zero(self._log_scales.offset)
        self._require_size(pattern, MAX_DENSE_AT_SETUP)
        firsts, term = distinct_rows([squares.log_precision])
        self._logs, self._target = squares.log_precision.rows(firsts).pruned(), squares.target
        self._to_old: Tensor | None = None  # (elements, variables, variables), if they are turned
        self._rest = len(columns) / 2 * math.log(2 * math.pi) - squares.log_scales.summed(
            len(columns)
        )
        places = entries.row * pattern.levels + levels[entries.atom]
        if entries.multiplier.any():
            self._matrix = forms.summed(entries, places, size * pattern.levels)
            self._rule = NormalIntegral(pattern, term)
        else:
            values = entries.coefficient.new_zeros(size * pattern.levels, len(entries.coefficient))
            values = values.index_add_(0, places, entries.coefficient.T).unflatten(0, (size, -1))
            rows = self._rotated(WeightedRows(pattern, values, term))
            self._matrix = Affine(rows.matrix[:, : rows.pattern.levels].flatten(0, 1).T, {})
            self._rule = NormalIntegral(rows.pattern, rows.term)
        if self._logs.terms or self._matrix.terms:
            self._require_size(self._rule.pattern, MAX_DENSE)

    def log_integral(self) -> Affine:
        return (
            self._graph.build.node(self._rule, self._logs, self._target, self._matrix) + self._rest
        )

    def _rotated(self, rows: WeightedRows) -> WeightedRows:
        """As few and as sparse as they can be. What the target depends on is rotated along."""
        build, target = self._graph.build, self._target
        used = {n: t.listed()[(t.weights != 0).any(0)].unique() for n, t in target.terms.items()}
        if sum(map(len, used.values())) > _MOST_SIDES:
            self._require_proper(rows)
            return rows
        sources = (
            Affine.of_node(n, target.terms[n].width, build.like).rows(own)
            for n, own in used.items()
        )
        basis = Affine.cat([*sources, build.constant(1.0)])
        sides = [
            (t.weights[..., None] * (t.listed()[..., None] == used[n])).sum(2)
            if t.columns is not None
            else t.weights[..., used[n]]
            for n, t in target.terms.items()
        ]
        matrix = joined([rows.matrix.permute(2, 0, 1), *sides, target.offset[..., None]], 2)
        rows = WeightedRows(rows.pattern, matrix.permute(1, 2, 0), rows.term)

        def combined(weights: Tensor) -> Affine:
            linear = Linear(weights.permute(2, 0, 1), None, basis.size)
            return (
                Affine(weights.new_zeros(1, len(weights)), {INPUT: linear})
                .substituted({INPUT: basis})
                .pruned()
            )

        counts = rows.term.bincount()
        large = counts.topk(min(len(counts), _MOST_COMPRESSED)).indices
        large = large[counts[large] > 1]
        parts = [rows.take((~torch.isin(rows.term, large)).nonzero()[:, 0])]
        for term in large:
            fewer, left = compressed(rows.take((rows.term == term).nonzero()[:, 0]))
            parts.append(fewer)
            precision = build.node(EXP, self._logs.rows(term[None]).pruned())
            for own in (
                left.split(max(basis.size - 1, 1)) if len(left) else ()
            ):  # the last row is a constant
                squares = build.product(build.power(combined(own), 2.0), precision)
                self._rest = self._rest - squares.summed(squares.size) * 0.5
        self._require_proper(rows := WeightedRows.cat(parts))
        varies = bool(self._logs.terms or target.terms)
        if (
            not rows.pattern.sizes
            and varies
            and len(counts) <= _MOST_COMPRESSED
            and (turned := diagonalised(rows))
        ):
            rows, self._to_old = turned
            self._rest = self._rest + self._to_old.slogdet()[1][:, None]
        self._target = combined(rows.matrix[:, -basis.size :])
        return rows

    def _require_size(self, pattern: Pattern, most: int) -> None:
        if pattern.dense > most:
            raise TooDense(
                f"Its normal latents could be integrated out, but {pattern.dense:,} of them all "
                f"depend on each other, and the limit for that is {most:,}."
            )

    def _require_proper(self, rows: WeightedRows) -> None:
        """Only under a flat prior can a direction lack all rows."""
        graph, model, matrix = self._graph, self._graph.model, rows.matrix[:, : rows.pattern.levels]
        sites = model.sites_at(graph.coordinates[:, self._columns].flatten())
        if not (flat := [name for name in sites if model.latents[name].flat]):
            return
        sizes = sums_by(matrix.square().sum(1), rows.term, self._logs.size).clamp(min=1 / ENDLESS)
        done = Elimination.of(rows.pattern, pad(matrix, (0, 0, 0, 1)), 1 / sizes[rows.term])
        if len(singular := (~(done.conditioning > _SINGULAR)).nonzero()):
            block = model.name_point(None, graph.coordinates[singular[0, 0]])
            names = ", ".join(f"site {name!r}" for name in flat)
            remedy = f"The data leave some direction free. Give {names} a proper prior."
            own = model.data_sets_at(graph.coordinates[singular[:, 0], 0])
            raise Fault(ValueError, f"is not integrable, in the block of {block}", remedy, own)

    # The law of the variables

    @cached_property
    def _programs(self) -> list[Program]:
        return list(
            map(
                self._graph.build.program,
                (self._log_scales, self._logs, self._target, self._matrix),
            )
        )

    def _chunks(self, u: Tensor) -> Iterator[tuple[slice, Tensor, list[Tensor]]]:
        """Some of the points, with the log scales and the rule's operands at them."""
        for span in spans(
            len(u), 32 * chunk_size(u.device) // (self._graph.size * self._matrix.size)
        ):
            poll()
            points = u[span][:, self._graph.coordinates]
            log_scales, logs, *rest = (program.values(points) for program in self._programs)
            yield span, log_scales, [logs.expand(*points.shape[:2], -1), *rest]

    def draw(self, u: Tensor, generator: Generator) -> None:
        places = self._graph.coordinates[:, self._columns].flatten()
        for span, log_scales, args in self._chunks(u):
            z = self._rule.over_points(lambda done, *_: done.draw(generator), args)
            z = z if self._to_old is None else Linear(self._to_old, None, z.shape[-1]).apply(z)
            z = z * (-log_scales).exp() if self._is_scaled else z
            u[span].index_copy_(1, places, z.flatten(1))

    def log_density(self, u: Tensor) -> Tensor:
        parts = [u.new_zeros(0, self._graph.size)]
        for span, log_scales, args in self._chunks(u):
            z = u[span][:, self._graph.coordinates[:, self._columns]] * log_scales.exp()
            change = log_scales.sum(-1)
            if self._to_old is not None:
                z = torch.linalg.solve(self._to_old, z.permute(1, 2, 0)).permute(2, 0, 1)
                change = change - self._to_old.slogdet()[1]
            found = self._rule.over_points(partial(_log_density, z.flatten(0, 1).T), args)
            parts.append(found[..., 0] + change)
        return self._graph.by_data_set(torch.cat(parts))


def _log_density(z: Tensor, done: Elimination, _: Tensor, points: Tensor) -> Tensor:
    return done.log_density(z[:, points])
