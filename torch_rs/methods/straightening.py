"""Takes a bounded value itself for a coordinate, where the likelihood is linear in it.

A regression is log-concave in its coefficients, and not in their logits. So x = sigmoid(u) or
exp(u) takes the place of u, if u enters the program only as x, as x², or through logarithms in the
final sum. The hat then ignores the bounds on x, and a proposal beyond them is rejected.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.program.affine import INPUT, Affine
from torch_rs.program.program import Node, Program
from torch_rs.program.rules.combinations import PRODUCT, RISE, SCALED_SQUARE
from torch_rs.program.rules.curves import EXP, LGAMMA, SIGMOID, SOFTPLUS
from torch_rs.targets.unconstrained import builder_for

_NO_BETTER = (PRODUCT, LGAMMA, RISE)  # rules whose bounds gain nothing from a linear operand


@dataclass
class Straightening:
    logs: Tensor  # (dimension,): where x = exp(u)
    logits: Tensor  # where x = sigmoid(u)

    @classmethod
    def of(cls, program: Program, like: Tensor) -> "Straightening":
        """All coordinates that have the form."""
        none = torch.zeros(program.dimension, dtype=torch.bool, device=like.device)
        logs, logits, barred, wanted = (none.clone() for _ in range(4))
        atoms: dict[int, tuple[Tensor, Tensor, Tensor]] = {}
        for number, node in program.nodes.items():
            if found := _atom_rows(node):
                columns, slope, plain = found
                (logs if node.rule is EXP else logits)[columns[plain]] = True
                barred[columns[~plain]] = True
                is_x = plain & (slope == 1 if node.rule is EXP else node.rule is SIGMOID)
                atoms[number] = columns, is_x, plain & ~is_x
                continue
            for place, arg in enumerate(node.args):
                helps = not (node.rule in _NO_BETTER or node.rule.literal)
                helps &= not (node.rule is SCALED_SQUARE and place)
                for source, t in arg.terms.items():
                    used = t.listed()[(t.weights != 0).any(0)]
                    if source == INPUT:
                        barred[used] = True
                    elif source in atoms:
                        columns, is_x, is_other = (part[used] for part in atoms[source])
                        (wanted if helps else barred)[columns[is_x]] = True
                        barred[columns[is_other]] = True
        chosen = wanted & ~barred & (logs != logits)
        return cls(logs & chosen, logits & chosen)

    @property
    def chosen(self) -> Tensor:
        return self.logs | self.logits

    def only(self, kept: Tensor) -> "Straightening":
        return Straightening(self.logs & kept, self.logits & kept)

    def to_x(self, u: Tensor) -> Tensor:
        return u.exp().where(self.logs, u.sigmoid().where(self.logits, u))

    def to_u(self, x: Tensor) -> Tensor:
        """Beyond the bounds it is that of a point just inside."""
        inside = x.clamp(min=1e-60)
        return inside.log().where(self.logs, inside.logit(1e-16).where(self.logits, x))

    def room(self, x: Tensor) -> Tensor:
        """To the nearer bound."""
        return x.where(self.logs, x.minimum(1 - x).where(self.logits, torch.inf))

    def program(self, old: Program, in_logs: Tensor) -> Program:
        """With the Jacobian."""
        build = builder_for(in_logs & ~self.chosen)
        x = build.unknown

        def log_of(value: Affine, kept: Tensor) -> Affine:
            if not kept.any():
                return value * 0.0
            logs = build.log(value.rows(kept.nonzero()[:, 0]).pruned())
            return logs.rows((kept.cumsum(0) - 1).clamp(min=0)).where(kept[None], 0.0)

        log, log_rest = log_of(x, self.chosen), log_of(1.0 - x, self.logits)
        made = {INPUT: x.where(~self.chosen[None], 0.0)}
        for number, node in old.nodes.items():
            found = _atom_rows(node)
            made[number] = build.apply(node.rule, *(arg.substituted(made) for arg in node.args))
            made[number] = made[number].stretched(node.size)
            if found and (own := self.chosen[found[0]] & found[2]).any():
                columns, slope, _ = found
                if node.rule is EXP:
                    forms, offset = (build.power(x, 2.0), x), node.args[0].offset
                else:
                    forms = (1.0 - x, x) if node.rule is SIGMOID else (-log, -log_rest)
                    offset = 0 * node.args[0].offset
                parts = (
                    form.rows(columns).where((own & (is_first == (slope != 1)))[None], 0.0)
                    for is_first, form in zip((True, False), forms, strict=True)
                )
                new = (next(parts) + next(parts)) * offset.where(own, 0.0).exp()
                made[number] = made[number].where(~own[None], 0.0) + new
        made[INPUT] = made[INPUT] + log - log_rest
        total = old.output.substituted(made) - (log + log_rest).summed(x.size)
        return build.finished(total.pruned())


def _atom_rows(node: Node) -> tuple[Tensor, Tensor, Tensor] | None:
    """For a curve of single coordinates: those, their slopes, and the rows that we can rewrite."""
    found = node.args[0].monomial() if node.rule in (EXP, SIGMOID, SOFTPLUS) else None
    if found is None or found[0] != INPUT:
        return None
    _, weights, columns = found
    slope = weights[0]
    if node.rule is EXP:
        plain = (slope == 1) | (slope == 2)
    else:
        plain = (slope.abs() == 1) & (node.args[0].offset == 0).all(0)
    return columns, slope, plain & (weights == slope).all(0)
