"""Groups of rows with one effect each: shortened, shared where equal, and drawn back."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.loop import inner_draws
from torch_rs.engine.magnitudes import HUGE
from torch_rs.engine.random import Generator
from torch_rs.engine.segments import expand_counts, firsts_of
from torch_rs.errors import require
from torch_rs.models.effects.draws import UnderTwoTangents
from torch_rs.models.effects.group_integrals import LOG_PRECISION_LIMIT, GroupIntegrals
from torch_rs.models.effects.integrands import LOSSES
from torch_rs.models.graph import FactorGraph
from torch_rs.program.affine import Affine
from torch_rs.program.builder import Builder
from torch_rs.program.dependence import distinct_rows
from torch_rs.program.program import Program
from torch_rs.program.rules.combinations import LogSumExp
from torch_rs.program.rules.curves import EXP, SOFTPLUS

_OF_EXP, _OF_SOFTPLUS = (list(LOSSES).index(rule) for rule in (EXP, SOFTPLUS))
_MOST_PADDING = 16  # entries of a table with a line for each group, over the rows in it


@dataclass
class Groups:
    """The log of each group's integrand is s w - exp(t) w² / 2 - Σ weight · loss(r + c w)."""

    build: Builder
    owner: Tensor  # of each row, like the next four
    loss: Tensor  # its place in `LOSSES`
    r: Affine
    c: Affine
    weight: Affine
    s: Affine  # of each group, like the next
    t: Affine

    def _rows(self, index: Tensor) -> "Groups":
        r, c, weight = (x.rows(index) for x in (self.r, self.c, self.weight))
        return replace(
            self, owner=self.owner[index], loss=self.loss[index], r=r, c=c, weight=weight
        )

    def _numbers(self, *numbers: Tensor) -> list[Affine]:
        return [Affine(own[None].to(self.build.like), {}) for own in numbers]

    def _by_group(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(values), self.s.size).index_add_(1, self.owner, values)

    def shortened(self) -> tuple["Groups", Affine]:
        """With fewer rows, and a term that this leaves outside the integrals."""
        groups, outside = self, self.build.constant(0.0)
        if not (self.c.terms or self.weight.terms or self.s.terms):
            groups, outside = self._facing_one_way()
        return (groups if self.weight.terms else groups._merged()._with_one_exp()), outside

    def _facing_one_way(self) -> tuple["Groups", Affine]:
        """By softplus(x) = x + softplus(-x), so that a success and a failure make one row.

        We take the way that leaves the smaller s. Then a level tail is level without cancelling.
        """
        pulls = self.weight.offset * self.c.offset * (self.loss == _OF_SOFTPLUS)
        up, down = (self._by_group(own) for own in (pulls.clamp(min=0), pulls.clamp(max=0)))
        rising, falling = self.s.offset - down, self.s.offset - up
        rises = rising.abs() <= falling.abs()
        s = rising.where(rises, falling)
        s = s * (s.abs() > 1e-13 * (up - down))
        turned = torch.where(rises[:, self.owner], pulls < 0, pulls > 0)
        signs = 1 - 2 * turned.to(s)
        outside = (self.r * -(self.weight.offset * turned)).summed(self.r.size)
        return replace(self, r=self.r * signs, c=self.c * signs, s=Affine(s, {})), outside

    def _merged(self) -> "Groups":
        firsts, kinds = distinct_rows([*self._numbers(self.owner, self.loss), self.r, self.c])
        weights = self.weight.offset
        weights = weights.new_zeros(len(weights), len(firsts)).index_add_(1, kinds, weights)
        return replace(self._rows(firsts), weight=Affine(weights, {}))

    def _table(self, kinds: Tensor) -> Tensor | None:
        """A line for each group, with its rows' `kinds` in order, and then -1."""
        counts = torch.bincount(self.owner, minlength=self.s.size)
        if (longest := int(counts.max())) * len(counts) > _MOST_PADDING * max(len(kinds), 4096):
            return None
        table = kinds.new_full((len(counts), longest), -1)
        table[expand_counts(counts)] = kinds[(self.owner * len(kinds) + kinds).argsort()]
        return table

    def _with_one_exp(self) -> "Groups":
        """Σ weight · exp(r + c w) is one exponential, if a group's c are all the same."""
        c, places = distinct_rows([self.c])[1], firsts_of(self.owner)
        if (self.loss != _OF_EXP).any() or len(self.owner.unique()) != self.s.size:
            return self
        if len(self.owner) == self.s.size or not torch.equal(c, c[places[self.owner]]):
            return self
        logs = self.r + self.weight.offset.log().clamp(min=-HUGE)
        firsts, kinds = distinct_rows([logs])
        if (table := self._table(kinds)) is None:
            return self
        lines, line_of = table.unique(dim=0, return_inverse=True)
        terms = logs.rows(firsts[lines.flatten()]).where(lines.view(1, -1) >= 0, -HUGE)
        r = self.build.node(LogSumExp(lines.shape[1]), terms).rows(line_of)
        ones = self.build.constant(1.0).stretched(r.size)
        return replace(self._rows(places[: r.size]), r=r, weight=ones)

    def distinct(self) -> tuple["Groups", Tensor]:
        """One of each kind of group, with its rows in the rule's order; and each group's kind."""
        rows = distinct_rows([*self._numbers(self.loss), self.r, self.c, self.weight])[1]
        kinds, table = distinct_rows([self.s, self.t])[1], self._table(rows)
        if table is None:
            kinds = torch.arange(len(kinds), device=kinds.device)
        else:
            kinds = torch.cat([kinds[:, None], table], 1).unique(dim=0, return_inverse=True)[1]
        firsts = firsts_of(kinds)[: int(kinds.max()) + 1]
        own = self._rows((firsts[kinds[self.owner]] == self.owner).nonzero()[:, 0])
        own = replace(own, owner=kinds[own.owner], s=self.s.rows(firsts), t=self.t.rows(firsts))
        return own._rows((own.loss * len(firsts) + own.owner).argsort(stable=True)), kinds


