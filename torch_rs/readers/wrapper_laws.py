"""From any distribution to its `Law`, with one rule for each wrapper of torch and Pyro.

Their own `support`, `log_prob` and `cdf` are often wrong: a mixture claims the intersection of its
components' supports, and a chain of transforms the last one's codomain. So we call only the
innermost distributions, and those only inside their supports.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pyro.distributions as pd
import torch
import torch.distributions as td
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from torch_rs.engine.random import drawing_privately
from torch_rs.engine.thread_state import is_recorded
from torch_rs.engine.validation import Unvalidated
from torch_rs.errors import OutOfRange
from torch_rs.families.composite import sum_last
from torch_rs.families.family import Edge, Flag, either, larger, log_add, log_sum, smaller
from torch_rs.readers.constraint_edges import box_of, claimed_support, hull_of, satisfies
from torch_rs.readers.constraints import Satisfying, over_events
from torch_rs.readers.held_tensors import held_tensors
from torch_rs.readers.known_families import KNOWN_FAMILIES, given
from torch_rs.readers.law import Law, only_where
from torch_rs.readers.subclasses import Ancestors
from torch_rs.readers.transform_laws import image_of, is_known, steps_of
from torch_rs.readers.user_density import moved_into

_DRAW_IT = "Constrained(base, condition) draws from it without a density."


@dataclass(frozen=True)
class Reading:
    like: Tensor  # has the device of the draws
    periodic: bool = False  # whether an angle's density repeats, as when only log_prob is given

    def __call__(self, d: Any) -> Law:
        """The law of `d`, as its parameters are now."""
        lineage = _ancestors(d)
        if lineage.ancestor is None:
            return _own_word(d, claimed_support(d))
        law = _RULES[lineage.ancestor](d, self)
        if lineage.same_density and lineage.same_draws:
            return law
        if "support" in lineage.overridden:
            return _own_word(d, claimed_support(d), lineage.overridden)
        return _own_word(d, None, lineage.overridden, replace(law, flaw=None))

    def zeros(self, shape: torch.Size) -> Tensor:
        return self.like.new_zeros(shape, dtype=torch.float64)


def law_of(distribution: Any, like: Tensor, periodic: bool = False) -> Law:
    return Reading(like, periodic)(distribution)


def sample_from(distribution: Any, shape: tuple[int, ...]) -> Tensor:
    try:
        with torch.no_grad():
            return distribution.sample(torch.Size(shape))
    except NotImplementedError as error:
        raise NotImplementedError(
            f"{type(distribution).__name__} cannot draw a sample of shape {shape}. "
            "Pass its log_prob to Rejection, with another proposal."
        ) from error


def example_of(distribution: Any) -> Tensor:
    """One draw, which leaves the random state as it was. It is all that tells us the device."""
    name = type(distribution).__name__
    if not math.prod(distribution.event_shape):
        raise ValueError(f"{name} has no values to draw. Use pyro.factor for a constant.")
    inner = distribution
    while isinstance(inner, td.Independent | pd.MaskedDistribution):
        inner = inner.base_dist
    if isinstance(inner, pd.ImproperUniform):
        like = next(iter(held_tensors(inner)), torch.zeros(()))
        nowhere = torch.full(inner.shape(), math.nan, device=like.device)
        return moved_into(inner.support, nowhere, inner.event_dim).expand(
            distribution.batch_shape + distribution.event_shape
        )
    try:
        with drawing_privately():
            return sample_from(distribution, ())
    except RuntimeError:
        if all(tensor.isfinite().all() for tensor in held_tensors(distribution)):
            raise
        cause = f"has a parameter of {name} that is not finite"
        raise OutOfRange(ValueError, cause, "Check where it comes from.") from None


def _claimed(d: Any, support: constraints.Constraint | None, frame: Law | None = None) -> Law:
    """`d` as it describes itself, or with the support of `frame`."""
    event_dim = len(d.event_shape)
    if frame is not None:
        law = replace(frame, cdf=None, icdf=None, unproven=())
    else:
        discrete = support is not None and support.is_discrete
        law = Law(torch.zeros_like, *hull_of(support), discrete)
        if support is not None and event_dim and box_of(support) is None:
            law.constraint = support = _judging_events(support, d)
            law.example = functools.partial(example_of, d)

    def log_prob(x: Tensor) -> Tensor:
        by_ends = support is None or (law.discrete and box_of(support) and is_recorded(x))
        inside = law.holds(x, event_dim) if by_ends else satisfies(support, x, event_dim)  # type: ignore[arg-type]
        if law.constraint is None and box_of(support) is not None:
            substitute = functools.partial(law.inner_point, x)
        else:
            substitute = functools.partial(example_of, d)
        return only_where(inside, d.log_prob, x, substitute, event_dim)

    law.log_prob = log_prob
    return law


def _judging_events(support: constraints.Constraint, d: Any) -> constraints.Constraint:
    """Some of Pyro's constraints say that they judge coordinates, and judge whole events."""
    event_dim = len(d.event_shape)
    if support.event_dim < event_dim and support.check(example_of(d)).dim() == len(d.batch_shape):
        return Satisfying(constraints.independent(constraints.real, event_dim), support.check)
    return over_events(support, d.event_shape)


