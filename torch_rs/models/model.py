"""A Pyro model as a density of one vector of free coordinates."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_rs.engine.device import WORK, spans, under_torch_func
from torch_rs.engine.magnitudes import OVERFLOW
from torch_rs.engine.random import drawing_privately
from torch_rs.engine.validation import Unvalidated
from torch_rs.errors import Refuted
from torch_rs.models.latents import Placed, Site, ends_of, rounded
from torch_rs.models.model_run import ModelRun
from torch_rs.models.model_survey import FILLER, some_points, survey
from torch_rs.program.lowering import lower
from torch_rs.program.program import Program
from torch_rs.readers.agreement import Disagreement, Translation
from torch_rs.readers.function_inputs import Inputs
from torch_rs.readers.log_factor import REPLAYED, LogFactor, width_of
from torch_rs.readers.site_density import joined_margins
from torch_rs.recording.recorder import IsRandom, record
from torch_rs.recording.recording import Constant, NoProof, Recording, Slot, Step, aten, mapped
from torch_rs.targets.unconstrained import Unconstrained, builder_for, reach_of

_MAX_STEPS = 1500  # of a recording that we try to bound
_IN_PYTHON = 5e5  # the cost of a run of the model, in numbers
_DENSITY, _LIKELIHOOD, _LATENTS = slice(2), slice(2, 3), slice(3, None)  # among the outputs


class Model:
    """It stands for the model with its data and parameters as they are now; see `is_current`."""

    def __init__(self, call: Callable[[], Any], like: Tensor) -> None:
        self.structure, self.points = survey(call, like)
        self.latents, self.like = self.structure.latents, self.structure.like
        self.in_logs = torch.cat(
            [latent.in_logs(self.like.device) for latent in self.latents.values()]
        )
        example = self.points[0].to(self.like.dtype)
        self.factor = LogFactor(self._outputs, (), torch.Size(), example, "model")
        self.recording: Recording | None = None
        self.flaw: NoProof | None = None
        try:
            self.recording = self.factor.record(self.points[0])
        except NoProof as reason:
            self.factor.require_no_chance(reason, self.points[0], self._random_site)
            self._refute(reason)
        else:
            self._inputs = self._read_inputs()

    def _outputs(self, u: Tensor) -> list[Tensor]:
        """The log density and its margins, the log likelihood, and each latent with its ends."""
        run = self.structure.run(u)
        latents = [(run.latents[name], *ends_of(run.sites[name], u)) for name in self.latents]
        margins = joined_margins(run.all_margins(), u)
        return [
            run.log_joint(),
            margins,
            run.log_likelihood(),
            *(t for own in latents for t in own),
        ]

    def _run(self, u: Tensor) -> ModelRun:
        with Unvalidated():
            return self.factor.in_some_dtype(lambda: self.structure.run(self.factor.cast(u)))

    def _random_site(self) -> str:
        names: list[str] = []

        def densities(u: Tensor) -> list[Tensor]:
            run = self.structure.run(u)
            names.extend(run.margins)
            return [(run.priors | run.likelihoods)[name] for name in names]

        try:
            record(densities, [self.factor.cast(self.points[0])])
        except NoProof as flaw:
            if isinstance(flaw, IsRandom) and flaw.outputs:
                return f"site {names[flaw.outputs[0]]!r}"
        return "it"

    def _read_inputs(self) -> Inputs:
        """A model that branches in Python may read other tensors at each point."""
        return Inputs.of(lambda: [self._run(point) for point in self.points])[0]

    def is_current(self) -> bool:
        try:
            return self._inputs.complete and self._inputs.matches(self._read_inputs())
        except ValueError:  # its structure has changed
            return False

    def _part(self, outputs: slice, recording: Recording | None = None) -> Recording:
        recording = recording or self.recording
        assert recording is not None
        return recording.only(recording.outputs[outputs])

    # Its translation

    @cached_property
    def _simplified(self) -> Recording:
        """A categorical divides shares by their sum. For a latent on the simplex that is 1."""
        assert self.recording is not None
        values = zip(self.latents.values(), self.recording.outputs[_LATENTS][::3], strict=True)
        shares = [value for latent, value in values if latent.on_simplex and not latent.transforms]
        ones: dict[Slot, Constant] = {}

        def replaced(part: Any) -> Any:
            return ones.get(part, part) if isinstance(part, Slot) else part

        steps = []
        for op, args, kwargs, results in self.recording.steps:
            if op is aten.sum.dim_IntList and args[0] in shares and list(args[1] or ()) == [-1]:
                ones[results[0]] = Constant(self.points.new_ones(results[0].shape))
            else:
                steps.append(Step(op, mapped(replaced, args), mapped(replaced, kwargs), results))
        return replace(
            self.recording, steps=steps, outputs=mapped(replaced, self.recording.outputs)
        )

    @cached_property
    def translation(self) -> Translation | None:
        """The program or else the recording, if it agrees with the model."""
        if self.recording is None:
            return None
        density, program, (low, high) = (
            self._part(_DENSITY),
            None,
            reach_of(self.in_logs, 150.0, 1e12),
        )
        with torch.no_grad():
            try:
                if len(density.steps) > _MAX_STEPS:
                    raise NoProof(f"takes {len(density.steps):,} operations, too many to bound")
                lowered = self._part(_DENSITY, self._simplified)
                program = self.factor.program(lowered, *(end[0] for end in reach_of(self.in_logs)))
            except NoProof as reason:
                self.flaw = reason
            translation, centre = Translation(self.factor, density, program), self.points[:1]
            only, ends = centre.new_zeros(1, dtype=torch.int64), torch.stack([low, high])
            try:
                translation.validate(centre, 0 * centre + 1, ends, only, lambda u, _: 0 * u[:, 0])
            except Disagreement as reason:
                self._refute(reason)
                return None
        return translation

    def review(self, u: Tensor, elements: Tensor) -> None:
        """Hold the translation against the model, at some proposals."""
        try:
            if self.translation is not None:
                self.translation.require_agreement(u, elements)
        except Disagreement as reason:
            self._refute(reason)
            raise Refuted(ValueError, str(reason), "Please report it.") from None

    def _refute(self, reason: NoProof) -> None:
        """Go on with the model itself, which may then branch, or change between runs."""
        self.recording, self.flaw = None, reason
        with Unvalidated():
            self.points = some_points(self.structure, thoroughly=True)
        for name in ("translation", "free", "forward"):
            vars(self).pop(name, None)
        self._inputs = self._read_inputs()

    @cached_property
    def free(self) -> Unconstrained:
        density = None if self.translation is None else self.translation.recording
        return Unconstrained(
            self.points[:1],
            self.in_logs,
            self.factor.evaluator(density),
            self._prove,
            cost=_IN_PYTHON if density is None else max(width_of(density) / 2, 1),
            flat=", ".join(f"site {name!r}" for name in self.flat_sites),
            name_point=self._named_point,
        )

    def _prove(self) -> Program:
        if self.flaw is not None:
            raise self.flaw
        assert self.translation is not None
        assert self.translation.program is not None
        return self.translation.program

    def likelihood_peak(self) -> float:
        """A proved bound on the log likelihood, from intervals alone."""
        if isinstance(self.free.proof, NoProof):
            return math.inf
        build, likelihood = builder_for(self.in_logs), self._part(_LIKELIHOOD, self._simplified)
        program = build.program(lower(likelihood, build, build.unknown)[0])
        top = float(program.level(program.intervals(*reach_of(self.in_logs)))[1])
        return top if top < OVERFLOW else math.inf

    @cached_property
    def forward(self) -> Recording | None:
        """Draws from the prior, as free coordinates and with their log likelihood."""
        if self.translation is None or not self.structure.drawable:
            return None

        def draw(like: Tensor) -> list[Tensor]:
            free = {}

            def choose(site: Site) -> Placed:
                latent = self.latents[site.name]
                free[site.name] = self.factor.cast(latent.draw(site))
                return latent.place(free[site.name], site)

            run = ModelRun(choose, self.factor.cast(self.like)).of(self.structure.call)
            invalid = (joined_margins(run.all_margins(), like) < 0).any()
            u = torch.cat([free[name] for name in self.latents])
            return [u, run.log_likelihood().masked_fill(invalid, math.nan)]

        try:
            with drawing_privately():
                return record(draw, [self.like], random=True)
        except NoProof:
            return None

    # What users are told

    @property
    def flat_sites(self) -> list[str]:
        return [name for name, latent in self.latents.items() if latent.flat]

    def _named_point(self, u: Tensor, element: Tensor | None = None) -> str:
        def shown(value: Tensor) -> str:
            numbers = ", ".join(f"{number:.4g}" for number in value.flatten()[:4].cpu().tolist())
            return f"[{numbers}{', ...' * (value.numel() > 4)}]" if value.dim() else numbers

        latents = list(self._run(u).latents.items())
        return ", ".join(f"{name} = {shown(value)}" for name, value in latents[:4])

    def why_undefined(self, u: Tensor) -> str | None:
        """The site whose density is NaN at this point."""
        complaints = self._run(u).complaints()
        for name in sorted(complaints, key=lambda name: "invalid" not in complaints[name]):
            return f"has at site {name!r} {complaints[name]}, where {self._named_point(u)}"
        return None

    # At many points

    def _live(self) -> Recording | None:
        """On a fresh graph, if a gradient may be wanted."""
        fresh = torch.is_grad_enabled() and self.translation is not None
        return self.factor.record(self.points[0]) if fresh else self.recording

    def _evaluate(
        self, u: Tensor, outputs: slice, finish: Callable[[list[Tensor]], list[Tensor]]
    ) -> list[Tensor]:
        if not len(u):
            return [part[:0] for part in self._evaluate(self.points[:1], outputs, finish)]
        if (recording := self._live()) is None:
            parts = (self._called(u[span], outputs) for span in spans(len(u), self.factor.chunk))
            return [torch.cat(column) for column in zip(*map(finish, parts), strict=True)]
        part = self._part(outputs, recording)
        chunks = [u[span] for span in spans(len(u), REPLAYED // width_of(part))]

        def replay(chunk: Tensor) -> list[Tensor]:
            return finish(part.replay_many(chunk))

        call: Any = replay
        hookable = not under_torch_func()
        if len(chunks) > 1 and torch.is_grad_enabled() and _needs_grad(part) and hookable:
            call = partial(checkpoint, replay, use_reentrant=False, preserve_rng_state=False)
        return [torch.cat(column) for column in zip(*map(call, chunks), strict=True)]

    def _called(self, u: Tensor, outputs: slice) -> list[Tensor]:
        found = self.factor.at_once(u, u.new_zeros(len(u), dtype=torch.int64), outputs)
        if found is None:
            rows = [self.factor.outputs(point)[outputs] for point in u]
            found = [torch.stack(column) for column in zip(*rows, strict=True)]
        return [column.to(WORK) for column in found]

    def log_density(self, u: Tensor) -> Tensor:
        """At `(count, dimension)`, with a gradient for the data and the parameters."""
        return self._evaluate(u, slice(1), list)[0]

    def values(self, u: Tensor, dtype: torch.dtype) -> dict[str, Tensor]:
        """The latents at `(..., dimension)`. A support that moves passes its gradient on."""

        def finish(found: list[Tensor]) -> list[Tensor]:
            triples = zip(found[::3], found[1::3], found[2::3], strict=True)
            return [rounded(value, low, high, dtype) for value, low, high in triples]

        columns = self._evaluate(u.reshape(-1, len(self.in_logs)).to(WORK), _LATENTS, finish)
        return {
            name: column.reshape(u.shape[:-1] + latent.shape)
            for (name, latent), column in zip(self.latents.items(), columns, strict=True)
            if name != FILLER
        }

    def has_gradient(self) -> bool:
        run = self._run(self.points[0])
        return any(tensor.requires_grad for tensor in (run.log_joint(), *run.latents.values()))

    def thresholds(self) -> list[Tensor]:
        """What requires a gradient, and may set the place of a jump in the density."""
        if (recording := self._live()) is None:
            return [self._run(self.points[0]).log_joint()]  # we cannot tell
        return self.factor.thresholds(recording)


def _needs_grad(recording: Recording) -> bool:
    return any(tensor.requires_grad for tensor in recording.constants())
