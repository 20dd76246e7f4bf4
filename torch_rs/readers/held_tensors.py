"""The tensors that users' objects hold."""

import functools
import types
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from torch_rs.errors import warn

_COMPOSITE = (Distribution, Transform, constraints.Constraint)
_PLAIN = frozenset({type(None), torch.Size, str, bool, int, float})


def parts_of(value: Any) -> Any:
    """What an object is made of. Those of our own say so through `_recipe`."""
    if isinstance(value, (list, tuple)):
        return value
    if isinstance(value, dict):
        return value.values()
    if hasattr(value, "_recipe"):
        return value._recipe
    if isinstance(value, torch.nn.Module):
        return (*value.parameters(), *value.buffers())
    if isinstance(value, _COMPOSITE):
        return [part for name, part in vars(value).items() if name != "_cached_x_y"]
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    return (value.__self__,) if isinstance(value, types.MethodType) else ()


def _walk(value: Any) -> Iterable[Any]:
    pending, seen = [value], {}
    for part in pending:  # it grows as we go
        if type(part) not in _PLAIN and id(part) not in seen:
            seen[id(part)] = part
            if not isinstance(part, (Tensor, type)):
                pending += parts_of(part)
    return seen.values()


def held_tensors(value: Any) -> list[Tensor]:
    return [part for part in _walk(value) if isinstance(part, Tensor)]


def nested_samplers(sampler: Any) -> list[Any]:
    return [
        part
        for part in _walk(sampler._recipe)
        if isinstance(part, Distribution) and hasattr(part, "_recipe")
    ]


def warn_of_casts(distribution: Any) -> None:
    """torch gives Python numbers the dtype of the tensor beside them, even an integer one."""
    for part in _walk(distribution):
        if not isinstance(part, Distribution) or hasattr(part, "_recipe"):
            continue
        integers = {
            name: value
            for name, value in parameters_of(part)
            if isinstance(value, Tensor) and value.numel() and not value.is_floating_point()
        }
        numbers = [name for name, value in integers.items() if value.min() == value.max()]
        if len(integers) > 1 and numbers:
            data = next((name for name in integers if name not in numbers), numbers[0])
            cast = next(name for name in reversed(numbers) if name != data)
            warn(
                f"{data} of {type(part).__name__} is an integer tensor, so torch has cut any "
                f"Python number beside it to an integer: {cast} is {int(integers[cast].min())}. "
                "Call .float() on the tensor first."
            )
            return


def parameters_of(distribution: Distribution) -> Iterator[tuple[str, Any]]:
    """Without those that torch would compute and cache if they were asked for."""
    try:
        names = list(distribution.arg_constraints)
    except NotImplementedError:
        return
    for name in names:
        lazy = isinstance(
            getattr(type(distribution), name, None), torch.distributions.utils.lazy_property
        )
        if name in vars(distribution) or not lazy:
            yield name, getattr(distribution, name, None)
