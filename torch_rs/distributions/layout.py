"""Between users' shapes and the engine's `(count, size)`."""

from collections.abc import Sequence

import torch
from torch import Tensor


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
    distinct = set(shapes)
    if len(distinct) == 1:
        return torch.Size(shapes[0])
    try:
        return torch.broadcast_shapes(*distinct)
    except RuntimeError:
        listed = ", ".join(str(tuple(shape)) for shape in dict.fromkeys(shapes))
        raise ValueError(f"the batch shapes of {what} do not broadcast: {listed}.") from None


def shape_of(value: object) -> torch.Size:
    return value.shape if isinstance(value, Tensor) else torch.Size()
