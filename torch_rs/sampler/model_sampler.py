"""The sampler behind `Posterior`, whose draws are a model's free coordinates."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Unpack

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_rs.engine.device import WORK
from torch_rs.engine.limits import Limits
from torch_rs.engine.random import Generator
from torch_rs.engine.slots import NamedSlots
from torch_rs.engine.stage import Exceeded, Stage, Undefined
from torch_rs.engine.thread_state import outside_inference
from torch_rs.errors import BudgetError, Fault, Refuted, warn
from torch_rs.estimators.monte_carlo import log_acceptance
from torch_rs.methods.fitted import Fitted
from torch_rs.methods.model_plan import ModelPlan
from torch_rs.models.model import Model
from torch_rs.sampler.core import Finish, Options
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.sampler import Sampler
from torch_rs.sampler.shapes import Layout, as_shape

_BLOCK = 1 << 18  # coordinates of draws that wait to be named
_EVIDENCE_DRAWS = 1 << 14  # for which its hat is made
_EVIDENCE_ERROR = 0.004  # the standard error beyond which we warn


class ModelSampler(Sampler):
    _warned_of_flat = False

    def __init__(
        self, model: Model, method: str, limits: Limits, **options: Unpack[Options]
    ) -> None:
        self._recipe, self._limits = (None, (), {}), limits
        super().__init__(torch.Size(), model.in_logs.shape, **options)
        self._dtype, self._device = WORK, model.like.device
        self.model, self._plan = model, ModelPlan(model, method)
        self.naming = partial(model.values, dtype=model.like.dtype)  # from draws to the sites

    @public_call
    @torch.no_grad()
    def _named_draws(self, shape: Sequence[int] | int, generator: Generator) -> dict[str, Tensor]:
        """Free coordinates take twice the memory of float32 latents, so few are kept at a time."""
        model, layout = self.model, Layout(self._core, as_shape(shape))
        made: list[NamedSlots] = []

        def slots(count: int, *_: object) -> NamedSlots:
            block = 1 if model.recording is None else _BLOCK // len(model.in_logs)
            made[:] = [NamedSlots(count, model.points[:0], self.naming, block)]
            return made[0]

        def named() -> dict[str, Tensor]:
            return {key: v.view(layout.full + v.shape[1:]) for key, v in made[0].named().items()}

        try:
            self._draw(layout, generator, make_slots=slots)
        except BudgetError as error:
            error.samples = named() if made else None  # type: ignore[assignment]
            raise
        return named()

    def _explained(self, fault: Fault) -> Fault:
        cause = self.model.why_undefined(fault.point) if isinstance(fault, Undefined) else None
        remedy = "Keep the parameters valid on all of the priors' supports, as by exp for a scale."
        return fault if cause is None else Fault(ValueError, cause, remedy)

    def _stage(self, count: int, recording: bool) -> tuple[Stage, Finish]:
        return self._plan.stage(count), torch.detach

    def _recover(self, exceeded: Exceeded, attempt: int) -> bool:
        if isinstance(fitted := self._plan.chosen, Fitted):
            fitted.recover(exceeded, attempt)
        return isinstance(fitted, Fitted)

    def _review(self) -> Callable[[Tensor, Tensor], None]:
        return self.model.review

    def _fall_back(self, fault: Fault) -> bool:
        self._plan = ModelPlan(self.model, self._plan.method)
        self.__dict__.pop("_evidence", None)
        return isinstance(fault, Refuted)

    def _exactness(self) -> str:
        with torch.no_grad():
            return "searched" if isinstance(self._plan.chosen, Fitted) else "proved"

    def _log_density(self, x: Tensor) -> Tensor:
        return self.model.log_density(x.flatten(0, 1)).view(x.shape[:2])

    def _has_gradient(self) -> bool:
        return self.model.has_gradient()

    def _support(self) -> constraints.Constraint:
        return constraints.real_vector

    def _support_parameters(self) -> list[Tensor]:
        return self.model.thresholds()

    @cached_property
    def _evidence(self) -> tuple[Tensor, Tensor]:
        with outside_inference(), torch.no_grad():
            stage = self._plan.stage(_EVIDENCE_DRAWS)
            log_rate, error = log_acceptance(stage, 1, self._device, precise=True)
            return log_rate + stage.log_bound(), error

    def _warn_once(self, error: Tensor) -> None:
        if error > _EVIDENCE_ERROR:
            super()._warn_once(error)

    @public_call
    def log_evidence(self) -> Tensor:
        if self.model.recording is None:  # a branch that we have not seen may have changed
            self.__dict__.pop("_evidence", None)
        evidence = self._estimated(*self._evidence)[0].clone()
        if (sites := self.model.flat_sites) and not self._warned_of_flat:
            self._warned_of_flat = True
            warn(
                f"site {sites[0]!r} has an improper or masked prior, whose density we take to be "
                "1. So the evidence has an arbitrary constant. It cancels only between models "
                "that share this prior; for a Bayes factor, use a proper one."
            )
        return evidence
