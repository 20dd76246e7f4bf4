"""Applies the passes to a model's graph until none fits."""

from collections.abc import Callable
from typing import NamedTuple

from torch_rs.engine.limits import poll
from torch_rs.models.graph import FactorGraph, Reduced, TooDense
from torch_rs.models.passes.blocks import split_blocks
from torch_rs.models.passes.conjugate import integrate_conjugates
from torch_rs.models.passes.effects import integrate_effects
from torch_rs.models.passes.gaussian import integrate_normals
from torch_rs.models.passes.labels import sum_labels
from torch_rs.models.passes.leaves import remove_leaves
from torch_rs.recording.recording import NoProof


class Pass(NamedTuple):
    apply: Callable[[FactorGraph], Reduced | None]  # None, or `NoProof`, where it does not fit
    may_cost_a_proof: bool = False
    how: str = ""  # the latents go, in words for users


PASSES = {  # the first that fits is taken
    "leaves": Pass(remove_leaves, how="as nothing observed depends on them"),
    "independent blocks": Pass(split_blocks),
    "finite sums": Pass(sum_labels, how="by a sum over their values"),
    "one effect a group": Pass(integrate_effects, True, "by quadrature, one effect a group"),
    "normal latents": Pass(integrate_normals, True, "as jointly normal given the rest"),
    "conjugate pairs": Pass(integrate_conjugates, True, "as conjugate, gamma or beta"),
}


def reduce_graph(graph: FactorGraph, is_proved: Callable[[FactorGraph], bool]) -> Reduced:
    """A pass is undone if what it leaves has no proof, and the graph has one as it stands."""
    for name, entry in PASSES.items():
        poll()
        try:
            step = entry.apply(graph)
        except NoProof as flaw:
            graph.obstacle = str(flaw) if isinstance(flaw, TooDense) else graph.obstacle
            continue
        if step is None:
            continue
        inner = [reduce_graph(own, is_proved) for own in step.graphs]
        graphs = [own for reduced in inner for own in reduced.graphs]
        if entry.may_cost_a_proof and not all(map(is_proved, graphs)) and is_proved(graph):
            break
        constant = sum((reduced.log_constant for reduced in inner), step.log_constant)
        laws = [law for own in (step, *inner) for law in own.conditionals]
        removed = [(name, sites) for _, sites in step.removed]
        return Reduced(graphs, constant, laws, removed + [r for own in inner for r in own.removed])
    return Reduced([graph])
