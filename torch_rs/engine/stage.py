"""What the loop asks of a sampling method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.random import Generator, uniform
from torch_rs.errors import BoundError, Fault


@dataclass
class Status:
    """Where a call stands between two rounds."""

    count: int  # draws wanted of each element
    num_open: int  # elements that still lack draws
    missing: int  # draws that they lack, in all
    round: int = 0
    tried: int = 0  # proposals so far for each open element
    proposed: int = 0  # in the last round, over all elements
    accepted: int = 0  # likewise

    @property
    def rate(self) -> float:
        """The acceptance rate of the last round, kept above zero."""
        return min(1.0, (self.accepted + 0.5) / self.proposed) if self.proposed else 1.0


@dataclass
class Proposals:
    """`values` is `(count, elements, *event)`, and the other tensors are `(count, elements)`.

    With `log_accept` alone the loop decides. With neither it nor `accepted`, all are exact draws.
    """

    values: Tensor
    log_accept: Tensor | None = None
    accepted: Tensor | None = None
    slack: Callable[[], Tensor | float] = float  # how far rounding may lift `log_accept` above 0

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
    max_elements: int = 1 << 62  # per call of `propose`
    sure = False  # whether (nearly) every element gets exact draws, so that spares are a waste
    fresh = False  # whether nothing else holds the values, so that they can become the output
    one_try = False  # whether each open draw gets exactly one proposal a round
    adaptive = False  # whether `advance` may return another stage
    whole_batch = False  # whether a call costs the same for one element as for all
    budget_remedy = "Use a closer proposal, or raise max_rejections."
    bound_remedy = "Raise the bound."

    @abstractmethod
    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        """`count` proposals for each of the flat `elements`, which may repeat; None means all."""

    def advance(self, status: Status) -> "Stage":
        """The stage of the coming round."""
        return self


class Exceeded(Fault):
    """Proposals at which the density is above the envelope."""

    def __init__(self, remedy: str, positions: Tensor, values: Tensor, excess: Tensor) -> None:
        worst = excess.argmax()
        where = f" at {float(values[worst]):.7g}" if values.dim() == 1 else ""
        cause = f"has a density above its bound, by {float(excess[worst]):.4g} in the log{where}"
        super().__init__(BoundError, cause, remedy, positions)
        self.values = values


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
        remedy = "Return -inf where the density is zero, or pass support=."
        raise Fault(ValueError, f"has a NaN density{where}", remedy, positions)
    raise Exceeded(remedy, positions, values, log_accept[rows, columns])


def decide(
    proposals: Proposals, elements: Tensor | None, remedy: str, generator: Generator
) -> Tensor:
    """Check the bound, and accept each proposal with its probability."""
    check_bound(proposals, elements, remedy)
    log_accept = proposals.log_accept
    assert log_accept is not None
    return torch.lt(uniform(log_accept.shape, log_accept.device, generator).log_(), log_accept)
