"""What every public method does on its way in and out."""

import contextvars
import functools
import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar, cast

import torch

from torch_rs.engine.device import under_vmap
from torch_rs.engine.limits import Limits, TimeUp, Watch, active_watch, outermost_call
from torch_rs.engine.stage import Exceeded
from torch_rs.engine.thread_state import ThreadState
from torch_rs.errors import BoundError, Fault, Restart
from torch_rs.sampler.storage import follow_casts
from torch_rs.sampler.tracing import traced

Member = TypeVar("Member", bound=Callable[..., Any])
Result = TypeVar("Result")
_MAX_SEARCHES = 8
_DRAWING = ("sample", "rsample", "run", "exactness")
_NO_VMAP = (
    "this call cannot run under vmap, since its work depends on the values. Give the sampler "
    "batched parameters instead: every method works on its whole batch shape."
)


def watched(limits: Limits, phase: str, action: Callable[[], Result]) -> Result:
    """Run a call under its limits. However it ends, torch's state is then as it was."""

    def run() -> Result:
        outermost_call.set(outermost_call.get() or object())
        outer = active_watch()
        if outer is not None and outer.limits is limits:
            return action()
        try:
            with Watch(limits, phase=phase):
                return action()
        except TimeUp as late:
            if late.limits is not limits:
                raise
            raise late.fault.public(()) from None

    if outermost_call.get() is not None:
        return contextvars.copy_context().run(run)
    state = ThreadState.now()
    try:
        return contextvars.copy_context().run(run)
    except BaseException as error:
        state.restore(error)
        raise


def restarting(sampler: Any, action: Callable[[], Result]) -> Result:
    """Draws from before a bound failed are dropped. A proof is given up only once, so this ends."""
    searches = 0
    while True:
        try:
            return action()
        except Restart as fault:
            searches += isinstance(fault, Exceeded)
            if searches > _MAX_SEARCHES:
                cause = f"exceeded its searched envelope {searches} times, so it seems to have none"
                raise Fault(BoundError, cause, fault.remedy, fault.positions) from None
            if not sampler._recover(fault):
                raise


def public_call(method: Member) -> Member:
    """Run a sampler's method eagerly and at full precision, and name the elements in its errors."""
    name = method.__name__
    phase = "the setup" if name.startswith("_") or name in _DRAWING else name

    def named(self: Any, args: Any, kwargs: Any) -> Any:
        try:
            if not torch._C._is_any_autocast_enabled():
                return restarting(self, lambda: method(self, *args, **kwargs))
            with ExitStack() as stack:
                for device in filter(torch.is_autocast_enabled, ("cpu", "cuda", "xpu")):
                    stack.enter_context(torch.autocast(device, enabled=False))
                return restarting(self, lambda: method(self, *args, **kwargs))
        except Fault as fault:
            raise self._explained(fault).public(self._error_shape()) from None
        except RuntimeError as error:
            if "vmap" not in str(error) or not under_vmap():
                raise
            raise NotImplementedError(_NO_VMAP) from error

    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        if torch._C._get_tracing_state():
            return traced(guarded, self, args, kwargs)
        follow_casts(self)
        if "_limits" not in vars(self):  # a constructor, or its helper with the keywords last
            self._limits = Limits.of(**(kwargs if name == "__init__" else args[-1]))
        return watched(self._limits, phase, lambda: named(self, args, kwargs))

    uncompiled = torch._disable_dynamo(guarded)

    @functools.wraps(method)
    def public(*args: Any, **kwargs: Any) -> Any:
        # Our loops depend on data, so a compiler gains nothing. Importing it takes a second.
        return (uncompiled if "torch._dynamo" in sys.modules else guarded)(*args, **kwargs)

    return cast(Member, public)
