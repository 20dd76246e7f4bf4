"""Products in closed form, and the stacking of like factors into one tensor."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.families.asymmetric import Exponential
from torch_rs.families.composite import Independent
from torch_rs.families.continuous import Beta, Gamma, InverseGamma
from torch_rs.families.discrete import Categorical
from torch_rs.families.family import Family
from torch_rs.families.multivariate import Dirichlet, MultivariateNormal, apply_matrix
from torch_rs.families.saddle_point import Concentrated
from torch_rs.families.slabs import Slabs
from torch_rs.families.symmetric import Normal
from torch_rs.targets.target import Target

_SMALL_SUPPORT = 32  # values; a table of so few is cheaper than rejection


@dataclass
class Reduction:
    """A target with fewer factors, whose kernel is proportional to the original's."""

    target: Target
    log_constant: Callable[[], Tensor]  # what its kernel lacks of the original density


def stack(terms: list[Family]) -> list[Family]:
    """Join like terms along the factors."""
    if len({type(term) for term in terms}) == len(terms):
        return terms
    groups: dict[Hashable, list[Family]] = {}
    for position, term in enumerate(terms):
        groups.setdefault(_signature(term) if term.explicit else position, []).append(term)
    return [_join(group) for group in groups.values()]


def _signature(value: object) -> Hashable:
    if isinstance(value, Family):
        return type(value), *(_signature(v) for name, v in vars(value).items() if name != "large")
    return value.shape[3:] if isinstance(value, Tensor) else value


def _join(terms: list[Family]) -> Family:
    if len(terms) == 1:
        return terms[0]
    columns = zip(*(term.tensors() for term in terms), strict=True)

    def joined(_: Tensor) -> Tensor:
        column = next(columns)
        if len(sizes := {tensor.shape[2] for tensor in column}) > 1:
            size = (sizes - {1}).pop()
            column = tuple(t.expand(*t.shape[:2], size, *t.shape[3:]) for t in column)
        return torch.cat(column)

    return _resized(terms[0].map(joined))


def _resized(family: Family) -> Family:
    """Let a joined family, and those inside it, see whether any factor is large."""
    for part in vars(family).values():
        if isinstance(part, Family):
            _resized(part)
    if isinstance(family, Concentrated):
        family.__post_init__()
    return family


def reduce(target: Target) -> Reduction:
    """Multiply the factors that have a closed-form product."""
    if _suits_table(target):
        return _tabulate(target)
    originals = stack(_in_common_form(target.terms))
    terms = [(_multiply(term) if term.num_factors > 1 else None) or term for term in originals]
    if len(terms) == 1 and terms[0].num_factors > 1 and isinstance(terms[0], Dirichlet):
        ok = (_exponents_add(terms[0].concentration) > 0).all(-1).flatten()
        remedy = "The factors' concentrations, each less 1, must add up to more than -1."
        target.require(ok, "is not integrable", remedy)

    def log_constant() -> Tensor:
        total = torch.zeros((), dtype=WORK, device=target.device)
        for original, term in zip(originals, terms, strict=True):
            total = total + original.log_constant().sum(0)
            if term is not original:
                point = _typical(term).detach()[0]
                total = total + original.log_kernel(point).sum(0) - term.log_kernel(point)[0]
        return total[0]

    return Reduction(replace(target, terms=terms), log_constant)


def _typical(term: Family) -> Tensor:
    return term.concentration / term.rate if isinstance(term, Gamma) else term.mode()


def _in_common_form(terms: list[Family]) -> list[Family]:
    """Write special cases as the family that they multiply with."""
    kinds = {type(term) for term in terms}
    return [_as_general(term, kinds) for term in terms] if len(kinds) > 1 else terms


def _as_general(term: Family, kinds: set[type]) -> Family:
    if isinstance(term, Exponential) and Gamma in kinds:
        return Gamma(torch.ones_like(term.rate), term.rate)
    joint = not kinds.isdisjoint((MultivariateNormal, Slabs))
    if isinstance(term, Independent) and type(term.base) is Normal and joint:
        scale = term.base.scale
        return MultivariateNormal(term.base.loc, scale.diag_embed(), (1 / scale).diag_embed())
    return term


