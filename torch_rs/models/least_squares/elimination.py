"""Minimises Σ weight · (row · z - b)² by Gram-Schmidt, one level of variables at a time.

The normal equations would square the ratio of two scales, which for a small group scale leaves no
digit. This loses none until the scales are 1e8 apart, and each further pass gains a factor of 1e16.
Tensors have the points last: a matrix is `(rows, levels + right-hand sides, points or 1)`.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_rs.engine.random import Generator
from torch_rs.families.family import standard_normal
from torch_rs.models.least_squares.ordering import Pattern

_FEW = 6  # dense variables, up to which our own passes beat a batch of small QRs
_LEAST_PIVOT = 1e-12  # of a column's squared norm. Above it, a pivot is good to 1e-10


def project_out(
    matrix: Tensor,
    weights: Tensor,
    front: Tensor | None,
    size: int,
    passes: int = 1,
    least: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Removes the first column. Row i holds the variable `front[i]` there, or all hold the same.

    Returns the pivots `(size, points)`, the other columns' coefficients `(size, columns, points)`,
    and their residuals. A variable whose pivot is not above `least` is taken to be absent.
    """
    column, matrix = matrix[:, :1], matrix[:, 1:]
    weighted = column * weights[:, None]
    pivots, changes = sums_by(weighted * column, front, size), []
    inverse = (
        pivots.reciprocal() if least is None else pivots.reciprocal().where(pivots > least, 0.0)
    )
    for _ in range(passes):
        changes.append(sums_by(weighted * matrix, front, size).mul_(inverse))
        matrix = torch.addcmul(matrix, column, _spread(changes[-1], front), value=-1)
    coefficients = sum(changes[1:], changes[0])
    return (pivots if least is None else pivots * (pivots > least))[:, 0], coefficients, matrix


def sums_by(values: Tensor, front: Tensor | None, size: int) -> Tensor:
    if front is None:
        return values.sum(0, keepdim=True)
    return values.new_zeros(size, *values.shape[1:]).index_add_(0, front, values)


def _spread(values: Tensor, front: Tensor | None) -> Tensor:
    return values if front is None else values.index_select(0, front)


@dataclass
class Elimination:
    """Given the later levels, a variable has the precision `pivots`, and a mean that is its
    right-hand side's coefficient less those of the later variables times these."""

    pattern: Pattern
    pivots: list[Tensor] = field(default_factory=list)
    coefficients: list[Tensor] = field(default_factory=list)
    residuals: Tensor = field(init=False)  # (rows, points)
    squares: Tensor = field(init=False)  # (points,): the minimum
    leverages: Tensor | float = 0.0  # like the residuals, if asked for
    conditioning: Tensor = field(init=False)  # (points,): the least pivot, over its column's norm
    is_accurate: Tensor = field(init=False)

    @classmethod
    def of(
        cls,
        pattern: Pattern,
        matrix: Tensor,
        weights: Tensor,
        passes: int = 1,
        by_row: bool = False,
    ) -> "Elimination":
        """The `residuals` and `leverages` of a large dense part cost more, and come if `by_row`."""
        done, original = cls(pattern), matrix.square()
        fronts = [*zip(pattern.fill[0], pattern.sizes, strict=True), *[(None, 1)] * pattern.dense]
        by_qr = pattern.dense if pattern.dense > _FEW and passes == 1 else 0
        shares = [torch.ones_like(weights[:1])]
        for level, (front, size) in enumerate(fronts[: len(fronts) - by_qr]):
            column = matrix[:, 0]
            pivots, coefficients, matrix = project_out(matrix, weights, front, size, passes)
            done.pivots.append(pivots)
            done.coefficients.append(coefficients)
            if by_row:
                done.leverages = done.leverages + weights * column.square() / _spread(pivots, front)
            if front is not None and level:
                shares.append(pivots / sums_by(weights * original[:, level], front, size))
        if by_qr:
            done._by_qr(matrix, weights, by_row)
        else:
            done.residuals = matrix[:, 0]
            done.squares = (done.residuals.square() * weights).sum(0)
        rest = original[:, len(pattern.sizes) :]
        norms = rest[..., 0].T @ weights if rest.shape[2] == 1 else (rest * weights[:, None]).sum(0)
        shares += [
            own / norm for own, norm in zip(done.pivots[len(pattern.sizes) :], norms, strict=False)
        ]
        done.conditioning = torch.cat(shares).amin(0).where(done.log_determinant.isfinite(), 0.0)
        of_squares = (done.squares + 1) / (norms[-1] + 1)
        done.is_accurate = done.conditioning.minimum(of_squares) > _LEAST_PIVOT
        return done

    def _by_qr(self, matrix: Tensor, weights: Tensor, by_row: bool) -> None:
        root, dense = weights.sqrt(), self.pattern.dense
        scaled = (matrix * root[:, None]).permute(2, 0, 1)
        scaled = pad(scaled, (0, 0, 0, max(0, dense + 1 - len(matrix))))
        basis, upper = torch.linalg.qr(scaled, mode="reduced" if by_row else "r")
        diagonal = upper.diagonal(dim1=1, dim2=2)
        unit = (upper / diagonal[..., None]).permute(1, 2, 0)
        self.pivots += diagonal.T[:dense].square().split(1)
        self.coefficients += [unit[None, level, level + 1 :] for level in range(dense)]
        self.squares = diagonal[:, -1].square()
        if by_row:
            basis = basis[:, : len(matrix)]
            self.residuals = (basis[..., -1] * diagonal[:, -1:]).T / root
            self.leverages = self.leverages + basis[..., :-1].square().sum(-1).T

    @cached_property
    def log_determinant(self) -> Tensor:
        """Of the precision matrix."""
        return torch.cat(self.pivots).log().sum(0)

    def _mean(self, level: int, later: list[Tensor]) -> Tensor:
        """Of a level's variables, given those of the `later` levels."""
        coefficients, sparse = self.coefficients[level], max(len(self.pattern.sizes) - level - 1, 0)
        mean = coefficients[:, -1]
        for step, values in enumerate(later[:sparse]):  # an absent one has a coefficient of 0
            places = self.pattern.fill[1][level][:, level + 1 + step]
            mean = mean - coefficients[:, step] * values.index_select(0, places.clamp(min=0))
        if later[sparse:]:
            mean = mean - (coefficients[:, sparse:-1] * torch.cat(later[sparse:])).sum(1)
        return mean

    def draw(self, generator: Generator) -> Tensor:
        """`(variables, points)` from the normal whose exponent is minus half of the squares."""
        later: list[Tensor] = []
        for level, pivots in reversed(list(enumerate(self.pivots))):
            noise = standard_normal(pivots.shape, pivots, generator)
            later.insert(0, noise.mul_(pivots.rsqrt()).add_(self._mean(level, later)))
        return torch.cat(later)

    def log_density(self, z: Tensor) -> Tensor:
        """Of that normal. It is NaN where z cannot hold the digits of its own spread."""
        levels = list(z.split([len(pivots) for pivots in self.pivots]))
        means = torch.cat([self._mean(level, levels[level + 1 :]) for level in range(len(levels))])
        pivots = torch.cat(self.pivots)
        each = (pivots / (2 * math.pi)).log() - pivots * (z - means).square()
        return each.sum(0).div(2).masked_fill((pivots * z.square() > 1e18).any(0), math.nan)
