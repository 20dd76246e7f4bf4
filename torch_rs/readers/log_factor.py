"""A factor that is a function: how it is recorded, and how it is called where that fails."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, spans, vectorised
from torch_rs.engine.limits import poll
from torch_rs.engine.memo import Checks, remembered
from torch_rs.engine.thread_state import outside_inference, without_reads
from torch_rs.engine.validation import Unvalidated
from torch_rs.errors import require
from torch_rs.program.affine import Range
from torch_rs.program.builder import Builder
from torch_rs.program.lowering import lower
from torch_rs.program.program import Program
from torch_rs.readers.batched_function import BatchedFunction
from torch_rs.recording.recorder import IsRandom, record
from torch_rs.recording.recording import NoProof, Recording, leaves, widened

Evaluator = Callable[[Tensor, Tensor], Tensor]  # at `(count, m, *event)`, for m flat elements
REPLAYED = 1 << 21  # numbers in one tensor of a replay
FAILURES = (RuntimeError, ValueError, IndexError, ArithmeticError)  # of a function at a far point


@dataclass(eq=False)
class LogFactor:
    """`function(x, *args)` is the log density of one point for one batch element.

    It may also return the `Margin`s of its parameters, and then whether its data are possible. If
    it `closes` over the batch, it takes a point for each element at once, and has no `args`.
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
    casts_rows: bool = True  # whether the batch's arguments then get the unknown's dtype
    discrete: bool = False  # whether the unknown is
    chunk: int = 64  # points for one call under `vmap`, until a recording shows their size
    code: object = None  # of the user's function
    checks: Checks = field(default_factory=Checks)  # of the structure of its last program
    _decided: bool = False
    _takes_vmap: bool = True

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
        dtypes = [whole.result_dtype]
        return cls(of_one, (), shape, point, name, closes, whole, dtypes, code=code_of(function))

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
        return [self.cast(x), *(map(self.cast, rows) if self.casts_rows else rows)]

    def in_some_dtype(self, action: Callable[[], Any]) -> Any:
        """The first call decides, so that a failure at some far point costs no precision."""
        if not self._decided:
            try:
                result = action()
            except RuntimeError:  # a float32 matrix, say; any other error comes again
                self.wide = False
                result = action()
            self._decided = True
            return result
        return action()

    def record(self, x: Tensor, element: int = 0) -> Recording:
        """One element's arguments are constants, and those of several are inputs."""

        def action() -> Recording:
            with outside_inference(), torch.enable_grad():
                point, *rows = self._inputs(x, [rows[element] for rows in self._batched()])
            if self.batch_shape.numel() == 1:
                return record(lambda point: self._call(point, *rows), [point])
            return record(self._call, [point, *rows])

        recording = self.in_some_dtype(action)
        self.chunk = REPLAYED // width_of(recording)
        return recording

    def require_no_chance(
        self, flaw: NoProof | None, x: Tensor, site: Callable[[], str] = lambda: "it"
    ) -> None:
        """Random numbers that differ between calls leave no density to draw from."""
        if not isinstance(flaw, IsRandom):
            return
        try:
            self.record(x)
        except IsRandom as again:
            if not (
                flaw.stream is not None
                and again.stream is not None
                and flaw.stream.equal(again.stream)
            ):
                raise ValueError(
                    f"the {self.name} changes between runs: {site()} {flaw}. Put a network "
                    "in eval() mode, and draw all other random numbers by pyro.sample or outside."
                ) from None
        except NoProof:
            return

    def program(self, recording: Recording, box: Range) -> Program:
        """For points in a box with corners `(dimension,)`. It has one leading dimension."""
        size = self.batch_shape.numel()
        args, elements = self._batched() if size > 1 else [], size if self.closes else 1
        if not torch.is_grad_enabled():
            recording, args = recording.detached(), [arg.detach() for arg in args]
        origin = self.name, self.code, self.example.dtype, self.discrete
        program, self.checks = remembered(_lowered, recording, box, args, elements, origin)
        return program

    def thresholds(self, recording: Recording) -> list[Tensor]:
        """The tensors that require a gradient, and may set the place of a jump in the density."""
        jumps = recording.only(recording.outputs[:1]).jumps()
        read = {slot for step in jumps.steps for slot in step.operands()}
        pairs = zip(recording.inputs[1:], self._batched(), strict=False)
        behind = [*jumps.constants(), *(arg for slot, arg in pairs if slot in read)]
        return [tensor for tensor in behind if tensor.requires_grad]

    # At points `(count, *event)`, each for one of the flat `elements`

    def replay(
        self,
        recording: Recording,
        x: Tensor,
        elements: Tensor,
        replay: Callable[..., list[Tensor]] | None = None,
        *leading: Tensor,
    ) -> list[Tensor]:
        """Its outputs. Another `replay` takes a row of each of `leading`, and then the inputs."""
        size = self.batch_shape.numel()
        rows = [rows[elements] for rows in self._batched()] if len(recording.inputs) > 1 else []
        x = x if self.example.is_floating_point() else x.long()
        x = x[:, None].expand(-1, size, *self.event_shape) if self.closes else x
        found = vectorised(replay or recording.replay, *leading, x, *rows)
        if not self.closes:
            return found
        own = torch.arange(len(x), device=x.device), elements
        return [p.reshape(len(x), size, -1)[own] if p[0].numel() % size == 0 else p for p in found]

    def replayed(self, recording: Recording, x: Tensor, elements: Tensor) -> Tensor:
        """The log density by a recording."""
        parts = [x.new_zeros(0)]
        for span in spans(len(x), REPLAYED // width_of(recording)):
            poll()
            parts.append(_density(self.replay(recording, x[span], elements[span])))
        return torch.cat(parts)

    def called(self, x: Tensor, elements: Tensor, otherwise: Tensor | None = None) -> Tensor:
        """The log density by the function itself, and `otherwise` where it fails far out."""
        if self.whole is not None:
            with Unvalidated():
                return self.whole(x[None], elements * (self.batch_shape.numel() > 1))[0].to(WORK)
        otherwise = x.new_full(x.shape[:1], -math.inf) if otherwise is None else otherwise
        parts = [x.new_zeros(0)]
        for span in spans(len(x), self.chunk):
            found = self.at_once(x[span], elements[span], slice(2))
            rows = zip(x[span], elements[span], otherwise[span], strict=True)
            parts.append(
                torch.stack([self.plainly(*row) for row in rows])
                if found is None
                else _density(found)
            )
        return torch.cat(parts)

    def plainly(self, point: Tensor, element: Tensor, otherwise: Tensor) -> Tensor:
        """One call, for one point."""
        poll()
        if self.whole is not None:
            return self.called(point[None], element[None])[0]
        try:
            found = self.outputs(point, *(rows[element] for rows in self._batched()))
        except (OverflowError, torch.linalg.LinAlgError):
            return otherwise
        return _density([part[None] for part in found])[0]

    def outputs(self, point: Tensor, *rows: Tensor) -> list[Tensor]:
        with Unvalidated():
            return list(leaves(self.in_some_dtype(lambda: self._call(*self._inputs(point, rows)))))

    def at_once(self, x: Tensor, elements: Tensor, outputs: slice) -> list[Tensor] | None:
        """Under `vmap`, unless the function reads values or writes into tensors of its own."""
        if not self._takes_vmap:
            return None
        poll()
        shared = self.batch_shape.numel() == 1
        rows = [rows[0] if shared else rows[elements] for rows in self._batched()]

        def call(point: Tensor, *own: Tensor) -> list[Tensor]:
            return list(leaves(self._call(*self._inputs(point, rows if shared else own))))[outputs]

        try:
            with Unvalidated(), without_reads():
                return vectorised(call, x, *(() if shared else rows))
        except torch.linalg.LinAlgError:
            return None
        except (RuntimeError, ValueError, TypeError, AssertionError):  # or else it comes again
            self._takes_vmap = False
            return None

    def evaluator(self, recording: Recording | None) -> Evaluator:
        """Without a recording, the function itself is called."""
        if (whole := self.whole) is not None:
            shared = self.batch_shape.numel() == 1
            return lambda x, elements: whole(x, elements * (not shared)).to(WORK)
        compute = self.called if recording is None else partial(self.replayed, recording)
        return lambda x, elements: compute(x.flatten(0, 1), elements.repeat(len(x))).view(
            x.shape[:2]
        )


def _lowered(
    recording: Recording, box: Range, args: list[Tensor], elements: int, origin: tuple[Any, ...]
) -> Program:
    """`origin` starts with a name. The rest keeps apart functions that are validated apart."""
    build = Builder(box[0][None], box[1][None])
    output, *rest = lower(recording, build, build.unknown, args, elements)
    for margins in rest[:1]:
        if margins.size:
            output = output + build.valid(margins)
    for possible in rest[1:]:
        if not possible.terms:
            cause = f"has data that are NaN, infinite or outside the support of the {origin[0]}"
            require(possible.offset[:, 0] > 0.5, cause, "Correct them, or use another family.")
    return build.finished(output)


def code_of(function: Any) -> object:
    """It is the same for each closure that one line makes."""
    function = getattr(function, "func", function)
    return getattr(function, "__code__", function if isinstance(function, type) else type(function))


def _density(outputs: list[Tensor]) -> Tensor:
    """From the outputs for many points. It is NaN where a parameter is invalid."""
    values = outputs[0].to(WORK).reshape(len(outputs[0]))
    if len(outputs) < 2 or not outputs[1].numel():
        return values
    return values.masked_fill((outputs[1] < 0).any(1), math.nan)


def width_of(recording: Recording) -> int:
    """The numbers that a replay holds for one point, as far as they grow with the data."""
    sizes = [slot.shape.numel() for step in recording.steps for slot in step.results]
    return max(max(sizes, default=1), sum(sizes) // 16)
