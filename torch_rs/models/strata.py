"""A block with discrete coordinates, as a batch with an element for each of their joint values.

Each such stratum gets a hat of its own. A proposal picks a stratum by the mass of its hat, so that
rejection makes the discrete and the continuous coordinates exact at once. Given a change point or
an indicator, a model is often log-concave where its sum over them is not.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import OVERFLOW
from torch_rs.engine.random import Generator, uniform
from torch_rs.engine.segments import Lottery, expand_counts, pick, segment_logsumexp
from torch_rs.engine.stage import Proposals, Stage, Status
from torch_rs.errors import require
from torch_rs.models.cells import is_finite, middle_of, within_cell
from torch_rs.models.graph import FactorGraph
from torch_rs.targets.unconstrained import reach_of

MAX_STRATA = 1 << 14  # of one block
MOST_NUMBERS = 1 << 24  # the strata of all blocks, times the rows of their data


def has_strata(graph: FactorGraph) -> bool:
    levels = graph.levels
    if not (finite := is_finite(levels).all(0)).any():
        return False
    counts = levels[:, finite].prod(1)
    rows = min(graph.program.width, max(int(graph.program.width / levels[:, finite].max()), 2048))
    return bool(counts.max() <= MAX_STRATA and counts.sum() * rows <= MOST_NUMBERS)


def require_possible(ok: Tensor) -> None:
    cause = "has no values of its discrete latents under which its data are possible"
    require(ok, cause, "Check the data against the model, and the supports of the priors.")


@dataclass
class Strata:
    block: FactorGraph
    free: Tensor  # the block's coordinates that are not fixed
    owner: Tensor  # the block of each stratum
    fixed: Tensor  # (strata, dimension): its discrete coordinates, and else 0
    log_within: Tensor  # their density in their cells

    @classmethod
    def of(cls, block: FactorGraph) -> "Strata":
        """Without those that are proved impossible."""
        finite = is_finite(block.levels).all(0)
        levels = block.levels.where(finite, 1.0)
        owner, number = expand_counts(levels.prod(1).long())
        levels = levels[owner]
        fixed = middle_of(number[:, None] // (levels.cumprod(1) / levels) % levels, levels)
        within = (within_cell(fixed, levels) * finite).sum(1)
        every = cls(block, (~finite).nonzero()[:, 0], owner, fixed * finite, within)
        if finite.all():
            possible = ~(every.log_masses() == -math.inf)
        else:
            graph = every.graph()
            program = graph.build.program(graph.total(graph.factors))
            top = program.level(program.intervals(*reach_of(graph.in_logs)))[1]
            possible = ~((top == -math.inf) | (program.output.offset[:, 0] < -OVERFLOW))
        possible = possible.expand(len(owner))
        require_possible(torch.bincount(owner[possible], minlength=block.size) > 0)
        return cls(block, every.free, owner[possible], every.fixed[possible], within[possible])

    def log_masses(self) -> Tensor:
        """If no coordinate is free."""
        return self.block.program.take(self.owner)(self.fixed) - self.log_within

    def graph(self) -> FactorGraph:
        """Of the free coordinates."""
        graph = self.block.take(self.owner, self.free, self.fixed)
        first, *others = graph.factors
        first = replace(first, log_density=first.log_density - self.log_within[:, None])
        return replace(graph, factors=[first, *others])


class StrataStage(Stage):
    """`inner` proposes the free coordinates of each stratum. It is None if there are none."""

    def __init__(self, strata: Strata, inner: Stage | None) -> None:
        self.strata, self.inner, size = strata, inner, strata.block.size
        log_masses = strata.log_masses() if inner is None else inner.log_bound()
        total = segment_logsumexp(log_masses, strata.owner, size)
        require(~total.isnan(), "has a NaN density", "Keep its parameters valid for all values.")
        log_shares = log_masses - pick(total, strata.owner)
        self.lottery = Lottery(log_shares.exp(), strata.owner, size)
        self._rounding = log_shares - self.lottery.shares.log()  # by which a share is too small
        self._log_mass, self._elements = total + self.lottery.totals.log(), strata.owner.unique()
        if inner is not None:
            self.cost, self.rate, self.may_exceed = inner.cost, inner.rate, inner.may_exceed
            self.budget_remedy, self.bound_remedy = inner.budget_remedy, inner.bound_remedy

    def log_bound(self) -> Tensor:
        return self._log_mass

    def advance(self, status: Status) -> Stage:
        inner = self.inner and self.inner.advance(status)
        return self if inner is self.inner else StrataStage(self.strata, inner)

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        elements = self._elements if elements is None else elements
        levels = uniform((count, len(elements)), elements.device, generator)
        chosen = self.lottery.draw(elements, levels)
        values, log_accept = self.strata.fixed[chosen], pick(self._rounding, chosen).clamp(max=0)
        if self.inner is None:
            return Proposals(values, log_accept)
        made = self.inner.propose(chosen.flatten(), 1, generator)
        values[..., self.strata.free] = made.values.view(*chosen.shape, -1)
        return Proposals(
            values,
            log_accept + made.log_probability().view(chosen.shape),
            slack=lambda: torch.as_tensor(made.slack()).max().to(values),
        )
