"""The ways to draw from a model on a graph, in the order in which its open elements take them."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NoReturn

from torch import Tensor

from torch_rs.chains.chain import Chain
from torch_rs.chains.coalescence import FillStage, Steps
from torch_rs.chains.duality import DualStage
from torch_rs.chains.graph_model import GraphModel
from torch_rs.chains.partition import ListStage
from torch_rs.engine.stage import Stage, Status

_GOOD, _POOR = (1.5, 0.15), (7.0, 1e-3)  # a dual's most guessed loss, and its least acceptance rate
_SHORT, _DUAL_STEPS = 32, 100  # steps of a short chain, and that a proposal of the dual is worth
_PER_STEP, _PER_STATE = 5000, 0.25  # in updates of a site: a step's calls, and a state in a list
_MOST_STEPS, _CRITICAL_STEPS = 8192, 64  # the latter for each spin of a grid


def first_stage(
    chain: Chain, first: int | None, most: int | None, imputations: int | None
) -> Stage:
    """There are `imputations` if the proposals are recorded."""
    steps = Steps(first, most or max(_MOST_STEPS, first or 1))
    if not (isinstance(chain, GraphModel) and chain._is_ours):
        return FillStage(chain, steps, imputations or 1)
    sweeps = chain._sweeps()
    if most is None and chain._grid and sweeps.model.num_states == 2 and sweeps.attracts.all():
        steps = Steps(first, max(steps.most, _CRITICAL_STEPS * sweeps.model.num_sites))
    return _Routes(chain, steps, imputations)


class _Routes(Stage):
    """A dual that accepts well, then the chain, and then a list of all states or a poor dual.

    A short list comes first, unless the user has asked for the chain's steps or its proposals.
    """

    def __init__(self, chain: GraphModel, steps: Steps, imputations: int | None) -> None:
        self.chain, self.steps, self.imputations = chain, steps, imputations
        self.sweeps, self.dual = chain._sweeps(), chain._dual()
        self.size = chain.batch_shape.numel()

    def propose(self, *_: object) -> NoReturn:
        raise NotImplementedError("it only chooses")

    @cached_property
    def _loss(self) -> Tensor:
        assert self.dual is not None
        return self.dual.loss.clone()

    def _listing(self, status: Status) -> float:
        """Its cost, in steps of the chain."""
        if not self.chain._enumerable:
            return math.inf
        model = self.sweeps.model
        states = min(self.size, status.num_open) * model.num_states**model.num_sites
        return _PER_STATE * states / (_PER_STEP + status.missing * model.num_sites)

    def advance(self, status: Status) -> Stage:
        is_short = self._listing(status) < _SHORT
        if is_short and not (self.steps.first or self.imputations):
            return self._by_the_list(status)
        if is_short or self.dual is None:
            return self._by_the_chain(status)
        return DualStage(self.dual, self.steps, self._loss, *_GOOD, self._by_the_chain).advance(
            status
        )

    def _by_the_chain(self, status: Status) -> Stage:
        if (listing := self._listing(status)) < math.inf:
            return self._fill(status, max(listing, _SHORT), self._by_the_list)
        loss = float(self._loss[status.open_sources(self.size)].min()) if self.dual else math.inf
        if self.dual and loss < _POOR[0]:
            poor = DualStage(self.dual, self.steps, self._loss, *_POOR, self._fill)
            return self._fill(status, _DUAL_STEPS * math.exp(loss), poor.advance)
        return self._fill(status)

    def _by_the_list(self, status: Status) -> Stage:
        return ListStage(self.sweeps, self.chain.event_shape)

    def _fill(
        self,
        status: Status,
        patience: float = math.inf,
        then: Callable[[Status], Stage] | None = None,
    ) -> Stage:
        first, most = self.steps
        steps = Steps(first, int(min(most, max(patience, first or 1))))
        return FillStage(self.chain, steps, self.imputations or 1, then).advance(status)
