"""Applies the passes to a model's graph until none fits, and holds the result against it."""

from contextlib import suppress
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_rs.engine.limits import poll
from torch_rs.models.graph import Conditional, FactorGraph, Pass, Reduced
from torch_rs.models.passes.blocks import split_blocks
from torch_rs.models.passes.leaves import remove_leaves
from torch_rs.recording.recording import NoProof
from torch_rs.targets.unconstrained import are_same

PASSES: dict[str, Pass] = {  # the first that fits is taken
    "leaves": remove_leaves,
    "independent blocks": split_blocks,
}


@dataclass
class ModelReduction:
    whole: FactorGraph
    graphs: list[FactorGraph]  # what is left
    log_constant: Tensor | float = 0.0
    conditionals: list[Conditional] = field(default_factory=list)  # to be drawn from the last

    @classmethod
    @torch.no_grad()
    def of(cls, whole: FactorGraph) -> "ModelReduction":
        reduction, pending = cls(whole, []), [whole]
        for graph in pending:  # it grows as we go
            if (reduced := _reduced(graph)) is None:
                reduction.graphs.append(graph)
                continue
            pending += reduced.graphs
            reduction.log_constant = reduction.log_constant + reduced.log_constant
            reduction.conditionals += filter(None, [reduced.conditional])
        return reduction

    @property
    def is_trivial(self) -> bool:
        return self.graphs == [self.whole]

    def agrees(self, u: Tensor) -> bool:
        """Whether its parts add up to the whole density, at the model's points."""
        if self.is_trivial:
            return True
        parts = [g.log_density(u) for g in self.graphs] + [
            c.log_density(u) for c in self.conditionals
        ]
        return are_same(self.whole.log_density(u), sum(parts, u.new_zeros(())) + self.log_constant)


def _reduced(graph: FactorGraph) -> Reduced | None:
    for reduce in PASSES.values():
        poll()
        with suppress(NoProof):
            if (reduced := reduce(graph)) is not None:
                return reduced
    return None
