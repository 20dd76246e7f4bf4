"""One call of the loop: its limits, and the error that keeps finished draws."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.limits import TimeUp, Watch
from torch_rs.engine.loop import Loop
from torch_rs.engine.random import Generator
from torch_rs.engine.record import Record
from torch_rs.engine.slots import Slots
from torch_rs.errors import BudgetError, Fault, batch_indices, name_elements
from torch_rs.sampler.shapes import Layout, draw_counts

if TYPE_CHECKING:
    from torch_rs.sampler.sampler import Sampler

Finish = Callable[[Tensor], Tensor]  # moves back into the support what rounding took out of it


class Drawn(NamedTuple):
    values: Tensor  # (count, size, *event)
    record: Record | None
    proposed: int
    finish: Finish
    unrounded: Tensor  # in float64, if that was asked for


def draw(
    sampler: "Sampler",
    layout: Layout,
    generator: Generator,
    sources: Tensor | None = None,
    recording: bool = False,
    for_gradient: bool = False,
    make_slots: Callable[..., Slots] = Slots,
) -> Drawn:
    """A gradient needs the draws before rounding, which can be coarse beside their spread."""
    draw_counts(layout.full)
    event, rounded, device = sampler._event_shape, sampler._dtype, sampler._device
    dtype = WORK if for_gradient and rounded.is_floating_point else rounded
    with Watch(sampler._limits, layout.count * layout.size) as watch, torch.no_grad():
        record = Record(layout.size, event, rounded, device) if recording else None
        if record is not None:
            record.require_room(layout.count)
        slots = make_slots(layout.count, layout.size, event, dtype, device)
        finish: Finish = torch.detach
        try:
            if slots.missing:
                stage, finish = sampler._stage(layout.count, recording or dtype != rounded)
                finish = finish if sources is None else _on_core(sampler, finish)
                Loop(slots, watch, generator, record, sources, sampler._review()).run(stage)
        except TimeUp as late:
            if late.limits is not sampler._limits:
                raise
            raise _unfinished(sampler, late.fault, layout, slots, finish) from None
        except Fault as fault:
            if fault.kind is not BudgetError:
                raise
            raise _unfinished(sampler, fault, layout, slots, finish) from None
        values = finish(slots.values.to(rounded))
        unrounded = values if dtype == rounded else finish(slots.values)
        return Drawn(values, record, watch.proposed, finish, unrounded)


def _on_core(sampler: "Sampler", finish: Finish) -> Finish:
    """`finish` for draws that have a column for each element of the expanded batch."""

    def refolded(values: Tensor) -> Tensor:
        core, event = (
            Layout(sampler._core, (len(values), *sampler.batch_shape)),
            sampler.event_shape,
        )
        finished = finish(core.fold(values.view(core.full + event), event))
        return core.unfold(finished).reshape(values.shape)

    return refolded


def _unfinished(
    sampler: "Sampler", fault: Fault, layout: Layout, slots: Slots, finish: Finish
) -> BudgetError:
    done, fault = layout.unfold(slots.close()), sampler._explained(fault)
    values = finish(slots.values.to(sampler._dtype))  # it leaves NaN as it is
    lacking = done.reshape(-1, sampler.batch_shape.numel()).amin(0).logical_not()
    named = elements = batch_indices(lacking.nonzero()[:, 0], sampler.batch_shape)
    if fault.positions is not None:
        named = batch_indices(fault.positions, sampler._error_shape())
    message = (
        f"{name_elements(named)} {fault.cause}; {done.numel() - slots.missing:,} of "
        f"{done.numel():,} draws finished (see .samples, .done). {fault.remedy}"
    )
    return BudgetError(message, elements, layout.unfold(values), done)
