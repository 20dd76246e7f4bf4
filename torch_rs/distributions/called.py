"""What the samplers share whose density is a user's function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torch_rs.distributions.entry import entry
from torch_rs.distributions.layout import Layout
from torch_rs.distributions.sampler import Options, Sampler
from torch_rs.distributions.support import over_events, support_of_target
from torch_rs.engine.device import WORK
from torch_rs.engine.random import Generator
from torch_rs.engine.stage import Stage
from torch_rs.envelopes.proposal import ProposalStage, require_cover
from torch_rs.estimators.called import CalledIntegral
from torch_rs.estimators.monte_carlo import Estimate
from torch_rs.families.assemble import Leaf, assemble, read_value
from torch_rs.families.constraints import edges_of, moving_tensors, per_coordinate, support_of
from torch_rs.families.density import Density
from torch_rs.families.family import Edge, larger, smaller
from torch_rs.families.function import BatchedFunction
from torch_rs.families.reader import Reader
from torch_rs.families.target import Target

_FIRST_PILOT = 16  # draws, which show how many more we can afford
_PILOT_PROPOSALS = 1 << 22


class Called(Sampler):
    """The target is `exp(log_density)` on the declared support, or else on the proposal's."""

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
        self._declared = support
        owner = getattr(log_density, "__self__", None)
        if support is None and isinstance(owner, Distribution):
            support = support_of(owner)  # its log_prob is wrong, or raises, elsewhere
        self._guard = support
        self._density = Density(log_density, args, example, len(event_shape), support, name)
        self._set_up(self._density, example.dtype, options)

    def _set_up(self, function: BatchedFunction, dtype: torch.dtype, options: Options) -> None:
        Sampler.__init__(self, function.batch_shape, function.event_shape, **options)
        self._dtype, self._device = dtype, function.device
        self._real = function.result_dtype if function.result_dtype.is_floating_point else None
        self._integral, self._estimate = CalledIntegral(), Estimate()

    def _reach(self) -> Target:
        """A proposal that reaches all of the target, on a fresh graph."""
        raise NotImplementedError

    def _family(self, leaf: Leaf) -> Target:
        """A distribution over this sampler's batch, as its parameters are now."""
        return assemble([leaf], [], self._core, device=self._device)[0]

    def _flat(self, value: Tensor | float, name: str) -> Tensor:
        """A bound, which may be infinite, as `(size or 1,)`."""
        read = Reader(self._core, check=True, device=self._device)
        read.owner, read.dtype = type(self).__name__, WORK
        return read_value(read, value, name)[0, 0]

    def _frame(self, reach: Target | None = None) -> Target:
        """`_reach`, with the edges of the target."""
        reach = reach or self._reach()
        edges = self._guard_edges()
        if edges is None:
            return reach
        low, high = (self._as_edge(edge) for edge in edges)
        if reach.discrete:  # a bound may be open, or lie between integers
            low, high = self._integer_edge(low, 1), self._integer_edge(high, -1)
        return replace(reach, low=larger(reach.low, low), high=smaller(reach.high, high))

    def _guard_edges(self) -> tuple[Edge, Edge] | None:
        """Of an interval, or of a box of vectors whose ends are numbers."""
        edges = None if self._guard is None else edges_of(per_coordinate(self._guard))
        batched = edges is not None and any(isinstance(edge, Tensor) for edge in edges)
        return None if batched and self._event_shape else edges

    def _as_edge(self, edge: Edge) -> Edge:
        return self._flat(edge, "support")[None, None] if isinstance(edge, Tensor) else edge

    def _integer_edge(self, edge: Edge, inward: int) -> Edge:
        if isinstance(edge, Tensor):
            return inward * (inward * edge.detach()).ceil()
        return float(inward * math.ceil(inward * edge)) if math.isfinite(edge) else edge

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
            return self._integral.log_value(self._density, self._frame(), self._pilot)
        if self.has_enumerate_support:
            return self._summed()
        with torch.no_grad():
            weights = self._weights()
        return self._estimated(*self._estimate.log_mean(weights, self._core.numel(), self._device))

    def _weights(self) -> Stage:
        """A stage whose mean acceptance probability is the normaliser."""
        return ProposalStage(self._density, self._reach(), None)

    def _pilot(self, count: int, generator: Generator) -> Tensor:
        """Up to `count` exact draws of each element."""
        first = self._draw(Layout(self._core, (_FIRST_PILOT, *self._core)), generator)
        count = min(count, _FIRST_PILOT * _PILOT_PROPOSALS // first.proposed)
        if count <= _FIRST_PILOT:
            return first.values
        return self._draw(Layout(self._core, (count, *self._core)), generator).values

    def _has_gradient(self) -> bool:
        density = self._density
        value = density(density.point[None].to(WORK), None)
        return value.requires_grad or any(t.requires_grad for t in self._support_parameters())

    def _support_parameters(self) -> list[Tensor]:
        if self._declared is not None:
            return moving_tensors(self._declared)
        frame = self._frame()
        edges = [edge for edge in (frame.low, frame.high) if isinstance(edge, Tensor)]
        return edges + moving_tensors(self._guard)

    @property
    @entry
    def support(self) -> constraints.Constraint:
        """The declared support, or else the proposal's."""
        guard = self._guard
        is_box = not self._event_shape or self._guard_edges() is not None
        if guard is not None and (guard is self._declared or not is_box):
            return over_events(guard, self._event_shape)
        return support_of_target(self._frame(), self._core)
