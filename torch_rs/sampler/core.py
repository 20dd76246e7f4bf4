"""The state of a sampler, and what each kind of sampler defines."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self, TypedDict

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torch_rs.engine.limits import Limits
from torch_rs.engine.stage import Stage
from torch_rs.engine.validation import is_unvalidated
from torch_rs.errors import Fault, OutOfRange
from torch_rs.readers.constraint_edges import moving_tensors
from torch_rs.readers.held_tensors import held_tensors
from torch_rs.sampler.shapes import broadcast

Finish = Callable[[Tensor], Tensor]  # moves back into the support what rounding took out of it


class Options(TypedDict, total=False):
    """The keywords that every sampler takes; see `Sampler`."""

    max_rejections: int
    max_seconds: float | None
    progress: bool | None
    validate_args: bool | None


class SamplerCore(TorchDistribution):
    _core = torch.Size()  # the batch shape before any `expand`
    _dtype: torch.dtype
    _device: torch.device
    _limits: Limits
    _real: torch.dtype | None = None  # of densities, where the draws are integers
    _recipe: tuple[str | None, tuple[Any, ...], dict[str, Any]]  # constructor, args and keywords
    _held: Sequence[tuple[Tensor, torch.dtype, torch.device]] = ()  # the recipe's tensors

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

    def _tensors(self) -> list[Tensor]:
        return held_tensors(self)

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

    # What a sampler defines. Points are float64 `(count, size, *event)`.

    def _stage(self, count: int, recording: bool) -> tuple[Stage, Finish]:
        """The first stage for `count` draws of each element, and what finishes the draws.

        If `recording`, the stage is to make real proposals, in float64.
        """
        raise self._lacks("way to draw")

    def _lacks(self, what: str, remedy: str = "Use one of the subclasses of Sampler.") -> Exception:
        return NotImplementedError(f"{type(self).__name__} has no {what}. {remedy}")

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

    def _support_parameters(self) -> list[Tensor]:
        return moving_tensors(self._support())

    def _exactness(self) -> str:
        """Of its own envelope."""
        return "promised"

    def _fall_back(self, fault: Fault) -> bool:
        """After a proof was too loose or wrong: turn to a search, and say whether to call again."""
        return False

    def _explained(self, fault: Fault) -> Fault:
        """The same fault in the user's terms."""
        return fault

    def _has_gradient(self) -> bool:
        """Whether the density depends on anything that requires a gradient."""
        raise self._lacks("gradient")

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
