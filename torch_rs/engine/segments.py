"""Operations on ragged data: one flat tensor, with a sorted `owner` that names each entry's row."""

import torch
from torch import Tensor


def pick(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]` for flat `values`, four times as fast on the CPU."""
    return values.index_select(0, index.reshape(-1)).view(index.shape)


def pick_shared(values: Tensor, index: Tensor | None) -> Tensor:
    """Like `pick`, where a single value stands for all entries and None for all indices."""
    return values if index is None or len(values) == 1 else pick(values, index)


def rows_of(values: Tensor, elements: Tensor | slice) -> Tensor:
    """`values[elements]`, where a single row stands for all."""
    return values if len(values) == 1 else values[elements]


def segment_sum(values: Tensor, owner: Tensor, size: int) -> Tensor:
    return values.new_zeros(size).scatter_add(0, owner, values)


def segment_max(values: Tensor, owner: Tensor, size: int) -> Tensor:
    return values.new_full((size,), -torch.inf).scatter_reduce(0, owner, values, "amax")


def segment_logsumexp(values: Tensor, owner: Tensor, size: int) -> Tensor:
    top = segment_max(values.detach(), owner, size)
    below = values - pick(top.nan_to_num(neginf=0.0), owner)
    terms = below.clamp(min=-700).exp()  # an exp that underflows takes many times as long
    return segment_sum(terms, owner, size).log() + top


def firsts_of(kinds: Tensor) -> Tensor:
    """The first place of each of the numbers from 0 on, which need not be sorted."""
    places = torch.arange(len(kinds), device=kinds.device)
    return torch.zeros_like(kinds).scatter_reduce(0, kinds, places, "amin", include_self=False)


def segment_starts(owner: Tensor, size: int) -> Tensor:
    """Row `i` is `starts[i]:starts[i + 1]`."""
    return torch.searchsorted(owner, torch.arange(size + 1, device=owner.device))


def segment_cumsum(values: Tensor, owner: Tensor, longest: int) -> Tensor:
    """Running sums within rows. Differences of one global cumsum would lose the small ones."""
    shift = 1
    while shift < longest:
        earlier = values[:-shift] * (owner[shift:] == owner[:-shift])
        values = torch.cat([values[:shift], values[shift:] + earlier])
        shift *= 2
    return values


def running_sum(values: Tensor) -> Tensor:
    """`cumsum` along the last dimension, which CUDA refuses for floats in deterministic mode."""
    if not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(-1)
    length = values.shape[-1]
    owner = torch.arange(values.numel(), device=values.device) // length
    return segment_cumsum(values.flatten(), owner, length).view(values.shape)


def segment_search(
    keys: Tensor, first: Tensor, last: Tensor, query: Tensor, longest: int
) -> Tensor:
    """The last index in `first..last` whose key is at most `query`, or else `first`."""
    found = first.expand(query.shape)
    for power in reversed(range(max(longest - 1, 0).bit_length())):
        trial = torch.minimum(found + (1 << power), last)
        found = torch.where(pick(keys, trial) <= query, trial, found)
    return found


class Lottery:
    """Draws an entry of a row by its share. Shares are rounded up, so that none is lost."""

    def __init__(self, shares: Tensor, owner: Tensor, size: int) -> None:
        unit = 2.0 ** -min(44, 61 - size.bit_length())  # all rows' tickets fit in an int64
        tickets = (shares / unit).ceil_().clamp_(min=1)
        self._ends = tickets.long().cumsum(0)
        starts = torch.cat([self._ends.new_zeros(1), self._ends])[segment_starts(owner, size)]
        self._firsts, self._counts = starts[:-1], starts.diff()
        self.shares, self.totals = tickets * unit, self._counts.to(shares.dtype) * unit

    def draw(self, rows: Tensor | None, uniforms: Tensor) -> Tensor:
        first, count = (pick_shared(part, rows) for part in (self._firsts, self._counts))
        ticket = (uniforms * count).long().minimum(count - 1) + first
        return torch.searchsorted(self._ends, ticket, right=True)


def layers(elements: Tensor) -> tuple[Tensor, int]:
    """Number the repeats of each element from 0, so that whole batches can hold them all."""
    ordered, order = elements.sort(stable=True)
    _, place = expand_counts(ordered.unique_consecutive(return_counts=True)[1])
    return torch.empty_like(order).index_copy_(0, order, place), int(place.max()) + 1


def expand_counts(counts: Tensor) -> tuple[Tensor, Tensor]:
    """For rows of these lengths, each entry's row and its place in the row."""
    owner = torch.repeat_interleave(counts)
    place = torch.arange(len(owner), device=counts.device)
    return owner, place - pick(counts.cumsum(0) - counts, owner)
