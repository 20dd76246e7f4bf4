"""A distribution on an interval, or on a box."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torch_rs.distributions.factor import Factor
from torch_rs.engine.device import WORK, under_torch_func
from torch_rs.engine.random import Generator
from torch_rs.engine.thread_state import is_recording
from torch_rs.errors import Fault
from torch_rs.families.family import Family
from torch_rs.methods.coordinates import DrawnCut
from torch_rs.methods.peaks import Peaks
from torch_rs.normal_box.box import is_normal_box
from torch_rs.readers.constraints import box_constraint
from torch_rs.readers.held_tensors import held_tensors
from torch_rs.readers.known_families import KNOWN_FAMILIES, family_of
from torch_rs.readers.parameters import Reader
from torch_rs.readers.truncation_formula import TruncationFormula
from torch_rs.readers.wrapper_laws import is_unchanged
from torch_rs.sampler.arguments import as_parameter, describe
from torch_rs.sampler.product_sampler import ProductSampler
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.sampler import Options, Sampler
from torch_rs.sampler.shapes import as_shape, broadcast, shape_of
from torch_rs.sampler.short_road import MOST, ShortRoad
from torch_rs.targets.assemble import Leaf, Window, read_value
from torch_rs.targets.closed_products import is_separable


class Truncated(ProductSampler):
    """`base`, given that `low <= x <= high`.

    For the families that `Product` knows, and for products of them, the cost does not depend on
    how far out or how narrow the interval is. Any other base is drawn through its cdf if it has
    one, or else by plain rejection. `log_normalizer` is the log of the interval's probability.

    A multivariate normal is drawn by minimax tilting (Botev 2017), in up to a few hundred
    dimensions. Its draws are exact; its normaliser and its moments are deterministic estimates.

    Args:
        base: A univariate distribution, continuous or discrete; a multivariate normal; or
            independent coordinates.
        low: The lower bounds, which broadcast with the draws. None or -inf is no bound.
        high: The upper bounds, likewise.
        matrix: For a normal, `(*batch, bounds, dimension)` and of full row rank. The bounds are
            then on `matrix @ x`.
        **options: See `Sampler`.

    Examples:
        >>> tail = rs.Truncated(Normal(0.0, 1.0), 100.0, 101.0)
        >>> tail.mean, tail.log_normalizer
        (tensor(100.0100), tensor(-5005.5244))
        >>> normal = MultivariateNormal(torch.zeros(3), torch.eye(3))
        >>> ordered = rs.Truncated(normal, low=0.0, matrix=torch.eye(3).diff(dim=0))
        >>> ordered.log_normalizer.exp().round(decimals=3)
        tensor(0.1670)
    """

    _road: ShortRoad | None = None

    def __init__(
        self,
        base: Distribution | Factor,
        low: Tensor | float | None = None,
        high: Tensor | float | None = None,
        *,
        matrix: Tensor | None = None,
        **options: Unpack[Options],
    ) -> None:
        if is_recording() and matrix is None and (formula := TruncationFormula.of(base, low, high)):
            self._recipe, self._caches = (None, (base, low, high), dict(options)), {}
            self.has_rsample, self._device = True, formula.device
            self._dtype = self._real = torch.result_type(held_tensors(base)[0], 1.0)
            Sampler.__init__(self, self._shape(low, high, None), torch.Size(), **options)
            return
        road = ShortRoad.of(base, low, high) if matrix is None else None
        if road is not None:
            self._recipe, self._road = (None, (base, low, high), dict(options)), road
            self._caches, self.has_rsample, self._device = {}, True, road.base.loc.device
            self._dtype = self._real = road.base.loc.dtype
            Sampler.__init__(self, self._shape(road.low, road.high, None), torch.Size(), **options)
        # Under validation, it is the long road that says what is wrong with the parameters.
        if road is None or (self._validate_args and (self._core.numel() > MOST or not road.ends())):
            self._set_up(base, low, high, matrix, options)

    @property
    def _base(self) -> Any:
        return self._recipe[1][0]

    def _as_formula(self) -> tuple[Any, Any, Any] | None:
        """The base and the bounds, if they are all that it takes to build it for a larger batch."""
        _, parts, options = self._recipe
        return (
            parts
            if type(self) is Truncated and not options and TruncationFormula.of(*parts)
            else None
        )

    def _shape(self, low: Any, high: Any, matrix: Tensor | None) -> torch.Size:
        event, shapes = self._base.event_shape, [shape_of(low), shape_of(high)]
        if matrix is not None:
            if (
                len(event) != 1
                or matrix.dim() < 2
                or not 0 < matrix.shape[-2] <= matrix.shape[-1] == event[0]
            ):
                raise ValueError(
                    f"matrix has shape {tuple(matrix.shape)}, and the base has event shape "
                    f"{tuple(event)}. It needs a column for each coordinate, and full row rank: at "
                    "most as many rows. For more bounds than that, use Constrained."
                )
            event, shapes = matrix.shape[-2:-1], [*shapes, matrix.shape[:-1]]
        for shape in shapes:
            shared = range(-min(len(shape), len(event)), 0)
            if any(shape[dim] not in (1, event[dim]) for dim in shared):
                raise ValueError(
                    f"a bound has shape {tuple(shape)}, and must end in {tuple(event)}, with one "
                    "entry for each bounded variable."
                )
        batches = [shape[: max(len(shape) - len(event), 0)] for shape in shapes]
        return broadcast([self._base.batch_shape, *batches], "the base and the bounds")

    @public_call
    def _set_up(self, base: Any, low: Any, high: Any, matrix: Any, options: Options) -> None:
        keywords = dict(options) if matrix is None else {"matrix": matrix, **options}
        self._recipe = None, (base, low, high), keywords
        if not hasattr(base, "event_shape"):
            raise TypeError(f"base must be a distribution, not {type(base).__name__}.")
        last = self._windows[-1]
        shape = self._shape(last.low, last.high, last.matrix)
        super().__init__(self._leaves, self._windows, shape, **options)
        if self._event_shape:
            with self._checking():
                self._require_box()

    def _require_box(self) -> None:
        target = self._cache().reduction.target
        if not (is_separable(target) or is_normal_box(target) or self._inner):
            raise ValueError(
                "Truncated needs a univariate base, a multivariate normal or independent "
                f"coordinates, and this {type(self._base).__name__} has event shape "
                f"{tuple(self._event_shape)}. Use Constrained(base, condition)."
            )

    # What the long road needs is made when it is first asked for.

    @cached_property
    def _inner(self) -> ProductSampler | None:
        base = self._base
        return base if isinstance(base, ProductSampler) and is_unchanged(base) else None

    @cached_property
    def _windows(self) -> list[Window]:  # type: ignore[override]
        _, (_, low, high), keywords = self._recipe
        matrix: Any = as_parameter(keywords.get("matrix"))
        inner = [] if self._inner is None else self._inner._windows
        return [*inner, Window(as_parameter(low), as_parameter(high), matrix=matrix)]

    @cached_property
    def _leaves(self) -> list[Leaf]:  # type: ignore[override]
        base, inner, window = self._base, self._inner, self._windows[-1]
        if inner is None:
            parts = (base.distribution, base.mode, base.log_sup) if isinstance(base, Factor) else ()
            return [Leaf(*(parts or (base,)), is_base=True, circle=window)]  # type: ignore[misc]
        if not inner._windows and all(t.periodic for t in inner._tolerant_target(False).terms):
            return [replace(leaf, circle=window) for leaf in inner._leaves]
        return inner._leaves

    def _tensors(self) -> list[Tensor]:
        return super()._tensors() if self._road is None else self._road.tensors()

    def _short_draw(self, sample_shape: Sequence[int] | int, generator: Generator) -> Tensor | None:
        shape, limits = (*as_shape(sample_shape), *self._batch_shape), self._limits
        small = min(shape, default=1) > 0 and math.prod(shape) <= MOST
        if self._road is None or not small or limits.progress or limits.max_seconds is not None:
            return None
        return self._road.draw(shape, generator)

    @public_call
    def sample(
        self, sample_shape: Sequence[int] | int = (), *, generator: Generator = None
    ) -> Tensor:
        with torch.no_grad():
            draws = self._short_draw(sample_shape, generator)
        return super().sample(sample_shape, generator=generator) if draws is None else draws

    @public_call
    def rsample(
        self, sample_shape: Sequence[int] | int = (), *, generator: Generator = None
    ) -> Tensor:
        draws = self._short_draw(sample_shape, generator)
        return super().rsample(sample_shape, generator=generator) if draws is None else draws

    def _formula(self) -> TruncationFormula | None:
        """Inside a likelihood or a model, where no value may be read."""
        _, parts, keywords = self._recipe
        return TruncationFormula.of(*parts) if is_recording() and "matrix" not in keywords else None

    def _by_formula(self, values: Tensor) -> Tensor:
        return values.expand(torch.broadcast_shapes(values.shape, self._batch_shape))

    def log_cdf(self, value: Tensor) -> Tensor:
        if (formula := self._formula()) is None or formula.tails is None:
            return super().log_cdf(value)
        return self._by_formula(formula.log_tail(value, upper=False))

    def log_survival(self, value: Tensor) -> Tensor:
        if (formula := self._formula()) is None or formula.tails is None:
            return super().log_survival(value)
        return self._by_formula(formula.log_tail(value, upper=True))

    def log_prob(self, value: Tensor) -> Tensor:
        if (formula := self._formula()) is not None:
            return self._by_formula(formula.log_prob(value))
        transformed = torch.compiler.is_compiling() or under_torch_func()
        if transformed and self._road and not self._validate_args and isinstance(value, Tensor):
            return self._road.plain_log_prob(value) + value.new_zeros(self._batch_shape)
        return self._eager_log_prob(value)

    @public_call
    def _eager_log_prob(self, value: Tensor) -> Tensor:
        if self._road and isinstance(value, Tensor) and value.device == self._device:
            shape = broadcast([value.shape, self._batch_shape], "the value and the sampler")
            if 0 < shape.numel() <= MOST:
                value = self._validated(value)
                if (found := self._road.log_prob(value)) is not None:
                    return found if found.shape == shape else found.expand(shape).clone()
        return super().log_prob(value)

    def _support(self) -> constraints.Constraint:
        if (formula := self._formula()) is not None:
            return formula.support()
        if self._road is None:
            return super()._support()
        return box_constraint(self._road.low, self._road.high, False, self._road.base.loc, 0)

    def _closed_form(self, name: str) -> Tensor | None:
        road, found = self._road, None
        if road and name == "mode":
            found = None if road.ends() is None else road.mode()
        elif road and (moments := road.moments()):
            found = moments[("mean", "variance", "entropy").index(name)]
        return super()._closed_form(name) if found is None else found.expand(self._core).reshape(-1)

    def _log_offset(self) -> Tensor | float:
        if self._inner is None:
            return 0.0
        return -self._inner._batched_log_mass().expand(self._core).reshape(-1)

    @torch.no_grad()
    def _log_sup(self) -> Tensor | None:
        """The peak of this density, of the core batch's shape, if it is known."""
        target = self._cache().target
        if self._event_shape:  # the base's peak will do
            peaks = Peaks(target)
            height = peaks.heights.sum(0)[0] - self._log_mass()
            return height.expand(target.size).view(self._core)
        if target.num_factors != 1:
            return None
        term, (low, high) = target.terms[0], (edge[None, None] for edge in target.edges())
        peak = (
            DrawnCut(term, low, high, log_mass=0 * low) if term.bounds_cells else term
        ).log_peak()
        return (
            (peak[0, 0] + target.log_constant() - self._log_mass())
            .expand(target.size)
            .view(self._core)
        )

    def _summary(self) -> str:
        window = self._windows[-1]
        ends = f"low={describe(window.low)}, high={describe(window.high)}"
        matrix = "" if window.matrix is None else f", matrix={describe(window.matrix)}"
        return f"{describe(self._base)}, {ends}{matrix}"


def _as_family(sampler: Truncated, read: Reader) -> Family | None:
    """A truncated family, as a part of a mixture, say."""
    if read.draws_only or isinstance(sampler._base, Factor) or not sampler._core.numel():
        return None
    if sampler._event_shape:
        return None
    base = family_of(sampler._base, read)
    if base is None or base.flat() is not False:
        return None
    sampler._require_agreement()
    try:
        log_mass = sampler._log_normalizer().expand(sampler._core.numel()).view(sampler._core)
    except Fault as fault:  # its positions are not those of the sampler that is being read
        fault.cause = (
            f"holds a Truncated in which {str(fault.public(sampler._core)).split('. ')[0]}"
        )
        fault.positions = None
        raise
    window = sampler._windows[-1]
    low = read_value(read, -math.inf if window.low is None else window.low, "low")
    high = read_value(read, math.inf if window.high is None else window.high, "high")
    if base.discrete:
        low, high = low.detach().ceil(), high.detach().floor()
    base = base.between(low, high) if base.periodic else base
    return DrawnCut(base, low, high, read.arrange(read.place(log_mass), 0, WORK))


KNOWN_FAMILIES[Truncated] = _as_family
