"""From a distribution to its family. A new family is one entry in `KNOWN_FAMILIES`."""

import math
from collections.abc import Callable
from typing import Any

import pyro.distributions as pd
import torch
import torch.distributions as td
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions.utils import probs_to_logits
from torch.nn.functional import logsigmoid

from torch_rs.engine.device import WORK
from torch_rs.errors import OutOfRange, require
from torch_rs.families import asymmetric, composite, continuous, discrete, multivariate, symmetric
from torch_rs.families.family import Family, safe_log
from torch_rs.families.restricted import Flat, Masked
from torch_rs.readers.constraint_edges import box_of
from torch_rs.readers.newer_families import GeneralizedPareto
from torch_rs.readers.parameters import Reader
from torch_rs.readers.subclasses import Ancestors
from torch_rs.readers.transform_laws import steps_of

ToFamily = Callable[[Any, Reader], Family | None]
_POSITIVE, _NON_NEGATIVE = "positive and finite", "non-negative and finite"


def family_of(distribution: Any, read: Reader) -> Family | None:
    """The family of `distribution`, or None if we do not know it."""
    lineage = lineage_of(distribution)
    if not (lineage.same_draws if read.draws_only else lineage.same_density):
        return None
    if lineage.computes_parameters:
        read.snapshot.complete = False
    assert lineage.ancestor is not None
    return KNOWN_FAMILIES[lineage.ancestor](distribution, read)


def _fields(family: Callable[..., Family], **rules: str) -> ToFamily:
    """For a family whose fields are the distribution's attributes."""
    return lambda d, read: family(*[read(getattr(d, n), n, rule) for n, rule in rules.items()])


def _half(family: type[symmetric.Symmetric]) -> ToFamily:
    def method(d: Any, read: Reader) -> Family:
        scale = read(d.scale, "scale", _POSITIVE)
        return symmetric.Half(family(torch.zeros_like(scale), scale))

    return method


def _log_normal(d: Any, read: Reader) -> Family:
    normal = symmetric.Normal(read(d.loc, "loc"), read(d.scale, "scale", _POSITIVE))
    return symmetric.LogNormal(normal)


def given(d: Any, *names: str) -> str:
    """Which of alternative parameters the user gave. Torch caches the others, with a loss."""
    held = [name for name in vars(d) if name in names]
    return next((name for name in held if vars(d)[name] is vars(d).get("_param")), held[0])


def _has_logits(d: Any) -> bool:
    """An expanded copy that holds both always says so. Torch's clamp gives derived ones away."""
    if (name := given(d, "probs", "logits")) == "probs" or "probs" not in vars(d):
        return name == "logits"
    is_binary, eps = not isinstance(d, td.Categorical), torch.finfo(d.probs.dtype).eps
    clamped = (d.probs < eps / 2) | (is_binary & (d.probs == 1))
    return not (clamped.any() and torch.equal(d.logits, probs_to_logits(d.probs, is_binary)))


def _log_odds(d: Any, read: Reader) -> tuple[Tensor, Tensor]:
    """log p and log(1 - p)."""
    if _has_logits(d):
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


def _counted(family: Callable[..., Family]) -> ToFamily:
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
    if _has_logits(d):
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
    loc = read(d.loc, "loc", event_dim=1)
    name = given(d, "scale_tril", "covariance_matrix", "precision_matrix")
    matrix, own = getattr(d, name), d._unbroadcasted_scale_tril.shape
    for dim, size in enumerate((1,) * (matrix.dim() - len(own)) + own):  # undo torch's broadcast
        matrix = matrix.narrow(dim, 0, 1) if size == 1 < matrix.shape[dim] else matrix
    matrix = read(matrix, name, event_dim=2)
    if name == "scale_tril":
        _require_definite(matrix.diagonal(dim1=-2, dim2=-1) > 0, name, read)
        return multivariate.MultivariateNormal.from_root(loc, matrix.tril())
    if name == "precision_matrix":
        return multivariate.MultivariateNormal.from_whitener(loc, _root(matrix, name, read).mT)
    return multivariate.MultivariateNormal.from_root(loc, _root(matrix, name, read))


def _multivariate_student(d: Any, read: Reader) -> Family:
    loc = read(d.loc, "loc", event_dim=1)
    root = read(d._unbroadcasted_scale_tril, "scale_tril", event_dim=2)
    _require_definite(root.diagonal(dim1=-2, dim2=-1) > 0, "scale_tril", read)
    normal = multivariate.MultivariateNormal.from_root(loc, root.tril())
    return multivariate.MultivariateStudentT(normal, read(d.df, "df", _POSITIVE))


def _root(matrix: Tensor, name: str, read: Reader) -> Tensor:
    root, failed = torch.linalg.cholesky_ex(matrix)
    _require_definite(failed == 0, name, read)
    return root


def _require_definite(ok: Tensor, name: str, read: Reader) -> None:
    if read.check:
        cause = f"has a {name} in {read.owner} that is singular, or not positive definite"
        require(ok.transpose(0, 2).flatten(1).all(1), cause, "Add to its diagonal.", OutOfRange)


def _low_rank_normal(d: Any, read: Reader) -> Family:
    factor = read(d._unbroadcasted_cov_factor, "cov_factor", event_dim=2)
    diagonal = read(d._unbroadcasted_cov_diag, "cov_diag", _POSITIVE, event_dim=1)
    root = _root(factor @ factor.mT + diagonal.diag_embed(), "covariance", read)
    return multivariate.MultivariateNormal.from_root(read(d.loc, "loc", event_dim=1), root)


def _independent(d: Any, read: Reader) -> Family | None:
    dims = d.base_dist.batch_shape[len(d.batch_shape) :]
    with read.nested(dims):
        base = family_of(d.base_dist, read)
    return composite.Independent(base, tuple(dims)) if base is not None and dims else base


