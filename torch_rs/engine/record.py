"""Every proposal of a call, kept for `Run`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, memory_size
from torch_rs.engine.stage import Proposals, Status
from torch_rs.errors import BudgetError, Fault

_COPIES = 4  # the pieces, the assembled record, and the scratch space of the weights


@dataclass
class Piece:
    """One chunk of proposals. Entries past an element's last needed draw are not `used`."""

    round: int
    elements: Tensor  # (m,)
    start: Tensor  # (m,) proposals that each element had before
    values: Tensor  # (n, m, *event)
    accept_prob: Tensor  # (n, m)
    accepted: Tensor  # (n, m)
    used: Tensor  # (n, m)
    completes: Tensor  # (m,) whether the element's last draw is in this piece


class Record:
    def __init__(
        self, size: int, event_shape: torch.Size, dtype: torch.dtype, device: torch.device
    ) -> None:
        self.pieces: list[Piece] = []
        self.lengths = torch.zeros(size, dtype=torch.int64, device=device)
        self.round = 0
        self.adaptive = False  # whether the stages depended on earlier acceptances
        self.dtype, self.event_shape = dtype, event_shape
        self._row_bytes = size * (event_shape.numel() * dtype.itemsize + 9) * _COPIES
        self._memory = memory_size(device)

    def require_room(self, rows: float) -> None:
        """Refuse a record that would reach `rows` proposals for some element."""
        if rows * self._row_bytes > self._memory:
            cause = (
                f"needs a record of at least {rows:,.0f} proposals an element, "
                f"{rows * self._row_bytes / 1e9:,.1f} GB, "
                f"and memory holds {self._memory / 1e9:.1f} GB"
            )
            remedy = "Ask for fewer draws a run, or call sample, which keeps no record."
            raise Fault(BudgetError, cause, remedy)

    def foresee(self, status: Status, adaptive: bool) -> None:
        """Check the room for the rest of the call, at an optimistic acceptance rate."""
        self.round, self.adaptive = status.round, self.adaptive or adaptive
        rate = (
            1.0 if self.adaptive else min(1.0, (2 * status.accepted + 10) / max(status.proposed, 1))
        )
        self.require_room(status.tried + status.missing / status.num_open / rate)

    def add(
        self, proposals: Proposals, accepted: Tensor, elements: Tensor | None, lacking: Tensor
    ) -> None:
        """`lacking` counts each element's open slots."""
        if elements is None:
            elements = torch.arange(len(self.lengths), device=accepted.device)
        total = accepted.cumsum(0)
        used = total - accepted.long() < lacking
        if proposals.made is not None:
            used &= proposals.made
        log_accept = proposals.log_accept
        prob = accepted.to(WORK) if log_accept is None else log_accept.exp().clamp_(max=1.0)
        start = self.lengths[elements]
        self.lengths[elements] = start + used.sum(0)
        completes = (total[-1] >= lacking) & (lacking > 0)
        values = proposals.values.to(self.dtype)
        self.pieces.append(
            Piece(
                self.round, elements, start, values, prob * used, accepted & used, used, completes
            )
        )

    def rounds(self) -> Tensor:
        """`(2, rounds)`: the proposals and the acceptances of each round."""
        counts = self.lengths.new_zeros(2, self.round + 1)
        for piece in self.pieces:
            counts[:, piece.round] += torch.stack([piece.used.sum(), piece.accepted.sum()])
        return counts

    def assemble(self, *fields: list[Tensor]) -> list[Tensor]:
        """Join fields, each one tensor a piece, into `(longest, size, ...)` padded with zeros."""
        longest, size = int(self.lengths.max()), len(self.lengths)
        wholes = [field[0].new_zeros(longest, size, *field[0].shape[2:]) for field in fields]
        for piece, *parts in zip(self.pieces, *fields, strict=True):
            rows, columns = piece.used.nonzero().unbind(1)
            destination = (piece.start[columns] + rows, piece.elements[columns])
            for whole, part in zip(wholes, parts, strict=True):
                whole[destination] = part[rows, columns]
        return wholes
