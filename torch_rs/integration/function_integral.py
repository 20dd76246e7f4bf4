"""The integral of a univariate density that we can only call."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.random import Generator
from torch_rs.integration.integrals import Integrals
from torch_rs.readers.batched_function import BatchedFunction
from torch_rs.readers.staleness import Kept
from torch_rs.readers.unknown_family import Source, Unknown
from torch_rs.targets.target import Target


class FunctionIntegral:
    """Keeps a partition for as long as the density reads the same, and has the same values.

    A function may close over anything, so only calling it can show that it has changed.
    """

    def __init__(self) -> None:
        self._kept = Kept[tuple[Integrals, Source]]()

    def of(
        self, function: BatchedFunction, frame: Target, sample: Callable[[int, Generator], Tensor]
    ) -> tuple[Integrals, Target, Tensor]:
        """The integrals, their target on a fresh graph, and its log integral.

        `frame` has the edges, and `sample` draws points at which there is mass.
        """

        def find() -> tuple[Integrals, Source]:
            source = Source(function, sample, function.point)
            source.filler = source.pilot[:, source.pilot.shape[1] // 2]
            return Integrals(_target(source, frame).map(Tensor.detach)), source

        def probe(found: tuple[Integrals, Source]) -> list[Tensor]:
            points = torch.cat([function.point[None].to(WORK), found[1].pilot.T])
            return [function(points, None), *frame.edges()]

        integrals, source = (
            find() if torch.is_inference_mode_enabled() else self._kept.get(find, probe)
        )
        live = _target(source, frame)
        return integrals, live, integrals.log_integral(live)


def _target(source: Source, frame: Target) -> Target:
    index = torch.arange(frame.size, device=frame.device).view(1, 1, -1)
    term = Unknown(source, index, frame.low, frame.high, frame.discrete)
    return Target(
        [term], frame.low, frame.high, frame.size, frame.event_shape, frame.dtype, frame.device
    )
