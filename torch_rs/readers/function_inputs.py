"""What a user's function reads, so that a kept result can be dropped when any of it changes."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_rs.engine.thread_state import FunctionMode
from torch_rs.readers.parameters import identical
from torch_rs.recording.recording import leaves

Returned = TypeVar("Returned")
_EXITS = ("numpy", "__array__", "tolist")  # after which we no longer see what happens


class Inputs(FunctionMode):
    """The operations of a call, with their numbers and the tensors that come from outside it.

    Comparing outputs would miss a change far from the points that were tried.
    """

    def __init__(self) -> None:
        super().__init__()
        self.complete = True
        self._entries: list[Any] = []
        self._seen: dict[int, tuple[weakref.ref[Tensor], int]] = {}  # by id, with its entry's place

    @classmethod
    def of(cls, call: Callable[[], Returned]) -> tuple["Inputs", Returned]:
        with torch.no_grad(), cls() as inputs:
            return inputs, call()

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
            elif hasattr(value, "__array__"):
                self._entries.append(value.tobytes())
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
