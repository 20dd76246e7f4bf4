"""Draws of a whole model: each part by its own method, and then what the passes have removed."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torch_rs.engine.loop import inner_draws
from torch_rs.engine.random import Generator
from torch_rs.engine.stage import ExactStage, Proposals, Stage, Status
from torch_rs.errors import Refuted, warn
from torch_rs.methods.method import Job
from torch_rs.models.model import Model
from torch_rs.models.parts import Part
from torch_rs.models.reduction import ModelReduction
from torch_rs.targets.unconstrained import around

_CHUNKS = 16  # that one round of joint draws holds, so that the parts' own loops have work


class Joint:
    def __init__(self, model: Model, only: Sequence[str], reducing: bool = True) -> None:
        self.model, self.reduction = model, None
        if (graph := model.graph) is not None:
            self.reduction = (
                ModelReduction.of(graph) if reducing else ModelReduction(graph, [graph])
            )
            if not self.reduction.agrees(around(model.points[:1])[:, 0]):
                warn(NOT_REDUCED)
                self.reduction = ModelReduction(graph, [graph])
        graphs = [None] if self.reduction is None else self.reduction.graphs
        self.parts = [Part(model, graph, only) for graph in graphs]
        self.blocks = sum(part.size for part in self.parts)

    def stage(self, count: int, recording: bool) -> Stage:
        stages = [part.stage(Job(count, part.size)) for part in self.parts]
        if self.reduction is None or self.reduction.is_trivial:
            return stages[0]
        return (
            _Completed(self, stages[0], recording) if self.blocks == 1 else _Assembled(self, stages)
        )

    def completed(self, draws: list[Tensor], count: int, generator: Generator) -> Tensor:
        """The model's points, from draws `(count, size, dimension)` of each part."""
        assert self.reduction is not None
        u = self.model.points[:1].repeat(count, 1)
        for part, own in zip(self.parts, draws, strict=True):
            u.index_copy_(1, part.coordinates.flatten(), own.flatten(1))
        for conditional in reversed(self.reduction.conditionals) if count else ():
            conditional.draw(u, generator)
        return u

    def review(self, u: Tensor, elements: Tensor) -> None:
        self.model.translation.review(u, elements)
        if self.reduction is not None and not self.reduction.agrees(u):
            raise Refuted(ValueError, NOT_REDUCED, "")

    def log_evidence(self) -> tuple[Tensor, Tensor]:
        """With its standard error."""
        total, variance = self.model.points.new_zeros(2, 1)
        for part in self.parts:
            value, error = part.log_mass(self.blocks)
            total, variance = total + value.sum(), variance + error.square().sum()
        return total + (self.reduction.log_constant if self.reduction else 0.0), variance.sqrt()


NOT_REDUCED = (
    "our reduced form of the model differs from it, so we draw from the model as it stands. "
    "Please report it."
)


class _Assembled(ExactStage):
    """Joint rejection would cost the product of the blocks' rates."""

    def __init__(self, joint: Joint, stages: list[Stage]) -> None:
        self.joint, self.stages, self.cost = joint, stages, len(joint.model.in_logs) / _CHUNKS

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        draws = []
        for part, stage in zip(self.joint.parts, self.stages, strict=True):
            with part.naming_faults():
                shape = count, *part.coordinates.shape
                draws.append(inner_draws(stage, shape, part.coordinates.device, generator))
        return Proposals(self.joint.completed(draws, count, generator)[:, None])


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
