"""Any distribution, given a condition."""

import math
from collections.abc import Sequence
from typing import Any, Unpack

import torch
from pyro.distributions import ImproperUniform
from torch import Tensor
from torch.distributions import constraints

from torch_rs.distributions.product import Product
from torch_rs.distributions.truncated import Truncated
from torch_rs.engine.device import WORK
from torch_rs.engine.random import Generator, drawing_privately
from torch_rs.engine.stage import Stage
from torch_rs.errors import NoDensity
from torch_rs.families.multivariate import MultivariateNormal
from torch_rs.methods.proposal import RegionStage
from torch_rs.readers.audit import audit_support
from torch_rs.readers.batched_function import BatchedFunction
from torch_rs.readers.constraint_edges import box_of, edges_of
from torch_rs.readers.constraints import Satisfying
from torch_rs.readers.held_tensors import held_tensors
from torch_rs.readers.known_families import lineage_of
from torch_rs.readers.user_density import Condition, Region
from torch_rs.readers.wrapper_laws import law_of
from torch_rs.sampler.arguments import as_constraint, describe
from torch_rs.sampler.drawing import Finish
from torch_rs.sampler.function_sampler import FunctionSampler
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.sampler import Options
from torch_rs.sampler.scores import MOVED_SUPPORT
from torch_rs.sampler.shapes import example_over
from torch_rs.targets.assemble import Leaf
from torch_rs.targets.lazy_gradients import refusing
from torch_rs.targets.target import Target

_LEAST_FOR_A_RUN = math.log(1e-7)  # of a box's mass


