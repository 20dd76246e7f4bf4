"""Runs a model at given values of its latents, for all draws at once."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.arrays import as_data, is_array
from torch_rs.engine.device import spans, vectorised
from torch_rs.engine.limits import poll
from torch_rs.engine.random import Generator, drawing_from, drawing_privately, fixed_generator
from torch_rs.engine.validation import Unvalidated
from torch_rs.errors import BudgetError, warn
from torch_rs.models.call import Call
from torch_rs.models.given_run import GivenRun, Wanted, require_valid
from torch_rs.models.model_survey import Structure
from torch_rs.readers.log_factor import FAILURES, REPLAYED, width_of
from torch_rs.recording.recorder import record
from torch_rs.recording.recording import NoProof, Recording


def evaluate(
    structure: Structure,
    call: Call,
    draws: Mapping[str, Any],
    wanted: Wanted,
    generator: Generator = None,
    only: Collection[str] | None = None,
    size: int | None = None,
) -> dict[str, Tensor]:
    """What a `GivenRun` finds for each draw, with their leading shape.

    That ends in `size`, if the draws are for so many data sets.
    """
    leading, values = _flattened(structure, draws, size)
    if call.in_dims is not None and call.size != size:
        raise ValueError(f"the arguments hold {call.size:,} data sets, and the draws {size:,}.")
    if not leading.numel():
        raise ValueError("draws is empty. Ask sample for at least one draw.")
    with Unvalidated():
        rerun = call.in_some_form(partial(_Rerun.of, structure, values, leading.numel(), wanted))
        found = rerun.at_all(generator, only)
    require_valid(found)
    return {name: value.reshape(leading + value.shape[1:]) for name, value in found.items()}


def _flattened(
    structure: Structure, draws: Mapping[str, Any], size: int | None
) -> tuple[torch.Size, dict[str, Tensor]]:
    """The leading shape, and the latents with one dimension in its place."""
    if not isinstance(draws, Mapping):
        raise TypeError(
            f"draws must be a dict by site, as from sample, not {type(draws).__name__}."
        )
    like, values, shapes = structure.like, {}, {} if size is None else {"": torch.Size([size])}
    for name, value in draws.items():
        if name not in structure.outlines and name != "_RETURN":
            raise ValueError(
                f"draws has {name!r}, which is no site of the model. Its latents are "
                f"{', '.join(map(repr, list(structure.latents)[:8]))}."
            )
        if (latent := structure.latents.get(name)) is None:
            continue
        value = as_data(value) if is_array(value) else torch.as_tensor(value)
        rank = value.dim() - len(latent.shape)
        if rank < 0 or value.shape[rank:] != latent.shape:
            raise ValueError(
                f"draws[{name!r}] has shape {tuple(value.shape)}, which must end in the site's "
                f"shape {tuple(latent.shape)}."
            )
        dtype = latent.cells.dtype if latent.cells else like.dtype
        dtype = like.dtype if dtype.is_floating_point else dtype
        values[name], shapes[name] = value.to(like.device, dtype), value.shape[:rank]
    leading = max(shapes.values(), key=len, default=torch.Size())
    for name, shape in shapes.items():
        if shape not in (leading, ()) if name else leading[-1:] != shape:
            raise ValueError(
                "the draws must share a leading shape"
                + f" that ends in the {size} data sets" * (size is not None)
                + f", but have { ({own: tuple(shapes[own]) for own in values}) }."
            )
    shapes = {name: structure.latents[name].shape for name in values}
    return leading, {
        name: values[name].expand(leading + shape).reshape(leading.numel(), *shape)
        for name, shape in shapes.items()
    }


@dataclass
class _Rerun:
    structure: Structure
    values: dict[str, Tensor]  # each `(count, *site)`, with the data sets changing fastest
    count: int
    wanted: Wanted
    call: Call
    batches: list[Tensor]
    last: GivenRun = field(init=False)

    @classmethod
    def of(
        cls, structure: Structure, values: dict[str, Tensor], count: int, wanted: Wanted, call: Call
    ) -> "_Rerun":
        """It tries the last draw."""
        made = cls(structure, values, count, wanted, call, call.batches())
        try:
            with drawing_privately():
                stream = fixed_generator(structure.like.device)
                made.last = made._run(stream, *made._row(count - 1))
        except IndexError as error:
            error.add_note("For a new group, its plate must grow. Make the size an argument.")
            raise
        return made

    def _inputs(self, span: slice) -> list[Tensor]:
        """Zeros come first, since a model may have no other input."""
        places = torch.arange(*span.indices(self.count), device=self.structure.like.device)
        rows = [batch[(places % len(batch)).to(batch.device)] for batch in self.batches]
        return [places * 0, *(value[span] for value in self.values.values()), *rows]

    def _row(self, place: int) -> list[Tensor]:
        return [part[0] for part in self._inputs(slice(place, place + 1))]

    def _run(self, stream: Generator, _: Tensor, *inputs: Tensor) -> GivenRun:
        values = dict(zip(self.values, inputs, strict=False))
        run = GivenRun(self.structure, values, self.wanted, stream)
        return run.of(partial(self.call, *inputs[len(values) :]))

    def at_all(self, generator: Generator, only: Collection[str] | None) -> dict[str, Tensor]:
        for doubt in self.last.doubts:
            warn(doubt)
        names = [name for name in self.last.found if only is None or name in only]
        if not names:
            return {}
        compute: Callable[..., list[Tensor]] = partial(self._one_by_one, names)
        step = 256
        if self.count > 1 and (recording := self._recording()) is not None:
            outputs = dict(zip(self.last.found, recording.outputs, strict=True))
            recording = recording.only([outputs[name] for name in names])
            compute = partial(self._at_once, recording, names)
            step = REPLAYED // width_of(recording)
        with drawing_from(generator):
            return dict(zip(names, self._joined(compute, step), strict=True))

    def _joined(self, compute: Callable[..., list[Tensor]], step: int) -> list[Tensor]:
        """Without a gradient, each chunk goes straight to its place."""
        if torch.is_grad_enabled() and any(t.requires_grad for t in self.last.found.values()):
            chunks = [parts for _, parts in self._chunks(compute, step)]
            return [torch.cat(column) for column in zip(*chunks, strict=True)]
        columns: list[Tensor] = []
        for span, parts in self._chunks(compute, step):
            columns = columns or [part.new_empty(self.count, *part.shape[1:]) for part in parts]
            for column, part in zip(columns, parts, strict=True):
                column[span] = part
        return columns

    def _chunks(
        self, compute: Callable[..., list[Tensor]], step: int
    ) -> Iterator[tuple[slice, list[Tensor]]]:
        for span in spans(self.count, step):
            poll()
            yield span, compute(*self._inputs(span))

    def _at_once(self, recording: Recording, names: list[str], *inputs: Tensor) -> list[Tensor]:
        try:
            return vectorised(recording.replay_as_it_was, *inputs, randomness="different")
        except BudgetError:
            raise
        except RuntimeError:  # which the model itself can tell more about
            return self._one_by_one(names, *inputs)

    def _one_by_one(self, names: list[str], *inputs: Tensor) -> list[Tensor]:
        rows = [self._run(None, *row).found for row in zip(*inputs, strict=True)]
        for name in names:
            if any(
                name not in row or row[name].shape != self.last.found[name].shape for row in rows
            ):
                raise ValueError(
                    f"site {name!r} comes and goes, or changes its shape, between draws. Give it "
                    "one shape in all branches of the model."
                )
        return [torch.stack([row[name] for row in rows]) for name in names]

    def _recording(self) -> Recording | None:
        """At the first draw. It must give what the model gave at the last, with the same seed."""
        with suppress(NoProof, *FAILURES):
            with drawing_privately():
                recording = record(
                    lambda *inputs: list(self._run(None, *inputs).found.values()),
                    self._row(0),
                    random=True,
                )
            with torch.no_grad(), drawing_from(fixed_generator(self.structure.like.device)):
                again = recording.replay_as_it_was(*self._row(self.count - 1))
            pairs = zip(again, self.last.found.values(), strict=True)
            if all(_are_alike(ours, theirs) for ours, theirs in pairs):
                return recording
        return None


def _are_alike(ours: Tensor, theirs: Tensor) -> bool:
    same_kind = (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    return same_kind and torch.allclose(ours, theirs, rtol=1e-5, atol=1e-7, equal_nan=True)
