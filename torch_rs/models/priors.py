"""What a prior's support really is, and the priors that we state in unconstrained coordinates.

In floats, a draw from Beta(0.001, 0.001) is 0, 1 or a wrong 0.5, and the density of Gamma(0.01, 1)
is infinite on a thousandth of its mass. Their logits and logarithms are ordinary numbers.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import pyro.distributions as pd
import torch
import torch.distributions as td
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions.constraints import Constraint
from torch.nn.functional import logsigmoid

from torch_rs.families.family import Edge, log_beta, log_standard_gamma, standard_normal
from torch_rs.readers.constraint_edges import box_of, claimed_support, per_coordinate
from torch_rs.readers.observations import before, has_own_support
from torch_rs.targets.coordinates_map import from_log_weights, simplex_logs

Extent = tuple[Edge, Edge] | Constraint | None  # a box, another set, or none that is stated

_PLAIN_WRAPPERS = (ExpandedDistribution, td.Independent, pd.Independent)
_ANGLES = (td.VonMises, pd.SineBivariateVonMises, pd.SineSkewed)
# They state their own support, and their base has the better coordinates.
_IMAGES = (td.InverseGamma, td.RelaxedBernoulli, td.LogisticNormal, pd.AffineBeta)


def core_of(prior: Any) -> Any:
    """Without the wrappers that only repeat it, or group its dimensions."""
    while type(prior) in _PLAIN_WRAPPERS:
        prior = prior.base_dist
    return prior


def extent_of(prior: Any) -> Extent:
    """An angle claims all of the line, and a mixture what its components have in common."""
    prior = core_of(prior)
    if isinstance(prior, pd.MaskedDistribution):
        return extent_of(prior.base_dist)
    if isinstance(prior, _ANGLES):
        return -math.pi, math.pi
    if isinstance(prior, pd.MaskedMixture):
        off, on = extent_of(prior.component0), extent_of(prior.component1)
        if isinstance(off, tuple) and isinstance(on, tuple):
            mask = before(vars(prior)["mask"], len(prior.event_shape))
            return torch.where(mask, on[0], off[0]), torch.where(mask, on[1], off[1])
    if isinstance(prior, td.MixtureSameFamily):
        parts, along = prior.component_distribution, -1 - len(prior.event_shape)
        if not isinstance(extent := extent_of(parts), tuple):
            return extent
        low, high = (
            outermost(end.expand(draw_shape(parts)), along) if isinstance(end, Tensor) else end
            for end, outermost in zip(extent, (torch.amin, torch.amax), strict=True)
        )
        return low, high
    support = claimed_support(prior)
    return None if support is None else box_of(support) or per_coordinate(support)


def draw_shape(prior: Any) -> torch.Size:
    return torch.Size([*prior.batch_shape, *prior.event_shape])


def as_image(prior: Any) -> tuple[Any, list[td.Transform]]:
    """The distribution whose draws give the prior's, and the transforms that they go through.

    A chain of transforms claims the last one's codomain, which may be far more than it reaches.
    """
    core = core_of(prior)
    plain = type(core).log_prob is td.TransformedDistribution.log_prob
    if not plain or (has_own_support(core) and not isinstance(core, _IMAGES)):
        return core, []
    if not all(transform.bijective for transform in core.transforms):
        return core, []
    base, transforms = as_image(core.base_dist)
    return base, [*transforms, *core.transforms]


class Form(NamedTuple):
    """Of a prior and its unconstrained coordinates. The density includes the Jacobian."""

    draw: Callable[[Any, torch.Size], Tensor] | None = None  # or else its own `sample` serves
    log_density: Callable[[Any, Tensor], Tensor] | None = None  # or else its `log_prob`


def _log_gamma(concentration: Tensor, shape: torch.Size) -> Tensor:
    return log_standard_gamma(concentration, tuple(shape), None)


def _gamma(d: Any, u: Tensor) -> Tensor:
    return d.concentration * (u + d.rate.log()) - d.rate * u.exp() - d.concentration.lgamma()


def _beta(d: Any, u: Tensor) -> Tensor:
    a, b = d.concentration1, d.concentration0
    return a * logsigmoid(u) + b * logsigmoid(-u) - log_beta(a, b)


def _dirichlet(d: Any, u: Tensor) -> Tensor:
    each = d.concentration * simplex_logs(u) - d.concentration.lgamma()
    return each.sum(-1) + d.concentration.sum(-1).lgamma()


def _draw_student(d: Any, shape: torch.Size) -> Tensor:
    log_spread = ((d.df / 2).log() - _log_gamma(d.df / 2, shape)).clamp(max=1300) / 2
    return d.loc + d.scale * standard_normal(tuple(shape), d.df, None) * log_spread.exp()


_GAMMA = Form(lambda d, shape: _log_gamma(d.concentration, shape) - d.rate.log(), _gamma)
_BY_NAME = {
    **dict.fromkeys(("Cauchy", "Exponential", "HalfCauchy", "HalfNormal", "Laplace"), Form()),
    **dict.fromkeys(("MultivariateNormal", "Normal", "Uniform"), Form()),
    **dict.fromkeys(("Bernoulli", "Binomial", "Categorical", "Poisson"), Form()),
    "NegativeBinomial": Form(),
    **dict.fromkeys(("Chi2", "Gamma"), _GAMMA),
    "Beta": Form(
        lambda d, shape: _log_gamma(d.concentration1, shape) - _log_gamma(d.concentration0, shape),
        _beta,
    ),
    "Dirichlet": Form(
        lambda d, shape: from_log_weights(_log_gamma(d.concentration, shape)), _dirichlet
    ),
    "LogNormal": Form(
        lambda d, shape: d.loc + d.scale * standard_normal(tuple(shape), d.loc, None),
        lambda d, u: d.base_dist.log_prob(u),
    ),
    "StudentT": Form(_draw_student),
}
# The priors that we can draw from. A subclass may draw otherwise, so the type must be exact.
FORMS = {getattr(library, name): form for library in (td, pd) for name, form in _BY_NAME.items()}
