"""The prior of a part's coordinates, as a proposal."""

from dataclasses import replace
from functools import cached_property

from torch import Tensor

from torch_rs.engine.random import Generator
from torch_rs.models.forward import Forward
from torch_rs.models.graph import FactorGraph
from torch_rs.models.model import Model
from torch_rs.program.affine import INPUT
from torch_rs.program.program import Program
from torch_rs.targets.unconstrained import Prior


class BlockPrior(Prior):
    def __init__(
        self, model: Model, graph: FactorGraph | None, coordinates: Tensor, state: str
    ) -> None:
        self._model, self._graph, self._coordinates = model, graph, coordinates
        self.is_normalised, self.is_factor = state == "normalised", state != "lost"

    @cached_property
    def likelihood(self) -> Program:  # type: ignore[override]
        graph = self._graph
        assert graph is not None
        return graph.build.program(graph.total([f for f in graph.factors if not f.is_prior]))

    @cached_property
    def density(self) -> Program | None:  # type: ignore[override]
        """If it is one block of whole sites, whose priors need no other coordinates."""
        whole, places = self._model.graph, self._coordinates[0]
        if whole is None or max(whole.size, len(self._coordinates)) > 1 or self.cost is None:
            return None
        sites = self._model.sites_at(places)
        priors = replace(whole, factors=[f for f in whole.factors if f.site in sites])
        needed = priors.needed([factor.log_density for factor in priors.factors])[INPUT]
        size = sum(self._model.latents[name].size for name in sites)
        if size > len(places) or needed.index_fill(0, places, False).any():
            return None
        return priors.take(places[:1] * 0, places, 0 * self._model.points[:1]).program

    @cached_property
    def _forward(self) -> Forward | None:
        if not self.is_factor and len(self._coordinates) > 1:  # strata repeat their coordinates
            return None
        return self._model.forward(self._coordinates.flatten())

    @property
    def cost(self) -> float | None:
        forward = self._forward
        return None if forward is None else max(1.0, forward.width / 4 / len(self._coordinates))

    def draw(self, count: int, generator: Generator) -> Tensor:
        assert self._forward is not None
        u = self._forward.draw(self._model.points[0].expand(count, -1), generator)
        return u.view(count, *self._coordinates.shape)
