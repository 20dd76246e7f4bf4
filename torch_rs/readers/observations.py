"""The log density of observations, in a form whose tails can be bounded.

torch clamps probabilities, which levels off a likelihood's tails, and writes some densities with
kinks that hide their concavity. These formulas are the same densities without either.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

import pyro.distributions as pd
import torch
import torch.distributions as td
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import binary_cross_entropy_with_logits, logsigmoid

from torch_rs.engine.device import under_torch_func, unexpanded
from torch_rs.families.composite import sum_last
from torch_rs.readers.constraint_edges import (
    claimed_support,
    hull_of,
    is_strict,
    per_coordinate,
    satisfies,
)
from torch_rs.readers.known_families import given
from torch_rs.readers.newer_families import GeneralizedPareto
from torch_rs.readers.subclasses import Ancestors
from torch_rs.readers.transform_laws import steps_of

with torch.inference_mode(False):  # it says "in the support", with no check to pay for
    ALWAYS = torch.ones((), dtype=torch.bool, device="cpu")


def before(mask: Any, dims: int) -> Any:
    """A mask, or None, in front of so many more dimensions."""
    return None if mask is None else mask[(..., *[None] * dims)]


def observe(
    d: Any, value: Tensor, mask: Tensor | bool | None = None, mapped_onto: bool = False
) -> tuple[Tensor, Tensor]:
    """The log density of each value, and whether it is in the support. It is 0 off the `mask`.

    A value that was `mapped_onto` the support that `d` claims needs no check against that.
    """
    lineage, event_dim = _ancestors(d), len(d.event_shape)
    kind = lineage.ancestor if lineage.same_density else None
    if mask is False:
        zeros = torch.zeros(
            torch.broadcast_shapes(d.batch_shape, value.shape[: value.dim() - event_dim]),
            device=value.device,
        )
        return zeros, zeros == 0
    mask = None if mask is True else mask
    if kind is pd.NanMaskedNormal:
        mask = value.isfinite() if mask is None else mask & value.isfinite()
    if kind is ExpandedDistribution:
        values, inside = observe(d.base_dist, value, mask, mapped_onto)
        return values.expand(torch.broadcast_shapes(values.shape, d.batch_shape)), inside
    if kind is pd.MaskedDistribution:
        both = d._mask if mask is None or d._mask is False else mask & d._mask
        return observe(d.base_dist, value, both, mapped_onto)
    if kind is td.Independent:
        dims = d.reinterpreted_batch_ndims
        values, inside = observe(d.base_dist, value, before(mask, dims), mapped_onto)
        inside = inside if inside is ALWAYS else _all_last(inside.expand(values.shape), dims)
        return sum_last(values, dims), inside
    if kind is pd.MaskedMixture:
        masks = (~d.mask, d.mask) if mask is None else (mask & ~d.mask, mask & d.mask)
        off, on = map(observe, (d.component0, d.component1), (value, value), masks)
        return off[0] + on[0], off[1] & on[1]
    if kind is td.MixtureSameFamily:
        each = None if mask is None else mask[..., None]
        values, inside = observe(d.component_distribution, value.unsqueeze(-1 - event_dim), each)
        total = (
            torch.where(inside, values, -math.inf) + _log_weights(d.mixture_distribution)
        ).logsumexp(-1)
        return total if mask is None else torch.where(mask, total, 0.0), inside.any(-1)
    support = claimed_support(d)
    if kind is pd.Delta and value is d.v:  # as after a reparametrisation
        values, mapped_onto = d.log_density, True
    else:
        if mask is not None:
            value = torch.where(before(mask, event_dim), value, _filler(support, value))
        values = _DENSITIES[kind](d, value) if kind in _DENSITIES else d.log_prob(value)
    if mapped_onto or kind is pd.NanMaskedMultivariateNormal:
        inside = ALWAYS
    else:
        inside = _is_in(support or constraints.real, value, event_dim)
    if isinstance(d, td.TransformedDistribution) and not has_own_support(d):
        inside = inside & _inside_the_base(d, value)
    return (values, inside) if mask is None else (torch.where(mask, values, 0.0), inside | ~mask)


def has_own_support(d: Any) -> bool:
    return inspect.getattr_static(d, "support") is not vars(td.TransformedDistribution)["support"]


def _is_in(support: Any, value: Tensor, event_dim: int) -> Tensor:
    """torch counts an infinity as real. It also holds float32 data to float64's tolerance."""
    inside = support.check(value.float() if is_strict(support) else value)
    if inside.dim() >= value.dim() - support.event_dim:  # or else it has judged whole events
        inside = _all_last(inside, event_dim - support.event_dim)
    return inside if support.is_discrete else inside & _all_last(value.abs() != math.inf, event_dim)


