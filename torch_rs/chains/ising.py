"""The Ising model on any graph."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_rs.chains.chain import Chain
from torch_rs.chains.heat_bath import Colouring, HeatBath
from torch_rs.chains.partition import all_spins, anneal, enumerate_states
from torch_rs.engine.device import WORK, chunk_size, spans, untraced
from torch_rs.engine.thread_state import outside_inference
from torch_rs.errors import naming, require
from torch_rs.readers.parameters import Reader
from torch_rs.readers.staleness import Snapshot, identical

_MAX_ENUMERATED = 20  # spins


class Spins(constraints.Constraint):
    is_discrete = True

    def check(self, value: Tensor) -> Tensor:
        return value.abs() == 1

    def __repr__(self) -> str:
        return "Spins()"


@dataclass
class Graph:
    """The model's values at one time, in float64."""

    pairs: Tensor  # (2, edges)
    couplings: Tensor  # (size or 1, edges)
    fields: Tensor  # (size or 1, sites)


class Ising(Chain):
    """Spins ±1 with density proportional to exp(Σ_{i<j} J_ij s_i s_j + Σ_i h_i s_i).

    A sweep costs in proportion to the sites and the non-zero couplings. Couplings of mixed signs
    coalesce only if they are weaker than those of one sign need to be.

    Args:
        couplings: The symmetric J, `(*batch, n, n)`, or a sparse `(n, n)`. Its diagonal is ignored.
        fields: h, which broadcasts to `(*batch, n)`.

    Examples:
        >>> triangle = rs.Fill(rs.Ising(torch.eye(3) - 1))
        >>> triangle.sample((4,)).shape, triangle.log_normalizer
        (torch.Size([4, 3]), tensor(2.7978))
    """

    _remedy = "The couplings are strong, or of mixed signs. Weaken them, or raise max_steps."

    @untraced()
    def __init__(self, couplings: Tensor, fields: Tensor | float | None = None) -> None:
        self._recipe: tuple[Callable[..., Ising], tuple[Any, ...]] = type(self), (couplings, fields)
        matrix = _as_tensor(couplings, fields)
        if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.shape[-1]:
            raise ValueError(
                f"couplings must be (..., n, n) with n ≥ 1, not {tuple(matrix.shape)}."
            )
        if matrix.layout != torch.strided and matrix.dim() > 2:
            raise ValueError("sparse couplings cannot be batched. Pass them dense.")
        self._set_up(matrix, None, _as_tensor(fields, matrix), matrix.shape[-1:])

    @classmethod
    @untraced()
    def grid(
        cls,
        rows: int,
        cols: int,
        coupling: Tensor | float,
        field: Tensor | float = 0.0,
        periodic: bool = False,
    ) -> "Ising":
        """Nearest neighbours on a grid, with event shape `(rows, cols)`.

        Args:
            rows: At least 1.
            cols: At least 1.
            coupling: The strength of every bond; its shape is the batch's.
            field: `(*batch, rows, cols)` gives each site its own, and either size may be 1.
                Any other shape is a batch of uniform fields.
            periodic: Whether the sides join. A side of 2 then has double bonds.
        """
        shape = torch.Size((operator.index(rows), operator.index(cols)))
        if min(shape) < 1:
            raise ValueError(f"a grid needs at least one row and one column, not {rows} × {cols}.")
        chain = cls.__new__(cls)
        chain._recipe = cls.grid, (rows, cols, coupling, field, periodic)
        strength, fields = _as_tensor(coupling, field), _as_tensor(field, coupling)
        sides = zip(fields.shape[-2:], shape, strict=False)
        if fields.dim() < 2 or any(given not in (1, side) for given, side in sides):
            fields = fields[..., None, None]
        sites, bonds = torch.arange(shape.numel(), device="cpu").view(shape), []
        for dim, side in enumerate(shape):
            ends = torch.stack([sites, sites.roll(-1, dim)])
            bonds.append(ends.narrow(dim + 1, 0, side - (not periodic or side == 1)).flatten(1))
        chain._set_up(strength, torch.cat(bonds, 1), fields, shape)
        return chain

    def _set_up(
        self, couplings: Tensor, bonds: Tensor | None, fields: Tensor, event_shape: torch.Size
    ) -> None:
        self._couplings, self._bonds, self._fields = couplings, bonds, fields
        self.event_shape, self._num_sites = event_shape, event_shape.numel()
        self._enumerable = self._num_sites <= _MAX_ENUMERATED
        leading = couplings.shape[:-2] if bonds is None else couplings.shape
        try:
            shape = torch.broadcast_shapes(leading + event_shape, fields.shape)
        except RuntimeError:
            shape = torch.Size()
        if shape[-len(event_shape) :] != event_shape:
            raise ValueError(
                f"fields of shape {tuple(fields.shape)} do not broadcast with the couplings' batch "
                f"shape {tuple(leading)} and the spins' shape {tuple(event_shape)}."
            )
        self.batch_shape = shape[: -len(event_shape)]
        self.support = constraints.independent(Spins(), len(event_shape))
        self._kept: tuple[Snapshot, Graph, bool] | None = None
        self._colouring: Colouring | None = None
        self._annealed: tuple[Graph, tuple[Tensor, Tensor]] | None = None
        if self.batch_shape.numel():
            with naming(self.batch_shape):
                self._current()

    @property
    def device(self) -> torch.device:  # type: ignore[override]
        devices = self._couplings.device, self._fields.device
        return max(devices, key=lambda device: device.type != "cpu")

    @property
    def _dtype(self) -> torch.dtype:
        dtype = torch.promote_types(self._couplings.dtype, self._fields.dtype)
        return dtype if dtype.is_floating_point else torch.get_default_dtype()

    def _read(self, read: Reader, all_pairs: bool = False) -> Graph:
        read.owner, couplings, sites = "Ising", self._couplings, self.event_shape
        fields = self._fields.expand(self._fields.shape[: -len(sites)] + sites)
        fields = read(fields, "field", event_dim=len(sites))[0, 0].flatten(1)
        if self._bonds is not None:
            strength = read(couplings, "coupling")[0, 0, :, None]
            return Graph(
                self._bonds.to(self.device), strength.expand(-1, self._bonds.shape[1]), fields
            )
        if couplings.layout != torch.strided:
            read.snapshot.complete = False
            pairs, above, below = _sparse_halves(couplings, read)
        else:
            matrix = read(couplings, "coupling", event_dim=2)[0, 0]
            present = (matrix != 0).any(0) | all_pairs
            pairs = (present | present.T).triu(1).nonzero().T
            above, below = matrix[:, pairs[0], pairs[1]], matrix[:, pairs[1], pairs[0]]
        if read.check:
            rounding = 8 * torch.finfo(self._dtype).eps * (above.abs() + below.abs() + 0.1)
            symmetric = ((above - below).abs() <= rounding).all(1)
            require(symmetric, "has couplings that are not symmetric", "Pass (J + J.mT) / 2.")
        return Graph(pairs, (above + below) / 2, fields)

    def _current(self) -> tuple[Graph, bool]:
        """The present values without a graph, and whether no coupling is negative."""
        kept = self._kept
        if kept is None or not kept[0].is_current():
            read = Reader(self.batch_shape, check=True, device=self.device)
            with outside_inference(), torch.no_grad():
                graph = self._read(read)
                graph.couplings, graph.fields = graph.couplings.clone(), graph.fields.clone()
            kept = self._kept = read.snapshot, graph, bool((graph.couplings >= 0).all())
        return kept[1], kept[2]

    def _live(self) -> Graph:
        """A coupling of 0 has a gradient too, so then every pair is an edge."""
        graph, wanted = self._current()[0], self._couplings.requires_grad
        if not torch.is_grad_enabled() or not (wanted or self._fields.requires_grad):
            return graph
        return self._read(Reader(self.batch_shape, check=False, device=self.device), wanted)

    def select(self, elements: Tensor) -> HeatBath:
        graph, monotone = self._current()
        colouring = self._colouring
        if colouring is None or not identical(colouring.pairs, graph.pairs):
            colouring = self._colouring = Colouring(self._num_sites, graph.pairs)
        real = torch.promote_types(self._dtype, torch.float32)
        couplings, fields = (
            (values if len(values) == 1 else values[elements]).T.to(real).contiguous()
            for values in (graph.couplings, graph.fields)
        )
        return HeatBath(colouring, couplings, fields, monotone)

    def _cost(self, numbers: int) -> float:
        couplings = self._current()[0].couplings
        return max(numbers, couplings.shape[1] if len(couplings) > 1 else 0)

    def log_density(self, value: Tensor) -> Tensor:
        graph, parts = self._live(), []
        spins = value.reshape(len(value), -1, self._num_sites).to(WORK)
        width = spins.shape[1] * max(graph.pairs.shape[1], 1)
        for rows in spans(len(spins), 16 * chunk_size(self.device) // width):
            part = spins[rows]
            products = part[..., graph.pairs[0]] * part[..., graph.pairs[1]]
            parts.append((products * graph.couplings).sum(-1) + (part * graph.fields).sum(-1))
        return torch.cat(parts).view(len(value), *self.batch_shape)

    def log_normalizer(self) -> Tensor:
        """By enumeration, for up to 20 spins. `Fill` estimates it for more."""
        sites, size = self._num_sites, self.batch_shape.numel()
        if not self._enumerable:
            raise NotImplementedError("there are too many spins to list. Use Fill.log_normalizer.")
        graph = self._live()
        flat = graph.couplings.new_zeros(len(graph.couplings), sites * sites)
        half = flat.index_add(1, graph.pairs[0] * sites + graph.pairs[1], graph.couplings)
        half = half.view(-1, sites, sites).expand(size, -1, -1)
        return enumerate_states(half + half.mT, graph.fields.expand(size, -1)).view(
            self.batch_shape
        )

    def _estimate(self) -> tuple[Tensor, Tensor] | None:
        if self._enumerable:
            return None
        graph, kept = self._current()[0], self._annealed
        if kept is None or not all(map(identical, vars(kept[0]).values(), vars(graph).values())):
            found = anneal(self.select, self.batch_shape.numel(), self._num_sites, self.device)
            kept = self._annealed = graph, found
        return kept[1][0].clone(), kept[1][1]

    def _example(self) -> Tensor:
        return torch.ones(self.event_shape, dtype=self._dtype, device=self.device)

    def _states(self) -> Tensor:
        if not self._enumerable:
            return super()._states()
        return all_spins(self._num_sites, self._example()).view(-1, *self.event_shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe

    def __repr__(self) -> str:
        sites = " × ".join(map(str, self.event_shape))
        return f"Ising({sites} spins)"


def _as_tensor(value: Any, other: object) -> Tensor:
    """Numbers follow the dtype and the device of the other parameter."""
    if isinstance(value, Tensor):
        return value
    like = other if isinstance(other, Tensor) else torch.empty(0)
    dtype = like.dtype if like.is_floating_point() else torch.get_default_dtype()
    return torch.as_tensor(0.0 if value is None else value, dtype=dtype, device=like.device)


def _sparse_halves(matrix: Tensor, read: Reader) -> tuple[Tensor, Tensor, Tensor]:
    """The pairs i < j at which either J_ij or J_ji is stored, and these two, each `(1, edges)`."""
    matrix, sites = matrix.to_sparse_coo().coalesce(), len(matrix)
    values = read(matrix.values(), "coupling", event_dim=1)[0, 0]
    row, column = matrix.indices()
    kept = (row != column).nonzero()[:, 0]
    row, column, values = row[kept], column[kept], values[:, kept]
    codes, edge = (row.minimum(column) * sites + row.maximum(column)).unique(return_inverse=True)
    halves = values.new_zeros(1, 2 * len(codes)).index_add(
        1, edge + len(codes) * (row > column), values
    )
    above, below = halves.tensor_split(2, 1)
    return torch.stack([codes // sites, codes % sites]), above, below
