"""Sets of entries of a graph that need no others, as the batch elements of a smaller graph."""

import torch
from torch import Tensor

from torch_rs.engine.segments import segment_starts
from torch_rs.program.affine import INPUT, Affine, Linear, are_equal, require_room
from torch_rs.program.builder import Builder


class Regrouping:
    """`groups` gives the group of each entry of each node, or a negative number for none.

    Element e of the old graph and group k become element `e * count + k` of the new one. A group
    with fewer entries than others repeats its last one, which keeps all values valid.
    """

    def __init__(self, old: Builder, size: int, groups: dict[int, Tensor], columns: Tensor) -> None:
        """`columns`, `(count, dimension)`, are each group's entries of the unknown."""
        self._size, self._count = size, len(columns)
        self._entries = {INPUT: columns}  # (count, most): the old entry of each new one
        self._places, self._lasts = dict[int, Tensor](), dict[int, Tensor]()
        for number, group in groups.items():
            members = (group >= 0).nonzero()[:, 0] if number != INPUT else columns.flatten()
            if len(members):
                self._number(number, members[group[members].argsort(stable=True)], group)
        self.build = Builder(*(end[:, columns[0]] for end in old.box))
        self.build.most_nodes = old.most_nodes
        self._made = {INPUT: self.build.unknown}
        for number in sorted(self._entries)[1:]:
            node, entries = old.nodes[number], self._entries[number]
            operands = []
            for arg in node.args:
                span = arg.size if node.rule.mixes else max(arg.size // node.size, 1)
                firsts = 0 * entries[:, :1] if node.rule.mixes or arg.size == 1 else entries * span
                rows = firsts[..., None] + torch.arange(span, device=entries.device)
                operands.append(self.rows(arg, rows.flatten(1)))
            self._made[number] = self.build.apply(node.rule, *operands).stretched(entries.shape[1])

    def _number(self, number: int, members: Tensor, group: Tensor) -> None:
        starts = segment_starts(group[members], self._count)
        lasts = self._lasts[number] = (starts.diff() - 1)[:, None]
        steps = torch.arange(int(lasts.max()) + 1, device=members.device)
        self._entries[number] = members[starts[:-1, None] + steps.minimum(lasts)]
        places = torch.arange(len(members), device=members.device) - starts[group[members]]
        self._places[number] = torch.zeros_like(group).index_copy(0, members, places)

    def _flat(self, tensor: Tensor) -> Tensor:
        """From `(elements or 1, count, ...)` to one leading dimension, of 1 if all are equal."""
        if are_equal(tensor, tensor[:1, :1].expand(tensor.shape)):
            return tensor[0, :1]
        return tensor.expand(self._size, *tensor.shape[1:]).flatten(0, 1)

    def rows(self, x: Affine, rows: Tensor) -> Affine:
        """The rows `(count, several)` of x, each of which needs only its own group."""
        terms = {}
        for number in x.terms.keys() & self._entries.keys():
            t, width = x.terms[number], self._entries[number].shape[1]
            weights, places = t.weights[:, rows], self._places[number][t.listed()[rows]]
            used = (weights != 0).any(0)
            common = places.masked_fill(~used, 0).amax(0)
            if ((common.minimum(self._lasts[number][..., None]) == places) | ~used).all():
                terms[number] = Linear(self._flat(weights), common, width)
                continue
            require_room(weights.shape[:3].numel() * width, weights.device)
            dense = weights.new_zeros(*weights.shape[:3], width)
            dense.scatter_add_(3, (places * used).expand(weights.shape), weights)
            terms[number] = Linear(self._flat(dense), None, width)
        return Affine(self._flat(x.offset[:, rows]), terms).pruned().substituted(self._made)

    def sums(self, x: Affine, offsets: Tensor) -> Affine:
        """Each group's terms in the sum of x, and `offsets`, `(elements or 1, count)`."""
        terms = {}
        for number, t in x.summed(x.size).terms.items():
            if (entries := self._entries.get(number)) is not None:
                real = torch.arange(entries.shape[1], device=entries.device) <= self._lasts[number]
                weights = (t.dense().weights[:, 0, entries] * real)[:, :, None]
                terms[number] = Linear(self._flat(weights), None, entries.shape[1])
        return Affine(self._flat(offsets[..., None]), terms).pruned().substituted(self._made)
