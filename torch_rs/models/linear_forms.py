"""Expressions that are linear in some coordinates, with coefficients that depend on the others.

Linear means built from sums, and from products with what does not depend on those coordinates.
Any other operation on them does not count as linear, whatever values it takes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.segments import expand_counts, segment_starts
from torch_rs.models.graph import FactorGraph
from torch_rs.program.affine import INPUT, Affine, Linear, is_zero, joined, require_room
from torch_rs.program.dependence import distinct_rows
from torch_rs.program.program import ancestry
from torch_rs.program.rules.combinations import MAXIMUM, PRODUCT

Masks = dict[int, Tensor]  # of the entries of the unknown, and of each node


@dataclass
class Dependence:
    """On the `chosen` coordinates of a graph."""

    graph: FactorGraph
    chosen: Tensor

    def __post_init__(self) -> None:
        self._entries: Masks = {INPUT: self.chosen}

    def of_node(self, number: int) -> Tensor:
        if number not in self._entries:
            node = self.graph.build.nodes[number]
            rows = [self.of(arg) for arg in node.args]
            grouped = (
                own.any().expand(node.size)
                if node.rule.mixes or len(own) == 1
                else own.view(node.size, -1).any(1)
                for own in rows
            )
            self._entries[number] = torch.stack(list(grouped)).any(0)
        return self._entries[number]

    def of(self, x: Affine) -> Tensor:
        """Which rows depend on them."""
        rows = torch.zeros_like(x.offset[0], dtype=torch.bool)
        for number, t in x.terms.items():
            rows |= ((t.weights != 0).any(0) & self.of_node(number)[t.listed()]).any(1)
        return rows


class Demands(NamedTuple):
    """What a pass needs of a graph, for some chosen coordinates."""

    linear: list[Affine]  # in the atoms
    constant: list[Affine]
    atoms: Masks  # entries of nodes that count as variables, beside the coordinates themselves


def entries_of(graph: FactorGraph, number: int, kept: Tensor) -> Affine:
    """The `kept` entries of a node, or of the unknown."""
    return Affine.of_node(number, len(kept), graph.build.like).where(kept[None], 0.0)


def operand_of(graph: FactorGraph, number: int, place: int, kept: Tensor) -> Affine:
    """For the `kept` entries of an entrywise node, and 0 for the others."""
    return graph.build.nodes[number].args[place].stretched(len(kept)).where(kept[None], 0.0)


def largest_choice(
    graph: FactorGraph, chosen: Tensor, demands_of: Callable[[Dependence], Demands]
) -> tuple[Dependence, Demands] | None:
    """Gives up coordinates until the demands are met. Of a product, the side with fewer goes."""
    while chosen.any():
        demands = demands_of(dependence := Dependence(graph, chosen))
        pending, constant, conflicts = list(demands.linear), list(demands.constant), []
        for x in pending:  # it grows as we go
            for number, t in x.terms.items():
                used = torch.zeros_like(dependence.of_node(number)).index_fill_(
                    0, t.listed()[(t.weights != 0).any(0)], True
                )
                used &= dependence.of_node(number) & ~demands.atoms.get(number, used & False)
                if number == INPUT or not used.any():
                    continue
                if graph.build.nodes[number].rule is not PRODUCT:
                    constant.append(entries_of(graph, number, used))
                    continue
                sides = [operand_of(graph, number, place, used) for place in (0, 1)]
                both = dependence.of(sides[0]) & dependence.of(sides[1])
                pending += [side.where(dependence.of(side)[None], 0.0) for side in sides]
                conflicts += [[side.where(both[None], 0.0) for side in sides]] if both.any() else []
        lost = graph.needed(constant)[INPUT] & chosen
        if conflicts and not lost.any():
            lost = min(
                (graph.needed([side])[INPUT] & chosen for side in conflicts[0]),
                key=lambda own: int(own.sum()),
            )
        if not lost.any():
            return dependence, demands
        chosen = chosen & ~lost
    return None


class Entries(NamedTuple):
    """Row `row` has the atom `atom` times `coefficient` times the multiplier `multiplier`."""

    row: Tensor
    atom: Tensor
    multiplier: Tensor
    coefficient: Tensor  # (elements or 1, entries)

    def take(self, index: Tensor) -> "Entries":
        return Entries(*(part[..., index] for part in self))

    @staticmethod
    def cat(parts: list["Entries"]) -> "Entries":
        *indices, coefficients = zip(*parts, strict=True)
        return Entries(*map(torch.cat, indices), joined(coefficients, 1))  # type: ignore[call-arg]


class LinearForms:
    """Atoms are numbered in order: the chosen coordinates, and then the entries of each node."""

    def __init__(self, dependence: Dependence, atoms: Masks) -> None:
        self.dependence, self.graph, self.build = (
            dependence,
            dependence.graph,
            dependence.graph.build,
        )
        self.multipliers = self.build.constant(1.0)  # the first of them, and those that are found
        self._masks = atoms
        self._atoms, self._rest, count = dict[int, Entries](), dict[int, Affine](), 0
        for number, mask in {INPUT: dependence.chosen, **atoms}.items():
            rows = mask.nonzero()[:, 0]
            numbers, count = count + torch.arange(len(rows), device=rows.device), count + len(rows)
            self._atoms[number] = Entries(
                rows, numbers, 0 * rows, self.build.like.new_ones(1, len(rows))
            )

    def has_positive_multipliers(self) -> bool:
        """Only a jump or a kink can make one that is never negative 0 on a whole region."""
        rules = (self.build.nodes[n].rule for n in ancestry(self.build.nodes, [self.multipliers]))
        jumps = any(rule.literal or rule is MAXIMUM for rule in rules)
        return not jumps and self.build.is_nonnegative(self.multipliers)

    def entries(self, x: Affine) -> Entries:
        """Of an expression that is linear in the atoms."""
        found = [self._atoms[INPUT].take(x.offset.new_zeros(0, dtype=torch.int64))]
        for number, t in x.terms.items():
            rows, places = (
                ((t.weights != 0).any(0) & self.dependence.of_node(number)[t.listed()])
                .nonzero()
                .unbind(1)
            )
            if not len(rows):
                continue
            sources = t.listed()[rows, places]
            inner = self._atoms.get(number) or self._of_product(number, sources, t.width)
            starts = segment_starts(inner.row, t.width)
            edge, within = expand_counts(starts.diff()[sources])
            own = inner.take(starts[sources][edge] + within)
            found.append(
                own._replace(
                    row=rows[edge],
                    coefficient=own.coefficient * t.weights[:, rows, places][:, edge],
                )
            )
        return Entries.cat(found)

    def _of_product(self, number: int, used: Tensor, size: int) -> Entries:
        parts, kept = (
            [],
            torch.zeros(size, dtype=torch.bool, device=used.device).index_fill_(0, used, True),
        )
        for place in (0, 1):
            own = self.entries(operand_of(self.graph, number, place, kept))
            if len(own.row):
                other = self.rest(self.build.nodes[number].args[1 - place]).stretched(size)
                parts.append(self._times(own, other))
        entries = Entries.cat(parts)
        return entries.take(entries.row.argsort(stable=True))

    def _times(self, entries: Entries, factors: Affine) -> Entries:
        """A factor's constant goes into the coefficient, so that the multipliers stay few."""
        if is_zero(factors.offset) and (monomial := factors.monomial()):
            number, weights, columns = monomial
            factors = Affine.of_node(number, factors.terms[number].width, self.build.like).rows(
                columns
            )
            entries = entries._replace(coefficient=entries.coefficient * weights[:, entries.row])
        firsts, kinds = distinct_rows([factors])
        pairs, places = (entries.multiplier * len(firsts) + kinds[entries.row]).unique(
            return_inverse=True
        )
        earlier, new = (
            self.multipliers.rows(pairs // len(firsts)),
            factors.rows(firsts[pairs % len(firsts)]),
        )
        table = Affine.cat([self.multipliers, self.build.product(earlier.pruned(), new)])
        firsts, kinds = distinct_rows([table])
        entries = entries._replace(multiplier=kinds[self.multipliers.size + places])
        self.multipliers = table.rows(firsts)  # which keeps the earlier ones in their places
        return entries

    def rest(self, x: Affine) -> Affine:
        """x where all atoms are 0, in nodes whose entries all differ."""
        total = Affine(x.offset, {})
        for number, t in x.terms.items():
            if number == INPUT:
                weights = t.weights * ~self.dependence.chosen[t.listed()]
                total = (
                    total
                    + Affine(
                        0 * x.offset[:1], {INPUT: Linear(weights, t.columns, t.width)}
                    ).pruned()
                )
            elif not is_zero(t.weights):
                own = Affine(0 * x.offset[:1], {number: t})
                total = total + own.substituted({number: self._without_atoms(number)}).pruned()
        return total

    def _without_atoms(self, number: int) -> Affine:
        rest = self.rest_of_node(number)
        return rest.where(~self._masks[number][None], 0.0) if number in self._masks else rest

    def rest_of_node(self, number: int) -> Affine:
        if number not in self._rest:
            node = self.build.nodes[number]
            args = [self.rest(arg) for arg in node.args]
            if node.rule.entrywise:
                firsts, kinds = distinct_rows(args := [arg.stretched(node.size) for arg in args])
                made = self.build.apply(node.rule, *(arg.rows(firsts) for arg in args))
                self._rest[number] = made.stretched(len(firsts)).rows(kinds).pruned()
            else:
                self._rest[number] = self.build.node(node.rule, *args)
        return self._rest[number]

    def summed(
        self, entries: Entries, places: Tensor, size: int, multipliers: Affine | None = None
    ) -> Affine:
        """The sums of the entries' coefficients times their multipliers, at their `places`."""
        multipliers = multipliers or self.multipliers
        pairs, kinds = (places * multipliers.size + entries.multiplier).unique(return_inverse=True)
        sums = entries.coefficient.new_zeros(len(entries.coefficient), len(pairs)).index_add_(
            1, kinds, entries.coefficient
        )
        rows, within = expand_counts(torch.bincount(pairs // multipliers.size, minlength=size))
        columns = rows.new_zeros(size, int(within.max()) + 1 if len(rows) else 1)
        require_room(columns.numel(), rows.device, len(sums))
        weights = sums.new_zeros(len(sums), *columns.shape)
        columns[rows, within], weights[:, rows, within] = pairs % multipliers.size, sums
        picked = Affine(
            sums.new_zeros(1, size), {INPUT: Linear(weights, columns, multipliers.size)}
        )
        return picked.substituted({INPUT: multipliers}).pruned()
