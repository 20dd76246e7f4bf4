"""Turns a function into a term of a target, once the other factors have set its support."""

from functools import partial

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, evenly
from torch_rs.engine.loop import Review
from torch_rs.engine.magnitudes import REACH
from torch_rs.errors import Fault, warn
from torch_rs.families.family import Family, filled, inner_point
from torch_rs.readers.agreement import FunctionNotes, Translation
from torch_rs.readers.function_families import Effort, Recorded, Searched
from torch_rs.readers.log_factor import LogFactor
from torch_rs.readers.parameters import Reader
from torch_rs.targets.target import Target, gaussian_guess

TOO_LOOSE = "has a shape on which our bounds stay too loose"
_CHECKED_ELEMENTS = 4


def warn_of_search(name: str, reason: object) -> None:
    warn(
        f"{name} has no proved bound, because it {str(reason).rstrip('.')}. Its bound is searched "
        "for, which can miss a narrow or distant mode."
    )


def frame_of(frame: Target) -> tuple[Tensor, Tensor]:
    """The ends of the support, each `(1, 1, size or 1, *event)`."""
    like = torch.empty(0, 0, 0, *frame.event_shape, device=frame.device)
    low, high = torch.broadcast_tensors(filled(frame.low, like), filled(frame.high, like))
    shape = low.shape[:3] + frame.event_shape
    return low.detach().expand(shape), high.detach().expand(shape)


def hull(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Flat ends that hold those of all elements."""
    low, high = (end.reshape(end.shape[:3].numel(), -1) for end in (low, high))
    return low.amin(0).clamp(min=-REACH), high.amax(0).clamp(max=REACH)


def some_point(low: Tensor, high: Tensor, discrete: bool) -> Tensor:
    """Inside the first element's support, and at no special place."""
    low, high = low[0, 0, 0], high[0, 0, 0]
    first = inner_point(low, high)
    steps = torch.arange(1, first.numel() + 1, device=low.device).view(first.shape)
    room = (high - first).minimum(first - low).clamp(max=4.0 if discrete else 1.0)
    point = first + (0.7548777 * steps) % 1 / 2 * room
    return point.floor() if discrete else point


@torch.no_grad()
def validated(translation: Translation, frame: Target, index: Tensor) -> list[Review]:
    """Validate its structure on the support of `frame`, and return what reviews it in each call.

    `index` has the function's element for each factor and each of the frame's elements.
    """
    if not translation.is_in_use:
        return []

    def review(x: Tensor, elements: Tensor) -> None:
        own = index[evenly(len(index), len(x), x.device), 0, elements * (index.shape[2] > 1)]
        translation.review(x, own, lambda: _weight(frame, x, elements))

    if translation.program is None or not translation.factor.checks.passed:
        _validate(translation, frame, index)
        translation.factor.checks.passed = translation.program is not None
    return [review]


def _validate(translation: Translation, frame: Target, index: Tensor) -> None:
    pairs = index.expand(-1, 1, frame.size).flatten()
    count = min(len(pairs), _CHECKED_ELEMENTS)
    chosen = evenly(len(pairs), count, frame.device)
    part = frame.take(chosen % frame.size)
    ends = torch.stack([end[0, 0].expand(count, *frame.event_shape) for end in frame_of(part)])
    if frame.event_shape:
        centre, scale = inner_point(*ends), (ends[1] - ends[0]).clamp(max=1.0)
    else:
        centre, scale = gaussian_guess(part.settled(), *ends.clamp(-REACH, REACH))
    translation.validate(centre, scale, ends, pairs[chosen], partial(_weight, part))


def _weight(frame: Target, x: Tensor, elements: Tensor) -> Tensor:
    """Outside the support the program need not hold, and a proposal may lie."""
    return frame.take(elements).masked_kernel(x[None])[0]


def translated(factor: LogFactor, notes: FunctionNotes, frame: Target) -> Translation:
    """For the support of `frame`."""
    low, high = frame_of(frame)
    point, factor.discrete = some_point(low, high, frame.discrete), frame.discrete
    return Translation.of(factor, notes, point, partial(factor.program, box=hull(low, high)))


def function_term(factor: LogFactor, notes: FunctionNotes, frame: Target, read: Reader) -> Family:
    """`frame` is the product of the factors that are distributions."""
    low, high = frame_of(frame)
    size = factor.batch_shape.numel()
    index = read.arrange(
        torch.arange(size, device=frame.device).view(factor.batch_shape), 0, torch.int64
    )
    if not (size and frame.size):
        return Searched(low, high, frame.discrete, index, factor.evaluator(None))
    for arg in factor.args:
        if isinstance(arg, Tensor):
            read.snapshot.add(arg)
    try:
        translation = translated(factor, notes, frame)
    except Fault as fault:  # it names the function's elements
        if fault.positions is not None:
            fault.positions = (
                torch.isin(index, fault.positions).any(0)[0].expand(frame.size).nonzero()[:, 0]
            )
        raise
    if (recording := translation.recording) is not None:
        read.snapshot.watch(translation.is_current, recording.constants())
    factor.require_no_chance(translation.flaw, translation.point)
    if read.check:
        read.snapshot.reviews += validated(translation, frame, index)
    if translation.program is not None:
        return Recorded.of(translation.program, index, low, high, frame.discrete)
    if not notes.warned:
        notes.warned = True
        flaw = translation.flaw
        warn_of_search(f"the {factor.name}", flaw.in_full() if flaw and flaw.cure else flaw)
    thresholds = () if recording is None else tuple(factor.thresholds(recording))
    recording = translation.recording
    read.snapshot.complete &= recording is not None
    read.snapshot.hides_parameters = True
    low, high = (end.expand(len(index), *end.shape[1:]) for end in (low, high))
    term = Searched(
        low, high, frame.discrete, index, factor.evaluator(recording), thresholds=thresholds
    )
    if read.check and not frame.event_shape:
        costly = recording is None and factor.whole is None
        term.search(
            _grid(frame, 64 if costly else 1024, notes.effort), frame.masked_kernel, notes.effort
        )
    return term


def _grid(frame: Target, most: int, effort: Effort) -> Tensor:
    """`(count, size)`: dense where the other factors have their mass, and thinning out far away."""
    low, high = frame.edges()
    centre, scale = gaussian_guess(frame.settled(), low.clamp(min=-REACH), high.clamp(max=REACH))
    count = min(most, max(32, (1 << 18) // frame.size)) << min(effort.level, 4)
    line = torch.linspace(-1, 1, count, dtype=WORK, device=frame.device)[:, None]
    offsets = torch.cat([(3 * line).sinh(), (20 * line[::4]).sinh() / 100]) * scale
    room = torch.where(offsets < 0, low, high) - centre
    # The grid nears an end, and stays inside.
    grid = centre + offsets / (1 + (offsets / room).abs()).nan_to_num(1.0)
    return grid.round().clamp(low, high) if frame.discrete else grid
