"""From a user's distributions and bounds to a `Target`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.magnitudes import TINY
from torch_rs.errors import NoDensity, OutOfRange, require
from torch_rs.families.discrete import Categorical
from torch_rs.families.family import Edge, Family, Flag, filled, larger, smaller
from torch_rs.families.slabs import Slabs
from torch_rs.readers.agreement import FunctionNotes
from torch_rs.readers.audit import audit
from torch_rs.readers.held_tensors import warn_of_casts
from torch_rs.readers.known_families import family_of
from torch_rs.readers.law import Law
from torch_rs.readers.log_factor import LogFactor
from torch_rs.readers.parameters import BatchStep, Reader, Relocate
from torch_rs.readers.staleness import Snapshot
from torch_rs.readers.unknown_family import Source, Unknown, probe
from torch_rs.readers.wrapper_laws import example_of, law_of
from torch_rs.targets.function_terms import function_term
from torch_rs.targets.target import Target

Value = Tensor | float | None


@dataclass(frozen=True)
class Window:
    """The bounds of a truncation."""

    low: Value
    high: Value
    steps: tuple[BatchStep, ...] = ()
    matrix: Tensor | None = None  # if they are bounds on its product with a vector


@dataclass
class Findings:
    """What we have learnt about a distribution, and need not find out again."""

    function: FunctionNotes = field(default_factory=FunctionNotes)
    source: Source | None = None  # what calling an unknown family showed
    audited: bool = False
    warned: bool = False


@dataclass(frozen=True)
class Leaf:
    """One distribution of a product, with what the user promised about it."""

    distribution: Any
    mode: Value = None
    log_sup: Value = None
    steps: tuple[BatchStep, ...] = ()
    draws_only: bool = False  # whether its density will not be asked for
    is_base: bool = False  # whether its own draws are what we are to match
    circle: Window | None = None  # the bounds that say where a periodic family lies
    findings: Findings = field(default_factory=Findings)

    def require_agreement(self, device: torch.device, with_audit: bool = True) -> None:
        """Raise unless the draws of a base follow its density."""
        if not self.is_base or self.findings.audited:
            return
        law = law_of(self.distribution, torch.empty(0, device=device))
        if isinstance(law.partly_flat, Tensor):
            raise NoDensity(
                "a masked distribution draws from one law and has the density of another. "
                "Leave the mask off here, and call .mask on the sampler."
            )
        if law.unproven and with_audit:
            audit(law)
        self.findings.audited = with_audit or not law.unproven


def stepped(part: Any, step: BatchStep) -> Any:
    """A leaf or a window after one more expansion, or one more product along a dimension."""
    if isinstance(part, Leaf) and part.circle is not None:
        part = replace(part, circle=stepped(part.circle, step))
    return replace(part, steps=(*part.steps, step))


def assemble(
    leaves: Sequence[Leaf],
    windows: Sequence[Window],
    batch_shape: torch.Size,
    check: bool = True,
    device: torch.device | None = None,
) -> tuple[Target, Snapshot]:
    """The target, with one term a leaf, and the values that it was built from."""
    read, given = Reader(batch_shape, check, device), leaves
    leaves = [leaf for leaf in given if not isinstance(leaf.distribution, LogFactor)]
    try:
        terms = [_term(leaf, read) for leaf in leaves]
        event_shape = torch.Size(leaves[0].distribution.event_shape)
        slabs = [_slabs(window, read) for window in windows if window.matrix is not None]
        boxes = [window for window in windows if window.matrix is None]
        with read.nested(event_shape):
            window = _window(boxes, read, terms[0].discrete) if boxes else None
        for leaf in given:
            _note_data(leaf.distribution, read)
        for place, leaf in enumerate(leaves):
            if leaf.circle is not None and terms[place].periodic:
                like = torch.empty(0, 0, 0, device=read.device)
                bounds = (filled(edge, like) for edge in _window([leaf.circle], read, False))
                terms[place] = terms[place].between(*bounds)
    except Relocate as move:
        return assemble(given, windows, batch_shape, check, move.device)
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
    target = Target(
        terms, low, high, read.size, event_shape, dtype, read.device, window, real=read.dtype
    )
    for term, leaf in zip(terms, leaves, strict=True):
        if term.event_dim and not term.fills_box:
            constraint = law_of(leaf.distribution, next(term.tensors())).constraint
            target.constraints += () if constraint is None else (constraint,)
    if check and read.size:
        _require_support(target, any(map(_is_learnt, windows)))
    if len(given) == len(leaves) and not slabs:
        return target, read.snapshot
    supply, terms = iter(terms), []
    for leaf in given:
        read.steps = leaf.steps
        is_function = isinstance(leaf.distribution, LogFactor)
        terms.append(
            function_term(leaf.distribution, leaf.findings.function, target, read)
            if is_function
            else next(supply)
        )
    return replace(target, terms=terms + slabs), read.snapshot


def _note_data(factor: Any, read: Reader) -> None:
    """A function's data have a say in the device and the dtype of the draws."""
    if isinstance(factor, LogFactor):
        read.owner = f"the {factor.name}"
        for arg in (factor.example.new_zeros(()), *factor.args):
            if isinstance(arg, Tensor):
                read.place(arg)
        for dtype in factor.dtypes:
            if dtype.is_floating_point:
                read.note_dtype(dtype)


def _is_learnt(window: Window) -> bool:
    return any(isinstance(end, Tensor) and end.requires_grad for end in (window.low, window.high))


