"""A bounded cache of what our own functions do, by the structure of their arguments."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_rs.engine.device import under_torch_func
from torch_rs.engine.structures import joiner, split
from torch_rs.engine.tape import Replay, Tape, bits_of
from torch_rs.engine.thread_state import is_recording

Computed = TypeVar("Computed")
_MOST_STRUCTURES, _MOST_TAPES = 64, 4  # the tapes are those of one structure
_MOST_NUMBERS = 1 << 18  # in the arguments. For more, Python's share of the time is small
_MOST_STEADY = 1 << 10  # numbers in an argument that may count as a constant
_TAPED_FROM = 2  # calls, since making a tape takes several times as long as the function


@dataclass
class Checks:
    """Whether a caller has found right what the function gives on one path through it."""

    passed: bool = False


class Remembered(NamedTuple, Generic[Computed]):
    value: Computed
    checks: Checks


@dataclass
class _Entry:
    tapes: list[tuple[Replay, Callable[..., Any], Checks]] = field(default_factory=list)
    misses: int = 0  # beyond what the hits have made up for
    steady: dict[int, Tensor] | None = None  # the small arguments that have never changed, by place

    def note_miss(self, tensors: list[Tensor]) -> dict[int, Tensor]:
        if (steady := self.steady) is None:
            small = (pair for pair in enumerate(tensors) if pair[1].numel() <= _MOST_STEADY)
            steady = {place: bits_of(tensor).clone() for place, tensor in small}
        else:
            steady = {k: own for k, own in steady.items() if bits_of(tensors[k]).equal(own)}
        self.steady, self.misses = steady, self.misses + 1
        return steady


_entries: OrderedDict[Hashable, _Entry] = OrderedDict()
_lock = threading.Lock()


def forget() -> None:
    with _lock:
        _entries.clear()


def remembered(function: Callable[..., Computed], *args: Any) -> Remembered[Computed]:
    """`function(*args)`, from a tape where one fits.

    The function must depend on nothing but its arguments, and change none of them. Both these and
    its result must hold their tensors where `split` finds them.
    """
    if torch.is_grad_enabled() or _is_watched():
        return Remembered(function(*args), Checks())
    structure, tensors = split(args)
    if (entry := _entry_for(function, structure, tensors)) is None:
        return Remembered(function(*args), Checks())
    for replay, join, checks in entry.tapes:
        with suppress(RuntimeError, IndexError):  # for the function itself to raise
            if (outputs := replay(*tensors)) is not None:
                entry.misses = max(entry.misses - 1, 1)
                return Remembered(join(outputs), checks)
    steady = entry.note_miss(tensors)
    if entry.misses < _TAPED_FROM or entry.misses.bit_count() > 1:
        return Remembered(function(*args), Checks())
    tensors = [tensor.detach() for tensor in tensors]
    copies, tape, checks = joiner(structure)(tensors), Tape(tensors, steady), Checks()
    value = tape.of(lambda: function(*copies))
    result, outputs = split(value)
    if (made := tape.compiled(outputs)) is not None:
        entry.tapes = [(made, joiner(result), checks), *entry.tapes][:_MOST_TAPES]
    return Remembered(value, checks)


def _is_watched() -> bool:
    transformed = under_torch_func() or forward_ad._current_level >= 0
    return transformed or is_recording() or torch._C._get_tracing_state() is not None


def _entry_for(function: Any, structure: Hashable, tensors: list[Tensor]) -> _Entry | None:
    if any(tensor.layout != torch.strided or tensor.requires_grad for tensor in tensors):
        return None
    if sum(map(Tensor.numel, tensors)) > _MOST_NUMBERS:
        return None
    kinds = tuple((type(t), t.shape, t.stride(), t.dtype, t.device) for t in tensors)
    state = torch.is_inference_mode_enabled(), torch.get_default_dtype(), torch.empty(0).device
    key = function, structure, kinds, state
    with _lock:
        entry = _entries[key] = _entries.pop(key, _Entry())
        if len(_entries) > _MOST_STRUCTURES:
            _entries.popitem(last=False)
    return entry
