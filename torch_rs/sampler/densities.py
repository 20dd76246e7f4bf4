"""The density and the support of a sampler, in the shapes and dtypes that users see."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_rs.engine.device import WORK, untraced
from torch_rs.errors import BoundError, BudgetError, Fault, OutOfRange
from torch_rs.readers.constraint_edges import box_of
from torch_rs.readers.constraints import Bounds, over_events
from torch_rs.readers.held_tensors import held_tensors
from torch_rs.sampler.enumeration import Enumeration
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.shapes import Layout, broadcast
from torch_rs.sampler.tracing import refusal


class Densities(Enumeration):
    @public_call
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

    @public_call
    def unnormalized_log_prob(self, value: Tensor) -> Tensor:
        """`log_prob` plus `log_normalizer`."""
        return self._evaluate(self._log_density, self._validated(value))

    @property
    @public_call
    def log_normalizer(self) -> Tensor:
        """The logarithm of the integral of `exp(unnormalized_log_prob)`, of the batch's shape."""
        return self._per_element(self._log_normalizer)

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

    @public_call
    def _current_support(self) -> constraints.Constraint:
        return self._support()

    @public_call
    def _support_ends(self) -> Tensor:
        zeros = torch.zeros(self._core + self._event_shape, device=self._device)
        return torch.stack([zeros + end for end in box_of(self._support()) or ()])
