"""torch's modes and switches: what we set while users' code runs, and what an interrupt leaves."""

import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple, Self

import torch
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils import _python_dispatch
from torch.utils._python_dispatch import TorchDispatchMode

_recording: ContextVar[Callable[[Any], bool] | None] = ContextVar("recording", default=None)


_FLAGS = [name for name in vars(_python_dispatch) if name.startswith("_is_in_")]
_lock = threading.RLock()
_entered: dict["DispatchMode", int] = {}  # with the thread that entered it
_flags_before: dict[str, bool] = {}


def is_recording() -> bool:
    """Whether a branch on a tensor's value would cost the proof."""
    return not torch.compiler.is_compiling() and _recording.get() is not None


def is_recorded(x: Any) -> bool:
    """Whether x goes into a program, which needs none of our guards against overflow."""
    follows = None if torch.compiler.is_compiling() else _recording.get()
    return follows is not None and follows(x)


@contextmanager
def without_reads(follows: Callable[[Any], bool] = lambda x: False) -> Iterator[None]:
    """While a function is recorded or vectorised, our own formulas in it read no values."""
    before = _recording.get()
    _recording.set(follows)
    try:
        yield
    finally:
        _recording.set(before)  # a token would raise, if an interrupt leaves this for later


def outside_inference() -> AbstractContextManager[Any]:
    """Only where it is needed, since an interrupt can leave this context's guard alive."""
    return torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()


class FunctionMode(TorchFunctionMode):
    """After an interrupt, torch's own exit may find its stack empty, and raise in its place."""

    def __enter__(self) -> Self:
        self._depth = torch._C._len_torch_function_stack()
        return super().__enter__()

    def __exit__(self, *_: Any) -> None:
        while torch._C._len_torch_function_stack() > self._depth:
            torch._C._pop_torch_function_stack()


class DispatchMode(TorchDispatchMode):
    """torch's own keep global flags, which two threads would put back in the wrong order."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # spares the second that importing the compiler takes

    def __enter__(self) -> Self:
        with _lock:
            if not _entered:
                _flags_before.update((name, getattr(_python_dispatch, name)) for name in _FLAGS)
            _entered[self] = threading.get_ident()
            _set_flags()
        _python_dispatch._push_mode(self)
        return self

    def __exit__(self, *_: Any) -> None:
        if _python_dispatch._get_current_dispatch_mode() is self:
            torch._C._pop_torch_dispatch_stack(None)
        if self not in _python_dispatch._get_current_dispatch_mode_stack():
            _leave([self])


def _set_flags() -> None:
    for name, before in _flags_before.items():
        setattr(_python_dispatch, name, before or bool(_entered))
    if mirror := getattr(_python_dispatch, "set_is_in_mode_without_ignore_compile_internals", None):
        mirror(_python_dispatch._is_in_any_mode_without_ignore_compile_internals)


def _leave(modes: list[DispatchMode]) -> None:
    with _lock:
        for mode in modes:
            _entered.pop(mode, None)
        _set_flags()


class ThreadState(NamedTuple):
    """An interrupt can strike inside a context's own entry or exit, which then stays half done."""

    function_modes: int
    dispatch_modes: int
    transforms: int
    gradients: bool

    @classmethod
    def now(cls) -> "ThreadState":
        return cls(
            torch._C._len_torch_function_stack(),
            torch._C._len_torch_dispatch_stack(),
            _functorch.get_dynamic_layer_stack_depth(),
            torch.is_grad_enabled(),
        )

    def restore(self, error: BaseException) -> None:
        if not isinstance(error, Exception):  # its frames hold guards that act when they are freed
            for frame, _ in traceback.walk_tb(error.__traceback__):
                for own in filter(None, (frame.f_back, frame)):
                    with suppress(RuntimeError):  # it is still running
                        own.clear()
        while torch._C._len_torch_function_stack() > self.function_modes:
            torch._C._pop_torch_function_stack()
        while torch._C._len_torch_dispatch_stack() > self.dispatch_modes:
            torch._C._pop_torch_dispatch_stack(None)
        _functorch.pop_dynamic_layer_stack_and_undo_to_depth(self.transforms)
        torch._C._set_grad_enabled(self.gradients)
        kept, thread = _python_dispatch._get_current_dispatch_mode_stack(), threading.get_ident()
        with _lock:
            stale = [mode for mode, own in _entered.items() if own == thread and mode not in kept]
            if stale or not isinstance(error, Exception):
                _leave(stale)
