"""A piecewise-constant hat that is proved from the factors' shapes."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.random import Generator, uniform
from torch_rs.engine.segments import Lottery, pick, segment_logsumexp
from torch_rs.engine.stage import Proposals
from torch_rs.errors import BoundError
from torch_rs.integration.mesh import MAX_CELLS, Mesher
from torch_rs.targets.target import Target

_FEW_OFFSETS = (0.8, 2.0, 4.0, 8.0, 20.0, 1e3, 1e20)
_MANY_OFFSETS = (*(0.2 * k for k in range(1, 20)), *(4 * 1.3**k for k in range(12)))
_MANY_OFFSETS += (300.0, 3e3, 1e5, 1e9, 1e17, 1e32, 1e66)
WRONG_MODE = "The mode of a Factor is wrong, or its density has several modes."


class _Table(NamedTuple):
    lottery: Lottery
    log_height: Tensor
    below: Tensor | None  # each cell's floor, over its height above the floor


class Strips:
    """The hat of a (sub-)batch. Heights are relative to each element's whole area."""

    def __init__(self, target: Target, looseness: float, enough: int = MAX_CELLS) -> None:
        self.target = target = target.settled()
        mesher = Mesher(target)
        offsets = _MANY_OFFSETS if target.size * target.cost <= 16 else _FEW_OFFSETS
        self.cells = cells = mesher.refine(mesher.start(offsets), looseness, enough)
        if not target.explicit:
            _require_promises(target.take(cells.owner), cells.left[None])
        self.width = cells.right - cells.left
        self.log_area = segment_logsumexp(cells.log_hat(), cells.owner, target.size)
        log_area = pick(self.log_area, cells.owner)
        self.squeeze = (cells.lower - log_area + self.width.log()).exp_()  # areas
        self.hat = (cells.log_hat() - log_area).exp_()
        self.slack = target.slack(cells.upper.nan_to_num(neginf=0.0))
        log_rims, self.rim_power = mesher.checked_rims(self.log_area)
        self.rims, self.rim_area = mesher.domain.rims, (log_rims - self.log_area).exp()
        self.has_rims = bool((self.rim_area > 2.0**-54).any())
        self.floor: Tensor | None = None  # areas that are drawn otherwise; set before any use

    @cached_property
    def _table(self) -> _Table:
        area, owner = self.hat if self.floor is None else self.hat - self.floor, self.cells.owner
        lottery = Lottery(area, owner, self.target.size)
        log_height = (lottery.shares / self.width).log() + pick(self.log_area, owner)
        return _Table(
            lottery, log_height, None if self.floor is None else self.floor / lottery.shares
        )

    def total(self) -> Tensor:
        """Each element's area to draw from."""
        return self._table.lottery.totals + self.rim_area.sum(0)

    def propose(self, rows: Tensor | None, count: int, generator: Generator) -> Proposals:
        """`rows` are positions in this hat's own batch."""
        part, table = self.target.take(rows), self._table
        which, where = uniform((2, count, part.size), part.device, generator)
        cell = table.lottery.draw(rows, which)
        x = torch.addcmul(pick(self.cells.left, cell), pick(self.width, cell), where)
        if part.discrete:
            x = x.floor_().minimum(pick(self.cells.right, cell) - 1)
        log_kernel, slack = part.log_kernel(x), pick(self.slack, cell)
        if not (part.explicit or part.searched):
            sound = (log_kernel + slack >= pick(self.cells.lower, cell)).all(0)
            part.require(sound, "has a density below its squeeze", WRONG_MODE, BoundError)
        log_accept = log_kernel - pick(table.log_height, cell)
        if table.below is not None:
            below = pick(table.below, cell)
            log_accept = (log_accept.exp_() - below).clamp_(min=0).log_()
            slack = slack * (1 + below)
        if self.has_rims:
            x, log_accept = self._with_rims(rows, x, log_accept, generator)
        return Proposals(x, log_accept, slack=lambda: slack)

    def _with_rims(
        self, rows: Tensor | None, x: Tensor, log_accept: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        index = slice(None) if rows is None else rows
        which, where = uniform((2, *x.shape), x.device, generator)
        shares = (self.rim_area / self.total())[:, index]
        for side, chosen in enumerate((which < shares[0], 1 - which < shares[1])):
            origin, point = self.rims.origin[side, index], self.rims.point[side, index]
            draw = origin + (point - origin) * where ** (1 / self.rim_power[side, index])
            x, log_accept = torch.where(chosen, draw, x), log_accept.masked_fill(chosen, 0.0)
        return x, log_accept


def _require_promises(target: Target, x: Tensor) -> None:
    """A close hat hides a wrong mode from the proposals, so we look for higher points here."""
    for term in target.terms:
        if not (term.explicit or term.is_function):
            peak = term.log_peak()
            kept = (term.log_kernel(x) <= peak + target.slack(peak)).all(0)[0]
            target.require(kept, "has a factor above its promised peak", WRONG_MODE, BoundError)