def _gives_integers(term: Family) -> bool:
    return isinstance(term, Unknown) and not term.source.filler.is_floating_point()


def _tightest(edge: Edge, direction: int) -> Edge:
    if not isinstance(edge, Tensor) or edge.shape[0] == 1:
        return edge
    if not len(edge):
        return -direction * math.inf
    return edge.amax(0, keepdim=True) if direction > 0 else edge.amin(0, keepdim=True)


def _require_support(target: Target, learnt: bool) -> None:
    """Bounds that are `learnt` may meet by rounding, after a wild step."""
    ok = target.low <= target.high if target.discrete else target.low < target.high
    if ok is True:
        return
    ok = _by_element(filled(ok, torch.empty(0, 0, 0, device=target.device)))
    if target.window is None:
        require(ok, "has factors with no common support", "Check the ranges of the factors.")
    remedy = "Widen them to overlap the base's support, or use float64 if they round to one value."
    require(ok, "has no mass between its bounds", remedy, OutOfRange if learnt else ValueError)


def _term(leaf: Leaf, read: Reader) -> Family:
    read.steps, read.owner = leaf.steps, type(leaf.distribution).__name__
    promised = leaf.mode is not None or leaf.log_sup is not None
    read.draws_only, read.saw_integers = leaf.draws_only, False
    term = None if promised else family_of(leaf.distribution, read)
    if (term is None or read.saw_integers) and not leaf.findings.warned:
        leaf.findings.warned = True
        warn_of_casts(leaf.distribution)
    return term or _unknown(leaf, read)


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
            require(_by_element(first <= last), "has low above high", "Swap the bounds.")
        low, high = larger(low, _tightest(first, 1)), smaller(high, _tightest(last, -1))
    if discrete:
        low = low.detach().ceil() if isinstance(low, Tensor) else low
        high = high.detach().floor() if isinstance(high, Tensor) else high
    return low, high


def _by_element(ok: Tensor) -> Tensor:
    return ok.transpose(0, 2).flatten(1).all(1)


def _slabs(window: Window, read: Reader) -> Family:
    assert window.matrix is not None
    read.steps, read.owner = window.steps, "Truncated"
    matrix = read(window.matrix, "matrix", event_dim=2)
    with read.nested(matrix.shape[-2:-1]):
        ends = _window([window], read, False)
    low, high = (filled(end, matrix[..., 0]).expand(-1, -1, -1, matrix.shape[-2]) for end in ends)
    eps = torch.finfo(read.dtype or WORK).eps
    if read.check and read.size:
        kind = OutOfRange if _is_learnt(window) else ValueError
        require(_by_element(low < high), "has no mass between its bounds", "Widen them.", kind)
        unit = torch.nn.functional.normalize(matrix.detach(), dim=-1, eps=TINY)
        independent = _by_element(torch.linalg.svdvals(unit) > 4 * eps)
        require(
            independent,
            "has a matrix without full row rank",
            "Drop the rows that depend on others.",
        )
    low, high = (end.expand(len(matrix), -1, -1, -1) for end in (low, high))
    return Slabs(matrix, low, high, eps)


def _unknown(leaf: Leaf, read: Reader) -> Unknown:
    d = leaf.distribution
    if not (hasattr(d, "sample") and (leaf.draws_only or hasattr(d, "log_prob"))):
        raise TypeError(f"expected a distribution, with sample and log_prob, not {read.owner}.")
    read.snapshot.complete = False
    source, event_dim = leaf.findings.source, len(d.event_shape)
    point = None if source is None else source.log_density.shaped_point
    law = None if point is None else law_of(d, point)
    if (
        point is None
        or law is None
        or read.place(point) is not point
        or _has_left(point, law, event_dim)
    ):
        point = read.place(example_of(d))
        law = law_of(d, point)
        source = leaf.findings.source = probe(d, law, point, leaf.draws_only)
    assert source is not None
    # The copy lacks the pilot draws, since the parameters may have changed.
    source = replace(source, jumps=() if leaf.draws_only else law.jumps, reviews=[])
    if point.is_floating_point():
        read.note_dtype(point.dtype)
    function = source.log_density
    index = torch.arange(function.size, device=point.device).view(function.batch_shape)
    mode = leaf.mode
    if mode is not None and event_dim:
        mode = torch.as_tensor(mode, device=point.device).expand(point.shape)

    def flag(flat: Flag) -> Flag:
        if flat is False or (leaf.draws_only and flat is not True):  # a mask leaves the draws
            return False
        return read.arrange(torch.as_tensor(flat, device=point.device), 0, torch.bool)

    return Unknown(
        source,
        read.arrange(index, 0, torch.int64),
        read_edge(read, law.low, d.event_shape),
        read_edge(read, law.high, d.event_shape),
        discrete=law.discrete or not point.is_floating_point(),
        given_mode=None if mode is None else read_value(read, mode, "mode", event_dim).detach(),
        given_peak=None if leaf.log_sup is None else read_value(read, leaf.log_sup, "log_sup"),
        partly_flat=flag(law.partly_flat),
        wholly_flat=flag(law.wholly_flat),
    )


def read_edge(read: Reader, edge: Edge, event_shape: torch.Size) -> Edge:
    """An end of a support, for each coordinate."""
    if not isinstance(edge, Tensor):
        return edge
    with read.nested(event_shape):
        return read(edge, "support", "a number", typed=False)


def _has_left(point: Tensor, law: Law, event_dim: int) -> bool:
    return bool(point.numel()) and not law.holds(point, event_dim).all()
