"""The Ising model on any graph."""

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_rs.chains.agreements import Agreements
from torch_rs.chains.graph_model import Graph, GraphModel
from torch_rs.chains.grid import Grid
from torch_rs.engine.device import WORK, untraced


class Spins(constraints.Constraint):
    is_discrete = True

    def check(self, value: Tensor) -> Tensor:
        return value.abs() == 1

    def __repr__(self) -> str:
        return "Spins()"


class Ising(GraphModel):
    """Spins ±1 with density proportional to exp(Σ_{i<j} J_ij s_i s_j + Σ_i h_i s_i).

    A sweep costs in proportion to the sites and the non-zero couplings. With up to 20 spins, or
    as a `grid` without frustration or a field, it can be sampled at any temperature.

    Args:
        couplings: The symmetric J, `(*batch, n, n)`, or a sparse `(n, n)`. Its diagonal is ignored.
        fields: h, which broadcasts to `(*batch, n)`.

    Examples:
        >>> triangle = rs.Fill(rs.Ising(torch.eye(3) - 1))
        >>> triangle.sample((4,)).shape, triangle.log_normalizer
        (torch.Size([4, 3]), tensor(2.7978))
    """

    _remedy = (
        "Any model of up to 20 spins can be sampled, and so can an Ising.grid at any temperature, "
        "unless it is frustrated or has a field that neither is weak nor decides the spins. Other "
        "models need weaker couplings. If they are nearly weak enough, raise max_steps."
    )

    @untraced()
    def __init__(self, couplings: Tensor, fields: Tensor | float | None = None) -> None:
        self._recipe = type(self), (couplings, fields)
        self._on_matrix(couplings, fields)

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
        chain = cls.__new__(cls)
        chain._recipe = cls.grid, (rows, cols, coupling, field, periodic)
        return chain._on_grid(Grid.of(rows, cols, periodic), coupling, field)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.independent(Spins(), len(self.event_shape))

    def _labels(self) -> Tensor:
        return torch.arange(-1, 2, 2, dtype=self._dtype, device=self.device)

    def _agreements(self, graph: Graph) -> Agreements:
        fields = torch.stack([-graph.fields, graph.fields], -1)
        return Agreements(graph.pairs, 2 * graph.couplings, fields, -graph.couplings.sum(1))

    def _log_density(self, graph: Graph, value: Tensor) -> Tensor:
        spins = value.to(WORK)
        products = spins[..., graph.pairs[0]] * spins[..., graph.pairs[1]]
        return (products * graph.couplings).sum(-1) + (spins * graph.fields).sum(-1)

    def __repr__(self) -> str:
        return f"Ising({self._size()} spins)"
