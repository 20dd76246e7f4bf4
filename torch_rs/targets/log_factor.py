"""A factor that is a function: how it is recorded, and how it is called where that fails."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_rs.bounds.operations import lower
from torch_rs.bounds.program import Program
from torch_rs.bounds.recorder import record
from torch_rs.bounds.recording import NoProof, Recording, leaves, widened
from torch_rs.bounds.simplify import Builder
from torch_rs.bounds.sums import finished
from torch_rs.engine.device import WORK, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.validation import Unvalidated
from torch_rs.errors import require
from torch_rs.targets.batched_function import BatchedFunction

Evaluator = Callable[[Tensor, Tensor], Tensor]  # at `(count, m, *event)`, for m flat elements
REPLAYED = 1 << 21  # numbers in one tensor of a replay


@dataclass(eq=False)
class LogFactor:
    """`function(x, *args)` is the log density of one point for one batch element.

    It may also return whether the element's data are possible. If it `closes` over the batch, it
    takes a point for each element at once, and has no `args`.
    """

    function: Callable[..., Any]
    args: Sequence[Any]  # tensors with dimensions start with the batch's
    batch_shape: torch.Size
    example: Tensor  # one value of the unknown, of the dtype that users see
    name: str
    closes: bool = False
    whole: BatchedFunction | None = None  # the same function, if it takes many points
    dtypes: Sequence[torch.dtype] = ()  # that have a say in the dtype of the draws
    wide: bool = True  # whether it takes float64

    @property
    def event_shape(self) -> torch.Size:
        return self.example.shape

    @classmethod
    def of_function(
        cls, function: Callable[[Tensor], Tensor], example: Tensor, event_dim: int, name: str
    ) -> "LogFactor":
        """For a log density of points `(..., *batch, *event)`, such as `example`."""
        with Unvalidated():
            whole = BatchedFunction(function, (), example, event_dim, name)
        if whole.result_dtype == torch.bool:
            raise ValueError(f"{name} returned booleans. For a predicate, use Constrained.")
        closes = not whole.compact
        lead = (1, *whole.batch_shape) if closes or whole.size == 1 else (1, 1)

        def of_one(x: Tensor) -> Tensor:
            return function(x.reshape(lead + whole.event_shape))

        point = whole.point[0] if whole.size else example.new_zeros(whole.event_shape)
        shape = whole.batch_shape if closes or whole.size <= 1 else torch.Size()
        return cls(of_one, (), shape, point, name, closes, whole, [whole.result_dtype])

    def _batched(self) -> list[Tensor]:
        rank, size = len(self.batch_shape), self.batch_shape.numel()
        tensors = (arg for arg in self.args if isinstance(arg, Tensor) and arg.dim())
        return [
            t.expand(self.batch_shape + t.shape[rank:]).reshape(size, *t.shape[rank:])
            for t in tensors
        ]

    def cast(self, value: Any) -> Any:
        if self.wide or not (isinstance(value, Tensor) and value.is_floating_point()):
            return widened(value)
        real = self.example.dtype if self.example.is_floating_point() else torch.get_default_dtype()
        return value.to(real)

    def _call(self, x: Tensor, *rows: Tensor) -> Any:
        supply = iter(rows)
        args = [
            next(supply) if isinstance(a, Tensor) and a.dim() else self.cast(a) for a in self.args
        ]
        return self.function(x, *args)

    def _inputs(self, x: Tensor, rows: Sequence[Tensor]) -> list[Tensor]:
        x = x if self.example.is_floating_point() else x.long()
        x = x.expand(self.batch_shape.numel(), *x.shape) if self.closes else x
        return [self.cast(value) for value in (x, *rows)]

    def in_some_dtype(self, action: Callable[[], Any]) -> Any:
        try:
            return action()
        except RuntimeError:  # a float32 matrix, say; any other error comes again
            if not self.wide:
                raise
        self.wide = False
        return action()

    def record(self, x: Tensor, element: int = 0) -> Recording:
        """One element's arguments are constants, and those of several are inputs."""

        def action() -> Recording:
            with torch.inference_mode(False), torch.enable_grad():
                point, *rows = self._inputs(x, [rows[element] for rows in self._batched()])
            if self.batch_shape.numel() == 1:
                return record(lambda point: self._call(point, *rows), [point])
            return record(self._call, [point, *rows])

        return self.in_some_dtype(action)

    def checked_recording(self, points: Tensor) -> Recording:
        """A second recording, at another point, shows any dependence that the first did not see."""
        recording = self.record(points[0])
        if not recording.matches(self.record(points[1], -1)):
            raise NoProof("does not do the same in each call")
        return recording

    def program(self, recording: Recording, low: Tensor, high: Tensor) -> Program:
        """For points between `low` and `high`, `(dimension,)`. It has one leading dimension."""
        build, size = Builder(low[None], high[None]), self.batch_shape.numel()
        args = self._batched() if size > 1 else []
        output, *rest = lower(recording, build, build.unknown, args, size if self.closes else 1)
        for possible in rest:
            if not possible.terms:
                cause = f"has data that are NaN or outside the support of the {self.name}"
                require(possible.offset[:, 0] > 0.5, cause, "Correct them, or use another family.")
        return finished(build, output)

    def require_agreement(self, program: Program, recording: Recording, points: Tensor) -> None:
        """Hold the simplified graph against the recorded operations, for the last element."""
        size = self.batch_shape.numel()
        rows = [rows[-1] for rows in self._batched()] if size > 1 else []
        last = program.take(torch.full((1,), size - 1, device=points.device))
        for point, found in zip(
            points, last(points.reshape(len(points), 1, -1))[:, 0], strict=True
        ):
            expected = recording.replay(self._inputs(point, ())[0], *rows)[0].flatten()[-1]
            allowed = 1e-6 * (1 + expected.abs()) + 1e-12 * last.output.offset.abs().sum()
            if expected.abs() < 1e100 and not (found - expected).abs() <= allowed:
                raise NoProof("takes values that our rules do not reproduce")

    def evaluator(self, recording: Recording | None) -> Evaluator:
        """Without a recording, a function of one point is called for each."""
        if (whole := self.whole) is not None:
            shared = self.batch_shape.numel() == 1
            return lambda x, elements: whole(x, elements * (not shared)).to(WORK)
        batched = self._batched()

        def replayed(x: Tensor, elements: Tensor) -> Tensor:
            assert recording is not None
            rows = [rows[elements] for rows in batched] if len(recording.inputs) > 1 else []
            return recording.replay_many(
                x if self.example.is_floating_point() else x.long(), *rows
            )[0]

        def one_by_one(x: Tensor, elements: Tensor) -> Tensor:
            return torch.stack(
                [
                    self._value(point, [rows[e] for rows in batched])
                    for point, e in zip(x, elements, strict=True)
                ]
            )

        def evaluate(x: Tensor, elements: Tensor) -> Tensor:
            points, owners, parts = x.flatten(0, 1), elements.repeat(len(x)), [x.new_zeros(0)]
            size, compute = 16, one_by_one
            if recording is not None:
                size, compute = REPLAYED // width_of(recording), replayed
            for span in spans(len(points), size):
                poll()
                parts.append(compute(points[span], owners[span]))
            return torch.cat(parts).view(x.shape[:2])

        return evaluate

    def _value(self, point: Tensor, rows: list[Tensor]) -> Tensor:
        try:
            with Unvalidated():
                result = self.in_some_dtype(lambda: self._call(*self._inputs(point, rows)))
        except (OverflowError, torch.linalg.LinAlgError):  # at a far point
            return point.new_full((), -math.inf)
        return next(leaves(result)).to(WORK).reshape(())


def width_of(recording: Recording) -> int:
    """The numbers that a replay holds for one point, as far as they grow with the data."""
    sizes = [slot.shape.numel() for step in recording.steps for slot in step.results]
    return max(max(sizes, default=1), sum(sizes) // 16)
