"""Removes the latents that have nothing observed below them, such as the hidden rows of a site.

Their priors integrate to 1, and they are drawn from those priors afterwards. That holds for a row
of a site whose prior is proper, unweighted and of a class that we can draw from.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_rs.engine.random import Generator
from torch_rs.models.forward import Forward
from torch_rs.models.graph import FactorGraph, Reduced
from torch_rs.program.affine import INPUT


def remove_leaves(graph: FactorGraph) -> Reduced | None:
    factors, dropped = list(graph.factors), []
    if all(factor.rows is None for factor in factors):
        return None
    needed = graph.needed([f.log_density for f in factors if f.rows is None])[INPUT]
    leaves = torch.zeros_like(needed)
    for place, factor in reversed(list(enumerate(factors))):  # a prior needs earlier sites alone
        if factor.rows is None or needed.all():
            continue
        own, density = factor.rows >= 0, factor.log_density
        kept = needed.new_zeros(density.size).index_fill(0, factor.rows[own & needed], True)
        leaves |= own & ~kept[factor.rows]
        factors[place] = replace(factor, log_density=density.where(kept[None], 0.0))
        dropped.append(replace(factor, log_density=density.where(~kept[None], 0.0)))
        needed |= graph.needed([factors[place].log_density])[INPUT]
    if not leaves.any() or (leaves & needed).any():
        return None
    forward = graph.model.forward(graph.coordinates[:, leaves].flatten())
    if forward is None:
        return None
    conditional = _FromTheirPriors(forward, replace(graph, factors=dropped))
    return replace(graph, factors=factors).without(leaves, conditional)


@dataclass
class _FromTheirPriors:
    forward: Forward
    priors: FactorGraph

    def draw(self, u: Tensor, generator: Generator) -> None:
        u[:, self.forward.coordinates] = self.forward.draw(u, generator)

    def log_density(self, u: Tensor) -> Tensor:
        return self.priors.log_density(u)