def _inside_the_base(d: Any, value: Tensor) -> Tensor:
    """Each step of a chain has its own codomain, outside which its inverse may still be finite."""
    inside, event_dim = ALWAYS, len(d.event_shape)
    steps = list(steps_of(d.transforms))
    for place, transform in reversed(list(enumerate(steps))):
        if per_coordinate(transform.codomain) is not constraints.real:
            inside = inside & satisfies(transform.codomain, value, event_dim)
        bounded = [d.base_dist, *steps[:place]]
        if not any(map(_is_bounded, bounded)):
            return inside
        value = transform.inv(value)
        event_dim += transform.domain.event_dim - transform.codomain.event_dim
    rest = observe(d.base_dist, value)[1]
    return inside & _all_last(rest, len(d.base_dist.batch_shape) - len(d.batch_shape))


def _is_bounded(part: Any) -> bool:
    """Whether a transform or a distribution may leave out some real values."""
    if isinstance(part, td.Transform):
        return per_coordinate(part.codomain) is not constraints.real
    while isinstance(part, ExpandedDistribution | pd.MaskedDistribution | td.Independent):
        part = part.base_dist
    if isinstance(part, td.TransformedDistribution) and not has_own_support(part):
        return any(map(_is_bounded, (part.base_dist, *steps_of(part.transforms))))
    return per_coordinate(claimed_support(part) or constraints.real) is not constraints.real


def _all_last(flags: Tensor, dims: int) -> Tensor:
    return flags.flatten(-dims).all(-1) if dims > 0 else flags


def _filler(support: Any, value: Tensor) -> Tensor:
    """Stands for a masked value, which may be NaN."""
    (low, high), zeros = hull_of(support), torch.zeros_like(value)
    has_low, has_high = (isinstance(end, Tensor) or math.isfinite(end) for end in (low, high))
    if getattr(support, "is_discrete", False):
        return zeros + low if has_low else zeros
    if support is not None and (support.event_dim or not value.is_floating_point()):
        return torch.where(value == value, value, zeros)
    if has_low:
        return zeros + ((low + high) / 2 if has_high else low + 1)
    return zeros + high - 1 if has_high else zeros


def _log_odds(d: Any) -> tuple[Tensor, Tensor]:
    if given(d, "probs", "logits") == "logits":
        return logsigmoid(d.logits), logsigmoid(-d.logits)
    return d.probs.log(), (-d.probs).log1p()


def _trials(d: Any, successes: Tensor | float, failures: Tensor | float) -> Tensor:
    if given(d, "probs", "logits") == "probs":
        return torch.xlogy(successes, d.probs) + torch.special.xlog1py(failures, -d.probs)
    log_success, log_failure = _log_odds(d)
    return successes * log_success + failures * log_failure


def _log_weights(d: Any) -> Tensor:
    """An expanded copy that holds both has forgotten which was given. Its logits may be clamped."""
    first = next(name for name in vars(d) if name in ("probs", "logits"))
    return d.logits if first == "logits" else d.probs.log()


def _bernoulli(d: Any, y: Tensor) -> Tensor:
    if given(d, "probs", "logits") == "probs":
        return _trials(d, y, 1 - y)
    logits, y = torch.broadcast_tensors(d.logits, y.to(d.logits.dtype))
    if under_torch_func():  # which would take the cross-entropy apart
        return y * logsigmoid(logits) + (1 - y) * logsigmoid(-logits)
    return -binary_cross_entropy_with_logits(logits, y, reduction="none")


def _binomial(d: Any, y: Tensor) -> Tensor:
    n = d.total_count.to(y.dtype) if y.is_floating_point() else d.total_count
    return _trials(d, y, n - y) + (n + 1).lgamma() - (y + 1).lgamma() - (n - y + 1).lgamma()


def _negative_binomial(d: Any, y: Tensor) -> Tensor:
    n = d.total_count
    return _trials(d, y, n) + (n + y).lgamma() - (y + 1).lgamma() - n.lgamma()


def _gamma_poisson(d: Any, y: Tensor) -> Tensor:
    n, logits = d.concentration, -d.rate.log()
    counts = (n + y).lgamma() - (y + 1).lgamma() - n.lgamma()
    return y * logsigmoid(logits) + n * logsigmoid(-logits) + counts


def _entry(weights: Tensor, y: Tensor) -> Tensor:
    index = y.nan_to_num().clamp(0, weights.shape[-1] - 1).long()[..., None]
    index, weights = torch.broadcast_tensors(index, weights)
    return weights.gather(-1, index[..., :1])[..., 0]


