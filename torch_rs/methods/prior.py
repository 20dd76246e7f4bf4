"""The product paper's method for a model: run it forward, and accept by the likelihood."""

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.random import Generator, drawing_from, fixed_generator
from torch_rs.engine.stage import Proposals, Stage
from torch_rs.readers.log_factor import width_of
from torch_rs.recording.recording import Recording

_PILOT = 1 << 14  # proposals, if they are cheap


def prior_draws(
    forward: Recording, count: int, device: torch.device, generator: Generator
) -> list[Tensor]:
    """Free coordinates, and their log likelihood."""
    with drawing_from(generator):
        return forward.replay_many(torch.zeros(count, dtype=WORK, device=device))


class PriorStage(Stage):
    budget_remedy = "The data are unlikely under the prior. Raise max_rejections, or use NUTS."
    bound_remedy = "The model overflows at a draw from its prior. Use a narrower prior."
    portable = True

    def __init__(self, forward: Recording, log_peak: float, device: torch.device) -> None:
        self.forward, self.log_peak, self.device = forward, log_peak, device
        self.cost = max(1.0, width_of(forward) / 4)
        self.rate = self._pilot(max(16, min(256, int(_PILOT / self.cost))))
        if self.rate > 1e-8:
            self.rate = self._pilot(max(64, min(_PILOT, int(16 * _PILOT / self.cost))))

    def _pilot(self, count: int) -> float:
        """Without its largest term, so that one lucky draw does not flatter it. NaN counts as 0."""
        chances = self.propose(None, count, fixed_generator(self.device)).log_probability().exp()
        return float(chances.flatten().sort().values[:-1].mean()) if chances.sum() > 0 else 0.0

    def log_bound(self) -> Tensor:
        return torch.full((1,), self.log_peak, dtype=WORK, device=self.device)

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        shape = count, 1 if elements is None else len(elements)
        u, log_likelihood = prior_draws(self.forward, shape[0] * shape[1], self.device, generator)
        log_accept = (log_likelihood - self.log_peak).reshape(shape)
        return Proposals(u.reshape(*shape, -1), log_accept, slack=lambda: 1e-6)
