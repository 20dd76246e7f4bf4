"""The base class: the public methods, Pyro's protocol and pickling."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypedDict

import torch
from pyro.distributions import TorchDistribution
from pyro.distributions.score_parts import ScoreParts
from torch import Tensor
from torch.distributions import constraints

from torch_rs.distributions.drawing import Drawing
from torch_rs.distributions.entry import entry
from torch_rs.distributions.enumeration import count_values, list_values
from torch_rs.distributions.layout import Layout, as_shape, broadcast
from torch_rs.distributions.tracing import refusal
from torch_rs.engine.device import WORK, untraced
from torch_rs.engine.limits import Limits
from torch_rs.engine.random import Generator, drawing_from, fixed_generator, next_seed
from torch_rs.errors import BoundError, BudgetError, Fault, OutOfRange
from torch_rs.estimators.deferred import refusing
from torch_rs.estimators.monte_carlo import GRADIENT_DRAWS, warn_estimated, with_score
from torch_rs.estimators.run import Run, Score, run_of
from torch_rs.families.constraints import box_of, moving_tensors
from torch_rs.families.holdings import held_tensors
from torch_rs.families.supports import Bounds, over_events
from torch_rs.families.wrappers import trust

_FORMAT = 1  # of the pickled state
_ESTIMATE_IT = "Estimate it with run(n).expectation."
MOVED_SUPPORT = (
    "a parameter moves the support, and its score-function gradient would be wrong. Use rsample, "
    "mean or cdf of a continuous Truncated or Product, or detach the parameter."
)


class Options(TypedDict, total=False):
    """The keywords that every sampler takes; see `Sampler`."""

    max_rejections: int
    max_seconds: float | None
    progress: bool | None
    validate_args: bool | None


class Sampler(Drawing, TorchDistribution):
    """The base class of all samplers, and a Pyro distribution.

    Every sampler's constructor takes these keywords.

    Args:
        max_rejections: A call raises `BudgetError` after so many rejections in a row.
        max_seconds: A call raises `BudgetError` after so long.
        progress: Whether to show a progress bar. By default it appears once a call has taken
            2 s, on a terminal or in a notebook.
        validate_args: As in torch: whether bad parameters raise at once, and `log_prob` raises
            outside the support. If not, `log_prob` is NaN or -inf there. Drawing raises anyway.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    _real: torch.dtype | None = None  # of densities, where the draws are integers
    _recipe: tuple[str | None, tuple[Any, ...], dict[str, Any]]  # constructor, args and keywords
    _held: Sequence[tuple[Tensor, torch.dtype, torch.device]] = ()  # the recipe's tensors
    _warned = False

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("torch_rs."):
            trust(cls)

    def __init__(
        self,
        batch_shape: torch.Size,
        event_shape: torch.Size,
        *,
        max_rejections: int = 10**8,
        max_seconds: float | None = None,
        progress: bool | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._core = self._batch_shape = batch_shape
        self._event_shape = event_shape
        self._limits = Limits(max_rejections, max_seconds, progress)
        if validate_args is not None:
            self._validate_args = validate_args
        self._held = [(t, t.dtype, t.device) for t in held_tensors(self)]

    def _follow_casts(self) -> None:
        """Start afresh if a parameter has a new dtype or device, as after `module.to`."""
        for tensor, dtype, device in self._held:
            if tensor.dtype != dtype or tensor.device != device:
                self.__setstate__(self.__getstate__())
                return

    @property
    def _excused(self) -> type[Fault]:
        """The faults of the parameters for which `log_prob` is NaN."""
        return OutOfRange if self._validate_args else Fault

    @contextlib.contextmanager
    def _checking(self) -> Iterator[None]:
        """For the checks of a constructor, which the first draw repeats."""
        with contextlib.suppress(self._excused):
            yield

    # What a sampler defines, besides `_stage`. Points are float64 `(count, size, *event)`.

    def _log_density(self, x: Tensor) -> Tensor:
        raise self._lacks("density")

    def _log_normalizer(self) -> Tensor:
        raise self._lacks("normaliser")

    def _log_prob(self, x: Tensor) -> Tensor:
        return self._log_density(x) - self._log_normalizer()

    def _score(self, x: Tensor) -> Tensor:
        """`_log_density`, up to a constant for each element."""
        return self._log_density(x)

    def _log_prob_where_possible(self, x: Tensor) -> Tensor:
        """After a fault: NaN for the elements that it may concern."""
        return x.new_full(x.shape[:2], math.nan)

    def _support(self) -> constraints.Constraint:
        raise self._lacks("support")

    @property
    def support(self) -> constraints.Constraint:
        """Where the density may be positive. `biject_to` maps onto it, but for a predicate."""
        if not torch._C._get_tracing_state():
            return self._current_support()
        with untraced():
            support = self._current_support()
        if box_of(support) is not None:  # which ends are finite may change too
            low, high = self._support_ends()
            return over_events(Bounds(low, high, support.is_discrete), self._event_shape)
        if held_tensors(support):
            raise refusal(f"the support {support}")
        return support

    @entry
    def _current_support(self) -> constraints.Constraint:
        return self._support()

    @entry
    def _support_ends(self) -> Tensor:
        zeros = torch.zeros(self._core + self._event_shape, device=self._device)
        return torch.stack([zeros + end for end in box_of(self._support()) or ()])

    def _support_parameters(self) -> list[Tensor]:
        return moving_tensors(self.support)

    # Drawing

    @entry
    def sample(
        self, sample_shape: Sequence[int] | int = (), *, generator: Generator = None
    ) -> Tensor:
        """Exact, independent draws of shape `(*sample_shape, *batch_shape, *event_shape)`.

        With a `generator`, the global random state is neither used nor changed.
        """
        layout = Layout(self._core, (*as_shape(sample_shape), *self._batch_shape))
        return layout.unfold(self._draw(layout, generator).values)

    def rsample(
        self, sample_shape: Sequence[int] | int = (), *, generator: Generator = None
    ) -> Tensor:
        """Like `sample`, with unbiased pathwise gradients, where `has_rsample` is true."""
        raise NotImplementedError(
            f"this {type(self).__name__} has no rsample: a gradient through an accepted proposal "
            "is biased. Use run(...).expectation, or Pyro's score-function estimators."
        )

    @entry
    def run(self, num_samples: int, *, generator: Generator = None) -> Run:
        """Draw `num_samples` for each batch element, and keep every proposal.

        Raises:
            BudgetError: Also when the record would not fit in memory.
        """
        if len(shape := as_shape(num_samples)) != 1:
            raise TypeError(f"run takes one number of draws, as in run(1000), not {num_samples}.")
        count, batch = shape[0], self._batch_shape
        layout = Layout(batch, (count, *batch))
        sources = None
        if batch != self._core:
            sources = torch.arange(self._core.numel(), device=self._device)
            sources = sources.view(self._core).expand(batch).flatten()
        wanted = torch.is_grad_enabled() and bool(layout.full.numel())
        # A Monte Carlo normaliser inside the density draws for its gradient.
        stream = generator and fixed_generator(self._device)
        with drawing_from(stream):
            wanted = wanted and self._has_gradient()
        drawn = self._draw(layout, generator, sources, recording=True, for_gradient=wanted)
        assert drawn.record is not None
        real, score = torch.promote_types(self._real_dtype(), torch.float32), None
        if wanted:
            stream = generator and fixed_generator(self._device, next_seed(generator))
            score = self._scorer(drawn.unrounded.reshape(count, *batch, *self._event_shape), stream)
        return run_of(drawn.record, drawn.values, drawn.finish, batch, real, score)

    # Densities

    @entry
    def log_prob(self, value: Tensor) -> Tensor:
        """The normalised log density. Outside the support: an error under validation, else -inf."""
        value = self._validated(value)
        try:
            return self._evaluate(self._log_prob, value)
        except (Fault, BoundError, BudgetError) as error:
            if self._validate_args and not isinstance(error, OutOfRange):
                raise
        # As in torch, so that NUTS records a divergence. It needs a graph to every parameter.
        inputs = [tensor for tensor in (value, *held_tensors(self)) if tensor.requires_grad]
        result = self._evaluate(self._log_prob_where_possible, value)
        return result + sum(tensor.flatten()[:0].sum().to(result) for tensor in inputs)

    @entry
    def unnormalized_log_prob(self, value: Tensor) -> Tensor:
        """`log_prob` plus `log_normalizer`."""
        return self._evaluate(self._log_density, self._validated(value))

    @property
    @entry
    def log_normalizer(self) -> Tensor:
        """The logarithm of the integral of `exp(unnormalized_log_prob)`, of the batch's shape."""
        return self._per_element(self._log_normalizer)

    @classmethod
    def infer_shapes(cls, **arg_shapes: Any) -> Any:
        raise NotImplementedError(
            f"the shapes of a {cls.__name__} follow from its distributions and functions, and not "
            "from shapes alone. Build it, and read batch_shape and event_shape."
        )

    @property
    def mean(self) -> Tensor:
        raise self._lacks("mean", _ESTIMATE_IT)

    @property
    def variance(self) -> Tensor:
        raise self._lacks("variance", _ESTIMATE_IT)

    @property
    def mode(self) -> Tensor:
        raise self._lacks("mode", "Maximise unnormalized_log_prob.")

    def entropy(self) -> Tensor:
        raise self._lacks("entropy", "Average -log_prob over draws.")

    def cdf(self, value: Tensor) -> Tensor:
        raise self._lacks("cdf", _ESTIMATE_IT)

    def icdf(self, value: Tensor) -> Tensor:
        raise self._lacks("icdf", "Take a quantile of its draws.")

    def _validated(self, value: Tensor) -> Tensor:
        if not isinstance(value, Tensor):
            value = torch.as_tensor(value, dtype=self._real_dtype(), device=self._device)
        if self._validate_args and value.numel():
            try:
                self._validate_sample(value)
            except ValueError:
                if not self._is_enumeration(value):
                    raise
        return value

    def _real_dtype(self) -> torch.dtype:
        if self._dtype.is_floating_point:
            return self._dtype
        return self._real or torch.get_default_dtype()

    def _evaluate(self, function: Callable[[Tensor], Tensor], value: Tensor) -> Tensor:
        """Apply a function of folded points to a user's values."""
        leading = value.shape[: value.dim() - len(self._event_shape)]
        layout = Layout(
            self._core, broadcast([leading, self._batch_shape], "the value and the sampler")
        )
        dtype = torch.promote_types(self._real_dtype(), value.dtype)
        if not layout.full.numel():
            return torch.zeros(layout.full, dtype=dtype, device=self._device)
        x = layout.fold(
            value.to(self._device, WORK) if not value.dim() else value.to(WORK), self._event_shape
        )
        return layout.unfold(function(x).expand(layout.count, layout.size)).to(dtype)

    def _per_element(self, function: Callable[[], Tensor], event: tuple[int, ...] = ()) -> Tensor:
        if not self._core.numel():
            return torch.zeros(
                self._batch_shape + event, dtype=self._real_dtype(), device=self._device
            )
        values = function().expand(self._core.numel(), *event).reshape(self._core + event)
        return values.to(self._real_dtype()).expand(self._batch_shape + event)

    def _estimated(self, value: Tensor, error: Tensor) -> Tensor:
        """A Monte Carlo normaliser, with a warning and with a gradient from exact draws."""
        self._warn_once(error)
        if not torch.is_grad_enabled() or not self._has_gradient():
            return value
        count = max(16, GRADIENT_DRAWS // self._core.numel())
        drawn = self._draw(Layout(self._core, (count, *self._core)), None, for_gradient=True)
        estimate = with_score(value, self._log_density(drawn.unrounded.to(WORK)))
        return refusing(estimate, self._support_parameters(), MOVED_SUPPORT)

    def _warn_once(self, error: Tensor) -> None:
        if not self._warned:
            self._warned = True
            warn_estimated(type(self).__name__, error)

    def _has_gradient(self) -> bool:
        """Whether the density depends on anything that requires a gradient."""
        raise self._lacks("gradient")

    def _scorer(self, samples: Tensor, stream: Generator) -> Score:
        """What `Run.expectation` differentiates. It refuses once the parameters have changed."""

        @entry
        def score(sampler: Sampler) -> Tensor:
            with drawing_from(stream):
                return sampler._evaluate(sampler._score, samples.to(WORK))

        with torch.no_grad():
            original = score(self)

        def checked() -> Tensor:
            fresh = score(self)
            if not torch.allclose(fresh, original, rtol=1e-6, atol=1e-6):
                message = "the parameters have changed since this run was drawn. Call run again."
                return refusing(original, [fresh], message)
            return refusing(fresh, self._support_parameters(), MOVED_SUPPORT)

        return Score(samples, checked)

    # Pyro's protocol

    def score_parts(self, x: Tensor, *args: Any, **kwargs: Any) -> ScoreParts:
        if self.has_rsample:
            return super().score_parts(x, *args, **kwargs)
        log_prob = self._score_function(x)
        return ScoreParts(
            log_prob=log_prob, score_function=log_prob, entropy_term=log_prob.new_zeros(())
        )

    @entry
    def _score_function(self, x: Tensor) -> Tensor:
        return refusing(self.log_prob(x), self._support_parameters(), MOVED_SUPPORT)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """The same sampler over a larger batch. It shares this one's setup."""
        shape = torch.Size(map(int, batch_shape))
        if broadcast([shape, self._batch_shape], "the sampler and its expansion") != shape:
            raise ValueError(
                f"cannot expand batch shape {tuple(self._batch_shape)} to {tuple(shape)}."
            )
        expanded = object.__new__(type(self))
        expanded.__dict__.update(vars(self), _batch_shape=shape)
        return expanded

    @property
    def has_enumerate_support(self) -> bool:  # type: ignore[override]
        with untraced():
            return count_values(self.support, self._event_shape) is not None

    def _values(self) -> Tensor:
        return list_values(self.support, self._event_shape, self._device).to(self._dtype)

    def _summed(self) -> Tensor:
        """The log normaliser of a sampler whose support can be listed."""
        values = self._values().to(WORK)[:, None]
        return self._log_density(
            values.expand(-1, self._core.numel(), *self._event_shape)
        ).logsumexp(0)

    @entry
    def enumerate_support(self, expand: bool = True) -> Tensor:
        """All values that some batch element can take, along a new first dimension."""
        values = self._values()
        values = values.view(len(values), *[1] * len(self._batch_shape), *self._event_shape)
        return (
            values.expand(len(values), *self._batch_shape, *self._event_shape) if expand else values
        )

    def _is_enumeration(self, value: Tensor) -> bool:
        """Enumeration lists values that some elements cannot take; they are no error."""
        rank = len(self._batch_shape) + len(self._event_shape)
        if value.dim() <= rank:
            return False
        if len(value) != count_values(self.support, self._event_shape):
            return False
        values = self._values()
        return bool((value.reshape(len(values), -1, *values.shape[1:]) == values[:, None]).all())

    # Storage

    def __getstate__(self) -> dict[str, Any]:
        constructor, args, keywords = self._recipe
        return {
            "format": _FORMAT,
            "constructor": constructor,
            "args": args,
            "keywords": keywords,
            "batch_shape": tuple(self._batch_shape),
            "has_rsample": vars(self).get("has_rsample"),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _FORMAT:
            raise ValueError("this sampler was stored by a later torch_rs. Upgrade to open it.")
        make = getattr(type(self), state["constructor"]) if state["constructor"] else type(self)
        self.__dict__.update(
            vars(make(*state["args"], **state["keywords"]).expand(state["batch_shape"]))
        )
        if state["has_rsample"] is not None:
            self.has_rsample = state["has_rsample"]

    def _summary(self) -> str:
        return ""

    def __repr__(self) -> str:
        shapes = (("batch_shape", self._batch_shape), ("event_shape", self._event_shape))
        parts = [self._summary(), *(f"{name}={tuple(shape)}" for name, shape in shapes if shape)]
        return f"{type(self).__name__}({', '.join(parts)})"
