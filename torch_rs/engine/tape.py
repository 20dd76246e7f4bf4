"""The tensor operations of one of our own functions, to be repeated for other numbers.

Python sees the numbers only where it reads a value or a shape that depends on them, and each such
read becomes a guard. While all guards hold, the function would take the same path, so the tape
gives what it would give. What does not depend on the inputs is computed once.
"""

from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torch_rs.engine.storages import layout_of, storage_of, storage_size, taken_out
from torch_rs.engine.thread_state import DispatchMode, FunctionMode

aten = torch.ops.aten
Replay = Callable[..., list[Tensor] | None]  # None if a guard fails

_MOST_STEPS, _MOST_HELD, _MOST_COMPUTED = 5000, 1 << 17, 1 << 23  # the last two in numbers
_METHODS = {"abs", "add", "all", "amax", "amin", "any", "clamp", "div", "eq", "exp", "expand", "ge"}
_METHODS |= {"gather", "gt", "le", "log", "lt", "masked_fill", "maximum", "minimum", "mul", "ne"}
_METHODS |= {"neg", "pow", "select", "sub", "sum", "unsqueeze", "view"}
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class _Line(NamedTuple):
    code: str
    reads: Sequence[str]
    makes: Sequence[str] = ()
    is_guard: bool = False
    overwrites: Sequence[int] = ()  # storages


def bits_of(tensor: Tensor) -> Tensor:
    """As floats, 0 equals -0 and NaN nothing."""
    return tensor.view(_INTEGERS[tensor.itemsize]) if tensor.is_floating_point() else tensor


def _tensors_in(values: Any) -> list[Tensor]:
    return [part for part in tree_leaves(values) if isinstance(part, Tensor)]


@cache
def _may_change_shape(op: Any) -> bool:
    """In inference mode, operations arrive that consist of others, and have no tags."""
    is_composite = op.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)
    return is_composite or torch.Tag.dynamic_output_shape in op.tags


def _written(op: Any, args: Any, kwargs: Any) -> list[Tensor]:
    if not op._schema.is_mutable:
        return []
    given = dict(zip((own.name for own in op._schema.arguments), args, strict=False)) | kwargs
    written = (own for own in op._schema.arguments if own.alias_info and own.alias_info.is_write)
    return _tensors_in([given.get(own.name) for own in written])


