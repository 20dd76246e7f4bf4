"""Turns a function into a term of a target, once the other factors have set its support."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_rs.bounds.peak import REACH
from torch_rs.bounds.recording import NoProof, Recording
from torch_rs.engine.device import WORK
from torch_rs.errors import Fault, warn
from torch_rs.families.family import Family, filled, inner_point
from torch_rs.targets.function_families import Effort, Recorded, Searched
from torch_rs.targets.log_factor import LogFactor
from torch_rs.targets.parameters import Reader
from torch_rs.targets.target import Target, gaussian_guess

TOO_LOOSE = "has a shape on which our bounds stay too loose"


@dataclass
class FunctionNotes:
    """What one function has shown in earlier calls."""

    effort: Effort = field(default_factory=Effort)
    given_up: str | None = None  # why its proof is of no use
    warned: bool = False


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


def two_points(low: Tensor, high: Tensor, discrete: bool) -> Tensor:
    """Inside the first element's support, and at no special place."""
    low, high = low[0, 0, 0], high[0, 0, 0]
    first = inner_point(low, high)
    steps = torch.arange(1, first.numel() + 1, device=low.device).view(first.shape)
    shares = torch.stack([(0.7548777 * steps) % 1, (0.5698403 * steps) % 1 - 1]) / 2
    points = first + shares * (high - first).minimum(first - low).clamp(
        max=4.0 if discrete else 1.0
    )
    return points.floor() if discrete else points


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
    points = two_points(low, high, frame.discrete)
    try:
        recording = factor.checked_recording(points) if read.check else factor.record(points[0])
        read.snapshot.watch(lambda: _is_same(factor, recording, points[0]), recording.constants())
        program = factor.program(recording, *hull(low, high))
        if notes.given_up is not None:
            raise NoProof(notes.given_up)
        if read.check:
            factor.require_agreement(program, recording, points)
        return Recorded.of(program, index, low, high, frame.discrete)
    except Fault as fault:  # it names the function's elements
        if fault.positions is not None:
            fault.positions = (
                torch.isin(index, fault.positions).any(0)[0].expand(frame.size).nonzero()[:, 0]
            )
        raise
    except NoProof as reason:
        if not notes.warned:
            notes.warned = True
            warn_of_search(f"the {factor.name}", reason)
    read.snapshot.complete &= recording is not None
    read.snapshot.hides_parameters = True
    low, high = (end.expand(len(index), *end.shape[1:]) for end in (low, high))
    term = Searched(low, high, frame.discrete, index, factor.evaluator(recording))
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
