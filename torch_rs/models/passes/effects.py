"""Integrates out one normal effect for each group, under a smooth log-concave likelihood.

It fits coordinates that have a squared residual, as their prior, and else enter the log density
only linearly and through `LOSSES` of linear forms, of which none has two of them. If the likelihood
sees each through one positive multiplier, as when non-centred, we take that product for the effect.
"""

from functools import partial

import torch
from torch import Tensor

from torch_rs.engine.device import constant
from torch_rs.engine.magnitudes import HUGE
from torch_rs.models.effects.groups import Effects, Groups
from torch_rs.models.effects.integrands import LOSSES
from torch_rs.models.graph import FactorGraph, Reduced
from torch_rs.models.linear_forms import (
    Demands,
    Dependence,
    Entries,
    LinearForms,
    Masks,
    largest_choice,
    operand_of,
)
from torch_rs.program.affine import Affine
from torch_rs.program.program import ancestry
from torch_rs.program.rules.combinations import SCALED_SQUARE
from torch_rs.program.rules.curves import EXP, SQUARE

_FEWEST, _MOST_APART = 3, 64  # effects, and elements of a batch
_EASY = 6  # coordinates, of which effects with a known scale are cheaper to keep
_ONE_ONLY = "Unless the data are normal, only one effect in each row can be integrated out."
_OF_SQUARE = list(LOSSES).index(SQUARE)


def integrate_effects(graph: FactorGraph) -> Reduced | None:
    """A batch whose rows are in different orders is taken apart, if it is small."""
    reading = _read(graph)
    if 1 < graph.size <= _MOST_APART and len(graph.in_logs) > _EASY:
        every = torch.arange(len(graph.in_logs), device=graph.coordinates.device)
        alone = [
            partial(graph.take, own, every, torch.zeros_like(graph.build.like))
            for own in torch.arange(graph.size, device=every.device)[:, None]
        ]
        if (first := _read(alone[0]())) and len(first.columns) > len(
            reading.columns if reading else ()
        ):
            return Reduced([make() for make in alone])
    if reading is None:
        return None
    law, outside = reading.effects()
    marginal = reading.forms.rest(graph.total(graph.factors)) + outside + law.log_integral()
    reduced = graph.integrated(reading.forms.dependence.chosen, marginal, law)
    for rest in reduced.graphs:
        rest.obstacle = _ONE_ONLY
    return reduced


def _read(graph: FactorGraph) -> "_Reading | None":
    total, chosen = graph.total(graph.factors), torch.ones_like(graph.in_logs)
    while chosen.sum() >= _FEWEST:
        found = largest_choice(graph, chosen, partial(_demands, total))
        if found is None or not found[1].atoms:
            break
        reading = _Reading(LinearForms(found[0], found[1].atoms), found[1].atoms, total)
        if (fits := reading.fits()).all():
            pays = reading.t.terms or reading.scaled or len(chosen) > _EASY
            return reading if len(fits) >= _FEWEST and pays else None
        chosen = found[0].chosen.index_fill(0, reading.columns[~fits], False)
    return None


def _demands(total: Affine, dependence: Dependence) -> Demands:
    """The atoms are the losses that lie inside no other one."""
    graph, nodes = dependence.graph, dependence.graph.build.nodes
    needed, losses = graph.needed([total]), {}
    for number in sorted(ancestry(nodes, [total])):
        if nodes[number].rule in LOSSES or nodes[number].rule is SCALED_SQUARE:
            losses[number] = dependence.of_node(number) & needed[number]

    def operands(masks: Masks, place: int) -> list[Affine]:
        having = (n for n, mask in masks.items() if place < len(nodes[n].args) and mask.any())
        return [operand_of(graph, number, place, masks[number]) for number in having]

    inner = graph.needed(operands(losses, 0) + operands(losses, 1))
    atoms = {n: mask & ~inner[n] if n in inner else mask for n, mask in losses.items()}
    atoms = {number: mask for number, mask in atoms.items() if mask.any()}
    return Demands([total, *operands(atoms, 0)], operands(atoms, 1), atoms)


