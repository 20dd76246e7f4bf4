"""Splits our objects into a hashable structure and the tensors in it, and puts them together."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import is_dataclass
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor

_WHOLE, _NUMBER, _TENSOR, _LIST, _TUPLE, _DICT, _FIELDS = range(7)


@cache
def _kind_of(kind: type) -> int:
    """A class that sets `is_atomic` holds no tensor that it uses, and is compared as it is."""
    if getattr(kind, "is_atomic", False) or kind is torch.Size:
        return _WHOLE
    kinds = {Tensor: _TENSOR, list: _LIST, tuple: _TUPLE, dict: _DICT}
    for base, found in (*kinds.items(), (int | float | complex, _NUMBER)):
        if issubclass(kind, base):
            return found
    return _FIELDS if is_dataclass(kind) else _WHOLE


@cache
def _caches_of(kind: type) -> frozenset[str]:
    members = (item for base in kind.__mro__ for item in vars(base).items())
    return frozenset(name for name, member in members if isinstance(member, cached_property))


def split(value: Any) -> tuple[Hashable, list[Tensor]]:
    """A tensor that occurs twice is listed once. Cached properties are left out."""
    tensors: list[Tensor] = []
    places: dict[int, int] = {}

    def walk(part: Any) -> Hashable:
        own: Any = type(part)
        kind = _kind_of(own)
        if kind == _WHOLE:
            return kind, part
        if kind == _TENSOR:
            if (place := places.setdefault(id(part), len(tensors))) == len(tensors):
                tensors.append(part)
            return kind, place
        if kind == _NUMBER:  # for Python, 1 == 1.0 == True and 0.0 == -0.0
            return kind, part if part == part else None, own, repr(part)
        if kind in (_LIST, _TUPLE):
            return kind, own, tuple(map(walk, part))
        if kind == _FIELDS:
            skipped, part = _caches_of(own), vars(part)
            part = {k: v for k, v in part.items() if k not in skipped} if skipped else part
        return kind, own, tuple(map(walk, part.values())), tuple(part)

    return walk(value), tensors


def joiner(structure: Any) -> Callable[[Sequence[Tensor]], Any]:
    """The inverse of `split`, for any tensors."""
    kind, own, *rest = structure
    if kind == _TENSOR:
        return lambda tensors: tensors[own]
    if kind in (_WHOLE, _NUMBER):
        value = rest[0](rest[1]) if kind == _NUMBER and own is None else own
        return lambda _: value
    parts = list(map(joiner, rest[0]))
    if kind in (_LIST, _TUPLE):
        make = getattr(own, "_make", own)
        return lambda tensors: make([part(tensors) for part in parts])

    def join(tensors: Sequence[Tensor]) -> Any:
        fields = dict(zip(rest[1], [part(tensors) for part in parts], strict=True))
        if kind == _DICT:
            return fields
        made = object.__new__(own)
        vars(made).update(fields)
        return made

    return join
