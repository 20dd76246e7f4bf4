"""A mixture of Student-t distributions for each batch element, and its fit to weighted points."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.magnitudes import TINY
from torch_rs.engine.random import Generator
from torch_rs.families.discrete import Categorical
from torch_rs.families.family import standard_gamma, standard_normal

FREEDOM = 8.0
_MOST_TAILS = 24


@dataclass
class StudentMixture:
    """Tensors are `(size, components, ...)`."""

    centre: Tensor
    axes: Tensor
    log_weight: Tensor
    freedom: Tensor  # (components,)
    is_product: bool = False  # whether a component's axes are independent, and not elliptical

    def take(self, elements: Tensor) -> "StudentMixture":
        if len(self.centre) == 1:
            return self
        centre, axes, log_weight = (t[elements] for t in (self.centre, self.axes, self.log_weight))
        return replace(self, centre=centre, axes=axes, log_weight=log_weight)

    def joined(
        self, centre: Tensor, axes: Tensor, weight: float, freedom: float
    ) -> "StudentMixture":
        log_weight = torch.nn.functional.pad(
            self.log_weight + math.log1p(-weight), (0, 1), value=math.log(weight)
        )
        return StudentMixture(
            torch.cat([self.centre, centre[:, None]], 1),
            torch.cat([self.axes, axes[:, None]], 1),
            log_weight,
            torch.nn.functional.pad(self.freedom, (0, 1), value=freedom),
            self.is_product,
        )

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.linalg.inv_ex(self.axes).inverse

    def _standardised(self, u: Tensor) -> Tensor:
        return torch.einsum("mkij,cmkj->cmki", self._inverse, u[:, :, None] - self.centre)

    def log_density(self, u: Tensor) -> Tensor:
        step = 8 * chunk_size(u.device) // (u.shape[1] * self.centre[0].numel())
        return torch.cat([self.each(u[span]).logsumexp(-1) for span in spans(len(u), step)])

    def each(self, u: Tensor) -> Tensor:
        """The log of each component's weighted density: `(count, size, components)`."""
        squares, half = self._standardised(u).square(), self.freedom / 2
        squares = squares if self.is_product else squares.sum(-1, True)
        parts, power = squares.shape[-1], u.shape[-1] / squares.shape[-1] / 2
        constant = (half + power).lgamma() - half.lgamma() - power * (math.pi * self.freedom).log()
        falls = (half + power) * (squares / self.freedom[:, None]).log1p().sum(-1)
        return self.log_weight - self.axes.slogdet()[1] + parts * constant - falls

    def draw(self, count: int, size: int, generator: Generator) -> Tensor:
        part = Categorical(self.log_weight).draw((count, size), generator).long()
        rows = torch.arange(size, device=part.device) * (len(self.centre) > 1)
        half = (self.freedom[part] / 2)[..., None]
        z = standard_normal((count, size, self.centre.shape[-1]), self.centre, generator)
        half = half.expand(z.shape) if self.is_product else half
        z = z * (half / standard_gamma(half, half.shape, generator)).sqrt()
        return self.centre[rows, part] + (self.axes[rows, part] * z[..., None, :]).sum(-1)

    def refitted(self, u: Tensor, log_weights: Tensor) -> "StudentMixture":
        """One step of expectation-maximisation, in each component's own coordinates."""
        shares = (log_weights.softmax(0)[..., None] * self.each(u).softmax(-1)).nan_to_num(0.0)
        total, dimension = shares.sum(0), u.shape[-1]
        shares = shares / total.clamp(min=TINY)
        trust = 1 / (1 + (5 * dimension) * shares.square().sum(0).masked_fill(total == 0, math.inf))
        z = self._standardised(u).nan_to_num(0.0).clamp(-30, 30)
        mean = (shares[..., None] * z).sum(0) * trust[..., None]
        scatter = torch.einsum("cmki,cmkj->mkij", shares[..., None] * (z - mean), z - mean)
        eye = torch.eye(dimension, dtype=u.dtype, device=u.device)
        root = torch.linalg.cholesky(torch.lerp(eye, scatter, 0.999 * trust[..., None, None]))
        centre = self.centre + (self.axes * mean[..., None, :]).sum(-1)
        return replace(self, centre=centre, axes=self.axes @ root, log_weight=floored(total.log()))

    @cached_property
    def with_tails(self) -> "StudentMixture":
        """With a wide Cauchy at each of its heaviest components."""
        log_weight, order = self.log_weight.topk(min(len(self.freedom), _MOST_TAILS), 1)
        centre = self.centre.take_along_dim(order[..., None], 1)
        axes = self.axes.take_along_dim(order[..., None, None], 1)
        weights = self.log_weight + math.log(0.95), log_weight.log_softmax(1) + math.log(0.05)
        return StudentMixture(
            torch.cat([self.centre, centre], 1),
            torch.cat([self.axes, 2 * axes], 1),
            torch.cat(weights, 1),
            torch.cat([self.freedom, torch.ones_like(log_weight[0])]),
            self.is_product,
        )


def floored(log_weights: Tensor) -> Tensor:
    """No component loses all of its weight."""
    least = min(0.02, 0.25 / log_weights.shape[-1])
    return (log_weights.softmax(-1).nan_to_num(1.0) + least).log().log_softmax(-1)