def _mixture(d: Any, read: Reader) -> Family | None:
    with read.nested(d.component_distribution.batch_shape[-1:]):
        parts = family_of(d.component_distribution, read)
    if parts is None or parts.flat() is not False:
        return None
    log_weights = _log_weights(d.mixture_distribution, read).log_softmax(-1)
    return composite.Mixture(parts, log_weights, log_weights + parts.log_constant())


def _transformed(d: Any, read: Reader) -> Family | None:
    steps = list(steps_of(d.transforms))
    if not all(type(step) is td.AffineTransform for step in steps):
        return None
    family = family_of(d.base_dist, read)
    for step in steps:
        if family is None:
            break
        with read.nested(d.event_shape):
            loc, scale = (_number_or_tensor(getattr(step, n), n, read) for n in ("loc", "scale"))
        if read.check:
            ok = (scale != 0).transpose(0, 2).flatten(1).all(1)
            require(ok, "has an AffineTransform with scale = 0", "It must be invertible.")
        if family.discrete and not ((scale.abs() == 1) & (loc == loc.floor())).all():
            return None  # it leaves the integers
        if not family.fills_box:
            return None  # its constraint changes
        family = composite.Rescaled(family, loc, scale)
    return family


def _masked(d: Any, read: Reader) -> Family | None:
    mask = torch.as_tensor(d._mask)
    if isinstance(d._mask, Tensor):
        read.snapshot.add(mask)
    if read.draws_only or mask.all():
        return family_of(d.base_dist, read)
    kept, outer = read.arrange(read.place(mask), 0, torch.bool), read.ignored
    read.ignored = ~kept
    base = family_of(d.base_dist, read)
    read.ignored = outer
    return None if base is None else Masked(base, kept)


def _improper(d: Any, read: Reader) -> Family | None:
    edges = box_of(d.support)
    if edges is None:
        return None
    with read.nested(d.event_shape):
        low, high = (_number_or_tensor(edge, "support", read, "a number") for edge in edges)
    low, high = torch.broadcast_tensors(low, high)
    flat = Flat(low, high, d.support.is_discrete)
    return composite.Independent(flat, tuple(d.event_shape)) if d.event_shape else flat


KNOWN_FAMILIES: dict[type, ToFamily] = {
    td.Bernoulli: _bernoulli,
    td.Beta: _fields(continuous.Beta, concentration1=_POSITIVE, concentration0=_POSITIVE),
    td.Binomial: _counted(discrete.Binomial),
    td.Categorical: lambda d, read: discrete.Categorical(_log_weights(d, read)),
    td.Cauchy: _fields(symmetric.Cauchy, loc="finite", scale=_POSITIVE),
    td.ContinuousBernoulli: lambda d, read: continuous.ContinuousBernoulli(_logits(d, read)),
    td.Dirichlet: lambda d, read: multivariate.Dirichlet(
        read(d.concentration, "concentration", _POSITIVE, event_dim=1)
    ),
    td.Exponential: _fields(asymmetric.Exponential, rate=_POSITIVE),
    td.FisherSnedecor: _fields(continuous.FisherSnedecor, df1=_POSITIVE, df2=_POSITIVE),
    td.Gamma: _fields(continuous.Gamma, concentration=_POSITIVE, rate=_POSITIVE),
    GeneralizedPareto: _fields(
        asymmetric.GeneralizedPareto, loc="finite", scale=_POSITIVE, concentration="finite"
    ),
    td.Geometric: _geometric,
    td.Gumbel: _fields(asymmetric.Gumbel, loc="finite", scale=_POSITIVE),
    td.HalfCauchy: _half(symmetric.Cauchy),
    td.HalfNormal: _half(symmetric.Normal),
    td.Independent: _independent,
    td.InverseGamma: _fields(continuous.InverseGamma, concentration=_POSITIVE, rate=_POSITIVE),
    td.Kumaraswamy: _fields(
        asymmetric.Kumaraswamy, concentration1=_POSITIVE, concentration0=_POSITIVE
    ),
    td.Laplace: _fields(symmetric.Laplace, loc="finite", scale=_POSITIVE),
    td.LogNormal: _log_normal,
    td.LowRankMultivariateNormal: _low_rank_normal,
    td.MixtureSameFamily: _mixture,
    td.MultivariateNormal: _multivariate_normal,
    td.NegativeBinomial: _counted(discrete.NegativeBinomial),
    td.Normal: _fields(symmetric.Normal, loc="finite", scale=_POSITIVE),
    td.Pareto: _fields(asymmetric.Pareto, scale=_POSITIVE, alpha=_POSITIVE),
    td.Poisson: _fields(discrete.Poisson, rate=_NON_NEGATIVE),
    td.RelaxedBernoulli: _relaxed_bernoulli,
    td.StudentT: _fields(continuous.StudentT, df=_POSITIVE, loc="finite", scale=_POSITIVE),
    td.TransformedDistribution: _transformed,
    td.Uniform: _fields(asymmetric.Uniform, low="finite", high="finite"),
    td.VonMises: _fields(continuous.VonMises, loc="finite", concentration=_POSITIVE),
    td.Weibull: _fields(asymmetric.Weibull, scale=_POSITIVE, concentration=_POSITIVE),
    ExpandedDistribution: lambda d, read: family_of(d.base_dist, read),
    pd.AffineBeta: _transformed,
    pd.AVFMultivariateNormal: _multivariate_normal,
    pd.ImproperUniform: _improper,
    pd.MaskedDistribution: _masked,
    pd.MultivariateStudentT: _multivariate_student,
    pd.OMTMultivariateNormal: _multivariate_normal,
}
lineage_of = Ancestors(KNOWN_FAMILIES)
