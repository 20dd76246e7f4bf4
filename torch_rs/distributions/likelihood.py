"""Observations, as a factor in the unknown behind them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.arrays import as_data, is_array
from torch_rs.engine.device import WORK
from torch_rs.engine.validation import Unvalidated
from torch_rs.readers.log_factor import LogFactor, code_of
from torch_rs.readers.site_density import joined_margins, margins_of, observed, unchecked
from torch_rs.sampler.arguments import as_arguments, describe

_MAX_EVENT_DIM = 3


class Likelihood:
    """A factor of `Product`: the density of `data` under `model`, as a function of the unknown.

    Its bound is proved from the torch operations in `model`. Where that fails it is searched for,
    with a warning that says why.

    Args:
        model: `model(x, *args)` returns the distribution of one batch element's observations, for
            one value of the unknown. The other factors set that value's shape and support.
            Tensors that it closes over are shared by all elements.
        data: `(*batch, n, *observation_event)`. Lists, arrays and pandas columns will do.
        args: Each starts with the batch's dimensions, and `model` gets one element's part.

    Examples:
        >>> counts = rs.Likelihood(lambda x: Poisson(x.exp()), [5, 9, 7, 4, 11, 6])
        >>> log_rate = rs.Product([Normal(0.0, 2.0), counts])
        >>> log_rate.mean, log_rate.exactness
        (tensor(1.9224), 'proved')
    """

    def __init__(self, model: Callable[..., Any], data: Any, *, args: Sequence[Any] = ()) -> None:
        if not callable(model) or (hasattr(model, "log_prob") and not isinstance(model, type)):
            raise TypeError(
                "model must be a function from the unknown to a distribution, "
                f"not {describe(model)}. Write lambda x: Poisson(x.exp()), say."
            )
        self._typed = isinstance(data, Tensor) or is_array(data)
        try:
            if not isinstance(data, Tensor):
                data = as_data(data) if self._typed else torch.tensor(data, dtype=WORK)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"data must be a tensor, an array or a rectangular list ({error})."
            ) from None
        args = tuple(
            torch.tensor(arg) if isinstance(arg, list) else arg for arg in as_arguments(args)
        )
        self.model, self.data, self.args = model, data, args

    @property
    def _recipe(self) -> tuple[Any, ...]:
        return self.model, self.data, self.args

    def _log_density(self, x: Tensor, data: Tensor, *args: Any) -> list[Tensor]:
        real, d = x.dtype if x.is_floating_point() else WORK, self._distribution(x, args)
        values, inside = observed(unchecked(d), data, None, real)
        margins = joined_margins(list(margins_of(d)), x)
        return [torch.where(inside, values, -math.inf).sum(), margins, inside.all()]

    def _distribution(self, x: Tensor, args: Sequence[Any]) -> Any:
        distribution = self.model(x, *args)
        if not (hasattr(distribution, "log_prob") and hasattr(distribution, "event_shape")):
            raise TypeError(
                f"model must return a distribution, not {type(distribution).__name__}. "
                "A function that returns a log density is a factor as it is."
            )
        return distribution

    def _as_factor(self, example: Tensor) -> LogFactor:
        """`example` is one value of the unknown. The model's event shape tells the batch's."""
        data = self.data if self.data.dim() else self.data[None]
        errors: list[Exception] = []
        for event_dim in range(min(data.dim(), _MAX_EVENT_DIM + 1)):
            try:
                batch_shape = self._batch_shape(example, data, event_dim)
            except (ValueError, RuntimeError, IndexError) as error:
                errors.append(error)
                continue
            dtypes = [data.dtype] * self._typed
            return LogFactor(
                self._log_density,
                (data, *self.args),
                batch_shape,
                example,
                "likelihood",
                dtypes=dtypes,
                code=code_of(self.model),
            )
        raise errors[0]

    def _batch_shape(self, example: Tensor, data: Tensor, event_dim: int) -> torch.Size:
        rank = data.dim() - 1 - event_dim
        batch, own, args = data.shape[:rank], data.shape[rank:], []
        for place, arg in enumerate(self.args):
            if isinstance(arg, Tensor) and arg.dim():
                if arg.dim() < rank or any(
                    n not in (1, m) for n, m in zip(arg.shape, batch, strict=False)
                ):
                    raise ValueError(
                        f"args[{place}] has shape {tuple(arg.shape)}, and must start with the "
                        f"data's batch shape {tuple(batch)}. Let model close over a tensor that "
                        "all elements share."
                    )
                arg = arg[(0,) * rank] if batch.numel() else arg.new_ones(arg.shape[rank:])
            args.append(arg)
        probe = LogFactor(self._log_density, (), torch.Size(), example, "likelihood")
        with Unvalidated(), torch.no_grad():
            found = probe.in_some_dtype(
                lambda: self._distribution(probe.cast(example), [probe.cast(arg) for arg in args])
            )
        shape = tuple(found.batch_shape)
        if tuple(found.event_shape) != tuple(own[1:]) or shape not in ((), (1,), tuple(own[:1])):
            raise ValueError(
                f"model returns a distribution of batch shape {shape} and event shape "
                f"{tuple(found.event_shape)}. That does not fit data of shape {tuple(data.shape)}. "
                "Write it for one value of the unknown and one element's n observations, "
                "with data of shape (*batch, n, *event)."
            )
        return batch

    def __repr__(self) -> str:
        return f"Likelihood({describe(self.model)}, data={describe(self.data)})"
