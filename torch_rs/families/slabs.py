"""The constant 1 between pairs of parallel planes."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.random import Generator
from torch_rs.families.family import Family, Flag, Shape
from torch_rs.families.multivariate import apply_matrix


def between_planes(x: Tensor, matrix: Tensor, low: Tensor, high: Tensor, eps: float) -> Tensor:
    """Whether `low <= matrix @ x <= high`, but for a rounding of x by `eps`."""
    image, room = apply_matrix(matrix, x), 2 * eps * apply_matrix(matrix.abs(), x.abs())
    return ((image + room >= low) & (image - room <= high)).all(-1)


@dataclass
class Slabs(Family):
    matrix: Tensor
    low: Tensor
    high: Tensor
    rounding: float  # of the draws that users hold

    event_dim, fills_box, jumps = 1, False, True

    def contains(self, x: Tensor) -> Tensor:
        return between_planes(x, self.matrix, self.low, self.high, self.rounding)

    def log_kernel(self, x: Tensor) -> Tensor:
        return torch.where(self.contains(x), self.log_constant(), -math.inf)

    masked_kernel = log_kernel

    def log_constant(self) -> Tensor:
        return self.matrix.new_zeros(len(self.matrix), 1, 1)

    log_peak = log_constant

    def flat(self) -> Flag:
        return self.log_constant() == 0

    def inner_edges(self) -> list:
        return [self.matrix, self.low, self.high]

    def mode(self) -> Tensor:
        return torch.zeros_like(self.matrix[..., 0, :])

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        """A placeholder, for a mixture of proposals that gives it no weight."""
        return self.mode().expand(*shape, -1)
