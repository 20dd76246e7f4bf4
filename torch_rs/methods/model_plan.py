"""Chooses among the three methods for a Pyro model, and keeps the one that it has set up."""

import math
from functools import cached_property

from torch_rs.engine.random import fixed_generator
from torch_rs.errors import Fault
from torch_rs.methods.fitted import MAX_DIMENSION, Fitted
from torch_rs.methods.planes import Planes, PlanesStage
from torch_rs.methods.prior import PriorStage, prior_draws
from torch_rs.models.model import Model
from torch_rs.recording.recording import NoProof
from torch_rs.targets.function_terms import TOO_LOOSE, warn_of_search

_CHEAP = 500  # numbers for one draw, below which the prior goes before planes
_USEFUL = 1e-4  # an acceptance rate, above which it goes before a search
_SCATTERED = 64


class ModelPlan:
    def __init__(self, model: Model, method: str) -> None:
        self.model, self.method = model, method

    def stage(self, count: int) -> PriorStage | PlanesStage | Fitted:
        chosen = self.chosen
        return chosen.stage(count) if isinstance(chosen, Planes) else chosen

    @cached_property
    def chosen(self) -> PriorStage | Planes | Fitted:
        if self.method != "searched" and (proved := self._proved()) is not None:
            return proved
        model, free = self.model, self.model.free
        if len(free.in_logs) > MAX_DIMENSION:
            raise ValueError(
                f"the model is too large for rejection sampling: it has {len(free.in_logs):,} "
                f"latent dimensions, and the limit is {MAX_DIMENSION} unless the data say little. Use "
                "NUTS, or a Gibbs sampler with Product for the conditionals."
            )
        reason = free.proof if isinstance(free.proof, NoProof) else TOO_LOOSE
        if self.method == "proved":
            raise ValueError(
                f"the model has no proved bound, because it {reason}. "
                'Pass method="auto" to have one searched for.'
            )
        if model.forward is not None:
            device = model.like.device
            scattered = prior_draws(model.forward, _SCATTERED, device, fixed_generator(device))[0]
            free.scattered = scattered[:, None]
        fitted = Fitted(free)
        if self.method == "auto":
            warn_of_search("the model", reason)
        return fitted

    def _proved(self) -> PriorStage | Planes | None:
        model, free = self.model, self.model.free
        if isinstance(free.proof, NoProof):
            return None
        peak = model.likelihood_peak() if model.structure.drawable else math.inf
        prior = None
        if math.isfinite(peak) and model.forward is not None:
            prior = PriorStage(model.forward, peak, model.like.device)
            if prior.cost <= _CHEAP * prior.rate:
                return prior
        planes = Planes(free, free.proof)
        try:
            if planes.is_useful() and (
                prior is None or prior.rate < _USEFUL or planes.stage(4096).rate > prior.rate
            ):
                return planes
        except Fault:  # a tail may outrun the hat, and not the prior's own draws
            if prior is None or prior.rate < _USEFUL:
                raise
        return prior if prior is not None and prior.rate >= _USEFUL else None
