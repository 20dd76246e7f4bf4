"""Fill's algorithm as stages: a chain's end point is the proposal, and its reversal decides."""

import math

import torch
from torch import Tensor

from torch_rs.chains.chain import Chain
from torch_rs.engine.device import WORK, chunk_size
from torch_rs.engine.limits import poll
from torch_rs.engine.random import Generator, fixed_generator
from torch_rs.engine.stage import Proposals, Stage, Status
from torch_rs.errors import BudgetError, Fault

_PATH_BYTES = 1 << 29  # of the paths that are held at one time
_PILOT = 16  # copies, whose draws are thrown away
_PILOT_FROM = 64  # draws
_LONG_WORK = 2e8  # numbers; before so much work on draws that all fail, a pilot looks ahead


def _forward(chain: Chain, count: int, steps: int, generator: Generator) -> list[Tensor]:
    path = [chain.start(count)]
    for _ in range(steps):
        poll()
        path.append(chain.step(path[-1], generator))
    return path


def _backward(chain: Chain, path: list[Tensor], generator: Generator, timed: bool) -> Tensor:
    """The steps in which each copy coalesced, or inf. Unless `timed`, they are upper bounds."""
    cover, needed = chain.everywhere(path[-1]), None
    for done in range(1, len(path)):
        poll()
        cover = chain.step_back(cover, path[-done], path[-done - 1], generator)
        checkpoint = done >= 8 and done.bit_count() == 1
        if timed or checkpoint or done == len(path) - 1:
            now = torch.where(chain.coalesced(cover), float(done), math.inf)
            needed = now if needed is None else needed.minimum(now)
            if checkpoint and needed.isfinite().all():
                break
    assert needed is not None
    return needed


class FillStage(Stage):
    """Each round doubles the steps, and starts every open draw afresh."""

    one_try = adaptive = True
    budget_remedy = (
        "The chain mixes too slowly, as an Ising model does with strong couplings or mixed signs. "
        "Weaken them, or raise max_steps."
    )

    def __init__(self, chain: Chain, steps: int | None, max_steps: int, imputations: int) -> None:
        """With `steps` of None, `advance` chooses the first."""
        state = chain.select(torch.zeros(1, dtype=torch.int64, device=chain.device)).start(1)
        self.chain, self.max_steps, self.imputations = chain, max_steps, imputations
        self.step_cost, self.device = chain._cost(state.numel()), state.device
        self.state_bytes = state.numel() * state.element_size()
        self.has_steps = steps is not None
        self.steps = steps or min(max_steps, 2 + 2 * state.numel().bit_length())
        self._last: Tensor | None = None

    def advance(self, status: Status) -> Stage:
        if status.round:
            self._double()
            work = status.missing * self.max_steps * self.step_cost
            if not status.accepted and status.missing > _PILOT and work > _LONG_WORK:
                assert self._last is not None
                self._run_pilot(self._last, give_up=True)
        elif not self.has_steps and status.missing >= _PILOT_FROM:
            elements = torch.arange(self.chain.batch_shape.numel(), device=self.device)
            work = status.missing * self.max_steps * self.step_cost
            self._run_pilot(elements, give_up=len(elements) == 1 and work > _LONG_WORK)
        memory = self.steps * self.state_bytes * chunk_size(self.device) / _PATH_BYTES
        self.cost = max(self.step_cost / 2, memory, 1.0)
        return self

    def _double(self) -> None:
        if self.steps >= self.max_steps:
            raise Fault(
                BudgetError, f"did not coalesce in {self.steps:,} steps", self.budget_remedy
            )
        steps = min(2 * self.steps, self.max_steps)
        if steps * self.state_bytes > _PATH_BYTES:
            cause = (
                f"did not coalesce in {self.steps:,} steps, and a longer path would take "
                f"{steps * self.state_bytes / 1e9:.1f} GB"
            )
            raise Fault(BudgetError, cause, self.budget_remedy)
        self.steps = steps

    def _run_pilot(self, among: Tensor, give_up: bool) -> None:
        """Set the steps to about what nine in ten copies need.

        The pilot has its own fixed seed, so the steps never depend on the draws at hand.
        """
        generator, first = fixed_generator(self.device), self.steps
        while True:
            count = max(1, min(_PILOT, _PATH_BYTES // (self.steps * self.state_bytes)))
            chain = self.chain.select(
                among[torch.arange(count, device=self.device) * len(among) // count]
            )
            needed = _backward(
                chain, _forward(chain, count, self.steps, generator), generator, True
            )
            found = needed[needed.isfinite()]
            if 2 * len(found) > count or (len(found) and self.chain.batch_shape.numel() > 1):
                most = (
                    self.steps * 1.25
                    if len(found) < 0.85 * count
                    else 1.1 * float(found.quantile(0.9))
                )
                self.steps = min(
                    self.max_steps, max(math.ceil(most), first if self._last is not None else 1)
                )
                return
            try:
                self._double()
            except Fault:
                if give_up and not len(found):
                    raise
                self.steps = self.steps if len(found) else first
                return

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        assert elements is not None
        self._last, chain = elements, self.chain.select(elements)
        path = _forward(chain, len(elements), self.steps, generator)
        outcomes = torch.stack(
            [_backward(chain, path, generator, False).isfinite() for _ in range(self.imputations)]
        )
        # The imputations are exchangeable, so their share is the first one's exact probability.
        log_accept = outcomes.to(WORK).mean(0, keepdim=True).log_()
        return Proposals(chain.decode(path[-1])[None], log_accept, outcomes[:1])
