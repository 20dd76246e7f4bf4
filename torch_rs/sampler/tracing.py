"""Calls under `torch.jit.trace`.

A trace keeps the branches and the loop counts of its first call, and ours depend on the parameters.
So a call enters the trace as one Python operation, which builds the sampler afresh from the
tensors of each later call. That needs a list of all tensors that matter, and we refuse a sampler
that holds a function, which could close over any.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints, transforms

from torch_rs.chains.chain import Chain
from torch_rs.engine.device import untraced
from torch_rs.readers.constraint_edges import box_of
from torch_rs.readers.constraints import Bounds, over_events
from torch_rs.readers.held_tensors import held_tensors
from torch_rs.readers.transform_laws import is_known
from torch_rs.readers.wrapper_laws import is_unchanged
from torch_rs.sampler.arguments import describe
from torch_rs.targets.lazy_gradients import gradients_of

_REMEDY = "Use jit_compile=False, or an ELBO without Jit in its name."
_PLAIN = (int, float, str, type(None), torch.dtype, torch.device, torch.Generator)


def _refusal(what: str) -> RuntimeError:
    return RuntimeError(f"{what} cannot be traced: a trace would keep its first result. {_REMEDY}")


def traced(method: Callable[..., Any], sampler: Any, args: Any, kwargs: Any) -> Any:
    """`method(sampler, *args, **kwargs)`, for a trace that is right for all later parameters."""
    held: dict[int, Tensor] = {}

    def noted(tensor: Tensor) -> Tensor:
        return held.setdefault(id(tensor), tensor)

    with untraced():
        if not hasattr(sampler, "_recipe"):  # it is being built
            args, kwargs = _rebuilt((args, kwargs), noted)
            return method(sampler, *args, **kwargs)
        _rebuilt(sampler, noted)
        shapes = [tensor.shape for tensor in held.values()]
        _rebuilt((args, kwargs), noted)

    def call(tensors: list[Tensor]) -> Tensor:
        if any(tensor.shape != shape for tensor, shape in zip(tensors, shapes, strict=False)):
            raise _refusal("a change of the parameters' shapes")
        now = dict(zip(held, tensors, strict=True))
        own, given, named = _rebuilt((sampler, args, kwargs), lambda tensor: now[id(tensor)])
        result = method(own, *given, **named)
        if not isinstance(result, Tensor):
            raise _refusal(f"a {type(result).__name__}")
        return result

    return _Afresh.apply(_Call(call), *held.values())


def traced_support(sampler: Any) -> constraints.Constraint:
    with untraced():
        support = sampler._current_support()
    if box_of(support) is not None:  # which ends are finite may change too
        low, high = sampler._support_ends()
        return over_events(Bounds(low, high, support.is_discrete), sampler.event_shape)
    if held_tensors(support):
        raise _refusal(f"the support {support}")
    return support


class _Call(functools.partial):
    def __repr__(self) -> str:
        return "torch_rs"  # torch checks that two traces print alike


class _Afresh(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Callable[[list[Tensor]], Tensor], *tensors: Tensor) -> Tensor:
        with untraced():
            ctx.inputs = [
                tensor.detach().requires_grad_(tensor.requires_grad) for tensor in tensors
            ]
            with torch.set_grad_enabled(any(ctx.needs_input_grad)):
                ctx.result = call(ctx.inputs)
            result = ctx.result.detach()
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise _refusal("a second derivative")
        with untraced():
            return None, *gradients_of(ctx.result, ctx.inputs, gradient, retain_graph=True)


def _rebuilt(whole: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """A copy with `change` applied to the tensors, and with plain integers for traced sizes."""

    def copy(value: Any) -> Any:
        if isinstance(value, Tensor):
            return change(value)
        if isinstance(value, _PLAIN) or hasattr(value, "__array__"):
            return value
        if isinstance(value, torch.Size):
            return torch.Size(map(int, value))
        if isinstance(value, dict):
            return {name: copy(part) for name, part in value.items()}
        if isinstance(value, list | tuple | Iterator):
            return (tuple if isinstance(value, tuple) else list)(map(copy, value))
        is_factor = is_dataclass(value) and hasattr(value, "_recipe")
        if is_factor and not isinstance(value, type):
            return replace(value, **{f.name: copy(getattr(value, f.name)) for f in fields(value)})
        if not _holds_all_its_tensors(value):
            raise _refusal(f"a sampler that holds {describe(value)}")
        if isinstance(value, Chain):
            recipe: Any = value.__reduce__()
            return recipe[0](*copy(recipe[1]))
        if isinstance(value, constraints.Constraint) and not vars(value):
            return value
        twin = object.__new__(type(value))
        if hasattr(value, "_recipe"):
            twin.__setstate__(copy(value.__getstate__()))
        elif isinstance(value, Transform) and not isinstance(value, transforms._InverseTransform):
            vars(twin).update(copy({**vars(value), "_inv": None}))  # the inverse points back
        else:
            vars(twin).update(copy(vars(value)))
        return twin

    return copy(whole)


def _holds_all_its_tensors(value: Any) -> bool:
    if isinstance(value, Transform):
        return is_known(value) and not isinstance(value, torch.nn.Module)
    known = type(value).__module__.startswith(("torch.", "pyro.", "torch_rs."))
    if isinstance(value, Distribution):
        return known or is_unchanged(value)
    return known and isinstance(value, constraints.Constraint | Chain)
