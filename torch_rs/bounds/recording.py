"""A function's tensor operations, recorded once so that they can be replayed or bounded."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.device import WORK

aten = torch.ops.aten


class NoProof(Exception):
    """Its text completes "the function has no proved bound, because it ..."."""


class Slot(NamedTuple):
    """A value that depends on the inputs."""

    number: int
    shape: torch.Size
    on_unknown: bool  # or else only on the arguments of a batch element


@dataclass
class Constant:
    """A value that depends on no input. It keeps its graph to the parameters behind it."""

    tensor: Tensor


class Step(NamedTuple):
    op: Any
    args: Any
    kwargs: dict[str, Any]
    results: list[Slot]


def mapped(change: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, dict):
        return {name: mapped(change, part) for name, part in value.items()}
    if isinstance(value, list | tuple) and not isinstance(value, Slot):
        return [mapped(change, part) for part in value]
    return change(value)


def leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple) and not isinstance(value, Slot):
        for part in value:
            yield from leaves(part)
    else:
        yield value


def is_random(op: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in op.tags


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

    def only(self, outputs: Sequence[Slot | Constant]) -> "Recording":
        """The steps that these values need."""
        needed, kept = {output for output in outputs if isinstance(output, Slot)}, []
        for step in reversed(self.steps):
            if not needed.isdisjoint(step.results):
                kept.append(step)
                needed.update(part for part in leaves(step[1:3]) if isinstance(part, Slot))
        return Recording(self.inputs, kept[::-1], list(outputs))

    def constants(self) -> list[Tensor]:
        parts = leaves([[step[1:3] for step in self.steps], self.outputs])
        return [part.tensor for part in parts if isinstance(part, Constant)]

    def matches(self, other: "Recording") -> bool:
        """Whether it is the same function."""
        ours, theirs = (list(leaves([r.steps, r.outputs])) for r in (self, other))
        return len(ours) == len(theirs) and all(map(_same, ours, theirs))

    def replay(self, *inputs: Tensor) -> list[Tensor]:
        """The outputs in float64, for one point."""
        values = dict(zip(self.inputs, map(widened, inputs), strict=True))

        def value_of(part: Any) -> Any:
            if isinstance(part, Slot):
                return values[part]
            return widened(part.tensor if isinstance(part, Constant) else part)

        for op, args, kwargs, results in self.steps:
            args, kwargs = mapped(value_of, args), mapped(value_of, kwargs)
            if is_random(op) and op._schema.is_mutable:  # each point needs a tensor of its own
                args[0] = torch.zeros_like(args[0]) + inputs[0].sum() * 0
            elif is_random(op) and "dtype" in str(op._schema):
                kwargs["dtype"] = kwargs.get("dtype") or WORK
            op = (
                aten.reshape.default if op in (aten.view.default, aten._unsafe_view.default) else op
            )
            values.update(zip(results, map(widened, leaves(op(*args, **kwargs))), strict=True))
        return [value_of(output) for output in self.outputs]

    def replay_many(self, *inputs: Tensor) -> list[Tensor]:
        """`replay` along the first dimension of all inputs."""
        return torch.vmap(self.replay, randomness="different")(*inputs)


def _same(first: Any, second: Any) -> bool:
    if not (isinstance(first, Constant) and isinstance(second, Constant)):
        return first is second or first == second or (first != first and second != second)
    one, other = first.tensor, second.tensor
    kinds = [(t.shape, t.dtype, t.device, t.requires_grad) for t in (one, other)]
    return kinds[0] == kinds[1] and bool(((one == other) | ((one != one) & (other != other))).all())
