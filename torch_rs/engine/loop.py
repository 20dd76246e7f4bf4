"""Generalized accept-reject: propose for the open slots, accept by mask, drop what is finished."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.limits import Watch
from torch_rs.engine.random import Generator
from torch_rs.engine.record import Record
from torch_rs.engine.segments import pick
from torch_rs.engine.slots import Slots
from torch_rs.engine.stage import Proposals, Stage, Status, decide

_FIRST_ROUND = 16  # proposals; so few cost no more than one
_LATER_ROUND = 32  # a later round is at least this fraction of a chunk, to outweigh its overhead
_GROWTH = 8  # the most by which a round multiplies an element's proposals so far


@dataclass
class Loop:
    """Fills `slots`. If it raises, the slots filled so far hold exact draws."""

    slots: Slots
    watch: Watch
    generator: Generator
    record: Record | None = None
    sources: Tensor | None = None  # the stage's element for each of the slots' elements

    def run(self, stage: Stage) -> None:
        slots = self.slots
        status = Status(slots.count, slots.size, slots.missing)
        open_elements: Tensor | None = None
        while True:
            previous, stage = stage, stage.advance(status)
            if self.record is not None:
                self.record.foresee(status, previous.adaptive)
            rows = self._rows(stage, status, is_new=status.round == 0 or stage is not previous)
            status.proposed = status.accepted = 0
            self._round(stage, status, open_elements, rows)
            if not slots.missing:
                return
            if slots.size > 1:
                open_elements = slots.open_elements(open_elements)
                status.num_open = len(open_elements)
            status.missing = slots.missing
            status.tried += rows
            status.round += 1

    def _rows(self, stage: Stage, status: Status, is_new: bool) -> int:
        """How many proposals each open element gets this round. It depends on counts alone."""
        if stage.sure or stage.one_try:
            return int(self.slots.lacking(None).max()) if status.round else status.count
        need = status.missing / status.num_open
        if is_new:
            return math.ceil(max(need / stage.rate, _FIRST_ROUND / stage.cost / status.num_open))
        # Many missing draws get a margin. A few get less than they need: a surplus is wasted.
        aim = need + 2 * math.sqrt(need) if need > 4 else 0.7 * need
        straggling = 0.5 * need * status.tried / (status.count - need + 1)
        least = chunk_size(self.slots.device) / _LATER_ROUND / stage.cost / status.num_open
        return math.ceil(min(max(aim / status.rate, straggling, least), _GROWTH * status.tried))

    def _round(self, stage: Stage, status: Status, open_elements: Tensor | None, rows: int) -> None:
        slots = self.slots
        capacity = max(1, int(chunk_size(slots.device) / stage.cost))
        width = status.num_open if stage.whole_batch else min(capacity, stage.max_elements)
        for columns in spans(status.num_open, width):
            elements = self._elements(open_elements, columns)
            sources = self._sources(elements)
            charged = slots.size if stage.whole_batch else columns.stop - columns.start
            tries = slots.lacking(elements) if stage.one_try else None
            needed = rows if tries is None or width >= status.num_open else int(tries.max())
            height = capacity if stage.sure else min(capacity, self.watch.limits.max_rejections)
            for span in spans(needed, int(height // charged)):
                count = span.stop - span.start
                if tries is None:
                    proposals, made = stage.propose(sources, count, self.generator), None
                else:
                    made = torch.arange(span.start, span.stop, device=slots.device)[:, None] < tries
                    proposals = self._propose_where(stage, sources, made)
                accepted = proposals.accepted
                if accepted is None and proposals.log_accept is not None:
                    accepted = decide(proposals, sources, stage.bound_remedy, self.generator)
                if accepted is None and stage.sure and not status.round and self.record is None:
                    stored = slots.store_block(proposals.values, span, columns, stage.fresh)
                else:
                    stored = self._store(proposals, accepted, elements, made)
                status.proposed += count * (columns.stop - columns.start)
                status.accepted += stored
                self.watch.count(count * charged, stored, stage.budget_remedy)
                if not slots.missing:
                    return

    def _store(
        self,
        proposals: Proposals,
        accepted: Tensor | None,
        elements: Tensor | None,
        made: Tensor | None,
    ) -> int:
        if accepted is None:
            accepted = proposals.values.new_ones(proposals.values.shape[:2], dtype=torch.bool)
        if self.record is not None:
            self.record.add(proposals, accepted, elements, self.slots.lacking(elements), made)
        return self.slots.store(proposals.values, accepted, elements)

    def _elements(self, open_elements: Tensor | None, columns: slice) -> Tensor | None:
        if open_elements is not None:
            return open_elements[columns]
        if columns.stop - columns.start == self.slots.size:
            return None
        return torch.arange(columns.start, columns.stop, device=self.slots.device)

    def _sources(self, elements: Tensor | None) -> Tensor | None:
        if self.sources is None:
            return elements
        return self.sources if elements is None else pick(self.sources, elements)

    def _propose_where(self, stage: Stage, sources: Tensor | None, made: Tensor) -> Proposals:
        """Propose for the marked entries of a chunk alone; the others count as rejected."""
        places, event = made.view(-1).nonzero()[:, 0], self.slots.values.shape[2:]
        owners = places % made.shape[1]
        owners = owners if sources is None else pick(sources, owners)
        flat = stage.propose(owners, 1, self.generator)
        if flat.accepted is None:
            flat.accepted = decide(flat, owners, stage.bound_remedy, self.generator)

        def spread(values: Tensor, blank: float, rest: tuple[int, ...] = ()) -> Tensor:
            values = values.reshape(len(places), *rest)
            if len(places) < made.numel():
                values = values.new_full((made.numel(), *rest), blank).index_copy_(
                    0, places, values
                )
            return values.view(*made.shape, *rest)

        log_accept = spread(flat.log_probability(), -math.inf)
        return Proposals(spread(flat.values, 0, event), log_accept, spread(flat.accepted, False))
