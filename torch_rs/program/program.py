"""A simplified graph with one output: its values, and planes and levels above it on boxes.

The plane is the linear relaxation of neural-network verifiers (CROWN, Zhang et al. 2018). A forward
pass gives each node's value at a point of the box. A reverse pass is backpropagation with the
rules' slopes in place of derivatives, and adds up their slack.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import HUGE, MOST_FINITE, OVERFLOW
from torch_rs.program.affine import INPUT, Affine, Range
from torch_rs.program.rules.curves import Curve
from torch_rs.program.rules.rule import ROUNDING, Disc, Rule

_SATURATED = HUGE / 1e8  # above the square of any point, and below an infinity's modest multiples


_Values = tuple[dict[int, Tensor], dict[int, list[Tensor]]]  # each node's value, and its operands


class Node(NamedTuple):
    rule: Rule
    args: tuple[Affine, ...]

    @property
    def size(self) -> int:
        return self.rule.size(*(arg.size for arg in self.args))

    @property
    def flaw(self) -> str | None:
        return self.rule.flaw_with(*(bool(arg.terms) for arg in self.args))


class Plane(NamedTuple):
    """On its box, f(z) ≤ height + slope·(z - point) + error·|z - point|."""

    value: Tensor  # f(point)
    height: Tensor  # infinite if there is no such plane
    slope: Tensor
    error: Tensor  # of the slope
    touches: bool  # whether every node's curvature helped, so that it is the tangent

    def summed(self) -> "Plane":
        """Along the first dimension, over which the boxes and points are the same."""
        value, height, slope, error = (part.sum(0, keepdim=True) for part in self[:4])
        return Plane(value, height, slope, error, self.touches)


class Intervals:
    """The ranges of the nodes on boxes. Each is computed when it is first needed."""

    def __init__(self, nodes: dict[int, Node], box: Range, rounding: float = ROUNDING) -> None:
        self._nodes, self._known, self._rounding = nodes, {INPUT: box}, rounding
        self._of_args: dict[int, list[Range]] = {}

    @property
    def used(self) -> bool:
        return bool(self._of_args)

    def of_args(self, number: int) -> list[Range]:
        if number not in self._of_args:
            rule, args = self._nodes[number]
            self._of_args[number] = [self.of(arg, rule) for arg in args]
        return self._of_args[number]

    def of(self, expression: Affine, rule: Rule | None = None) -> Range:
        """As the operand of `rule`."""
        for number in sorted(ancestry(self._nodes, [expression], self._known)):
            self._known[number] = self._nodes[number].rule.interval(*self.of_args(number))
        if rule is not None and rule.literal:
            return expression.literally_between(self._known.__getitem__, ROUNDING * rule.rounded)
        return expression.between(self._known.__getitem__, self._rounding)

    def overflow(self) -> Tensor:
        """Where some node overflows on all of the box."""
        smooth = (n for n in self._known if n == INPUT or not self._nodes[n].rule.literal)
        return sum((self._known[n][0] >= HUGE).any(-1) for n in smooth) > 0  # type: ignore[return-value]


def ancestry(nodes: dict[int, Node], expressions: list[Affine], skipped: object = ()) -> set[int]:
    """The nodes that the expressions need, without the input and those behind `skipped` ones."""
    found, pending = set(), list(expressions)
    while pending:
        for number in pending.pop().terms:
            if number != INPUT and number not in found and number not in skipped:  # type: ignore[operator]
                found.add(number)
                pending += nodes[number].args
    return found


@dataclass(frozen=True, eq=False)
class Program:
    """Points and the corners of boxes are `(..., dimension)`, and broadcast with its tensors."""

    nodes: dict[int, Node]  # each after those that it needs
    output: Affine
    dimension: int

    def tensors(self) -> Iterator[Tensor]:
        for expression in (*(a for node in self.nodes.values() for a in node.args), self.output):
            yield from expression.tensors()

    def map(self, change: Callable[[Tensor], Tensor]) -> "Program":
        nodes = {
            n: Node(node.rule, tuple(a.map(change) for a in node.args))
            for n, node in self.nodes.items()
        }
        return Program(nodes, self.output.map(change), self.dimension)

    def take(self, elements: Tensor) -> "Program":
        """For a program with one leading dimension."""
        if self._is_shared:
            return self
        return self.map(
            lambda tensor: tensor if len(tensor) == 1 else tensor.index_select(0, elements)
        )

    @cached_property
    def _is_shared(self) -> bool:
        return all(len(tensor) == 1 for tensor in self.tensors())

    @cached_property
    def width(self) -> int:
        """The numbers in its largest node. One that `mixes` cuts its constants into own chunks."""
        sizes = (
            arg.size // 16 if rule.mixes and not arg.terms else arg.size
            for rule, args in self.nodes.values()
            for arg in args
        )
        return max([self.dimension, *sizes])

    @cached_property
    def cost(self) -> float:
        """Of one point, in numbers. A long program costs more than its width."""
        return max(self.width / 2, self.work / 4)

    @cached_property
    def work(self) -> int:
        """The numbers that it computes for one point."""
        return self.dimension + sum(
            rule.work(*(a.size for a in args)) for rule, args in self.nodes.values()
        )

    @property
    def flaw(self) -> str | None:
        """Why it has values alone, and no bounds."""
        return next(filter(None, (node.flaw for node in self.nodes.values())), None)

    def jump_tensors(self) -> list[Tensor] | None:
        """What sets the places of its jumps, or None if it has no jump."""
        steps = [arg for node in self.nodes.values() if node.rule.literal for arg in node.args]
        behind = [arg for number in ancestry(self.nodes, steps) for arg in self.nodes[number].args]
        return [tensor for expression in steps + behind for tensor in expression.tensors()] or None

    def _forward(self, x: Tensor) -> _Values:
        values, args = {INPUT: x}, {}
        for number, node in self.nodes.items():
            args[number] = [
                arg.literally_at(values) if node.rule.literal else arg.at(values)
                for arg in node.args
            ]
            values[number] = node.rule.value(*args[number])
        return values, args

    def values(self, x: Tensor) -> Tensor:
        """All entries of the output, which may lack the dimensions of x."""
        return self.output.at(self._forward(x)[0])

    def __call__(self, x: Tensor) -> Tensor:
        values = self.values(x)[..., 0]
        values = values.expand(torch.broadcast_shapes(values.shape, x.shape[:-1]))
        return values.masked_fill(values.abs() > OVERFLOW, -math.inf)

    def saturates(self, x: Tensor) -> Tensor:
        """Where a finite stand-in for an infinity goes into a curve, whose value is then off."""
        args, found = self._forward(x)[1], torch.zeros_like(x[..., 0], dtype=torch.bool)
        for number, node in self.nodes.items():
            if isinstance(node.rule, Curve):
                found = found | (args[number][0].abs() > _SATURATED).any(-1)
        return found

    def intervals(self, low: Tensor, high: Tensor) -> Intervals:
        return Intervals(self.nodes, (low, high))

    def plane(
        self,
        point: Tensor,
        intervals: Intervals,
        sign: int = 1,
        forward: _Values | None = None,
        slacks: dict[int, Tensor] | None = None,
    ) -> Plane:
        """Above `sign` times the function. `point` is in the box of `intervals`.

        Each node's slack is put into `slacks`.
        """
        values, args = forward or self._forward(point)
        value = sign * self.output.at(values)[..., 0]
        weights: dict[int, Tensor] = {INPUT: torch.zeros_like(point)}
        size, error, slack = self.output.offset[..., 0].abs(), torch.zeros_like(point), 0 * value

        def pass_on(expression: Affine, weight: Tensor) -> None:
            nonlocal error
            weight = weight.sum(-1, keepdim=True) if expression.size == 1 else weight
            for number, linear in expression.terms.items():
                share = linear.transposed(weight)
                weights[number] = weights[number] + share if number in weights else share
                if number == INPUT:
                    error = error + linear.transposed(weight.abs(), linear.weights.abs())

        pass_on(self.output, point.new_full((1,), sign))
        touches = True
        for number, (rule, expressions) in reversed(self.nodes.items()):
            if number not in weights:  # it only feeds a jump
                continue
            weight, own = weights.pop(number), values[number]

            def ranges(number: int = number) -> list[Range]:
                nonlocal touches
                touches = False
                return intervals.of_args(number)

            slopes, gap = rule.relax(weight, own, args[number], ranges)
            size = size + _unless_unused(weight, (weight * own).abs_()).sum(-1)
            if gap is not None:
                slack = slack + (gap := _unless_unused(weight, gap).sum(-1))
                if slacks is not None:
                    slacks[number] = gap
            for expression, slope in zip(expressions, slopes, strict=False):
                pass_on(
                    expression,
                    slope if slope.shape[-1] != weight.shape[-1] else _unless_unused(weight, slope),
                )
        slope = weights[INPUT]
        height = value + slack + ROUNDING * (size + slack + (error * point.abs()).sum(-1))
        sound = (height + slope.sum(-1) + error.sum(-1)).isfinite() & (size < MOST_FINITE)
        height = height.masked_fill(~sound, math.inf)
        slope, error = (
            part.masked_fill(~sound[..., None], 0.0) for part in (slope, ROUNDING * error)
        )
        return Plane(value, height, slope, error, touches)

    def level(self, intervals: Intervals) -> Range:
        """The least and the greatest value by the intervals alone."""
        low, high = (end[..., 0] for end in intervals.of(self.output))
        # Where all points overflow and the infinities conflict, we take the density for 0.
        lost = (high < -OVERFLOW) | ((high > OVERFLOW) & intervals.overflow())
        return low.masked_fill(lost | (low < -OVERFLOW), -math.inf), high.masked_fill(
            lost, -math.inf
        )

    def rest_on_disc(self, centre: Tensor, radius: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """For one unknown: how far, on a complex disc, it may lie from its tangent at the centre.

        Here "it" is the analytic function that the program is between `low` and `high`.
        """
        (values, args), intervals = self._forward(centre), self.intervals(low, high)
        steps, rests = {INPUT: radius}, {INPUT: torch.zeros_like(radius)}

        def disc(expression: Affine, value: Tensor) -> Disc:
            step = rest = torch.zeros_like(value)
            for number, t in expression.terms.items():
                step, rest = (
                    step + t.apply(steps[number]),
                    rest + t.apply(rests[number], t.weights.abs()),
                )
            return Disc(value, step, rest)

        smooth = [a for node in self.nodes.values() if not node.rule.literal for a in node.args]
        needed = {number for expression in (*smooth, self.output) for number in expression.terms}
        for number, (rule, expressions) in self.nodes.items():
            if number in needed or not rule.literal:
                discs = [] if rule.literal else list(map(disc, expressions, args[number]))
                found = rule.on_disc(values[number], discs, partial(intervals.of_args, number))
                lost = ~(found.radius < OVERFLOW)
                steps[number], rests[number] = (
                    torch.where(lost, other, own).expand(values[number].shape)
                    for own, other in ((found.step, 0.0), (found.rest, HUGE))
                )
        return disc(self.output, self.output.at(values) + 0 * centre).rest[..., 0]

    def bounds(
        self, low: Tensor, high: Tensor, point: Tensor, summed: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """On finite boxes: a level below, a level above, and the value at `point`.

        If `summed`, they are for the sum along the first dimension, in which slopes cancel.
        """

        def top(plane: Plane) -> Tensor:
            steps = (low - point, high - point)
            rise = torch.maximum(*(plane.slope * step + plane.error * step.abs() for step in steps))
            return (plane.height + rise.sum(-1)).nan_to_num(math.inf, math.inf, -math.inf)

        intervals = self.intervals(low, high)
        least, most = self.level(intervals)
        forward = self._forward(point)
        below, above = (self.plane(point, intervals, sign, forward) for sign in (-1, 1))
        least, most, value = least.maximum(-top(below)), most.minimum(top(above)), above.value
        if summed:
            parts = least.minimum(most), most.clamp(max=HUGE / len(most)), value
            least, most, value = (part.sum(0, keepdim=True) for part in parts)
            least, most = least.fmax(-top(below.summed())), most.fmin(top(above.summed()))
        return least.minimum(most), most, value


def _unless_unused(weight: Tensor, values: Tensor) -> Tensor:
    """A branch that is not taken has no weight, and may be NaN."""
    return values if values.sum().isfinite() else torch.where(weight == 0, 0.0, values)
