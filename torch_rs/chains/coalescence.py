"""Fill's algorithm as stages: a chain's end point is the proposal, and its reversal decides."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, chunk_size
from torch_rs.engine.limits import doubt, poll
from torch_rs.engine.random import Generator, fixed_generator
from torch_rs.engine.stage import OneTryStage, Proposals, Stage, Status
from torch_rs.errors import BudgetError, Fault

if TYPE_CHECKING:
    from torch_rs.chains.chain import Chain

_PATH_BYTES = 1 << 29  # of the paths that are held at one time
_SHARING = 8  # chunks whose paths must fit into that, for threads to share the work
_PILOT = 16  # copies, whose draws are thrown away
_PILOT_FROM = 64  # draws
_SHORT_PILOT = 256  # steps; a pilot goes further only where that may save much work
_LONG_PATH = 64  # steps, in which a cover that is to coalesce shrinks
_LONG_WORK = 2e8  # numbers; before so much work on draws that all fail, a pilot looks ahead


class Steps(NamedTuple):
    first: int | None  # or else a pilot chooses
    most: int


def forward_path(chain: "Chain", count: int, steps: int, generator: Generator) -> list[Tensor]:
    path = [chain.start(count)]
    for _ in range(steps):
        poll()
        path.append(chain.step(path[-1], generator))
    return path


def _backward(
    chain: "Chain", path: list[Tensor], generator: Generator, remedy: str | None, every: int = 0
) -> Tensor:
    """In how many steps each copy had coalesced, or inf. It looks `every` few steps, if asked.

    With a `remedy`, a cover that hardly shrinks lets the call's default limits end it.
    """
    cover, needed, steps = chain.everywhere(path[-1]), None, len(path) - 1
    for done in range(1, steps + 1):
        poll()
        cover = chain.step_back(cover, path[-done], path[-done - 1], generator)
        may_stop = done >= 8 and done.bit_count() == 1  # stopping takes a read from the device
        if may_stop or done == steps or (every and done % every == 0):
            now = torch.where(chain.coalesced(cover), float(done), math.inf)
            needed = now if needed is None else needed.minimum(now)
            if may_stop and needed.isfinite().all():
                break
    if remedy is not None:
        stuck = steps >= _LONG_PATH and chain._is_stuck(cover)
        doubt(Fault(BudgetError, "came no nearer to coalescing", remedy) if stuck else None)
    assert needed is not None
    return needed


class FillStage(OneTryStage):
    """Each round doubles the steps, and starts every open draw afresh."""

    piloted: int | None = None  # the first steps, if a pilot has chosen them

    def __init__(
        self,
        chain: "Chain",
        limits: Steps,
        imputations: int,
        then: Callable[[Status], Stage] | None = None,
    ) -> None:
        """`then` takes over where it would give up."""
        (steps, max_steps), self.then, self.is_fresh = limits, then, True
        state = chain.select(torch.zeros(1, dtype=torch.int64, device=chain.device)).start(1)
        self.chain, self.max_steps, self.imputations = chain, max_steps, imputations
        self.budget_remedy = f"The chain mixes too slowly. {chain._remedy}"
        self._if_stuck = None if then else self.budget_remedy
        self.step_cost, self.device = chain._cost(state.numel()), state.device
        self.state_bytes, self.event_shape = state.nbytes, chain._example().shape
        self.has_steps = steps is not None
        self.steps = steps or min(max_steps, 2 + 2 * state.numel().bit_length())
        self.longest = min(max_steps, max(1, _PATH_BYTES // self.state_bytes))
        self.steps = min(self.steps, self.longest)

    def advance(self, status: Status) -> Stage:
        try:
            self._choose_steps(status)
        except Fault as fault:
            if self.then is None or fault.kind is not BudgetError:
                raise
            return self.then(status)
        return self

    def _choose_steps(self, status: Status) -> None:
        costly = status.missing * self.max_steps * self.step_cost > _LONG_WORK or bool(self.then)
        among, was_fresh = status.open_sources(self.chain.batch_shape.numel()), self.is_fresh
        self.is_fresh = False
        if not was_fresh:
            self._grow(2)
            if costly and not status.accepted and status.missing > _PILOT:
                self.steps = max(self.steps, self._pilot(among, give_up=True))
        elif not self.has_steps and status.missing >= _PILOT_FROM:
            may_give_up = self.chain.batch_shape.numel() == 1 or bool(self.then)
            self.steps = self.piloted = self._pilot(among, give_up=costly and may_give_up)
        memory = self.steps * self.state_bytes * chunk_size(self.device) / _PATH_BYTES
        self.cost = max(self.step_cost / 2, memory, 1.0)
        self.portable = self.chain._is_ours and memory < self.cost / _SHARING

    def expected_draws(self, proposals: Proposals) -> float:
        return math.inf  # short paths say nothing of longer ones, but for their covers

    def _grow(self, factor: int) -> None:
        cause = f"did not coalesce in {self.steps:,} steps"
        if self.steps >= self.max_steps:
            raise Fault(BudgetError, cause, self.budget_remedy)
        if self.steps >= self.longest:
            cause += f", and a longer path would take over {_PATH_BYTES / 1e9:.1f} GB"
            raise Fault(BudgetError, cause, self.budget_remedy)
        self.steps = min(factor * self.steps, self.longest)

    def _pilot(self, among: Tensor, give_up: bool) -> int:
        """About the steps that nine in ten copies need.

        The pilot has its own fixed seed, so the steps never depend on the draws at hand.
        """
        generator, first = fixed_generator(self.device), self.steps
        # A long path also shows what a short one would do.
        self.steps = min(self.longest, 2 * first)
        while True:
            steps = self.steps
            count = _PILOT if steps <= _SHORT_PILOT else _PILOT // 4
            count = max(1, min(count, _PATH_BYTES // (steps * self.state_bytes)))
            spread = torch.arange(count, device=self.device) * len(among) // count
            chain = self.chain.select(among[spread])
            path = forward_path(chain, count, steps, generator)
            needed = _backward(chain, path, generator, self._if_stuck, every=1 + steps // 24)
            found = needed[needed.isfinite()]
            if len(found) >= 0.85 * count:
                return min(self.longest, math.ceil(1.1 * float(found.quantile(0.9))))
            if 2 * len(found) > count or (len(found) and self.chain.batch_shape.numel() > 1):
                return min(self.longest, math.ceil(1.25 * steps))
            if steps >= (self.longest if give_up else min(self.longest, _SHORT_PILOT)):
                if len(found):
                    return steps
                if not give_up:
                    return first
            self._grow(2 if len(found) or steps < _SHORT_PILOT else 6)

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        assert elements is not None
        chain = self.chain.select(elements)
        path = forward_path(chain, len(elements), self.steps, generator)
        outcomes = torch.stack(
            [
                _backward(chain, path, generator, self._if_stuck).isfinite()
                for _ in range(self.imputations)
            ]
        )
        # The imputations are exchangeable, so their share is the first one's exact probability.
        log_accept = outcomes.to(WORK).mean(0, keepdim=True).log_()
        values = chain.decode(path[-1]).reshape(1, len(elements), *self.event_shape)
        return Proposals(values, log_accept, outcomes[:1])
