"""The sampler behind `Posterior`, whose draws are a model's free coordinates."""

from collections.abc import Callable
from functools import cached_property
from typing import Unpack

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_rs.base.core import Finish, Options
from torch_rs.base.public_call import public_call
from torch_rs.base.sampler import Sampler
from torch_rs.engine.device import WORK
from torch_rs.engine.limits import Watch
from torch_rs.engine.stage import Exceeded, Stage
from torch_rs.envelopes.fitted import Fitted
from torch_rs.envelopes.model_plan import ModelPlan
from torch_rs.errors import Fault, Refuted
from torch_rs.estimators.monte_carlo import log_acceptance
from torch_rs.targets.model import Model

_EVIDENCE_DRAWS = 1 << 14  # for which its hat is made
_EVIDENCE_ERROR = 0.004  # the standard error beyond which we warn


class ModelSampler(Sampler):
    def __init__(self, model: Model, method: str, **options: Unpack[Options]) -> None:
        self._recipe = None, (), {}
        super().__init__(torch.Size(), model.bent.shape, **options)
        self._dtype, self._device = WORK, model.like.device
        self.model, self._plan = model, ModelPlan(model, method)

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
        vars(self).pop("_evidence", None)
        return isinstance(fault, Refuted)

    def _exactness(self) -> str:
        with Watch(self._limits, 0), torch.no_grad():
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
        with Watch(self._limits, 0), torch.inference_mode(False), torch.no_grad():
            stage = self._plan.stage(_EVIDENCE_DRAWS)
            log_rate, error = log_acceptance(stage, 1, self._device, precise=True)
            return log_rate + stage.log_bound(), error

    def _warn_once(self, error: Tensor) -> None:
        if error > _EVIDENCE_ERROR:
            super()._warn_once(error)

    @public_call
    def log_evidence(self) -> Tensor:
        return self._estimated(*self._evidence)[0].clone()
