"""A Pyro model as a function of unconstrained coordinates: recorded, and read into a graph."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_rs.engine.device import WORK, constant, evenly, spans, under_torch_func
from torch_rs.engine.validation import Unvalidated
from torch_rs.errors import Fault, batch_indices, shown
from torch_rs.models.call import Call
from torch_rs.models.data_sets import levels_of, start_points
from torch_rs.models.forward import Forward
from torch_rs.models.graph import FactorGraph, SiteFactor
from torch_rs.models.latents import ends_of, rounded
from torch_rs.models.model_run import ModelRun
from torch_rs.models.model_survey import FILLER, some_points, survey
from torch_rs.program.lowering import lower
from torch_rs.program.program import Program
from torch_rs.readers.agreement import FunctionNotes, Translation
from torch_rs.readers.log_factor import REPLAYED, LogFactor, width_of
from torch_rs.readers.site_density import joined_margins
from torch_rs.readers.staleness import Inputs
from torch_rs.recording.recorder import IsRandom, record
from torch_rs.recording.recording import (
    Constant,
    NoProof,
    Recording,
    Slot,
    Step,
    aten,
    leaves,
    mapped,
)
from torch_rs.targets.coordinates_map import LOG_LIMIT, REAL_LIMIT
from torch_rs.targets.unconstrained import builder_for, reach_of

_MAX_STEPS, _MAX_NODES = 30_000, 5000  # of a model that we read, as one with a loop over its sites
_VALIDATED = 4  # data sets


class Model:
    """It stands for the model with its data and parameters as they are now; see `is_current`.

    It may have `size` data sets, if it can be recorded. `points`, `in_logs` and `levels` then have
    the `dimension` coordinates of one after those of the other.
    """

    def __init__(self, call: Call, like: Tensor) -> None:
        self.structure, self.points = survey(call, like)
        self.latents, self.like = self.structure.latents, self.structure.like
        self.size, self.dimension = call.size, self.points.shape[1]
        self.batch_shape = torch.Size([self.size] * (self.size > 1))
        self.in_logs = self.structure.in_logs().repeat(self.size)
        self.levels, self._graph = self.structure.levels(), cast(FactorGraph | None, None)
        self._values = slice(2, 2 + 3 * len(self.latents))  # among the outputs
        first = self.points[0]
        self.factor = LogFactor(
            self._outputs, self._batches(), self.batch_shape, first.to(self.like.dtype), "model"
        )
        self.factor.casts_rows = False
        self.translation = Translation.of(self.factor, FunctionNotes(), first, self._lowered)
        self.factor.require_no_chance(self.translation.flaw, first, self._random_site)
        if self.translation.is_in_use:
            self._validate()
        self.note_inputs()

    def _batches(self) -> list[Tensor]:
        """On a fresh graph."""
        batches = self.structure.call.batches() if self.size > 1 else []
        return [batch.to(self.like.device) for batch in batches]

    @torch.no_grad()
    def _validate(self) -> None:
        elements = evenly(self.size, min(self.size, _VALIDATED), self.like.device)
        start = self.points[0].view(self.size, -1)[elements]
        ends = torch.stack(reach_of(self.structure.in_logs(), LOG_LIMIT, REAL_LIMIT))
        self.translation.validate(
            start, 0 * start + 1, ends.expand(2, *start.shape), elements, lambda u, _: 0 * u[:, 0]
        )

    def shapes(self) -> dict[str, torch.Size]:
        return {name: latent.shape for name, latent in self.latents.items()}

    @property
    def graph(self) -> FactorGraph | None:
        return None if self.translation.program is None else self._graph

    def _outputs(self, u: Tensor, *rows: Tensor) -> list[Tensor]:
        """The log density and its margins, each latent with its ends, and each site's density."""
        run = self.structure.run(u, *rows)
        self._labels = run.labels
        latents = [(run.latents[name], *ends_of(run.sites[name], u)) for name in self.latents]
        margins = joined_margins(run.all_margins(), u)
        return [run.log_joint(), margins, *leaves(latents), *run.densities.values()]

    def _run(self, u: Tensor) -> ModelRun:
        """For the first data set."""
        u = u[: self.dimension]
        with Unvalidated():
            return self.factor.in_some_dtype(lambda: self.structure.run(self.factor.cast(u)))

    def _random_site(self) -> str:
        try:
            first = self.factor.cast(self.translation.point)
            record(lambda u: self._outputs(u)[self._values.stop :], [first])
        except NoProof as flaw:
            if isinstance(flaw, IsRandom) and flaw.outputs:
                return f"site {[*self._labels][flaw.outputs[0]]!r}"
        return "it"

    def _read_inputs(self) -> Inputs:
        """A model that branches in Python may read other tensors at each point."""
        return Inputs.of(lambda: [self._run(point).log_joint() for point in self.points])

    def note_inputs(self) -> None:
        """Without a recording we go on with the model itself, which may branch, or be random."""
        if self.translation.recording is None:
            if self.size > 1:
                raise Fault(ValueError, "cannot be recorded for all data sets at once", "")
            with Unvalidated():
                self.points = some_points(self.structure, thoroughly=True)
            self._inputs = self._read_inputs()

    def is_current(self) -> bool:
        try:
            if self.translation.recording is not None:
                return self.translation.is_current()
            return self._inputs.complete and self._inputs.matches(self._read_inputs())
        except ValueError:  # its structure has changed
            return False

    # Its graph

    @torch.no_grad()
    def _lowered(self, recording: Recording) -> Program:
        if self.size > 1:
            starts = start_points(self.structure, self.factor, recording, self.points[0])
            self.points = starts.view(1, -1)
            self.levels = levels_of(self.structure, self.factor, starts).flatten()
        recording = self._with_unit_sums(recording)
        wanted = recording.only([recording.outputs[1], *recording.outputs[self._values.stop :]])
        if len(wanted.steps) > _MAX_STEPS:
            raise NoProof(f"takes {len(wanted.steps):,} operations, too many to bound")
        every = torch.arange(len(self.in_logs), device=self.like.device).view(self.size, -1)
        build, places = builder_for(self.structure.in_logs()), every[0]
        build.most_nodes = _MAX_NODES
        margins, *densities = lower(wanted, build, build.unknown, self.factor.args, lenient=True)
        factors, columns = [], self.structure.by_site(places)
        ends = recording.outputs[self._values]
        for own, low, high in zip(columns.values(), ends[1::3], ends[2::3], strict=True):
            if any(isinstance(end, Slot) and end.on_unknown for end in (low, high)):
                own = every[:, own]  # its values move with others
                self.levels[own] = self.levels[own].masked_fill(self.levels[own] > 0, math.inf)
        for (name, labels), density in zip(self._labels.items(), densities, strict=True):
            latent, rows = self.latents.get(name), None
            if latent is not None and latent.drawable:
                rows = torch.full_like(places, -1)
                rows[columns[name]] = latent.rows_of(density.size, places.device)
            if density.size:
                factors.append(SiteFactor(name, *labels, density, latent is not None, rows))
        if margins.size:
            factors.append(SiteFactor("its parameters", "valid", (), build.valid(margins)))
        self._graph = FactorGraph(self, build, factors, every)
        return self._graph.program

    def _with_unit_sums(self, recording: Recording) -> Recording:
        """A categorical divides shares by their sum. For a latent on the simplex that is 1."""
        values = zip(self.latents.values(), recording.outputs[self._values][::3], strict=True)
        shares = [value for latent, value in values if latent.on_simplex and not latent.transforms]
        ones: dict[Slot, Constant] = {}

        def replaced(part: Any) -> Any:
            return ones.get(part, part) if isinstance(part, Slot) else part

        steps = []
        for op, args, kwargs, results in recording.steps if shares else ():
            if op is aten.sum.dim_IntList and args[0] in shares and list(args[1] or ()) == [-1]:
                ones[results[0]] = Constant(self.points.new_ones(results[0].shape))
            else:
                steps.append(Step(op, mapped(replaced, args), mapped(replaced, kwargs), results))
        return (
            Recording(recording.inputs, steps, mapped(replaced, recording.outputs))
            if ones
            else recording
        )

    def forward(self, coordinates: Tensor) -> Forward | None:
        return Forward.of(self.structure, self.factor, self.translation.point, coordinates)

    def site_of(self, coordinates: Tensor) -> Tensor:
        """The place of each one's site among the latents."""
        sizes = constant([latent.size for latent in self.latents.values()], coordinates)
        return torch.bucketize(coordinates % self.dimension, sizes.cumsum(0), right=True)

    def data_sets_at(self, coordinates: Tensor) -> Tensor | None:
        """The positions for a `Fault`."""
        return coordinates // self.dimension if self.size > 1 else None

    # What users are told

    def _by_site(self, coordinates: Tensor) -> dict[str, Tensor]:
        """The places of these coordinates in their own sites."""
        none = self.in_logs.new_zeros(self.dimension)
        chosen = self.structure.by_site(none.index_fill(0, coordinates % self.dimension, True))
        return {name: own.nonzero()[:, 0] for name, own in chosen.items() if own.any()}

    def sites_at(self, coordinates: Tensor) -> list[str]:
        return list(self._by_site(coordinates))

    def name_sites(self, coordinates: Tensor) -> str:
        return listed(self.sites_at(coordinates))

    def name_point(self, u: Tensor | None, coordinates: Tensor) -> str:
        """The latents that have these coordinates, with their values if a point is given."""
        values, names = {} if u is None or self.size > 1 else self._run(u).latents, []
        for name, places in list(self._by_site(coordinates).items())[:4]:
            latent, value = self.latents[name], values.get(name)
            if len(places) < latent.size and latent.shape == latent.free_shape:
                own = places if latent.used is None else latent.used[places]
                first = batch_indices(own[:1], latent.shape)[0]
                name += f"[{', '.join(map(str, first))}]" + " onwards" * (len(own) > 1)
                value = None if value is None else value.flatten()[own].squeeze(0)
            names.append(name if value is None else f"{name} = {shown(value)}")
        return ", ".join(names)

    def why_undefined(self, u: Tensor) -> str | None:
        """The site whose density is NaN at this point."""
        complaints = self._run(u).complaints()
        for name in sorted(complaints, key=lambda name: "invalid" not in complaints[name]):
            where = self.name_point(u, torch.arange(len(u), device=u.device))
            return f"has at site {name!r} {complaints[name]}, where {where}"
        return None

    # At many points

    def _live(self) -> Recording | None:
        """On a fresh graph, if a gradient may be wanted."""
        if self.translation.recording is None or not torch.is_grad_enabled():
            return self.translation.recording
        self.factor.args = self._batches()
        return self.factor.record(self.translation.point)

    def _evaluate(
        self, u: Tensor, outputs: slice, finish: Callable[[list[Tensor]], list[Tensor]]
    ) -> list[Tensor]:
        """At points `(count, dimension)`, which take turns among the data sets."""
        if not len(u):
            first = self.translation.point[None]
            return [part[:0] for part in self._evaluate(first, outputs, finish)]
        if (recording := self._live()) is None:
            parts = (self._called(u[span], outputs) for span in spans(len(u), self.factor.chunk))
            return [torch.cat(column) for column in zip(*map(finish, parts), strict=True)]
        part, batches = recording.only(recording.outputs[outputs]), self.factor.args
        chunks = spans(len(u), REPLAYED // width_of(part))

        def replay(span: slice) -> list[Tensor]:
            elements = torch.arange(span.start, span.stop, device=u.device) % self.size
            return finish(part.replay_many(u[span], *part.rows_for(batches, elements)))

        call: Any = replay
        wanted = torch.is_grad_enabled() and _any_requires_grad([*part.constants(), *batches])
        if len(chunks) > 1 and wanted and not under_torch_func():
            call = partial(checkpoint, replay, use_reentrant=False, preserve_rng_state=False)
        return [torch.cat(column) for column in zip(*map(call, chunks), strict=True)]

    def _called(self, u: Tensor, outputs: slice) -> list[Tensor]:
        found = self.factor.at_once(u, u.new_zeros(len(u), dtype=torch.int64), outputs)
        if found is None:
            rows = [self.factor.outputs(point)[outputs] for point in u]
            found = [torch.stack(column) for column in zip(*rows, strict=True)]
        return [column.to(WORK) for column in found]

    def log_density(self, u: Tensor) -> Tensor:
        """Of each data set, at `(count, all coordinates)`, with a gradient for what it reads."""
        flat = self._evaluate(u.reshape(-1, self.dimension), slice(1), list)[0]
        return flat.view(len(u), *self.batch_shape)

    def values(self, u: Tensor, dtype: torch.dtype) -> dict[str, Tensor]:
        """The latents at `(..., *batch, dimension)`. A support that moves passes a gradient on."""

        def finish(found: list[Tensor]) -> list[Tensor]:
            each = zip(self.latents.values(), found[::3], found[1::3], found[2::3], strict=True)
            return [
                value.to(latent.cells.dtype) if latent.cells else rounded(value, low, high, dtype)
                for latent, value, low, high in each
            ]

        columns = self._evaluate(u.reshape(-1, self.dimension).to(WORK), self._values, finish)
        return {
            name: column.reshape(u.shape[:-1] + latent.shape)
            for (name, latent), column in zip(self.latents.items(), columns, strict=True)
            if name != FILLER
        }

    def has_gradient(self) -> bool:
        run = self._run(self.points[0])
        return _any_requires_grad([run.log_joint(), *run.latents.values()])

    def thresholds(self) -> list[Tensor]:
        """What requires a gradient, and may set the place of a jump in the density."""
        if (recording := self._live()) is None:
            return [self._run(self.points[0]).log_joint()]  # we cannot tell
        return self.factor.thresholds(recording)


def _any_requires_grad(tensors: list[Tensor]) -> bool:
    return any(tensor.requires_grad for tensor in tensors)


def listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:8])) + f" and {len(names) - 8:,} more" * (len(names) > 8)
