"""Densities whose terms cancel when a shape or a count is large.

At a Poisson rate of 1e12 the terms are near 3e13, so their sum is off by 0.004. Each such density
is a product of Poisson probabilities at real counts, and Stirling's series gives those in a form
without large terms. This is Loader's saddle-point method for the binomial.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import LARGEST, TINY
from torch_rs.families.family import Family

LARGE = 1e6  # below this size, the plain formulas are good to 1e-8


def log_poisson(count: Tensor, mean: Tensor) -> Tensor:
    """log(mean ** count * exp(-mean) / count!), for a real count."""
    mean, many = mean.clamp(TINY, LARGEST), count.clamp(min=30)
    excess = (mean - many) / many
    log_ratio = torch.where(excess > -0.5, excess.clamp(min=-0.5).log1p(), mean.log() - many.log())
    stirling = (1 / 12 - (1 / 360 - 1 / (1260 * many**2)) / many**2) / many
    series = many * (log_ratio - excess) - stirling - 0.5 * (2 * math.pi * many).log()
    few = count.clamp(max=30)
    return torch.where(count >= 30, series, few * mean.log() - mean - (few + 1).lgamma())


def log_binomial(first: Tensor, second: Tensor, prob: Tensor, rest: Tensor) -> Tensor:
    """The log probability of `first` successes and `second` failures; `rest` is 1 - `prob`."""
    total = first + second
    both = log_poisson(first, total * prob) + log_poisson(second, total * rest)
    return both - log_poisson(total, total)


@dataclass
class Concentrated(Family):
    """Uses the plain formula where `size` is moderate, since it costs a tenth as much."""

    def __post_init__(self) -> None:
        size = self.size()
        self.large = (
            bool(size.numel()) and (size if size.numel() == 1 else size.max()).item() > LARGE
        )

    @abstractmethod
    def size(self) -> Tensor:
        """The shape or count that the plain formula's terms grow with."""

    @abstractmethod
    def plain_kernel(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def plain_constant(self) -> Tensor: ...

    @abstractmethod
    def saddle_point(self, x: Tensor) -> Tensor:
        """The whole log density."""

    def log_kernel(self, x: Tensor) -> Tensor:
        plain = self.plain_kernel(x)
        return (
            torch.where(self.size() > LARGE, self.saddle_point(x), plain) if self.large else plain
        )

    def log_constant(self) -> Tensor:
        plain = self.plain_constant()
        return plain.masked_fill(self.size() > LARGE, 0.0) if self.large else plain