class Effects:
    """The law of some coordinates, each of which is `(mean + w) / exp(log_scale)`."""

    def __init__(
        self, graph: FactorGraph, columns: Tensor, groups: Groups, mean: Affine, log_scale: Affine
    ) -> None:
        groups, self._outside = groups.shortened()
        own, self._kinds = groups.distinct()
        numbers, sizes = (part.cpu().tolist() for part in own.loss.unique(return_counts=True))
        self._rule = GroupIntegrals(
            [list(LOSSES.values())[number] for number in numbers],
            own.owner.split(sizes),
            torch.bincount(self._kinds).to(graph.build.like),
        )
        self._graph, self._places = graph, graph.coordinates[:, columns]
        self._args, self._map = [own.r, own.t, own.c, own.weight, own.s], [mean, log_scale]

    def log_integral(self) -> Affine:
        log_scale = self._map[1].summed(self._map[1].size)
        return self._graph.build.node(self._rule, *self._args) + self._outside - log_scale

    @cached_property
    def _programs(self) -> list[Program]:
        return list(map(self._graph.build.program, (*self._args, *self._map)))

    def _chunks(self, u: Tensor) -> Iterator[tuple[slice, list[Tensor], Tensor, Tensor, Tensor]]:
        """Some points, the operands, the means, the log scales, and each effect's function."""
        rows = (
            self._graph.size * len(self._kinds) * max(self._args[0].size // self._args[1].size, 1)
        )
        for span in spans(len(u), chunk_size(u.device) // rows):
            points = u[span][:, self._graph.coordinates]
            *args, mean, log_scale = (
                program.values(points).expand(*points.shape[:2], -1).flatten(0, 1)
                for program in self._programs
            )
            firsts = torch.arange(len(mean), device=u.device)[:, None] * len(self._rule.counts)
            yield span, args, mean, log_scale, (firsts + self._kinds).flatten()

    def draw(self, u: Tensor, generator: Generator) -> None:
        for span, args, mean, log_scale, sources in self._chunks(u):
            cause = "has group effects whose scale is beyond 1e86"
            require(args[1].min() > -LOG_PRECISION_LIMIT, cause, "Give it a narrower prior.")
            stage = UnderTwoTangents(self._rule.integrands(args))
            w = inner_draws(stage, (1, len(sources)), u.device, generator, sources).view(mean.shape)
            excess = (args[1] - LOG_PRECISION_LIMIT).clamp(min=0)[:, self._kinds] / 2
            z = w * (-log_scale - excess).exp() + (mean * (-log_scale).exp()).where(mean != 0, 0.0)
            u[span].index_copy_(1, self._places.flatten(), z.view(len(u[span]), -1))

    def log_density(self, u: Tensor) -> Tensor:
        """It is NaN where the scale is too small to be resolved beside the mean."""
        parts = [u.new_zeros(0, self._graph.size)]
        for span, args, mean, log_scale, sources in self._chunks(u):
            w = u[span][:, self._places].view(mean.shape) * log_scale.exp() - mean
            heights = self._rule.integrands(args).take(sources).moved(w.flatten()).height()
            each = heights.view(w.shape) - self._rule.log_integrals(args)[:, self._kinds]
            blurred = args[1][:, self._kinds] / 2 + mean.abs().clamp(min=1e-70).log() > 18
            each = (each + log_scale).masked_fill(blurred, torch.nan)
            parts.append(each.view(len(u[span]), self._graph.size, -1).sum(2))
        return self._graph.by_data_set(torch.cat(parts))
