"""One latent site of a Pyro model, and the map from free coordinates onto its support."""

import math
from dataclasses import dataclass
from typing import Any

import pyro.distributions as pd
import torch
import torch.distributions as td
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import constraints

from torch_rs.engine.device import WORK
from torch_rs.errors import NoDensity
from torch_rs.families.family import Edge
from torch_rs.targets.audit import audit_support
from torch_rs.targets.constraint_edges import box_of, claimed_support, per_coordinate, round_inward
from torch_rs.targets.coordinates_map import Sides, from_simplex, onto_simplex
from torch_rs.targets.wrapper_laws import law_of

# The priors whose own samplers we rely on.
_DRAWABLE = {
    getattr(library, name)
    for library in (td, pd)
    for name in (
        *("Beta", "Cauchy", "Chi2", "Dirichlet", "Exponential", "Gamma", "HalfCauchy"),
        *("HalfNormal", "InverseGamma", "Laplace", "LogNormal", "MultivariateNormal", "Normal"),
        *("StudentT", "Uniform"),
    )
}


@dataclass
class Latent:
    name: str
    shape: torch.Size
    kind: type  # of the constraint on one event or coordinate
    free_shape: torch.Size
    sides: Sides | None  # if the support is a box
    edges: list[Edge]  # infinite where they are, or where they move with other latents
    drawable: bool

    @classmethod
    def of(cls, name: str, prior: Any, like: Tensor) -> "Latent":
        support, shape = claimed_support(prior), _shape_of(prior)
        if support is None:
            raise ValueError(f"site {name!r} has a prior that states no support. Give it one.")
        if support.is_discrete:
            raise ValueError(
                f"site {name!r} is a discrete latent, and Posterior needs continuous ones. Sum it "
                "out, as MixtureSameFamily does, or use NUTS, which enumerates it."
            )
        try:
            law = law_of(prior, like)
            law.require_density()
            audit_support(law, as_density=True)
        except NoDensity as error:
            raise ValueError(f"site {name!r} has no density: {error}") from None
        kind, box, drawable = kind_of(prior), box_of(support), _is_drawable(prior)
        if box is not None:
            finite = (torch.as_tensor(edge, device=like.device).isfinite() for edge in box)
            return cls(name, shape, kind, shape, Sides(*finite), list(box), drawable)
        try:
            free_shape = torch.Size(td.biject_to(support).inverse_shape(shape))
        except NotImplementedError:
            raise ValueError(
                f"site {name!r} has the support {support}, onto which torch has no bijection. "
                "Sample free coordinates, and compute it from them."
            ) from None
        low = 0.0 if kind is type(constraints.simplex) else -math.inf
        return cls(name, shape, kind, free_shape, None, [low, math.inf], drawable)

    @property
    def size(self) -> int:
        return self.free_shape.numel()

    @property
    def on_simplex(self) -> bool:
        return self.kind is type(constraints.simplex)

    def bent(self, device: torch.device) -> Tensor:
        bent = self.sides.bent if self.sides else torch.tensor(self.on_simplex, device=device)
        return bent.expand(self.free_shape).flatten()

    def fits(self, prior: Any) -> bool:
        return (_shape_of(prior), kind_of(prior)) == (self.shape, self.kind)

    def forget_moving_edges(self, prior: Any) -> None:
        for side, edge in enumerate(box_of(prior.support) or ()):
            if not (torch.as_tensor(edge) == self.edges[side]).all():
                self.edges[side] = math.inf if side else -math.inf

    def forward(self, u: Tensor, prior: Any) -> tuple[Tensor, Tensor]:
        """The value at flat free coordinates, and the log Jacobian."""
        u = u.reshape(self.free_shape)
        if self.sides:
            x, change = self.sides.forward(u, *_ends(prior))
        elif self.on_simplex:
            x, change = onto_simplex(u)
        else:
            transform = td.biject_to(prior.support)
            x = transform(u)
            change = transform.log_abs_det_jacobian(u, x)
        return x, change.sum()

    def inverse(self, x: Tensor, prior: Any) -> Tensor:
        """For a prior that is `drawable`."""
        if self.sides is None:
            return from_simplex(x).flatten()
        return (self.sides.inverse(x, *_ends(prior)) if self.sides.bent.any() else x).flatten()

    def rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Rounding must not put a scale at 0, say."""
        low, high = (
            torch.as_tensor(edge, dtype=WORK, device=x.device).detach() for edge in self.edges
        )
        ends: Any = round_inward(low, 1, dtype, True), round_inward(high, -1, dtype, True)
        return x.to(dtype).clamp(*ends)


def kind_of(prior: Any) -> type:
    return type(per_coordinate(prior.support))


def _shape_of(prior: Any) -> torch.Size:
    return torch.Size([*prior.batch_shape, *prior.event_shape])


def _ends(prior: Any) -> tuple[Edge, Edge]:
    box = box_of(prior.support)
    assert box is not None
    return box


def _is_drawable(prior: Any) -> bool:
    while type(prior) in (ExpandedDistribution, td.Independent, pd.Independent):
        prior = prior.base_dist
    return type(prior) in _DRAWABLE
