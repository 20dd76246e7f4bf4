"""Rejection from a proposal that the user names."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_rs.engine.random import Generator
from torch_rs.engine.segments import pick_shared
from torch_rs.engine.stage import ExactStage, OneTryStage, Proposals, Stage, Status, decide
from torch_rs.errors import BoundError, BudgetError, Fault, require
from torch_rs.readers.user_density import Density, Region
from torch_rs.targets.target import Target


def rounding_slack(dtype: torch.dtype, magnitude: Tensor) -> Tensor:
    """How far a user's constants, rounded to `dtype`, may lift log densities of this size."""
    real = dtype if dtype.is_floating_point else torch.get_default_dtype()
    eps = torch.finfo(torch.promote_types(real, torch.float32)).eps
    return magnitude.nan_to_num(0.0, 0.0, 0.0).mul_(16 * eps).add_(1e-6)


class ProposalStage(Stage):
    """Without a `log_bound`, `log_accept` is the log importance weight and is not checked."""

    bound_remedy = "Raise log_bound by at least that, or pass log_bound=None to search for it."

    def __init__(self, density: Density, proposal: Target, log_bound: Tensor | None) -> None:
        self.density, self.proposal, self.bound = density, proposal, log_bound
        self.cost = max(proposal.cost, density.cost)
        self.least_width = max(density.least_width, proposal.least_width)

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        part = self.proposal.take(elements)
        x = part.draw(count, generator)
        log_ratio, slack = self._compare(
            self.density.at_proposals(x, elements), part.log_kernel(x), part
        )
        if self.bound is None:
            return Proposals(x, log_ratio, slack=lambda: math.inf)
        return Proposals(x, log_ratio.sub_(pick_shared(self.bound, elements)), slack=slack)

    def evaluate(self, x: Tensor, elements: Tensor | None) -> tuple[Tensor, Tensor]:
        """At any points: the least that the log ratio can be, and the proposal's log kernel."""
        part = self.proposal.take(elements)
        log_kernel = part.masked_kernel(x)
        log_density = self.density.where(log_kernel > -math.inf, x, elements)
        log_ratio, slack = self._compare(log_density, log_kernel, part)
        return log_ratio - slack(), log_kernel

    def _compare(
        self, log_density: Tensor, log_kernel: Tensor, part: Target
    ) -> tuple[Tensor, Callable[[], Tensor]]:
        log_proposal = log_kernel + part.log_constant()
        log_ratio = torch.where(log_density == -math.inf, log_density, log_density - log_proposal)
        return log_ratio, lambda: rounding_slack(part.dtype, log_density.abs() + log_proposal.abs())


class ScheduleStage(ProposalStage, OneTryStage):
    """One try of generalized accept-reject. `schedule(i)` gives the proposal and bound of try i."""

    bound_remedy = "Raise the log_bound that stage returns."
    budget_remedy = (
        "Every draw ends only if the sum of log(1 - ε_i) over the stages diverges, where ε_i is "
        "the acceptance probability of stage i (theorem 3.1 of Casella, Robert and Wells). Let the "
        "bounds grow more slowly; if the sum does diverge, raise max_stages and max_rejections."
    )

    def __init__(
        self, density: Density, schedule: Callable[[int], tuple[Target, Tensor]], max_stages: int
    ) -> None:
        super().__init__(density, *schedule(0))
        self.schedule, self.max_stages = schedule, max_stages
        self.device, self.least_width = density.device, 1  # no try is charged for the whole batch

    def advance(self, status: Status) -> Stage:
        if status.round >= self.max_stages:
            cause = f"has draws that were rejected at all {self.max_stages:,} stages"
            raise Fault(BudgetError, cause, self.budget_remedy)
        if status.round:
            self.proposal, self.bound = self.schedule(status.round)
        return self


class ComplementStage(ProposalStage, ExactStage):
    """Acceptance-complement: a rejected proposal is replaced by a draw of the complement."""

    def __init__(self, part: Density, proposal: Target, complement: Target, remedy: str) -> None:
        super().__init__(part, proposal, torch.zeros(1, dtype=torch.float64, device=part.device))
        self.complement, self.bound_remedy = complement, remedy

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        first = super().propose(elements, count, generator)
        kept = decide(first, elements, self.bound_remedy, generator)
        second = self.complement.take(elements).draw(count, generator)
        event = [None] * len(self.proposal.event_shape)
        return Proposals(torch.where(kept[(..., *event)], first.values, second))


class RegionStage(Stage):
    """Keeps the draws of `base` that lie in a region, as rounded to the dtype that users get."""

    budget_remedy = (
        "For an interval, Truncated samples any tail directly. "
        "Otherwise use a closer base, or raise max_rejections."
    )

    def __init__(self, base: Target, region: Region) -> None:
        self.base, self.region = base, region
        self.cost = max(base.cost, region.cost)
        self.least_width = max(base.least_width, region.least_width)

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        part = self.base.take(elements)
        x = part.draw(count, generator).to(part.dtype)
        x = part.confine(x) if part.explicit else x  # an unknown base may have mass on an edge
        return Proposals(x, accepted=self.region(x, elements))


def require_cover(
    density: Density, inner: tuple[Tensor, Tensor], outer: tuple[Tensor, Tensor], discrete: bool
) -> None:
    """Raise if there is mass inside the `outer` edges that a proposal on `inner` cannot reach.

    No proposal can reveal this fault, so we probe beyond each edge.
    """
    for direction, near, far in ((-1, inner[0], outer[0]), (1, inner[1], outer[1])):
        gap = (far - near) * direction
        short = gap > 1e-6 * near.abs()  # false also for two infinities
        if not short.any():
            continue
        steps = torch.logspace(-4, -0.01, 16, dtype=gap.dtype, device=gap.device)[:, None]
        distance = steps * gap.minimum(10 * (1 + near.abs()))
        x = near + direction * (distance.ceil() if discrete else distance)
        found = density.where(short.expand(x.shape), x, None) > -math.inf
        remedy = "Use a proposal that covers the whole support, or declare a narrower support=."
        require(~found.any(0), "has mass where the proposal has none", remedy, BoundError)
