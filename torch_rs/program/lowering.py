"""From a recording to a graph, step by step. What no entry covers has no proof."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.magnitudes import HUGE
from torch_rs.program.affine import Affine
from torch_rs.program.builder import Builder
from torch_rs.program.operands import Fixed, Lowering, Varying
from torch_rs.program.operations import MOVES, OPERATIONS, RESHAPES, Entry
from torch_rs.program.rules.literal import CAPPED, CAST, LITERAL, Literal
from torch_rs.recording.recording import (
    Constant,
    Demand,
    NoProof,
    Recording,
    Slot,
    Step,
    aten,
    leaves,
    mapped,
    widened,
)

_REFLEXIVE = (aten.eq.Tensor, aten.ne.Tensor, aten.ge.Tensor, aten.le.Tensor)
_SUMS = (aten.sum, aten.mean)  # which also take infinities and NaN as torch does


def lower(
    recording: Recording,
    build: Builder,
    x: Affine,
    args: Sequence[Tensor] = (),
    elements: int = 1,
    lenient: bool = False,
) -> list[Affine]:
    """The outputs at x. `args` hold the recording's other inputs for all batch elements.

    If `lenient`, an operation on floats that has no rule becomes a node without bounds.
    """
    demand, unknown = recording.demand(_guards), recording.inputs[0]
    smooth, literal = _of_the_elements(recording, demand, args)
    smooth[unknown] = literal[unknown] = Varying(x, unknown.shape, unknown.dtype)
    to, literally = (
        Lowering(build, elements, lenient=lenient),
        Lowering(build, elements, literal=True),
    )

    def literal_of(part: Any) -> Any:
        if isinstance(part, Constant):
            tensor = part.tensor if torch.is_grad_enabled() else part.tensor.detach()
            return Fixed(widened(tensor).to(to.device)[None], tensor.dtype)
        return literal[part] if isinstance(part, Slot) else part

    def smooth_of(part: Any) -> Any:
        if isinstance(part, Slot):
            return replace(smooth[part], literal=literal.get(part))
        return literal_of(part)

    def keep(values: dict[Slot, Any], step: Step, flats: list[Affine]) -> None:
        pairs = zip(step.results, flats, strict=True)
        values.update({slot: Varying(flat, slot.shape, slot.dtype) for slot, flat in pairs})

    for step in recording.steps:
        if not step.results[0].on_unknown:
            continue
        to.shape = literally.shape = step.results[0].shape
        if not demand.literal.isdisjoint(step.results):
            keep(literal, step, _lowered(literally, _with(step, literal_of)))
        if demand.smooth.isdisjoint(step.results):
            continue
        if step.jumps:
            pairs = ((slot.dtype, literal[slot].flat) for slot in step.results)
            flats = [build.literal(CAPPED, f) if d.is_floating_point else f for d, f in pairs]
            keep(smooth, step, flats)
        else:
            keep(smooth, step, _smooth(to, _with(step, smooth_of)))
    last, value_of = (literally, literal_of) if recording.literal else (to, smooth_of)
    return [last.flat(value, value.shape) for value in map(value_of, recording.outputs)]


def _with(step: Step, value_of: Any) -> Step:
    return step._replace(args=mapped(value_of, step.args), kwargs=mapped(value_of, step.kwargs))


def _named(step: Step) -> Any:
    return SimpleNamespace(**{"result": step.results[0].dtype, **step.arguments()})


def _guards(step: Step) -> bool:
    entry = OPERATIONS.get(step.op.__name__)
    return entry is not None and entry.guards is not None and entry.guards(_named(step))


def _of_the_elements(
    recording: Recording, demand: Demand, args: Sequence[Tensor]
) -> list[dict[Slot, Any]]:
    """The values that depend on an element's arguments alone, which any operation may compute.

    First in their smooth form, and then in their literal one.
    """
    if not args:
        return [{}, {}]
    steps = (step for step in recording.steps if step.results[0].on_unknown)
    used = [*(slot for step in steps for slot in step.operands()), *recording.outputs]
    fixed = dict.fromkeys(p for p in used if isinstance(p, Slot) and not p.on_unknown)
    forms: list[dict[Slot, Any]] = []
    for slots, is_literal in zip(demand, (False, True), strict=True):
        wanted = [slot for slot in fixed if slot in slots]
        part = replace(recording.only(wanted), literal=is_literal)
        try:
            found = part.replay_many(args[0].new_zeros(len(args[0])), *args) if wanted else []
        except RuntimeError as error:
            raise NoProof(f"cannot be computed for all batch elements at once ({error})") from None
        forms.append({slot: Fixed(v, slot.dtype) for slot, v in zip(wanted, found, strict=True)})
    return forms


def _smooth(to: Lowering, step: Step) -> list[Affine]:
    try:
        return _lowered(to, step)
    except NoProof as flaw:
        if any(result.dtype.is_complex for result in step.results):
            raise
        reason = str(flaw)
    operands = [part for part in leaves(step[1:3]) if isinstance(part, Varying | Fixed)]

    def call(place: int, *tensors: Tensor) -> Tensor:
        supply = iter(tensors)
        given = mapped(
            lambda p: next(supply) if isinstance(p, Varying | Fixed) else widened(p), step[1:3]
        )
        results = leaves(step.op(*given[0], **given[1]))
        if step.op is aten.linalg_cholesky_ex.default and not place:  # there the model would raise
            return results[0].masked_fill(results[1][..., None, None] != 0, math.nan)
        return results[place]

    entrywise, finite = torch.Tag.pointwise in step.op.tags, "linalg" in step.op.__name__
    return [
        to.opaque(
            partial(call, place), operands, None if entrywise else result.shape, reason, finite
        )
        for place, result in enumerate(step.results)
    ]


def _lowered(to: Lowering, step: Step) -> list[Affine]:
    key, name, arguments = step.op.__name__, step.op.overloadpacket.__name__, _named(step)
    tensors = [part for part in leaves(step[1:3]) if isinstance(part, Varying | Fixed)]
    if any(part.dtype.is_complex for part in (*tensors, *step.results)):
        raise NoProof(f"has complex numbers, in {name}")
    if not any(result.shape.numel() for result in step.results):
        return [Affine(to.build.like.new_zeros(1, 0), {})] * len(step.results)
    if key in RESHAPES:
        return [step.args[0].flat]
    if key in MOVES and not getattr(arguments, "accumulate", False):
        return to.rearranged(step, step.args, step.kwargs, MOVES[key])
    filled = all(part.shape.numel() for part in tensors) or step.op.overloadpacket is aten.sum
    entry, pieces = OPERATIONS.get(key), LITERAL.get(key)
    flat: Affine | list[Affine]
    if to.is_literal and pieces and pieces.when(arguments):
        flat = _literal(to, step, pieces)
    elif entry and filled and entry.when(arguments) and (entry.total or not to.is_literal):
        flat = (
            _sealed(to, step, entry)
            if to.is_literal
            else entry.lower(to, *step.arguments().values())
        )
    elif entry or pieces or key in MOVES:
        raise NoProof(f"uses the operation {name} with arguments or dtypes that our rule lacks")
    else:
        raise NoProof(f"uses the operation {name}, for which we have no rule")
    return flat if isinstance(flat, list) else [flat] * len(step.results)


def _literal(to: Lowering, step: Step, pieces: Any) -> Affine:
    """A value compared with itself only shows whether it is NaN, which two ranges could not."""
    if step.op in _REFLEXIVE and step.args[0] is step.args[1]:
        nan = to.literally(aten.isnan.default, LITERAL["isnan.default"], step.args[:1], {})
        return nan if step.op is aten.ne.Tensor else -nan + 1.0
    return to.literally(step.op, pieces, step.args, step.kwargs)


def _sealed(to: Lowering, step: Step, entry: Entry) -> Affine:
    """A reduction that feeds a jump. Its terms may be added in another order than torch's."""
    dtype, packet = step.results[0].dtype, step.op.overloadpacket
    flat = entry.lower(to, *step.arguments().values())
    assert isinstance(flat, Affine)
    if packet not in _SUMS and dtype != torch.bool:
        tensors = (part for part in leaves(step[1:3]) if isinstance(part, Varying | Fixed))
        operands = [to.flat(part, part.shape) for part in tensors]
        for value in operands + [flat] * (packet is not aten._softmax):  # that cannot overflow
            if not all((end.abs() < HUGE).all() for end in to.build.range(value, CAPPED)):
                raise NoProof(f"compares a {packet.__name__} of values that may not be finite")
    rule = Literal(lambda x: x.to(dtype), (WORK,), (True,), CAST, rounded=dtype.is_floating_point)
    return to.build.literal(rule, flat)
