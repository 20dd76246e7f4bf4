"""Classes of sites with no edge between them, which a sweep updates at once."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_rs.engine.limits import poll
from torch_rs.engine.segments import segment_starts


@dataclass
class Colour:
    """Sites with no edge between them, and the edges that lead into them."""

    sites: slice
    owner: Tensor  # for each edge, its site, counted within the colour
    offsets: Tensor
    neighbour: Tensor
    edge: Tensor

    def gather(self, values: Tensor, weights: Tensor) -> Tensor:
        """The weighted sum over each site's neighbours.

        `values` is `(sites, ..., copies)`, and `weights` is `(edges, copies or 1)`.
        """
        shape = len(self.offsets), *values.shape[1:]
        if weights.shape[1] == 1:
            edges = self.neighbour, values.flatten(1), self.offsets
            return embedding_bag(*edges, mode="sum", per_sample_weights=weights[:, 0]).view(shape)
        terms = values.index_select(0, self.neighbour)
        terms.mul_(weights if values.dim() == 2 else weights[:, None])
        return values.new_zeros(shape).index_add_(0, self.owner, terms)


class Colouring:
    """Greedy, in the order of the sites: a chequerboard for grids with no odd cycle."""

    def __init__(self, num_sites: int, pairs: Tensor) -> None:
        earlier: list[list[int]] = [[] for _ in range(num_sites)]
        for first, second in pairs.T.cpu().tolist():
            poll()
            earlier[max(first, second)].append(min(first, second))
        labels: list[int] = []
        for neighbours in earlier:
            poll()
            taken = {labels[site] for site in neighbours}
            labels.append(next(c for c in range(len(taken) + 1) if c not in taken))
        self.order = torch.tensor(labels, device=pairs.device).argsort(stable=True)
        self.rank = self.order.argsort()
        heads, by_head = self.rank[pairs].flatten().sort(stable=True)
        tails = self.rank[pairs.flip(0)].flatten()[by_head]
        starts = segment_starts(heads, num_sites)
        first_edges = starts.cpu().tolist()
        self.colours, site = [], 0
        for size in torch.tensor(labels, device="cpu").bincount().tolist():
            sites, edges = (
                slice(site, site + size),
                slice(*first_edges[site : site + size + 1 : size]),
            )
            edge = by_head[edges] % max(pairs.shape[1], 1)
            offsets = starts[sites] - edges.start
            self.colours.append(Colour(sites, heads[edges] - site, offsets, tails[edges], edge))
            site += size
