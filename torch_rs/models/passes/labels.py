"""Sums out discrete coordinates with few values, such as a label for each row.

It fits those that share the terms of the log density in small sets. It takes one of each set, and
the next pass takes another. A single set is left to the `strata`, if those can take it.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.magnitudes import HUGE
from torch_rs.engine.random import Generator, uniform
from torch_rs.engine.segments import expand_counts, running_sum, segment_sum
from torch_rs.models.cells import cell_of, is_finite, middle_of, within_cell
from torch_rs.models.graph import FactorGraph, Reduced
from torch_rs.models.linear_forms import Dependence, Masks
from torch_rs.models.strata import has_strata
from torch_rs.program.affine import INPUT, Affine, Linear
from torch_rs.program.dependence import components, distinct_rows
from torch_rs.program.program import Program
from torch_rs.program.rules.combinations import LogSumExp

MAX_SUMMED = 64  # joint values of the coordinates in one row


def sum_labels(graph: FactorGraph) -> Reduced | None:
    levels = graph.levels.amax(0)
    if not (small := is_finite(levels) & (levels <= MAX_SUMMED)).any():
        return None
    total = graph.total(graph.factors)
    sites = reversed(graph.columns_by_site().items())
    vectors = (own & small for name, own in sites if graph.model.latents[name].size > 1)
    for chosen in (small.clone(), *vectors):  # an indicator of the model may link all rows
        if not chosen.any():
            continue
        firsts = _owners(graph, total, chosen)[INPUT]
        sizes = segment_sum(levels[chosen].log(), firsts[chosen], len(levels)).exp()
        chosen &= (firsts == torch.arange(len(firsts)).to(firsts)) & (sizes < MAX_SUMMED + 0.5)
        if not chosen.any() or (chosen.sum() == 1 and has_strata(graph)):
            continue
        terms, rest = _by_owner(total, _owners(graph, total, chosen), chosen, graph)
        law = _Labels.of(graph, chosen, terms)
        return graph.integrated(chosen, rest + law.log_sum(), law)
    return None


def _owners(graph: FactorGraph, total: Affine, chosen: Tensor) -> Masks:
    """For each entry of each node, the first chosen coordinate that it is linked to, or -1."""
    dependence = Dependence(graph, chosen)
    needed = {n: mask & dependence.of_node(n) for n, mask in graph.needed([total]).items()}
    return components(graph.build.nodes, needed | {INPUT: chosen})


def _by_owner(
    total: Affine, owners: Masks, chosen: Tensor, graph: FactorGraph
) -> tuple[Affine, Affine]:
    """The terms of each chosen coordinate, and the others."""
    count, ranks, terms, rest = int(chosen.sum()), chosen.cumsum(0) - 1, {}, {}
    for number, t in total.terms.items():
        weights, owner = t.dense().weights[:, 0], owners[number]
        rest[number] = Linear((weights * (owner < 0))[:, None], None, t.width)
        if len(entries := (owner >= 0).nonzero()[:, 0]):
            entries = entries[owner[entries].argsort(stable=True)]
            rows, within = expand_counts(torch.bincount(ranks[owner[entries]], minlength=count))
            columns = rows.new_zeros(count, int(within.max()) + 1)
            table = weights.new_zeros(len(weights), *columns.shape)
            columns[rows, within], table[:, rows, within] = entries, weights[:, entries]
            terms[number] = Linear(table, columns, t.width)
    return Affine(graph.build.like.new_zeros(1, count), terms), Affine(total.offset, rest).pruned()


@dataclass
class _Labels:
    graph: FactorGraph
    columns: Tensor
    options: list[Affine]  # for each value, the log weight of each coordinate

    @classmethod
    def of(cls, graph: FactorGraph, chosen: Tensor, terms: Affine) -> "_Labels":
        build, levels, options = graph.build, graph.levels.where(chosen, 1.0), []
        if (levels == levels[:1]).all():
            levels = levels[:1]
        for value in range(int(levels.max())):
            u = middle_of(torch.full_like(levels, value), levels) * chosen
            (option,) = build.rebuilt(
                build.nodes, [terms], build.unknown.where(~chosen[None], 0.0) + u
            )
            option = option - within_cell(u, levels)[:, chosen]
            options.append(
                option.where((value < levels[:, chosen]) & (option.offset > -HUGE / 2), -HUGE)
            )
        return cls(graph, chosen.nonzero()[:, 0], options)

    def _interleaved(self, rows: Tensor) -> Affine:
        order = torch.arange(len(rows) * len(self.options)).to(rows).view(-1, len(rows)).T
        return Affine.cat([option.rows(rows) for option in self.options]).rows(order.flatten())

    def log_sum(self) -> Affine:
        """Equal rows share a sum."""
        firsts, kinds = distinct_rows(self.options)
        sums = self.graph.build.node(LogSumExp(len(self.options)), self._interleaved(firsts))
        return (sums * torch.bincount(kinds)[None].to(sums.offset)).summed(sums.size)

    @cached_property
    def _program(self) -> Program:
        every = torch.arange(len(self.columns), device=self.columns.device)
        return self.graph.build.program(self._interleaved(every))

    def _log_chances(self, u: Tensor) -> Tensor:
        points = u[:, self.graph.coordinates]
        logs = self._program.values(points).expand(*points.shape[:2], -1)
        return logs.unflatten(-1, (-1, len(self.options))).log_softmax(-1)

    def draw(self, u: Tensor, generator: Generator) -> None:
        places, levels = (
            own[:, self.columns] for own in (self.graph.coordinates, self.graph.levels)
        )
        for span in spans(len(u), chunk_size(u.device) // places.numel()):
            sums = running_sum(self._log_chances(u[span]).exp())
            level = uniform(sums.shape[:-1], u.device, generator) * sums[..., -1]
            cells = (sums < level[..., None]).sum(-1).to(u)
            u[span].index_copy_(1, places.flatten(), middle_of(cells, levels).flatten(1))

    def log_density(self, u: Tensor) -> Tensor:
        places, levels = (
            own[:, self.columns] for own in (self.graph.coordinates, self.graph.levels)
        )
        cells = cell_of(u[:, places], levels).long()[..., None]
        logs = self._log_chances(u).gather(-1, cells)[..., 0]
        return self.graph.by_data_set((logs + within_cell(u[:, places], levels)).sum(2))