class Constrained(FunctionSampler):
    """`base`, given that `condition` holds, by plain rejection.

    `run(n).acceptance_rate` is each element's accepted share, and `log_normalizer` the log of the
    condition's probability. For an interval, `Truncated` is faster and reaches any tail.

    A multivariate normal with a constraint that is a box is drawn as `Truncated` draws it, and has
    `rsample`. Its `run` still proposes from the base, unless the box holds under 1e-7 of the mass.

    Args:
        base: A distribution. Drawing needs only its `sample` and its shapes.
        condition: A torch `Constraint`, or a function from points `(..., *batch, *event)` to
            booleans `(..., *batch)`.
        **options: See `Sampler`.

    Examples:
        >>> plane = MultivariateNormal(torch.zeros(2), torch.eye(2))
        >>> disc = rs.Constrained(plane, lambda x: x.norm(dim=-1) < 1)
        >>> disc.run(100_000).acceptance_rate.round(decimals=2)
        tensor(0.3900)
    """

    _cuts_base = True

    @public_call
    def __init__(self, base: Any, condition: Condition, **options: Unpack[Options]) -> None:
        if isinstance(condition, tuple | list):
            condition = as_constraint(condition)
        self._recipe = None, (base, condition), dict(options)
        self._base, self._condition = base, condition
        self._boxes: list[Product | None] = []  # made on first use, and shared by expansions
        self._drawn, self._evaluated = Leaf(base, draws_only=True), Leaf(base, is_base=True)
        self._core = getattr(base, "batch_shape", self._core)
        example = example_over(base)
        region = self._region = Region(condition, example, len(base.event_shape), widen=False)
        self._set_up(region, example.dtype, options)
        self._declared = condition if isinstance(condition, constraints.Constraint) else None
        with self._checking():
            self._real = self._reach().real
            self.has_rsample = self._is_normal_on_a_box()

    def _is_normal_on_a_box(self) -> bool:
        if self._declared is None or box_of(self._declared) is None or not self._event_shape:
            return False
        lineage = lineage_of(self._base)
        normal = isinstance(self._reach().terms[0], MultivariateNormal)
        return normal and lineage.same_density and bool(self._core.numel())

    def _box(self) -> Product | None:
        """The same law as a product, which keeps its draws off the edges."""
        if not self._boxes:
            self._boxes.append(self._as_product() if self._is_normal_on_a_box() else None)
        return self._boxes[0]

    def _as_product(self) -> Product:
        like = torch.empty(0, dtype=self._dtype, device=self._device)
        ends = (
            e if isinstance(e, Tensor) else like.new_full((), e)
            for e in box_of(self._declared) or ()
        )
        box = constraints.independent(constraints.interval(*ends), 1)
        return Product(
            [self._base, ImproperUniform(box, self._core, self._event_shape)], **self._recipe[2]
        )

    def rsample(
        self, sample_shape: Sequence[int] | int = (), *, generator: Generator = None
    ) -> Tensor:
        if (box := self._box()) is None:
            return super().rsample(sample_shape)
        return (
            box.expand(self._batch_shape).rsample(sample_shape, generator=generator).to(self._dtype)
        )

    def _closed_form(self, name: str) -> Tensor | None:
        return None if (box := self._box()) is None else box._closed_form(name)

    def _covariance(self) -> Tensor:
        return super()._covariance() if (box := self._box()) is None else box._covariance()

    def _reach(self) -> Target:
        return self._proposal_of(self._drawn)

    def _exactness(self) -> str:
        return "proved"  # it needs no envelope

    def _weights(self) -> Stage:
        return RegionStage(self._reach(), self._region)

    def _stage(self, count: int, recording: bool) -> tuple[Stage, Finish]:
        box = self._box()
        if box is None or (recording and box._log_mass().min() > _LEAST_FOR_A_RUN):
            return self._weights(), lambda draws: draws
        return box._stage(count, recording)

    def _log_density(self, x: Tensor) -> Tensor:
        base = self._family(self._evaluated)
        self._evaluated.require_agreement(self._device, with_audit=self._validate_args)
        values = base.masked_kernel(x) + base.log_constant()
        with torch.no_grad():
            filler = self._region.point.to(x.dtype)
            valid = (values > -math.inf)[(..., *[None] * len(self._event_shape))]
            inside = self._region(torch.where(valid, x, filler), None)
        return values.masked_fill(~inside, -math.inf)

    def _log_normalizer(self) -> Tensor:
        if (box := self._box()) is not None:
            return box._log_normalizer()
        frame = self._frame()
        edges = None if self._event_shape or self._declared is None else edges_of(self._declared)
        if edges is not None and not frame.discrete and not frame.terms[0].periodic:
            return Truncated(
                self._base, *edges, validate_args=self._validate_args
            )._log_normalizer()
        return super()._log_normalizer()

    def _integrand(self) -> BatchedFunction:
        return self._as_function(self._region.point, "base.log_prob")

    def _guarded(self, value: Tensor) -> Tensor:
        return refusing(value, self._region.parameters(), MOVED_SUPPORT)

    def _score(self, x: Tensor) -> Tensor:
        try:
            return self._log_density(x)
        except (TypeError, NotImplementedError, NoDensity):  # a flow without an inverse, say
            draws = held_tensors(self._base)
            with drawing_privately():
                draws += [self._base.rsample()] if getattr(self._base, "has_rsample", False) else []
            message = "a gradient for the base's parameters needs its log_prob at any point."
            return refusing(x.new_zeros(x.shape[:2]), draws, message)

    def _has_gradient(self) -> bool:
        value = self._score(self._region.point[None].to(WORK))
        return value.requires_grad or bool(self._region.parameters())

    def _support_parameters(self) -> list[Tensor]:
        return super()._support_parameters() + self._region.parameters()

    def _support(self) -> constraints.Constraint:
        if not self._drawn.findings.audited:
            audit_support(law_of(self._base, self._region.point))
            self._drawn.findings.audited = True
        outer = super()._support()
        if isinstance(self._condition, constraints.Constraint):
            return outer
        return Satisfying(outer, self._condition, self._dtype)

    def _summary(self) -> str:
        return f"{describe(self._base)}, condition={describe(self._condition)}"
