"""Draws of a whole model: each part by its own method, and then what the passes have removed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor

from torch_rs.engine.loop import inner_draws
from torch_rs.engine.magnitudes import OVERFLOW
from torch_rs.engine.random import Generator
from torch_rs.engine.stage import ExactStage, Proposals, Stage, Status
from torch_rs.errors import Refuted, warn
from torch_rs.methods.method import Job
from torch_rs.models.graph import Reduced
from torch_rs.models.model import Model
from torch_rs.models.parts import Part
from torch_rs.models.reduction import reduce_graph
from torch_rs.models.strata import require_possible
from torch_rs.targets.unconstrained import are_same, around

_CHUNKS = 16  # that one round of joint draws holds, so that the parts' own loops have work


class Joint:
    def __init__(self, model: Model, only: Sequence[str], reducing: bool = True) -> None:
        self.model, self.whole = model, model.graph
        part_of = cache(partial(Part.of, model, only=only))
        self.reduced = Reduced([] if self.whole is None else [self.whole])
        if self.whole is not None and reducing:
            self.reduced = reduce_graph(self.whole, lambda graph: part_of(graph).is_proved())
            if not self._agrees(around(model.points[:1])[:, 0]):
                warn(NOT_REDUCED)
                self.reduced = Reduced([self.whole])
        require_possible(~(torch.as_tensor(self.reduced.log_constant) < -OVERFLOW))
        self.parts = (
            [part_of(None)] if self.whole is None else list(map(part_of, self.reduced.graphs))
        )
        self.blocks = -(-sum(part.size for part in self.parts) // model.size)  # of a data set

    @property
    def _is_whole(self) -> bool:
        return self.whole is None or self.reduced.graphs == [self.whole]

    def _agrees(self, u: Tensor) -> bool:
        """Whether the pieces add up to the whole density, at the model's points."""
        if self.whole is None or self._is_whole:
            return True
        graphs, constant, conditionals, _ = self.reduced
        pieces = [g.log_density(u) for g in graphs] + [c.log_density(u) for c in conditionals]
        return are_same(self.whole.log_density(u), sum(pieces, u.new_zeros(())) + constant)

    def stage(self, count: int, recording: bool) -> Stage:
        stages = [part.stage(Job(count, part.size)) for part in self.parts]
        if self._is_whole:
            return stages[0]
        is_single = self.blocks == self.model.size == 1
        return _Completed(self, stages[0], recording) if is_single else _Assembled(self, stages)

    def completed(self, draws: list[Tensor], count: int, generator: Generator) -> Tensor:
        """The model's points, from draws `(count, size, dimension)` of each part."""
        u = self.model.points[:1].repeat(count, 1)
        for part, own in zip(self.parts, draws, strict=True):
            u.index_copy_(1, part.coordinates.flatten(), own.flatten(1))
        for conditional in reversed(self.reduced.conditionals) if count else ():
            conditional.draw(u, generator)
        return u

    def review(self, u: Tensor, elements: Tensor) -> None:
        self.model.translation.review(u, elements)
        model, rows = self.model, torch.arange(len(u), device=u.device) // self.model.size
        points = model.points[:1].repeat(-(-len(u) // model.size), 1)
        points.view(len(points), model.size, -1)[rows, elements] = u
        if not self._agrees(points):
            raise Refuted(ValueError, NOT_REDUCED, "")

    def what_is_left(self) -> str:
        """A sentence for an error."""
        if not self.parts:
            return ""
        sites = self.model.name_sites(torch.cat([p.coordinates.flatten() for p in self.parts]))
        most = max(part.dimension for part in self.parts)
        return f"Of the latents, {sites} could not be integrated out: {most:,} coordinates at once."

    def log_evidence(self) -> tuple[Tensor, Tensor]:
        """Of each data set, with its standard error."""
        total, variance = self.model.points.new_zeros(2, self.model.size)
        for part in self.parts:
            value, error = part.log_mass(self.blocks)
            owners = part.coordinates[:, 0] // self.model.dimension
            total.index_add_(0, owners, value.expand(part.size))
            variance.index_add_(0, owners, error.square().expand(part.size))
        return total + self.reduced.log_constant, variance.sqrt()


NOT_REDUCED = (
    "our reduced form of the model differs from it, so we draw from the model as it stands. "
    "Please report it."
)


class _Assembled(ExactStage):
    """Joint rejection would cost the product of the blocks' rates."""

    def __init__(self, joint: Joint, stages: list[Stage]) -> None:
        self.joint, self.stages, self.cost = joint, stages, joint.model.dimension / _CHUNKS
        self.least_width = joint.model.size

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        draws = []
        for part, stage in zip(self.joint.parts, self.stages, strict=True):
            with part.naming_faults():
                shape = count, *part.coordinates.shape
                draws.append(inner_draws(stage, shape, part.coordinates.device, generator))
        u = self.joint.completed(draws, count, generator).view(count, self.least_width, -1)
        return Proposals(u if elements is None else u[:, elements])


class _Completed(Stage):
    """The proposals of a single block. Only a record needs the rejected ones completed."""

    def __init__(self, joint: Joint, stage: Stage, recording: bool) -> None:
        self.joint, self.stage, self.recording = joint, stage, recording
        self.cost = max(stage.cost, len(joint.model.in_logs) / _CHUNKS)
        self.rate, self.budget_remedy, self.portable = (
            stage.rate,
            stage.budget_remedy,
            stage.portable,
        )

    @property
    def adapts(self) -> bool:
        return self.stage.adapts

    def advance(self, status: Status) -> Stage:
        stage = self.stage.advance(status)
        return self if stage is self.stage else _Completed(self.joint, stage, self.recording)

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        made = self.stage.propose(elements, count, generator)
        with self.joint.parts[0].naming_faults():
            accepted = self.stage.accept(made, elements, generator)
        assert accepted is not None
        rows = (accepted | self.recording).nonzero()[:, 0]
        u = self.joint.completed([made.values[rows]], len(rows), generator)
        if len(rows) < count:
            u = self.joint.model.points[:1].repeat(count, 1).index_copy_(0, rows, u)
        return replace(made, values=u[:, None], accepted=accepted)
