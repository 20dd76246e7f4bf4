"""The output of a call, filled in the order of acceptance."""

import math

import torch
from torch import Tensor

from torch_rs.engine.segments import pick


class Slots:
    """`count` draws for each of `size` elements. A draw's slot never depends on its value."""

    def __init__(
        self,
        count: int,
        size: int,
        event_shape: torch.Size,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self.count, self.size, self.device = count, size, device
        self.values = torch.empty((count, size, *event_shape), dtype=dtype, device=device)
        self.missing = count * size
        self._blocks: list[tuple[slice, int]] = []  # stored, but not yet counted in `filled`
        self._filled: Tensor | None = None

    @property
    def filled(self) -> Tensor:
        """The draws of each element. A call that stores whole blocks alone never asks."""
        if self._filled is None:
            self._filled = torch.zeros(self.size, dtype=torch.int64, device=self.device)
        for columns, count in self._blocks:
            self._filled[columns] = count
        self._blocks.clear()
        return self._filled

    def lacking(self, elements: Tensor | None) -> Tensor:
        return self.count - (self.filled if elements is None else pick(self.filled, elements))

    def open_elements(self, among: Tensor | None) -> Tensor | None:
        if self.size == 1:
            return None
        still_open = self.lacking(among).nonzero()[:, 0]
        return still_open if among is None else pick(among, still_open)

    def write(self, values: Tensor, rows: slice, columns: slice, fresh: bool = False) -> None:
        """Put draws into known slots, with no copy if possible. Any thread may do so."""
        if fresh and (values.shape, values.dtype) == (self.values.shape, self.values.dtype):
            self.values = values
        else:
            self.values[rows, columns] = values

    def claim(self, rows: slice, columns: slice) -> int:
        """Count written slots as filled, in the order of their rows. Returns their number."""
        self._blocks.append((columns, rows.stop))
        stored = (rows.stop - rows.start) * (columns.stop - columns.start)
        self.missing -= stored
        return stored

    def store(self, values: Tensor, accepted: Tensor, elements: Tensor | None) -> int:
        """Store accepted values, less the surplus in proposal order. Returns their number."""
        if self.size == 1:
            kept = values.index_select(0, accepted.nonzero()[: self.missing, 0])
            start = self.count - self.missing
            block = slice(start, start + kept.shape[0]), slice(0, 1)
            self.write(kept, *block)
            return self.claim(*block)
        if elements is None:
            elements = torch.arange(self.size, device=self.device)
        slot = pick(self.filled, elements).unsqueeze(0)  # one past each proposal's slot
        slot = slot + (accepted if len(accepted) == 1 else accepted.cumsum(0))
        kept = (accepted & (slot <= self.count)).view(-1).nonzero()[:, 0]
        destination = pick((slot * self.size + (elements - self.size)).view(-1), kept)
        chosen = values.flatten(0, 1).index_select(0, kept).to(self.values.dtype)
        self.values.flatten(0, 1).index_copy_(0, destination, chosen)
        self.filled.index_copy_(0, elements, slot[-1].clamp(max=self.count))
        self.missing -= len(kept)
        return len(kept)

    def close(self) -> Tensor:
        """Blank the open slots, and return which hold a draw: `(count, size)`."""
        least, most = (int(end) for end in self.filled.aminmax())
        done = self.filled.new_zeros((self.count, self.size), dtype=torch.bool)
        done[:least] = True
        done[least:most] = torch.arange(least, most, device=self.device)[:, None] < self.filled
        blank = math.nan if self.values.is_floating_point() else 0
        self.values[most:] = blank
        mixed = ~done[least:most]
        self.values[least:most].masked_fill_(mixed[(..., *[None] * (self.values.dim() - 2))], blank)
        return done
