"""From a torch or Pyro distribution to its family. A new family is one entry in `_LIFTS`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
import torch.distributions as td
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_rs.engine.device import WORK
from torch_rs.errors import require
from torch_rs.families import composite, continuous, discrete, multivariate, symmetric, tailed
from torch_rs.families.family import Family, safe_log
from torch_rs.families.reader import Reader, unexpanded

Lift = Callable[[Any, Reader], Family | None]
_POSITIVE, _NON_NEGATIVE = "positive and finite", "non-negative and finite"


def lift(distribution: Any, read: Reader) -> Family | None:
    """The family of `distribution`, or None if we do not know it."""
    method = _method_for(type(distribution))  # type: ignore[arg-type]
    return None if method is None else method(distribution, read)


@functools.cache
def _method_for(kind: type) -> Lift | None:
    for ancestor in kind.__mro__:
        if ancestor in _LIFTS:
            return _LIFTS[ancestor]
        if "log_prob" in vars(ancestor) and ancestor.__module__ != "pyro.distributions.torch":
            return None  # a subclass with a density of its own
    return None


def _fields(family: Callable[..., Family], **rules: str) -> Lift:
    """For a family whose fields are the distribution's attributes."""
    return lambda d, read: family(*[read(getattr(d, n), n, rule) for n, rule in rules.items()])


def _half(family: type[symmetric.Symmetric]) -> Lift:
    def method(d: Any, read: Reader) -> Family:
        scale = read(d.scale, "scale", _POSITIVE)
        return symmetric.Half(family(torch.zeros_like(scale), scale))

    return method


def _log_normal(d: Any, read: Reader) -> Family:
    normal = symmetric.Normal(read(d.loc, "loc"), read(d.scale, "scale", _POSITIVE))
    return symmetric.LogNormal(normal)


def _given(d: Any, *names: str) -> str:
    """Which of alternative parameters the user gave. Torch caches the others, with a loss."""
    held = [name for name in vars(d) if name in names]
    return next((name for name in held if vars(d)[name] is vars(d).get("_param")), held[0])


def _log_odds(d: Any, read: Reader) -> tuple[Tensor, Tensor]:
    """log p and log(1 - p)."""
    if _given(d, "probs", "logits") == "logits":
        logits = read(d.logits, "logits", "a number")
        pair = logsigmoid(logits), logsigmoid(-logits)
        return tuple(p.nan_to_num(neginf=discrete.IMPOSSIBLE) for p in pair)  # type: ignore[return-value]
    probs = read(d.probs, "probs", "between 0 and 1")
    certain = probs == 1
    log_failure = torch.log1p(-probs.masked_fill(certain, 0)).masked_fill(
        certain, discrete.IMPOSSIBLE
    )
    return safe_log(probs).masked_fill(probs == 0, discrete.IMPOSSIBLE), log_failure


def _logits(d: Any, read: Reader) -> Tensor:
    log_success, log_failure = _log_odds(d, read)
    return log_success - log_failure


def _counted(family: Callable[..., Family]) -> Lift:
    def method(d: Any, read: Reader) -> Family:
        return family(read(d.total_count, "total_count", _NON_NEGATIVE), *_log_odds(d, read))

    return method


def _bernoulli(d: Any, read: Reader) -> Family:
    log_success, log_failure = _log_odds(d, read)
    return discrete.Binomial(torch.ones_like(log_success), log_success, log_failure)


def _geometric(d: Any, read: Reader) -> Family:
    log_stop, log_go_on = _log_odds(d, read)
    return discrete.NegativeBinomial(torch.ones_like(log_stop), log_go_on, log_stop)


def _log_weights(d: Any, read: Reader) -> Tensor:
    if _given(d, "probs", "logits") == "logits":
        return read(d.logits, "logits", "a number", event_dim=1)
    probs = read(d.probs, "probs", "between 0 and 1", event_dim=1)
    return safe_log(probs).masked_fill(probs == 0, -math.inf)


def _relaxed_bernoulli(d: Any, read: Reader) -> Family:
    logits = _logits(d.base_dist, read)
    return continuous.RelaxedBernoulli(
        _number_or_tensor(d.temperature, "temperature", read, _POSITIVE), logits
    )


def _number_or_tensor(
    value: Tensor | float, name: str, read: Reader, rule: str = "finite"
) -> Tensor:
    if isinstance(value, Tensor):
        return read(value, name, rule)
    return read(torch.tensor(value, dtype=WORK, device=read.device), name, rule, typed=False)


def _multivariate_normal(d: Any, read: Reader) -> Family:
    loc = read(unexpanded(d.loc, 1), "loc", event_dim=1)
    name = _given(d, "scale_tril", "covariance_matrix", "precision_matrix")
    matrix = read(unexpanded(getattr(d, name), 2), name, event_dim=2)
    if name == "scale_tril":
        return multivariate.MultivariateNormal.from_root(loc, matrix.tril())
    if name == "precision_matrix":
        return multivariate.MultivariateNormal.from_precision(loc, matrix)
    return multivariate.MultivariateNormal.from_root(loc, torch.linalg.cholesky(matrix))


