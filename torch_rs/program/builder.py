"""Builds a graph, and rewrites it on the way. The rewrites decide whether tails can be bounded."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_rs.engine.limits import poll
from torch_rs.engine.magnitudes import HUGE
from torch_rs.program.affine import INPUT, Affine, Linear, Range, are_equal, is_zero
from torch_rs.program.dependence import entries_behind, rows_behind
from torch_rs.program.program import Intervals, Node, Program, ancestry
from torch_rs.program.rules import curves
from torch_rs.program.rules.combinations import MAXIMUM, PRODUCT, SCALED_SQUARE, SELECT
from torch_rs.program.rules.curves import ABS, EXP, LOG, LOG1P, SIGMOID, SOFTPLUS, SQUARE, Curve
from torch_rs.program.rules.rule import Rule, capped
from torch_rs.recording.func_wrappers import wants_gradient
from torch_rs.recording.recording import NoProof

_MAX_NODES = 600

Parts = tuple[Rule, Tensor, list[Affine]]  # an expression as offset + weights · rule(args)


class Builder:
    """`low` and `high`, `(elements or 1, dimension)`, hold all points that will be asked about."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.nodes: dict[int, Node] = {}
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
        if rule.size(1 << 20) == 1 << 20:  # it works entry by entry
            args = tuple(arg.shared() for arg in args)
        for number, node in self.nodes.items():
            if node.rule == rule and all(map(Affine.equals, node.args, args)):
                return Affine.of_node(number, node.size, self.like).stretched(size)
        if len(self.nodes) >= _MAX_NODES:
            raise NoProof(f"has over {_MAX_NODES} operations that are not affine")
        poll()
        number = len(self.nodes) + 1
        node = self.nodes[number] = Node(rule, args)
        return Affine.of_node(number, node.size, self.like).stretched(size)

    def range(self, x: Affine, rule: Rule | None = None) -> Range:
        with torch.no_grad():
            return self._intervals.of(x, rule)

    def is_nonnegative(self, x: Affine) -> bool:
        return bool((self.range(x)[0] >= 0).all())

    def parts(self, x: Affine) -> Parts | None:
        found = x.monomial()
        if found is None or found[0] == INPUT:
            return None
        (rule, args), (_, weights, columns) = self.nodes[found[0]], found
        if rule.literal or rule.size(1 << 20) != 1 << 20:
            return None
        return rule, weights, [arg.rows(columns * (arg.size > 1)) for arg in args]

    def pure(self, x: Affine) -> Parts | None:
        """`parts`, if there is no offset."""
        return self.parts(x) if is_zero(x.offset) else None

    def apply(self, rule: Rule, *args: Affine) -> Affine:
        """Any operation, through its rewrites."""
        if isinstance(rule, Curve) and rule.exponent is not None:
            return self.power(args[0], rule.exponent)
        rewrites: dict[Rule, Callable[..., Affine]] = {
            LOG: self.log,
            LOG1P: self.log1p,
            ABS: self.abs,
            PRODUCT: self.product,
            MAXIMUM: self.maximum,
            SELECT: self.select,
        }
        if rule.literal:
            return self.literal(rule, *args)
        if rule is curves.VALID and self.is_nonnegative(args[0]):
            return self.constant(0.0).stretched(args[0].size)
        return rewrites[rule](*args) if rule in rewrites else self.node(rule, *args)

    # Logarithms

    def log(self, x: Affine) -> Affine:
        return self._expanded_log(x) or self.node(LOG, x)

    def log1p(self, x: Affine) -> Affine:
        return self._expanded_log(x + 1.0) or self.node(LOG1P, x)

    def _expanded_log(self, x: Affine) -> Affine | None:
        rule, weights, args = self.parts(x) or (None, x.offset, [])
        offset, positive = x.offset, bool((weights > 0).all())
        if rule is not None and is_zero(offset) and positive:
            inner = self._log_of(rule, args)
            return inner and inner + weights.log()
        if rule is None or not (offset > 0).all():
            return None
        if rule is EXP and positive:
            return self.node(SOFTPLUS, args[0] + (weights / offset).log()) + offset.log()
        if rule is SIGMOID and is_zero(offset + weights):
            return -self.node(SOFTPLUS, args[0]) + offset.log()
        if rule in (curves.ERF, curves.TANH) and is_zero(offset - weights.abs()):
            u, scale = args[0] * weights.sign(), (2 * offset).log()
            if rule is curves.TANH:
                return -self.node(SOFTPLUS, u * -2.0) + scale
            return self.node(curves.LOG_NDTR, u * math.sqrt(2)) + scale
        return None

    def _log_of(self, rule: Rule, args: list[Affine]) -> Affine | None:
        exponent = getattr(rule, "exponent", None)
        if rule is EXP:
            return args[0]
        if rule is SIGMOID:
            return -self.node(SOFTPLUS, -args[0])
        if rule is curves.ERFC:
            return self.node(curves.LOG_NDTR, args[0] * -math.sqrt(2)) + math.log(2)
        if exponent is not None and (exponent % 1 or self.is_nonnegative(args[0])):
            return self.log(args[0]) * exponent
        if rule is PRODUCT and all(map(self.is_nonnegative, args)):
            return self.log(args[0]) + self.log(args[1])
        if rule is MAXIMUM and all(map(self.is_nonnegative, args)):
            return self.maximum(self.log(args[0]), self.log(args[1]))
        return None

    def _log_scale(self, x: Affine) -> tuple[Tensor, Affine] | None:
        """x as `weights · exp(u)`, if it is an exponential or a negative power."""
        rule, weights, args = self.pure(x) or (None, x.offset, [])
        exponent = getattr(rule, "exponent", None)
        if rule is EXP:
            return weights, args[0]
        if exponent is not None and exponent < 0 and (exponent % 1 or self.is_nonnegative(args[0])):
            return weights, self.log(args[0]) * exponent
        return None

    # Products and powers

    def product(self, x: Affine, y: Affine) -> Affine:
        size = max(x.size, y.size)
        x, y = x.stretched(size), y.stretched(size)
        if not (x.terms and y.terms):
            return x * y.offset if x.terms else y * x.offset
        if x.equals(y):
            return self.power(x, 2.0)
        first, second = self.pure(x), self.pure(y)
        if first and second and first[0] is second[0] is EXP:
            return self.node(EXP, first[2][0] + second[2][0]) * (first[1] * second[1])
        for square, other in ((first, y), (second, x)):
            if (
                square
                and square[0] in (SQUARE, SCALED_SQUARE)
                and (scale := self._log_scale(other))
            ):
                u = scale[1] if square[0] is SQUARE else scale[1] + square[2][1]
                return self.node(SCALED_SQUARE, square[2][0], u) * (square[1] * scale[0])
        return self.node(PRODUCT, x, y)

    def power(self, x: Affine, exponent: float) -> Affine:
        if exponent in (0, 1):
            return x if exponent else self.constant(torch.ones_like(x.offset))
        rule, weights, args = self.pure(x) or (None, x.offset, [])
        whole = exponent % 1 == 0
        if rule is not None and bool((weights != 0 if whole else weights > 0).all()):
            scale, inner = weights**exponent, getattr(rule, "exponent", None)
            if rule is EXP:
                return self.node(EXP, args[0] * exponent) * scale
            if inner is not None and ((whole and inner % 1 == 0) or self.is_nonnegative(args[0])):
                return self.power(args[0], inner * exponent) * scale
            if rule is ABS and exponent % 2 == 0:
                return self.power(args[0], exponent) * scale
            for r, other in (args, args[::-1]) if rule is PRODUCT and exponent == 2 else ():
                if found := self._log_scale(other):
                    return self.node(SCALED_SQUARE, r, found[1] * 2.0) * (scale * found[0] ** 2)
        nonnegative = exponent != 2 and (not whole or self.is_nonnegative(x))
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

    # Operations that the ranges often decide

    def abs(self, x: Affine) -> Affine:
        low, high = self.range(x)
        if ((low >= 0) | (high <= 0)).all():
            return x * (2 * (low >= 0).to(low) - 1)
        return self.node(ABS, x)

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

    def maximum(self, x: Affine, y: Affine) -> Affine:
        size, (low, high), (least, most) = max(x.size, y.size), self.range(x), self.range(y)
        if ((low >= most) | (most <= -HUGE)).all():
            return x.stretched(size)
        if ((least >= high) | (high <= -HUGE)).all():
            return y.stretched(size)
        return self.node(MAXIMUM, x, y)

    def select(self, condition: Affine, x: Affine, y: Affine) -> Affine:
        size, chosen = max(condition.size, x.size, y.size), condition.offset > 0.5
        if condition.terms:
            return self.node(SELECT, condition, x, y)
        if chosen.all() or not chosen.any():
            return (x if chosen.all() else y).stretched(size)
        return self.masked(x.stretched(size), chosen) + self.masked(y.stretched(size), ~chosen)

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
            rows = (rows_behind(needed[number], arg) for arg in args)
            harmless = (a if r.all() else a.where(r, 1.0) for a, r in zip(args, rows, strict=True))
            made[number] = self.node(rule, *(arg.substituted(made) for arg in harmless))
        return x.substituted(made)

    # Whole programs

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

    def program(self, output: Affine) -> Program:
        def settled(x: Affine) -> Affine:
            terms: dict[int, Linear] = {n: t.settled() for n, t in x.terms.items()}
            return Affine(x.offset, terms)

        needed = sorted(ancestry(self.nodes, [output]))
        nodes = {
            n: Node(self.nodes[n].rule, tuple(map(settled, self.nodes[n].args))) for n in needed
        }
        return Program(nodes, settled(output), self.dimension)
