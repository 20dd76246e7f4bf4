"""A target that is a multivariate normal on a box, or on the preimage of a box under a matrix."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import ENDLESS
from torch_rs.families.asymmetric import Exponential, Uniform
from torch_rs.families.composite import Independent
from torch_rs.families.family import Family, filled
from torch_rs.families.multivariate import MultivariateNormal, apply_matrix
from torch_rs.families.restricted import Cut, Flat
from torch_rs.families.slabs import Slabs
from torch_rs.families.symmetric import Half, Normal
from torch_rs.targets.target import Target, sum_factors


def _coordinate(term: Family) -> Family | None:
    """The family of independent coordinates, apart from the edges that the target knows."""
    family = term.base if isinstance(term, Independent) else None
    while isinstance(family, Half | Cut):
        family = family.base
    return family if type(family) in (Normal, Exponential, Uniform, Flat) else None


def is_normal_box(target: Target) -> bool:
    """Of a reduced target, in which normal factors are one."""
    normals = [term for term in target.terms if isinstance(term, MultivariateNormal)]
    if len(normals) != 1 or normals[0].num_factors != 1:
        return False
    others = [term for term in target.terms if term is not normals[0]]
    if len(others) == 1 and isinstance(others[0], Slabs):
        return others[0].num_factors == 1 and target.has_edges(*normals[0].support())
    return bool(others or target.window) and all(map(_coordinate, others))


@dataclass
class NormalBox:
    """x is `loc + root @ noise`, given that `rows @ noise` lies between `edges`.

    The first dimension of each tensor is the target's size, or 1.
    """

    loc: Tensor
    root: Tensor
    rows: Tensor  # (·, bounds, dimension)
    edges: Tensor  # (·, 2, bounds), with `ENDLESS` for infinity
    matrix: Tensor | None
    log_scale: Tensor  # by which the target's kernel is above the normal's density

    @classmethod
    def of(cls, target: Target) -> "NormalBox":
        normal = _as_one_normal(target.terms)
        slabs = next((term for term in target.terms if isinstance(term, Slabs)), None)
        loc, root = normal.loc[0, 0], normal.root[0, 0]
        rows, centre, matrix = root, loc, None
        if slabs is not None:
            matrix = slabs.matrix[0, 0]
            rows, centre = matrix @ root, apply_matrix(matrix, loc)
        ends = (
            filled(end, normal.loc)[0, 0] for end in ((slabs or target).low, (slabs or target).high)
        )
        edges = torch.broadcast_tensors(*(end.clamp(-ENDLESS, ENDLESS) - centre for end in ends))
        point = loc.detach()[None]
        kernel = sum_factors(term.log_kernel(point) for term in target.terms if term is not slabs)
        log_scale = (kernel - (normal.log_kernel(point) + normal.log_constant())[0])[0]
        return cls(loc, root, rows, torch.stack(edges, 1), matrix, log_scale)


def _as_one_normal(terms: list[Family]) -> MultivariateNormal:
    normal = next(term for term in terms if isinstance(term, MultivariateNormal))
    parts = [part for part in map(_coordinate, terms) if isinstance(part, Normal | Exponential)]
    if not parts:
        return normal
    precision, pull = normal.whitener.mT @ normal.whitener, torch.zeros_like(normal.loc)
    for part in parts:
        if isinstance(part, Normal):
            precision = precision + (part.scale**-2).sum(0).diag_embed()
            pull = pull + ((part.loc - normal.loc) / part.scale**2).sum(0)
        else:
            pull = pull - part.rate.sum(0)
    product = MultivariateNormal.from_precision(normal.loc, precision)
    product.loc = normal.loc + apply_matrix(product.root, apply_matrix(product.root.mT, pull))
    return product
