"""Factors that turn a mean into a normaliser."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.random import Generator
from torch_rs.families.family import Family, Shape, safe_log


@dataclass
class Weight(Family):
    """The quadrature breaks at `centre`."""

    centre: Tensor

    def log_constant(self) -> Tensor:
        return torch.zeros_like(self.centre)

    def mode(self) -> Tensor:
        return self.centre

    def spread(self) -> Tensor:
        return torch.full_like(self.centre, math.inf)

    def breaks(self) -> Tensor:
        return self.centre.unsqueeze(-1)

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        raise TypeError("a weight is not a distribution")


@dataclass
class Distance(Weight):
    """`|x - centre| ** power`."""

    power: int

    def log_kernel(self, x: Tensor) -> Tensor:
        return self.power * safe_log((x - self.centre).abs())
