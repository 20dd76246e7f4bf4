"""What the loop asks of a sampling method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_rs.engine.device import chunk_size
from torch_rs.engine.random import Generator, uniform
from torch_rs.engine.segments import pick
from torch_rs.errors import BoundError, Fault, Restart

Setup = TypeVar("Setup")
EXACTNESS = ("proved", "promised", "searched")  # the grounds for a bound, the firmest first
_FIRST_ROUND = 16  # proposals; so few cost no more than one
_LATER_ROUND = 32  # a later round is at least this fraction of a chunk, to outweigh its overhead
_GROWTH = 8  # the most by which a round multiplies an element's proposals so far,
_KNOWN_RATE = 1024  # unless the last round had so many acceptances for each open element


@dataclass
class Status:
    """Where a call stands between two rounds."""

    count: int  # draws wanted of each element
    num_open: int  # elements that still lack draws
    missing: int  # draws that they lack, in all
    device: torch.device
    sources: Tensor | None = None  # the stage's element for each of the call's
    open_elements: Tensor | None = None  # None stands for all
    round: int = 0
    is_new: bool = True  # whether this is the stage's first round
    tried: int = 0  # proposals so far for each open element
    proposed: int = 0  # in the last round, over all elements
    accepted: int = 0  # likewise

    @property
    def rate(self) -> float:
        """The acceptance rate of the last round, kept above zero."""
        return min(1.0, (self.accepted + 0.5) / self.proposed) if self.proposed else 1.0

    def sources_of(self, elements: Tensor | None) -> Tensor | None:
        if self.sources is None or elements is None:
            return elements if self.sources is None else self.sources
        return pick(self.sources, elements)

    def open_sources(self, size: int) -> Tensor:
        """The stage's elements for those that are open, if the stage has `size`."""
        among = self.sources_of(self.open_elements)
        return torch.arange(size, device=self.device) if among is None else among

    def finish_round(
        self, rows: int, proposed: int, accepted: int, still_open: Tensor | None
    ) -> None:
        self.round, self.tried, self.missing = (
            self.round + 1,
            self.tried + rows,
            self.missing - accepted,
        )
        self.proposed, self.accepted, self.open_elements = proposed, accepted, still_open
        self.num_open = 1 if still_open is None else len(still_open)


class Chunk(NamedTuple):
    """Some tries of a round, for some of the open elements."""

    rows: slice
    columns: slice
    elements: Tensor | None
    sources: Tensor | None  # the stage's elements for these
    lacking: Tensor | None  # their open slots, after the first round

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.rows.stop - self.rows.start

    @property
    def width(self) -> int:
        return self.columns.stop - self.columns.start


@dataclass
class Proposals:
    """`values` is `(count, elements, *event)`, and the other tensors are `(count, elements)`.

    With `log_accept` alone the loop decides. With neither it nor `accepted`, all are exact draws.
    """

    values: Tensor
    log_accept: Tensor | None = None
    accepted: Tensor | None = None
    slack: Callable[[], Tensor | float] = float  # how far rounding may lift `log_accept` above 0
    made: Tensor | None = None  # the real proposals, if the others are blanks
    fresh: bool = False  # whether nothing else holds the values, so that they can be the output

    def log_probability(self) -> Tensor:
        """`log_accept`, also for a stage that only decides."""
        if self.log_accept is not None:
            return self.log_accept
        assert self.accepted is not None
        return self.accepted.to(torch.float64).log_()


class Stage(ABC):
    """One way to propose. Each round may use another stage, chosen by the counts so far."""

    cost: float = 1.0  # the work of a proposal, in numbers; it sizes the chunks
    rate: float = 1.0  # the acceptance rate to plan the stage's first round for
    least_width = 1  # a call of `propose` costs as much as for so many elements
    most_width = 1 << 62  # and takes at most so many
    may_exceed = False  # whether a ratio above the bound still is a valid importance weight
    portable = False  # whether any thread may propose: no user's code runs, and no state changes
    budget_remedy = "Use a closer proposal, or raise max_rejections."
    bound_remedy = "Raise the bound."

    @abstractmethod
    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        """`count` proposals for each of the flat `elements`, which may repeat; None means all."""

    def log_bound(self) -> Tensor:
        """What the log normaliser is above the log of the acceptance rate, where that is known."""
        raise NotImplementedError

    def advance(self, status: Status) -> "Stage":
        """The stage of the coming round."""
        return self

    @property
    def adapts(self) -> bool:
        """Whether later stages may depend on the acceptances, which the weights must then know."""
        return type(self).advance is not Stage.advance

    def tries(self, status: Status, lacking: Tensor | None) -> int:
        """How many proposals each open element gets this round. It depends on counts alone."""
        need = status.missing / status.num_open
        if status.is_new:
            return math.ceil(max(need / self.rate, _FIRST_ROUND / self.cost / status.num_open))
        # Many missing draws get a margin. A few get less than they need: a surplus is wasted.
        aim = need + 2 * math.sqrt(need) if need > 4 else 0.7 * need
        straggling = 0.5 * need * status.tried / (status.count - need + 1)
        least = chunk_size(status.device) / _LATER_ROUND / self.cost / status.num_open
        planned, most = aim / status.rate, float(_GROWTH * status.tried)
        if status.accepted >= _KNOWN_RATE * status.num_open:
            most = max(most, planned)  # and no more: the rate may be that of finished elements
        return math.ceil(min(max(planned, straggling, least), most))

    def most_unchecked(self, max_rejections: int) -> float:
        """How many proposals may pass between two looks at the limits."""
        return max_rejections

    def attempt(self, chunk: Chunk, generator: Generator) -> Proposals:
        return self.propose(chunk.sources, chunk.count, generator)

    def accept(
        self, proposals: Proposals, elements: Tensor | None, generator: Generator
    ) -> Tensor | None:
        """Which proposals are draws; None stands for all."""
        if proposals.accepted is not None or proposals.log_accept is None:
            return proposals.accepted
        return decide(proposals, elements, self.bound_remedy, generator)

    def expected_draws(self, proposals: Proposals) -> float:
        """What proposals that were all rejected say of the later ones."""
        return 0.0 if proposals.log_accept is None else float(proposals.log_accept.exp().sum())


