"""A Pyro model as a density of one vector of free coordinates."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_rs.bounds.translation import lower
from torch_rs.bounds.program import Program
from torch_rs.bounds.recorder import record
from torch_rs.bounds.recording import NoProof, Recording
from torch_rs.bounds.sums import finished
from torch_rs.engine.device import WORK, spans, under_torch_func
from torch_rs.engine.limits import poll
from torch_rs.engine.random import drawing_privately
from torch_rs.engine.validation import Unvalidated
from torch_rs.errors import Refuted
from torch_rs.targets.agreement import Disagreement, Translation
from torch_rs.targets.function_inputs import Inputs
from torch_rs.targets.log_factor import REPLAYED, LogFactor, width_of
from torch_rs.targets.model_run import ModelRun
from torch_rs.targets.model_survey import survey
from torch_rs.targets.unconstrained import Unconstrained, builder_for, reach_of

_MAX_STEPS = 1500  # of a recording that we try to bound
_IN_PYTHON = 5e5  # the cost of a run of the model, in numbers


class Model:
    """It stands for the model with its data and parameters as they are now; see `is_current`."""

    def __init__(self, call: Callable[[], Any], like: Tensor) -> None:
        self.structure, self.points = survey(call, like)
        self.latents, self.like = self.structure.latents, self.structure.like
        self.bent = torch.cat([latent.bent(like.device) for latent in self.latents.values()])
        example = self.points[0].to(self.like.dtype)
        self.factor = LogFactor(self._outputs, (), torch.Size(), example, "model")
        self.recording: Recording | None = None
        self.flaw: NoProof | None = None
        try:
            self.recording = self.factor.record(self.points[0])
        except NoProof as reason:
            self.factor.require_no_chance(reason, self.points[0])
            self.flaw = reason
        self._inputs = self._read_inputs()

    def _outputs(self, u: Tensor) -> list[Tensor]:
        """The log density, the log likelihood, and each latent."""
        run, log_jacobian = self.structure.run(u)
        latents = (run.latents[name] for name in self.latents)
        return [run.log_joint() + log_jacobian, run.log_likelihood(), *latents]

    def _at(self, u: Tensor) -> list[Tensor]:
        with Unvalidated():
            return self.factor.in_some_dtype(lambda: self._outputs(self.factor.cast(u)))

    def _read_inputs(self) -> Inputs:
        return Inputs.of(lambda: self._at(self.points[0]))[0]

    def is_current(self) -> bool:
        try:
            return self._inputs.complete and self._inputs.matches(self._read_inputs())
        except ValueError:  # its structure has changed
            return False

    def _part(self, outputs: slice, recording: Recording | None = None) -> Recording:
        recording = recording or self.recording
        assert recording is not None
        return recording.only(recording.outputs[outputs])

    @cached_property
    def translation(self) -> Translation | None:
        """The program or else the recording, if it agrees with the model."""
        if self.recording is None:
            return None
        density, program, (low, high) = self._part(slice(1)), None, reach_of(self.bent)
        try:
            program = self._program(density)
        except NoProof as reason:
            self.flaw = reason
        translation, centre = Translation(self.factor, density, program), self.points[:1]
        only, ends = (
            centre.new_zeros(1, dtype=torch.int64),
            torch.stack([low, high]).clamp(-1e12, 1e12),
        )
        try:
            with torch.no_grad():
                translation.validate(
                    centre, torch.ones_like(centre), ends, only, lambda u, _: 0 * u[:, 0]
                )
        except Disagreement as reason:
            self.recording, self.flaw = None, reason
            return None
        return translation

    def review(self, u: Tensor, elements: Tensor) -> None:
        if self.translation is not None:
            try:
                self.translation.require_agreement(u, elements)
            except Disagreement as reason:
                self.recording, self.flaw, self.translation = None, reason, None
                for name in ("free", "forward"):
                    vars(self).pop(name, None)
                raise Refuted(ValueError, str(reason), "Please report it.") from None

    @cached_property
    def free(self) -> Unconstrained:
        density = self.translation and self.translation.recording
        cost = _IN_PYTHON if density is None else max(width_of(density) / 2, 1)
        start = self.points[:1]
        return Unconstrained(
            start, self.bent, self.factor.evaluator(density), self._prove, cost=cost
        )

    def _prove(self) -> Program:
        if self.flaw is not None:
            raise self.flaw
        assert self.translation is not None and self.translation.program is not None
        return self.translation.program

    @torch.no_grad()
    def _program(self, density: Recording) -> Program:
        if len(density.steps) > _MAX_STEPS:
            raise NoProof(f"takes {len(density.steps):,} operations, which are too many to bound")
        build = builder_for(self.bent)
        return finished(build, lower(density, build, build.unknown)[0])

    def likelihood_peak(self) -> float:
        """A proved bound on the log likelihood, from intervals alone."""
        if isinstance(self.free.proof, NoProof):
            return math.inf
        build = builder_for(self.bent)
        program = build.program(lower(self._part(slice(1, 2)), build, build.unknown)[0])
        top = float(program.level(program.intervals(*reach_of(self.bent)))[1])
        return top if top < 1e200 else math.inf

    @cached_property
    def forward(self) -> Recording | None:
        """Draws from the prior, as free coordinates and with their log likelihood."""
        if self.recording is None or not self.structure.drawable:
            return None

        def draw(_: Tensor) -> list[Tensor]:
            free = {}

            def choose(name: str, prior: Any) -> Tensor:
                value = self.factor.cast(prior.sample())
                free[name] = self.latents[name].inverse(value, prior)
                return value

            run = ModelRun(self.structure.call, choose, self.factor.cast(self.like))
            return [torch.cat([free[name] for name in self.latents]), run.log_likelihood()]

        try:
            with drawing_privately():
                return record(draw, [self.like], random=True)
        except NoProof:
            return None

    def _live(self) -> Recording | None:
        """On a fresh graph, if a gradient may be wanted."""
        fresh = self.recording is not None and torch.is_grad_enabled()
        return self.factor.record(self.points[0]) if fresh else self.recording

    def _evaluate(self, u: Tensor, outputs: slice, recording: Recording | None) -> list[Tensor]:
        if not len(u):
            return [part[:0] for part in self._evaluate(self.points[:1], outputs, recording)]
        if recording is None:
            rows = []
            for point in u:
                poll()
                rows.append(self._at(point)[outputs])
            return [torch.stack(column).to(WORK) for column in zip(*rows, strict=True)]
        part = self._part(outputs, recording)
        chunks = [u[span] for span in spans(len(u), REPLAYED // width_of(part))]
        replay: Any = part.replay_many
        hookable = not under_torch_func()
        if len(chunks) > 1 and torch.is_grad_enabled() and _needs_grad(part) and hookable:
            replay = partial(checkpoint, replay, use_reentrant=False, preserve_rng_state=False)
        return [torch.cat(column) for column in zip(*map(replay, chunks), strict=True)]

    def log_density(self, u: Tensor) -> Tensor:
        """At `(count, dimension)`, with a gradient for the data and the parameters."""
        return self._evaluate(u, slice(1), self._live())[0]

    def values(self, u: Tensor, dtype: torch.dtype) -> dict[str, Tensor]:
        """The latents at `(..., dimension)`. A support that moves passes its gradient on."""
        columns = self._evaluate(
            u.reshape(-1, len(self.bent)).to(WORK), slice(2, None), self._live()
        )
        return {
            name: latent.rounded(column, dtype).reshape(u.shape[:-1] + latent.shape)
            for (name, latent), column in zip(self.latents.items(), columns, strict=True)
        }

    def has_gradient(self) -> bool:
        return self._at(self.points[0])[0].requires_grad

    def thresholds(self) -> list[Tensor]:
        """What requires a gradient, and may set the place of a jump in the density."""
        if (recording := self._live()) is None:
            return [self._at(self.points[0])[0]]  # we cannot tell
        return self._part(slice(1), recording).thresholds()


def _needs_grad(recording: Recording) -> bool:
    return any(tensor.requires_grad for tensor in recording.constants())