def _ordered_logistic(d: Any, y: Tensor) -> Tensor:
    """sigmoid(b) - sigmoid(a) = sigmoid(b) sigmoid(-a) (1 - exp(a - b))."""
    cuts = unexpanded(d.cutpoints, 1)
    gaps = (-torch.expm1(cuts[..., :-1] - cuts[..., 1:])).log()
    gaps = torch.cat([none := torch.zeros_like(cuts[..., :1]), gaps, none], -1)
    above, below = (_entry(cuts, y - k) - d.predictor for k in (0, 1))
    ends = torch.where(y < cuts.shape[-1], logsigmoid(above), 0.0)
    return ends + torch.where(y > 0, logsigmoid(-below), 0.0) + _entry(gaps, y)


def _multinomial(d: Any, y: Tensor) -> Tensor:
    terms = torch.where(y == 0, 0.0, y * _log_weights(d._categorical))
    return (terms - (y + 1).lgamma()).sum(-1) + (y.sum(-1) + 1).lgamma()


def _one_hot(d: Any, y: Tensor) -> Tensor:
    return torch.where(y == 0, 0.0, _log_weights(d._categorical)).sum(-1)


def _continuous_bernoulli(d: Any, y: Tensor) -> Tensor:
    log_success, log_failure = _log_odds(d)
    logits = d.logits if given(d, "probs", "logits") == "logits" else log_success - log_failure
    size = logits.abs().clamp(min=0.1)
    series = logits / 2 + logits**2 / 24 - logits**4 / 2880 + logits**6 / 181440
    general = logits.relu() + (-torch.expm1(-size)).log() - size.log()
    return logits * y - torch.where(logits.abs() < 0.1, series, general)


def _weibull(d: Any, y: Tensor) -> Tensor:
    log_hazard = d.concentration * (y.log() - d.scale.log())
    return d.concentration.log() - y.log() + log_hazard - log_hazard.exp()


def _kumaraswamy(d: Any, y: Tensor) -> Tensor:
    a, b = d.concentration1, d.concentration0
    return a.log() + b.log() + (a - 1) * y.log() + (b - 1) * (-torch.expm1(a * y.log())).log()


def _von_mises(d: Any, y: Tensor) -> Tensor:
    kappa = d.concentration
    return kappa * ((y - d.loc).cos() - 1) - torch.special.i0e(kappa).log() - math.log(2 * math.pi)


def _generalized_pareto(d: Any, y: Tensor) -> Tensor:
    z, shape = (y - d.loc) / d.scale, d.concentration
    u, small = shape * z, (shape * z).abs() < 1e-3
    series = z * (1 - u / 2 + u**2 / 3 - u**3 / 4)
    general = u.log1p() / torch.where(small, 1.0, shape)
    return -d.scale.log() - u.log1p() - torch.where(small, series, general)


_DENSITIES: dict[Any, Callable[[Any, Tensor], Tensor]] = {
    td.Bernoulli: _bernoulli,
    td.Binomial: _binomial,
    td.Categorical: lambda d, y: _entry(_log_weights(d), y),
    td.ContinuousBernoulli: _continuous_bernoulli,
    GeneralizedPareto: _generalized_pareto,
    td.Geometric: lambda d, y: _trials(d, 1.0, y),
    td.Kumaraswamy: _kumaraswamy,
    td.Multinomial: _multinomial,
    td.NegativeBinomial: _negative_binomial,
    td.OneHotCategorical: _one_hot,
    td.Pareto: lambda d, y: d.alpha.log() + d.alpha * (d.scale.log() - y.log()) - y.log(),
    td.Uniform: lambda d, y: 0 * y - (d.high - d.low).log(),
    td.VonMises: _von_mises,
    td.Weibull: _weibull,
    pd.GammaPoisson: _gamma_poisson,
    pd.OrderedLogistic: _ordered_logistic,
    pd.NanMaskedNormal: td.Normal.log_prob,
    pd.Logistic: lambda d, y: (
        logsigmoid(z := (y - d.loc) / d.scale) + logsigmoid(-z) - d.scale.log()
    ),
}
_WRAPPERS = (ExpandedDistribution, pd.MaskedDistribution, td.Independent, td.MixtureSameFamily)
_SPECIAL = (pd.Delta, pd.MaskedMixture, pd.NanMaskedMultivariateNormal)
_ancestors = Ancestors({*_DENSITIES, *_WRAPPERS, *_SPECIAL})
