"""What the samplers share whose density is a user's function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torch_rs.engine.device import WORK
from torch_rs.engine.random import Generator
from torch_rs.engine.stage import Exceeded, Stage
from torch_rs.errors import Restart
from torch_rs.estimators.monte_carlo import log_acceptance, some_proposals
from torch_rs.families.family import Edge, larger, smaller
from torch_rs.integration.function_integral import FunctionIntegral
from torch_rs.integration.integrals import MOVED_JUMP, Integrals
from torch_rs.methods.bound_search import Search
from torch_rs.methods.proposal import ProposalStage, require_cover
from torch_rs.readers.audit import audit_support
from torch_rs.readers.batched_function import BatchedFunction
from torch_rs.readers.constraint_edges import (
    box_of,
    claimed_support,
    edges_of,
    hull_of,
    is_strict,
    moving_tensors,
    per_coordinate,
)
from torch_rs.readers.constraints import over_events
from torch_rs.readers.law import Law
from torch_rs.readers.parameters import Reader
from torch_rs.readers.staleness import Kept
from torch_rs.readers.user_density import Density, moved_into
from torch_rs.readers.wrapper_laws import law_of
from torch_rs.sampler.arguments import describe
from torch_rs.sampler.drawing import draw
from torch_rs.sampler.enumeration import summed_normalizer
from torch_rs.sampler.sampler import Options, Sampler
from torch_rs.sampler.scores import estimated
from torch_rs.sampler.shapes import Layout
from torch_rs.targets.assemble import Leaf, assemble, read_edge, read_value
from torch_rs.targets.lazy_gradients import refusing
from torch_rs.targets.support import support_of_target
from torch_rs.targets.target import Target

Support = constraints.Constraint | tuple[Tensor | float | None, Tensor | float | None] | None

_FIRST_PILOT = 16  # draws, which show how many more we can afford
_PILOT_PROPOSALS = 1 << 22


class FunctionSampler(Sampler):
    """The target is `exp(log_density)` on the declared support, or else on the proposal's."""

    _declared: constraints.Constraint | None
    _search: Search | None = None  # if the envelope is not given
    _cuts_base = False  # whether `_declared` is a condition, and not all of the support
    _owner: Distribution | None = None  # if the function is its `log_prob`

    def __init__(
        self,
        log_density: Callable[..., Tensor],
        args: Sequence[Any],
        support: constraints.Constraint | None,
        example: Tensor,
        event_shape: torch.Size,
        name: str = "log_density",
        **options: Unpack[Options],
    ) -> None:
        """`example` is a possible draw, of as much of the batch shape as is known."""
        self._declared, self._name = support, describe(log_density)
        owner = getattr(log_density, "__self__", None)
        if isinstance(owner, Distribution) and self._name == "log_prob":
            # It may be wrong, or raise, outside a support that it may state wrongly too.
            self._owner, like = owner, example
            law = law_of(owner, like, periodic=True)
            law.require_density()
            audit_support(law)
            if len(owner.event_shape) <= len(event_shape):
                example = moved_into(law.support(like, len(event_shape)), example, len(event_shape))

            def log_density(x: Tensor) -> Tensor:
                return law_of(owner, like, periodic=True).log_prob(x)

        widen = not any(map(is_strict, (support, self._owner and claimed_support(self._owner))))
        self._density = Density(log_density, args, example, len(event_shape), support, name, widen)
        self._set_up(self._density, example.dtype, options)

    def _set_up(self, function: BatchedFunction, dtype: torch.dtype, options: Options) -> None:
        Sampler.__init__(self, function.batch_shape, function.event_shape, **options)
        self._dtype, self._device = dtype, function.device
        self._real = function.result_dtype if function.result_dtype.is_floating_point else None
        self._integral, self._estimate = FunctionIntegral(), Kept[tuple[Tensor, Tensor]]()

    def _reach(self) -> Target:
        """A proposal that reaches all of the target, on a fresh graph."""
        raise self._lacks("proposal")

    def _proposal_of(self, leaf: Leaf) -> Target:
        target = self._family(leaf)
        if target.has_flat_factors:
            raise ValueError(
                "a masked or improper distribution has no draws that follow its density. "
                "Leave the mask off, or make it a factor of a Product."
            )
        return target

    def _family(self, leaf: Leaf) -> Target:
        """A distribution over this sampler's batch, as its parameters are now."""
        return assemble([leaf], [], self._core, device=self._device)[0]

    def _flat(self, value: Tensor | float, name: str) -> Tensor:
        """A bound, which may be infinite, as `(size or 1,)`."""
        return read_value(self._reader(), value, name)[0, 0]

    def _reader(self) -> Reader:
        read = Reader(self._core, check=True, device=self._device)
        read.owner, read.dtype = type(self).__name__, WORK
        return read

    def _owner_law(self) -> Law | None:
        like = torch.empty(0, device=self._device)
        return None if self._owner is None else law_of(self._owner, like, periodic=True)

    def _frame(self, reach: Target | None = None) -> Target:
        """`_reach`, with the support of the target."""
        frame = reach or self._reach()

        def cut(low: Edge, high: Edge, whole: constraints.Constraint | None) -> Target:
            low, high = (
                larger(frame.low, self._as_edge(low)),
                smaller(frame.high, self._as_edge(high)),
            )
            return replace(
                frame, low=low, high=high, constraints=(*filter(None, [whole]), *frame.constraints)
            )

        if (law := self._owner_law()) is not None:
            frame = cut(law.low, law.high, law.constraint)
        if (declared := self._declared) is None:
            return frame
        low, high = hull_of(declared)
        if frame.discrete:  # a bound may be open, or lie between integers
            low, high = _first_integer(declared, low, 1), _first_integer(declared, high, -1)
        whole = None if box_of(declared) else over_events(declared, self._event_shape)
        return cut(low, high, whole)

    def _as_edge(self, edge: Edge) -> Edge:
        return read_edge(self._reader(), edge, self._event_shape)

    def _require_cover(self, proposal: Target) -> None:
        edges = None if self._event_shape or self._declared is None else edges_of(self._declared)
        if edges is not None and not proposal.has_edges(*edges):
            low, high = (self._as_edge(edge) for edge in edges)
            declared = replace(proposal, low=low, high=high).edges()
            require_cover(self._density, proposal.edges(), declared, proposal.discrete)

    def _log_density(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            inside = self._reach().contains(x)
        return self._density.where(inside, x, None)

    def _log_normalizer(self) -> Tensor:
        if not self._event_shape:
            return self._guarded(
                self._integral.of(self._integrand(), self._frame(), self._pilot)[2]
            )
        if self.has_enumerate_support:
            return summed_normalizer(self)
        return estimated(self, *self._log_mean_weight())

    @torch.no_grad()
    def _log_mean_weight(self) -> tuple[Tensor, Tensor]:
        """With its standard error."""
        args = self._weights(), self._core.numel(), self._device
        value, error = self._estimate.get(
            lambda: log_acceptance(*args), lambda _: some_proposals(*args)
        )
        return value.clone(), error

    def _integrand(self) -> BatchedFunction:
        return self._density

    def _as_function(self, point: Tensor, name: str) -> BatchedFunction:
        """`_log_density`, for a sampler in which it is more than one function."""

        def log_density(x: Tensor) -> Tensor:
            x = x.expand(torch.broadcast_shapes(x.shape, self._core))
            flat = x.reshape(-1, self._core.numel()).to(WORK)
            return self._log_density(flat).view(x.shape)

        return BatchedFunction(log_density, (), point.view(self._core), 0, name)

    def _integrals(self) -> tuple[Integrals, Target] | None:
        if self._event_shape:
            return None
        return self._integral.of(self._integrand(), self._frame(), self._pilot)[:2]

    def _guarded(self, value: Tensor) -> Tensor:
        return refusing(value, self._jumps(), MOVED_JUMP)

    def _exactness(self) -> str:
        return "promised" if self._search is None else "searched"

    def _recover(self, fault: Restart) -> bool:
        if self._search is None or not isinstance(fault, Exceeded):
            return False
        self._search.recover(fault)
        return True

    def _weights(self) -> Stage:
        """A stage whose mean acceptance probability is the normaliser."""
        return ProposalStage(self._density, self._reach(), None)

    def _pilot(self, count: int, generator: Generator) -> Tensor:
        """Up to `count` exact draws of each element."""
        first = draw(self, Layout(self._core, (_FIRST_PILOT, *self._core)), generator)
        count = min(count, _FIRST_PILOT * _PILOT_PROPOSALS // first.proposed)
        if count <= _FIRST_PILOT:
            return first.values
        return draw(self, Layout(self._core, (count, *self._core)), generator).values

    def _has_gradient(self) -> bool:
        density = self._density
        value = density(density.point[None].to(WORK), None)
        return value.requires_grad or any(t.requires_grad for t in self._support_parameters())

    def _jumps(self) -> list[Tensor]:
        law = self._owner_law()
        return [edge for edge in (law.jumps if law else ()) if isinstance(edge, Tensor)]

    def _support_parameters(self) -> list[Tensor]:
        if self._declared is not None and not self._cuts_base:
            return moving_tensors(self._declared) + self._jumps()
        frame = self._frame()
        edges = [edge for edge in (frame.low, frame.high) if isinstance(edge, Tensor)]
        return edges + moving_tensors(self._declared) + self._jumps()

    def _support(self) -> constraints.Constraint:
        return support_of_target(self._frame(), self._core)


def _first_integer(constraint: constraints.Constraint, edge: Edge, inward: int) -> Edge:
    """The first integer past an edge that the constraint admits."""
    if isinstance(edge, float) and math.isinf(edge):
        return edge
    first = inward * (inward * torch.as_tensor(edge, dtype=WORK).detach()).ceil()
    if box_of(constraint) is not None:
        first = first + inward * ~per_coordinate(constraint).check(first)
    return first if first.dim() else float(first)
