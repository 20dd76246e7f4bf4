"""Accept-reject with a proposal and a bound that change at each try."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_rs.engine.stage import Stage
from torch_rs.errors import BoundError, require
from torch_rs.methods.proposal import ScheduleStage, require_cover
from torch_rs.sampler.arguments import as_arguments, as_constraint, as_parameter, describe
from torch_rs.sampler.drawing import Finish
from torch_rs.sampler.function_sampler import FunctionSampler, Support
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.sampler import Options
from torch_rs.sampler.shapes import broadcast, example_over, shape_of
from torch_rs.targets.assemble import Leaf
from torch_rs.targets.target import Target

_LOOK_AHEAD = 100  # stages, among which we look for one that can accept


class GeneralizedRejection(FunctionSampler):
    """Like `Rejection`, but try i of each draw uses the proposal and the bound of `stage(i)`.

    This is the algorithm of Casella, Robert and Wells, "Generalized Accept-Reject sampling
    schemes". If stage i accepts with probability ε_i, every draw ends if and only if
    Σ log(1 - ε_i) diverges (their theorem 3.1). Draws that do end are exact in any case.

    Args:
        log_density: As for `Rejection`.
        stage: Maps i = 0, 1, ... to `(proposal, log_bound)`. An infinite bound is ε_i = 0.
            The density and stage 0 set the batch shape, to which later stages must broadcast.
        args: As for `Rejection`.
        support: As for `Rejection`. The default is that of the first stage that can accept.
        max_stages: A draw that is rejected so often raises `BudgetError`.
        **options: See `Sampler`.

    Examples:
        >>> def stage(i):  # ever wider proposals
        ...     return Normal(0.0, 1.5 + i), math.log(1.5 + i)
        >>> normal = rs.GeneralizedRejection(Normal(0.0, 1.0).log_prob, stage)
        >>> normal.sample((1000,)).std().round(decimals=1)
        tensor(1.)
    """

    @public_call
    def __init__(
        self,
        log_density: Callable[..., Tensor],
        stage: Callable[[int], tuple[Distribution, Tensor | float]],
        *,
        args: Sequence[Any] = (),
        support: Support = None,
        max_stages: int = 10_000,
        **options: Unpack[Options],
    ) -> None:
        if max_stages < 1:
            raise ValueError(f"max_stages must be at least 1, not {max_stages}.")
        args, support = as_arguments(args), as_constraint(support)
        keywords = {"args": args, "support": support, "max_stages": max_stages, **options}
        self._recipe = None, (log_density, stage), keywords
        self._schedule, self._max_stages = stage, max_stages
        proposal, log_bound = self._pair(0)
        self._core = getattr(proposal, "batch_shape", self._core)
        example = example_over(proposal, log_bound)
        super().__init__(log_density, args, support, example, proposal.event_shape, **options)

    def _pair(self, index: int) -> tuple[Distribution, Tensor | float]:
        pair = self._schedule(index)
        log_bound = as_parameter(pair[1]) if isinstance(pair, Sequence) and len(pair) == 2 else None
        if log_bound is None:
            raise TypeError(f"stage({index}) must return (proposal, log_bound), not {pair!r}.")
        return pair[0], log_bound

    def _read(self, index: int) -> tuple[Target, Tensor]:
        proposal, log_bound = self._pair(index)
        shapes = [self._core, proposal.batch_shape, shape_of(log_bound)]
        batch_shape = broadcast(shapes, f"the sampler and stage {index}")
        if (batch_shape, proposal.event_shape) != (self._core, self._event_shape):
            raise ValueError(
                f"stage {index} has batch shape {tuple(batch_shape)} and event shape "
                f"{tuple(proposal.event_shape)}, but the sampler has {tuple(self._core)} and "
                f"{tuple(self._event_shape)}. Give stage 0 the full shapes."
            )
        bound = self._flat(log_bound, f"log_bound of stage {index}")
        cause = f"has a log_bound of -inf at stage {index}"
        require(bound > -math.inf, cause, "A stage that never accepts has +inf.", BoundError)
        return self._proposal_of(Leaf(proposal)), bound

    def _reach(self) -> Target:
        for index in range(min(self._max_stages, _LOOK_AHEAD)):
            proposal, log_bound = self._read(index)
            if log_bound.isfinite().any():
                break
        return proposal

    def _stage(self, count: int, recording: bool) -> tuple[Stage, Finish]:
        reach = self._reach()
        self._require_cover(reach)

        def checked(index: int) -> tuple[Target, Tensor]:
            proposal, log_bound = self._read(index)
            if not (self._event_shape or proposal.has_edges(reach.low, reach.high)):
                # Where their supports differ, one of the two stages would miss any mass.
                idle = log_bound.isinf()
                ours = reach.edges()
                low, high = map(torch.where, (idle, idle), ours, proposal.edges())
                require_cover(self._density, ours, (low, high), reach.discrete)
                require_cover(self._density, (low, high), ours, reach.discrete)
            return proposal, log_bound

        return ScheduleStage(self._density, checked, self._max_stages), self._frame(reach).confine

    def _summary(self) -> str:
        return f"{self._name}, stage={describe(self._schedule)}"
