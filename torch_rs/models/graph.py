"""A model as sites and factors, and what a pass makes of that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_rs.engine.random import Generator
from torch_rs.engine.segments import rows_of
from torch_rs.program.affine import INPUT, Affine, Linear
from torch_rs.program.builder import Builder
from torch_rs.program.dependence import entries_behind
from torch_rs.program.program import Node, Program, ancestry
from torch_rs.program.regrouping import Regrouping
from torch_rs.recording.recording import NoProof
from torch_rs.targets.unconstrained import builder_for

if TYPE_CHECKING:
    from torch_rs.models.model import Model


@dataclass(frozen=True)
class SiteFactor:
    """The log density of one site. A prior that we can draw from has an entry for each row."""

    site: str
    family: str
    plates: tuple[str, ...]
    log_density: Affine
    is_prior: bool = False
    rows: Tensor | None = None  # for each coordinate, the entry that is its prior, or else -1

    def __str__(self) -> str:
        return f"{self.site} ~ {self.family}" + "".join(f", in {plate}" for plate in self.plates)


@dataclass(eq=False)
class FactorGraph:
    """A batch of densities of one form. Its factors share the nodes of `build`.

    A point of the model is a flat vector of unconstrained coordinates, one data set after the
    other. Each batch element of a graph is a density of some of one data set's.
    """

    model: "Model"
    build: Builder
    factors: list[SiteFactor]
    coordinates: Tensor  # (size, dimension): their places in the model's point
    # Whether its priors are the law of a run forward, and with their constants
    prior: Literal["normalised", "proportional", "lost"] = "normalised"
    obstacle: str = ""  # a sentence on a pass that would fit but for a limit

    @property
    def size(self) -> int:
        return len(self.coordinates)

    @property
    def in_logs(self) -> Tensor:
        return self.model.in_logs[self.coordinates[0]]

    @property
    def levels(self) -> Tensor:
        """`(size, dimension)`: how many values a discrete coordinate has, and else 0."""
        return self.model.levels[self.coordinates]

    def total(self, factors: Sequence[SiteFactor]) -> Affine:
        parts = (factor.log_density.summed(factor.log_density.size) for factor in factors)
        return sum(parts, self.build.constant(0.0))

    @cached_property
    def program(self) -> Program:
        return self.build.finished(self.total(self.factors))

    def log_density(self, u: Tensor) -> Tensor:
        """Of each data set, at the model's points `(count, all coordinates)`."""
        return self.by_data_set(self.program(u[:, self.coordinates]))

    def by_data_set(self, values: Tensor) -> Tensor:
        """Sums `(count, size)` to `(count, *the model's batch shape)`."""
        if self.model.size == 1:
            return values.sum(1)
        owners = self.coordinates[:, 0] // self.model.dimension
        return values.new_zeros(len(values), self.model.size).index_add_(1, owners, values)

    def columns_by_site(self) -> dict[str, Tensor]:
        """For each latent site, which of its coordinates belong to that."""
        sites = self.model.site_of(self.coordinates[0])
        return {name: sites == place for place, name in enumerate(self.model.latents)}

    def needed(self, expressions: list[Affine]) -> dict[int, Tensor]:
        """The entries of each node, and the coordinates, that some element's expressions need."""
        found = {
            n: mask.any(0) for n, mask in entries_behind(self.build.nodes, expressions).items()
        }
        return {INPUT: torch.zeros_like(self.in_logs)} | found

    def latents_of(self, factor: SiteFactor) -> list[str]:
        """Those that it depends on."""
        return self.model.sites_at(self.coordinates[0, self.needed([factor.log_density])[INPUT]])

    def integrated(self, removed: Tensor, log_density: Affine, law: "Conditional") -> "Reduced":
        """With one factor for all, which is free of the `removed` coordinates."""
        sites = ", ".join(self.model.sites_at(self.coordinates[0, removed]))
        factor = SiteFactor(f"the rest, without {sites}", "its marginal", (), log_density)
        return replace(self, factors=[factor], prior="lost").without(removed, law)

    def without(self, removed: Tensor, law: "Conditional") -> "Reduced":
        """For the coordinates that its factors no longer need."""
        sites = [("", self.model.sites_at(self.coordinates[0, removed]))]
        if removed.all():
            return Reduced([], self.log_density(self.model.points[:1])[0], [law], sites)
        columns = (~removed).nonzero()[:, 0]
        needed = self.needed([factor.log_density for factor in self.factors])
        needed[INPUT] = torch.zeros_like(self.in_logs).index_fill(0, columns, True)
        groups = {number: mask.long() - 1 for number, mask in needed.items()}
        new, factors = Regrouping(self.build, self.size, groups, columns[None]), []
        for factor in self.factors:
            rows = torch.arange(factor.log_density.size, device=columns.device)[None]
            own = None if factor.rows is None else factor.rows[columns]
            factors.append(
                replace(factor, log_density=new.rows(factor.log_density, rows), rows=own)
            )
        rest = FactorGraph(self.model, new.build, factors, self.coordinates[:, columns], self.prior)
        return Reduced([rest], 0.0, [law], sites)

    def take(self, elements: Tensor, free: Tensor, fixed: Tensor) -> "FactorGraph":
        """Some elements, which may repeat, as densities of the coordinates in `free`.

        `fixed` has the values of the others, and 0 for these.
        """
        build, nodes = builder_for(self.in_logs[free]), self.build.nodes

        def own(x: Affine) -> Affine:
            return x.map(lambda tensor: rows_of(tensor, elements))

        sums = [own(self.total([factor])) for factor in self.factors]
        nodes = {
            n: Node(nodes[n].rule, tuple(map(own, nodes[n].args))) for n in ancestry(nodes, sums)
        }
        places = torch.arange(len(self.in_logs), device=free.device)[:, None] == free
        unknown = Affine(fixed, {INPUT: Linear(places[None].to(fixed), None, len(free))})
        pairs = zip(self.factors, build.rebuilt(nodes, sums, unknown), strict=True)
        factors = [replace(factor, log_density=density, rows=None) for factor, density in pairs]
        return FactorGraph(self.model, build, factors, self.coordinates[elements][:, free], "lost")

    def __str__(self) -> str:
        return "; ".join(
            f"{f} | {', '.join(self.latents_of(f))}" for f in self.factors if f.log_density.terms
        )


class Conditional(Protocol):
    """The law of the coordinates that a pass has removed, given all that it has left."""

    def draw(self, u: Tensor, generator: Generator) -> None:
        """Fill them in, in the model's points `(count, all coordinates)`."""

    def log_density(self, u: Tensor) -> Tensor:
        """Normalised, of each data set."""


class Reduced(NamedTuple):
    """The density is that of all `graphs`, times the constant, times that of all `conditionals`."""

    graphs: list[FactorGraph]
    log_constant: Tensor | float = 0.0
    conditionals: Sequence[Conditional] = ()  # to be drawn from the last
    removed: Sequence[tuple[str, list[str]]] = ()  # a pass, and the sites that it has taken from


class TooDense(NoProof):
    """A pass would fit but for a limit. Its text is a sentence."""