class Tape(DispatchMode):
    def __init__(self, inputs: Sequence[Tensor], steady: Collection[int]) -> None:
        """The inputs at the `steady` places count as constants, under a guard."""
        super().__init__()
        self._names: dict[int, str] = {}  # of the tensors that depend on the inputs, by their ids
        self._storages: dict[str, int] = {}
        self._bases: dict[int, tuple[str, torch.dtype]] = {}  # of constants that were overwritten
        self._alive: list[Tensor] = []  # so that no id or address comes again
        self._scope: dict[str, Any] = {}
        self._lines: list[_Line] = []
        self._computed, self._is_usable, self._is_paused = 0, True, False
        self._inputs = [self._bind(tensor) for tensor in inputs]
        self._given = set(self._storages.values())
        for place in steady:
            self.note_read(inputs[place])
            del self._names[id(inputs[place])]

    def of(self, function: Callable[[], Any]) -> Any:
        with _Exits(self), self:
            return function()

    def _bind(self, tensor: Tensor) -> str:
        name = self._names[id(tensor)] = f"v{len(self._alive)}"
        self._storages[name] = storage_of(tensor)
        self._alive.append(tensor)
        return name

    def _constant(self, value: Any) -> str:
        self._scope[name := f"c{len(self._scope)}"] = value
        return name

    def _follows(self, tensor: Tensor) -> bool:
        return id(tensor) in self._names or storage_of(tensor) in self._bases

    def _code(self, value: Any, reads: list[str]) -> str:
        if isinstance(value, list | tuple):
            return f"[{', '.join(self._code(part, reads) for part in value)}]"
        if not isinstance(value, Tensor):
            return self._constant(value)
        if not self._follows(value):
            reads.append(self._constant(self._whole(value).as_strided(*layout_of(value))))
            return reads[-1]
        if id(value) not in self._names:  # a view from before its storage was overwritten
            base, dtype = self._bases[storage_of(value)]
            self._is_usable &= dtype == value.dtype
            name = self._bind(value)
            self._lines.append(
                _Line(f"{name} = {base}.as_strided{layout_of(value)}", [base], [name])
            )
        reads.append(self._names[id(value)])
        return reads[-1]

    def _whole(self, tensor: Tensor) -> Tensor:
        """A copy of its storage as it is now."""
        size = storage_size(tensor)
        self._computed += size
        return tensor.detach().as_strided((size,), (1,), 0).clone()

    def _overwrite(self, tensor: Tensor) -> None:
        """Each replay needs a copy of its own of a constant that is written into."""
        self._is_usable &= storage_of(tensor) not in self._given
        if not self._follows(tensor):
            whole = self._whole(tensor)
            source, name = self._constant(whole), self._bind(whole)
            self._storages[name], self._bases[storage_of(tensor)] = (
                storage_of(tensor),
                (name, whole.dtype),
            )
            self._lines.append(_Line(f"{name} = {source}.clone()", [source], [name]))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        tensors = _tensors_in([args, kwargs])
        self._is_usable &= torch.Tag.nondeterministic_seeded not in func.tags
        self._is_usable &= all(tensor.layout == torch.strided for tensor in tensors)
        if self._is_paused or not (self._is_usable and any(map(self._follows, tensors))):
            return func(*args, **kwargs)
        written, reads = _written(func, args, kwargs), list[str]()
        for tensor in written:
            self._overwrite(tensor)
        parts = [self._code(arg, reads) for arg in args]
        parts += [f"{name}={self._code(value, reads)}" for name, value in kwargs.items()]
        call = f"{self._constant(_quickest(func, args, kwargs))}({', '.join(parts)})"
        result = func(*args, **kwargs)
        self._note(func, call, reads, result, [storage_of(tensor) for tensor in written])
        self._is_usable &= len(self._lines) < _MOST_STEPS and self._computed < _MOST_COMPUTED
        return result

    def _note(self, op: Any, call: str, reads: list[str], result: Any, written: list[int]) -> None:
        results = list(result) if isinstance(result, list | tuple) else [result]
        if not results or not all(isinstance(part, Tensor) for part in results):
            self._is_usable &= not _tensors_in(results)
            guard = f"if {call} != {self._constant(result)}: return None"
            self._lines.append(_Line(guard, reads, is_guard=True))
            return
        names = [self._bind(part) for part in results]
        self._computed += 0 if op.is_view else sum(part.numel() for part in results)
        targets = ", ".join(names) + "," * (not isinstance(result, Tensor))
        self._lines.append(_Line(f"{targets} = {call}", reads, names, overwrites=written))
        for name, part in zip(names, results, strict=True) if _may_change_shape(op) else ():
            guard = f"if {name}.shape != {tuple(part.shape)}: return None"
            self._lines.append(_Line(guard, [name], is_guard=True))

    def note_read(self, tensor: Tensor) -> None:
        """It leaves torch, and must have the same values."""
        if self._is_usable and self._follows(tensor):
            self._is_paused = True
            name, seen = self._code(tensor, []), self._constant(bits_of(tensor).clone())
            self._is_paused = False
            guard = f"if not {self._constant(bits_of)}({name}).equal({seen}): return None"
            self._lines.append(_Line(guard, [name, seen], is_guard=True))

    def compiled(self, outputs: Sequence[Tensor]) -> Replay | None:
        """Without what neither the outputs nor the guards need. None if it is too large."""
        reads: list[str] = []
        kept = [f"return {self._code(outputs, reads)}"]
        needed, stores = set(reads), {self._storages.get(name) for name in reads}
        for line in reversed(self._lines):
            if line.is_guard or needed.intersection(line.makes) or stores & {*line.overwrites}:
                kept.append(line.code)
                needed.update(line.reads)
                stores.update(map(self._storages.get, line.reads))
        scope = {k: v for k, v in self._scope.items() if k in needed or not isinstance(v, Tensor)}
        held = (v.untyped_storage().nbytes() // 8 for v in scope.values() if isinstance(v, Tensor))
        if not self._is_usable or sum(held) > _MOST_HELD:
            return None
        exec("\n ".join([f"def replay({', '.join(self._inputs)}):", *reversed(kept)]), scope)
        return scope.pop("replay")


def _quickest(op: Any, args: Any, kwargs: Any) -> Any:
    """A tensor's own method takes half the time of the same operation by its overload."""
    name = op.overloadpacket.__name__
    is_plain = isinstance(args[0], Tensor) and not kwargs
    is_plain &= len(args) < 3 or name not in ("add", "sub")  # those take alpha by name
    return getattr(Tensor, name) if name in _METHODS and is_plain else op


class _Exits(FunctionMode):
    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.tape = tape

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for tensor in _tensors_in(taken_out(getattr(func, "__name__", ""), args, kwargs)):
            self.tape.note_read(tensor)
        return func(*args, **(kwargs or {}))
