"""Counts the work of code that we cannot see into. Unlike its time, that repeats on any machine."""

from typing import Any

from torch import Tensor

from torch_rs.engine.limits import Watch
from torch_rs.engine.thread_state import DispatchMode

_PER_CALL = 8000  # numbers that take as long as the call of an operation
_PRODUCTS = ("mm", "addmm", "bmm", "baddbmm", "mv", "addmv")
_FUSED = 16  # terms of a matrix product that take as long as one number


class Meter(DispatchMode):
    """Adds the numbers that operations compute to a watch's `idle_work`."""

    def __init__(self, watch: Watch) -> None:
        super().__init__()
        self.watch = watch

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        sizes = [part.numel() for part in (*args, result) if isinstance(part, Tensor)]
        numbers = 0 if func.is_view else max(sizes, default=0)
        if func.overloadpacket.__name__ in _PRODUCTS:
            numbers += sizes[-1] * args[-2].shape[-1] // _FUSED
        self.watch.idle_work += _PER_CALL + numbers
        return result
