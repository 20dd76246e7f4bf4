"""The sampler behind `Posterior`, whose draws are a model's unconstrained coordinates."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_rs.engine.device import WORK
from torch_rs.engine.limits import Limits
from torch_rs.engine.loop import Review
from torch_rs.engine.random import Generator
from torch_rs.engine.slots import NamedSlots
from torch_rs.engine.stage import EXACTNESS, Stage, Undefined
from torch_rs.engine.thread_state import outside_inference
from torch_rs.errors import BoundError, BudgetError, Fault, Refuted, Restart, warn
from torch_rs.estimators.run import Run
from torch_rs.methods.planner import METHODS
from torch_rs.models.explanation import explained
from torch_rs.models.joint import NOT_REDUCED, Joint
from torch_rs.models.model import Model
from torch_rs.readers.observations import before
from torch_rs.sampler.drawing import Finish, draw
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.sampler import Options, Sampler
from torch_rs.sampler.scores import estimated
from torch_rs.sampler.shapes import Layout, as_shape

_BLOCK = 1 << 18  # coordinates of draws that wait to be named
_FEW = 4  # coordinates, that a batch may leave although a single data set leaves fewer
Naming = Callable[[Tensor], dict[str, Tensor]]  # from draws to the sites
_EVIDENCE_ERROR = 0.004  # the standard error beyond which we warn


POSTERIOR_METHODS = {
    "auto": [],
    "proved": [method.name for method in METHODS if not method.searches],
    "searched": [method.name for method in METHODS if method.searches],
}


class ModelSampler(Sampler):
    _warned_of_flat = False
    suspects: Tensor | None = None  # the data sets that the last fault has named

    def __init__(
        self, model: Model, method: str, limits: Limits, **options: Unpack[Options]
    ) -> None:
        self._recipe, self._limits = (None, (), {}), limits
        super().__init__(model.batch_shape, torch.Size([model.dimension]), **options)
        self._dtype, self._device = WORK, model.like.device
        self.model, self._only, self._reducing = model, POSTERIOR_METHODS[method], True
        self.naming = partial(model.values, dtype=model.like.dtype)

    @public_call
    @torch.no_grad()
    def _named_draws(self, shape: Sequence[int] | int, generator: Generator) -> dict[str, Tensor]:
        """Coordinates take twice the memory of float32 latents, so few are kept at a time."""
        model, layout = self.model, Layout(self._core, as_shape(shape))
        made: list[NamedSlots] = []

        def slots(count: int, *_: object) -> NamedSlots:
            block = 1 if model.translation.recording is None else _BLOCK // len(model.in_logs)
            made[:] = [NamedSlots(count, model.points[:0], self.naming, block)]
            return made[0]

        def named() -> dict[str, Tensor]:
            return {key: v.view(layout.full + v.shape[1:]) for key, v in made[0].named().items()}

        try:
            draw(self, layout, generator, make_slots=slots)
        except BudgetError as error:
            error.samples = named() if made else None  # type: ignore[assignment]
            raise
        return named()

    def is_current(self) -> bool:
        return self.model.is_current()

    def named_run(self, num_samples: int, generator: Generator) -> tuple[Run, Naming]:
        try:
            return self.run(num_samples, generator=generator), self.naming
        except BudgetError as error:
            if error.samples is not None and error.done is not None:
                named: Any = named_where_done(self.naming, error.samples, error.done)
                error.samples = named
            raise

    @public_call
    @torch.no_grad()
    def explain(self) -> str:
        return explained(self._joint)

    @public_call
    @torch.no_grad()
    def fares_like(self, other: "ModelSampler") -> bool:
        """Whether the passes leave no more at once, and it has a proof if the other has."""
        ours, theirs = (
            max((p.dimension for p in s._joint.parts), default=0) for s in (self, other)
        )
        if other.exactness == "proved":
            is_small = ours <= max(theirs, _FEW)
            return is_small and all(part.is_proved() for part in self._joint.parts)
        return ours <= theirs

    def _explained(self, fault: Fault) -> Fault:
        if self.model.size > 1:
            self.suspects = fault.positions
            return fault
        if fault.kind in (BoundError, BudgetError) and "_joint" in vars(self):
            remedy = f"{self._joint.what_is_left()} {fault.remedy}".lstrip()
            return Fault(fault.kind, fault.cause, remedy, fault.positions)
        cause = self.model.why_undefined(fault.point) if isinstance(fault, Undefined) else None
        remedy = "Keep the parameters valid on all of the priors' supports, as by exp for a scale."
        return fault if cause is None else Fault(ValueError, cause, remedy)

    @cached_property
    def _joint(self) -> Joint:
        with outside_inference(), torch.no_grad():
            return Joint(self.model, self._only, self._reducing)

    def _stage(self, count: int, recording: bool) -> tuple[Stage, Finish]:
        return self._joint.stage(count, recording), torch.detach

    def _review(self) -> Review:
        return self._joint.review

    def _recover(self, fault: Restart) -> bool:
        if not isinstance(fault, Refuted):
            return any([part.recover() for part in self._joint.parts])  # noqa: C419
        if self.model.size > 1:
            return False
        if self.model.graph is not None:  # so it was the reduction
            warn(NOT_REDUCED)
        self._reducing = False
        self.model.note_inputs()
        for name in ("_joint", "_evidence"):
            self.__dict__.pop(name, None)
        return True

    @torch.no_grad()
    def _exactness(self) -> str:
        self._joint.stage(1, recording=False)  # which raises if no method serves
        labels = (part.exactness() for part in self._joint.parts)
        return max(labels, key=EXACTNESS.index, default="proved")

    def _log_density(self, x: Tensor) -> Tensor:
        return self.model.log_density(x.flatten(1)).view(x.shape[:2])

    def _has_gradient(self) -> bool:
        return self.model.has_gradient()

    def _support(self) -> constraints.Constraint:
        return constraints.real_vector

    def _support_parameters(self) -> list[Tensor]:
        return self.model.thresholds()

    @cached_property
    def _evidence(self) -> tuple[Tensor, Tensor]:
        with outside_inference(), torch.no_grad():
            return self._joint.log_evidence()

    @public_call
    def log_evidence(self) -> Tensor:
        if (
            self.model.translation.recording is None
        ):  # a branch that we have not seen may have changed
            self.__dict__.pop("_evidence", None)
        evidence = estimated(self, *self._evidence, quiet=_EVIDENCE_ERROR).view(self._core).clone()
        sites = [name for name, latent in self.model.latents.items() if latent.flat]
        if sites and not self._warned_of_flat:
            self._warned_of_flat = True
            warn(
                f"site {sites[0]!r} has an improper or masked prior, whose density we take to be "
                "1. So the evidence has an arbitrary constant. It cancels only between models "
                "that share this prior; for a Bayes factor, use a proper one."
            )
        return evidence


@torch.no_grad()
def named_where_done(naming: Naming, u: Tensor, done: Tensor) -> dict[str, Tensor]:
    """The other entries are NaN, or 0 for integers."""
    if done.all():
        return naming(u)
    filler = u[done][:1] if done.any() else 0 * u.nan_to_num().reshape(-1, u.shape[-1])[:1]
    return {
        site: values.masked_fill(
            ~before(done, values.dim() - done.dim()), torch.nan if values.is_floating_point() else 0
        )
        for site, values in naming(u.where(done[..., None], filler.flatten())).items()
    }
