"""Discrete latents as real coordinates, so that a model's point stays one vector of reals.

The whole numbers from `low` to `high` are the floors of (low, high + 1), onto which a coordinate is
mapped as for any interval. Its density is then level in each value's cell. With finitely many
values, its `levels`, the cells are equal parts of the coordinate's sigmoid.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from pyro.distributions import MaskedDistribution
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from torch_rs.engine.random import drawing_privately
from torch_rs.models.priors import core_of, draw_shape, extent_of
from torch_rs.targets.coordinates_map import Sides


@dataclass(frozen=True)
class WholeNumbers:
    dtype: torch.dtype  # that the prior's draws have
    levels: Tensor  # of each coordinate, in their shape; it may be infinite
    width: int  # of a one-hot value, or else 0

    @classmethod
    def of(cls, name: str, prior: Any, like: Tensor) -> "WholeNumbers":
        extent, shape = extent_of(prior), draw_shape(prior)
        width = shape[-1] if extent is constraints.one_hot else 0
        core = core_of(prior)
        core = core_of(core.base_dist) if isinstance(core, MaskedDistribution) else core
        # A vector may claim a box of which it takes only some points, as a spanning tree does.
        if not (width or (isinstance(extent, tuple) and not core.event_shape)):
            raise ValueError(
                f"site {name!r} is a discrete latent whose support is no range of whole numbers. "
                "Sample such numbers, as by Categorical, and compute it from them."
            )
        try:
            with drawing_privately():
                dtype = core_of(prior).sample().dtype
        except (NotImplementedError, RuntimeError, ValueError):
            dtype = like.dtype
        low, high = cls(dtype, like, width).ends(prior, like.double())
        return cls(dtype, (high - low).expand(shape[:-1] if width else shape), width)

    def ends(self, prior: Any, like: Tensor) -> tuple[Tensor, Tensor]:
        """Of the interval whose floors are its values."""
        extent: Any = (0, self.width - 1) if self.width else extent_of(prior)
        low, high = (torch.as_tensor(end, dtype=like.dtype, device=like.device) for end in extent)
        return low.ceil(), high.floor() + 1

    def value(self, u: Tensor, prior: Any, sides: Sides) -> tuple[Tensor, Tensor]:
        """With the log Jacobian of each coordinate."""
        low, high = self.ends(prior, u)
        x, change = sides.forward(u, low, high)
        value = x.floor().minimum(high - 1)
        if self.width:
            value = (value[..., None] == torch.arange(self.width, device=u.device)).to(u.dtype)
        return value if self.dtype.is_floating_point else value.to(self.dtype), change


def middle_of(place: Tensor, levels: Tensor) -> Tensor:
    """The coordinate in the middle of a cell, which is counted from 0."""
    return ((place.minimum(levels - 1) + 0.5) / levels).logit()


def cell_of(u: Tensor, levels: Tensor) -> Tensor:
    return (u.sigmoid() * levels).floor().minimum(levels - 1)


def within_cell(u: Tensor, levels: Tensor) -> Tensor:
    """The log density of a coordinate, given its cell."""
    return levels.log() + logsigmoid(u) + logsigmoid(-u)


def is_finite(levels: Tensor) -> Tensor:
    """A continuous coordinate has 0 levels."""
    return (levels > 0) & (levels < math.inf)
