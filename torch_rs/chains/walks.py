"""Couplings of the reversal of a finite chain. States are `(copies,)`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.chains.chain import Chain
from torch_rs.engine.magnitudes import TINY
from torch_rs.engine.random import Generator, uniform
from torch_rs.engine.segments import rows_of, running_sum


@dataclass
class Rows:
    """A batch of matrices, without the entries that are 0 in all of them."""

    targets: Tensor  # (states, degree), rising, and then padded with states of probability 0
    probs: Tensor  # (size, states, degree)
    cdf: Tensor

    @classmethod
    def of(cls, matrix: Tensor) -> "Rows":
        absent = (matrix == 0).all(0)
        targets = absent.byte().argsort(dim=1, stable=True)[:, : int((~absent).sum(1).max())]
        probs = matrix.gather(2, targets.expand(len(matrix), -1, -1))
        cdf = running_sum(probs)
        return cls(targets, probs, cdf / cdf[..., -1:])

    def move(self, elements: Tensor, state: Tensor, level: Tensor) -> Tensor:
        """The inverse cdf at `level`."""
        cdf = self.cdf.flatten(0, 1).index_select(0, elements * len(self.targets) + state)
        return self.targets[state, (cdf < level.clamp(max=1)[:, None]).sum(1)]


@dataclass
class Walk(Chain):
    forward: Rows
    backward: Rows
    elements: Tensor
    first: Tensor

    def start(self, count: int) -> Tensor:
        return self.first

    def step(self, state: Tensor, generator: Generator) -> Tensor:
        level = uniform(state.shape, state.device, generator)
        return self.forward.move(self.elements, state, level)

    def _row(self, state: Tensor) -> tuple[Tensor, Tensor]:
        return self.backward.targets[state], self.backward.probs[self.elements, state]


class MonotoneWalk(Walk):
    """One uniform moves all states and keeps their order. The path starts from the lowest state.

    The cover is how far the highest state is above the path.
    """

    def everywhere(self, state: Tensor) -> Tensor:
        return len(self.backward.targets) - 1 - state

    def step_back(
        self, cover: Tensor, later: Tensor, earlier: Tensor, generator: Generator
    ) -> Tensor:
        targets, probs = self._row(later)
        share = uniform((len(later), 1), later.device, generator)
        level = (
            probs * torch.where(targets == earlier[:, None], share, targets < earlier[:, None])
        ).sum(1)
        top = self.backward.move(self.elements, later + cover, level)
        return (top - earlier).clamp_(min=0) * (cover > 0)

    def coalesced(self, cover: Tensor) -> Tensor:
        return cover == 0


class GumbelWalk(Walk):
    """Each state y gets an exponential time E_y, and x moves to the y of least E_y / R(x, y).

    Two states with a common successor merge with positive probability, and all others move
    independently, so every ergodic chain coalesces. The cover is a mask of states.
    """

    def everywhere(self, state: Tensor) -> Tensor:
        return state.new_ones((len(state), len(self.backward.targets)), dtype=torch.bool)

    def step_back(
        self, cover: Tensor, later: Tensor, earlier: Tensor, generator: Generator
    ) -> Tensor:
        rows, winner = self.backward, earlier[:, None]
        # Given the winner of the path's race, the others finish an exponential time after it.
        times = uniform(cover.shape, cover.device, generator).log_().neg_()
        targets, probs = self._row(later)
        finish = times.gather(1, winner)
        times.scatter_(1, winner, 0.0).scatter_add_(1, targets, finish * probs)
        speeds = rows_of(rows.probs, self.elements)
        pace = times.clamp_(min=TINY).reciprocal_().index_select(1, rows.targets.flatten())
        choice = pace.view(-1, *rows.targets.shape).mul_(speeds).max(2).indices
        moved = rows.targets.T.gather(0, choice).scatter_(1, later[:, None], winner)
        return torch.zeros_like(cover).scatter_(1, torch.where(cover, moved, winner), True)

    def coalesced(self, cover: Tensor) -> Tensor:
        return cover.sum(1) == 1
