"""What the planner asks of a method, and what a method may know of its problem."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal

from torch_rs.engine.stage import EXACTNESS, Stage, Status
from torch_rs.methods.peaks import Peaks
from torch_rs.normal_box.tilt import Tilts
from torch_rs.recording.recording import NoProof
from torch_rs.targets.proofs import with_proved_bounds, with_proved_peaks
from torch_rs.targets.target import Target
from torch_rs.targets.unconstrained import Unconstrained, unconstrained


@dataclass(frozen=True)
class Job:
    """A fresh call, the `rest` that another method has left open, or a stage for a `mass`.

    That is one whose `log_bound` plus the log of its acceptance rate is the log normaliser.
    """

    count: float  # draws of each open element
    size: int  # open elements
    recording: bool = False  # whether all proposals must be real ones
    purpose: Literal["fresh", "rest", "mass"] = "fresh"


HandOver = Callable[[Status, float], Stage | None]  # given what it would cost to go on


class Problem:
    """A density in the forms that methods work on. A model has the unconstrained one alone."""

    can_search = False  # whether a bound may be searched for, if a proof fails

    def __init__(self, density: Target | Unconstrained) -> None:
        self.density, self.size = density, density.size
        self.is_product = isinstance(density, Target)

    @property
    def target(self) -> Target:
        assert isinstance(self.density, Target)
        return self.density

    @property
    def dimension(self) -> int:
        return self.density.event_shape.numel()

    @cached_property
    def unconstrained(self) -> Unconstrained | None:
        return unconstrained(self.density) if isinstance(self.density, Target) else self.density

    @cached_property
    def peaks(self) -> Peaks:
        """With peaks that are proved for unknown families, if the paper's method needs them."""
        peaks = Peaks(self.target)
        needs_more = peaks.usable is not True and not self.target.explicit
        return Peaks(with_proved_peaks(self.target)) if needs_more else peaks

    @cached_property
    def bounded(self) -> Target | None:
        """The target with bounds on cells for all of its factors, if it is univariate."""
        try:
            return None if self.target.event_shape else with_proved_bounds(self.target)
        except NoProof:
            return None

    @cached_property
    def tilts(self) -> Tilts:
        return Tilts(self.target)

    @property
    def trusts_draws(self) -> bool:
        """Whether no draw would rest on the `sample` or the `cdf` of an unknown class, unasked."""
        return all(
            term.exactness == "proved"
            or term.bounds_cells
            or getattr(term, "given_peak", None) is not None
            for term in self.target.terms
        )

    def exactness(self, by_hat: bool) -> str:
        """A hat needs only the density of an unknown class, and so none of its promises."""
        if not self.is_product:
            return "proved"
        spared = by_hat and not (self.target.bounds_cells or self.trusts_draws)
        terms = ((spared and self.bounded) or self.target).terms
        return max((term.exactness for term in terms), key=EXACTNESS.index)


class Method(ABC):
    """A way to draw, with what it has set up. That saves time and never changes a choice.

    Costs count evaluations of the density, beyond one for each draw.
    """

    name: ClassVar[str]
    purposes: ClassVar[tuple[str, ...]] = ("fresh",)
    builds_hat = False
    searches = False  # such a method is taken only if no other one serves
    reaches_any_tail = False  # so that it may succeed where another one has raised

    def __init__(self, problem: Problem, hand_over: HandOver | None) -> None:
        """There is no `hand_over` if the user has named this method."""
        self.problem, self.hand_over = problem, hand_over

    @staticmethod
    def applies(problem: Problem) -> bool:
        """By the problem's form alone."""
        return problem.is_product

    def least_cost(self, job: Job) -> float:
        """Before any setup."""
        return 0.0

    @abstractmethod
    def stage(self, job: Job) -> Stage | None:
        """None if the setup shows that it fails."""

    def cost(self, job: Job, stage: Stage) -> float:
        """What remains, once it is set up."""
        return self.least_cost(job)

    def serves(self, job: Job) -> bool:
        """Whether it would finish, for any count. So no call changes a sampler's label."""
        return self.stage(job) is not None


def waste(job: Job, rate: float) -> float:
    """The cost of the rejections at an acceptance rate."""
    return job.count * job.size * (1 / rate - 1) if rate else math.inf
