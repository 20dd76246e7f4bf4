"""Integrates out the coordinates of a site that are gamma or beta given all others.

It goes by the form of the log density in a coordinate u, with p and q positive and free of u:

- p s u - q exp(s u) for a constant s, as for a gamma rate, or an inverse gamma variance;
- -p softplus(-u - c) - q softplus(u + c), as for a beta chance, or a stick of a Dirichlet.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_rs.engine.random import Generator
from torch_rs.families.family import log_beta, log_standard_gamma
from torch_rs.models.graph import FactorGraph, Reduced
from torch_rs.models.linear_forms import Demands, Dependence, LinearForms, Masks, largest_choice
from torch_rs.program.affine import INPUT, Affine, joined
from torch_rs.program.program import Program, ancestry
from torch_rs.program.rules.curves import EXP, LGAMMA, SOFTPLUS
from torch_rs.program.rules.rule import Rule


def integrate_conjugates(graph: FactorGraph) -> Reduced | None:
    total = graph.total(graph.factors)
    for name, own in reversed(graph.columns_by_site().items()):
        for rule in (EXP, SOFTPLUS):
            chosen = own & graph.in_logs
            while found := largest_choice(graph, chosen, partial(_demands, total, rule)):
                forms = LinearForms(found[0], found[1].atoms)
                law, fits = _Conjugate.of(forms, total, found[1].atoms, rule is EXP)
                if fits.all():
                    prior = graph.total([f for f in graph.factors if f.site == name])
                    before = _Conjugate.of(forms, prior, found[1].atoms, rule is EXP)[0]
                    marginal = forms.rest(total) + law.log_integral(before.second)
                    return graph.integrated(forms.dependence.chosen, marginal, law)
                chosen = forms.dependence.chosen.index_fill(0, law.columns[~fits], False)
    return None


def _demands(total: Affine, rule: Rule, dependence: Dependence) -> Demands:
    """An atom is the rule at a multiple of one chosen coordinate, plus what is free of them."""
    nodes, atoms = dependence.graph.build.nodes, {}
    for number in sorted(ancestry(nodes, [total])):
        if nodes[number].rule is rule and INPUT in (arg := nodes[number].args[0]).terms:
            direct = arg.terms[INPUT]
            used = (direct.weights != 0).any(0)
            others = Affine(arg.offset, {n: t for n, t in arg.terms.items() if n != INPUT})
            alone = ((used & dependence.chosen[direct.listed()]).sum(1) == 1) & ~dependence.of(
                others
            )
            if rule is SOFTPLUS:
                alone &= (used.sum(1) == 1) & ~Dependence(dependence.graph, ~dependence.chosen).of(
                    others
                )
            atoms[number] = alone
    return Demands([total], [], atoms)


@dataclass
class _Conjugate:
    graph: FactorGraph
    columns: Tensor
    first: Affine  # p
    second: Affine  # q
    constant: Tensor  # s or c, (elements or 1, columns)
    is_gamma: bool
    extra: Affine  # the log density's term beside those

    @classmethod
    def of(
        cls, forms: LinearForms, total: Affine, atoms: Masks, is_gamma: bool
    ) -> tuple["_Conjugate", Tensor]:
        """With the coordinates that have this form."""
        build, columns, entries = (
            forms.build,
            forms.dependence.chosen.nonzero()[:, 0],
            forms.entries(total),
        )
        count = start = len(columns)
        linear = entries.take((entries.atom < count).nonzero()[:, 0])
        slope, constants, owners = (
            forms.summed(linear, linear.atom, count),
            [build.like[:, :0]],
            [columns[:0]],
        )
        first, second = slope, build.constant(0.0) if is_gamma else -slope
        fits = torch.ones_like(columns, dtype=torch.bool)
        for number, mask in atoms.items():
            rows, arg = mask.nonzero()[:, 0], build.nodes[number].args[0]
            own = entries.take(
                ((entries.atom >= start) & (entries.atom < start + len(rows))).nonzero()[:, 0]
            )
            rows, start = rows[own.atom - start], start + len(rows)
            if not len(rows):
                continue
            inner = forms.entries(arg.rows(rows))  # one for each row
            owner, sign = inner.atom, inner.coefficient
            if is_gamma:
                factors = forms.rest_of_node(number).rows(rows)
                factors = build.product(forms.multipliers.rows(own.multiplier).pruned(), factors)
                second = second - forms.summed(
                    own._replace(multiplier=inner.row), owner, count, factors
                )
            else:
                fits[owner[(sign.abs() != 1).any(0)]] = False
                falling, rising = (
                    own._replace(coefficient=own.coefficient * (sign == s)) for s in (-1, 1)
                )
                first, second = (
                    first - forms.summed(falling, owner, count),
                    second - forms.summed(rising, owner, count),
                )
            constants.append(sign if is_gamma else sign * forms.rest(arg).rows(rows).offset)
            owners.append(owner)
        values, owner = joined(constants, 1), torch.cat(owners)
        constant = values.new_ones(len(values), count).scatter_(
            1, owner.expand(values.shape), values
        )
        fits[owner[(constant[:, owner] != values).any(0)]] = False
        first, second = (
            (first * constant.reciprocal() if is_gamma else first),
            second.stretched(count),
        )
        for low, high in map(build.range, (first, second)):
            fits &= ((low >= 0) & (high > 0)).all(0)
        extra = Affine(-constant.abs().log(), {}) if is_gamma else slope * -constant
        return cls(forms.graph, columns, first, second, constant, is_gamma, extra), fits

    def log_integral(self, before: Affine) -> Affine:
        """`before` is the prior's q. Its log stays apart, to cancel the prior's own exactly."""
        build, p, q = self.graph.build, self.first, self.second
        if self.is_gamma:
            added = (q - before).pruned()
            if before.terms and build.is_nonnegative(Affine.cat([before, added])):
                log = build.log(before) + build.log1p(
                    build.product(added, build.power(before, -1.0))
                )
            else:
                log = build.log(q)
            rest = -build.product(Affine(0 * p.offset[:1], p.terms), log) - log * p.offset
        else:
            rest = build.node(LGAMMA, q) - build.node(LGAMMA, p + q)
        return (build.node(LGAMMA, p) + rest + self.extra).summed(p.size)

    @cached_property
    def _program(self) -> Program:
        return self.graph.build.program(Affine.cat([self.first, self.second]))

    def _parameters(self, u: Tensor) -> tuple[Tensor, ...]:
        points = u[:, self.graph.coordinates]
        return self._program.values(points).expand(*points.shape[:2], -1).chunk(2, -1)

    def draw(self, u: Tensor, generator: Generator) -> None:
        p, q = self._parameters(u)
        logs = log_standard_gamma(p, p.shape, generator)
        if self.is_gamma:
            draws = (logs - q.log()) / self.constant
        else:
            draws = logs - log_standard_gamma(q, q.shape, generator) - self.constant
        u.index_copy_(1, self.graph.coordinates[:, self.columns].flatten(), draws.flatten(1))

    def log_density(self, u: Tensor) -> Tensor:
        """It is NaN where its terms are too large to cancel."""
        (p, q), x = self._parameters(u), u[:, self.graph.coordinates[:, self.columns]]
        if self.is_gamma:
            x = x * self.constant + q.log()
            each = p * x - x.exp() - p.lgamma() + self.constant.abs().log()
        else:
            each = (
                p * logsigmoid(x + self.constant)
                + q * logsigmoid(-x - self.constant)
                - log_beta(p, q)
            )
        return self.graph.by_data_set(each.masked_fill(p > 1e8, math.nan).sum(2))
