"""Accept-reject from a proposal and a bound."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Unpack

from torch import Tensor
from torch.distributions import Distribution

from torch_rs.engine.stage import Stage
from torch_rs.errors import BoundError, require
from torch_rs.methods.bound_search import NO_BOUND_REMEDY, Search, find_bound
from torch_rs.methods.proposal import ProposalStage
from torch_rs.sampler.arguments import as_arguments, as_constraint, as_parameter, describe
from torch_rs.sampler.drawing import Finish
from torch_rs.sampler.function_sampler import FunctionSampler, Support
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.sampler import Options
from torch_rs.sampler.shapes import example_over
from torch_rs.targets.assemble import Leaf
from torch_rs.targets.target import Target


class Rejection(FunctionSampler):
    """The density proportional to `exp(log_density(x, *args))`, by rejection from `proposal`.

    Every proposal is held against the bound, and one that exceeds it raises `BoundError`.

    Args:
        log_density: Maps points `(..., *batch, *event)` to `(..., *batch)`. It need not be
            normalised. It gets float64 points if it accepts them.
        proposal: A distribution with `sample` and `log_prob`.
        log_bound: At least `log_density - proposal.log_prob` everywhere; it broadcasts with the
            batch. None searches for it. A search is no proof: if a proposal exceeds what it
            found, the call starts again with a higher bound.
        args: Tensors whose leading dimensions are batch dimensions. With them, only unfinished
            elements are evaluated; a function that closes over a batch is called for all of it.
        support: Where the density lives, as a constraint or `(low, high)`; it is not called
            elsewhere. By default the target is restricted to the proposal's support.
        **options: See `Sampler`.

    Examples:
        >>> log_bound = 0.5 * math.log(2 * math.e / math.pi)
        >>> normal = rs.Rejection(Normal(0.0, 1.0).log_prob, Laplace(0.0, 1.0), log_bound)
        >>> normal.run(100_000).acceptance_rate.round(decimals=2)
        tensor(0.7600)
    """

    @public_call
    def __init__(
        self,
        log_density: Callable[..., Tensor],
        proposal: Distribution,
        log_bound: Tensor | float | None = None,
        *,
        args: Sequence[Any] = (),
        support: Support = None,
        **options: Unpack[Options],
    ) -> None:
        args, support = as_arguments(args), as_constraint(support)
        keywords = {"args": args, "support": support, **options}
        self._recipe = None, (log_density, proposal, log_bound), keywords
        self._proposal, self._log_bound = Leaf(proposal), as_parameter(log_bound)
        self._core = getattr(proposal, "batch_shape", self._core)
        example = example_over(proposal, self._log_bound)
        super().__init__(log_density, args, support, example, proposal.event_shape, **options)
        self._search = Search(self._density, NO_BOUND_REMEDY) if log_bound is None else None
        if self._core.numel():
            with self._checking():
                self._require_cover(self._reach())
                self._given_bound()

    def _reach(self) -> Target:
        return self._proposal_of(self._proposal)

    def _given_bound(self) -> Tensor | None:
        if self._log_bound is None:
            return None
        bound = self._flat(self._log_bound, "log_bound")
        remedy = "Give a finite one, or pass log_bound=None to search for it."
        require(bound.abs() < math.inf, "has an infinite log_bound", remedy, BoundError)
        return bound

    def _stage(self, count: int, recording: bool) -> tuple[Stage, Finish]:
        proposal = self._reach()
        self._require_cover(proposal)
        stage = ProposalStage(self._density, proposal, self._given_bound())
        if self._search is not None:
            found = self._search.stage(lambda search: find_bound(stage, search), lambda _: stage)
            assert isinstance(found, ProposalStage)
            stage = ProposalStage(self._density, proposal, found.bound)
            stage.bound_remedy = found.bound_remedy
        return stage, self._frame(proposal).confine

    def _summary(self) -> str:
        parts = self._name, describe(self._proposal.distribution), describe(self._log_bound)
        return "{}, proposal={}, log_bound={}".format(*parts)
