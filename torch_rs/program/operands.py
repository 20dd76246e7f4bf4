"""From a recording to a graph: the shapes of torch's tensors against the graph's flat vectors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import torch
from torch import Tensor

from torch_rs.program.affine import Affine, are_equal
from torch_rs.program.builder import Builder
from torch_rs.program.rules.literal import CAPPED, Literal, Pieces
from torch_rs.program.rules.opaque import Opaque
from torch_rs.program.rules.pick import Pick
from torch_rs.recording.recording import NoProof, Step, leaves, mapped, widened

View = Callable[[Tensor], Tensor]  # a change of shape, written with negative dimensions


@dataclass
class Varying:
    """A tensor that depends on the unknown, as the flat vector of one batch element."""

    flat: Affine
    shape: torch.Size
    dtype: torch.dtype = torch.float64  # that the function had
    literal: "Varying | None" = None  # the same value as it feeds a jump, if that is needed too


@dataclass
class Fixed:
    """A tensor that does not, with a first dimension for the batch elements, or of size 1."""

    values: Tensor
    dtype: torch.dtype = torch.float64
    literal: "Fixed | None" = None

    @property
    def shape(self) -> torch.Size:
        return self.values.shape[1:]


_INDEXING = ("index", "index_select", "gather", "take", "embedding")
_MOST_VALUES, _MOST_OPTIONS = 1 << 14, 1 << 24  # of an index, and for all entries of a result
_PLACEMENT = ("layout", "device", "pin_memory", "non_blocking", "memory_format")


def _dtypes_on_vectors(operands: list[Varying | Fixed]) -> tuple[torch.dtype, ...]:
    """A tensor without dimensions yields to the others of its kind, which a vector would not."""

    def dtype_of(own: Varying | Fixed) -> torch.dtype:
        kind = own.dtype.is_floating_point, own.dtype == torch.bool
        rivals = [
            other.dtype
            for other in operands
            if other.shape and (other.dtype.is_floating_point, other.dtype == torch.bool) == kind
        ]
        dtype = reduce(torch.promote_types, rivals) if rivals and not own.shape else own.dtype
        if dtype != own.dtype and not dtype.is_floating_point and dtype != torch.int64:
            raise NoProof("mixes integers of different widths")
        return dtype

    return tuple(map(dtype_of, operands))


class Lowering:
    """What the entries of `OPERATIONS` work with.

    A function that closes over a batch is recorded for all of its `elements` at once. Each of its
    tensors must then hold the entries of one element after those of another.
    """

    def __init__(
        self, build: Builder, elements: int, literal: bool = False, lenient: bool = False
    ) -> None:
        """If `literal`, infinite constants stay infinite. If `lenient`, a node may be `Opaque`."""
        self.is_literal, self.is_lenient = literal, lenient
        self.build, self.elements, self.device = build, elements, build.like.device
        self.shape = torch.Size()  # of the result of the current step

    def twin(self, literal: bool) -> "Lowering":
        other = Lowering(self.build, self.elements, literal)
        other.shape = self.shape
        return other

    def _constant(self, values: Tensor) -> Affine:
        return Affine(values, {}) if self.is_literal else self.build.constant(values)

    def _numbered(self, shape: Sequence[int]) -> Tensor:
        return torch.arange(math.prod(shape), device=self.device).view(tuple(shape))

    def _per_element(self, values: Tensor) -> Tensor:
        """From `(1 or elements, ...)` to `(1 or elements, entries)`."""
        if self.elements == 1:
            return values.flatten(1) if values.dim() > 1 else values[:, None]
        if values.numel() % self.elements:
            raise NoProof("mixes its batch elements")
        rows = values.reshape(self.elements, -1)
        return rows[:1] if are_equal(rows, rows[:1].expand(rows.shape)) else rows

    def flat(
        self, value: Any, shape: Sequence[int] | None = None, view: View = lambda t: t
    ) -> Affine:
        """A number or a tensor, broadcast to `shape`, which by default is the result's."""
        shape = self.shape if shape is None else torch.Size(shape)
        if isinstance(value, Varying):
            numbers = self._numbered(value.shape)
            viewed = view(numbers)
            same = viewed.shape == shape and viewed.is_contiguous()
            return value.flat if same else self.pick(value.flat, viewed.expand(shape)[None])
        if not isinstance(value, Fixed):
            number = self.build.like.new_full((1, 1), float(value))
            return self._constant(number).stretched(math.prod(shape) // self.elements)
        values = view(value.values).to(torch.float64)
        values = values.view(len(values), *[1] * (len(shape) + 1 - values.dim()), *values.shape[1:])
        return self._constant(self._per_element(values.expand(-1, *shape)))

    def pick(self, source: Affine, numbers: Tensor) -> Affine:
        """The entries `numbers`, `(1 or elements, ...)`, counted through all elements' vectors."""
        if self.elements > 1:
            if numbers.numel() % self.elements:
                raise NoProof("mixes its batch elements")
            numbers = numbers.reshape(self.elements, -1) - source.size * self._numbered(
                (self.elements, 1)
            )
            if numbers.min() < 0 or numbers.max() >= source.size:
                raise NoProof("mixes its batch elements")
        numbers = numbers.reshape(len(numbers), -1)
        first, last = numbers.aminmax(dim=0)
        if torch.equal(first, last):
            return source.rows(first)
        # The elements pick different entries, so each gets weights of 0 and 1 over all of those.
        choices = first[:, None] + self._numbered((int((last - first).max()) + 1,))
        chosen = (numbers[..., None] == choices).flatten(1).to(torch.float64)
        return (source.rows(choices.flatten().clamp(max=source.size - 1)) * chosen).summed(
            choices.shape[1]
        )

    def grouped(self, value: Any, dims: Sequence[int] | int | None) -> tuple[Affine, int]:
        """The entries in groups that are consecutive, one for each entry of a reduction."""
        rank = len(value.shape)
        dims = [dims] if isinstance(dims, int) else dims or range(rank)
        back = sorted(dim % rank - rank for dim in dims) if rank else []
        last = list(range(-len(back), 0))
        shape = self._numbered(value.shape).movedim(back, last).shape
        group = math.prod(value.shape[dim] for dim in back)
        flat = self.flat(value, shape, lambda t: t.movedim(back, last))
        if flat.size % group:
            raise NoProof("mixes its batch elements")
        return flat, group

    def literally(self, op: Any, pieces: Pieces, args: list[Any], kwargs: Any) -> Affine:
        """torch's own operation, entry by entry."""
        tensors = {place: a for place, a in enumerate(args) if isinstance(a, Varying | Fixed)}
        dtypes = _dtypes_on_vectors(list(tensors.values()))
        kwargs = {name: v for name, v in kwargs.items() if name not in _PLACEMENT}

        def function(*operands: Tensor) -> Tensor:
            given = dict(zip(tensors, operands, strict=True))
            filled = (given.get(place, arg) for place, arg in enumerate(args))
            return (pieces.function or op)(*filled, **kwargs)

        def between(known: Tensor, *ranges: Any) -> Sequence[Tensor]:
            """With a range for each Python number too, as the operation rounds it."""
            assert pieces.between is not None
            given = dict(zip(tensors, ranges, strict=True))
            for place in set(range(len(args))) - set(given):
                dtype = torch.result_type(known.new_zeros(1, dtype=dtypes[0]), args[place])
                given[place] = [known.new_full((), args[place], dtype=dtype).to(known)] * 2
            return pieces.between(known, *(given[place] for place in range(len(args))))

        flats = [self.flat(tensor) for tensor in tensors.values()]
        own = pieces._replace(between=pieces.between and between)
        rule = Literal(function, dtypes, tuple(bool(flat.terms) for flat in flats), own)
        return self.build.literal(rule, *flats)

    def opaque(
        self,
        function: Callable[..., Tensor],
        operands: list[Any],
        shape: torch.Size | None,
        flaw: str,
        is_finite: bool,
    ) -> Affine:
        """A function of these tensors, with a result of `shape`, or else entry by entry."""
        kinds = [(own.shape, widened(own.dtype)) for own in operands]
        if not self.is_lenient or any(dtype.is_complex or not own.numel() for own, dtype in kinds):
            raise NoProof(flaw)

        def of_flats(*flats: Tensor) -> Tensor:
            pairs = zip(flats, kinds, strict=True)
            result = function(
                *((x if shape is None else x.reshape(own)).to(dtype) for x, (own, dtype) in pairs)
            )
            return (result if shape is None else result.reshape(-1)).to(torch.float64)

        flats = (self.flat(own, None if shape is None else own.shape) for own in operands)
        return self.build.node(
            Opaque(of_flats, None if shape is None else shape.numel(), flaw, is_finite), *flats
        )

    def rearranged(
        self, step: Step, args: list[Any], kwargs: Any, places: Sequence[int]
    ) -> list[Affine]:
        """For an operation that only moves the entries of the arguments at `places`."""
        sources: list[Affine] = []

        def numbered(value: Any) -> Tensor:
            shape = value.shape if isinstance(value, Varying | Fixed) else torch.Size()
            sources.append(self.flat(value, shape))
            return self._numbered(shape)

        data = {place: mapped(numbered, args[place]) for place in places}
        sizes = [source.size for source in sources]
        for position, numbers in enumerate(leaves(data)):
            size = max(sizes[position], 1)
            numbers.copy_(numbers // size * sum(sizes) + numbers % size + sum(sizes[:position]))
        rest = [None if place in data else arg for place, arg in enumerate(args)], kwargs
        unknown = [part for part in leaves(rest) if isinstance(part, Varying)]
        own = [part for part in leaves(rest) if isinstance(part, Fixed) and len(part.values) > 1]

        def moved(*indices: Tensor) -> list[Tensor]:
            """With these in the place of the indices in `own`, and then in `unknown`."""
            supply = dict(zip(map(id, (*own, *unknown)), indices, strict=True))
            given, named = mapped(
                lambda p: supply.get(id(p), p.values[0] if isinstance(p, Fixed) else p), rest
            )
            return leaves(step.op(*(data.get(i, arg) for i, arg in enumerate(given)), **named))

        source = sources[0] if len(sources) == 1 else Affine.cat(sources)
        if unknown:
            name = step.op.overloadpacket.__name__
            if own or self.elements > 1 or len(places) > 1 or name not in _INDEXING:
                raise NoProof(f"uses the unknown as an index, in {name}")
            return [self._indexed(source, unknown, lambda *indices: moved(*indices)[0])]
        results = (
            torch.vmap(moved)(*(part.values for part in own)) if own else [r[None] for r in moved()]
        )
        return [self.pick(source, numbers) for numbers in results]

    def _indexed(
        self, source: Affine, indices: list[Varying], moved: Callable[..., Tensor]
    ) -> Affine:
        """Each entry of the result as a `Pick` among all that its indices may name."""
        ends = [self.build.range(index.flat, CAPPED) for index in indices]
        lows = [
            low.amin(0).round().view(i.shape) for (low, _), i in zip(ends, indices, strict=True)
        ]
        spans = [
            high.amax(0).round().view(low.shape) - low
            for (_, high), low in zip(ends, lows, strict=True)
        ]
        count = math.prod(float(span.max()) + 1 for span in spans)
        if not count * self.shape.numel() <= _MOST_OPTIONS or count > _MOST_VALUES:
            raise NoProof("uses the unknown as an index that has too many values")

        def numbers(*steps: Tensor | int) -> Tensor:
            parts = zip(lows, spans, steps, strict=True)
            try:
                return moved(
                    *((low + span.clamp(max=step)).long() for low, span, step in parts)
                ).flatten()
            except (IndexError, RuntimeError):
                raise NoProof("uses the unknown as an index that may be out of range") from None

        sizes, first = [int(span.max()) + 1 for span in spans], numbers(*[0] * len(indices))
        choice = self.build.constant(0.0).stretched(len(first))
        for place, (index, low) in enumerate(zip(indices, lows, strict=True)):

            def moves(step: Tensor | int, place: int = place) -> Tensor:
                return numbers(*(step if own == place else 0 for own in range(len(lows)))) != first

            # Which entry of the index each result follows shows a binary digit at a time.
            entries, followed = self._numbered(index.shape), torch.zeros_like(first)
            for digit in range(entries.numel().bit_length()):
                followed += moves((entries >> digit & 1).to(low)).long() << digit
            steps = (index.flat - low.view(1, -1)).rows(followed).where(moves(1)[None], 0.0)
            choice = choice * float(sizes[place]) + steps
        options = torch.stack([numbers(*steps) for steps in product(*map(range, sizes))], 1)
        rule = Pick(options.shape[1], self.is_literal)
        return self.build.pick(rule, choice, source.rows(options.flatten()))
