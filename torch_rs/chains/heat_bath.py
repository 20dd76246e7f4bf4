"""Heat-bath sweeps by colour class, and their quick reversal for two states.

States are `(sites, copies)` of bytes, with each colour's sites side by side.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_rs.chains.agreements import Agreements
from torch_rs.chains.chain import Chain
from torch_rs.chains.colouring import Colouring
from torch_rs.engine.random import Generator, uniform

_DECISIVE = 30.0  # a logit past which a ratio of probabilities no longer depends on it


class HeatBath(Chain):
    """A subclass sweeps over floats in a layout of its own, and has a cover."""

    def __init__(
        self,
        model: Agreements,
        colouring: Colouring,
        real: torch.dtype,
        name: Callable[[Tensor], Tensor],
    ) -> None:
        """The model has an element for each copy, or one. `name` takes `(copies, sites)`."""
        self.model, self.colouring, self.real, self._name = model, colouring, real, name
        couplings = model.couplings.T.to(real)
        self.weights = [couplings[colour.edge] for colour in colouring.colours]
        # Only their differences matter, which must not drown in what all states share.
        shared = model.fields.amax(2, keepdim=True)
        self.fields = (model.fields - shared).permute(1, 2, 0)[colouring.order].to(real)
        self.offset = model.offset + shared.sum((1, 2))
        self.log_start: Tensor | float = model.num_sites * math.log(model.num_states)

    def spread(self, state: Tensor) -> Tensor:
        """As floats."""
        raise NotImplementedError

    def sweep(self, spins: Tensor, generator: Generator, coldness: float = 1.0) -> Tensor:
        """In place. Returns the states. At a `coldness` of 0 the log normaliser is `log_start`."""
        raise NotImplementedError

    def log_weight(self, spins: Tensor) -> Tensor:
        """The slope of each copy's log density in the coldness."""
        raise NotImplementedError

    def start(self, count: int) -> Tensor:
        return self.fields.new_zeros((len(self.fields), count), dtype=torch.uint8)

    def step(self, state: Tensor, generator: Generator) -> Tensor:
        found = self.sweep(self.spread(state), generator)
        return found.to(torch.int32).to(torch.uint8)  # the direct cast is not vectorised

    def decode(self, state: Tensor) -> Tensor:
        return self._name(state[self.colouring.rank].T)


class TwoStates(HeatBath):
    """The cover marks the sites at which some state may differ from the path.

    With no negative coupling the sweeps keep the order of states. The path starts from the
    lowest, so only states above it need to be followed.
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.monotone = bool((self.model.couplings >= 0).all())
        self.parts = []  # a site's log odds are its bias plus the weights of its neighbours at 1
        for colour, own in zip(self.colouring.colours, self.weights, strict=True):
            total = colour.gather(own.new_ones(len(self.fields), own.shape[1]), own)
            bias = self.fields[colour.sites].diff(dim=1)[:, 0] - total
            self.parts.append((colour, 2 * own, bias))

    def spread(self, state: Tensor) -> Tensor:
        return state.to(self.real)

    def sweep(self, spins: Tensor, generator: Generator, coldness: float = 1.0) -> Tensor:
        for colour, weights, bias in self.parts:
            logits = colour.gather(spins, weights).add_(bias)
            prob = (logits if coldness == 1 else logits.mul_(coldness)).sigmoid_()
            noise = uniform(prob.shape, prob.device, generator, self.real)
            torch.lt(noise, prob, out=spins[colour.sites])
        return spins

    def log_weight(self, spins: Tensor) -> Tensor:
        total = self.offset + self.model.couplings.sum(1) + self.fields[:, 0].sum(0)  # at all 0
        for colour, weights, bias in self.parts:
            pull = colour.gather(spins, weights).div_(2).add_(bias)
            total = total + pull.mul_(spins[colour.sites]).sum(0)
        return total

    def everywhere(self, state: Tensor) -> Tensor:
        return 1 - state.to(self.real) if self.monotone else torch.ones_like(state, dtype=self.real)

    def step_back(
        self, cover: Tensor, later: Tensor, earlier: Tensor, generator: Generator
    ) -> Tensor:
        spins = later.to(self.real)
        for colour, weights, bias in reversed(self.parts):
            logits = colour.gather(spins, weights).add_(bias)
            new = spins[colour.sites].copy_(earlier[colour.sites])
            # The log odds of the path's new spin, and the most that other states take from them.
            if self.monotone:
                logits, loss = logits.neg_(), colour.gather(cover, weights)
            else:
                sign = 2 * new - 1
                favour = colour.gather(cover * (2 * spins - 1), weights).mul_(sign)
                logits, loss = logits.mul_(sign), (colour.gather(cover, weights.abs()) + favour) / 2
            logits.clamp_(min=-_DECISIVE)
            worst = torch.sub(logits, loss, out=loss).sigmoid_()
            # Given the path, the step's uniform lies below the probability of its new spin.
            noise = uniform(logits.shape, logits.device, generator, self.real).mul_(
                logits.sigmoid_()
            )
            torch.gt(noise.sub_(new) if self.monotone else noise, worst, out=cover[colour.sites])
        return cover

    def coalesced(self, cover: Tensor) -> Tensor:
        return cover.amax(0) == 0

    def _is_stuck(self, cover: Tensor) -> bool:
        return bool(cover.mean(0).min() > 0.75)
