"""One model on a batch of data sets, in cohorts that each have a `ModelSampler`.

A pilot is fitted alone. The others stay together if they fare as well as it did. A cohort that
fails is split, down to single data sets, whose errors are then their own.
"""

from collections.abc import Callable, Sequence
from contextvars import Context
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, evenly, spans
from torch_rs.engine.limits import TimeUp, poll
from torch_rs.engine.random import Generator
from torch_rs.engine.stage import EXACTNESS
from torch_rs.errors import BudgetError, DataSetError, Fault
from torch_rs.estimators.run import Run, Score
from torch_rs.models.call import Call
from torch_rs.readers.log_factor import width_of
from torch_rs.readers.staleness import identical
from torch_rs.sampler.model_sampler import ModelSampler, named_where_done
from torch_rs.sampler.scores import scorer
from torch_rs.sampler.shapes import as_shape, draw_counts

_FAILURES = (ValueError, RuntimeError, IndexError, Fault)
_PILOTS = 8  # data sets that must all fail before we blame the model
_PARTS, _FEW = 8, 16  # of a cohort that has failed; up to which it falls into single data sets
_HINTS = 3  # times that we take suspects out of a cohort, before we split it
_MOST_SEARCHED = 16  # data sets in a cohort whose bounds are searched for
_BLOCK = 1 << 22  # coordinates of draws that wait to be named
_MOST_NUMBERS = 1 << 26  # in the coefficients of a cohort's linear maps


@dataclass(eq=False)
class _Cohort:
    members: Tensor  # on the CPU
    sampler: ModelSampler | None = None
    hints: int = 0  # that have been followed so far


@dataclass
class _Report:
    """Of one call."""

    failures: dict[int, Exception] = field(default_factory=dict)  # by data set
    late: Fault | None = None  # if time has run out


