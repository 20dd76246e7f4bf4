"""A function's tensor operations, recorded once so that they can be replayed or bounded."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, vectorised

aten = torch.ops.aten

_STAIRCASES = {aten.floor, aten.ceil, aten.round, aten.trunc, aten.sign, aten.sgn}
_STAIRCASES |= {aten.floor_divide, aten.heaviside}


class NoProof(Exception):
    """Its text completes "the function has no proved bound, because it ..."."""

    line: str | None = None  # of the user's code, where that has read a value
    cure: str | None = None  # a sentence, if an array in that line is the cause

    def in_full(self) -> str:
        """With the line and its remedy, as whole sentences."""
        if not (self.line or self.cure):
            return f"{self}."
        cure = self.cure or "Use torch.where for a branch, and a mask for a slice."
        return f"{self}{f', at `{self.line}`' * bool(self.line)}. {cure}"


class Slot(NamedTuple):
    """A value that depends on the inputs."""

    number: int
    shape: torch.Size
    dtype: torch.dtype
    on_unknown: bool  # or else only on the arguments of a batch element

    @property
    def is_atomic(self) -> bool:
        return True


@dataclass
class Constant:
    """A value that depends on no input. It keeps its graph to the parameters behind it."""

    tensor: Tensor
    seen: Any = None  # a copy from the time of the recording, since the tensor may be overwritten


class Step(NamedTuple):
    op: Any
    args: Any
    kwargs: dict[str, Any]
    results: list[Slot]

    def operands(self) -> list[Slot]:
        return [
            part for part in leaves(self[1:3] if self.kwargs else self.args) if type(part) is Slot
        ]

    def arguments(self) -> dict[str, Any]:
        """All that the operation takes, by name. The dispatcher leaves out the defaults."""
        named = dict(_defaults(self.op))
        named.update(zip(named, self.args, strict=False), **self.kwargs)
        return named

    @property
    def jumps(self) -> bool:
        """Whether its result moves in steps, so that the last digit of an operand can matter."""
        dtype, packet = self.results[0].dtype, self.op.overloadpacket
        if not (dtype.is_floating_point or dtype.is_complex) or packet in _STAIRCASES:
            return True
        return self.kwargs.get("rounding_mode") is not None


class Demand(NamedTuple):
    """In which form values are needed.

    What feeds a jump is `literal`: computed as the function did it, in its order and its dtypes.
    The rest is `smooth`: a formula on the reals, which may be widened and rewritten.
    """

    smooth: set[Slot]
    literal: set[Slot]


Rounding = Callable[[Step, list[Any], Tensor], Tensor]  # changes a result, given its operands


_PLAIN = {Slot, Constant, Tensor, int, float}


def mapped(change: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, (list, tuple)) and type(value) is not Slot:
        return [mapped(change, part) for part in value]
    if type(value) is dict:
        return {name: mapped(change, part) for name, part in value.items()}
    return change(value)


def leaves(value: Any) -> list[Any]:
    found: list[Any] = []
    _gather((value,), found)
    return found


def _gather(parts: Iterable[Any], found: list[Any]) -> None:
    for part in parts:
        if (kind := type(part)) in _PLAIN:
            found.append(part)
        elif isinstance(part, (list, tuple)):
            _gather(part, found)
        elif kind is dict:
            _gather(part.values(), found)
        else:
            found.append(part)


@cache
def is_random(op: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in op.tags


@cache
def _defaults(op: Any) -> dict[str, Any]:
    return {argument.name: argument.default_value for argument in op._schema.arguments}


def widened(value: Any) -> Any:
    """Floats, and float dtypes, as float64."""
    if isinstance(value, Tensor):
        return value.to(WORK) if value.is_floating_point() else value
    return WORK if isinstance(value, torch.dtype) and value.is_floating_point else value


@dataclass
class Recording:
    """The first input is the unknown, and the others are the arguments of one batch element."""

    inputs: list[Slot]
    steps: list[Step]
    outputs: list[Slot | Constant]
    literal: bool = False  # whether the outputs themselves feed a jump

    def only(self, outputs: Sequence[Slot | Constant]) -> "Recording":
        """The steps that these values need."""
        needed, kept = {output for output in outputs if isinstance(output, Slot)}, []
        for step in reversed(self.steps):
            if not needed.isdisjoint(step.results):
                kept.append(step)
                needed.update(step.operands())
        return Recording(self.inputs, kept[::-1], list(outputs))

    def demand(self, guards: Callable[[Step], bool] = lambda step: False) -> Demand:
        """A step that `guards` is smooth but for a jump inside it, and needs both forms."""
        demand = Demand(set(), set())
        demand[self.literal].update(slot for slot in self.outputs if isinstance(slot, Slot))
        for step in reversed(self.steps):
            smooth, literal = (not slots.isdisjoint(step.results) for slots in demand)
            if is_random(step.op):  # it is replayed in float64 alone
                demand.smooth.update(step.operands() if smooth or literal else ())
                continue
            if step.jumps and (smooth or literal):
                demand.literal.update(step.results)
                smooth, literal = False, True
            if smooth:
                demand.smooth.update(step.operands())
            if literal or (smooth and guards(step)):
                demand.literal.update(step.operands())
        return demand

    def constants(self) -> list[Tensor]:
        parts = leaves([[step[1:3] for step in self.steps], self.outputs])
        return [part.tensor for part in parts if isinstance(part, Constant)]

    def detached(self) -> "Recording":
        """With constants that have neither a graph nor a copy."""

        def own(part: Any) -> Any:
            return Constant(part.tensor.detach()) if type(part) is Constant else part

        steps = [
            Step(s.op, mapped(own, s.args), mapped(own, s.kwargs), s.results) for s in self.steps
        ]
        return Recording(self.inputs, steps, mapped(own, self.outputs), self.literal)

    def jumps(self) -> "Recording":
        """The steps that set where it jumps as the unknown moves."""
        slots = [step.results[0] for step in self.steps if step.jumps or _wraps(step)]
        return self.only([slot for slot in slots if slot.on_unknown])

    @cached_property
    def eps(self) -> float:
        """The rounding of its narrowest floats."""
        dtypes = {slot.dtype for step in self.steps for slot in step.results}
        return max(torch.finfo(d).eps for d in (*dtypes, WORK) if d.is_floating_point)

    def matches(self, other: "Recording") -> bool:
        """Whether it is the same function."""
        ours, theirs = (list(leaves([r.steps, r.outputs])) for r in (self, other))
        return len(ours) == len(theirs) and all(map(_same, ours, theirs))

    def replay(self, *inputs: Tensor, rounding: Rounding | None = None) -> list[Tensor]:
        """The outputs in float64, for one point. `rounding` applies to the smooth steps."""
        smooth = dict(zip(self.inputs, map(widened, inputs), strict=True))
        literal = {
            slot: x.to(slot.dtype) for slot, x in smooth.items() if slot in self._demand.literal
        }

        def as_it_was(part: Any) -> Any:
            part = part.tensor if isinstance(part, Constant) else part
            return literal[part] if isinstance(part, Slot) else part

        def wide(part: Any) -> Any:
            part = part.tensor if isinstance(part, Constant) else part
            return smooth[part] if isinstance(part, Slot) else widened(part)

        for step in self.steps:
            is_smooth, is_literal = (not slots.isdisjoint(step.results) for slots in self._demand)
            if is_random(step.op):
                results = _drawn(step, mapped(wide, step.args), mapped(wide, step.kwargs), inputs)
                smooth.update(zip(step.results, results, strict=True))
                literal.update((slot, smooth[slot].to(slot.dtype)) for slot in step.results)
                continue
            if is_literal:
                results = _called(step, *mapped(as_it_was, step[1:3]))
                literal.update(zip(step.results, results, strict=True))
            if is_smooth and not step.jumps:
                args, kwargs = mapped(wide, step[1:3])
                results = _called(step, args, kwargs)
                results = [rounding(step, args, r) for r in results] if rounding else results
            if is_smooth:
                smooth.update(zip(step.results, map(widened, results), strict=True))
        return [widened((as_it_was if self.literal else wide)(part)) for part in self.outputs]

    def replay_as_it_was(self, *inputs: Tensor) -> list[Tensor]:
        """The outputs in their own dtypes, for one point. The first input is a 0.

        Under `vmap`, that 0 carries the batch into the operands of a draw.
        """
        values = dict(zip(self.inputs, inputs, strict=True))

        def value(part: Any) -> Any:
            part = part.tensor if isinstance(part, Constant) else part
            return values[part] if isinstance(part, Slot) else part

        def own(part: Any) -> Any:
            return part + inputs[0].to(part.dtype) if isinstance(part, Tensor) else part

        for step in self.steps:
            args, kwargs = mapped(value, step[1:3])
            args = mapped(own, args) if is_random(step.op) else args
            values.update(zip(step.results, _called(step, args, kwargs), strict=True))
        return mapped(value, self.outputs)

    def replay_many(self, *inputs: Tensor) -> list[Tensor]:
        """`replay` along the first dimension of all inputs."""
        return vectorised(self.replay, *inputs, randomness="different")

    def rows_for(self, batches: Sequence[Tensor], elements: Tensor) -> list[Tensor]:
        """The inputs after the first, for these elements. Those that it never reads are empty."""
        read = {*(slot for step in self.steps for slot in step.operands())}
        read.update(slot for slot in self.outputs if isinstance(slot, Slot))
        return [
            batch[elements] if slot in read else elements.new_empty(len(elements), 0)
            for slot, batch in zip(self.inputs[1:], batches, strict=True)
        ]

    @cached_property
    def _demand(self) -> Demand:
        return self.demand()


def _wraps(step: Step) -> bool:
    return step.op.overloadpacket in (aten.remainder, aten.fmod, aten.frac, aten.threshold)


def _called(step: Step, args: list[Any], kwargs: dict[str, Any]) -> list[Tensor]:
    viewing = step.op in (aten.view.default, aten._unsafe_view.default)
    return list(leaves((aten.reshape.default if viewing else step.op)(*args, **kwargs)))


def _drawn(step: Step, args: list[Any], kwargs: Any, inputs: Sequence[Tensor]) -> list[Tensor]:
    if step.op._schema.is_mutable:  # each point needs a tensor of its own
        args[0] = torch.zeros_like(args[0]) + inputs[0].sum() * 0
    elif step.op is aten.binomial.default:  # which under vmap batches its first operand alone
        args = [arg + inputs[0].sum() * 0 for arg in args]
    elif "dtype" in str(step.op._schema):
        kwargs["dtype"] = kwargs.get("dtype") or WORK
    return list(map(widened, _called(step, args, kwargs)))


def _same(first: Any, second: Any) -> bool:
    if not (isinstance(first, Constant) and isinstance(second, Constant)):
        return first is second or first == second or (first != first and second != second)
    kinds = [(t.shape, t.dtype, t.device, t.requires_grad) for t in (first.tensor, second.tensor)]
    one, other = first.seen, second.seen
    return kinds[0] == kinds[1] and bool(((one == other) | ((one != one) & (other != other))).all())
