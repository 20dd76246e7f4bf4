"""What every public method does on its way in and out."""

import functools
import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar, cast

import torch

from torch_rs.base.tracing import traced
from torch_rs.engine.device import under_vmap
from torch_rs.engine.limits import outermost_call
from torch_rs.errors import Fault, Refuted, TooLoose

Method = TypeVar("Method", bound=Callable[..., Any])
_NO_VMAP = (
    "this call cannot run under vmap, since its work depends on the values. Give the sampler "
    "batched parameters instead: every method works on its whole batch shape."
)


def public_call(method: Method) -> Method:
    """Run a sampler's method eagerly and at full precision, and name the elements in its errors."""

    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        if torch._C._get_tracing_state():
            return traced(guarded, self, args, kwargs)
        self._follow_casts()
        token = outermost_call.set(outermost_call.get() or object())
        try:
            if not torch._C._is_any_autocast_enabled():
                return method(self, *args, **kwargs)
            with ExitStack() as stack:
                for device in filter(torch.is_autocast_enabled, ("cpu", "cuda", "xpu")):
                    stack.enter_context(torch.autocast(device, enabled=False))
                return method(self, *args, **kwargs)
        except Fault as fault:
            if isinstance(fault, TooLoose | Refuted) and self._fall_back(fault):
                return guarded(self, *args, **kwargs)
            raise fault.public(self._error_shape()) from None
        except RuntimeError as error:
            if "vmap" not in str(error) or not under_vmap():
                raise
            raise NotImplementedError(_NO_VMAP) from error
        finally:
            outermost_call.reset(token)

    uncompiled = torch._disable_dynamo(guarded)

    @functools.wraps(method)
    def public(*args: Any, **kwargs: Any) -> Any:
        # Our loops depend on data, so a compiler gains nothing. Importing it takes a second.
        return (uncompiled if "torch._dynamo" in sys.modules else guarded)(*args, **kwargs)

    return cast(Method, public)
