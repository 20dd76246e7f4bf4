"""The ways to draw from a model on a graph, in the order in which its open elements take them."""

import math
from collections.abc import Callable
from typing import NoReturn

import torch

from torch_rs.chains.chain import Chain
from torch_rs.chains.coalescence import FillStage, Steps
from torch_rs.chains.duality import DualStage
from torch_rs.chains.graph_model import GraphModel
from torch_rs.chains.heat_bath import Monotone
from torch_rs.chains.partition import ListStage
from torch_rs.engine.stage import Stage, Status

_GOOD, _POOR = (1.5, 0.15), (7.0, 1e-3)  # a dual's most guessed loss, and its least acceptance rate
_BEFORE_A_POOR_DUAL, _BEFORE_A_LIST = 256, 32  # steps that the chain gets at least
_PER_STEP = 5000  # numbers that take as long as the calls in one step
_MOST_STEPS, _CRITICAL_STEPS = 8192, 64  # the latter for each site of a grid


def first_stage(chain: Chain, first: int | None, most: int | None, imputations: int) -> Stage:
    """A dual that accepts well, the chain, and then a list of all states or a poor dual."""
    steps = Steps(first, most or max(_MOST_STEPS, first or 1))
    if not (isinstance(chain, GraphModel) and chain._is_ours):
        return FillStage(chain, steps, imputations)
    sweeps, dual = chain._sweeps(), chain._dual()
    (size,), model = sweeps.batch_shape, sweeps.model
    loss = torch.empty(0) if dual is None else dual.loss.clone()
    if most is None and chain._grid and sweeps.kind is Monotone:
        steps = Steps(first, max(steps.most, _CRITICAL_STEPS * model.num_sites))

    def fill(patience: float, then: Callable[[Status], Stage] | None) -> Stage:
        own = Steps(first, int(min(steps.most, max(patience, first or 1))))
        return FillStage(chain, own, imputations, then)

    def last(status: Status) -> Stage:
        return fill(steps.most, None).advance(status)

    def listing(status: Status) -> float:
        """Its cost in steps of the chain."""
        if not chain._enumerable:
            return math.inf
        states = min(size, status.num_open) * model.num_states**model.num_sites
        return states / 4 / (_PER_STEP + status.missing * model.num_sites)

    def by_the_dual(status: Status) -> Stage:
        if dual is None or listing(status) < _BEFORE_A_LIST:
            return by_the_chain(status)
        return DualStage(dual, steps, loss, *_GOOD, by_the_chain).advance(status)

    def by_the_chain(status: Status) -> Stage:
        if chain._enumerable:
            patience = max(listing(status), _BEFORE_A_LIST)
            stage = fill(patience, lambda _: ListStage(sweeps, chain.event_shape))
        elif dual and (loss[status.open_sources(size)] < _POOR[0]).any():
            stage = fill(_BEFORE_A_POOR_DUAL, DualStage(dual, steps, loss, *_POOR, last).advance)
        else:
            return last(status)
        return stage.advance(status)

    return _Choice(by_the_dual)


class _Choice(Stage):
    """It proposes nothing, and only waits for the call's counts."""

    def __init__(self, choose: Callable[[Status], Stage]) -> None:
        self.choose = choose

    def advance(self, status: Status) -> Stage:
        return self.choose(status)

    def propose(self, *_: object) -> NoReturn:
        raise NotImplementedError
