"""From a user's distributions and bounds to a `Target`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.random import drawing_privately
from torch_rs.errors import require
from torch_rs.families.constraints import satisfies, support_of, true_edges
from torch_rs.families.discrete import Categorical
from torch_rs.families.family import Edge, Family, larger, smaller
from torch_rs.families.lift import lift
from torch_rs.families.opaque import Opaque, Source, probe
from torch_rs.families.reader import Reader, Relocate, Snapshot, Step
from torch_rs.families.target import Target

Value = Tensor | float | None


@dataclass(frozen=True)
class Leaf:
    """One distribution of a product, with what the user promised about it."""

    distribution: Any
    mode: Value = None
    log_sup: Value = None
    steps: tuple[Step, ...] = ()
    draws_only: bool = False  # whether its density will not be asked for
    probed: list[Source] = field(default_factory=list)  # what calling an unknown family showed


@dataclass(frozen=True)
class Window:
    """The bounds of a truncation."""

    low: Value
    high: Value
    steps: tuple[Step, ...] = ()


def stepped(part: Any, step: Step) -> Any:
    """A leaf or a window after one more expansion, or one more product along a dimension."""
    return replace(part, steps=(*part.steps, step))


def assemble(
    leaves: Sequence[Leaf],
    windows: Sequence[Window],
    batch_shape: torch.Size,
    check: bool = True,
    device: torch.device | None = None,
) -> tuple[Target, Snapshot]:
    """The target, with one term a leaf, and the values that it was built from."""
    read = Reader(batch_shape, check, device)
    try:
        terms = [_term(leaf, read) for leaf in leaves]
        window = _window(windows, read, terms[0].discrete) if windows else None
    except Relocate as move:
        return assemble(leaves, windows, batch_shape, check, move.device)
    if any(term.discrete != terms[0].discrete for term in terms):
        names = {
            t.discrete: type(f.distribution).__name__ for t, f in zip(terms, leaves, strict=True)
        }
        raise ValueError(
            f"{names[True]} is discrete and {names[False]} is continuous, so their product is no "
            "density. Use factors of one kind, or Rejection with a log density of your own."
        )
    low, high = window or (-math.inf, math.inf)
    for term in terms:
        first, last = term.support()
        low, high = larger(low, _tightest(first, 1)), smaller(high, _tightest(last, -1))
    integers = any(isinstance(term, Categorical) or _gives_integers(term) for term in terms)
    dtype = torch.int64 if integers else read.dtype or torch.get_default_dtype()
    assert read.device is not None
    event_shape = torch.Size(leaves[0].distribution.event_shape)
    target = Target(
        terms, low, high, read.size, event_shape, dtype, read.device, window, real=read.dtype
    )
    for term, leaf in zip(terms, leaves, strict=True):
        if term.event_dim and not term.fills_box:
            target.constraint = support_of(leaf.distribution) or target.constraint
    if check and read.size:
        _require_support(target)
    return target, read.snapshot


def _gives_integers(term: Family) -> bool:
    return isinstance(term, Opaque) and not term.source.filler.is_floating_point()


def _tightest(edge: Edge, direction: int) -> Edge:
    if not isinstance(edge, Tensor) or edge.shape[0] == 1:
        return edge
    if not len(edge):
        return -direction * math.inf
    return edge.amax(0, keepdim=True) if direction > 0 else edge.amin(0, keepdim=True)


def _require_support(target: Target) -> None:
    ok = target.low <= target.high if target.discrete else target.low < target.high
    if ok is True:
        return
    ok = (
        torch.zeros(1, dtype=torch.bool, device=target.device)
        if ok is False
        else ok[0, 0].reshape(ok.shape[2], -1).all(1)
    )
    if target.window is None:
        require(ok, "has factors with no common support", "Check the ranges of the factors.")
    remedy = "Widen them to overlap the base's support, or use float64 if they round to one value."
    require(ok, "has no mass between its bounds", remedy)


def _term(leaf: Leaf, read: Reader) -> Family:
    read.steps, read.owner = leaf.steps, type(leaf.distribution).__name__
    promised = leaf.mode is not None or leaf.log_sup is not None
    return (None if promised else lift(leaf.distribution, read)) or _opaque(leaf, read)


def read_value(read: Reader, value: Tensor | float, name: str, event_dim: int = 0) -> Tensor:
    """A bound or a promise. A Python number is rounded to the parameters' dtype, as torch does."""
    if not isinstance(value, Tensor):
        dtype = torch.promote_types(read.dtype or torch.get_default_dtype(), torch.float32)
        value = torch.tensor(
            value, dtype=dtype if isinstance(value, float) else WORK, device=read.device
        )
        return read(value, name, "a number", min(event_dim, value.dim()), typed=False)
    return read(value, name, "a number", event_dim)


