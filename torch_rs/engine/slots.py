"""The output of a call, filled in the order of acceptance."""

import math
from collections.abc import Callable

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


class NamedSlots(Slots):
    """For one target, whose draws are kept only as what `name` makes of them, a block at a time."""

    def __init__(
        self, count: int, like: Tensor, name: Callable[[Tensor], dict[str, Tensor]], block: int
    ) -> None:
        """`like` has no rows, and the shape of a draw behind them."""
        super().__init__(count, 1, torch.Size([0]), like.dtype, like.device)
        self._name, self._block, self._stored, self._waiting = name, block, 0, [like]
        self._named = {key: v.new_empty(count, *v.shape[1:]) for key, v in name(like).items()}

    def write(self, values: Tensor, rows: slice, columns: slice, fresh: bool = False) -> None:
        waiting = [*self._waiting, values[:, 0]]
        self._waiting = (
            self._flushed(waiting) if rows.stop - self._stored >= self._block else waiting
        )

    def _flushed(self, waiting: list[Tensor]) -> list[Tensor]:
        draws = torch.cat(waiting)
        for key, values in self._name(draws).items() if len(draws) else ():
            self._named[key][self._stored : self._stored + len(draws)] = values
        self._stored += len(draws)
        return [draws[:0]]

    def named(self) -> dict[str, Tensor]:
        """With NaN in the open slots, or 0 for integers."""
        self._waiting = self._flushed(self._waiting)
        for values in self._named.values():
            values[self._stored :] = math.nan if values.is_floating_point() else 0
        return self._named
