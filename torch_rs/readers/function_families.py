"""The families of factors that are functions: with a proved bound, or with a searched one."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Self

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import MOST_FINITE, OVERFLOW
from torch_rs.engine.random import Generator
from torch_rs.families.family import Edge, Family, Flag, Shape, inner_point, within
from torch_rs.program.peak import cell_bounds, supremum
from torch_rs.program.program import Program
from torch_rs.program.rules.rule import capped
from torch_rs.readers.log_factor import Evaluator
from torch_rs.readers.maxima import zoom_all

SEARCH_MARGIN = 0.005  # in the log, above a maximum that was found


@dataclass
class FunctionFamily(Family):
    """It is never the proposal, and takes its support from the other factors."""

    low: Tensor  # (factors, 1, elements or 1, *event), without a gradient
    high: Tensor
    discrete: bool = field()  # no default, although `Family` has one

    is_function = True

    def __post_init__(self) -> None:
        self.event_dim = self.low.dim() - 3

    def log_constant(self) -> Tensor:
        return self.low.new_zeros(len(self.low), 1, 1)

    def contains(self, x: Tensor) -> Tensor:
        inside = within(x, self.low, self.high)
        inside = inside & (x == x.floor()) if self.discrete else inside
        return inside.flatten(-self.event_dim).all(-1) if self.event_dim else inside

    def flat(self) -> Flag:
        return self.log_constant() == 0

    def singular(self) -> tuple[Flag, Flag]:
        return True, True

    def mode(self) -> Tensor:
        point = inner_point(self.low, self.high)
        return point.floor() if self.discrete else point

    def spread(self) -> Tensor:
        return self.log_constant() + math.inf

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        """A placeholder, for a mixture of proposals that gives it no weight."""
        return self.mode().expand(shape + self.low.shape[3:])


@dataclass
class Recorded(FunctionFamily):
    program: Program  # its tensors have the layout of a family's

    def __post_init__(self) -> None:
        super().__post_init__()
        self.jumps = self.program.jump_tensors() is not None
        self.cost = max(1.0, self.program.width / 2)

    @classmethod
    def of(cls, program: Program, index: Tensor, low: Tensor, high: Tensor, discrete: bool) -> Self:
        """`index` names the program's element for each factor and each of our elements."""
        in_order = index.numel() > 1 and bool(
            (index.flatten() == torch.arange(index.numel(), device=index.device)).all()
        )

        def arranged(tensor: Tensor) -> Tensor:
            if len(tensor) == 1:
                return tensor.expand(len(index), 1, *tensor.shape)
            return (
                tensor.reshape(index.shape + tensor.shape[1:])
                if in_order and len(tensor) == index.numel()
                else tensor[index]
            )

        low, high = (end.expand(len(index), *end.shape[1:]) for end in (low, high))
        return cls(low, high, discrete, program.map(arranged))

    def tensors(self) -> Iterator[Tensor]:
        yield from super().tensors()
        yield from self.program.tensors()

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        changed = super().map(change)
        changed.program = self.program.map(change)
        return changed

    def _flat(self, x: Tensor) -> Tensor:
        return x.flatten(-self.event_dim) if self.event_dim else x[..., None]

    def log_kernel(self, x: Tensor) -> Tensor:
        return self.program(self._flat(x)) + self.log_constant()

    def inner_edges(self) -> list[Edge]:
        return list(self.program.jump_tensors() or ())

    def log_bounds(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """Of the sum of its factors."""
        summed = self.num_factors > 1
        lower, upper, value = cell_bounds(self.program, left, right, self.discrete, summed)
        zero = self.log_constant()[:1]
        return lower + zero, upper.clamp(max=MOST_FINITE).masked_fill(
            value.isnan(), math.nan
        ) + zero

    @torch.no_grad()
    def log_peak(self) -> Tensor:
        if self.event_dim:  # the intervals alone, which are exact if each term can peak on its own
            intervals = self.program.intervals(
                *(capped(self._flat(end)) for end in (self.low, self.high))
            )
            top = self.program.level(intervals)[1] + self.log_constant()
            return top.masked_fill(top > OVERFLOW, math.inf)
        shape = (len(self.low), 1, max(tensor.shape[2] for tensor in self.tensors()))
        flat = self.map(lambda t: t.expand(shape + t.shape[3:]).flatten(0, 2))
        return supremum(flat.program, flat.low, flat.high, self.discrete).view(shape)


@dataclass
class Effort:
    """How closely a search looks, and the points at which earlier bounds were exceeded."""

    level: int = 0
    seeds: list[Tensor] = field(default_factory=list)  # each (elements,)


@dataclass
class Searched(FunctionFamily):
    """A function that we can only call. Its bounds are evidence, and each proposal tests them."""

    index: Tensor  # the function's element for each of ours
    evaluate: Evaluator
    peaks: Tensor | None = None  # (factors, 1, elements, several): where a search found maxima
    level: int = 0
    thresholds: tuple[Tensor, ...] = ()  # what may move a jump, as far as a recording has shown

    explicit, exactness = False, "searched"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.jumps = bool(self.thresholds)

    def log_kernel(self, x: Tensor) -> Tensor:
        event = self.low.shape[3:]
        factors, count, width = shape = torch.broadcast_shapes(
            self.index.shape, x.shape[: x.dim() - len(event)]
        )
        x = x.floor() if self.discrete else x
        points = x.expand(shape + event).transpose(0, 1).reshape(count, factors * width, *event)
        values = self.evaluate(points, self.index.expand(factors, 1, width).reshape(-1))
        return values.reshape(count, factors, width).transpose(0, 1)

    def _probed(self, x: Tensor) -> Tensor:
        """A probe may overflow where no proposal ever lands."""
        return self.log_kernel(x).nan_to_num(-math.inf, MOST_FINITE, -math.inf)

    def inner_edges(self) -> list[Edge]:
        return list(self.thresholds)

    def breaks(self) -> Tensor | None:
        return self.peaks

    def log_bounds(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        assert self.peaks is not None
        shares = torch.linspace(0, 1, 3 + 2 * self.level, dtype=left.dtype, device=left.device)
        lower, upper = self._probed(torch.lerp(left, right, shares[:, None])).aminmax(
            dim=1, keepdim=True
        )
        for place, height in zip(self.peaks.unbind(-1), self.heights.unbind(-1), strict=True):
            upper = torch.where((place >= left) & (place <= right), upper.maximum(height), upper)
        margin = (0.25 * (upper - lower).nan_to_num(0.0).clamp(max=2) + SEARCH_MARGIN) * (
            1 + self.level
        )
        return lower - margin, upper + margin

    def log_peak(self) -> Tensor:
        if self.peaks is None:
            return self.log_constant() + math.inf
        return self.heights.amax(-1) + SEARCH_MARGIN * (1 + self.level)

    @torch.no_grad()
    def search(self, grid: Tensor, others: Callable[[Tensor], Tensor], effort: Effort) -> None:
        """Look for its own maxima and those of the whole product, from `grid` `(count, size)`."""
        places = []
        for factor in range(self.num_factors):
            own = self.map(itemgetter(slice(factor, factor + 1)))
            alone = partial(_height, own, None)
            found = [
                zoom_all(f, grid, 2, self.discrete)[1]
                for f in (alone, partial(_height, own, others))
            ]
            places.append(torch.cat([*found, *(seed[None] for seed in effort.seeds)]))
        peaks, self.level = torch.stack(places), effort.level
        self.peaks, self.heights = (part.mT[:, None] for part in (peaks, self._probed(peaks)))


def _height(factor: Searched, others: Callable[[Tensor], Tensor] | None, x: Tensor) -> Tensor:
    return factor._probed(x)[0] + (others(x) if others else 0)
