"""NumPy's arrays and pandas' columns as tensors. Neither package is imported."""

import linecache
import math
import re
from collections.abc import Iterable
from functools import reduce
from types import FrameType
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.errors import is_library


def is_array(value: Any) -> bool:
    return hasattr(type(value), "__array__") and not isinstance(value, Tensor)


def is_frame(value: Any) -> bool:
    return is_array(value) and hasattr(type(value), "columns")


def as_data(value: Any, device: torch.device | None = None) -> Tensor:
    """A copy, in the order of the rows, whatever their index. Integers become int64.

    A missing entry becomes NaN. Categories that are numbers give those, and others their codes.

    Raises:
        TypeError: If it holds text, dates or other objects.
    """
    if is_frame(value):
        columns = [as_data(column, device) for _, column in value.items()]
        dtype = reduce(torch.promote_types, (column.dtype for column in columns))
        return torch.stack([column.to(dtype) for column in columns], -1)
    if (categories := _categories(value)) is not None and not _are_numbers(categories):
        codes = as_data(getattr(value, "cat", value).codes, device)
        return codes.to(WORK).masked_fill(codes < 0, math.nan) if value.isna().any() else codes
    if hasattr(value, "filled") and value.mask.any():  # one of NumPy's masked arrays
        value = value.astype(float).filled(math.nan)
    array = value.__array__()
    if array.dtype.kind == "O" and hasattr(value, "isna"):
        array = array.copy()
        array[value.isna().__array__()] = math.nan
    if array.dtype.kind == "O":
        array = array.astype(_type_of(array.flat))
    if array.dtype.kind not in "biuf":
        raise TypeError(f"it holds {array.dtype.name}, and not numbers")
    native = "int64" if array.dtype.kind in "iu" else array.dtype.newbyteorder("=")
    return torch.as_tensor(array.astype(native, order="C"), device=device)


def _categories(value: Any) -> Any:
    return getattr(getattr(value, "dtype", None), "categories", None)


def _are_numbers(categories: Any) -> bool:
    return categories.dtype.kind in "biuf"


def _type_of(entries: Iterable[Any]) -> type:
    kinds = {type(entry.item() if is_array(entry) else entry) for entry in entries}
    if not kinds <= {bool, int, float}:
        raise TypeError('it holds text or objects. For groups, call .astype("category") on it')
    return float if float in kinds else int if int in kinds else bool


def coded_like(new: Any, old: Any) -> Any:
    """A column or a frame whose categories have the codes of `old`. Unseen ones come after."""
    if is_frame(new) and is_frame(old):
        new = new.copy()
        for name in new.columns.intersection(old.columns):
            new[name] = coded_like(new[name], old[name])
        return new
    known = _categories(old)
    if known is None or _are_numbers(known) or not hasattr(new, "isna"):
        return new
    new = new.astype("category")
    unseen = _categories(new).difference(known, sort=False)
    return getattr(new, "cat", new).set_categories(known.append(unseen))


class Columns:
    """A data frame that gives its columns as tensors, by key or by attribute."""

    def __init__(self, frame: Any, device: torch.device | None) -> None:
        self._frame, self._device = frame, device

    def __getitem__(self, key: Any) -> Tensor:
        return as_data(self._frame[key], self._device)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "columns"):
            return getattr(self._frame, name)
        if name.startswith("_") or name not in self._frame.columns:
            raise AttributeError(f"the data frame has no column {name!r}")
        return self[name]

    def __len__(self) -> int:
        return len(self._frame)

    def __iter__(self) -> Any:
        return iter(self._frame)


def array_cure(frames: Iterable[tuple[FrameType, int]]) -> str | None:
    """A sentence on the arrays in the first of the user's lines that has any. Innermost first."""
    for frame, number in frames:
        path, scope = frame.f_code.co_filename, frame.f_globals | dict(frame.f_locals)
        if is_library(path):
            continue
        code, cures = frame.f_code, {}
        line = linecache.getline(path, number) or " ".join(code.co_names + code.co_freevars)
        for name, *keys in re.findall(_REFERENCE, line):
            value, key = scope.get(name, 0), "".join(keys)
            if is_frame(value) and key in value.columns:
                own = re.sub(r"\W|^(?=\d)", "_", key)
                cures[own] = _conversion(f"{name}[{key!r}]", value[key])
            elif is_array(value) and value.ndim:
                cures[name] = _conversion(name, value)
        if cures:
            cure = "; ".join(f"{name} = {conversion}" for name, conversion in cures.items())
            return f"That line uses NumPy or pandas data. Convert them beforehand: `{cure}`."
        return None
    return None


_REFERENCE = r"""(?<![\w."'])(?<!obs=)([A-Za-z_]\w*)(?:\.(\w+)|\[["'](.+?)["']\])?"""


def _conversion(name: str, value: Any) -> str:
    if not hasattr(value, "to_numpy"):
        return f"torch.tensor({name}{'.copy()' * (min(value.strides) < 0)})"
    if not is_frame(value) and value.dtype.kind == "O":
        return f"torch.tensor({name}.astype('category').cat.codes.to_numpy(int))"
    is_whole = not is_frame(value) and value.dtype.kind in "biu" and not value.isna().any()
    return f"torch.tensor({name}.to_numpy({'int' if is_whole else 'float'}, copy=True))"
