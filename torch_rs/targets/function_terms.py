"""Turns a function into a term of a target, once the other factors have set its support."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, evenly
from torch_rs.engine.magnitudes import REACH
from torch_rs.errors import Fault, Refuted, warn
from torch_rs.families.family import Family, filled, inner_point
from torch_rs.readers.agreement import Disagreement, Translation
from torch_rs.readers.function_families import Effort, Recorded, Searched
from torch_rs.readers.log_factor import LogFactor
from torch_rs.readers.parameters import Reader
from torch_rs.recording.recording import NoProof, Recording
from torch_rs.targets.target import Target, gaussian_guess

TOO_LOOSE = "has a shape on which our bounds stay too loose"
_CHECKED_ELEMENTS = 4


@dataclass
class FunctionNotes:
    """What one function has shown in earlier calls."""

    effort: Effort = field(default_factory=Effort)
    given_up: str | None = None  # why its proof is of no use
    refuted: bool = False  # whether its recording is of no use either
    warned: bool = False

    def give_up(self, reason: NoProof) -> None:
        if isinstance(reason, Disagreement):
            self.given_up, self.refuted = str(reason), True


@dataclass
class Review:
    """Holds a translation against its function at some proposals of a call."""

    translation: Translation
    index: Tensor  # the function's element for each factor and each of the target's elements
    notes: FunctionNotes
    frame: Target  # outside its support the program need not hold, and a proposal may lie

    def __call__(self, x: Tensor, elements: Tensor) -> None:
        factors = evenly(len(self.index), len(x), x.device)
        own = self.index[factors, 0, elements * (self.index.shape[2] > 1)]
        try:
            self.translation.require_agreement(
                x, own, lambda: self.frame.take(elements).masked_kernel(x[None])[0]
            )
        except Disagreement as error:
            self.notes.give_up(error)
            raise Refuted(ValueError, str(error), "Please report it.") from None


def warn_of_search(name: str, reason: object) -> None:
    warn(
        f"{name} has no proved bound, because it {reason}. Its bound is searched for, which can "
        "miss a narrow or distant mode."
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
def validate(translation: Translation, frame: Target, index: Tensor) -> None:
    """On the support of `frame`. `index` has the function's element for each factor and element."""
    pairs = index.expand(-1, 1, frame.size).flatten()
    count = min(len(pairs), _CHECKED_ELEMENTS)
    chosen = evenly(len(pairs), count, frame.device)
    part = frame.take(chosen % frame.size)
    ends = torch.stack([end[0, 0].expand(count, *frame.event_shape) for end in frame_of(part)])
    if frame.event_shape:
        centre, scale = inner_point(*ends), (ends[1] - ends[0]).clamp(max=1.0)
    else:
        centre, scale = gaussian_guess(part.settled(), *ends.clamp(-REACH, REACH))

    def weight(x: Tensor, columns: Tensor) -> Tensor:
        return part.take(columns).masked_kernel(x[None])[0]

    translation.factor.discrete = frame.discrete
    translation.validate(centre, scale, ends, pairs[chosen], weight)


def function_term(factor: LogFactor, notes: FunctionNotes, frame: Target, read: Reader) -> Family:
    """`frame` is the product of the factors that are distributions."""
    low, high = frame_of(frame)
    size = factor.batch_shape.numel()
    index = read.arrange(
        torch.arange(size, device=frame.device).view(factor.batch_shape), 0, torch.int64
    )
    recording: Recording | None = None
    if not (size and frame.size):
        return Searched(low, high, frame.discrete, index, factor.evaluator(None))
    for arg in factor.args:
        if isinstance(arg, Tensor):
            read.snapshot.add(arg)
    point = some_point(low, high, frame.discrete)
    try:
        if notes.refuted:
            raise NoProof(notes.given_up)
        recording = factor.record(point)
        read.snapshot.watch(lambda: _is_same(factor, recording, point), recording.constants())
        program = factor.program(recording, *hull(low, high))
        if notes.given_up is not None:
            raise NoProof(notes.given_up)
        translation = Translation(factor, recording, program)
        if read.check:
            validate(translation, frame, index)
            read.snapshot.reviews.append(Review(translation, index, notes, frame))
        return Recorded.of(program, index, low, high, frame.discrete)
    except Fault as fault:  # it names the function's elements
        if fault.positions is not None:
            fault.positions = (
                torch.isin(index, fault.positions).any(0)[0].expand(frame.size).nonzero()[:, 0]
            )
        raise
    except NoProof as error:
        factor.require_no_chance(error, point)
        notes.give_up(reason := error)
    if read.check and recording is not None and not notes.refuted and factor.whole is None:
        try:
            validate(replay := Translation(factor, recording, None), frame, index)
            read.snapshot.reviews.append(Review(replay, index, notes, frame))
        except Disagreement as error:
            notes.give_up(reason := error)
    if not notes.warned:
        notes.warned = True
        warn_of_search(f"the {factor.name}", reason)
    thresholds = () if recording is None else tuple(factor.thresholds(recording))
    recording = None if notes.refuted else recording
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


def _is_same(factor: LogFactor, recording: Recording | None, point: Tensor) -> bool:
    try:
        return recording is not None and recording.matches(factor.record(point))
    except NoProof:
        return False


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
