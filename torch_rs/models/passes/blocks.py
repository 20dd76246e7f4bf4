"""Splits a graph whose log density is a sum over disjoint sets of coordinates.

It goes by the operations, so it needs no plate, and trusts none. Blocks of one form become the
elements of a batch.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_rs.models.graph import FactorGraph, Reduced, SiteFactor
from torch_rs.program.affine import INPUT, Affine, Linear
from torch_rs.program.dependence import components
from torch_rs.program.regrouping import Regrouping

_SMALL = 64  # entries, up to which blocks share a batch. Larger ones do within a factor of 4


def split_blocks(graph: FactorGraph) -> Reduced | None:
    if len(graph.in_logs) == 1:
        return None
    needed = graph.needed([factor.log_density for factor in graph.factors])
    needed[INPUT] = torch.ones_like(graph.in_logs)
    labels = components(graph.build.nodes, needed)
    firsts = labels[INPUT].unique()
    if len(firsts) == 1:
        return None
    blocks = {n: torch.searchsorted(firsts, own).where(own >= 0, own) for n, own in labels.items()}
    offsets = [_offsets(factor, blocks[INPUT], len(firsts)) for factor in graph.factors]
    is_whole = all(_is_within_blocks(factor, blocks[INPUT]) for factor in graph.factors)
    prior = "proportional" if graph.prior == "normalised" and not is_whole else graph.prior
    kinds, graphs = _kinds(blocks, graph.in_logs, len(firsts)), []
    order = graph.in_logs.long().argsort(stable=True)  # so that like blocks have like coordinates
    order = order[blocks[INPUT][order].argsort(stable=True)]
    for kind in range(int(kinds.max()) + 1):
        chosen = kinds == kind
        places = (chosen.cumsum(0) - 1).where(chosen, -1)
        groups = {n: places[own.clamp(min=0)].where(own >= 0, -1) for n, own in blocks.items()}
        columns = order[groups[INPUT][order] >= 0].view(int(chosen.sum()), -1)
        new = Regrouping(graph.build, graph.size, groups, columns)
        factors = [
            replace(factor, log_density=new.sums(factor.log_density, own[:, chosen]), rows=None)
            for factor, own in zip(graph.factors, offsets, strict=True)
        ]
        coordinates = graph.coordinates[:, columns].flatten(0, 1)
        graphs.append(FactorGraph(graph.model, new.build, factors, coordinates, prior))
    constant = _constant(graph, blocks) - sum(own.sum(1) for own in offsets)
    return Reduced(graphs, graph.by_data_set(constant.expand(1, graph.size))[0])


def _kinds(blocks: dict[int, Tensor], in_logs: Tensor, count: int) -> Tensor:
    """A number for each block, equal for those with the same coordinates and the same nodes."""

    def tally(own: Tensor) -> Tensor:
        return torch.bincount(own[own >= 0], minlength=count)

    entries = torch.stack([tally(own) for own in blocks.values()])
    size = (entries.sum(0).clamp(min=_SMALL - 1) / _SMALL).log2().div(2).floor().long()
    traits = [tally(blocks[INPUT]), tally(blocks[INPUT][in_logs]), size, *entries.clamp(max=1)]
    kinds = torch.zeros_like(size)
    for trait in traits:
        kinds = (kinds * (len(in_logs) + _SMALL) + trait + 1).unique(return_inverse=True)[1]
    return kinds


def _offsets(factor: SiteFactor, blocks: Tensor, count: int) -> Tensor:
    """`(elements or 1, count)`: the constants that keep the priors in each block normalised."""
    offset = factor.log_density.offset
    total = offset.new_zeros(len(offset), count + 1)
    if factor.rows is not None:
        total.index_add_(1, _homes(factor, blocks).clamp(max=count), offset)
    return total[:, :count]


def _homes(factor: SiteFactor, blocks: Tensor) -> Tensor:
    """The first block of the coordinates of each entry of a prior."""
    assert factor.rows is not None
    own, none = factor.rows >= 0, blocks.new_full((factor.log_density.size,), len(blocks))
    return none.scatter_reduce(0, factor.rows[own], blocks[own], "amin")


def _is_within_blocks(factor: SiteFactor, blocks: Tensor) -> bool:
    """A Dirichlet, say, has one constant for coordinates that may be independent."""
    return factor.rows is None or bool(
        ((_homes(factor, blocks)[factor.rows] == blocks) | (factor.rows < 0)).all()
    )


def _constant(graph: FactorGraph, blocks: dict[int, Tensor]) -> Tensor:
    """All offsets, and the terms that depend on no coordinate: `(elements or 1,)`."""
    total = graph.total(graph.factors)
    terms = {
        n: Linear(t.dense().weights * (blocks[n] == -2), None, t.width)
        for n, t in total.terms.items()
    }
    rest = Affine(total.offset, terms).pruned()
    if not rest.terms:
        return rest.offset[:, 0]
    return graph.build.program(rest)(graph.model.points[0, graph.coordinates])
