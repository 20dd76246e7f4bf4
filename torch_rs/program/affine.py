"""Vectors that are affine in the nodes of a graph. Folding all affine chains starts here.

Tensors have leading dimensions for the batch elements, of size 1 where all share a value. A tensor
that requires a gradient is never taken for zero or for equal to another: its gradient is not.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_rs.engine.device import memory_size
from torch_rs.recording.func_wrappers import wants_gradient
from torch_rs.recording.recording import NoProof

Range = tuple[Tensor, Tensor]

INPUT = 0  # the number of the node that is the unknown
_DENSE = 16  # a node of so few entries gets a full matrix
_FEW, _MANY = 4, 8  # entries in a row, and nodes in an expression
_LARGEST = 1 << 26  # numbers in one matrix


def require_room(numbers: int, device: torch.device, elements: int = 1) -> None:
    """For a matrix of each of some batch elements, which memory alone limits."""
    total = numbers * elements
    if numbers > _LARGEST or (total > _LARGEST and total > memory_size(device) // 64):
        raise NoProof("is too large")


def is_zero(tensor: Tensor) -> bool:
    return not wants_gradient(tensor) and not tensor.any()


def are_equal(first: Tensor, second: Tensor) -> bool:
    if first is second:
        return True
    fixed = not (wants_gradient(first) or wants_gradient(second))
    return fixed and first.shape == second.shape and torch.equal(first, second)


def joined(parts: Sequence[Tensor], dim: int) -> Tensor:
    """`cat`, for parts of which only some have a row for each batch element."""
    lead = max(len(part) for part in parts)
    return torch.cat([part.expand(lead, *part.shape[1:]) for part in parts], dim)


@dataclass(frozen=True)
class Linear:
    """Row i is the sum over j of `weights[..., i, j] * node[columns[i, j]]`."""

    weights: Tensor
    columns: Tensor | None  # None stands for all of the node's entries, in order
    width: int  # of the node
    diagonal: bool = False  # whether row i is a multiple of entry i

    def listed(self) -> Tensor:
        if self.columns is not None:
            return self.columns
        return torch.arange(self.width, device=self.weights.device).expand(self.weights.shape[-2:])

    def dense(self) -> "Linear":
        if self.columns is None:
            return self
        full = self.weights.new_zeros(*self.weights.shape[:-1], self.width)
        return Linear(
            full.scatter_add(-1, self.columns.expand(self.weights.shape), self.weights),
            None,
            self.width,
        )

    def settled(self) -> "Linear":
        """In the form that is the cheapest to apply."""
        rows, used = self.weights.shape[-2:]
        if self.columns is None:
            return self
        if (rows, used) == (self.width, 1) and bool(
            (self.columns[:, 0] == torch.arange(rows, device=self.columns.device)).all()
        ):
            return Linear(self.weights, self.columns, self.width, diagonal=True)
        return self.dense() if self.width <= max(_DENSE, 4 * used) else self

    def apply(self, values: Tensor, weights: Tensor | None = None) -> Tensor:
        weights = self.weights if weights is None else weights
        if self.diagonal or (self.columns is None and self.width == 1):
            return weights[..., 0] * values
        if self.columns is not None and self.columns.shape[1] <= _FEW:  # a short sum is slow
            shape = *values.shape[:-1], -1
            pairs = zip(weights.unbind(-1), self.columns.unbind(1), strict=True)
            return reduce(
                torch.add, (own * values.gather(-1, at.expand(shape)) for own, at in pairs)
            )
        if self.columns is not None:
            return (weights * values[..., self.columns]).sum(-1)
        return _times(weights, values)

    def picked(self, values: Tensor, used: Tensor) -> Tensor:
        """`apply` with the weights that are `used` alone, since 0 times an infinity is NaN."""
        entries = values[..., None, :] if self.columns is None else values[..., self.columns]
        return torch.where(used, self.weights * entries, 0.0).sum(-1)

    def transposed(self, rows: Tensor, weights: Tensor | None = None) -> Tensor:
        weights = self.weights if weights is None else weights
        if self.diagonal or (self.columns is None and weights.shape[-2] == 1):
            return (weights[..., 0] if self.diagonal else weights[..., 0, :]) * rows
        if self.columns is None:
            return _times(weights.mT, rows)
        terms = (weights * rows[..., None]).flatten(-2)
        return terms.new_zeros(*terms.shape[:-1], self.width).index_add_(
            -1, self.columns.flatten(), terms
        )


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    lead = matrix.shape[:-2]
    if lead.numel() == 1:
        return (vectors @ matrix.reshape(matrix.shape[-2:]).T)[
            (None,) * (len(lead) + 1 - vectors.dim())
        ]
    if matrix.shape[-2] == 1:
        return (matrix[..., 0, :] * vectors).sum(-1, keepdim=True)
    return torch.einsum("...ij,...j->...i", matrix, vectors)


def _sum(first: Linear, second: Linear) -> Linear:
    if first.columns is second.columns or are_equal(first.listed(), second.listed()):
        return Linear(first.weights + second.weights, first.columns, first.width)
    both = Linear(
        joined([first.weights, second.weights], -1),
        torch.cat([first.listed(), second.listed()], -1),
        first.width,
    )
    return _compact(both)


def _compact(linear: Linear) -> Linear:
    return linear.dense() if linear.width <= max(_DENSE, linear.weights.shape[-1]) else linear


@dataclass(frozen=True)
class Affine:
    offset: Tensor  # (..., size)
    terms: Mapping[int, Linear]  # by the number of the node

    @classmethod
    def of_node(cls, number: int, size: int, like: Tensor) -> "Affine":
        columns = torch.arange(size, device=like.device)[:, None]
        return cls(
            like.new_zeros(1, size), {number: Linear(like.new_ones(1, size, 1), columns, size)}
        )

    @property
    def size(self) -> int:
        return self.offset.shape[-1]

    def tensors(self) -> Iterator[Tensor]:
        yield self.offset
        yield from (linear.weights for linear in self.terms.values())

    def map(self, change: Callable[[Tensor], Tensor]) -> "Affine":
        offset = change(self.offset)
        terms = {
            n: Linear(change(t.weights), t.columns, t.width, t.diagonal)
            for n, t in self.terms.items()
        }
        return Affine(offset, terms)

    # Building, with one leading dimension

    def substituted(self, values: Mapping[int, "Affine"]) -> "Affine":
        """With an expression in the place of each node."""
        total = Affine(self.offset, {})
        for number, t in self.terms.items():
            picked = values[number].rows(t.listed().flatten()) * t.weights.flatten(1)
            total = total + picked.summed(t.weights.shape[-1])
        return total

    def pruned(self) -> "Affine":
        return Affine(self.offset, {n: t for n, t in self.terms.items() if not is_zero(t.weights)})

    def rows(self, index: Tensor) -> "Affine":
        for t in self.terms.values():
            require_room(len(index) * t.weights.shape[-1], index.device, len(t.weights))
        terms = {
            number: Linear(
                t.weights[:, index], None if t.columns is None else t.columns[index], t.width
            )
            for number, t in self.terms.items()
        }
        picked = Affine(self.offset[:, index], terms)
        return picked.pruned() if len(index) < self.size else picked

    def where(self, kept: Tensor, rest: float) -> "Affine":
        """With `rest` for the entries that are not `kept`, whatever those were."""
        terms = {
            n: Linear(torch.where(kept[..., None], t.weights, 0.0), t.columns, t.width)
            for n, t in self.terms.items()
        }
        return Affine(torch.where(kept, self.offset, rest), terms).pruned()

    def stretched(self, size: int) -> "Affine":
        return (
            self if size == self.size else self.rows(self.offset.new_zeros(size, dtype=torch.int64))
        )

    def __mul__(self, factor: Tensor | float) -> "Affine":
        column = factor[..., None] if isinstance(factor, Tensor) else factor
        terms = {n: Linear(t.weights * column, t.columns, t.width) for n, t in self.terms.items()}
        return Affine(self.offset * factor, terms)

    def __add__(self, other: "Affine | Tensor | float") -> "Affine":
        if not isinstance(other, Affine):
            return Affine(self.offset + other, self.terms)
        size = max(self.size, other.size)
        terms, other = dict(self.stretched(size).terms), other.stretched(size)
        for number, linear in other.terms.items():
            if number in terms and is_zero((linear := _sum(terms.pop(number), linear)).weights):
                continue
            terms[number] = linear
        return Affine(self.offset + other.offset, terms)

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __rsub__(self, other: float) -> "Affine":
        return -self + other

    def __sub__(self, other: "Affine | Tensor | float") -> "Affine":
        return self + -other

    def summed(self, group: int) -> "Affine":
        """The sums of each `group` consecutive entries."""
        if group == 1:
            return self
        size, terms = self.size // group, {}
        for number, t in self.terms.items():
            if t.columns is None:
                terms[number] = Linear(t.weights.unflatten(1, (size, group)).sum(2), None, t.width)
            else:
                terms[number] = _compact(
                    Linear(
                        t.weights.reshape(len(t.weights), size, -1),
                        t.columns.reshape(size, -1),
                        t.width,
                    )
                )
        return Affine(self.offset.unflatten(1, (size, group)).sum(2), terms).pruned()

    @staticmethod
    def cat(parts: Sequence["Affine"]) -> "Affine":
        terms = {}
        for number, width in {n: t.width for part in parts for n, t in part.terms.items()}.items():
            found = [part.terms.get(number) for part in parts]
            found = [t and t.dense() for t in found] if width <= _DENSE else found
            used = max(t.weights.shape[-1] for t in found if t)
            weights, columns = [], []
            for part, t in zip(parts, found, strict=True):
                own = part.offset.new_zeros(1, part.size, 0) if t is None else t.weights
                listed = own[0].long() if t is None else t.listed()
                weights.append(pad(own, (0, used - own.shape[-1])))
                columns.append(pad(listed, (0, used - own.shape[-1])))
            terms[number] = Linear(
                joined(weights, 1), None if width <= _DENSE else torch.cat(columns), width
            )
        return Affine(joined([part.offset for part in parts], 1), terms)

    def shared(self) -> "Affine":
        """One entry, if all are the same."""
        for tensor in (
            *self.tensors(),
            *(t.columns[None] for t in self.terms.values() if t.columns is not None),
        ):
            if self.size == 1 or not are_equal(tensor, tensor[:, :1].expand(tensor.shape)):
                return self
        return self.rows(self.offset.new_zeros(1, dtype=torch.int64))

    def monomial(self) -> tuple[int, Tensor, Tensor] | None:
        """The node, weights and columns, if each entry but for its offset is a multiple of one."""
        if len(self.terms) != 1:
            return None
        ((number, t),) = self.terms.items()
        if t.weights.shape[-1] == 1:
            return number, t.weights[..., 0], t.listed()[:, 0]
        used = (t.weights != 0).any(0)
        if wants_gradient(t.weights) or bool((used.sum(-1) > 1).any()):
            return None
        return number, t.weights.sum(-1), t.listed().gather(1, used.byte().argmax(-1, True))[:, 0]

    def equals(self, other: "Affine") -> bool:
        if self.size != other.size or self.terms.keys() != other.terms.keys():
            return False
        pairs = [(self.offset, other.offset)]
        for number, t in self.terms.items():
            pairs += [
                (t.weights, other.terms[number].weights),
                (t.listed(), other.terms[number].listed()),
            ]
        return all(are_equal(*pair) for pair in pairs)

    # Evaluating, with any leading dimensions

    @cached_property
    def _side_by_side(self) -> Tensor | None:
        """One matrix for many small nodes, as when a loop's results are stacked."""
        small = sum(t.width for t in self.terms.values()) <= 8 * len(self.terms)
        if not small or any(
            t.shape[:-2] != (1,) or wants_gradient(t) for t in list(self.tensors())[1:]
        ):
            return None
        return torch.cat([t.dense().weights for t in self.terms.values()], -1)

    def at(self, values: Mapping[int, Tensor]) -> Tensor:
        if len(self.terms) > _MANY and self._side_by_side is not None:
            nodes = torch.broadcast_tensors(*(values[number][..., :1] for number in self.terms))
            nodes = [values[number].expand(*nodes[0].shape[:-1], -1) for number in self.terms]
            return self.offset + _times(self._side_by_side, torch.cat(nodes, -1))
        total = self.offset
        for number, linear in self.terms.items():
            total = total + linear.apply(values[number])
        return total

    def literally_at(self, values: Mapping[int, Tensor]) -> Tensor:
        """`at`, for nodes that may be infinite or NaN."""
        total = self.offset
        for number, t in self.terms.items():
            x = values[number]
            total = total + (t.apply(x) if number == INPUT else t.picked(x, t.weights != 0))
        return total

    def literally_between(self, range_of: Callable[[int], Range], rounding: float) -> Range:
        """`between`, for such nodes."""
        low = high = self.offset
        for number, t in self.terms.items():
            if number == INPUT:
                alone = Affine(torch.zeros_like(self.offset), {number: t})
                least, most = alone.between(range_of, rounding)
                low, high = low + least, high + most
                continue
            least, most = range_of(number)
            if rounding:
                least, most = (
                    end * (1 + side * rounding * end.sign())
                    for end, side in ((least, -1), (most, 1))
                )
            up, down = t.weights > 0, t.weights < 0
            low = low + t.picked(least, up) + t.picked(most, down)
            high = high + t.picked(most, up) + t.picked(least, down)
        if rounding:  # in a sum, infinities of both signs may meet
            low = low.masked_fill((low == -torch.inf) & (high == torch.inf), torch.nan)
        return low, high

    def between(self, range_of: Callable[[int], Range], rounding: float) -> Range:
        """Each term is widened by `rounding` times its size, which covers their sum's error."""
        margin = rounding * self.offset.abs()
        low, high = self.offset - margin, self.offset + margin
        for number, t in self.terms.items():
            least, most = range_of(number)
            if rounding:
                least, most = (
                    least.add(least.abs(), alpha=-rounding),
                    most.add(most.abs(), alpha=rounding),
                )
            up, down = t.weights.clamp(min=0), t.weights.clamp(max=0)
            low = low + t.apply(least, up) + t.apply(most, down)
            high = high + t.apply(most, up) + t.apply(least, down)
        return low.nan_to_num(-torch.inf, torch.inf, -torch.inf), high.nan_to_num(
            torch.inf, torch.inf, -torch.inf
        )
