"""Products of `Independent` factors, which are drawn one coordinate at a time."""

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.limits import inner_watch
from torch_rs.engine.loop import Loop
from torch_rs.engine.random import Generator
from torch_rs.engine.slots import Slots
from torch_rs.engine.stage import Proposals, Stage
from torch_rs.envelopes.plan import Plan
from torch_rs.families.target import Target


class Coordinates(Stage):
    """`plan` is that of the target's coordinates. Joint rejection would cost their product."""

    sure = True

    def __init__(self, target: Target, plan: Plan, total: int, recording: bool) -> None:
        """`total` is the number of draws of each element in the whole call."""
        self.target, self.plan, self.total, self.recording = target, plan, total, recording
        self.cost = target.event_shape.numel() / 16

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        event, sources, size = self.target.event_shape, None, self.plan.target.size
        if elements is not None:
            within = torch.arange(event.numel(), device=elements.device)
            sources = (elements[:, None] * event.numel() + within).flatten()
            size = len(sources)
        stage = self.plan.auto(self.total, self.recording)
        slots = Slots(count, size, torch.Size(), WORK, self.target.device)
        Loop(slots, inner_watch(slots.missing), generator, None, sources).run(stage)
        return Proposals(slots.values.view(count, -1, *event))
