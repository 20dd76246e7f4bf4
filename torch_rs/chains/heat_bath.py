"""Heat-bath sweeps of an Ising model by colour class, and their imputed reversal.

States are `(sites, copies)` of zeros and ones, with each colour's sites side by side.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_rs.chains.chain import Chain
from torch_rs.engine.limits import poll
from torch_rs.engine.random import Generator, uniform
from torch_rs.engine.segments import segment_starts

_DECISIVE = 30.0  # a logit past which a ratio of probabilities no longer depends on it


@dataclass
class Colour:
    """Sites with no edge between them, and the edges that lead into them."""

    sites: slice
    owner: Tensor  # for each edge, its site, counted within the colour
    offsets: Tensor
    neighbour: Tensor
    edge: Tensor

    def gather(self, values: Tensor, weights: Tensor) -> Tensor:
        """The weighted sum over each site's neighbours. `weights` is `(edges, copies or 1)`."""
        if weights.shape[1] == 1:
            return embedding_bag(
                self.neighbour, values, self.offsets, mode="sum", per_sample_weights=weights[:, 0]
            )
        terms = values.index_select(0, self.neighbour).mul_(weights)
        return values.new_zeros(len(self.offsets), values.shape[1]).index_add_(0, self.owner, terms)


class Colouring:
    """Greedy, in the order of the sites: a chequerboard for grids with no odd cycle."""

    def __init__(self, num_sites: int, pairs: Tensor) -> None:
        self.pairs = pairs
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


class HeatBath(Chain):
    """The cover marks the sites at which some state may differ from the path.

    With no negative coupling the sweeps keep the order of states. The path starts from the
    lowest, so only states above it need to be followed. Otherwise the cover is a bounding chain.
    """

    def __init__(
        self, colouring: Colouring, couplings: Tensor, fields: Tensor, monotone: bool
    ) -> None:
        """`couplings` is `(edges, copies or 1)`, and `fields` is `(sites, copies or 1)`."""
        self.colouring, self.monotone, self.real = colouring, monotone, couplings.dtype
        self.fields = fields[colouring.order]
        self.parts = []  # a site's log odds are its bias plus the weights of its neighbours at 1
        for colour in colouring.colours:
            weights = 4 * couplings[colour.edge]
            total = colour.gather(weights.new_ones(len(fields), weights.shape[1]), weights)
            self.parts.append((colour, weights, 2 * self.fields[colour.sites] - total / 2))

    def start(self, count: int) -> Tensor:
        return self.fields.new_zeros((len(self.fields), count), dtype=torch.uint8)

    def step(self, state: Tensor, generator: Generator) -> Tensor:
        spins = state.to(self.real)
        self.sweep(spins, generator)
        return spins.to(torch.int32).to(torch.uint8)  # the direct cast is not vectorised

    def sweep(self, spins: Tensor, generator: Generator, coldness: float = 1.0) -> None:
        for colour, weights, bias in self.parts:
            logits = colour.gather(spins, weights).add_(bias)
            prob = (logits if coldness == 1 else logits.mul_(coldness)).sigmoid_()
            noise = uniform(prob.shape, prob.device, generator, self.real)
            torch.lt(noise, prob, out=spins[colour.sites])

    def everywhere(self, state: Tensor) -> Tensor:
        return 1 - state.to(self.real) if self.monotone else torch.ones_like(state, dtype=self.real)

    def step_back(
        self, cover: Tensor, later: Tensor, earlier: Tensor, generator: Generator
    ) -> Tensor:
        spins = later.to(self.real)
        for colour, weights, bias in reversed(self.parts):
            logits = colour.gather(spins, weights).add_(bias)
            new = spins[colour.sites].copy_(earlier[colour.sites])
            # The log odds of the path's new spin, and the most that other states take from them.
            if self.monotone:
                logits, loss = logits.neg_(), colour.gather(cover, weights)
            else:
                sign = 2 * new - 1
                favour = colour.gather(cover * (2 * spins - 1), weights).mul_(sign)
                logits, loss = logits.mul_(sign), (colour.gather(cover, weights.abs()) + favour) / 2
            logits.clamp_(min=-_DECISIVE)
            worst = torch.sub(logits, loss, out=loss).sigmoid_()
            # Given the path, the step's uniform lies below the probability of its new spin.
            noise = uniform(logits.shape, logits.device, generator, self.real).mul_(
                logits.sigmoid_()
            )
            torch.gt(noise.sub_(new) if self.monotone else noise, worst, out=cover[colour.sites])
        return cover

    def coalesced(self, cover: Tensor) -> Tensor:
        return cover.amax(0) == 0

    def _is_stuck(self, cover: Tensor) -> bool:
        return bool(cover.mean(0).min() > 0.75)

    def decode(self, state: Tensor) -> Tensor:
        return 2 * state[self.colouring.rank].T.to(self.real) - 1

    def log_weight(self, spins: Tensor) -> Tensor:
        """The log density of each copy, from floats in this layout."""
        signs, total = 2 * spins - 1, spins.new_zeros(spins.shape[1], dtype=torch.float64)
        for colour, weights, _ in self.parts:
            pull = colour.gather(signs, weights).div_(8).add_(self.fields[colour.sites])
            total += pull.mul_(signs[colour.sites]).sum(0)
        return total
