"""Users' functions and distributions, called for a part of their batch."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, chunk_size, require_float64, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.segments import layers
from torch_rs.engine.thread_state import FunctionMode
from torch_rs.engine.validation import Unvalidated

_CHEAP = 64  # numbers that a function may compute for each point at a cost of 1


class _Tally(FunctionMode):
    """Counts the numbers that are computed. Timing them would make the draws unrepeatable."""

    numbers = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.numbers += result.numel() if isinstance(result, Tensor) else 0
        return result


class BatchedFunction:
    """`function(x, *args)`, which gives one value for each point of `(count, *batch, *event)`.

    A few calls at `point`, of shape `(*batch, *event)`, find the batch shape, whether the function
    takes float64 (if `widen`), whether it can be called for some elements only, and the `cost` of
    a point. A likelihood of many observations is then called on few points at a time.
    """

    def __init__(
        self,
        function: Callable[..., Tensor],
        args: Sequence[Any],
        point: Tensor,
        event_dim: int,
        name: str,
        widen: bool = True,
    ) -> None:
        self.function, self.args, self.name = function, tuple(args), name
        self.event_shape = point.shape[point.dim() - event_dim :]
        self.batch_shape = point.shape[: point.dim() - event_dim]
        with torch.no_grad():
            with _Tally() as once:
                result = self._first_result(point)
            require_float64(result.device)
            self.result_dtype, self.device = result.dtype, result.device
            self.size = self.batch_shape.numel()
            point = point.to(self.device).expand(self.batch_shape + self.event_shape)
            self.point = point.reshape(self.size, *self.event_shape)
            self.dtype = point.dtype  # in which the function is called
            with _Tally() as twice:
                values = self._probe(widen and point.is_floating_point())
            self.cost = max(1.0, (twice.numbers - once.numbers) / max(self.size, 1) / _CHEAP)
            self.compact = self.size <= 1 or self._takes_parts(values)

    @property
    def least_width(self) -> int:
        """For how many elements any call costs."""
        return 1 if self.compact else self.size

    @property
    def shaped_point(self) -> Tensor:
        return self.point.reshape(self.batch_shape + self.event_shape)

    def point_of(self, elements: Tensor | None) -> Tensor:
        return self.point if elements is None or self.size == 1 else self.point[elements]

    def __call__(self, x: Tensor, elements: Tensor | None, filler: Tensor | None = None) -> Tensor:
        """Values `(count, m)` at x `(count, m, *event)`, for flat `elements`; None means all.

        Far out, a scale may underflow and torch's validation object. Such a point gets the NaN or
        -inf that it has without validation. An objection to any other point stands.
        """
        try:
            return self._in_chunks(x, elements, filler)
        except ValueError:
            with Unvalidated(), torch.no_grad():
                values = self._in_chunks(x, elements, filler)
            lost = ~(values > -math.inf)
            if not lost.any():
                raise
        safe = torch.where(lost[(..., *[None] * len(self.event_shape))], self.point_of(elements), x)
        return torch.where(lost, values, self._in_chunks(safe, elements, filler))

    def _in_chunks(self, x: Tensor, elements: Tensor | None, filler: Tensor | None) -> Tensor:
        count, width = x.shape[:2]
        limit = int(chunk_size(self.device) / self.cost)
        if self.cost == 1 or count * (width if self.compact else self.size) <= limit:
            return self._call(x, elements, filler)
        if elements is None:
            elements = torch.arange(width, device=self.device)
        strips = []
        for columns in spans(width, limit if self.compact else width):
            own, parts = elements[columns], []
            for rows in spans(count, limit // (len(own) if self.compact else self.size)):
                poll()
                parts.append(self._call(x[rows, columns], own, filler))
            strips.append(torch.cat(parts))
        return torch.cat(strips, 1)

    def _call(self, x: Tensor, elements: Tensor | None, filler: Tensor | None) -> Tensor:
        count, width = x.shape[:2]
        if self.size == 1:
            return self._whole(x.reshape(count * width, 1, *self.event_shape)).view(count, width)
        if elements is None:
            return self._whole(x)
        if self.compact:
            return self._checked(x, [self._part(arg, elements) for arg in self.args])
        layer, depth = layers(elements)
        filler = self.point if filler is None else filler
        whole = filler.to(x.dtype).expand(count, depth, *self.point.shape).clone()
        whole[:, layer, elements] = x
        return self._whole(whole.flatten(0, 1)).view(count, depth, self.size)[:, layer, elements]

    def _first_result(self, point: Tensor) -> Tensor:
        try:
            result = self._tensor(self.function(point, *self.args))
        except IndexError:  # it counts on a leading dimension
            return self._tensor(self.function(point[None], *self.args))
        try:
            self.batch_shape = torch.broadcast_shapes(self.batch_shape, result.shape)
        except RuntimeError:
            raise self._wrong_shape(point, result) from None
        return result

    def _probe(self, widen: bool) -> Tensor:
        points = self.point.expand(2, *self.point.shape)
        if widen:
            self.dtype = WORK
            try:
                return self._whole(points)
            except (RuntimeError, ValueError):  # a float32 network, say
                self.dtype = torch.promote_types(self.point.dtype, torch.float32)
        try:
            return self._whole(points)
        except RuntimeError:  # a half-precision network; any other error comes again
            self.dtype = self.point.dtype
            return self._whole(points)

    def _takes_parts(self, expected: Tensor) -> bool:
        """Whether a call for one element returns one value, and the right one."""
        for position in (0, self.size - 1):
            elements = torch.full((1,), position, device=self.device)
            x = self.point[elements].expand(2, 1, *self.event_shape)
            try:
                values = self._checked(x, [self._part(arg, elements) for arg in self.args])
            except (RuntimeError, ValueError, IndexError):
                return False
            wanted = expected[:, elements].to(WORK)
            if not torch.allclose(values.to(WORK), wanted, rtol=1e-4, atol=1e-5, equal_nan=True):
                return False
        return True

    def _whole(self, x: Tensor) -> Tensor:
        shaped = x.reshape(len(x), *self.batch_shape, *self.event_shape)
        return self._checked(shaped, self.args).reshape(x.shape[:2])

    def _checked(self, x: Tensor, args: Sequence[Any]) -> Tensor:
        if self.dtype.is_floating_point and self.dtype != self.point.dtype:
            args = [arg.to(self.dtype) if _is_real(arg) else arg for arg in args]
        try:
            result = self._tensor(self.function(x.to(self.dtype), *args))
        except ValueError as error:
            if "within the support" in str(error):
                error.add_note(f"Pass support=, so that {self.name} is only called inside it.")
            raise
        if result.shape + self.event_shape != x.shape:
            raise self._wrong_shape(x, result)
        return result

    def _part(self, arg: Any, elements: Tensor) -> Any:
        if not isinstance(arg, Tensor) or not arg.dim():
            return arg
        rest = arg.shape[len(self.batch_shape) :]
        flat = arg.expand(self.batch_shape + rest).reshape(self.size, *rest)
        return flat.index_select(0, elements)

    def _tensor(self, result: object) -> Tensor:
        if not isinstance(result, Tensor):
            raise TypeError(f"{self.name} must return a tensor, not {type(result).__name__}.")
        return result

    def _wrong_shape(self, x: Tensor, result: Tensor) -> ValueError:
        wanted = tuple(x.shape[: x.dim() - len(self.event_shape)])
        return ValueError(
            f"{self.name} returned shape {tuple(result.shape)} for points of shape "
            f"{tuple(x.shape)}, where {wanted} is needed. Return one value a point: reduce over "
            f"the event dimensions {tuple(self.event_shape)} and over no others."
        )


def _is_real(arg: object) -> bool:
    return isinstance(arg, Tensor) and arg.is_floating_point()