def _window(windows: Sequence[Window], read: Reader, discrete: bool) -> tuple[Edge, Edge]:
    low: Edge = -math.inf
    high: Edge = math.inf
    for window in windows:
        read.steps, read.owner = window.steps, "Truncated"
        first = -math.inf if window.low is None else read_value(read, window.low, "low")
        last = math.inf if window.high is None else read_value(read, window.high, "high")
        if read.check and isinstance(first, Tensor) and isinstance(last, Tensor):
            require((first <= last).all(0)[0], "has low above high", "Swap the bounds.")
        low, high = larger(low, _tightest(first, 1)), smaller(high, _tightest(last, -1))
    if discrete:
        low = low.detach().ceil() if isinstance(low, Tensor) else low
        high = high.detach().floor() if isinstance(high, Tensor) else high
    return low, high


def _opaque(leaf: Leaf, read: Reader) -> Opaque:
    d = leaf.distribution
    if not (hasattr(d, "sample") and (leaf.draws_only or hasattr(d, "log_prob"))):
        raise TypeError(f"expected a distribution, with sample and log_prob, not {read.owner}.")
    read.snapshot.complete = False
    support, event_dim = support_of(d), len(d.event_shape)
    for stale in (not leaf.probed, True):
        if stale:
            leaf.probed[:] = [probe(d, read.place(example_of(d)), leaf.draws_only)]
        source = leaf.probed[0]
        function = source.log_density
        point = function.point.reshape(function.batch_shape + function.event_shape)
        edges = None if event_dim else true_edges(d, point)
        if read.place(point) is point and _still_inside(point, edges, support, event_dim):
            break
    source = replace(source)  # without the pilot draws, since the parameters may have changed
    if point.is_floating_point():
        read.note_dtype(point.dtype)
    index = torch.arange(function.size, device=point.device).view(function.batch_shape)
    low, high = (
        read(edge, "support", "a number", typed=False) if isinstance(edge, Tensor) else edge
        for edge in edges or (-math.inf, math.inf)
    )
    mode = leaf.mode
    if mode is not None and event_dim:
        mode = torch.as_tensor(mode, device=point.device).expand(point.shape)
    return Opaque(
        source,
        read.arrange(index, 0, torch.int64),
        low,
        high,
        discrete=not point.is_floating_point() or (support is not None and support.is_discrete),
        given_mode=None if mode is None else read_value(read, mode, "mode", event_dim).detach(),
        given_peak=None if leaf.log_sup is None else read_value(read, leaf.log_sup, "log_sup"),
    )


def _still_inside(
    point: Tensor, edges: tuple[Edge, Edge] | None, support: Any, event_dim: int
) -> bool:
    if edges is not None:
        return bool(((edges[0] <= point) & (point <= edges[1])).all())
    return support is None or not point.numel() or bool(satisfies(support, point, event_dim).all())


def example_of(distribution: Any) -> Tensor:
    """One draw, which leaves the random state as it was. It is all that tells us the device."""
    with torch.no_grad(), drawing_privately():
        return distribution.sample(torch.Size())