class ExactStage(Stage):
    """(Nearly) all of its proposals are draws, so spare ones would be a waste."""

    def tries(self, status: Status, lacking: Tensor | None) -> int:
        return status.count if lacking is None else int(lacking.max())

    def most_unchecked(self, max_rejections: int) -> float:
        return math.inf


class OneTryStage(Stage):
    """Gives each open draw exactly one proposal a round."""

    device: torch.device

    def tries(self, status: Status, lacking: Tensor | None) -> int:
        return status.count if lacking is None else int(lacking.max())

    def quotas(self, chunk: Chunk) -> Tensor:
        """How many of the round's tries each of its elements takes."""
        if chunk.lacking is None:
            return torch.full((chunk.width,), chunk.rows.stop, device=self.device)
        return chunk.lacking

    def attempt(self, chunk: Chunk, generator: Generator) -> Proposals:
        """Proposes for the open slots alone. The other entries count as rejected."""
        rows = torch.arange(chunk.rows.start, chunk.rows.stop, device=self.device)[:, None]
        made = rows < self.quotas(chunk)
        places = made.view(-1).nonzero()[:, 0]
        owners = (
            places % chunk.width
            if chunk.sources is None
            else pick(chunk.sources, places % chunk.width)
        )
        flat = self.propose(owners, 1, generator)
        accepted = self.accept(flat, owners, generator)
        assert accepted is not None

        def spread(values: Tensor, blank: float) -> Tensor:
            values, rest = values[0], values.shape[2:]
            if len(places) < made.numel():
                values = values.new_full((made.numel(), *rest), blank).index_copy_(
                    0, places, values
                )
            return values.reshape(*made.shape, *rest)

        log_accept = spread(flat.log_probability(), -math.inf)
        return Proposals(spread(flat.values, 0), log_accept, spread(accepted, False), made=made)


class LastChunk(Generic[Setup]):
    """Keeps what was set up for a chunk's elements, since the next chunk may have the same."""

    def __init__(self, make: Callable[[Tensor | None], Setup]) -> None:
        self._make = make
        self._last: tuple[Tensor | None, Setup] | None = None

    def __call__(self, elements: Tensor | None) -> Setup:
        if self._last is None or self._last[0] is not elements:
            self._last = elements, self._make(elements)
        return self._last[1]


class Exceeded(Restart):
    """Proposals at which the density is above the envelope."""

    def __init__(self, remedy: str, positions: Tensor, values: Tensor, excess: Tensor) -> None:
        worst = excess.argmax()
        where = f" at {float(values[worst]):.7g}" if values.dim() == 1 else ""
        cause = f"has a density above its bound, by {float(excess[worst]):.4g} in the log{where}"
        super().__init__(BoundError, cause, remedy, positions)
        self.values = values


class Undefined(Fault):
    """A proposal at which the density is NaN."""

    def __init__(self, cause: str, remedy: str, positions: Tensor, point: Tensor) -> None:
        super().__init__(ValueError, cause, remedy, positions)
        self.point = point


def check_bound(proposals: Proposals, elements: Tensor | None, remedy: str) -> None:
    """Raise unless every acceptance probability is a number that is at most 1."""
    log_accept = proposals.log_accept
    assert log_accept is not None
    if log_accept.max().item() <= 0:
        return
    ok = log_accept <= proposals.slack()
    if ok.all():
        return
    undefined = log_accept.isnan()
    rows, columns = (undefined if undefined.any() else ~ok).nonzero().unbind(1)
    positions = columns if elements is None else elements[columns]
    values = proposals.values[rows, columns]
    if undefined.any():
        where = f" at {float(values[0]):.7g}" if values.dim() == 1 else " at a proposal"
        remedy = "Return -inf where the density is zero, or narrow the support to valid values."
        raise Undefined(f"has a NaN density{where}", remedy, positions, values[0])
    raise Exceeded(remedy, positions, values, log_accept[rows, columns])


def decide(
    proposals: Proposals, elements: Tensor | None, remedy: str, generator: Generator
) -> Tensor:
    """Check the bound, and accept each proposal with its probability."""
    check_bound(proposals, elements, remedy)
    log_accept = proposals.log_accept
    assert log_accept is not None
    return torch.lt(uniform(log_accept.shape, log_accept.device, generator).log_(), log_accept)