def _own_word(
    d: Any,
    support: constraints.Constraint | None,
    defines: frozenset[str] = frozenset({"cdf", "icdf"}),
    frame: Law | None = None,
) -> Law:
    """For a class that we do not know. What it says is put to an audit before we rely on it."""
    law = _claimed(d, support, frame)
    if "cdf" in defines and not d.event_shape:
        law.cdf = getattr(d, "cdf", None)
        law.icdf = getattr(d, "icdf", None) if "icdf" in defines else None
    return replace(law, unproven=((d, law),))


def _trusted(d: Any, _: Reading) -> Law:
    """For a class whose `support`, `log_prob`, `sample` and `cdf` are known to agree."""
    law = _claimed(d, claimed_support(d))
    log_prob = law.log_prob

    def without_nan(x: Tensor) -> Tensor:
        """At the very edge of a support, torch may give NaN. A program has none there."""
        values = log_prob(x)
        return values if is_recorded(x) else values.masked_fill(values.isnan(), -math.inf)

    def cdf(x: Tensor) -> Tensor:
        with Unvalidated():  # some families are transforms of a uniform, which far points leave
            return d.cdf(x)

    if not (d.event_shape or law.discrete):
        law.log_prob, law.cdf, law.icdf = without_nan, cdf, d.icdf
    return law


def _angle(d: Any, read: Reading) -> Law:
    if read.periodic:
        return _claimed(d, constraints.real)
    return _claimed(d, constraints.interval(-math.pi, math.pi))


def _flawed(cause: str) -> Callable[[Any, Reading], Law]:
    def rule(d: Any, _: Reading) -> Law:
        flaw = f"{type(d).__name__} {cause}. {_DRAW_IT}"
        return replace(_claimed(d, claimed_support(d)), flaw=flaw)

    return rule


def _improper(d: Any, _: Reading) -> Law:
    law = _claimed(d, d.support)
    log_prob = law.log_prob
    return replace(law, log_prob=lambda x: log_prob(x).to(x), partly_flat=True, wholly_flat=True)


def _expanded(d: Any, read: Reading) -> Law:
    law = read(d.base_dist)

    def log_prob(x: Tensor) -> Tensor:
        values = law.log_prob(x)
        return values.expand(torch.broadcast_shapes(values.shape, d.batch_shape))

    return replace(law, log_prob=log_prob)


def _over(flag: Flag, shape: torch.Size, dims: int, reduction: Callable[..., Tensor]) -> Flag:
    return reduction(flag.expand(shape).flatten(-dims), -1) if isinstance(flag, Tensor) else flag


def _independent(d: Any, read: Reading) -> Law:
    law, dims, shape = read(d.base_dist), d.reinterpreted_batch_ndims, d.base_dist.batch_shape
    if not dims:
        return law
    return replace(
        law,
        log_prob=lambda x: sum_last(law.log_prob(x), dims),
        constraint=law.constraint and constraints.independent(law.constraint, dims),
        cdf=None,
        icdf=None,
        partly_flat=_over(law.partly_flat, shape, dims, torch.any),
        wholly_flat=_over(law.wholly_flat, shape, dims, torch.all),
    )


def _masked(d: Any, read: Reading) -> Law:
    law = read(d.base_dist)
    if torch.as_tensor(d._mask).all():
        return law
    flat = ~torch.as_tensor(d._mask, device=read.like.device)

    def log_prob(x: Tensor) -> Tensor:
        level = torch.where(law.holds(x, len(d.event_shape)), 0.0, -math.inf)
        return torch.where(flat, level, law.log_prob(x))

    return replace(
        law,
        log_prob=log_prob,
        cdf=None,
        icdf=None,
        partly_flat=either(law.partly_flat, flat),
        wholly_flat=either(law.wholly_flat, flat),
    )


def _mixture(d: Any, read: Reading) -> Law:
    components, weights = d.component_distribution, d.mixture_distribution
    parts, along = read(components), -1 - len(d.event_shape)

    def outermost(edge: Edge, reduction: Callable[..., Tensor]) -> Edge:
        if not isinstance(edge, Tensor):
            return edge
        return reduction(edge.expand(components.batch_shape + d.event_shape), along)

    def log_prob(x: Tensor) -> Tensor:
        if given(weights, "probs", "logits") == "logits":
            log_weights = weights.logits
        else:  # torch's logits would give a weight of 0 some mass
            absent = weights.probs == 0
            log_weights = weights.probs.masked_fill(absent, 1).log().masked_fill(absent, -math.inf)
        each = parts.log_prob(x.unsqueeze(along))
        return log_sum(each.masked_fill(log_weights == -math.inf, 0) + log_weights, -1)

    def cdf(x: Tensor) -> Tensor:
        return (parts.clamped_cdf(x.unsqueeze(-1)) * weights.probs).sum(-1)

    flaw = parts.flaw
    if parts.partly_flat is not False:
        flaw = (
            "a mixture's components are masked or improper, so it has no density. Mask the mixture."
        )
    return replace(
        parts,
        log_prob=log_prob,
        low=outermost(parts.low, torch.amin),
        high=outermost(parts.high, torch.amax),
        constraint=None if held_tensors(parts.constraint) else parts.constraint,
        cdf=None if parts.cdf is None else cdf,
        icdf=None,
        jumps=(*parts.jumps, *(e for e in (parts.low, parts.high) if isinstance(e, Tensor))),
        partly_flat=False,
        wholly_flat=False,
        flaw=flaw,
    )


