"""The base class of all samplers: what users call, and then what each kind of sampler defines."""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, Self, TypedDict

import torch
from pyro.distributions import TorchDistribution
from pyro.distributions.score_parts import ScoreParts
from torch import Tensor
from torch.distributions import constraints

from torch_rs.engine.device import WORK, untraced
from torch_rs.engine.limits import Limits
from torch_rs.engine.loop import Review
from torch_rs.engine.random import Generator
from torch_rs.engine.stage import EXACTNESS, Stage
from torch_rs.engine.validation import is_unvalidated
from torch_rs.errors import BoundError, BudgetError, Fault, OutOfRange, Restart
from torch_rs.estimators.run import Run
from torch_rs.families.family import Function
from torch_rs.integration.integrals import Integrals
from torch_rs.readers.constraint_edges import box_of, moving_tensors
from torch_rs.readers.held_tensors import held_tensors, nested_samplers
from torch_rs.readers.wrapper_laws import trust
from torch_rs.sampler import drawing, scores, storage, summaries, tracing
from torch_rs.sampler.drawing import Finish
from torch_rs.sampler.enumeration import count_values, is_enumeration, list_values
from torch_rs.sampler.public_call import public_call, restarting
from torch_rs.sampler.shapes import Layout, as_shape, broadcast
from torch_rs.targets.target import Target


class Options(TypedDict, total=False):
    """The keywords that every sampler takes; see `Sampler`."""

    max_rejections: int
    max_seconds: float | None
    progress: bool | None
    validate_args: bool | None


