"""The integral of a univariate density that we can only call."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.random import Generator
from torch_rs.integration.integrals import Integrals
from torch_rs.readers.batched_function import BatchedFunction
from torch_rs.readers.function_inputs import Inputs
from torch_rs.readers.unknown_family import Source, Unknown
from torch_rs.targets.target import Target


class FunctionIntegral:
    """Keeps a partition for as long as the density reads the same, and gives the same integral.

    A function may close over anything, so only calling it can show that it has changed.
    """

    def __init__(self) -> None:
        self._kept: tuple[Integrals, Source, Tensor, Inputs] | None = None

    def log_value(
        self, function: BatchedFunction, frame: Target, sample: Callable[[int, Generator], Tensor]
    ) -> Tensor:
        return self.prepared(function, frame, sample)[2]

    def prepared(
        self, function: BatchedFunction, frame: Target, sample: Callable[[int, Generator], Tensor]
    ) -> tuple[Integrals, Target, Tensor]:
        """The integrals, their target on a fresh graph, and its log integral.

        `frame` has the edges, and `sample` draws points at which there is mass.
        """

        def inputs() -> Inputs:
            return Inputs.of(lambda: function(function.point[None].to(WORK), None))[0]

        if self._kept is not None:
            integrals, source, earlier, read = self._kept
            same_edges = all(map(torch.equal, frame.edges(), integrals.target.edges()))
            if same_edges and read.complete and read.matches(inputs()):
                with torch.enable_grad():  # without it, the stored masses would be returned
                    value = integrals.log_integral(_target(source, frame))
                if torch.allclose(value, earlier, rtol=0, atol=1e-11):
                    value = value if torch.is_grad_enabled() else value.detach()
                    return integrals, _target(source, frame), value
        source = Source(function, sample, function.point)
        source.filler = source.pilot[:, source.pilot.shape[1] // 2]
        live = _target(source, frame)
        integrals = Integrals(live.map(Tensor.detach))
        value = integrals.log_integral(live)
        if not torch.is_inference_mode_enabled():
            self._kept = integrals, source, value.detach(), inputs()
        return integrals, live, value


def _target(source: Source, frame: Target) -> Target:
    index = torch.arange(frame.size, device=frame.device).view(1, 1, -1)
    term = Unknown(source, index, frame.low, frame.high, frame.discrete)
    return Target(
        [term], frame.low, frame.high, frame.size, frame.event_shape, frame.dtype, frame.device
    )
