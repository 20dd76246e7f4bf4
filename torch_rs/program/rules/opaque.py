"""An operation without a rule. It has values and no bounds, so a model keeps its structure."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.device import vectorised
from torch_rs.engine.magnitudes import HUGE
from torch_rs.program.affine import Range
from torch_rs.program.rules.rule import Disc, Ranges, Relaxation, Rule, capped


class Unbounded(Rule):
    """It has no interval, and is not known to be analytic."""

    def interval(self, *ranges: Range) -> Range:
        unknown = ranges[0][0].new_full((1, self.size(*(low.shape[-1] for low, _ in ranges))), HUGE)
        return -unknown, unknown

    def on_disc(self, value: Tensor, discs: Sequence[Disc], ranges: Ranges) -> Disc:
        return Disc(value, torch.zeros_like(value), torch.full_like(value, HUGE))


@dataclass(frozen=True, eq=False)
class Opaque(Unbounded):
    function: Callable[..., Tensor]  # of flat operands, for one point unless it is entrywise
    count: int | None  # of its entries, unless it is entrywise
    flaw: str
    is_finite: bool = False  # unless it fails. Two capped infinities would not cancel to NaN

    @property
    def entrywise(self) -> bool:  # type: ignore[override]
        return self.count is None

    @property
    def mixes(self) -> bool:  # type: ignore[override]
        return self.count is not None

    def flaw_with(self, *varying: bool) -> str | None:
        return self.flaw

    def size(self, *sizes: int) -> int:
        return self.count or max(sizes)

    def value(self, *args: Tensor) -> Tensor:
        if self.entrywise:
            return capped(self.function(*torch.broadcast_tensors(*args)))
        shape = torch.broadcast_shapes(*(arg.shape[:-1] for arg in args))
        flat = (arg.expand(*shape, -1).reshape(-1, arg.shape[-1]) for arg in args)
        values = vectorised(self.function, *flat)
        if self.is_finite:
            values = values.nan_to_num(math.nan, math.nan, math.nan)
        return capped(values).reshape(*shape, -1)

    def relax(
        self, weight: Tensor, value: Tensor, args: Sequence[Tensor], ranges: Ranges
    ) -> Relaxation:
        return [], torch.full_like(value, math.inf)
