"""The law of a distribution's image under a transform."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
import torch.distributions as td
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to

from torch_rs.engine.thread_state import is_recorded, is_recording
from torch_rs.engine.validation import Unvalidated
from torch_rs.families.composite import sum_last
from torch_rs.families.family import Edge, larger, log_add
from torch_rs.readers.constraint_edges import (
    box_of,
    hull_of,
    per_coordinate,
    round_inward,
    satisfies,
)
from torch_rs.readers.constraints import Satisfying
from torch_rs.readers.law import Law, only_where

_REMEDY = "Constrained draws from it all the same; or transform the draws of a sampler."


class Image(constraints.Constraint):
    """The points that a bijection makes of those of `base`."""

    def __init__(self, base: constraints.Constraint, transform: Transform, event_dim: int) -> None:
        self.base, self.transform, self.event_dim = base, transform, event_dim

    def check(self, value: Tensor) -> Tensor:
        with Unvalidated():
            x = _snapped(self.transform.inv(value), self.base)
        inside = self.base.check(x)
        if box_of(self.transform.codomain) is not None:
            return inside
        return inside & satisfies(self.transform.codomain, value, self.event_dim)


biject_to.register(Image, lambda c: td.ComposeTransform([biject_to(c.base), c.transform]))
transform_to.register(Image, lambda c: td.ComposeTransform([transform_to(c.base), c.transform]))


def _snapped(x: Tensor, constraint: constraints.Constraint | None) -> Tensor:
    """Undo the rounding of a round trip, by which a point would miss the simplex."""
    if constraint is None or per_coordinate(constraint) is not constraints.simplex:
        return x
    total = x.sum(-1, keepdim=True)
    return torch.where((total - 1).abs() < 1e-4, x / total, x)


def steps_of(transforms: list[Transform]) -> Iterator[Transform]:
    """The transforms one by one, without the wrappers that group them or their dimensions."""
    for transform in transforms:
        if isinstance(transform, td.ComposeTransform):
            yield from steps_of(list(transform.parts))
        elif type(transform) is td.IndependentTransform:
            yield from steps_of([transform.base_transform])
        else:
            yield transform


def _forward(transform: Transform) -> Transform:
    return transform.inv if isinstance(transform, td.transforms._InverseTransform) else transform


def is_known(transform: Transform) -> bool:
    return type(_forward(transform)).__module__.startswith(("torch.", "pyro.", "torch_rs."))


def image_of(law: Law, transform: Transform, like: Tensor, event_dim: int) -> Law:
    """`like` has the shape of a draw of `law`, whose last `event_dim` dimensions are its event."""
    if type(transform) is td.AbsTransform and not event_dim:
        return _folded(law)
    name, outer_dim = type(transform).__name__, event_dim + _added_dims(transform)
    flaw = law.flaw or _flaw(law, transform, name)
    if flaw is not None:
        return replace(
            law, low=-math.inf, high=math.inf, discrete=False, constraint=None, flaw=flaw
        )
    if transform.domain.event_dim or transform.codomain.event_dim:
        low, high = hull_of(transform.codomain)
        constraint = None if box_of(transform.codomain) is not None else transform.codomain
        exact = _fills(law, transform.domain)
    else:
        (low, high), constraint = _ends(law, transform, like), None
        exact = law.constraint is None
    if not exact:
        constraint = Image(law.support(like, event_dim), transform, outer_dim)
    elif constraint is not None and outer_dim > constraint.event_dim:
        constraint = constraints.independent(constraint, outer_dim - constraint.event_dim)
    image = replace(law, low=low, high=high, constraint=constraint, cdf=None, icdf=None)

    def density(y: Tensor) -> Tensor:
        if not (law.discrete or outer_dim or is_recording()):  # rounding puts draws on an edge
            ends = round_inward(low, 1, y.dtype, True), round_inward(high, -1, y.dtype, True)
            y = y.clamp(*(torch.as_tensor(end, dtype=y.dtype, device=y.device) for end in ends))
        x = _snapped(transform.inv(y), law.constraint)
        if is_recorded(x):  # a program does not overflow
            change = transform.log_abs_det_jacobian(x, y)
            return law.log_prob(x) - sum_last(change, event_dim - transform.domain.event_dim)
        overflowed = ~x.isfinite()  # at the very edge of the image
        x = torch.where(overflowed, law.inner_point(x), x)
        change = transform.log_abs_det_jacobian(x, y)
        inner = law.log_prob(x)
        lost = (inner == -math.inf) | (sum_last(overflowed, event_dim) > 0)
        total = inner - sum_last(change, event_dim - transform.domain.event_dim)
        return total.masked_fill(lost, -math.inf)

    def some_point() -> Tensor:
        return transform(law.example() if law.example else law.inner_point(like))

    def substitute() -> Tensor:
        return some_point().detach()

    image.example = None if constraint is None else substitute
    image.log_prob = lambda y: only_where(
        image.holds(y, outer_dim), density, y, substitute, outer_dim
    )
    if law.jumps:
        image.jumps += (some_point(),)  # it depends on the parameters that move the jumps
    if law.cdf is not None and not event_dim and is_known(transform):
        _add_cdf(image, law, transform)
    return image


def _added_dims(transform: Transform) -> int:
    return transform.codomain.event_dim - transform.domain.event_dim


def _flaw(law: Law, transform: Transform, name: str) -> str | None:
    if not transform.bijective:
        return f"{name} is not invertible, so log_prob is not the density of the draws. {_REMEDY}"
    if law.discrete and not _keeps_integers(transform):
        return f"{name} takes a discrete distribution off the integers. {_REMEDY}"
    bends = type(_forward(transform)) is not td.AffineTransform and not transform.domain.event_dim
    if bends and law.constraint is not None and not isinstance(law.constraint, Image):
        return f"{name} bends the set {law.constraint}, which its Jacobian ignores. {_REMEDY}"
    if isinstance(law.constraint, Satisfying):
        return f"{name} moves a support that we cannot work out. {_REMEDY}"
    first, last = hull_of(transform.domain)
    if torch.as_tensor((law.low < first) | (law.high > last)).any():
        return f"{name} is applied to values outside its domain, {transform.domain}. {_REMEDY}"
    return None


def _keeps_integers(transform: Transform) -> bool:
    affine = _forward(transform)
    if type(affine) is not td.AffineTransform:
        return type(affine) is td.ReshapeTransform
    return bool(torch.as_tensor((abs(affine.scale) == 1) & (affine.loc % 1 == 0)).all())


def _fills(law: Law, domain: constraints.Constraint) -> bool:
    edges = box_of(domain)
    if edges is None or law.constraint is not None:
        return repr(law.constraint) == repr(domain)
    return bool(torch.as_tensor((law.low == edges[0]) & (law.high == edges[1])).all())


def _ends(law: Law, transform: Transform, like: Tensor) -> tuple[Edge, Edge]:
    """A bijection of an interval is monotone, so it takes ends to ends."""
    if (
        _fills(law, constraints.real)
        and transform.codomain is constraints.real
        and is_known(transform)
    ):
        return -math.inf, math.inf
    function = transform
    if type(_forward(transform)) is td.SigmoidTransform:  # torch's is clipped
        function = torch.sigmoid if transform is _forward(transform) else torch.logit  # type: ignore[assignment]
    images = []
    for edge in (law.low, law.high):
        end = torch.zeros_like(like) + edge
        with Unvalidated():
            with torch.no_grad():
                limit = function(end)
                if limit.isnan().any():  # such as inf - inf
                    limit = function(end.nan_to_num(posinf=1e30, neginf=-1e30))
                    limit = torch.where(limit.abs() > 1e12, limit * math.inf, limit)
            regular = end.isfinite() & limit.isfinite()
            moving = function(torch.where(regular, end, law.inner_point(end)))
        images.append(torch.where(regular, moving, limit) if regular.any() else limit)
    return torch.minimum(*images), torch.maximum(*images)


def _add_cdf(image: Law, law: Law, transform: Transform) -> None:
    try:
        rising = torch.as_tensor(transform.sign > 0)
    except NotImplementedError:
        return

    def turned(level: Tensor) -> Tensor:
        return torch.where(rising, level, 1 - level)

    image.cdf = lambda y: turned(law.clamped_cdf(transform.inv(y)))
    if (icdf := law.icdf) is not None:
        image.icdf = lambda level: transform(icdf(turned(level)))


def _folded(law: Law) -> Law:
    def log_prob(y: Tensor) -> Tensor:
        mirrored = law.log_prob(-y)
        mirrored = mirrored.masked_fill(y == 0, -math.inf) if law.discrete else mirrored
        return log_add(law.log_prob(y), mirrored).masked_fill(y < 0, -math.inf)

    def cdf(y: Tensor) -> Tensor:
        return law.clamped_cdf(y) - law.clamped_cdf(-y)

    return replace(
        law,
        log_prob=log_prob,
        low=larger(larger(law.low, -law.high), 0.0),
        high=larger(law.high, -law.low),
        cdf=None if law.cdf is None else cdf,
        icdf=None,
        jumps=(*law.jumps, law.low, law.high),
    )
