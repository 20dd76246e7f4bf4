"""Says what stands in the way of a proof: the site, the operation, and what would help."""

import torch

from torch_rs.methods.modes import find_modes
from torch_rs.models.graph import FactorGraph
from torch_rs.models.model import Model
from torch_rs.program.affine import INPUT
from torch_rs.program.dependence import entries_behind
from torch_rs.program.program import Node, ancestry
from torch_rs.program.rules.opaque import Opaque
from torch_rs.recording.recording import NoProof
from torch_rs.targets.unconstrained import Unconstrained

_WIDE = 8.0  # standard deviations around the mode, on which we look for the loosest operation


def blame(model: Model, graph: FactorGraph | None, target: Unconstrained) -> str:
    """It completes "the model has no proved bound, because it ...", with whole sentences."""
    if graph is None:
        return (model.translation.flaw or NoProof(None)).in_full()
    nodes = graph.program.nodes
    if flawed := [node for node in nodes.values() if node.flaw]:
        node = flawed[0]
        if isinstance(node.rule, Opaque):
            remedy = "Operations that have rules"
        else:
            remedy = f"A known value for {_latents(graph, node, 2)}"
        return f"{node.flaw}, {_at_site(model, node)}. {remedy} would help."
    if isinstance(target.proof, NoProof) or (loosest := _loosest(graph, target)) is None:
        return f"{target.flaw}."
    return (
        f"{target.flaw}, above all for the {loosest.rule.name} {_at_site(model, loosest)}. A known "
        f"value or a narrower prior for {_latents(graph, loosest, 0)} would help."
    )


def _loosest(graph: FactorGraph, target: Unconstrained) -> Node | None:
    first = target.elements[:1]
    mode = find_modes(
        target.log_density, target.start[:1], first, target.in_logs, 30, step=target.step
    )
    reach, program = _WIDE * mode.axes.norm(dim=2).clamp(max=4), graph.program.take(first)
    intervals = program.intervals(mode.point - reach, mode.point + reach)
    slacks: dict[int, torch.Tensor] = {}
    program.plane(mode.point + reach / _WIDE, intervals, slacks=slacks)
    if not slacks:
        return None
    sizes = torch.stack([slack.sum() for slack in slacks.values()]).nan_to_num(0.0)
    return graph.program.nodes[list(slacks)[int(sizes.argmax())]] if sizes.max() > 1e-3 else None


def _latents(graph: FactorGraph, node: Node, first: int) -> str:
    """That its operands need, from the `first` on."""
    nodes = graph.build.nodes | graph.program.nodes
    needed = entries_behind(nodes, list(node.args[first:]))[INPUT].any(0)
    names = [repr(name) for name in graph.model.sites_at(graph.coordinates[0, needed])[:4]]
    return " or ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _at_site(model: Model, node: Node) -> str:
    """The one whose operation of this name is nearest in size, or else the largest observed one."""
    assert model.graph is not None
    nodes, ranks = model.graph.build.nodes, {}
    for factor in model.graph.factors:
        own = [nodes[number] for number in ancestry(nodes, [factor.log_density])]
        alike = (n for n in own if (n.rule.name, n.flaw) == (node.rule.name, node.flaw))
        distance = min((abs(n.size - node.size) for n in alike), default=torch.inf)
        ranks[factor.site] = distance, factor.is_prior, -sum(n.size for n in own)
    return f"at site {min(ranks, key=ranks.__getitem__)!r}"