class Sampler(TorchDistribution):
    """The base class of all samplers, and a Pyro distribution.

    Every sampler's constructor takes these keywords.

    Args:
        max_rejections: A call raises `BudgetError` after so many rejections in a row.
        max_seconds: Any call, the constructor too, raises `BudgetError` after so long. If neither
            limit is set, a draw gives up after much work without a sign of success.
        progress: Whether to show a progress bar. By default it appears once a call has taken
            2 s, on a terminal or in a notebook.
        validate_args: As in torch: whether bad parameters raise at once, and `log_prob` raises
            outside the support. If not, `log_prob` is NaN or -inf there. Drawing raises anyway.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    _core = torch.Size()  # the batch shape before any `expand`
    _dtype: torch.dtype
    _device: torch.device
    _limits: Limits
    _real: torch.dtype | None = None  # of densities, where the draws are integers
    _recipe: tuple[str | None, tuple[Any, ...], dict[str, Any]]  # constructor, args and keywords
    _held: Sequence[tuple[Tensor, torch.dtype, torch.device]] = ()  # the recipe's tensors
    _warned = False  # of an estimate

    def __init__(
        self,
        batch_shape: torch.Size,
        event_shape: torch.Size,
        *,
        max_rejections: int | Literal["default"] = "default",
        max_seconds: float | None = None,
        progress: bool | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._core = self._batch_shape = batch_shape
        self._event_shape = event_shape
        if not hasattr(self, "_limits"):  # or else the constructor is running under them already
            self._limits = Limits.of(max_rejections, max_seconds, progress)
        if validate_args is not None:
            self._validate_args = validate_args
        elif not torch.compiler.is_compiling() and is_unvalidated():
            self._validate_args = False
        self._held = [(t, t.dtype, t.device) for t in self._tensors()]

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("torch_rs."):
            trust(cls)

    # Draws

    @public_call
    def sample(
        self, sample_shape: Sequence[int] | int = (), *, generator: Generator = None
    ) -> Tensor:
        """Exact, independent draws of shape `(*sample_shape, *batch_shape, *event_shape)`.

        With a `generator`, the global random state is neither used nor changed.
        """
        layout = Layout(self._core, (*as_shape(sample_shape), *self._batch_shape))
        return layout.unfold(drawing.draw(self, layout, generator).values)

    def rsample(
        self, sample_shape: Sequence[int] | int = (), *, generator: Generator = None
    ) -> Tensor:
        """Like `sample`, with pathwise gradients, where `has_rsample` is true."""
        raise NotImplementedError(
            f"this {type(self).__name__} has no rsample: a gradient through an accepted proposal "
            "is biased. Use run(...).expectation, or Pyro's score-function estimators."
        )

    @public_call
    def run(self, num_samples: int, *, generator: Generator = None) -> Run:
        """Draw `num_samples` for each batch element, and keep every proposal.

        Raises:
            BudgetError: Also when the record would not fit in memory.
        """
        return scores.scored_run(self, num_samples, generator)

    @property
    @public_call
    def exactness(self) -> str:
        """`"proved"`, `"promised"` or `"searched"`: the weakest ground on which the draws rest."""
        inner = [part.exactness for part in nested_samplers(self) if isinstance(part, Sampler)]
        return max(self._exactness(), *inner, "proved", key=EXACTNESS.index)

    # Densities

    @public_call
    def log_prob(self, value: Tensor) -> Tensor:
        """The normalised log density. Outside the support: an error under validation, else -inf."""
        value = self._validated(value)
        try:
            return restarting(self, partial(self._evaluate, self._log_prob, value))
        except (Fault, BoundError, BudgetError) as error:
            if self._validate_args and not isinstance(error, OutOfRange):
                raise
        # As in torch, so that NUTS records a divergence. It needs a graph to every parameter.
        inputs = [tensor for tensor in (value, *held_tensors(self)) if tensor.requires_grad]
        result = self._evaluate(self._log_prob_where_possible, value)
        return result + sum(tensor.flatten()[:0].sum().to(result) for tensor in inputs)

    @public_call
    def unnormalized_log_prob(self, value: Tensor) -> Tensor:
        """`log_prob` plus `log_normalizer`."""
        return self._evaluate(self._log_density, self._validated(value))

    @property
    @public_call
    def log_normalizer(self) -> Tensor:
        """The logarithm of the integral of `exp(unnormalized_log_prob)`, of the batch's shape."""
        return self._per_element(self._log_normalizer)

    @property
    def support(self) -> constraints.Constraint:
        """Where the density may be positive. `biject_to` maps onto it, but for a predicate."""
        if torch._C._get_tracing_state():
            return tracing.traced_support(self)
        return self._current_support()

    @property
    def has_enumerate_support(self) -> bool:  # type: ignore[override]
        with untraced():
            return count_values(self._support(), self._event_shape) is not None

    @public_call
    def enumerate_support(self, expand: bool = True) -> Tensor:
        """All values that some batch element can take, along a new first dimension."""
        values = self._values()
        values = values.view(len(values), *[1] * len(self._batch_shape), *self._event_shape)
        return values.expand(-1, *self._batch_shape, *self._event_shape) if expand else values

    # Summaries

    @property
    @public_call
    def mean(self) -> Tensor:
        """The mean: NaN or an infinity where it does not exist.

        For a truncated multivariate normal it is an estimate, and warns.
        """
        return summaries.summarised(self, "mean")

    @property
    @public_call
    def variance(self) -> Tensor:
        """The variance: infinite where it does not exist."""
        return summaries.summarised(self, "variance")

    @property
    @public_call
    def covariance_matrix(self) -> Tensor:
        """Of vectors. For a truncated multivariate normal it is an estimate, and warns."""
        return self._per_element(partial(summaries.covariance, self), self._event_shape * 2)

    @property
    @public_call
    def mode(self) -> Tensor:
        """A point of highest density."""
        return summaries.summarised(self, "mode").to(self._dtype)

    @public_call
    def entropy(self) -> Tensor:
        """The mean of `-log_prob`."""
        return summaries.summarised(self, "entropy")

    @public_call
    def cdf(self, value: Tensor) -> Tensor:
        """The probability of a draw at or below `value`, which may lie outside the support."""
        return summaries.pointwise(self, "cdf", value)

    @public_call
    def log_cdf(self, value: Tensor) -> Tensor:
        """The logarithm of `cdf`, accurate in both tails."""
        return summaries.pointwise(self, "log_cdf", value)

    @public_call
    def log_survival(self, value: Tensor) -> Tensor:
        """The log probability of a draw above `value`, accurate in both tails."""
        return summaries.pointwise(self, "log_survival", value)

    @public_call
    def icdf(self, value: Tensor) -> Tensor:
        """The least point at which `cdf` reaches `value`."""
        return summaries.pointwise(self, "icdf", value)

    # What Pyro and pickle ask for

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

    def score_parts(self, x: Tensor, *args: Any, **kwargs: Any) -> ScoreParts:
        if self.has_rsample:
            return super().score_parts(x, *args, **kwargs)
        log_prob = scores.score_function(self, x)
        return ScoreParts(log_prob, score_function=log_prob, entropy_term=log_prob.new_zeros(()))

    @classmethod
    def infer_shapes(cls, **arg_shapes: Any) -> Any:
        raise NotImplementedError(
            f"the shapes of a {cls.__name__} follow from its distributions and functions, and not "
            "from shapes alone. Build it, and read batch_shape and event_shape."
        )

    __getstate__, __setstate__ = storage.state_of, storage.rebuild

    def __repr__(self) -> str:
        shapes = (("batch_shape", self._batch_shape), ("event_shape", self._event_shape))
        parts = [self._summary(), *(f"{name}={tuple(shape)}" for name, shape in shapes if shape)]
        return f"{type(self).__name__}({', '.join(parts)})"

    # What a sampler defines. Points are float64 `(count, size, *event)`.

    def _stage(self, count: int, recording: bool) -> tuple[Stage, Finish]:
        """The first stage for `count` draws of each element, and what finishes the draws.

        If `recording`, the stage is to make real proposals, in float64.
        """
        raise self._lacks("way to draw")

    def _exactness(self) -> str:
        """Of its own envelope."""
        return "promised"

    def _review(self) -> Review | None:
        """What holds our translations against the user's functions during a call."""
        return None

    def _recover(self, fault: Restart) -> bool:
        """Drop or raise the bound that has failed, and say whether to start the call again."""
        return False

    def _explained(self, fault: Fault) -> Fault:
        """The same fault in the user's terms."""
        return fault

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

    def _has_gradient(self) -> bool:
        """Whether the density depends on anything that requires a gradient."""
        raise self._lacks("gradient")

    def _support(self) -> constraints.Constraint:
        raise self._lacks("support")

    def _support_parameters(self) -> list[Tensor]:
        return moving_tensors(self._support())

    def _values(self) -> Tensor:
        return list_values(self._support(), self._event_shape, self._device).to(self._dtype)

    def _integrals(self) -> tuple[Integrals, Target] | None:
        """Of each element, or of each of its independent coordinates; and that on a fresh graph."""
        return None

    def _closed_form(self, name: str) -> Tensor | None:
        """A summary, `(size or 1, *event)`. The entropy has no event, and a covariance has two."""
        return None

    def _guarded(self, value: Tensor) -> Tensor:
        """An integral, which refuses the gradients that a quadrature cannot see."""
        return value

    def _tensors(self) -> list[Tensor]:
        return held_tensors(self)

    def _summary(self) -> str:
        return ""

    # What it may use

    def _lacks(self, what: str, remedy: str = "Use one of the subclasses of Sampler.") -> Exception:
        return NotImplementedError(f"{type(self).__name__} has no {what}. {remedy}")

    @property
    def _excused(self) -> type[Fault]:
        """The faults of the parameters for which `log_prob` is NaN."""
        return OutOfRange if self._validate_args else Fault

    def _checking(self) -> contextlib.suppress:
        """For the checks of a constructor, which the first draw repeats."""
        return contextlib.suppress(self._excused)

    def _real_dtype(self) -> torch.dtype:
        if self._dtype.is_floating_point:
            return self._dtype
        return self._real or torch.get_default_dtype()

    def _error_shape(self) -> torch.Size:
        added = len(getattr(self, "_batch_shape", self._core)) - len(self._core)
        return torch.Size((1,) * added) + self._core

    @public_call
    def _current_support(self) -> constraints.Constraint:
        return self._support()

    @public_call
    def _support_ends(self) -> Tensor:
        zeros = torch.zeros(self._core + self._event_shape, device=self._device)
        return torch.stack([zeros + end for end in box_of(self._support()) or ()])

    def _as_tensor(self, value: Any) -> Tensor:
        if isinstance(value, Tensor):
            return value
        return torch.as_tensor(value, dtype=self._real_dtype(), device=self._device)

    def _validated(self, value: Tensor) -> Tensor:
        value = self._as_tensor(value)
        if self._validate_args and value.numel():
            try:
                self._validate_sample(value)
            except ValueError:
                if not is_enumeration(self, value):
                    raise
        return value

    def _evaluate(self, function: Function, value: Tensor) -> Tensor:
        """Apply a function of folded points to a user's values."""
        leading = value.shape[: value.dim() - len(self._event_shape)]
        layout = Layout(
            self._core, broadcast([leading, self._batch_shape], "the value and the sampler")
        )
        dtype = torch.promote_types(self._real_dtype(), value.dtype)
        if not layout.full.numel():
            return torch.zeros(layout.full, dtype=dtype, device=self._device)
        x = layout.fold(value.to(None if value.dim() else self._device, WORK), self._event_shape)
        return layout.unfold(function(x).expand(layout.count, layout.size)).to(dtype)

    def _per_element(self, function: Callable[[], Tensor], event: tuple[int, ...] = ()) -> Tensor:
        if not self._core.numel():
            return torch.zeros(
                self._batch_shape + event, dtype=self._real_dtype(), device=self._device
            )
        values = function().expand(self._core.numel(), *event).reshape(self._core + event)
        return values.to(self._real_dtype()).expand(self._batch_shape + event)
