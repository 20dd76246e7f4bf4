"""One call of the loop: its limits, its restarts and the error that keeps finished draws."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.limits import TimeUp, Watch
from torch_rs.engine.loop import Loop
from torch_rs.engine.random import Generator
from torch_rs.engine.record import Record
from torch_rs.engine.slots import Slots
from torch_rs.engine.stage import Exceeded
from torch_rs.errors import BudgetError, Fault, batch_indices, name_elements
from torch_rs.sampler.core import Finish, SamplerCore
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.shapes import Layout, as_shape


class Drawn(NamedTuple):
    values: Tensor  # (count, size, *event)
    record: Record | None
    proposed: int
    finish: Finish
    unrounded: Tensor  # in float64, if that was asked for


class Drawing(SamplerCore):
    @public_call
    def sample(
        self, sample_shape: Sequence[int] | int = (), *, generator: Generator = None
    ) -> Tensor:
        """Exact, independent draws of shape `(*sample_shape, *batch_shape, *event_shape)`.

        With a `generator`, the global random state is neither used nor changed.
        """
        layout = Layout(self._core, (*as_shape(sample_shape), *self._batch_shape))
        return layout.unfold(self._draw(layout, generator).values)

    def rsample(
        self, sample_shape: Sequence[int] | int = (), *, generator: Generator = None
    ) -> Tensor:
        """Like `sample`, with pathwise gradients, where `has_rsample` is true."""
        raise NotImplementedError(
            f"this {type(self).__name__} has no rsample: a gradient through an accepted proposal "
            "is biased. Use run(...).expectation, or Pyro's score-function estimators."
        )

    def _recover(self, exceeded: Exceeded, attempt: int) -> bool:
        """Raise a bound that proved too low, and say whether to start the call again."""
        return False

    def _review(self) -> Callable[[Tensor, Tensor], None] | None:
        """What holds our translations against the user's functions, at proposals of elements."""
        return None

    def _draw(
        self,
        layout: Layout,
        generator: Generator,
        sources: Tensor | None = None,
        recording: bool = False,
        for_gradient: bool = False,
        make_slots: Callable[..., Slots] = Slots,
    ) -> Drawn:
        """A gradient needs the draws before rounding, which can be coarse beside their spread."""
        if min(layout.full, default=0) < 0:
            raise ValueError(f"the number of draws cannot be negative, as in {tuple(layout.full)}.")
        kind = (self._event_shape, self._dtype, self._device)
        dtype = WORK if for_gradient and self._dtype.is_floating_point else self._dtype
        with Watch(self._limits, layout.count * layout.size) as watch, torch.no_grad():
            attempt = 0
            while True:
                record = Record(layout.size, *kind) if recording else None
                if record is not None:
                    record.require_room(layout.count)
                slots = make_slots(
                    layout.count, layout.size, self._event_shape, dtype, self._device
                )
                finish: Finish = torch.detach
                if not slots.missing:
                    return Drawn(slots.values.to(self._dtype), record, 0, finish, slots.values)
                try:
                    stage, finish = self._stage(layout.count, recording or dtype != self._dtype)
                    if sources is not None:
                        finish = self._on_core(finish)
                    Loop(slots, watch, generator, record, sources, self._review()).run(stage)
                    values = finish(slots.values.to(self._dtype))
                    unrounded = values if dtype == self._dtype else finish(slots.values)
                    return Drawn(values, record, watch.proposed, finish, unrounded)
                except Exceeded as exceeded:
                    if not self._recover(exceeded, attempt):
                        raise
                    attempt, watch.finished = attempt + 1, 0
                except TimeUp as late:
                    if late.limits is not self._limits:
                        raise
                    raise self._unfinished(late.fault, layout, slots, finish) from None
                except Fault as fault:
                    if fault.kind is not BudgetError:
                        raise
                    raise self._unfinished(fault, layout, slots, finish) from None

    def _on_core(self, finish: Finish) -> Finish:
        """`finish` for draws that have a column for each element of the expanded batch."""

        def refolded(values: Tensor) -> Tensor:
            core, event = Layout(self._core, (len(values), *self._batch_shape)), self._event_shape
            finished = finish(core.fold(values.view(core.full + event), event))
            return core.unfold(finished).reshape(values.shape)

        return refolded

    def _unfinished(
        self, fault: Fault, layout: Layout, slots: Slots, finish: Finish
    ) -> BudgetError:
        done = layout.unfold(slots.close())
        values = finish(slots.values.to(self._dtype))  # it leaves NaN as it is
        lacking = done.reshape(-1, self._batch_shape.numel()).amin(0).logical_not()
        elements = batch_indices(lacking.nonzero()[:, 0], self._batch_shape)
        named = (
            elements
            if fault.positions is None
            else batch_indices(fault.positions, self._error_shape())
        )
        message = (
            f"{name_elements(named)} {fault.cause}; {done.numel() - slots.missing:,} of "
            f"{done.numel():,} draws finished (see .samples, .done). {fault.remedy}"
        )
        return BudgetError(message, elements, layout.unfold(values), done)
