"""The bounding chain, for any number of states and for hard cores.

A site takes the state whose logit plus Gumbel noise is the highest. The cover holds each state that
could win, given the states that the neighbours may have.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rs.chains.heat_bath import HeatBath
from torch_rs.engine.random import Generator, uniform

_SPARSE = 1e-4  # the occupied sites that are expected where the annealing of a hard core starts


class Cover(NamedTuple):
    """Both are `(sites, states, copies)` of zeros and ones."""

    possible: Tensor
    certain: Tensor  # the possible state of a site that has only one


class Bounding(HeatBath):
    """Its floats are one-hot, `(sites, states, copies)`."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        model = self.model
        self.feeling = model.feeling().to(self.real)[:, None]
        self.states = torch.arange(model.num_states, device=self.fields.device)[:, None].byte()
        signs = [s for s in (1, -1) if (s * model.couplings > 0).any()]
        self.parts = [
            (colour, own, [(sign, sign * (sign * own).relu()) for sign in signs])
            for colour, own in zip(self.colouring.colours, self.weights, strict=True)
        ]
        if model.is_hard:  # its coldness raises the activities, from nearly none
            total = model.fields.diff(dim=2).logsumexp((1, 2))
            self.depth = (total - math.log(_SPARSE)).clamp(min=0)
            self.log_start = (total - self.depth).exp()

    def spread(self, state: Tensor) -> Tensor:
        spins = self.fields.new_empty(len(state), len(self.states), state.shape[1])
        return torch.eq(state[:, None], self.states, out=spins)

    def _logits(self, sites: slice, pull: Tensor) -> Tensor:
        return (pull.mul_(self.feeling) if self.model.is_hard else pull).add_(self.fields[sites])

    def sweep(self, spins: Tensor, generator: Generator, coldness: float = 1.0) -> Tensor:
        found = spins.new_empty(spins.shape[::2])
        for colour, weights, _ in self.parts:
            logits = self._logits(colour.sites, colour.gather(spins, weights))
            if coldness != 1 and self.model.is_hard:
                logits[:, 1] -= (1 - coldness) * self.depth
            elif coldness != 1:
                logits *= coldness
            below = logits.sub_(logits.amax(1, keepdim=True)).exp_()
            for state in range(1, len(self.states)):
                below[:, state] += below[:, state - 1]
            noise = uniform(below[:, :1].shape, below.device, generator, self.real)
            torch.lt(below, noise.mul_(below[:, -1:]), out=below)
            torch.sum(below, 1, out=found[colour.sites])
            torch.eq(found[colour.sites, None], self.states.to(self.real), out=spins[colour.sites])
        return found

    def log_weight(self, spins: Tensor) -> Tensor:
        if self.model.is_hard:
            return self.depth * spins[:, 1].sum(0)
        total = self.offset
        for colour, weights, _ in self.parts:
            pull = self._logits(colour.sites, colour.gather(spins, weights).div_(2))
            total = total + pull.mul_(spins[colour.sites]).sum((0, 1))
        return total

    def everywhere(self, state: Tensor) -> Cover:
        like = self.spread(state)
        return Cover(torch.ones_like(like), torch.zeros_like(like))

    def step_back(
        self, cover: Cover, later: Tensor, earlier: Tensor, generator: Generator
    ) -> Cover:
        spins, goal = self.spread(later), self.spread(earlier)
        for colour, weights, by_sign in reversed(self.parts):
            sites = colour.sites
            logits = self._logits(sites, colour.gather(spins, weights))
            noise = self._given(logits, spins[sites].copy_(goal[sites]), generator)
            most, least = torch.zeros_like(noise), torch.zeros_like(noise)
            for sign, own in by_sign:
                for total, states in zip((most, least), cover[::sign], strict=True):
                    total.add_(colour.gather(states, own))
            most, least = (self._logits(sites, pull).add_(noise) for pull in (most, least))
            possible = torch.ge(most, least.amax(1, keepdim=True), out=cover.possible[sites])
            possible.clamp_(min=goal[sites])  # whatever the rounding
            alone = possible.sum(1, keepdim=True).eq_(1)
            torch.mul(possible, alone, out=cover.certain[sites])
        return cover

    def _given(self, logits: Tensor, winner: Tensor, generator: Generator) -> Tensor:
        """Gumbel noise, given the one-hot winner.

        It is the negative log of exponential times. Over their probabilities, the winner's is
        a standard exponential, and each other one is longer by a new one over its probability.
        """
        logits = logits.sub_(logits.amax(1, keepdim=True))
        shares = logits.exp()
        times = uniform(logits.shape, logits.device, generator, self.real).log_().neg_()
        first = (times * winner).sum(1, keepdim=True).div_(shares.sum(1, keepdim=True))
        # The winner's share may underflow, so it stays in logs.
        times.addcmul_(shares, first).mul_(1 - winner).addcmul_(winner, first)
        return times.log_().addcmul_(winner, logits).neg_()

    def coalesced(self, cover: Cover) -> Tensor:
        return cover.possible.sum(1).amax(0) == 1

    def _is_stuck(self, cover: Cover) -> bool:
        return bool(cover.certain.sum(1).mean(0).max() < 0.25)
