"""Turns torch's validation off for one thread."""

import sys
import traceback
from itertools import islice
from typing import Any

import torch
from torch.distributions import Distribution, Geometric, Uniform

from torch_rs.engine.thread_state import FunctionMode

_CONSTRUCTORS = [kind.__init__.__code__ for kind in (Distribution, Geometric, Uniform)]
_SAMPLE_CHECK = Distribution._validate_sample.__code__


class Unvalidated(FunctionMode):
    """Torch's own switch is global, and does not reach distributions built with it set."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.Tensor.all and len(args) == 1 and not kwargs and _is_validating(args[0]):
            return torch.ones((), dtype=torch.bool, device="cpu")
        return True if func is torch._is_all_true else func(*args, **(kwargs or {}))


def is_unvalidated() -> bool:
    """Then our own samplers, too, answer a wild parameter with NaN."""
    modes = map(torch._C._get_function_stack_at, range(torch._C._len_torch_function_stack()))
    return any(isinstance(mode, Unvalidated) for mode in modes)


def _is_validating(verdicts: torch.Tensor) -> bool:
    """Some checks use `all`, as all do in older torch, and that of a covariance matrix branches.

    The check of a sample also asks for a `support`, whose own `all` must stay as it is.
    """
    return any(
        frame.f_code in _CONSTRUCTORS
        or (frame.f_code is _SAMPLE_CHECK and frame.f_locals.get("valid") is verdicts)
        for frame, _ in islice(traceback.walk_stack(sys._getframe()), 8)
    )
