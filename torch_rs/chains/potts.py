"""The Potts model on any graph."""

import operator
from functools import partial

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_rs.chains.agreements import Agreements
from torch_rs.chains.graph_model import Graph, GraphModel
from torch_rs.chains.grid import Grid
from torch_rs.engine.device import untraced

_MOST_STATES = 256  # since a path takes a byte for each site


class Potts(GraphModel):
    """States 0 to q - 1, with density proportional to exp(Σ_{i<j} J_ij [s_i = s_j] + Σ_i h_i(s_i)).

    The draws are int64. With two states it is the Ising model with half of these couplings.

    Args:
        couplings: The symmetric J, `(*batch, n, n)`, or a sparse `(n, n)`. Its diagonal is ignored.
        num_states: q, from 2 to 256.
        fields: h, which broadcasts to `(*batch, n, q)`.

    Examples:
        >>> torus = rs.Fill(rs.Potts.grid(3, 3, 0.5, 3, periodic=True))
        >>> torus.sample((4,)).shape, torus.log_normalizer
        (torch.Size([4, 3, 3]), tensor(13.5171))
    """

    _remedy = (
        "Any model of up to 2²⁰ states can be sampled, and so can a Potts.grid with a positive "
        "coupling well above or below the critical log(1 + √q). Other models need weaker "
        "couplings or stronger fields. If they nearly have those, raise max_steps."
    )

    @untraced()
    def __init__(self, couplings: Tensor, num_states: int, fields: Tensor | None = None) -> None:
        self._recipe = type(self), (couplings, num_states, fields)
        self._take_states(num_states)
        self._on_matrix(couplings, fields)

    @classmethod
    @untraced()
    def grid(
        cls,
        rows: int,
        cols: int,
        coupling: Tensor | float,
        num_states: int,
        periodic: bool = False,
        *,
        fields: Tensor | None = None,
    ) -> "Potts":
        """Nearest neighbours on a grid, with event shape `(rows, cols)`.

        Args:
            rows: At least 1.
            cols: At least 1.
            coupling: The strength of every bond; its shape is the batch's.
            num_states: q.
            periodic: Whether the sides join. A side of 2 then has double bonds.
            fields: They broadcast to `(*batch, rows, cols, q)`.
        """
        chain = cls.__new__(cls)
        chain._recipe = (
            partial(cls.grid, fields=fields),
            (rows, cols, coupling, num_states, periodic),
        )
        chain._take_states(num_states)
        return chain._on_grid(Grid.of(rows, cols, periodic), coupling, fields)

    def _take_states(self, num_states: int) -> None:
        if not 2 <= operator.index(num_states) <= _MOST_STATES:
            raise ValueError(f"num_states must be from 2 to {_MOST_STATES}, not {num_states}.")
        self._num_states, self._per_site = int(num_states), torch.Size([int(num_states)])

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        each = constraints.integer_interval(0, self._num_states - 1)
        return constraints.independent(each, len(self.event_shape))

    def _real_dtype(self) -> torch.dtype:
        return self._dtype

    def _labels(self) -> Tensor:
        return torch.arange(self._num_states, device=self.device)

    def _agreements(self, graph: Graph) -> Agreements:
        return Agreements(graph.pairs, graph.couplings, graph.fields, graph.fields.new_zeros(1))

    def _log_density(self, graph: Graph, value: Tensor) -> Tensor:
        agree = value[..., graph.pairs[0]] == value[..., graph.pairs[1]]
        fields = graph.fields.expand(value.shape[1], -1, -1)
        own = fields.gather(2, value.long().permute(1, 2, 0))
        return (agree * graph.couplings).sum(-1) + own.sum(1).T

    def __repr__(self) -> str:
        return f"Potts({self._size()} sites, {self._num_states} states)"
