"""Gradients that keep no graph, and gradients that we refuse."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import under_torch_func
from torch_rs.targets.target import Target

Computation = Callable[[Target], Tensor]


def needs_grad(target: Target) -> bool:
    if not torch.is_grad_enabled():
        return False
    if not can_wait(target):  # user code, or an outer level of torch.func, may want it unseen
        return True
    return any(tensor.requires_grad for tensor in target.tensors())


def can_wait(target: Target) -> bool:
    """User code has inputs that we cannot list, and `torch.func` cannot follow a later graph."""
    return target.explicit and not under_torch_func()


def lazily(compute: Computation, target: Target, value: Tensor | None = None) -> Tensor:
    """`compute(target)`, whose graph is built only during the backward pass, if it `can_wait`.

    A known `value` spares the forward pass.
    """
    if not needs_grad(target):
        return compute(target) if value is None else value
    if not can_wait(target):
        return compute(target)
    return _Lazy.apply(compute, target, [value], *target.tensors())


class _Lazy(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, compute: Computation, target: Target, known: list[Tensor | None], *tensors: Tensor
    ) -> Tensor:
        ctx.compute, ctx.target = compute, target
        ctx.save_for_backward(*tensors)
        return compute(target) if known[0] is None else known[0].clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        higher_order = torch.is_grad_enabled()
        with torch.enable_grad():
            # Views keep apart the inputs that are one tensor, or that derive from each other.
            inputs = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            supply = iter(inputs)
            result = ctx.compute(ctx.target.map(lambda _: next(supply)))
            found = gradients_of(result, inputs, gradient, create_graph=higher_order)
        return None, None, None, *found


def eagerly(compute: Computation, target: Target) -> Tensor:
    """`compute(target)`, one value for each element, whose first derivatives are found at once.

    Where a backward pass is sure to follow, this spares both the graph and a second evaluation.
    """
    return _Eager.apply(compute, target, *target.tensors())


class _Eager(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, compute: Computation, target: Target, *tensors: Tensor) -> Tensor:
        def apart(tensor: Tensor) -> Tensor:
            shape = (*tensor.shape[:2], target.size, *tensor.shape[3:])
            return tensor.detach().expand(shape).requires_grad_()

        inputs = [apart(tensor) if tensor.requires_grad else tensor for tensor in tensors]
        supply = iter(inputs)
        with torch.enable_grad():
            result = compute(target.map(lambda _: next(supply)))
            ctx.slopes = gradients_of(result, inputs, torch.ones_like(result))
        return result.detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        def scaled(slope: Tensor) -> Tensor:
            own = gradient.view(-1, *[1] * (slope.dim() - 3))
            return torch.where(own == 0, 0.0, slope * own)  # an unused value may have overflowed

        return None, None, *(slope if slope is None else scaled(slope) for slope in ctx.slopes)


def gradients_of(
    result: Tensor, inputs: list[Tensor], gradient: Tensor, **options: bool
) -> list[Tensor | None]:
    """One for each input, or None where it has none."""
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    if not result.requires_grad:
        return [None] * len(inputs)
    found = iter(torch.autograd.grad(result, wanted, gradient, allow_unused=True, **options))
    return [next(found) if tensor.requires_grad else None for tensor in inputs]


def refusing(value: Tensor, tensors: Sequence[Tensor], message: str) -> Tensor:
    """`value`, but a gradient of it with respect to `tensors` raises instead of being wrong."""
    for tensor in tensors:
        if tensor.requires_grad and torch.is_grad_enabled():
            value = value + _Refuse.apply(tensor, message).to(value)
    return value


class _Refuse(torch.autograd.Function):
    @staticmethod
    def forward(tensor: Tensor, message: str) -> Tensor:
        return tensor.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        ctx.message = inputs[1]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise RuntimeError(ctx.message)


def first_order(value: Tensor, name: str) -> Tensor:
    """`value`, which is right to first order only; a second derivative raises."""
    return _FirstOrder.apply(value, name) if value.requires_grad else value


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(value: Tensor, name: str) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        ctx.message = f"{inputs[1]} has first derivatives only."
        ctx.save_for_backward(inputs[0])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return refusing(gradient, ctx.saved_tensors, ctx.message), None
