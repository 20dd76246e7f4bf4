"""The chain of a batch of `Agreements`, with the closest cover that they allow."""

from functools import cached_property, partial

import torch
from torch import Tensor

from torch_rs.chains.agreements import Agreements
from torch_rs.chains.bounding import Bounding
from torch_rs.chains.chain import Chain
from torch_rs.chains.colouring import Colouring
from torch_rs.chains.heat_bath import HeatBath, TwoStates
from torch_rs.engine.segments import rows_of
from torch_rs.readers.staleness import identical


class Sweeps(Chain):
    def __init__(
        self,
        model: Agreements,
        size: int,
        real: torch.dtype,
        labels: Tensor,
        earlier: "Sweeps | None" = None,
    ) -> None:
        """`labels` are the draws' values for the states. An `earlier` one may lend its colours."""
        self.model, self.swapped = model.unfrustrated()
        self.batch_shape, self.device = torch.Size([size]), labels.device
        self.real, self.labels = real, labels
        self.attracts = (self.model.couplings >= 0).all(1) & (not model.is_hard)
        self.kind = TwoStates if model.num_states == 2 and not model.is_hard else Bounding
        if earlier and "colouring" in vars(earlier) and identical(earlier.model.pairs, model.pairs):
            self.colouring = earlier.colouring

    @cached_property
    def colouring(self) -> Colouring:
        return Colouring(self.model.num_sites, self.model.pairs)

    def named(self, elements: Tensor, states: Tensor) -> Tensor:
        """The draws for states `(elements, sites)`."""
        if self.swapped is not None:
            states = states ^ rows_of(self.swapped, elements)
        return self.labels.index_select(0, states.flatten().int()).view(states.shape)

    def select(self, elements: Tensor) -> HeatBath:
        name = partial(self.named, elements)
        return self.kind(self.model.take(elements), self.colouring, self.real, name)

    def _cost(self, numbers: int) -> float:
        couplings, states = self.model.couplings, self.model.num_states
        cost = max(numbers, couplings.shape[1] if len(couplings) > 1 else 0)
        return cost if self.kind is TwoStates else cost * states
