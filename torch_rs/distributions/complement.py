"""The acceptance-complement method."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Unpack

import torch
from torch import Tensor
from torch.distributions import Distribution, Uniform, constraints

from torch_rs.engine.device import WORK, spans
from torch_rs.engine.random import Generator
from torch_rs.engine.stage import Stage
from torch_rs.errors import BoundError, require
from torch_rs.estimators.monte_carlo import with_score
from torch_rs.families.family import larger, log_add, safe_log, smaller
from torch_rs.integration.function_integral import FunctionIntegral
from torch_rs.integration.integrals import MOVED_JUMP, Integrals
from torch_rs.methods.proposal import ComplementStage
from torch_rs.readers.user_density import Density
from torch_rs.sampler.arguments import as_parameter, describe
from torch_rs.sampler.drawing import Finish
from torch_rs.sampler.function_sampler import FunctionSampler
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.sampler import Options
from torch_rs.sampler.scores import warn_of_estimate
from torch_rs.sampler.shapes import example_over, point_like
from torch_rs.targets.assemble import Leaf
from torch_rs.targets.lazy_gradients import refusing
from torch_rs.targets.support import support_of_target
from torch_rs.targets.target import Target

_FLAT_REMEDY = "An almost flat density stays between sup - 1/2 and sup. Otherwise use Rejection."
_ROUNDING = 1e-5  # of an almost flat density, which is about 1/2


class AcceptanceComplement(FunctionSampler):
    """The density f₁ + f₂ in one pass: a rejected proposal is replaced by a draw of f₂.

    Args:
        log_part: log f₁, which is at most `proposal.log_prob`. Its scale matters: the mass that
            it lacks of 1 is the mass of f₂.
        proposal: A distribution with `sample` and `log_prob`.
        complement: f₂, normalised.
        **options: See `Sampler`.

    Examples:
        >>> part = lambda x: Normal(0.0, 1.0).log_prob(x) + math.log(0.75)
        >>> mixture = rs.AcceptanceComplement(part, Normal(0.0, 1.0), Normal(8.0, 1.0))
        >>> mixture.sample((100_000,)).mean().round(decimals=1)
        tensor(2.)
    """

    _remedy = "log_part must be at most proposal.log_prob. Move some of it into the complement."
    _whole: Density | None = None  # f₁ + f₂, where the user gave that

    @public_call
    def __init__(
        self,
        log_part: Callable[[Tensor], Tensor],
        proposal: Distribution,
        complement: Distribution,
        **options: Unpack[Options],
    ) -> None:
        self._recipe = None, (log_part, proposal, complement), dict(options)
        self._proposal, self._complement = Leaf(proposal), Leaf(complement, is_base=True)
        other = example_over(complement)
        if complement.event_shape != proposal.event_shape:
            raise ValueError(
                f"the event shapes of proposal and complement differ: "
                f"{tuple(proposal.event_shape)} and {tuple(complement.event_shape)}."
            )
        example = example_over(proposal, torch.empty(complement.batch_shape, device="meta"))
        example = example.to(torch.promote_types(example.dtype, other.dtype))
        super().__init__(log_part, (), None, example, proposal.event_shape, "log_part", **options)
        self._complement.require_agreement(self._device, with_audit=self._validate_args)
        with self._checking():
            if self._reach().discrete != self._proposal_of(self._complement).discrete:
                raise ValueError(
                    "proposal and complement must be both continuous or both discrete."
                )

    @classmethod
    def almost_flat(
        cls,
        log_density: Callable[[Tensor], Tensor],
        sup: Tensor | float,
        **options: Unpack[Options],
    ) -> "AcceptanceComplement":
        """A normalised density on [-1, 1] that stays between `sup - 1/2` and `sup`.

        f₂ is the constant `sup - 1/2`, and both proposal and complement are uniform.

        Raises:
            BoundError: If the density leaves that band, or does not integrate to 1.

        Examples:
            >>> log_cauchy = lambda x: math.log(2 / math.pi) - torch.log1p(x**2)
            >>> rs.AcceptanceComplement.almost_flat(log_cauchy, 2 / math.pi).sample((3,)).shape
            torch.Size([3])
        """
        sampler = cls.__new__(cls)
        sampler._build_flat(log_density, sup, options)
        sampler._recipe = "almost_flat", (log_density, sup), dict(options)
        return sampler

    @public_call
    def _build_flat(
        self, log_density: Callable[[Tensor], Tensor], sup: Tensor | float, options: Options
    ) -> None:
        top = as_parameter(sup)
        assert top is not None

        def log_part(x: Tensor) -> Tensor:
            part = log_density(x).exp() - (top - 0.5)
            return torch.where(part < -_ROUNDING, math.inf, safe_log(part))  # fails the bound

        point = point_like([top], [])
        whole = Density(log_density, (), point, 0, constraints.interval(-1.0, 1.0))
        one = whole.point.new_ones((), dtype=torch.promote_types(point.dtype, whole.result_dtype))
        uniform = Uniform(-one, one)
        AcceptanceComplement.__init__(
            self, log_part, uniform.expand(whole.batch_shape), uniform, **options
        )
        self._whole, self._remedy, self._name = whole, _FLAT_REMEDY, describe(log_density)
        if whole.size:
            _require_flat(whole, self._flat(top, "sup"))

    def _reach(self) -> Target:
        return self._proposal_of(self._proposal)

    def _both(self) -> Target:
        """A target whose box holds both supports."""
        first, second = self._frame(), self._family(self._complement)
        if self._whole is not None:
            return first
        low, high = smaller(first.low, second.low), larger(first.high, second.high)
        same = repr(first.constraints) == repr(second.constraints)
        return replace(first, low=low, high=high, constraints=first.constraints if same else ())

    def _stage(self, count: int, recording: bool) -> tuple[Stage, Finish]:
        self._complement.require_agreement(self._device)
        complement = self._family(self._complement)
        stage = ComplementStage(self._density, self._reach(), complement, self._remedy)
        return stage, self._both().confine

    def _log_density(self, x: Tensor) -> Tensor:
        if self._whole is not None:
            return self._whole(x, None)
        complement = self._family(self._complement)
        second = complement.masked_kernel(x) + complement.log_constant()
        return log_add(super()._log_density(x), second + safe_log(1 - self._mass()))

    def _mass(self) -> Tensor:
        """The integral of f₁."""
        if not self._event_shape:
            value = self._integral.of(self._density, self._frame(), self._pilot)[2]
            return super()._guarded(value).exp()
        value, error = self._log_mean_weight()
        warn_of_estimate(self, error)
        if not torch.is_grad_enabled():
            return value.exp()
        with torch.no_grad():
            proposals = self._weights().propose(
                None, max(16, (1 << 14) // self._core.numel()), None
            )
        shares = proposals.log_probability().exp()
        score = self._density.where(shares > 0, proposals.values, None).nan_to_num(neginf=0.0)
        return with_score(value.exp(), shares * score)

    def _integrals(self) -> tuple[Integrals, Target] | None:
        def pilot(count: int, generator: Generator) -> Tensor:
            return FunctionSampler._pilot(self, count, generator)

        if self._event_shape:
            return None
        function = self._as_function(self._density.point, self._name)
        return FunctionIntegral().of(function, self._both(), pilot)[:2]

    def _guarded(self, value: Tensor) -> Tensor:
        return refusing(value, self._support_parameters(), MOVED_JUMP)

    def _pilot(self, count: int, generator: Generator) -> Tensor:
        with torch.no_grad():
            return self._reach().draw(count, generator)

    def _log_normalizer(self) -> Tensor:
        return torch.zeros(1, dtype=WORK, device=self._device)

    def _has_gradient(self) -> bool:
        return self._log_density(self._density.point[None].to(WORK)).requires_grad or any(
            edge.requires_grad for edge in self._support_parameters()
        )

    def _support_parameters(self) -> list[Tensor]:
        complement = self._family(self._complement)
        edges = [edge for edge in (complement.low, complement.high) if isinstance(edge, Tensor)]
        return [] if self._whole is not None else edges + super()._support_parameters()

    def _support(self) -> constraints.Constraint:
        """The least box that holds the supports of the proposal and of the complement."""
        return support_of_target(self._both(), self._core)

    def _summary(self) -> str:
        parts = self._proposal.distribution, self._complement.distribution
        return "{}, proposal={}, complement={}".format(self._name, *map(describe, parts))


@torch.no_grad()
def _require_flat(density: Density, sup: Tensor) -> None:
    """Proposals can miss a narrow fault, and cannot show a wrong total mass at all."""
    count = min(1 << 16, max(256, (1 << 22) // density.size))
    grid = (torch.arange(count, dtype=WORK, device=density.device)[:, None] + 0.5) * (2 / count) - 1
    mass, inside = 0 * sup, torch.ones_like(sup, dtype=torch.bool)
    for rows in spans(count, (1 << 18) // density.size):
        values = density(grid[rows].expand(-1, density.size), None).exp()
        inside = inside & ((values - (sup - 0.25)).abs() <= 0.25 + _ROUNDING).all(0)
        mass = mass + values.sum(0) * (2 / count)
    require(inside, "is not almost flat", _FLAT_REMEDY, BoundError)
    cause = "has a density that does not integrate to 1 on [-1, 1]"
    require(
        (mass - 1).abs() < 4 / count + 1e-4, cause, "Normalise it, or use Rejection.", BoundError
    )