class Cohorts:
    """Draws are `(count, data sets, dimension)`, padded with zeros where a cohort has fewer."""

    def __init__(self, call: Call, make: Callable[[Call], ModelSampler]) -> None:
        self._call, self._make, self.batch_shape = call, make, torch.Size([call.size])
        self._seen = [batch.detach().clone() for batch in call.batches()]
        self._failures: dict[int, Exception] = {}  # of the setup
        self._first = self._find_pilot(lambda sampler: None)
        assert self._first.sampler is not None
        self.model, self._device = self._first.sampler.model, self._first.sampler._device
        self._cohorts: list[_Cohort] = []

    def is_current(self) -> bool:
        batches = self._call.batches()
        samplers = {cohort.sampler for cohort in (self._first, *self._cohorts)}
        return all(map(identical, batches, self._seen)) and all(
            sampler.model.is_current() for sampler in samplers if sampler is not None
        )

    # Who goes with whom

    def _find_pilot(self, attempt: Callable[[ModelSampler], Any]) -> _Cohort:
        size, cpu = self._call.size, torch.device("cpu")
        for members in evenly(size, min(size, _PILOTS), cpu)[:, None]:
            if int(members) in self._failures:
                continue
            first = vars(self).get("_first")
            cohort = first if first and first.members.equal(members) else _Cohort(members)
            try:
                cohort.sampler = cohort.sampler or self._make(self._call.take(members))
                attempt(cohort.sampler)
                return cohort
            except _FAILURES as error:
                poll()
                self._failures[int(members)] = error
        place, failure = min(self._failures.items())
        failure.add_note(
            f"That is for data set {place}. All {len(self._failures)} that we tried fail."
        )
        raise failure

    @cached_property
    def _pilot(self) -> ModelSampler:
        """It also forms the first cohorts."""
        pilot = self._find_pilot(lambda sampler: sampler.exactness).sampler
        assert pilot is not None
        recording, most = pilot.model.translation.recording, 1
        if recording is not None and pilot.exactness != "proved":
            most = _MOST_SEARCHED
        elif recording is not None:
            indexes = any(batch.dtype in (torch.int64, torch.int32) for batch in self._seen)
            columns = pilot.model.dimension if indexes else min(pilot.model.dimension, 16)
            most = max(_MOST_NUMBERS // (width_of(recording) * columns), 1)
        good = [place for place in range(self._call.size) if place not in self._failures]
        parts = torch.tensor(good, device="cpu").tensor_split(-(-len(good) // most))
        alone = pilot.model.structure.call.chosen
        assert alone is not None
        self._cohorts = [_Cohort(own, pilot if own.equal(alone) else None) for own in parts]
        return pilot

    def _set_up(self, cohort: _Cohort) -> ModelSampler:
        if cohort.sampler is None:
            cohort.sampler = self._make(self._call.take(cohort.members))
            if cohort.sampler.model.shapes() != self.model.shapes():
                cohort.sampler = None
                raise ValueError(
                    "its latent sites differ from those of the other data sets, in their names or "
                    "shapes. Pass the number of groups as an argument that all share."
                )
            if len(cohort.members) > 1 and not cohort.sampler.fares_like(self._pilot):
                raise Fault(ValueError, "fares worse in a batch", "")
        return cohort.sampler

    def _split(self, cohort: _Cohort, error: Exception) -> list[_Cohort]:
        members = cohort.members
        suspects = cohort.sampler.suspects if cohort.sampler else None
        suspects = error.positions if isinstance(error, Fault) else suspects
        if suspects is not None and cohort.hints < _HINTS:
            rest = torch.ones_like(members, dtype=torch.bool).index_fill(0, suspects.cpu(), False)
            if 0 < rest.sum() < len(members):
                alone = [_Cohort(own) for own in members[~rest].split(1)]
                return [*alone, _Cohort(members[rest], hints=cohort.hints + 1)]
        parts = members.split(1) if len(members) <= _FEW else members.tensor_split(_PARTS)
        return [_Cohort(own) for own in parts]

    def _each(self, work: Callable[[ModelSampler, Tensor], Any], report: _Report) -> _Report:
        """Does the work for the members of all cohorts that can do it, and have not failed yet."""
        place = 0
        try:
            while self._pilot and place < len(self._cohorts):
                cohort = self._cohorts[place]
                try:
                    if int(cohort.members[0]) not in report.failures:
                        work(self._set_up(cohort), cohort.members.to(self._device))
                except _FAILURES as error:
                    poll()
                    if len(cohort.members) > 1:
                        self._cohorts[place : place + 1] = self._split(cohort, error)
                        continue
                    if cohort.sampler is None:
                        self._failures[int(self._cohorts.pop(place).members)] = error
                        continue
                    report.failures[int(cohort.members)] = error
                place += 1
        except TimeUp as late:
            report.late = late.fault
        report.failures |= self._failures
        return report

    def _require(self, report: _Report, results: Callable[[], Any], done: Tensor) -> None:
        if not (report.failures or report.late):
            return
        lacking = ~done.reshape(-1, len(self._seen[0])).all(0)
        elements = [(place,) for place in lacking.nonzero()[:, 0].cpu().tolist()]
        kept = f"The other {len(lacking) - len(elements):,} are complete (see .samples, .done)."
        kept = "See .samples and .done for what is finished." if lacking.all() else kept
        if report.late is not None:
            message = f"{len(elements):,} data sets {report.late.cause}. {kept} Raise max_seconds."
            raise BudgetError(message, elements, results(), done)
        place, first = min(report.failures.items())
        others = f" (and {len(elements) - 1:,} more, in .elements)" * (len(elements) > 1)
        message = f"data set {place}{others} fails: {str(first).rstrip('.')}. {kept}"
        raise DataSetError(message, elements, results(), done)

    # What a `ModelSampler` offers

    def _coordinates(
        self, count: int, generator: Generator, report: _Report
    ) -> tuple[Tensor, Tensor]:
        """With the mask of those that are done."""
        parts: list[tuple[Tensor, Tensor, Tensor | None]] = []

        def work(sampler: ModelSampler, members: Tensor) -> None:
            try:
                parts.append((members, sampler.sample((count,), generator=generator), None))
            except BudgetError as error:
                if error.samples is not None and error.done is not None:
                    parts.append((members, error.samples, error.done))
                    poll()
                    if len(members) > 1:  # it is split, and its parts have other coordinates
                        parts.pop()
                raise

        self._each(work, report)
        width = max((own.shape[-1] for _, own, _ in parts), default=self.model.dimension)
        u = torch.zeros(count, *self.batch_shape, width, dtype=WORK, device=self._device)
        done = u.new_zeros(u.shape[:2], dtype=torch.bool)
        for members, own, finished in parts:
            u[:, members, : own.shape[-1]] = own.view(count, len(members), own.shape[-1])
            done[:, members] = True if finished is None else finished.view(count, len(members))
        return u, done

    def _named_where_done(self, u: Tensor, done: Tensor) -> dict[str, Tensor]:
        """Outside the time limit, so that no draw is lost to it."""
        return Context().run(named_where_done, self.naming, u, done)

    def _blank(self, count: int) -> dict[str, Tensor]:
        none = self.model.values(self.model.points[:0], self.model.like.dtype)
        return {
            name: own.new_full(
                (count, *self.batch_shape, *own.shape[1:]),
                torch.nan if own.is_floating_point() else 0,
            )
            for name, own in none.items()
        }

    def _fitted(self) -> list[tuple[ModelSampler, Tensor]]:
        return [(own.sampler, own.members.to(self._device)) for own in self._cohorts if own.sampler]

    def naming(self, u: Tensor, fitted: Any = None) -> dict[str, Tensor]:
        """From draws to the sites."""
        leading, flat = u.shape[:-1], u.reshape(-1, *u.shape[-2:])
        named = self._blank(len(flat))
        for sampler, members in fitted or self._fitted():
            for name, value in sampler.naming(_part(flat, sampler, members)).items():
                own = value.reshape(len(flat), len(members), *named[name].shape[2:])
                named[name][:, members] = own.to(named[name].dtype)
        return {name: value.view(leading + value.shape[2:]) for name, value in named.items()}

    @torch.no_grad()
    def _named_draws(self, shape: Sequence[int] | int, generator: Generator) -> dict[str, Tensor]:
        """Coordinates take twice the memory of float32 latents, so few are kept at a time."""
        full, report = draw_counts(as_shape(shape)) + self.batch_shape, _Report()
        count, named = full[:-1].numel(), self._blank(full[:-1].numel())
        done = torch.zeros(count, *self.batch_shape, dtype=torch.bool, device=self._device)
        for rows in spans(count, _BLOCK // (self._call.size * self.model.dimension)):
            u, done[rows] = self._coordinates(rows.stop - rows.start, generator, report)
            for name, values in self._named_where_done(u, done[rows]).items():
                named[name][rows] = values
            if report.late:
                break
        named = {name: values.view(full + values.shape[2:]) for name, values in named.items()}
        self._require(report, lambda: named, done.view(full))
        return named

    def named_run(self, num_samples: int, generator: Generator) -> tuple[Run, Callable[..., Any]]:
        """Every proposal in it is a draw. With the map to the sites, as the cohorts are now."""
        if len(shape := draw_counts(as_shape(num_samples))) != 1:
            raise TypeError(f"run takes one number of draws, as in run(1000), not {num_samples}.")
        u, done = self._coordinates(shape[0], generator, report := _Report())
        self._require(report, lambda: self._named_where_done(u, done), done)
        fitted, ones, score = self._fitted(), u.new_ones(u.shape[:2]), None
        if torch.is_grad_enabled() and len(u) and any(own._has_gradient() for own, _ in fitted):
            scores = [scorer(own, _part(u, own, members), None).compute for own, members in fitted]
            order = torch.cat([members for _, members in fitted]).argsort()
            score = Score(u, lambda: torch.cat([f().view(len(u), -1) for f in scores], 1)[:, order])
        counts = torch.full(self.batch_shape, len(u), device=u.device)
        rounds = counts.new_full((2, 1), ones.numel())
        run = Run(u, u, ones, ones > 0, ones, counts, u.new_ones(self.batch_shape), rounds, score)
        return run, lambda points: self.naming(points, fitted)

    def log_evidence(self) -> Tensor:
        evidence = torch.full(self.batch_shape, torch.nan, dtype=WORK, device=self._device)
        done = torch.zeros_like(evidence, dtype=torch.bool)

        def work(sampler: ModelSampler, members: Tensor) -> None:
            evidence[members], done[members] = sampler.log_evidence().to(WORK), True

        self._require(self._each(work, _Report()), lambda: evidence.to(self.model.like.dtype), done)
        return evidence

    def _of_the_good(self, find: Callable[[ModelSampler], str]) -> tuple[list[Any], _Report]:
        found: list[tuple[str, int]] = []
        report = self._each(
            lambda sampler, members: found.append((find(sampler), len(members))), _Report()
        )
        if report.late is not None:
            raise report.late.public(())
        return found, report

    @property
    def exactness(self) -> str:
        """The weakest among the data sets that can be drawn from."""
        found = self._of_the_good(lambda sampler: sampler.exactness)[0]
        return max((label for label, _ in found), key=EXACTNESS.index, default="proved")

    def explain(self) -> str:
        """The largest cohort stands for all."""
        report, size = self._of_the_good(lambda sampler: sampler.exactness)[1], self._call.size
        fitted = [own for own in self._fitted() if int(own[1][0]) not in report.failures]
        groups = "together" if len(fitted) == 1 else f"in {len(fitted):,} groups"
        lines = [f"{size - len(report.failures):,} data sets are fitted {groups}."]
        for label in EXACTNESS:
            if alike := [own for own in fitted if own[0].exactness == label]:
                if len(alike) < len(fitted):
                    lines.append(f"{sum(len(members) for _, members in alike):,} of them:")
                lines.append(max(alike, key=lambda own: len(own[1]))[0].explain())
        failures = sorted(report.failures.items())[:3]
        return "\n".join(lines + [f"Data set {place} fails: {error}" for place, error in failures])


def _part(u: Tensor, sampler: ModelSampler, members: Tensor) -> Tensor:
    """In the shape of that sampler's draws."""
    own = u[:, members, : sampler.model.dimension]
    return own.view(len(u), *sampler.batch_shape, sampler.model.dimension)
