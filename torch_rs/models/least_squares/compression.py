"""Makes a problem smaller by rotations, which leave its squares the same for all weights."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_rs.engine.device import WORK
from torch_rs.models.least_squares.elimination import project_out, sums_by
from torch_rs.models.least_squares.ordering import Pattern

_NOISE = 1e-26  # of a column's squared norm: what rounding leaves of one that depends on others
_WELL_CONDITIONED = 1e-7  # the least diagonal entry of a triangle, over its column's norm


@dataclass
class WeightedRows:
    """Of a batch of least squares problems. The rows of one `term` have the same weight."""

    pattern: Pattern
    matrix: Tensor  # (rows, levels + right-hand sides, elements)
    term: Tensor

    def take(self, rows: Tensor) -> "WeightedRows":
        return WeightedRows(self.pattern.take(rows), self.matrix[rows], self.term[rows])

    @staticmethod
    def cat(parts: list["WeightedRows"]) -> "WeightedRows":
        variables = torch.cat([part.pattern.variables for part in parts])
        matrix, term = (torch.cat([getattr(p, name) for p in parts]) for name in ("matrix", "term"))
        return WeightedRows(replace(parts[0].pattern, variables=variables), matrix, term)


def compressed(rows: WeightedRows) -> tuple[WeightedRows, Tensor]:
    """Of one term: at most a row for each variable, and the rows without any variable."""
    pattern, matrix, ones = rows.pattern, rows.matrix, torch.ones_like(rows.matrix[:, 0, :1])
    noise, made = _NOISE * matrix.square(), []
    for level, (front, variables) in enumerate(zip(*pattern.fill, strict=True)):
        least = sums_by(noise[:, level : level + 1], front, len(variables))
        pivots, coefficients, matrix = project_out(matrix, ones, front, len(variables), least=least)
        own = pad(coefficients, (0, 0, 1, 0), value=1.0) * pivots.sqrt()[:, None]
        made.append((variables, pad(own, (0, 0, level, 0))))
    present = (matrix.square().sum(0) > noise[:, len(made) :].sum(0)).any(1)
    present[pattern.dense :] = True
    upper = torch.linalg.qr(matrix[:, present].permute(2, 0, 1), mode="r").R.permute(1, 2, 0)
    rank = int(present[: pattern.dense].sum())
    dense = rows.matrix.new_zeros(len(upper), *rows.matrix.shape[1:])
    dense[:, len(made) :][:, present] = upper
    made.append(
        (pattern.variables.new_full((len(dense[:rank]), len(pattern.sizes)), -1), dense[:rank])
    )
    variables, matrix = map(torch.cat, zip(*made, strict=True))
    fewer = WeightedRows(
        replace(pattern, variables=variables), matrix, rows.term[:1].expand(len(matrix))
    )
    return fewer.take((matrix != 0).any(2).any(1).nonzero()[:, 0]), dense[rank:, pattern.levels :]


def diagonalised(rows: WeightedRows) -> tuple[WeightedRows, Tensor] | None:
    """In dense rows, the variables that only two terms hold can be turned so that no row has two.

    Returns the rows in the new variables, and the matrices `(elements, variables, variables)` that
    give the old ones from those.
    """
    count, terms = rows.pattern.count, rows.term.unique()
    held = torch.stack(
        [(rows.matrix[rows.term == term, :count] != 0).any(2).any(0) for term in terms]
    )
    alike = (held[:, :, None] == held[:, None]).all(0) & (held.sum(0) <= 2)
    chosen = alike[alike.sum(1).argmax()]
    if (size := int(chosen.sum())) < 2:
        return None
    pair = [
        rows.take((rows.term == term).nonzero()[:, 0]) for term in terms[held[:, chosen].any(1)]
    ]
    matrices = [own.matrix.permute(2, 0, 1) for own in pair]
    rest = pad(~chosen, (0, rows.matrix.shape[1] - count), value=True)
    # One term's triangle whitens the variables, and the other's singular vectors then turn them.
    factors = [torch.linalg.qr(matrix[..., ~rest], mode="complete") for matrix in matrices]
    quality = [_conditioning(upper, size) for _, upper in factors]
    if not max(quality) > _WELL_CONDITIONED:
        return None
    first = quality.index(max(quality))
    basis, upper = factors[first]
    eye = torch.eye(size, dtype=WORK, device=upper.device)
    turn = torch.linalg.solve_triangular(upper[:, :size], eye, upper=True)
    turned = {first: (basis, torch.ones_like(turn[:, 0]))}
    if len(pair) == 2:
        left, singular, right = torch.linalg.svd(matrices[1 - first][..., ~rest] @ turn)
        singular = singular * (singular.square() > _NOISE * singular[:, :1].square())
        basis = torch.cat([basis[..., :size] @ right.mT, basis[..., size:]], 2)
        turn, turned = (
            turn @ right.mT,
            {first: (basis, turned[first][1]), 1 - first: (left, singular)},
        )
    others = rows.take(
        (~torch.isin(rows.term, torch.cat([own.term for own in pair]))).nonzero()[:, 0]
    )
    parts = [(others.term, others.matrix.permute(2, 0, 1)[..., rest], turn[:, 0, :0])]
    parts += [
        (pair[k].term, basis.mT @ matrices[k][..., rest], own) for k, (basis, own) in turned.items()
    ]
    places = torch.arange(count, device=turn.device)
    to_old = torch.eye(count, dtype=WORK, device=turn.device).repeat(len(turn), 1, 1)
    to_old[:, :size, :size] = turn
    old_places = torch.cat([places[chosen], places[~chosen]]).argsort()
    return WeightedRows.cat([_with_diagonal(*part, size, count) for part in parts]), to_old[
        :, old_places
    ]


def _conditioning(upper: Tensor, size: int) -> float:
    if upper.shape[1] < size:
        return 0.0
    return float((upper.diagonal(dim1=1, dim2=2).abs() / upper.norm(dim=1)).nan_to_num(0.0).min())


def _with_diagonal(
    term: Tensor, rest: Tensor, diagonal: Tensor, size: int, count: int
) -> WeightedRows:
    """Row i has the turned variable i, as far as the `diagonal` goes."""
    places = torch.arange(len(term), device=term.device)
    variables = places.where(places < diagonal.shape[1], -1)[:, None]
    column = pad(diagonal, (0, len(term) - diagonal.shape[1]))[..., None]
    return WeightedRows(
        Pattern([size], count - size, variables),
        torch.cat([column, rest], 2).permute(1, 2, 0),
        term,
    )
