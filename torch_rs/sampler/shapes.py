"""Between users' shapes and the engine's `(count, size)`."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_rs.readers.wrapper_laws import example_of


class Layout:
    """Splits the dimensions `full` into those along which the parameters vary, and the rest.

    Sample dimensions and dimensions added by `expand` both just ask for more draws of an element.
    """

    def __init__(self, core: torch.Size, full: Sequence[int]) -> None:
        self.full, self.size = torch.Size(full), core.numel()
        padded = (1,) * (len(full) - len(core)) + core
        shared = [dim for dim, size in enumerate(padded) if size == 1]
        self.count = torch.Size([full[dim] for dim in shared]).numel()
        self._order = shared + [dim for dim, size in enumerate(padded) if size != 1]

    def fold(self, value: Tensor, event_shape: torch.Size) -> Tensor:
        """From any shape that broadcasts to `(*full, *event)`, to `(count, size, *event)`."""
        value = value.expand(self.full + event_shape)
        value = value.permute([*self._order, *range(len(self.full), value.dim())])
        return value.reshape(self.count, self.size, *event_shape)

    def unfold(self, flat: Tensor) -> Tensor:
        """From `(count, size, ...)` to `(*full, ...)`."""
        if self._order == sorted(self._order):
            return flat.reshape(self.full + flat.shape[2:])
        value = flat.reshape([self.full[dim] for dim in self._order] + list(flat.shape[2:]))
        return value.movedim(list(range(len(self.full))), self._order).contiguous()


def broadcast(shapes: Sequence[torch.Size], what: str) -> torch.Size:
    longest = max(shapes, key=len)
    if all(shape == longest[len(longest) - len(shape) :] for shape in shapes):
        return torch.Size(longest)
    try:
        return torch.broadcast_shapes(*shapes)
    except RuntimeError:
        listed = ", ".join(str(tuple(shape)) for shape in dict.fromkeys(shapes))
        raise ValueError(f"the batch shapes of {what} do not broadcast: {listed}.") from None


def as_shape(sizes: Sequence[int] | int) -> tuple[int, ...]:
    """A sample shape, also from a bare count."""
    try:
        return tuple(map(operator.index, sizes if hasattr(sizes, "__len__") else [sizes]))  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(
            f"a number of draws must be an integer, as in (1000,), not {sizes!r}."
        ) from None


def draw_counts(shape: Sequence[int]) -> torch.Size:
    """That shape, unless a size in it is negative."""
    if min(shape, default=0) < 0:
        raise ValueError(f"the number of draws cannot be negative, as in {tuple(shape)}.")
    return torch.Size(shape)


def shape_of(value: object) -> torch.Size:
    return value.shape if isinstance(value, Tensor) else torch.Size()


def example_over(distribution: Any, parameter: object = None) -> Tensor:
    """A draw of `distribution`, expanded to the batch shape that it has with `parameter`."""
    if not all(hasattr(distribution, name) for name in ("sample", "batch_shape", "event_shape")):
        raise TypeError(
            "expected a distribution, with sample, batch_shape and event_shape, "
            f"not {type(distribution).__name__}."
        )
    shape = broadcast([distribution.batch_shape, shape_of(parameter)], "the sampler's arguments")
    return example_of(distribution).expand(shape + distribution.event_shape)


def point_like(parameters: Sequence[object], others: Sequence[object]) -> Tensor:
    """Halves, of the batch shape of `parameters`, and the dtype and device of all the tensors."""
    tensors = [value for value in (*parameters, *others) if isinstance(value, Tensor)]
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, dtypes) if dtypes else None
    device = max((t.device for t in tensors), key=lambda d: d.type != "cpu", default=None)
    shape = broadcast([torch.Size(), *map(shape_of, parameters)], "the sampler's arguments")
    return torch.full(shape, 0.5, dtype=dtype, device=device)
