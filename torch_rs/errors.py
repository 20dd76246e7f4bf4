"""The errors that users catch, and the private form in which they travel up to a sampler."""

import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

_LIBRARIES = ("torch_rs", "torch", "pyro", "numpy", "pandas")


class BoundError(ValueError):
    """The envelope is below the density somewhere, or no envelope exists.

    Attributes:
        elements: The batch indices at fault, as a list of tuples.
    """

    def __init__(self, message: str, elements: Sequence[tuple[int, ...]] = ()) -> None:
        super().__init__(message)
        self.elements = list(elements)


class BudgetError(RuntimeError):
    """A limit was reached. The draws that had finished are exact, and are kept here.

    Attributes:
        elements: The batch indices that lack draws, as a list of tuples.
        samples: What the call would have returned. Unfinished entries are NaN, or 0 for integers.
        done: Which draws finished, with shape `sample_shape + batch_shape`.
    """

    def __init__(
        self,
        message: str,
        elements: Sequence[tuple[int, ...]] = (),
        samples: Tensor | None = None,
        done: Tensor | None = None,
    ) -> None:
        super().__init__(message)
        self.elements = list(elements)
        self.samples = samples
        self.done = done


class DataSetError(BudgetError, ValueError):
    """Some data sets of a batch have failed. It keeps the results of the others."""


class NoDensity(ValueError):
    """A distribution's `log_prob` is not the density of its draws."""


class Fault(Exception):
    """An error about flat batch positions, raised by code that does not know the batch shape.

    `cause` continues a sentence whose subject is the batch element.
    """

    def __init__(
        self, kind: type[Exception], cause: str, remedy: str, positions: Tensor | None = None
    ) -> None:
        super().__init__(cause)
        self.kind, self.cause, self.remedy, self.positions = kind, cause, remedy, positions

    def public(self, batch_shape: Sequence[int]) -> Exception:
        """The error as users see it."""
        positions = self.positions
        if positions is None:
            positions = torch.arange(torch.Size(batch_shape).numel(), device="cpu")
        elements = batch_indices(positions, batch_shape)
        message = f"{name_elements(elements)} {self.cause}. {self.remedy}"
        if issubclass(self.kind, BoundError | BudgetError):
            return self.kind(message, elements)
        return self.kind(message)


class OutOfRange(Fault):
    """Parameters that torch's validation admits, and that floats cannot handle.

    An optimiser's wild step leads to them, so `log_prob` answers with NaN and does not raise.
    """


class Restart(Fault):
    """A bound has failed. If the sampler can find another, the call starts again."""


class TooLoose(Restart):
    """A proved bound that no amount of cutting brings near the density."""


class Refuted(Restart):
    """Our translation of a function differs from it."""


@contextmanager
def naming(batch_shape: Sequence[int]) -> Iterator[None]:
    """Turn a `Fault` into the error that users see."""
    try:
        yield
    except Fault as error:
        raise error.public(batch_shape) from None


@contextmanager
def among(positions: Tensor | None) -> Iterator[None]:
    """Around work on these positions of a larger batch."""
    try:
        yield
    except Fault as error:
        if positions is not None:
            error.positions = positions if error.positions is None else positions[error.positions]
        raise


def batch_indices(positions: Tensor, batch_shape: Sequence[int]) -> list[tuple[int, ...]]:
    """The distinct flat `positions` as indices into `batch_shape`."""
    rest, columns = positions.cpu().unique(), []
    for size in reversed(batch_shape):
        columns.append((rest % size).tolist())
        rest = rest // size
    return list(zip(*reversed(columns), strict=True)) if columns else [()]


def shown(value: Tensor) -> str:
    """The first few numbers of a point."""
    numbers = ", ".join(f"{number:.4g}" for number in value.flatten()[:4].cpu().tolist())
    return f"[{numbers}{', ...' * (value.numel() > 4)}]" if value.dim() else numbers


def name_elements(elements: Sequence[tuple[int, ...]]) -> str:
    """The subject of an error message."""
    if not elements or elements[0] == ():
        return "the target"
    others = f" (and {len(elements) - 1:,} more)" if len(elements) > 1 else ""
    return f"batch element {elements[0]}{others}"


def require(ok: Tensor, cause: str, remedy: str, kind: type[Exception] = ValueError) -> None:
    """Raise a `Fault` for the entries of the flat mask `ok` that are false."""
    if not ok.all():
        positions = None if ok.numel() == 1 else (~ok).flatten().nonzero()[:, 0]
        raise fault(kind, cause, remedy, positions)


def fault(kind: type[Exception], cause: str, remedy: str, positions: Tensor | None) -> Fault:
    """`kind` is the public error, or `OutOfRange`, which users see as a `ValueError`."""
    if kind is OutOfRange:
        return OutOfRange(ValueError, cause, remedy, positions)
    return Fault(kind, cause, remedy, positions)


def for_those_that_work(
    compute: Callable[[Tensor], Tensor], places: Tensor
) -> tuple[Tensor, Tensor | None]:
    """The part of `places` for which `compute` raises no fault, and its result."""
    while len(places):
        try:
            return places, compute(places)
        except Fault as error:
            if error.positions is None:
                break
            places = places[torch.ones_like(places).index_fill_(0, error.positions, 0) > 0]
    return places[:0], None


def is_library(filename: str) -> bool:
    """Whether a file is ours or of a package that we work with, and so not the user's."""
    modules = filter(None, map(sys.modules.get, _LIBRARIES))
    folders = (os.path.dirname(module.__file__ or "") for module in modules)
    return filename.startswith(tuple(folder + os.sep for folder in folders))


def users_line(frames: traceback.StackSummary) -> str | None:
    """The innermost line of these frames that is not in a library."""
    return next((f.line or None for f in reversed(frames) if not is_library(f.filename)), None)


def warn(message: str) -> None:
    """At the user's line that led here, which is also what Python's filter of repeats goes by."""
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        is_library(frame.f_code.co_filename)
        or frame.f_globals.get("__name__") in ("contextlib", "functools")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