def _total(tensor: Tensor) -> Tensor:
    return tensor.sum(0, keepdim=True)


def _exponents_add(concentration: Tensor) -> Tensor:
    return _total(concentration - 1) + 1


def _if_proper(family: Family) -> Family | None:
    """A product that is not integrable alone may become so with the other factors."""
    return family if all((tensor > 0).all() for tensor in family.tensors()) else None


def _normal(f: Normal) -> Family:
    precision = f.scale**-2
    total = _total(precision)
    return Normal(_total(precision * f.loc) / total, total.rsqrt())


def _multivariate_normal(f: MultivariateNormal) -> Family:
    precision = f.whitener.mT @ f.whitener
    pull = _total(apply_matrix(precision, f.loc))
    product = MultivariateNormal.from_precision(pull, _total(precision))
    product.loc = apply_matrix(product.root, apply_matrix(product.root.mT, pull))
    return product


def _independent(f: Independent) -> Family | None:
    base = _multiply(f.base)
    return None if base is None else Independent(base, f.dims)


_PRODUCTS: dict[type, Callable[..., Family | None]] = {
    Normal: _normal,
    MultivariateNormal: _multivariate_normal,
    Exponential: lambda f: Exponential(_total(f.rate)),
    Gamma: lambda f: _if_proper(Gamma(_exponents_add(f.concentration), _total(f.rate))),
    InverseGamma: lambda f: InverseGamma(_total(f.concentration + 1) - 1, _total(f.rate)),
    Beta: lambda f: _if_proper(Beta(*map(_exponents_add, (f.concentration1, f.concentration0)))),
    Dirichlet: lambda f: _if_proper(Dirichlet(_exponents_add(f.concentration))),
    Independent: _independent,
}


def _multiply(term: Family) -> Family | None:
    method = _PRODUCTS.get(type(term))
    return None if method is None else method(term)


def _suits_table(target: Target) -> bool:
    if not target.discrete or target.event_shape or not target.size:
        return False
    if any(isinstance(term, Categorical) for term in target.terms):
        return True  # whose support is 0, 1, ...
    low, high = target.edges()
    return bool(((low >= 0) & (high < _SMALL_SUPPORT)).all())


def _tabulate(target: Target) -> Reduction:
    values = torch.arange(int(target.edges()[1].max()) + 1, dtype=WORK, device=target.device)
    logits = target.masked_kernel(values[:, None]).T
    remedy = "Check the ranges of the factors."
    target.require(logits.amax(-1) > -torch.inf, "has factors with no common support", remedy)
    table = replace(target, terms=[Categorical(logits[None, None].contiguous())], window=None)
    return Reduction(table, target.log_constant)


def is_separable(target: Target) -> bool:
    """Whether the target is univariate, or has independent coordinates."""
    return all(not _coordinate(term).event_dim for term in target.terms)


def _coordinate(term: Family) -> Family:
    return _coordinate(term.base) if isinstance(term, Independent) else term


def by_coordinate(target: Target) -> Target:
    """A separable target as a univariate one, with an element for each coordinate."""
    event, size = target.event_shape, target.size * target.event_shape.numel()
    if not event:
        return target

    def flat(tensor: Tensor) -> Tensor:
        rest = tensor.shape[3 + len(event) :]
        return tensor.expand(-1, 1, target.size, *event, *rest).reshape(len(tensor), 1, size, *rest)

    terms = [_coordinate(term) for term in target.terms]
    positions = torch.arange(size, device=target.device) // event.numel()
    changed = replace(target, terms=terms, size=size, event_shape=torch.Size(), positions=positions)
    if target.window is not None:
        low, high = (flat(end) if isinstance(end, Tensor) else end for end in target.window)
        changed.window = low, high
    return changed.map(flat)
