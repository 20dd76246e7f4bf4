"""What a watcher of tensor operations must know besides them: memory, and the ways out of torch."""

from typing import Any

import torch
from torch import Tensor

_EXITS = ("numpy", "__array__", "__dlpack__", "tolist", "tensor", "new_tensor")
_EXITS_FOR_LISTS = ("as_tensor", "asarray", "new")  # they read the tensors in a list as numbers


def storage_of(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else id(tensor)


def storage_size(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def layout_of(tensor: Tensor) -> tuple[Any, ...]:
    return tuple(tensor.shape), tensor.stride(), tensor.storage_offset()


def taken_out(name: str, args: Any, kwargs: Any) -> list[Any]:
    """The arguments whose values a torch function of this name reads, by no operation."""
    if name not in _EXITS and name not in _EXITS_FOR_LISTS:
        return []
    given = [*args, *(kwargs or {}).values()]
    return given if name in _EXITS else [own for own in given if isinstance(own, list | tuple)]
