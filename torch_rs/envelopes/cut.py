"""Draws of a truncated family that stands inside another, such as a mixture."""

import math

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.limits import inner_watch
from torch_rs.engine.loop import Loop
from torch_rs.engine.random import Generator
from torch_rs.engine.slots import Slots
from torch_rs.envelopes.plan import Plan
from torch_rs.families.family import Shape
from torch_rs.families.modified import Cut
from torch_rs.families.target import Target


class DrawnCut(Cut):
    @torch.no_grad()
    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        count, elements = shape[1], shape[2:]
        if all(tensor.shape[2] == 1 for tensor in self.tensors()):
            count, elements = count * shape[2], (1, *shape[3:])
        size = math.prod(elements)

        def flattened(tensor: Tensor) -> Tensor:
            rest = tensor.shape[len(shape) :]
            return tensor.detach().expand(1, 1, *elements, *rest).reshape(1, 1, size, *rest)

        flat, device = self.map(flattened), self.low.device
        window = flat.low, flat.high
        target = Target([flat.base], *flat.support(), size, torch.Size(), WORK, device, window)
        slots = Slots(count, size, torch.Size(), WORK, device)
        if slots.missing:
            stage = Plan(target).auto(count, recording=False)
            Loop(slots, inner_watch(slots.missing), generator).run(stage)
        return slots.values.view(shape)
