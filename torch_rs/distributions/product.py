"""The normalised product of densities."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, Unpack

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_rs.distributions.diagnosis import Diagnosis
from torch_rs.distributions.factor import Factor
from torch_rs.distributions.likelihood import Likelihood
from torch_rs.distributions.truncated import Truncated
from torch_rs.engine.device import WORK
from torch_rs.engine.stage import Stage, Status
from torch_rs.errors import BudgetError, Fault
from torch_rs.estimators.gaussian_rule import gaussian_rate
from torch_rs.methods.best_factor import FactorStage, MixtureStage, PapersMethod
from torch_rs.methods.method import Problem
from torch_rs.methods.strips import ByStrips
from torch_rs.readers.log_factor import LogFactor
from torch_rs.readers.parameters import Reader
from torch_rs.readers.wrapper_laws import example_of, is_unchanged
from torch_rs.sampler.arguments import as_parameter, describe
from torch_rs.sampler.product_cache import ProductCache
from torch_rs.sampler.product_sampler import ProductSampler
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.sampler import Options
from torch_rs.sampler.shapes import broadcast
from torch_rs.targets.assemble import Leaf, Window, assemble, stepped
from torch_rs.targets.target import Target

_Method = Literal["auto", "factor", "strips"]
_METHODS = {"auto": (), "factor": (PapersMethod.name,), "strips": (ByStrips.name,)}


class Product(ProductSampler):
    """The distribution whose density is proportional to the product of the factors' densities.

    Factors may have different supports, and their batch shapes broadcast. Nested products flatten.

    Args:
        factors: Distributions of one event shape, all continuous or all discrete. Beside at least
            one of those, a factor may be a `Likelihood`, or a log density as `Rejection` takes it.
        method: `"factor"` is the method of Marrelec and Benali, "Automated Rejection Sampling
            from Product of Distributions": propose from the factor with the highest peak.
            `"strips"` builds a piecewise-constant hat for a univariate product. `"auto"`
            multiplies in closed form what it can, and takes the cheapest method for the rest: one
            of these two, or planes in several dimensions.
        mixture_weights: The paper's λ for `"factor"`, `(num_factors, *batch)` or `(num_factors,)`:
            propose from a mixture of the factors. The default, the best factor alone, accepts most.
        **options: See `Sampler`.

    Examples:
        >>> product = rs.Product([Gamma(4.0, 4.0), InverseGamma(4.0, 2.9)])
        >>> product.sample((1000,)).shape
        torch.Size([1000])
        >>> product.mean
        tensor(0.7950)
    """

    @public_call
    def __init__(
        self,
        factors: Iterable[Distribution | Factor | Likelihood | Callable[[Tensor], Tensor]],
        *,
        method: _Method = "auto",
        mixture_weights: Tensor | Sequence[float] | None = None,
        **options: Unpack[Options],
    ) -> None:
        if isinstance(factors, Distribution | Factor | Likelihood):
            raise TypeError(
                "Product takes a list of factors. For one batched distribution, use Product.over."
            )
        factors = list(factors)
        if not factors:
            raise ValueError("a product needs at least one factor.")
        keywords: dict[str, Any] = {"method": method, "mixture_weights": mixture_weights, **options}
        self._recipe = None, (factors,), keywords
        parts = _with_shapes(factors)
        batch_shape = broadcast([part.batch_shape for part in parts], "the factors")
        self._build([Leaf(part) for part in parts], batch_shape, **keywords)

    @classmethod
    def over(
        cls,
        distribution: Distribution | Factor,
        dim: int = -1,
        *,
        method: _Method = "auto",
        mixture_weights: Tensor | Sequence[float] | None = None,
        **options: Unpack[Options],
    ) -> "Product":
        """The product along the batch dimension `dim`, evaluated as one tensor.

        Examples:
            >>> data = torch.tensor([-0.3, 0.1, 0.2, 40.0])
            >>> posterior = rs.Product([Normal(0.0, 10.0), rs.Product.over(Cauchy(data, 1.0))])
            >>> posterior.icdf(torch.tensor(0.5)).round(decimals=2)
            tensor(0.0200)
        """
        product = cls.__new__(cls)
        keywords = {"method": method, "mixture_weights": mixture_weights, **options}
        product._build_over(distribution, dim, keywords)
        return product

    @public_call
    def _build_over(self, distribution: Any, dim: int, keywords: dict[str, Any]) -> None:
        if not hasattr(distribution, "batch_shape"):
            raise TypeError(
                f"Product.over takes one batched distribution, not {type(distribution).__name__}. "
                "For a list of factors, write Product([a, b])."
            )
        shape = distribution.batch_shape
        if not -len(shape) <= dim < len(shape):
            raise ValueError(f"dim={dim} is not a dimension of the batch shape {tuple(shape)}.")
        self._recipe = "over", (distribution, dim), keywords
        dim %= len(shape)
        leaf = Leaf(distribution, steps=((shape, dim),))
        self._build([leaf], shape[:dim] + shape[dim + 1 :], **keywords)

    def _build(
        self,
        given: list[Leaf],
        batch_shape: torch.Size,
        method: str,
        mixture_weights: Any,
        **options: Any,
    ) -> None:
        if method not in _METHODS:
            raise ValueError(f'method must be "auto", "factor" or "strips", not {method!r}.')
        if mixture_weights is not None and method != "factor":
            raise ValueError('mixture_weights belongs to method="factor". Pass that too.')
        self._strategy, self._only = method, _METHODS[method]
        self._factors = [leaf for factor in given for leaf in _flattened(factor)]
        self._mixture_weights = as_parameter(mixture_weights)
        leaves, windows = [], []
        for leaf in self._factors:
            inner = leaf.distribution
            if _is_truncated(inner):
                leaves += [_after(part, leaf) for part in inner._leaves]
                windows += [_after(part, leaf) for part in inner._windows]
            else:
                leaves.append(leaf)
        super().__init__(leaves, windows, batch_shape, **options)
        if method != "auto":
            with self._checking():
                self._require_method()

    def _require_method(self) -> None:
        if self._strategy == "strips" and self._cache().planner.problem.bounded is None:
            raise ValueError(
                'method="strips" needs univariate factors of known shape. Give an unknown one a '
                'mode with Factor(distribution, mode=...), or use method="auto".'
            )
        if self._mixture_weights is not None:
            self._weights(self._paper_target(self._cache()))

    def _method(self, cache: ProductCache, count: int, recording: bool) -> Stage:
        if not cache.target.num_factors:
            raise ValueError(
                "a product needs at least one factor, and this one is along an empty dimension."
            )
        if self._strategy != "factor":
            return cache.stage(count, recording)
        target = self._paper_target(cache)
        as_stacked = self._mixture_weights is None and not self._windows
        peaks = (cache.planner.problem if as_stacked else Problem(target)).peaks
        peaks.require_usable()
        if self._mixture_weights is not None:
            return MixtureStage(peaks, self._weights(target))
        stage = FactorStage(peaks)
        if target.explicit and not self._event_shape:
            stage.review = functools.partial(self._give_up, stage)
        return stage

    def _give_up(self, stage: FactorStage, status: Status) -> None:
        """After a long round in vain, a quadrature tells whether the limit could ever suffice."""
        if status.accepted or status.proposed < 10**5:
            return
        try:
            digits = (stage.log_bound() - self._log_normalizer()) / math.log(10)
        except Fault:
            return
        futile = digits[digits > 6 + math.log10(self._limits.max_rejections)]
        if len(futile) >= status.num_open:
            cause = f"would need over 1e{int(futile.min().clamp(max=1e15))} proposals a draw"
            raise Fault(BudgetError, cause, stage.budget_remedy)

    def _paper_target(self, cache: ProductCache) -> Target:
        """The factors as the user counts them: a truncated one is a single normalised density."""
        if not self._windows:
            return cache.target
        leaves = [
            Leaf(inner, log_sup=inner._log_sup(), steps=leaf.steps)
            if _is_truncated(inner := leaf.distribution)
            else leaf
            for leaf in self._factors
        ]
        return assemble(leaves, [], self._core)[0]

    def _weights(self, target: Target) -> Tensor:
        assert isinstance(self._mixture_weights, Tensor)
        weights = self._mixture_weights.detach().to(target.device, WORK)
        if weights.shape[:1] != (target.num_factors,):
            raise ValueError(
                f"mixture_weights needs {target.num_factors} entries along its first dimension, "
                f"one a factor, and has shape {tuple(weights.shape)}."
            )
        if not ((weights >= 0).all() and (weights.sum(0) > 0).all() and weights.isfinite().all()):
            raise ValueError(
                "mixture_weights must be finite and non-negative, with a positive sum."
            )
        flat = weights.movedim(0, -1).expand(*self._core, -1).reshape(target.size, -1)
        return flat.T[:, None]

    def _log_offset(self) -> Tensor | float:
        offset: Tensor | float = 0.0
        for leaf in self._factors:
            if _is_truncated(inner := leaf.distribution):
                read = Reader(self._core, check=False)
                read.steps = leaf.steps
                offset = offset - read.arrange(inner._batched_log_mass(), 0, WORK).sum(0)[0]
        return offset

    @public_call
    @torch.no_grad()
    def diagnose(self) -> Diagnosis:
        """What the paper's method would achieve here, whichever method this product uses.

        Examples:
            >>> rs.Product([Gamma(4.0, 4.0), InverseGamma(4.0, 2.9)]).diagnose()
            Diagnosis(num_factors=2, acceptance_rate=0.734)
        """
        target = self._paper_target(self._cache())
        peaks = Problem(target).peaks
        if self._mixture_weights is None:
            log_bound = peaks.log_bound()
        else:
            log_bound = MixtureStage(peaks, self._weights(target)).log_bound()
        rate = (self._log_normalizer() - log_bound.nan_to_num(math.inf, math.inf)).exp()
        gaussian = gaussian_rate(self._factors, self._core, target.device)

        def shaped(values: Tensor) -> Tensor:
            lead = values.shape[:-1]
            values = values.expand(*lead, target.size).reshape(lead + self._error_shape())
            return values.expand(lead + self._batch_shape)

        return Diagnosis(*map(shaped, (peaks.heights[:, 0], peaks.best, rate, gaussian)))

    def _summary(self) -> str:
        names = []
        for leaf in self._factors:
            repeats = math.prod(shape[dim] for shape, dim in leaf.steps if isinstance(dim, int))
            names.append(describe(leaf.distribution) + (f" × {repeats}" if leaf.steps else ""))
        shown = names if len(names) <= 6 else [*names[:5], f"and {len(names) - 5} more"]
        method = "" if self._strategy == "auto" else f", method={self._strategy!r}"
        return f"[{', '.join(shown)}]{method}"


def _with_shapes(factors: list[Any]) -> list[Any]:
    """The factors, with each function given the event shape of the distributions."""
    known = [factor for factor in factors if hasattr(factor, "event_shape")]
    for factor in factors:
        if not (
            hasattr(factor, "event_shape") or isinstance(factor, Likelihood) or callable(factor)
        ):
            raise TypeError(
                "a factor must be a distribution, a Likelihood or a function, "
                f"not {type(factor).__name__}."
            )
    if not known:
        raise ValueError(
            "a product needs a distribution among its factors, to say what the unknown is. For a "
            "flat prior, use pyro.distributions.ImproperUniform(support, (), event_shape)."
        )
    event_shape = known[0].event_shape
    for factor in known:
        if factor.event_shape != event_shape:
            raise ValueError(
                f"the factors' event shapes differ: {tuple(event_shape)} and "
                f"{tuple(factor.event_shape)}. Independent turns batch into event dimensions."
            )
    if len(known) == len(factors):
        return factors
    first = _flattened(Leaf(known[0]))
    example = example_of(
        next(leaf.distribution for leaf in first if not isinstance(leaf.distribution, LogFactor))
    )
    point = (
        example.reshape(-1, *event_shape)[0] if example.numel() else example.new_ones(event_shape)
    )
    batched = point.expand(
        broadcast([factor.batch_shape for factor in known], "the factors") + event_shape
    )

    def shaped(factor: Any) -> Any:
        if isinstance(factor, Likelihood):
            return factor._as_factor(point)
        return LogFactor.of_function(
            factor, batched, len(event_shape), f"function {describe(factor)}"
        )

    return [factor if hasattr(factor, "event_shape") else shaped(factor) for factor in factors]


def _is_truncated(distribution: Any) -> bool:
    return isinstance(distribution, Truncated) and is_unchanged(distribution)


def _flattened(leaf: Leaf) -> list[Leaf]:
    inner = leaf.distribution
    if isinstance(inner, Product) and is_unchanged(inner):
        return [_after(part, leaf) for part in inner._factors]
    if isinstance(inner, Factor):
        if inner.mode is None and inner.log_sup is None:
            return _flattened(Leaf(inner.distribution, steps=leaf.steps))
        return [Leaf(inner.distribution, inner.mode, inner.log_sup, leaf.steps)]
    return [leaf]


def _after(part: Leaf | Window, outer: Leaf) -> Any:
    """A part of a nested sampler, taken along the dimensions that the sampler itself is."""
    for step in outer.steps:
        part = stepped(part, step)
    return part
