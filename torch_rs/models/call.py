"""A model with its arguments, some of which may be arrays, or hold a batch of data sets."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch_rs.engine.arrays import Columns, as_data, coded_like, is_array, is_frame
from torch_rs.engine.thread_state import FunctionMode
from torch_rs.errors import BudgetError

Success = TypeVar("Success")
_CONVERSIONS = ("tensor", "as_tensor", "asarray", "from_numpy", "new_tensor")


@dataclass(frozen=True, eq=False)
class Call:
    """Calling it runs the model for one data set. It reads the arguments anew each time."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    in_dims: Any = None  # as for `torch.vmap`
    device: torch.device | None = None  # for arrays
    chosen: Tensor | None = None  # the data sets that it stands for, if not all
    arrays: Literal["as given", "columns", "matrices"] = "as given"  # what the model gets for them

    @cached_property
    def _dims(self) -> list[int | None]:
        """For each leaf of `args`."""
        leaves, spec = pytree.tree_flatten(self.args)
        in_dims = tuple(self.in_dims) if isinstance(self.in_dims, list) else self.in_dims
        dims = pytree._broadcast_to_and_flatten(in_dims, spec)
        if dims is None or not all(dim is None or type(dim) is int for dim in dims):
            raise ValueError(
                f"in_dims must be an integer, or have an integer or None for each of the "
                f"{len(self.args)} args, not {self.in_dims!r}. Keyword arguments are shared."
            )
        for place, (leaf, dim) in enumerate(zip(leaves, dims, strict=True)):
            rank = leaf.ndim if isinstance(leaf, Tensor) or is_array(leaf) else 0
            if dim is not None and not -rank <= dim < rank:
                what = f"of shape {tuple(leaf.shape)}" if rank else f"a {type(leaf).__name__}"
                raise ValueError(
                    f"in_dims gives dimension {dim} for argument {place}, which is {what}. Stack "
                    "the data sets into one tensor, and give None for what they share."
                )
        return dims

    def batches(self) -> list[Tensor]:
        """The arguments that differ between the data sets, with those in front."""
        if self.in_dims is None:
            return []
        pairs = zip(pytree.tree_leaves(self.args), self._dims, strict=True)
        found = [
            (as_data(leaf, self.device) if is_array(leaf) else leaf).movedim(dim, 0)
            for leaf, dim in pairs
            if dim is not None
        ]
        if len(sizes := {len(batch) for batch in found}) != 1 or 0 in sizes:
            raise ValueError(
                "in_dims must mark arguments that hold one positive number of data sets, but "
                f"they hold {[len(batch) for batch in found]}."
            )
        return found if self.chosen is None else [b[self.chosen.to(b.device)] for b in found]

    @cached_property
    def size(self) -> int:
        return 1 if self.in_dims is None else len(self.batches()[0])

    def take(self, data_sets: Tensor) -> "Call":
        return replace(self, chosen=data_sets if self.chosen is None else self.chosen[data_sets])

    def with_arguments(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> "Call":
        """Their categories keep the codes that they have in ours."""
        args = (*map(coded_like, args, self.args), *args[len(self.args) :])
        kwargs = {name: coded_like(value, self.kwargs.get(name)) for name, value in kwargs.items()}
        in_dims = self.in_dims
        if isinstance(in_dims, tuple | list):  # the observations may be left out, or be None
            pairs = zip(args, (*in_dims, *[None] * len(args)), strict=False)
            in_dims = tuple(None if arg is None else dim for arg, dim in pairs)
        elif in_dims is not None:
            in_dims = tuple(None if arg is None else in_dims for arg in args)
        if all(dim is None for dim in pytree.tree_leaves(in_dims)):
            in_dims = None
        return Call(self.model, args, kwargs, in_dims, self.device)

    def __call__(self, *rows: Tensor) -> Any:
        """For the data set that has these rows of the `batches`, or else for the first."""
        args, kwargs = self.args, self.kwargs
        if self.in_dims is not None:
            supply = iter(rows or [batch[0] for batch in self.batches()])
            leaves, spec = pytree.tree_flatten(args)
            pairs = zip(leaves, self._dims, strict=True)
            args = pytree.tree_unflatten([a if d is None else next(supply) for a, d in pairs], spec)
        if self.arrays != "as given":
            args, kwargs = pytree.tree_map(self._converted, (args, kwargs))
        return self.model(*args, **kwargs)

    def _converted(self, value: Any) -> Any:
        if is_frame(value) and self.arrays == "columns":
            return Columns(value, self.device)
        with suppress(TypeError):  # names, say
            if is_array(value):
                return as_data(value, self.device) if value.ndim else value.item()
        return value

    def in_some_form(self, action: Callable[["Call"], Success]) -> Success:
        """With the arrays as they are if the model makes tensors of them itself, and else for it.

        Of several errors, the one that came last in the model is raised.
        """
        arrays = list(filter(is_array, pytree.tree_leaves((self.args, self.kwargs))))
        if not arrays:
            return action(self)
        forms: list[Any] = ["as given", "columns", *["matrices"] * any(map(is_frame, arrays))]
        failures: list[tuple[int, bool, Exception]] = []
        for place, form in enumerate(forms):
            try:
                with _Trial(strict=not place) as trial:
                    return action(replace(self, arrays=form))
            except BudgetError:
                raise
            except _LeavesTorch:
                forms.append("as given")  # it may need them for NumPy's own functions
            except Exception as error:
                failures.append((trial.steps, form != "as given", error))
        raise max(reversed(failures), key=lambda failure: failure[:2])[2]


def _has_array(values: Any) -> bool:
    return any(is_array(leaf) and getattr(leaf, "ndim", 0) for leaf in pytree.tree_leaves(values))


class _LeavesTorch(Exception):
    """A tensor has met an array that is not converted."""


class _Trial(FunctionMode):
    def __init__(self, strict: bool) -> None:
        super().__init__()
        self.strict, self.steps = strict, 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.steps += 1
        name = getattr(func, "__name__", "")
        checks = self.strict and name not in _CONVERSIONS  # torch may take a column for a tuple
        if checks and (name == "__array__" or _has_array((args, kwargs))):
            raise _LeavesTorch
        return func(*args, **(kwargs or {}))
