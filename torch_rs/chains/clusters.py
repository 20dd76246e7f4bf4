"""The connected parts of a graph, in a number of rounds that grows as its logarithm."""

import torch
from torch import Tensor


def cluster_roots(num_nodes: int, first: Tensor, second: Tensor) -> Tensor:
    """For each node, the least one that it is joined to by the edges with these two ends."""
    roots = torch.arange(num_nodes, dtype=first.dtype, device=first.device)
    while len(first):
        hooked = first.maximum(second).long()
        roots.scatter_reduce_(0, hooked, first.minimum(second), "amin")
        while not roots.equal(further := roots.index_select(0, roots)):
            roots = further.index_select(0, further)
        first, second = roots.index_select(0, first), roots.index_select(0, second)
        apart = (first != second).nonzero()[:, 0]
        first, second = first.index_select(0, apart), second.index_select(0, apart)
    return roots
