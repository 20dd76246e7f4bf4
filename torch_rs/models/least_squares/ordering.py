"""An order of elimination that keeps a sparse matrix sparse, in levels that go at once.

No row holds two variables of one level, also after the fill of the earlier levels. So a matrix is
stored with one column for each level, and a table says which variable an entry is for.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_rs.engine.limits import poll
from torch_rs.engine.random import Generator, fixed_generator, random_bits, uniform
from torch_rs.engine.segments import firsts_of

_HASHES = 12  # that estimate a variable's number of neighbours, to within a third
_THINNEST = 64  # a level takes at least one in so many of the variables, or else the rest is dense


@dataclass(frozen=True, eq=False)
class Pattern:
    """Variables are numbered level by level. Each level after the sparse ones has one variable."""

    sizes: list[int]  # of the sparse levels
    dense: int
    variables: Tensor  # (rows, sparse levels): the place within the level, or -1 for none

    @property
    def levels(self) -> int:
        return len(self.sizes) + self.dense

    @property
    def count(self) -> int:
        return sum(self.sizes) + self.dense

    def take(self, rows: Tensor) -> "Pattern":
        return Pattern(self.sizes, self.dense, self.variables[rows])

    @cached_property
    def fill(self) -> tuple[list[Tensor], list[Tensor]]:
        """For each sparse level: each row's variable, and each variable's row of `variables`."""
        variables, fronts, pivot_rows = self.variables, [], []
        for level, size in enumerate(self.sizes):
            front = variables[:, level]
            merged = variables.new_full((size + 1, len(self.sizes)), -1)
            merged.scatter_reduce_(
                0, (front + 1)[:, None].expand(variables.shape), variables, "amax"
            )
            merged[:, :level] = -1
            variables = merged[front + 1].where(front[:, None] >= 0, variables)
            fronts.append(front.clamp(min=0))
            pivot_rows.append(merged[1:])
        return fronts, pivot_rows


def ordered(
    rows: Tensor, columns: Tensor, shape: tuple[int, int]
) -> tuple[Pattern, Tensor, Tensor]:
    """For entries at these places: the pattern, each column's level, and the columns in order."""
    generator, count = fixed_generator(rows.device), shape[1]
    hashes = uniform((count, _HASHES), rows.device, generator)
    levels, sizes = torch.full_like(hashes[:, 0], -1, dtype=torch.int64), list[int]()
    cliques, members = _distinct_rows(rows, columns, shape[0], count, generator)
    while (left := int((levels < 0).sum())) > 1:
        poll()
        chosen = _least_linked(cliques, members, hashes) & (levels < 0)
        if (size := int(chosen.sum())) < max(2, left / _THINNEST):
            break
        levels[chosen] = len(sizes)
        sizes.append(size)
        # The rows of a chosen variable become one, without it.
        merged = torch.arange(shape[0], device=rows.device) + count
        merged[cliques[chosen[members]]] = members[chosen[members]]
        pairs = (merged[cliques] * count + members)[~chosen[members]].unique()
        cliques, members = (pairs // count).unique(return_inverse=True)[1], pairs % count
    is_sparse = levels >= 0
    levels = levels.where(is_sparse, len(sizes) + (~is_sparse).cumsum(0) - 1)
    order = levels.argsort(stable=True)
    places = order.argsort() - torch.searchsorted(levels[order], levels)
    variables, kept = rows.new_full((shape[0], len(sizes)), -1), is_sparse[columns]
    variables[rows[kept], levels[columns[kept]]] = places[columns[kept]]
    return Pattern(sizes, count - sum(sizes), variables), levels, order


def _distinct_rows(
    rows: Tensor, columns: Tensor, size: int, count: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """The entries of one row of each pattern, by a hash of 64 bits."""
    keys = random_bits(count, torch.int64, rows.device, generator)[columns]
    kinds = rows.new_zeros(size).index_add_(0, rows, keys).unique(return_inverse=True)[1]
    kept = firsts_of(kinds)[kinds[rows]] == rows
    return rows[kept], columns[kept]


def _least_linked(cliques: Tensor, members: Tensor, hashes: Tensor) -> Tensor:
    """The variables that have about the fewest neighbours in each of their rows, one in a row."""

    def least_around(values: Tensor) -> Tensor:
        index = [own[:, None].expand(-1, values.shape[1]) for own in (cliques, members)]
        of_rows = values.new_zeros(int(cliques.max()) + 1 if len(cliques) else 0, values.shape[1])
        of_rows.scatter_reduce_(0, index[0], values[members], "amin", include_self=False)
        return values.scatter_reduce(0, index[1], of_rows[cliques], "amin")

    # The least of k uniforms is about 1/k. Ties go to the odd places, which halves a chain.
    size = (-least_around(hashes).mean(1).log() / 2).floor().long()
    places = torch.arange(1, len(hashes) + 1, device=hashes.device)
    keys = ((size * 64 + (places & -places).double().log2().long()) * (len(hashes) + 1) + places)[
        :, None
    ]
    return (least_around(keys) == keys)[:, 0]