class _Reading:
    """The total as a linear term, less the sum of `weight * exp(t) * loss(x)` over some rows."""

    def __init__(self, forms: LinearForms, atoms: Masks, total: Affine) -> None:
        self.forms, self.columns = forms, forms.dependence.chosen.nonzero()[:, 0]
        build, count = forms.build, len(self.columns)
        xs, ts, losses = [], [], []
        for number, mask in atoms.items():
            (rule, args), rows = build.nodes[number], mask.nonzero()[:, 0]
            x, t = ([*args, build.constant(0.0)][k].stretched(len(mask)).rows(rows) for k in (0, 1))
            xs.append(x)
            ts.append(forms.rest(t))
            losses.append(0 * rows + list(LOSSES).index(SQUARE if args[1:] else rule))
        self.x, self.t, self.loss = Affine.cat(xs), Affine.cat(ts), torch.cat(losses)
        self.inner, outer = forms.entries(self.x), forms.entries(total)
        self.linear = outer.take((outer.atom < count).nonzero()[:, 0])
        outer = outer.take((outer.atom >= count).nonzero()[:, 0])
        signs = constant([-loss.sign for loss in LOSSES.values()], build.like)[self.loss]
        self.weight = forms.summed(outer, outer.atom - count, self.x.size) * signs[None]
        self.scaled = bool(self.inner.multiplier.any())

    def _priors(self) -> Tensor:
        """For each coordinate a square with constant coefficients, or -1; if it can, with a t."""
        row, atom, multiplier, coefficient = self.inner
        others = Dependence(self.forms.graph, ~self.forms.dependence.chosen)
        plain = (self.loss == _OF_SQUARE) & ~others.of(self.weight)
        plain &= (self.weight.offset > 0).all(0) & (torch.bincount(row, minlength=len(plain)) == 1)
        usable = plain[row] & (multiplier == 0) & (coefficient != 0).all(0)
        ranks = torch.arange(len(row), device=row.device) + len(row) * others.of(self.t)[row]
        best = torch.full_like(self.columns, -1)
        best.scatter_reduce_(0, atom[usable], ranks[usable], "amax")
        return (best % max(len(row), 1)).where(best >= 0, -1)

    def fits(self) -> Tensor:
        """Those that pass the first test that any fails. A loser may be why another one fails."""
        (row, atom, *_), count = self.inner, len(self.columns)
        fits = torch.bincount(atom[self.loss[row] != _OF_SQUARE], minlength=count) > 0
        fits[atom[~(self.forms.build.range(self.weight)[0] >= 0).all(0)[row]]] = False
        fits = self._without_rivals() if fits.all() else fits
        return self._priors() >= 0 if fits.all() else fits

    def _without_rivals(self) -> Tensor:
        """Of coordinates that share a row, that of the larger site stays, or with fewer rivals."""
        (row, atom, *_), count = self.inner, len(self.columns)
        fits = torch.ones_like(self.columns, dtype=torch.bool)
        pairs = (row * count + atom).unique()
        row, atom = pairs // count, pairs % count
        graph = self.forms.graph
        sizes = constant([latent.size for latent in graph.model.latents.values()], row)
        site = graph.model.site_of(graph.coordinates[0, self.columns])
        _, pair, repeats = (row * len(sizes) + site[atom]).unique(
            return_inverse=True, return_counts=True
        )
        fits[atom[repeats[pair] > 1]] = False
        if not fits.all():
            return fits
        lines = row.new_zeros(self.x.size).index_add_(0, row, (atom + 1) ** 2)[row]
        rivals = torch.bincount(torch.stack([atom, lines]).unique(dim=1)[0], minlength=count)
        ranks = (sizes[site] * (len(row) + 1) - rivals)[atom] * count + atom
        best = row.new_zeros(self.x.size).scatter_reduce(0, row, ranks, "amax")
        fits[atom[ranks < best[row]]] = False
        return fits

    def _centred(self, entries: Entries) -> tuple[Tensor, Affine]:
        """Which effects take their multiplier along, and its logarithm."""
        table, build = self.forms.multipliers, self.forms.build
        own = torch.zeros_like(self.columns)
        own.scatter_reduce_(0, entries.atom, entries.multiplier, "amax")
        own[entries.atom[entries.multiplier != own[entries.atom]]] = 0
        own *= self.forms.has_positive_multipliers()
        used, places = own.unique(return_inverse=True)
        logs = Affine.cat([build.log(table.rows(k[None]).pruned()) for k in used]).rows(places)
        kept = (logs.offset.abs() < HUGE).all(0)
        return (own > 0) & kept, logs.where(kept[None], 0.0)

    def effects(self) -> tuple[Effects, Affine]:
        """With the term of the log density that their means leave."""
        forms, build, count, places = (
            self.forms,
            self.forms.build,
            len(self.columns),
            self._priors(),
        )
        prior, rest = self.inner.take(places), forms.rest(self.x)
        is_data = torch.ones_like(self.loss, dtype=torch.bool).index_fill_(0, prior.row, False)
        inner, rows = (
            self.inner.take(is_data[self.inner.row].nonzero()[:, 0]),
            is_data.nonzero()[:, 0],
        )
        centred, log_scale = self._centred(Entries.cat([inner, self.linear]))
        inner, linear = (
            own._replace(multiplier=own.multiplier * ~centred[own.atom])
            for own in (inner, self.linear)
        )
        t = self.t.rows(prior.row) - log_scale * 2.0
        t = t + (2 * self.weight.offset[:, prior.row] * prior.coefficient.square()).log()
        mean = (rest.rows(prior.row) * -prior.coefficient.reciprocal()).pruned()
        if log_scale.terms and (mean.terms or mean.offset.any()):
            mean = build.product(mean, build.node(EXP, log_scale))
        owner = torch.zeros_like(self.loss).index_copy_(0, inner.row, inner.atom)[rows]
        c = forms.summed(inner, inner.row, self.x.size).rows(rows)
        s, weight = forms.summed(linear, linear.atom, count), self.weight.rows(rows)
        weight = build.product(weight, build.node(EXP, self.t.rows(rows).pruned()))
        r = rest.rows(rows) + build.product(c, mean.rows(owner))
        groups = Groups(build, owner, self.loss[rows], r, c, weight, s, t.pruned())
        law = Effects(forms.graph, self.columns, groups, mean, log_scale)
        return law, build.product(s, mean).summed(count)
