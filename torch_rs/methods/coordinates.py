"""Vectors, and parts of mixtures, that are drawn as a larger batch of univariate targets."""

import math

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.loop import inner_draws
from torch_rs.engine.random import Generator
from torch_rs.engine.stage import ExactStage, Proposals
from torch_rs.families.family import Shape
from torch_rs.families.restricted import Cut
from torch_rs.methods.method import Job
from torch_rs.methods.planner import Planner
from torch_rs.targets.target import Target


class Coordinates(ExactStage):
    """`planner` is that of the target's coordinates. Joint rejection would cost their product."""

    def __init__(self, target: Target, planner: Planner, total: int, recording: bool) -> None:
        """`total` is the number of draws of each element in the whole call."""
        self.target, self.planner = target, planner
        self.job = Job(total, planner.problem.size, recording)
        self.cost = target.event_shape.numel() / 16

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        event, sources, size = self.target.event_shape, None, self.job.size
        if elements is not None:
            within = torch.arange(event.numel(), device=elements.device)
            sources = (elements[:, None] * event.numel() + within).flatten()
            size = len(sources)
        stage = self.planner.required(self.job)
        values = inner_draws(stage, (count, size), self.target.device, generator, sources)
        return Proposals(values.view(count, -1, *event))


class DrawnCut(Cut):
    """A truncated family that stands inside another."""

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
        stage = Planner(target).required(Job(count, size))
        return inner_draws(stage, (count, size), device, generator).view(shape)
