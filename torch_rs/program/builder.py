"""Builds a graph of rules and affine maps, through the rewrites."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_rs.engine.limits import poll
from torch_rs.program.affine import INPUT, Affine, Linear, Range, are_equal
from torch_rs.program.dependence import distinct_rows, entries_behind, rows_behind
from torch_rs.program.program import Intervals, Node, Program, ancestry
from torch_rs.program.rewrites.rewrite import REWRITES, Operand
from torch_rs.program.rules import curves
from torch_rs.program.rules.combinations import MAXIMUM, PRODUCT, SELECT
from torch_rs.program.rules.curves import ABS, EXP, LOG, LOG1P, Curve
from torch_rs.program.rules.pick import Pick
from torch_rs.program.rules.rule import Rule, capped
from torch_rs.recording.func_wrappers import wants_gradient
from torch_rs.recording.recording import NoProof

_MAX_NODES, _SHALLOW = 600, 12
_MANY_ROWS = 64
_SCANNED = 32  # nodes. Any later one is found by its fingerprint, which costs a host read


class Builder:
    """`low` and `high`, `(elements or 1, dimension)`, hold all points that will be asked about."""

    most_nodes = _MAX_NODES  # any beyond the usual must be shallow, as those of a loop over sites
    is_whitened = False  # whether its coordinates are those of a hat's boxes

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.nodes: dict[int, Node] = {}
        self._later, self._depths = dict[float, list[int]](), {INPUT: 0}
        self.like, self.box, self.dimension = low, (low, high), low.shape[-1]
        self.unknown = Affine.of_node(INPUT, self.dimension, low)
        self._intervals = Intervals(self.nodes, (capped(low), capped(high)), rounding=0.0)

    def constant(self, value: Tensor | float) -> Affine:
        return Affine(
            capped(value if isinstance(value, Tensor) else self.like.new_full((1, 1), value)), {}
        )

    def node(self, rule: Rule, *args: Affine) -> Affine:
        """An operation as it stands. Equal ones share a node, and so do equal entries."""
        size = rule.size(*(arg.size for arg in args))
        if not any(arg.terms for arg in args):
            value = rule.value(*(arg.offset for arg in args))
            return Affine(value if rule.literal else capped(value), {}).stretched(size)
        if rule.entrywise:
            args = tuple(arg.shared() for arg in args)
        many = len(self.nodes) >= _SCANNED
        alike = self._later.setdefault(sum(map(_fingerprint, args)), []) if many else []
        for number in (*range(1, min(len(self.nodes), _SCANNED) + 1), *alike):
            node = self.nodes[number]
            if node.rule == rule and all(map(Affine.equals, node.args, args)):
                return Affine.of_node(number, node.size, self.like).stretched(size)
        depth = 1 + max((self._depths[n] for arg in args for n in arg.terms), default=0)
        if len(self.nodes) >= (most := self.most_nodes if depth <= _SHALLOW else _MAX_NODES):
            raise NoProof(f"has over {most:,} operations that are not affine")
        poll()
        number = len(self.nodes) + 1
        node = self.nodes[number] = Node(rule, args)
        alike.append(number)
        self._depths[number] = depth
        return Affine.of_node(number, node.size, self.like).stretched(size)

    def range(self, x: Affine, rule: Rule | None = None) -> Range:
        with torch.no_grad():
            return self._intervals.of(x, rule)

    def is_nonnegative(self, x: Affine) -> bool:
        return bool((self.range(x)[0] >= 0).all())

    def _rewritten(self, operation: str, *operands: Affine | float) -> Affine | None:
        args = [Operand(self, x) if isinstance(x, Affine) else x for x in operands]
        return next(filter(None, (rewrite(*args) for rewrite in REWRITES[operation])), None)

    def apply(self, rule: Rule, *args: Affine) -> Affine:
        """Any operation, through its rewrites."""
        if isinstance(rule, Curve) and rule.exponent is not None:
            return self.power(args[0], rule.exponent)
        operations: dict[Rule, Callable[..., Affine]] = {
            LOG: self.log,
            LOG1P: self.log1p,
            ABS: self.abs,
            PRODUCT: self.product,
            MAXIMUM: self.maximum,
            SELECT: self.select,
        }
        if isinstance(rule, Pick):
            return self.pick(rule, *args)
        if rule.literal:
            return self.literal(rule, *args)
        if rule is curves.VALID and self.is_nonnegative(args[0]):
            return self.constant(0.0).stretched(args[0].size)
        if rule is curves.LGAMMA:
            return self._once_for_each_row(rule, args[0])
        return operations[rule](*args) if rule in operations else self.node(rule, *args)

    def _once_for_each_row(self, rule: Rule, x: Affine) -> Affine:
        """For a slow curve of a few parameters that a plate has repeated."""
        if x.size > _MANY_ROWS and x.terms and not any(map(wants_gradient, x.tensors())):
            firsts, kinds = distinct_rows([x])
            if 2 * len(firsts) < len(kinds):
                return self.node(rule, x.rows(firsts)).rows(kinds)
        return self.node(rule, x)

    def log(self, x: Affine) -> Affine:
        return self._rewritten("log", x) or self._once_for_each_row(LOG, x)

    def log1p(self, x: Affine) -> Affine:
        return self._rewritten("log", x + 1.0) or self.node(LOG1P, x)

    def abs(self, x: Affine) -> Affine:
        return self._rewritten("abs", x) or self.node(ABS, x)

    def maximum(self, x: Affine, y: Affine) -> Affine:
        return self._rewritten("maximum", x, y) or self.node(MAXIMUM, x, y)

    def product(self, x: Affine, y: Affine) -> Affine:
        size = max(x.size, y.size)
        x, y = x.stretched(size), y.stretched(size)
        if not (x.terms and y.terms):
            return x * y.offset if x.terms else y * x.offset
        return self._rewritten("product", x, y) or self.node(PRODUCT, x, y)

    def power(self, x: Affine, exponent: float) -> Affine:
        if exponent in (0, 1):
            return x if exponent else self.constant(torch.ones_like(x.offset))
        if rewritten := self._rewritten("power", x, exponent):
            return rewritten
        nonnegative = exponent != 2 and (exponent % 1 != 0 or self.is_nonnegative(x))
        return self.node(curves.power(float(exponent), nonnegative), x)

    def raised(self, x: Affine, exponent: Affine) -> Affine:
        """`x ** exponent` for exponents that may differ, or depend on the unknown."""
        values = exponent.offset
        if not (exponent.terms or wants_gradient(values)):
            distinct = values.unique()
            if len(distinct) == 1:
                return self.power(x, float(distinct))
            if len(distinct) <= 16 and are_equal(distinct, distinct.round().abs()):
                terms = [
                    self.power(x, power) * (values == power).to(values)
                    for power in distinct.tolist()
                ]
                return sum(terms[1:], terms[0])
        if not self.is_nonnegative(x):
            raise NoProof("raises a base that may be negative to varying powers")
        return self.node(EXP, self.product(self.log(x), exponent))

    def literal(self, rule: Rule, *args: Affine) -> Affine:
        """A node, or the constant that it is on all of the box."""
        node = self.node(rule, *args)
        if node.terms:
            least, most = self.range(node, rule)
            if are_equal(least, most) and least.isfinite().all():
                return Affine(least, {})
        return node

    def valid(self, margins: Affine) -> Affine:
        """One number: 0, or NaN where any margin is negative."""
        doubtful = (~(self.range(margins)[0] >= 0)).any(0).nonzero()[:, 0]
        if not len(doubtful):
            return self.constant(0.0)
        return self.node(curves.VALID, margins.rows(doubtful)).summed(len(doubtful))

    def select(self, condition: Affine, x: Affine, y: Affine) -> Affine:
        size, chosen = max(condition.size, x.size, y.size), condition.offset > 0.5
        if condition.terms:
            return self.node(SELECT, condition, self._rewritten("branch", x) or x, y)
        if chosen.all() or not chosen.any():
            return (x if chosen.all() else y).stretched(size)
        return self.masked(x.stretched(size), chosen) + self.masked(y.stretched(size), ~chosen)

    def pick(self, rule: Pick, index: Affine, options: Affine) -> Affine:
        if index.terms or not options.terms:
            return self.node(rule, index, options)
        return options.where(rule.between(index.offset, index.offset), 0.0).summed(rule.group)

    def masked(self, x: Affine, kept: Tensor) -> Affine:
        """0 for the entries that are not `kept`. What only they need is made harmless too.

        It may be NaN, as for a hidden row without covariates, and a weight of 0 would pass that on.
        """
        if any(map(wants_gradient, self.program(x).tensors())):  # a weight of 0 may have one
            return self.node(SELECT, Affine(kept.to(self.like), {}), x, self.constant(0.0))
        x = x.where(kept, 0.0)
        made, needed = {INPUT: self.unknown}, entries_behind(self.nodes, [x])
        for number in sorted(needed.keys() - {INPUT}):
            rule, args = self.nodes[number]
            rows = (rows_behind(rule, needed[number], arg) for arg in args)
            harmless = (a if r.all() else a.where(r, 1.0) for a, r in zip(args, rows, strict=True))
            made[number] = self.node(rule, *(arg.substituted(made) for arg in harmless))
        return x.substituted(made)

    # Whole programs

    def rebuilt(self, nodes: dict[int, Node], outputs: list[Affine], x: Affine) -> list[Affine]:
        """Expressions in these nodes, with x in the place of their unknown."""
        made = {INPUT: x}
        for number in sorted(ancestry(nodes, outputs)):
            node = nodes[number]
            args = (arg.substituted(made).pruned() for arg in node.args)
            made[number] = self.apply(node.rule, *args).stretched(node.size)
        return [output.substituted(made).pruned() for output in outputs]

    def inline(self, program: Program, x: Affine, copies: int = 1) -> Affine:
        """The sum of `copies` of a program at x. Its tensors are `(copies, elements or 1, ...)`."""
        made, first = {INPUT: x}, torch.arange(copies, device=x.offset.device)[:, None, None]

        def rebuilt(expression: Affine, size: int) -> Affine:
            terms = {}
            for number, t in expression.terms.items():
                columns = (t.listed() + first * (t.width * (number != INPUT))).flatten(0, 1)
                terms[number] = Linear(
                    t.weights.transpose(0, 1).flatten(1, 2), columns, made[number].size
                )
            total = Affine(expression.offset.transpose(0, 1).flatten(1), terms).substituted(made)
            if copies == 1 or expression.size == size:
                return total
            return total.rows(first.flatten().repeat_interleave(size))

        for number, (rule, args) in program.nodes.items():
            size = max(arg.size for arg in args)
            made[number] = self.apply(rule, *(rebuilt(arg, size) for arg in args))
        return rebuilt(program.output, 1).summed(copies)

    def finished(self, output: Affine) -> Program:
        """`program`, for a sum that is complete. Its rewrites would lose a gradient."""
        if not any(map(wants_gradient, self.program(output).tensors())):
            for rewrite in REWRITES["sum"]:
                output = rewrite(Operand(self, output)) or output
        return self.program(output)

    def program(self, output: Affine) -> Program:
        def settled(x: Affine) -> Affine:
            terms: dict[int, Linear] = {n: t.settled() for n, t in x.terms.items()}
            return Affine(x.offset, terms)

        needed = sorted(ancestry(self.nodes, [output]))
        nodes = {
            n: Node(self.nodes[n].rule, tuple(map(settled, self.nodes[n].args))) for n in needed
        }
        return Program(nodes, settled(output), self.dimension)


def _fingerprint(x: Affine) -> float:
    """The same for equal expressions, unless rounding or a NaN costs them their shared node."""
    parts = (t.weights[0] * (t.listed() + math.sqrt(n + 2)).sqrt() for n, t in x.terms.items())
    return float(sum((part.sum() for part in parts), x.offset[0].sum()).detach().nan_to_num())
