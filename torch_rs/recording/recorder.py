"""Makes a `Recording`, by watching one call below autograd."""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._C._functorch import is_batchedtensor
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack

from torch_rs.engine.arrays import array_cure
from torch_rs.engine.device import under_torch_func, unexpanded
from torch_rs.engine.limits import poll
from torch_rs.engine.random import is_switched_off
from torch_rs.engine.storages import layout_of, storage_of, storage_size, taken_out
from torch_rs.engine.thread_state import DispatchMode, outside_inference, without_reads
from torch_rs.engine.validation import Unvalidated
from torch_rs.errors import Fault, users_line
from torch_rs.recording.func_wrappers import Wrappers, bare, wants_gradient
from torch_rs.recording.recording import (
    Constant,
    NoProof,
    Recording,
    Slot,
    Step,
    aten,
    is_random,
    leaves,
    mapped,
)

_SHAPE_ONLY = {aten.zeros_like, aten.ones_like, aten.full_like, aten.empty_like}
_SHAPE_ONLY |= {aten.new_zeros, aten.new_ones, aten.new_full, aten.new_empty}
_CONTROL_FLOW = "reads a value of the unknown into Python, as control flow does"


class IsRandom(NoProof):
    """The function draws random numbers that matter.

    Attributes:
        outputs: The places of the outputs that are known to depend on them.
        stream: The generator's state before the first. If it repeats, so do the numbers.
    """

    def __init__(self, op: Any, outputs: list[int], stream: Tensor | None) -> None:
        super().__init__(f"draws random numbers, by {op.overloadpacket.__name__}")
        self.outputs, self.stream = outputs, stream


def record(
    function: Callable[..., Any], inputs: Sequence[Tensor], random: bool = False
) -> Recording:
    """`function` returns a tensor or a list of them. Unless `random`, no draw may matter."""
    with outside_inference(), torch.enable_grad():
        inputs = [t.detach().clone(memory_format=torch.contiguous_format) for t in inputs]
        recorder = _Recorder(mapped(bare, inputs))
        try:
            with without_reads(recorder.follows_wrapped), _Exits(recorder), recorder:
                results = function(*inputs)
        except (ValueError, Fault):
            if recorder.flaw is None:  # or else our own samplers in it have run without guards
                raise
            raise recorder.flaw from None
        recorder.wrappers.note_call(results)
        outputs = [recorder.name(bare(result)) for result in leaves(results)]
    recording = Recording(recorder.inputs, recorder.steps, []).only(outputs)
    if not random:
        recorder.refuse_draws(outputs)
        if any(not recorder.detached.isdisjoint(step.results) for step in recording.steps):
            recorder.object("hides a parameter from autograd, by detach, no_grad or a Function")
    if recorder.flaw is not None:
        raise recorder.flaw
    for part in leaves([recording.steps, recording.outputs]):
        if isinstance(part, Constant) and part.seen is None:
            if part.tensor.layout != torch.strided:
                raise NoProof("uses a sparse tensor")
            part.seen = unexpanded(part.tensor.detach(), 0).clone()
            part.tensor = recorder.wrappers.restored(part.tensor)
    return recording


def note_step(op: Any, args: list[Any], result: Tensor) -> Tensor:
    """For a function that is being recorded: the new tensor `result` stands for `op(*args)`."""
    recorder = [mode for mode in _get_current_dispatch_mode_stack() if type(mode) is _Recorder][-1]
    recorder._bind(result, recorder._emit(op, mapped(recorder.name, args), result))
    return result


@dataclass
class _Memory:
    """A storage that depends on the inputs. Writing through one view changes all the others."""

    whole: tuple[Any, Slot | Constant]  # a layout that covers it, and the value in that layout
    views: dict[int, Slot] = field(default_factory=dict)  # by the id of the tensor


