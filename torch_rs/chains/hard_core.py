"""The hard-core model on any graph."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_rs.chains.agreements import FORBIDDEN, Agreements
from torch_rs.chains.graph_model import Graph, GraphModel
from torch_rs.chains.grid import Grid
from torch_rs.engine.device import untraced


class HardCore(GraphModel):
    """Zeros and ones with no two neighbours both 1, and density proportional to Π activity_i^s_i.

    The draws are floats, as a Bernoulli's are. `log_prob` is -inf where two neighbours are 1.

    Args:
        adjacency: Symmetric and not zero at the neighbours: `(*batch, n, n)`, or a sparse `(n, n)`.
            Its diagonal is ignored.
        activity: Positive. It broadcasts to `(*batch, n)`.

    Examples:
        >>> rs.Fill(rs.HardCore.grid(4, 4, 1.0)).log_normalizer.exp().round()
        tensor(1234.)
    """

    _names, _field_rule = ("adjacency", "activity"), "positive and finite"
    _remedy = (
        "Any model of up to 20 sites can be sampled. Larger ones need a lower activity, the more "
        "so the more neighbours a site has. If it is nearly low enough, raise max_steps."
    )

    @untraced()
    def __init__(self, adjacency: Tensor, activity: Tensor | float) -> None:
        self._recipe = type(self), (adjacency, activity)
        self._on_matrix(adjacency, activity)

    @classmethod
    @untraced()
    def grid(
        cls, rows: int, cols: int, activity: Tensor | float, periodic: bool = False
    ) -> "HardCore":
        """Nearest neighbours on a grid, with event shape `(rows, cols)`.

        Args:
            rows: At least 1.
            cols: At least 1.
            activity: `(*batch, rows, cols)` gives each site its own, and either size may be 1.
                Any other shape is a batch of uniform ones.
            periodic: Whether the sides join.
        """
        chain = cls.__new__(cls)
        chain._recipe = cls.grid, (rows, cols, activity, periodic)
        return chain._on_grid(Grid.of(rows, cols, periodic), 1.0, activity)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.independent(constraints.boolean, len(self.event_shape))

    def _labels(self) -> Tensor:
        return torch.arange(2, dtype=self._dtype, device=self.device)

    def _agreements(self, graph: Graph) -> Agreements:
        fields = torch.nn.functional.pad(graph.fields.log()[..., None], (1, 0))
        couplings = (graph.couplings != 0).to(fields) * FORBIDDEN
        return Agreements(graph.pairs, couplings, fields, fields.new_zeros(1), is_hard=True)

    def _log_density(self, graph: Graph, value: Tensor) -> Tensor:
        taken = value != 0
        clash = taken[..., graph.pairs[0]] & taken[..., graph.pairs[1]] & (graph.couplings != 0)
        return (taken * graph.fields.log()).sum(-1).masked_fill(clash.any(-1), -math.inf)

    def __repr__(self) -> str:
        return f"HardCore({self._size()} sites)"
