"""Whether what we keep still holds: by the tensors that we read, and by what a function does.

A function with a recording is recorded again, and any other is watched for its `Inputs`.
"""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from torch_rs.engine.arrays import is_array
from torch_rs.engine.limits import current_call
from torch_rs.engine.loop import Review
from torch_rs.engine.thread_state import FunctionMode
from torch_rs.recording.recording import leaves

Found = TypeVar("Found")
_EXITS = ("numpy", "__array__", "tolist")  # after which we no longer see what happens


def identical(first: Tensor, second: Tensor) -> bool:
    same_kind = (first.dtype, first.device) == (second.dtype, second.device)
    if not same_kind or first.shape != second.shape:
        return False
    return torch.equal(first, second) or bool(first.isclose(second, 0, 0, equal_nan=True).all())


class Snapshot:
    """The values that some tensors had. Version counters would miss writes through `.data`."""

    def __init__(self) -> None:
        self._entries: list[tuple[Tensor, Tensor | float, torch.dtype]] = []
        self.complete = True  # false when something else than these tensors matters too
        self.hides_parameters = False  # whether others than these may require a gradient
        self.reviews: list[Review] = []
        self._watches: list[tuple[Callable[[], bool], list[Tensor]]] = []
        self._seen_in = current_call()

    def watch(self, is_same: Callable[[], bool], tensors: list[Tensor]) -> None:
        """For a function, which may close over anything. `tensors` are those that it read."""
        self._watches.append((is_same, tensors))

    def add(self, tensor: Tensor, value: float | None = None) -> None:
        self._entries.append(
            (tensor, tensor.detach().clone() if value is None else value, tensor.dtype)
        )

    def is_current(self) -> bool:
        """Nothing changes within one public call, so each looks only once."""
        call = current_call()
        if call is None or call is not self._seen_in:
            same = self.complete and all(
                identical(tensor, old)
                if isinstance(old, Tensor)
                else (tensor.item(), tensor.dtype) == (old, dtype)
                for tensor, old, dtype in self._entries
            )
            if not (same and all(is_same() for is_same, _ in self._watches)):
                return False
            self._seen_in = call
        return True

    def needs_grad(self) -> bool:
        if self.hides_parameters or not self.complete:
            return True
        read = (tensor for _, tensors in self._watches for tensor in tensors)
        return any(entry[0].requires_grad for entry in self._entries) or any(
            t.requires_grad for t in read
        )


class Inputs(FunctionMode):
    """The operations of a call, with their numbers and the tensors that come from outside it.

    Comparing outputs alone would miss a change far from the points that were tried.
    """

    def __init__(self) -> None:
        super().__init__()
        self.complete = True
        self._entries: list[Any] = []
        self._seen: dict[int, tuple[weakref.ref[Tensor], int]] = {}  # by id, with its entry's place

    @classmethod
    def of(cls, call: Callable[[], Any]) -> "Inputs":
        """With the tensors that it returns, which also show what happens outside Python."""
        with torch.no_grad():
            with cls() as inputs:
                results = call()
            inputs._entries += [part.clone() for part in leaves(results)]
        return inputs

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__get__":  # a shape or a dtype
            return func(*args, **(kwargs or {}))
        self.complete &= name not in _EXITS
        self._entries.append(name)
        for value in leaves((args, kwargs)):
            if isinstance(value, Tensor):
                self._note(value)
            elif isinstance(value, int | float | slice | str | torch.dtype | None):
                self._entries.append(repr(value))
            elif is_array(value):
                self._entries.append(value.__array__().tobytes())
        result, place = func(*args, **(kwargs or {})), len(self._entries)
        for part in leaves(result):
            if isinstance(part, Tensor):
                self._seen[id(part)] = weakref.ref(part), place
        return result

    def _note(self, tensor: Tensor) -> None:
        """By its value if it comes from outside, and else by the operation that made it."""
        known, place = self._seen.get(id(tensor), (None, 0))
        if known is not None and known() is tensor:
            self._entries.append(place)
        elif tensor.layout == torch.strided:
            self._seen[id(tensor)] = weakref.ref(tensor), len(self._entries)
            self._entries.append(tensor.detach().clone())
        else:
            self.complete = False

    def matches(self, other: "Inputs") -> bool:
        return len(self._entries) == len(other._entries) and all(
            isinstance(theirs, Tensor) and identical(ours, theirs)
            if isinstance(ours, Tensor)
            else not isinstance(theirs, Tensor) and ours == theirs
            for ours, theirs in zip(self._entries, other._entries, strict=True)
        )


class Kept(Generic[Found]):
    """What was found out about a function, for as long as a probe of it does the same."""

    def __init__(self, is_checked: bool = False) -> None:
        """If it `is_checked` anyway, it is kept although not all inputs can be seen."""
        self._is_checked = is_checked
        self._kept: tuple[Found, Inputs] | None = None

    def get(self, find: Callable[[], Found], probe: Callable[[Found], Any]) -> Found:
        if self._kept is not None:
            found, inputs = self._kept
            if (inputs.complete or self._is_checked) and inputs.matches(
                Inputs.of(partial(probe, found))
            ):
                return found
        found = find()
        self._kept = found, Inputs.of(partial(probe, found))
        return found

    def drop(self) -> None:
        self._kept = None