class _Exits(Unvalidated):
    """The ways out of torch that pass no operation, and two that we can do without."""

    def __init__(self, recorder: "_Recorder") -> None:
        super().__init__()
        self.recorder, self.under_func = recorder, under_torch_func()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if self.under_func:
            return self._with_wrappers(name, func, types, args, kwargs)
        return self._call(name, func, types, args, kwargs)

    def _with_wrappers(self, name: str, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Only here do the tensors show that they require a gradient."""
        self.recorder.wrappers.note_call([args, kwargs])
        result = self._call(name, func, types, args, kwargs)
        parts = [part for part in leaves(result) if self.recorder.follows(bare(part))]
        hides = name in ("detach", "__get__") or not torch.is_grad_enabled()
        if hides and any(map(wants_gradient, leaves(args))):
            hidden = (bare(part) for part in parts if not wants_gradient(part))
            self.recorder.detached.update(map(self.recorder.name, hidden))
        return result

    def _call(self, name: str, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if read := taken_out(name, args, kwargs):
            flaw = f"takes the unknown out of torch, to NumPy or Python, by {name}"
            self.recorder.object_to_reading(mapped(bare, read), flaw, name == "__array__")
        if (
            name == "one_hot"
            and args
            and self.recorder.follows(bare(args[0]))
            and (count := [*args[1:], *(kwargs or {}).values(), 0][0]) > 0
        ):
            return (args[0][..., None] == torch.arange(count, device=args[0].device)).long()
        if name == "__getitem__" and any(map(self._is_number, _parts_of(args[1]))):
            return self._indexed(*args)
        return super().__torch_function__(func, types, args, kwargs)

    def _is_number(self, index: Any) -> bool:
        is_whole = isinstance(index, Tensor) and index.dtype in (torch.int64, torch.int32)
        return is_whole and not index.dim() and self.recorder.follows(bare(index))

    def _indexed(self, tensor: Tensor, index: Any) -> Tensor:
        """torch would read an index without dimensions into Python."""
        parts = _parts_of(index)
        shape = tensor[tuple(0 if self._is_number(part) else part for part in parts)].shape
        return tensor[tuple(p[None] if self._is_number(p) else p for p in parts)].reshape(shape)


def _parts_of(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else (index,)


class _Recorder(DispatchMode):
    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.count = 0
        self._draws: dict[Slot, Any] = {}  # what depends on a random operation, and on which
        self._read: list[Slot] = []  # into Python
        self._stream: Tensor | None = None
        self.flaw: NoProof | None = None
        self.steps: list[Step] = []
        self.detached: set[Slot] = set()
        self.wrappers = Wrappers()
        self._memories: dict[int, _Memory] = {}
        self._constants: dict[int, list[Constant]] = {}
        self._alive: list[Tensor] = []  # so that no id or address comes again
        self.inputs = [self._slot(t, on_unknown=not place) for place, t in enumerate(inputs)]
        for tensor, slot in zip(inputs, self.inputs, strict=True):
            self._bind(tensor, slot)

    def object(self, flaw: str) -> None:
        self.flaw = self.flaw or NoProof(flaw)

    def object_to_reading(self, values: Any, flaw: str, by_array: bool = False) -> None:
        for value in leaves(values):
            if self.follows(value):
                self._read.append(self.name(value))
                if self.flaw is None:
                    self.flaw = NoProof(flaw)
                    self.flaw.line = users_line(traceback.extract_stack())
                    self.flaw.cure = array_cure(traceback.walk_stack(None)) if by_array else None

    def refuse_draws(self, outputs: list[Any]) -> None:
        """A draw that nothing uses is harmless, as in the unused initial value of a parameter."""
        drawn = [s for s in (*outputs, *self._read) if isinstance(s, Slot) and s in self._draws]
        if drawn:
            places = [place for place, slot in enumerate(outputs) if slot in drawn]
            raise IsRandom(self._draws[drawn[0]], places, self._stream)

    def follows(self, value: Any) -> bool:
        return isinstance(value, Tensor) and storage_of(value) in self._memories

    def follows_wrapped(self, value: Any) -> bool:
        """For code above the dispatcher, where a tensor may be one of `torch.func`."""
        with torch._C.DisableTorchFunction():
            return not is_batchedtensor(value) and self.follows(bare(value))

    def name(self, value: Any) -> Any:
        """What stands for a value in a step."""
        if not isinstance(value, Tensor):
            return value
        memory = self._memories.get(storage_of(value))
        if memory is None:
            constant = Constant(value)
            self._constants.setdefault(storage_of(value), []).append(constant)
            return constant
        if id(value) not in memory.views:
            places = Constant(_places(value, layout_of(value)))
            self._bind(
                value,
                self._emit(aten.index.Tensor, [self._flat(memory, value), [places]], value),
            )
        return memory.views[id(value)]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        draws = is_random(func) and not is_switched_off(func, args, kwargs)
        if draws and not self._draws:
            self._stream = (kwargs.get("generator") or torch.default_generator).get_state()
        poll()
        followed = draws or any(map(self.follows, leaves([args, kwargs] if kwargs else args)))
        if mutable := _is_mutable(func):
            self._preserve(kwargs.get("out", args[0]))
        if func.overloadpacket in _SHAPE_ONLY:
            return func(*args, **kwargs)
        if not followed:
            result = func(*args, **kwargs)
            self.wrappers.note_operation(func, args, kwargs, result)
            return result
        if mutable:
            return self._mutate(func, args, kwargs)
        named, result = mapped(self.name, [args, kwargs]), func(*args, **kwargs)
        parts = [] if result is None else list(leaves(result))
        if _reads_values(func, args, self.follows) or not all(isinstance(p, Tensor) for p in parts):
            self.object_to_reading([args, kwargs], _CONTROL_FLOW)
            return result
        if not parts:  # it only checks its arguments
            return result
        slots = self._step(func, named[0], named[1], parts)
        hidden = func is aten.detach.default or not torch.is_grad_enabled()
        if hidden and any(getattr(part, "requires_grad", False) for part in leaves(args)):
            self.detached.update(slots)
        for part, slot in zip(parts, slots, strict=True):
            self._bind(part, slot)
        return result

    def _preserve(self, target: Any) -> None:
        """Keep the earlier value of constants that are about to be overwritten."""
        for tensor in leaves(target):
            for constant in self._constants.pop(storage_of(tensor), ()):
                if constant.tensor.requires_grad or constant.tensor in self.wrappers:
                    self.object("overwrites a tensor that requires a gradient")
                constant.tensor = constant.tensor.clone()

    def _mutate(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Record the operation's functional twin, and its effect on the other views."""
        name, target = func.overloadpacket.__name__, args[0]
        twin, operands = func if is_random(func) else _functional_twin(func), args
        if name == "index_put_" and any(map(self._is_followed_mask, args[1])):
            (mask, *others), value = args[1:3]
            if others or value.dim() or mask.shape != target.shape or any(args[3:]):
                self.object(_CONTROL_FLOW)
                return func(*args, **kwargs)
            twin, operands = aten.where.self, (mask, value, target)
        if twin is None or not isinstance(target, Tensor):
            self.object(f"writes into a tensor, by {name}")
            return func(*args, **kwargs)
        named, memory = (
            mapped(self.name, [operands, kwargs]),
            self._memories.get(storage_of(target)),
        )
        self._preserve(target)
        if memory is None:
            layout = ((storage_size(target),), (1,), 0)
            memory = _Memory((layout, Constant(target.as_strided(*layout).clone())))
        fresh = target if is_random(func) else twin(*operands, **kwargs)
        result = func(*args, **kwargs)
        if func.overloadpacket in (aten.copy_, aten.fill_) and isinstance(args[1], Tensor):
            twin, named, fresh = aten.expand.default, [[named[0][1], target.shape], {}], args[1]
        slot = self._step(twin, named[0], named[1], [_Kind(target.shape, fresh.dtype)])[0]
        if fresh.dtype != target.dtype:
            (slot,) = self._step(aten._to_copy.default, [slot], {"dtype": target.dtype}, [target])
        if torch.Tag.inplace_view not in func.tags:
            if target.numel() == storage_size(target):
                memory.whole = layout_of(target), slot
            else:
                parts = [
                    self._flat(memory, target),
                    [Constant(_places(target, layout_of(target)))],
                    slot,
                ]
                memory.whole = (
                    ((storage_size(target),), (1,), 0),
                    self._emit(
                        aten.index_put.default, parts, _Kind((storage_size(target),), target.dtype)
                    ),
                )
            memory.views.clear()
        self._memories[storage_of(target)] = memory
        self._bind(target, slot)
        return result

    def _is_followed_mask(self, index: Any) -> bool:
        return self.follows(index) and index.dtype == torch.bool

    def _flat(self, memory: _Memory, like: Tensor) -> Slot | Constant:
        (layout, value), size = memory.whole, storage_size(like)
        if layout == ((size,), (1,), 0):
            return value
        parts = [Constant(like.new_zeros(size)), [Constant(_places(like, layout))], value]
        return self._emit(aten.index_put.default, parts, _Kind((size,), like.dtype))

    def _slot(self, like: Any, on_unknown: bool) -> Slot:
        self.count += 1
        return Slot(self.count, torch.Size(like.shape), like.dtype, on_unknown)

    def _step(self, op: Any, args: Any, kwargs: Any, results: list[Any]) -> list[Slot]:
        step = Step(op, args, kwargs, [])
        operands = step.operands()
        draws = is_random(op) and not is_switched_off(op, args, kwargs)
        on_unknown = draws or any(slot.on_unknown for slot in operands)
        step.results.extend(self._slot(result, on_unknown) for result in results)
        source = op if draws else next(filter(None, map(self._draws.get, operands)), None)
        if source is not None:
            self._draws.update(dict.fromkeys(step.results, source))
        self.steps.append(step)
        return step.results

    def _emit(self, op: Any, args: Any, result: Any) -> Slot:
        return self._step(op, args, {}, [result])[0]

    def _bind(self, tensor: Tensor, slot: Slot) -> None:
        self._alive.append(tensor)
        memory = self._memories.setdefault(storage_of(tensor), _Memory((layout_of(tensor), slot)))
        memory.views[id(tensor)] = slot


class _Kind(NamedTuple):
    shape: Sequence[int]
    dtype: torch.dtype


@cache
def _is_mutable(op: Any) -> bool:
    return op._schema.is_mutable


@cache
def _has_dynamic_shape(op: Any) -> bool:
    return torch.Tag.dynamic_output_shape in op.tags


@cache
def _functional_twin(op: Any) -> Any:
    """The overload that takes the same arguments. Its name may differ, as for `pow_.Scalar`."""

    def signature(overload: Any) -> list[str]:
        return [str(argument.type) for argument in overload._schema.arguments]

    name = op.overloadpacket.__name__
    packet = getattr(aten, name[:-1], None) if name[-1] == "_" else None
    overloads = (getattr(packet, own) for own in packet.overloads()) if packet else ()
    return next((twin for twin in overloads if signature(twin) == signature(op)), None)


def _places(like: Tensor, layout: tuple[Any, ...]) -> Tensor:
    return torch.arange(storage_size(like), device=like.device).as_strided(*layout)


def _reads_values(func: Any, args: Any, follows: Callable[[Any], bool]) -> bool:
    """Whether the shape of the result depends on values that we follow."""
    if func.overloadpacket is aten.index:
        return any(follows(index) and index.dtype == torch.bool for index in args[1])
    if func.overloadpacket is aten.masked_select:
        return follows(args[1])
    return _has_dynamic_shape(func)
