"""Turns torch's validation off for one thread."""

from typing import Any

import torch
from torch.overrides import TorchFunctionMode


class Unvalidated(TorchFunctionMode):
    """Torch's own switch is global, and does not reach distributions built with it set."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return True if func is torch._is_all_true else func(*args, **(kwargs or {}))
