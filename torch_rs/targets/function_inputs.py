"""What a user's function reads, so that a kept result can be dropped when any of it changes."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from torch_rs.engine.thread_state import FunctionMode
from torch_rs.targets.parameters import identical

Result = TypeVar("Result")
_EXITS = ("numpy", "__array__", "tolist")  # after which we no longer see what happens


class Inputs(FunctionMode):
    """The operations of a call, with their numbers and the tensors that come from outside it.

    Comparing outputs would miss a change far from the points that were tried.
    """

    def __init__(self) -> None:
        super().__init__()
        self.complete = True
        self._entries: list[Any] = []
        self._seen = WeakIdKeyDictionary()  # with the place of the entry that made each

    @classmethod
    def of(cls, call: Callable[[], Result]) -> tuple["Inputs", Result]:
        with torch.no_grad(), cls() as inputs:
            return inputs, call()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__get__":  # a shape or a dtype
            return func(*args, **(kwargs or {}))
        self.complete &= name not in _EXITS
        self._entries.append(name)
        for value in tree_leaves((args, kwargs)):
            if isinstance(value, Tensor) and value not in self._seen:
                self._seen[value] = len(self._entries)
                self.complete &= value.layout == torch.strided
                if value.layout == torch.strided:
                    self._entries.append(value.detach().clone())
            elif isinstance(value, Tensor):
                self._entries.append(self._seen[value])
            elif isinstance(value, int | float | slice | str | torch.dtype | None):
                self._entries.append(repr(value))
            elif hasattr(value, "__array__") and not isinstance(value, Tensor):
                self._entries.append(value.tobytes())
        result, place = func(*args, **(kwargs or {})), len(self._entries)
        self._seen.update((part, place) for part in tree_leaves(result) if isinstance(part, Tensor))
        return result

    def matches(self, other: "Inputs") -> bool:
        return len(self._entries) == len(other._entries) and all(
            isinstance(theirs, Tensor) and identical(ours, theirs)
            if isinstance(ours, Tensor)
            else not isinstance(theirs, Tensor) and ours == theirs
            for ours, theirs in zip(self._entries, other._entries, strict=True)
        )
