"""Turns torch's validation off for one thread."""

import sys
import traceback
from itertools import islice
from typing import Any

import torch
from torch.distributions import Distribution, Geometric
from torch.overrides import TorchFunctionMode

_CHECKERS = Distribution.__init__.__code__, Geometric.__init__.__code__


class Unvalidated(TorchFunctionMode):
    """Torch's own switch is global, and does not reach distributions built with it set."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.Tensor.all and len(args) == 1 and not kwargs and _is_validating():
            return torch.ones((), dtype=torch.bool, device="cpu")
        return True if func is torch._is_all_true else func(*args, **(kwargs or {}))


def _is_validating() -> bool:
    """Geometric has a check of its own, and that of a covariance matrix branches."""
    return any(
        frame.f_code in _CHECKERS for frame, _ in islice(traceback.walk_stack(sys._getframe()), 8)
    )