def _low_rank_normal(d: Any, read: Reader) -> Family:
    factor = read(d._unbroadcasted_cov_factor, "cov_factor", event_dim=2)
    diagonal = read(d._unbroadcasted_cov_diag, "cov_diag", _POSITIVE, event_dim=1)
    root = torch.linalg.cholesky(factor @ factor.mT + diagonal.diag_embed())
    return multivariate.MultivariateNormal.from_root(read(d.loc, "loc", event_dim=1), root)


def _independent(d: Any, read: Reader) -> Family | None:
    dims = d.base_dist.batch_shape[len(d.batch_shape) :]
    with read.nested(dims):
        base = lift(d.base_dist, read)
    return composite.Independent(base, tuple(dims)) if base is not None and dims else base


def _mixture(d: Any, read: Reader) -> Family | None:
    with read.nested(d.component_distribution.batch_shape[-1:]):
        parts = lift(d.component_distribution, read)
    if parts is None:
        return None
    log_weights = _log_weights(d.mixture_distribution, read).log_softmax(-1)
    return composite.Mixture(parts, log_weights, log_weights + parts.log_constant())


def _transformed(d: Any, read: Reader) -> Family | None:
    steps = [part for t in d.transforms for part in getattr(t, "parts", [t])]
    if not all(type(step) is td.AffineTransform for step in steps):
        return None
    family = lift(d.base_dist, read)
    for step in steps:
        if family is None:
            break
        with read.nested(d.event_shape):
            loc, scale = (_number_or_tensor(getattr(step, n), n, read) for n in ("loc", "scale"))
        if read.check:
            ok = (scale != 0).transpose(0, 2).flatten(1).all(1)
            require(ok, "has an AffineTransform with scale = 0", "It must be invertible.")
        if family.discrete and not ((scale.abs() == 1) & (loc == loc.floor())).all():
            raise ValueError(
                "an affine image of a discrete distribution must stay on the integers: "
                "use an integer loc and a scale of 1 or -1, or transform the draws."
            )
        family = composite.Affine(family, loc, scale)
    return family


_LIFTS: dict[type, Lift] = {
    td.Bernoulli: _bernoulli,
    td.Beta: _fields(continuous.Beta, concentration1=_POSITIVE, concentration0=_POSITIVE),
    td.Binomial: _counted(discrete.Binomial),
    td.Categorical: lambda d, read: discrete.Categorical(_log_weights(d, read)),
    td.Cauchy: _fields(symmetric.Cauchy, loc="finite", scale=_POSITIVE),
    td.ContinuousBernoulli: lambda d, read: continuous.ContinuousBernoulli(_logits(d, read)),
    td.Dirichlet: lambda d, read: multivariate.Dirichlet(
        read(d.concentration, "concentration", _POSITIVE, event_dim=1)
    ),
    td.Exponential: _fields(tailed.Exponential, rate=_POSITIVE),
    td.FisherSnedecor: _fields(continuous.FisherSnedecor, df1=_POSITIVE, df2=_POSITIVE),
    td.Gamma: _fields(continuous.Gamma, concentration=_POSITIVE, rate=_POSITIVE),
    td.GeneralizedPareto: _fields(
        tailed.GeneralizedPareto, loc="finite", scale=_POSITIVE, concentration="finite"
    ),
    td.Geometric: _geometric,
    td.Gumbel: _fields(tailed.Gumbel, loc="finite", scale=_POSITIVE),
    td.HalfCauchy: _half(symmetric.Cauchy),
    td.HalfNormal: _half(symmetric.Normal),
    td.Independent: _independent,
    td.InverseGamma: _fields(continuous.InverseGamma, concentration=_POSITIVE, rate=_POSITIVE),
    td.Kumaraswamy: _fields(tailed.Kumaraswamy, concentration1=_POSITIVE, concentration0=_POSITIVE),
    td.Laplace: _fields(symmetric.Laplace, loc="finite", scale=_POSITIVE),
    td.LogNormal: _log_normal,
    td.LowRankMultivariateNormal: _low_rank_normal,
    td.MixtureSameFamily: _mixture,
    td.MultivariateNormal: _multivariate_normal,
    td.NegativeBinomial: _counted(discrete.NegativeBinomial),
    td.Normal: _fields(symmetric.Normal, loc="finite", scale=_POSITIVE),
    td.Pareto: _fields(tailed.Pareto, scale=_POSITIVE, alpha=_POSITIVE),
    td.Poisson: _fields(discrete.Poisson, rate=_NON_NEGATIVE),
    td.RelaxedBernoulli: _relaxed_bernoulli,
    td.StudentT: _fields(continuous.StudentT, df=_POSITIVE, loc="finite", scale=_POSITIVE),
    td.TransformedDistribution: _transformed,
    td.Uniform: _fields(tailed.Uniform, low="finite", high="finite"),
    td.VonMises: _fields(continuous.VonMises, loc="finite", concentration=_POSITIVE),
    td.Weibull: _fields(tailed.Weibull, scale=_POSITIVE, concentration=_POSITIVE),
}
