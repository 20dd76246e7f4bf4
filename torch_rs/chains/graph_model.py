"""What `Ising`, `Potts` and `HardCore` share: parameters, sweeps and normalisers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torch_rs.chains.agreements import Agreements
from torch_rs.chains.chain import Chain
from torch_rs.chains.duality import Dual
from torch_rs.chains.grid import Grid
from torch_rs.chains.partition import MOST_LISTED, anneal, listed, states_at
from torch_rs.chains.sweeps import Sweeps
from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.thread_state import outside_inference
from torch_rs.errors import naming, require
from torch_rs.readers.parameters import Reader
from torch_rs.readers.staleness import Snapshot, identical


@dataclass
class Graph:
    """The parameters at one time, in float64."""

    pairs: Tensor  # (2, edges)
    couplings: Tensor  # (size or 1, edges)
    fields: Tensor  # (size or 1, sites, *per site)


class GraphModel(Chain):
    """A subclass states its log density as `_agreements`."""

    _recipe: tuple[Callable[..., Any], tuple[Any, ...]]
    _names = "couplings", "field"  # of its two parameters, in messages
    _field_rule = "finite"
    _num_states = 2
    _per_site = torch.Size()  # the shape of one site's fields

    def _agreements(self, graph: Graph) -> Agreements:
        raise NotImplementedError

    def _labels(self) -> Tensor:
        """The value of each state in a draw."""
        raise NotImplementedError

    def _on_matrix(self, couplings: Any, fields: Any) -> None:
        matrix, name = as_tensor(couplings, fields), self._names[0]
        if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.shape[-1]:
            raise ValueError(f"{name} must be (..., n, n) with n ≥ 1, not {tuple(matrix.shape)}.")
        if matrix.layout != torch.strided and matrix.dim() > 2:
            raise ValueError(f"sparse {name} cannot be batched. Pass a dense tensor.")
        self._set_up(matrix, None, as_tensor(fields, matrix), matrix.shape[-1:])

    def _on_grid(self, grid: Grid, coupling: Any, field: Any) -> Self:
        strength, fields = as_tensor(coupling, field), as_tensor(field, coupling)
        sides = zip(fields.shape[-2:], grid.shape, strict=False)
        if not self._per_site and (fields.dim() < 2 or any(n not in (1, m) for n, m in sides)):
            fields = fields[..., None, None]
        self._set_up(strength, grid, fields, grid.shape)
        return self

    def _set_up(
        self, couplings: Tensor, grid: Grid | None, fields: Tensor, event_shape: torch.Size
    ) -> None:
        self._couplings, self._grid, self._fields = couplings, grid, fields
        self.event_shape, self._num_sites = event_shape, event_shape.numel()
        self._enumerable = self._num_states ** min(self._num_sites, 64) <= MOST_LISTED
        leading, own = couplings.shape[: None if grid else -2], event_shape + self._per_site
        try:
            shape = torch.broadcast_shapes(leading + own, fields.shape)
        except RuntimeError:
            shape = torch.Size()
        if shape[-len(own) :] != own:
            raise ValueError(
                f"a {self._names[1]} of shape {tuple(fields.shape)} does not broadcast with the "
                f"batch shape {tuple(leading)} of the {self._names[0]}, followed by {tuple(own)}."
            )
        self.batch_shape = shape[: -len(own)]
        self._kept: tuple[Snapshot, Graph, Sweeps] | None = None
        self._kept_dual: Dual | None = None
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
        read.owner, couplings = type(self).__name__, self._couplings
        own, name = self.event_shape + self._per_site, self._names[0].removesuffix("s")
        fields = self._fields.expand(self._fields.shape[: -len(own)] + own)
        fields = read(fields, self._names[1], self._field_rule, len(own))[0, 0]
        fields = fields.flatten(1, len(self.event_shape))
        if self._grid is not None:
            pairs = self._grid.pairs().to(self.device)
            return Graph(
                pairs, read(couplings, name)[0, 0, :, None].expand(-1, pairs.shape[1]), fields
            )
        if couplings.layout != torch.strided:
            read.snapshot.complete = False
            pairs, above, below = _sparse_halves(couplings, read, name)
        else:
            matrix = read(couplings, name, event_dim=2)[0, 0]
            present = (matrix != 0).any(0) | all_pairs
            pairs = (present | present.T).triu(1).nonzero().T
            above, below = matrix[:, pairs[0], pairs[1]], matrix[:, pairs[1], pairs[0]]
        if read.check:
            rounding = 8 * torch.finfo(self._dtype).eps * (above.abs() + below.abs() + 0.1)
            symmetric = ((above - below).abs() <= rounding).all(1)
            cause = f"has a matrix of {self._names[0]} that is not symmetric"
            require(symmetric, cause, "Pass (J + J.mT) / 2.")
        return Graph(pairs, (above + below) / 2, fields)

    def _current(self) -> tuple[Graph, Sweeps]:
        """The present values, without a graph for gradients."""
        kept = self._kept
        if kept is None or not kept[0].is_current():
            read = Reader(self.batch_shape, check=True, device=self.device)
            real, size = torch.promote_types(self._dtype, torch.float32), self.batch_shape.numel()
            with outside_inference(), torch.no_grad():
                graph = self._read(read)
                graph.couplings, graph.fields = graph.couplings.clone(), graph.fields.clone()
                earlier = None if kept is None else kept[2]
                sweeps = Sweeps(self._agreements(graph), size, real, self._labels(), earlier)
            kept = self._kept = read.snapshot, graph, sweeps
        return kept[1], kept[2]

    def _sweeps(self) -> Sweeps:
        return self._current()[1]

    def _dual(self) -> Dual | None:
        """Of a grid that has a cold element."""
        sweeps = self._sweeps()
        if self._grid is None or sweeps.model.is_hard or not sweeps.model.pairs.numel():
            return None
        if self._kept_dual is None or self._kept_dual.primal is not sweeps:
            self._kept_dual = Dual(sweeps, self._grid)
        return self._kept_dual if self._kept_dual.is_cold.any() else None

    def _live(self) -> Graph:
        """A coupling of 0 has a gradient too, so then every pair is an edge."""
        graph, wanted = self._current()[0], self._couplings.requires_grad
        if not torch.is_grad_enabled() or not (wanted or self._fields.requires_grad):
            return graph
        return self._read(Reader(self.batch_shape, check=False, device=self.device), wanted)

    def select(self, elements: Tensor) -> Chain:
        return self._sweeps().select(elements)

    def _cost(self, numbers: int) -> float:
        return self._sweeps()._cost(numbers)

    def _log_density(self, graph: Graph, value: Tensor) -> Tensor:
        """At `(count, size, sites)`."""
        raise NotImplementedError

    def log_density(self, value: Tensor) -> Tensor:
        graph, flat = self._live(), value.reshape(len(value), -1, self._num_sites)
        width = flat.shape[1] * max(graph.pairs.shape[1], 1)
        parts = spans(len(flat), 16 * chunk_size(self.device) // width)
        logs = torch.cat([self._log_density(graph, flat[rows]) for rows in parts])
        return logs.view(len(value), *self.batch_shape)

    def log_normalizer(self) -> Tensor:
        """By enumeration, for up to 2²⁰ states. `Fill` estimates it for more."""
        if not self._enumerable:
            raise NotImplementedError("there are too many states to list. Use Fill.log_normalizer.")
        parts = listed(self._agreements(self._live()), self.batch_shape.numel())
        return torch.cat([logs.logsumexp(1) for _, logs in parts]).view(self.batch_shape)

    def _estimate(self) -> tuple[Tensor, Tensor] | None:
        if self._enumerable:
            return None
        (graph, sweeps), kept = self._current(), self._annealed
        if kept is None or not all(map(identical, vars(kept[0]).values(), vars(graph).values())):
            kept = self._annealed = graph, anneal(sweeps)
        return kept[1][0].clone(), kept[1][1]

    def _example(self) -> Tensor:
        return self._labels()[0].expand(self.event_shape).clone()

    def _states(self) -> Tensor:
        if not self._enumerable:
            return super()._states()
        codes = torch.arange(self._num_states**self._num_sites, device=self.device)
        states = states_at(codes, self._num_sites, self._num_states)
        return self._labels()[states].view(-1, *self.event_shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe

    def _size(self) -> str:
        return " × ".join(map(str, self.event_shape))


def as_tensor(value: Any, other: object) -> Tensor:
    """Numbers follow the dtype and the device of the other parameter."""
    if isinstance(value, Tensor):
        return value
    like = other if isinstance(other, Tensor) else torch.empty(0)
    dtype = like.dtype if like.is_floating_point() else torch.get_default_dtype()
    return torch.as_tensor(0.0 if value is None else value, dtype=dtype, device=like.device)


def _sparse_halves(matrix: Tensor, read: Reader, name: str) -> tuple[Tensor, Tensor, Tensor]:
    """The pairs i < j at which either J_ij or J_ji is stored, and these two, each `(1, edges)`."""
    matrix, sites = matrix.to_sparse_coo().coalesce(), len(matrix)
    values = read(matrix.values(), name, event_dim=1)[0, 0]
    row, column = matrix.indices()
    kept = (row != column).nonzero()[:, 0]
    row, column, values = row[kept], column[kept], values[:, kept]
    codes, edge = (row.minimum(column) * sites + row.maximum(column)).unique(return_inverse=True)
    halves = values.new_zeros(1, 2 * len(codes)).index_add(
        1, edge + len(codes) * (row > column), values
    )
    above, below = halves.tensor_split(2, 1)
    return torch.stack([codes // sites, codes % sites]), above, below
