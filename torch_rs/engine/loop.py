"""Generalized accept-reject: propose for the open slots, accept, store, and go on."""

import math
from collections import abc
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from itertools import chain, islice

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, chunk_size, evenly, spans
from torch_rs.engine.limits import Watch, inner_watch
from torch_rs.engine.meter import Meter
from torch_rs.engine.random import Generator, spawn
from torch_rs.engine.record import Record
from torch_rs.engine.slots import Slots
from torch_rs.engine.stage import Chunk, Proposals, Stage, Status
from torch_rs.engine.threads import in_order

_SHARED_FROM = 3  # chunks in a round, which outweigh the start of threads
_MOST_THREADS = 64
_OPERATIONS = 30  # on each number of a proposal
_REVIEWED = 8  # draws of a call, and as many other proposals
Review = Callable[[Tensor, Tensor], None]  # checks a few proposals, given their elements
_Outcome = tuple[Chunk, Proposals, Tensor | None]  # None if all are draws, and in their slots


@dataclass
class Loop:
    """Fills `slots`. If it raises, the slots filled so far hold exact draws."""

    slots: Slots
    watch: Watch
    generator: Generator
    record: Record | None = None
    sources: Tensor | None = None  # the stage's element for each of the slots' elements
    review: Review | None = None

    def run(self, stage: Stage) -> None:
        slots = self.slots
        status = Status(slots.count, slots.size, slots.missing, slots.device, self.sources)
        while slots.missing:
            previous, stage = stage, stage.advance(status)
            status.is_new = not status.round or stage is not previous
            if self.record is not None:
                self.record.foresee(status, previous.adapts)
            self._round(stage, status)

    def _round(self, stage: Stage, status: Status) -> None:
        proposed = stored = rows = 0
        with closing(self._decided(stage, status)) as outcomes:
            for chunk, proposals, accepted in outcomes:
                kept = self._store(chunk, proposals, accepted)
                if self.review is not None and kept:
                    self._reviewed(chunk, proposals, accepted)
                charged = chunk.count * max(chunk.width, stage.least_width)
                expected = 0.0 if kept else self._expected_draws(stage, chunk, proposals)
                if stage.portable and self.watch.is_in_doubt:  # its threads have no meter
                    self.watch.idle_work += _OPERATIONS * charged * stage.cost
                self.watch.count(charged, kept, stage.budget_remedy, expected)
                if not self.slots.missing:
                    return
                proposed, stored = proposed + chunk.count * chunk.width, stored + kept
                rows = max(rows, chunk.rows.stop)
        status.finish_round(rows, proposed, stored, self.slots.open_elements(status.open_elements))

    def _reviewed(self, chunk: Chunk, proposals: Proposals, accepted: Tensor | None) -> None:
        """Once a call, before any draw counts: some of the first draws, and other proposals."""
        assert self.review is not None
        values, device = proposals.values.flatten(0, 1), self.slots.device
        places = _evenly(len(values), device)
        if accepted is not None:
            drawn = accepted.flatten().nonzero()[:, 0]
            places = torch.cat([drawn[_evenly(len(drawn), device)], places])
        elements = places % chunk.width
        review, self.review = self.review, None
        review(
            values[places].to(WORK), elements if chunk.sources is None else chunk.sources[elements]
        )

    def _expected_draws(self, stage: Stage, chunk: Chunk, proposals: Proposals) -> float:
        """An element that has had a draw is not hopeless, however long the next one takes."""
        lacking = self.slots.lacking(chunk.elements)
        under_way = ((lacking > 0) & (lacking < self.slots.count)).any()
        return math.inf if under_way else stage.expected_draws(proposals)

    def _decided(self, stage: Stage, status: Status) -> abc.Generator[_Outcome, None, None]:
        """Many chunks get a generator each, so that their draws are the same on any threads."""
        slots_are_known = not status.round and self.record is None

        def decide(job: tuple[Chunk, Generator]) -> _Outcome:
            chunk, generator = job
            is_metered = self.watch.is_in_doubt and not stage.portable
            with Meter(self.watch) if is_metered else nullcontext():
                proposals = stage.attempt(chunk, generator)
            accepted = stage.accept(proposals, chunk.sources, generator)
            if accepted is None and slots_are_known:
                self.slots.write(proposals.values, chunk.rows, chunk.columns, proposals.fresh)
            elif accepted is None:
                accepted = proposals.values.new_ones(proposals.values.shape[:2], dtype=torch.bool)
            return chunk, proposals, accepted

        chunks = self._chunks(stage, status)
        first = list(islice(chunks, _MOST_THREADS))
        chunks = chain(first, chunks)
        if len(first) < _SHARED_FROM or self.slots.device.type != "cpu" or not stage.portable:
            return (decide((chunk, self.generator)) for chunk in chunks)
        parent = spawn(self.generator)
        return in_order(decide, ((chunk, spawn(parent)) for chunk in chunks), len(first))

    def _chunks(self, stage: Stage, status: Status) -> Iterator[Chunk]:
        """A round's proposals, in parts that fit the cache."""
        slots = self.slots
        capacity = max(1, int(chunk_size(slots.device) / stage.cost))
        is_large = stage.portable and slots.count * slots.size >= _SHARED_FROM * capacity
        if is_large and status.round and slots.device.type == "cpu":  # keep its threads busy
            capacity = min(capacity, max(capacity // 4, int(status.missing / status.rate / 4), 1))
        height = min(capacity, stage.most_unchecked(self.watch.limits.max_rejections))
        width = max(stage.least_width, min(capacity, stage.most_width))
        for columns in spans(status.num_open, width):
            elements = status.open_elements
            if status.num_open > width and elements is None:
                elements = torch.arange(columns.start, columns.stop, device=slots.device)
            elif elements is not None:
                elements = elements[columns]
            sources = status.sources_of(elements)
            lacking = slots.lacking(elements) if status.round else None
            charged = max(columns.stop - columns.start, stage.least_width)
            for rows in spans(stage.tries(status, lacking), int(height // charged)):
                yield Chunk(rows, columns, elements, sources, lacking)

    def _store(self, chunk: Chunk, proposals: Proposals, accepted: Tensor | None) -> int:
        if accepted is None:
            return self.slots.claim(chunk.rows, chunk.columns)
        if self.record is not None:
            self.record.add(proposals, accepted, chunk.elements, self.slots.lacking(chunk.elements))
        return self.slots.store(proposals.values, accepted, chunk.elements)


def _evenly(total: int, device: torch.device) -> Tensor:
    return evenly(total, min(total, _REVIEWED), device)


def inner_draws(
    stage: Stage,
    shape: Sequence[int],
    device: torch.device,
    generator: Generator,
    sources: Tensor | None = None,
) -> Tensor:
    """Draws of `shape`, `(count, size, *event)`, for another stage and under the call's limits."""
    slots = Slots(shape[0], shape[1], torch.Size(shape[2:]), WORK, device)
    Loop(slots, inner_watch(slots.missing), generator, None, sources).run(stage)
    return slots.values