def _masked_mixture(d: Any, read: Reading) -> Law:
    off, on = read(d.component0), read(d.component1)
    mask = d.mask[(..., *[None] * len(d.event_shape))]

    def chosen(first: Edge, second: Edge) -> Edge:
        zeros = read.zeros(d.batch_shape + d.event_shape)
        return torch.where(mask, zeros + second, zeros + first)

    flaw = off.flaw or on.flaw
    if off.discrete != on.discrete or either(off.partly_flat, on.partly_flat) is not False:
        flaw = f"the components of a MaskedMixture are not densities of one kind. {_DRAW_IT}"
    return Law(
        lambda x: torch.where(d.mask, on.log_prob(x), off.log_prob(x)),
        chosen(off.low, on.low),
        chosen(off.high, on.high),
        off.discrete and on.discrete,
        on.constraint if on.constraint is off.constraint else None,
        jumps=off.jumps + on.jumps,
        flaw=flaw,
        unproven=off.unproven + on.unproven,
    )


def _zero_inflated(d: Any, read: Reading) -> Law:
    law = read(d.base_dist)

    def log_prob(x: Tensor) -> Tensor:
        if given(d, "gate", "gate_logits") == "gate":
            log_zero, log_rest = d.gate.log(), (-d.gate).log1p()
        else:
            log_zero, log_rest = logsigmoid(d.gate_logits), logsigmoid(-d.gate_logits)
        return log_add(law.log_prob(x) + log_rest, torch.where(x == 0, log_zero, -math.inf))

    flaw = f"{type(d).__name__} has a point mass at 0 beside a density. {_DRAW_IT}"
    return replace(
        law,
        log_prob=log_prob,
        low=smaller(law.low, 0.0),
        high=larger(law.high, 0.0),
        flaw=law.flaw if law.discrete and law.partly_flat is False else flaw,
    )


def _transformed(d: Any, read: Reading) -> Law:
    base = d.base_dist
    law, event_dim = read(base), len(base.event_shape)
    like, steps = read.zeros(base.batch_shape + base.event_shape), list(steps_of(d.transforms))
    for step in steps:
        if isinstance(step, torch.nn.Module):  # its layers take no other dtype
            like = like.to(next(iter(step.parameters()), like).dtype)
        law = image_of(law, step, like, event_dim)
        like = read.zeros(torch.Size(step.forward_shape(like.shape)))
        event_dim += step.codomain.event_dim - step.domain.event_dim
    if all(map(is_known, steps)):
        return law
    return replace(law, unproven=(*law.unproven, (d, law)))


def _rejector(d: Any, read: Reading) -> Law:
    if not isinstance(d.propose, td.Distribution):
        return _own_word(d, claimed_support(d))
    return _own_word(d, None, frozenset(), read(d.propose))


_RULES: dict[type, Callable[[Any, Reading], Law]] = {
    **dict.fromkeys(KNOWN_FAMILIES, _trusted),
    **dict.fromkeys((pd.AsymmetricLaplace, pd.Logistic, pd.SkewLogistic, pd.SoftLaplace), _trusted),
    **dict.fromkeys((pd.BetaBinomial, pd.GammaPoisson), _trusted),
    td.Independent: _independent,
    td.MixtureSameFamily: _mixture,
    td.TransformedDistribution: _transformed,
    td.VonMises: _angle,
    ExpandedDistribution: _expanded,
    pd.Delta: _flawed("is a point mass, and has no density"),
    pd.Empirical: _flawed("consists of point masses, and has no density"),
    pd.FoldedDistribution: _transformed,
    pd.ImproperUniform: _improper,
    pd.MaskedDistribution: _masked,
    pd.MaskedMixture: _masked_mixture,
    pd.Rejector: _rejector,
    pd.TruncatedPolyaGamma: _flawed("draws only approximately from its log_prob"),
    pd.ZeroInflatedDistribution: _zero_inflated,
}
_ancestors = Ancestors(_RULES)


def is_unchanged(distribution: Any) -> bool:
    """Whether it has the density and the draws of a class that we know."""
    lineage = _ancestors(distribution)
    return lineage.same_density and lineage.same_draws


def trust(kind: type) -> None:
    """Add one of our own classes."""
    _RULES[kind] = _trusted
