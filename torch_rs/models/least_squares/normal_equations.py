"""The same elimination from the normal equations, for one constant problem under many weights.

It never touches the rows, and so is several times faster. It loses twice the digits, and says so.
"""

import torch
from torch import Tensor

from torch_rs.models.least_squares.elimination import Elimination, sums_by
from torch_rs.models.least_squares.ordering import Pattern

_LEAST_SHARE = 1e-5  # of its diagonal entry. Above it, a pivot is good to 1e-10


def eliminated(pattern: Pattern, matrix: Tensor, term: Tensor, weights: Tensor) -> Elimination:
    """For `matrix`, `(rows, levels + 1)`, whose rows have the weights `weights[term]`."""
    done, terms, sparse = Elimination(pattern), len(weights), len(pattern.sizes)
    fronts, shares = [], []  # a front is a level's rows of the equations, from the diagonal on
    for level, (front, size) in enumerate(zip(pattern.fill[0], pattern.sizes, strict=True)):
        products = matrix[:, level, None] * matrix[:, level:]
        each = sums_by(products, front * terms + term, size * terms).view(size, terms, -1)
        fronts.append(
            (each.permute(2, 0, 1).reshape(-1, terms) @ weights).view(-1, size, weights.shape[1])
        )
    rest = matrix[:, sparse:]
    dense = sums_by(rest[:, None] * rest[..., None], term, terms).permute(1, 2, 0) @ weights
    diagonals = [front[0].clone() if level else None for level, front in enumerate(fronts)]
    norms = dense.diagonal().T.clone()
    for level, (front, diagonal) in enumerate(zip(fronts, diagonals, strict=True)):
        pivots, row = front[0], front[1:]
        coefficients = row / pivots
        done.pivots.append(pivots)
        done.coefficients.append(coefficients.transpose(0, 1))
        shares += [] if diagonal is None else [(pivots / diagonal).amin(0, True)]
        later = sparse - level - 1
        for step, target in enumerate(fronts[level + 1 :]):  # an absent one has a row of 0
            places = pattern.fill[1][level][:, level + 1 + step].clamp(min=0)
            target.index_add_(1, places, row[step] * coefficients[step:], alpha=-1)
        for k in range(len(dense)):  # only its upper triangle is kept up
            dense[k, k:] -= (row[later + k] * coefficients[later + k :]).sum(1)
    for k in range(pattern.dense):
        coefficients = dense[k, k + 1 :] / dense[k, k]
        dense[k + 1 :, k + 1 :] -= dense[k, k + 1 :, None] * coefficients
        done.pivots.append(dense[k, k, None])
        done.coefficients.append(coefficients[None])
        shares.append(dense[k, k, None] / norms[k])
    done.squares = dense[-1, -1]
    done.conditioning = torch.cat([*shares, ((done.squares + 1) / (norms[-1] + 1))[None]]).amin(0)
    done.is_accurate = (done.conditioning > _LEAST_SHARE) & done.log_determinant.isfinite()
    return done
