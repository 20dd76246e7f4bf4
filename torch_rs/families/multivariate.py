"""Families of vectors."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import TINY
from torch_rs.engine.random import Generator
from torch_rs.families.family import Family, Shape, log_standard_gamma, safe_log, standard_normal
from torch_rs.families.saddle_point import LARGE, Concentrated, log_poisson


def apply_matrix(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Matrix times vector under broadcasting, without copying a shared matrix."""
    return torch.einsum("...ij,...j->...i", matrix, vectors)


@dataclass
class MultivariateNormal(Family):
    loc: Tensor
    root: Tensor  # triangular, with covariance = root @ root.mT
    whitener: Tensor  # the inverse of `root`

    event_dim = 1
    reparameterized = True

    @classmethod
    def from_root(cls, loc: Tensor, lower: Tensor) -> "MultivariateNormal":
        return cls(loc, lower, _invert(lower))

    @classmethod
    def from_precision(cls, loc: Tensor, precision: Tensor) -> "MultivariateNormal":
        return cls.from_whitener(loc, torch.linalg.cholesky(precision).mT)

    @classmethod
    def from_whitener(cls, loc: Tensor, upper: Tensor) -> "MultivariateNormal":
        return cls(loc, _invert(upper.mT).mT, upper)

    def log_kernel(self, x: Tensor) -> Tensor:
        return -0.5 * apply_matrix(self.whitener, x - self.loc).square().sum(-1)

    def log_constant(self) -> Tensor:
        log_volume = self.root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return -log_volume - 0.5 * self.loc.shape[-1] * math.log(2 * math.pi)

    def contains(self, x: Tensor) -> Tensor:
        return x.isfinite().all(-1)

    def mode(self) -> Tensor:
        return self.loc

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        noise = standard_normal((*shape, self.loc.shape[-1]), self.loc, generator)
        return self.loc + apply_matrix(self.root, noise)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.loc, self.root.square().sum(-1)


@dataclass
class MultivariateStudentT(Family):
    normal: MultivariateNormal  # which it nears as `df` grows
    df: Tensor

    event_dim = 1

    def log_kernel(self, x: Tensor) -> Tensor:
        power = (self.df + self.normal.loc.shape[-1]) / 2
        return -power * (self.normal.log_kernel(x) * (-2 / self.df)).log1p()

    def log_constant(self) -> Tensor:
        half, more = self.df / 2, self.normal.loc.shape[-1] / 2
        excess = (half + more).lgamma() - half.lgamma() - more * half.log()
        # Where those terms cancel, the midpoint rule for the integral of digamma takes over.
        far = more * (((more - 1) / 2 / half).log1p())
        return torch.where(half > LARGE * (1 + more), far, excess) + self.normal.log_constant()

    def contains(self, x: Tensor) -> Tensor:
        return self.normal.contains(x)

    def mode(self) -> Tensor:
        return self.normal.loc

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        loc, half = self.normal.loc, self.df / 2
        stretch = ((half.log() - log_standard_gamma(half, shape, generator)) / 2).exp()
        noise = standard_normal((*shape, loc.shape[-1]), loc, generator)
        return loc + apply_matrix(self.normal.root, noise) * stretch[..., None]


def _invert(lower: Tensor) -> Tensor:
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False)


@dataclass
class Dirichlet(Concentrated):
    concentration: Tensor

    event_dim = 1
    fills_box = False
    reparameterized = True
    ends = 0.0, 1.0

    def plain_kernel(self, x: Tensor) -> Tensor:
        return ((self.concentration - 1) * safe_log(x)).sum(-1)

    def plain_constant(self) -> Tensor:
        return self.concentration.sum(-1).lgamma() - self.concentration.lgamma().sum(-1)

    def size(self) -> Tensor:
        return self.concentration.sum(-1)

    def saddle_point(self, x: Tensor) -> Tensor:
        shapes, total, x = self.concentration, self.size(), x.clamp(min=TINY)
        each = log_poisson(shapes, total[..., None] * x) + shapes.log() - x.log()
        return each.sum(-1) - log_poisson(total, total) - total.log()

    def contains(self, x: Tensor) -> Tensor:
        return torch.distributions.constraints.simplex.check(x)

    def mode(self) -> Tensor:
        excess = (self.concentration - 1).clamp(min=TINY)
        return excess / excess.sum(-1, keepdim=True)

    def log_peak(self) -> Tensor:
        return super().log_peak().masked_fill((self.concentration < 1).any(-1), math.inf)

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        shape = (*shape, self.concentration.shape[-1])
        return log_standard_gamma(self.concentration, shape, generator).softmax(-1)

    def moments(self) -> tuple[Tensor, Tensor]:
        total = self.concentration.sum(-1, keepdim=True)
        mean = self.concentration / total
        return mean, mean * (1 - mean) / (total + 1)
