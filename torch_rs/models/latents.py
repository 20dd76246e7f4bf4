"""One latent site of a Pyro model, and the map from unconstrained coordinates onto its support."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
import torch.distributions as td
from torch import Tensor
from torch.distributions import constraints

from torch_rs.engine.device import WORK, unexpanded
from torch_rs.errors import NoDensity
from torch_rs.models.cells import WholeNumbers
from torch_rs.models.priors import FORMS, Extent, Form, as_image, core_of, draw_shape, extent_of
from torch_rs.readers.audit import audit_support
from torch_rs.readers.constraint_edges import claimed_support, round_inward
from torch_rs.readers.observations import ALWAYS, observe
from torch_rs.readers.wrapper_laws import law_of
from torch_rs.targets.coordinates_map import Sides, onto_simplex

_BENDING = (td.ExpTransform, td.SigmoidTransform)


class Site(NamedTuple):
    """A latent site, as one run meets it."""

    name: str
    prior: Any
    mask: Tensor | bool | None = None
    scale: Tensor | float = 1.0
    spare: Tensor | None = None  # the rows that `obs_mask` observes, and Pyro samples to no end

    @property
    def is_plain(self) -> bool:
        """Whether its density is the prior's, on all rows that count."""
        return self.mask is None and not isinstance(self.scale, Tensor) and self.scale == 1


class Placed(NamedTuple):
    value: Tensor
    log_density: Tensor  # of its coordinates, with the Jacobian: of each row, or else in all


@dataclass
class Latent:
    name: str
    shape: torch.Size
    kind: tuple[Any, ...]  # what must stay the same in all runs
    base_shape: torch.Size  # before any transforms
    free_shape: torch.Size
    sides: Sides | None  # if the support is a box
    used: Tensor | None  # the flat unconstrained coordinates that count, if some are spare
    drawable: bool  # whether `draw` follows its density
    flat: bool  # whether a mask or an improper prior leaves some of it without a distribution
    on_simplex: bool
    transforms: list[type]  # between its base and its value
    cells: WholeNumbers | None  # if it is discrete

    @classmethod
    def of(cls, site: Site, like: Tensor) -> "Latent":
        name, prior, support = site.name, site.prior, claimed_support(site.prior)
        if support is None:
            raise ValueError(f"site {name!r} has a prior that states no support. Give it one.")
        try:
            law = law_of(prior, like)
            law.require_density()
            audit_support(law, as_density=True)
        except NoDensity as error:
            raise ValueError(f"site {name!r} has no density: {error}") from None
        (base, transforms), shape = _source(site), draw_shape(prior)
        extent, sides = extent_of(base), None
        base_shape = free_shape = torch.Size(td.ComposeTransform(transforms).inverse_shape(shape))
        cells = WholeNumbers.of(name, prior, like) if support.is_discrete else None
        if cells is not None:
            extent, base_shape, free_shape = cells.ends(base, like), shape, cells.levels.shape
        if isinstance(extent, tuple):
            sides = Sides(*(torch.as_tensor(end, device=like.device).isfinite() for end in extent))
        else:
            try:
                free_shape = torch.Size(td.biject_to(extent).inverse_shape(base_shape))
            except NotImplementedError:
                raise ValueError(
                    f"site {name!r} has the support {extent}, onto which torch has no bijection. "
                    "Sample unconstrained coordinates, and compute it from them."
                ) from None
        used = None
        if site.spare is not None:
            rows = (~site.spare).expand(prior.batch_shape).reshape(-1, 1)
            used = rows.expand(-1, free_shape.numel() // len(rows)).flatten().nonzero()[:, 0]
        flat = (
            law.partly_flat is not False
            or not torch.as_tensor(site.mask is None or site.mask).all()
        )
        drawable, on_simplex = site.is_plain and type(base) in FORMS, extent is constraints.simplex
        shapes = shape, _kind(site), base_shape, free_shape
        return cls(
            name,
            *shapes,
            sides,
            used,
            drawable,
            flat,
            on_simplex,
            list(map(type, transforms)),
            cells,
        )

    @cached_property
    def open_ends(self) -> list[bool]:
        return (
            [not has.any() for has in (sides.has_low, sides.has_high)]
            if (sides := self.sides)
            else []
        )

    @property
    def size(self) -> int:
        return self.free_shape.numel() if self.used is None else len(self.used)

    def in_logs(self, device: torch.device) -> Tensor:
        """Which of its coordinates are logarithms or logits."""
        in_logs = self.sides.in_logs if self.sides else torch.tensor(self.on_simplex, device=device)
        in_logs = in_logs | (bool(self.transforms) and self.transforms[0] in _BENDING)
        return self._used(in_logs.expand(self.free_shape))

    def levels(self, like: Tensor) -> Tensor:
        """How many values each coordinate has. That is 0 for a continuous one."""
        return like.new_zeros(self.size) if self.cells is None else self._used(self.cells.levels)

    def _used(self, free: Tensor) -> Tensor:
        return free.flatten() if self.used is None else free.flatten()[self.used]

    def fits(self, site: Site) -> bool:
        """An end that is a tensor may move, so only a number shows that the kind has changed."""
        if _kind(site) != self.kind:
            return False
        ends: Any = extent_of(_source(site)[0])
        pairs = zip(ends if isinstance(ends, tuple) else (), self.open_ends, strict=False)
        return all(isinstance(end, Tensor) or math.isinf(end) == is_open for end, is_open in pairs)

    def place(self, u: Tensor, site: Site) -> Placed:
        """From its flat unconstrained coordinates."""
        if self.used is not None:
            places = self.used.new_zeros(self.free_shape.numel())
            places[self.used] = torch.arange(1, len(u) + 1, device=u.device)
            u = torch.cat([u.new_zeros(1), u])[places]
        (base, transforms), u = _source(site), u.reshape(self.free_shape)
        x, change = self._onto(base, u)
        value = x if self.cells else x.to(u.dtype)
        for transform in transforms:
            value = transform(value).to(u.dtype)
        form = FORMS.get(type(base), Form())
        if not site.is_plain or site.spare is not None:
            mask = site.mask if site.spare is None else ~site.spare
            rows = _log_prior(site.prior, value, mask) * site.scale  # the Jacobian is not scaled
        elif form.log_density is not None:
            return Placed(value, form.log_density(base, u))
        else:
            rows = _log_prior(base, x, None)
        if not (self.size and (self.drawable or site.spare is not None)):
            return Placed(value, rows.sum() + change.sum() * bool(self.size))
        change = change.reshape(*rows.shape, -1).sum(-1)
        return Placed(
            value, rows + (change if site.spare is None else change.masked_fill(site.spare, 0.0))
        )

    def rows_of(self, count: int, device: torch.device) -> Tensor:
        """For each coordinate, its place among the `count` rows of the density."""
        places = torch.arange(self.free_shape.numel(), device=device)
        return self._used(places // max(len(places) // max(count, 1), 1))

    def _onto(self, base: Any, u: Tensor) -> tuple[Tensor, Tensor]:
        """The point, and the log Jacobian with the batch's dimensions in front."""
        extent: Any = extent_of(base)
        if self.sides and self.cells:
            return self.cells.value(u, base, self.sides)
        if self.sides:
            return self.sides.forward(u, *extent)
        if self.on_simplex:
            return onto_simplex(u)
        transform = td.biject_to(extent)
        x = transform(u)
        return x, transform.log_abs_det_jacobian(u, x)

    def draw(self, site: Site) -> Tensor:
        """Flat unconstrained coordinates from the prior, if it is `drawable`."""
        base = _source(site)[0]
        if (draw := FORMS[type(base)].draw) is not None:
            return self._used(draw(base, self.base_shape))
        assert self.sides is not None
        x = base.expand(self.base_shape[: len(self.base_shape) - len(base.event_shape)]).sample()
        ends: Any = extent_of(base)
        if self.cells:
            x = x.double() + torch.rand_like(x, dtype=WORK).clamp(min=1e-9)
            ends = self.cells.ends(base, x)
        return self._used(self.sides.inverse(x, *ends) if self.sides.in_logs.any() else x)


def ends_of(site: Site, like: Tensor) -> list[Tensor]:
    """Between which the value lies in this run. They may move with other latents."""
    return _ends(extent_of(site.prior), like)


def source_ends(site: Site, like: Tensor) -> list[Tensor]:
    """The same before any transforms."""
    return _ends(extent_of(_source(site)[0]), like)


def _ends(extent: Extent, like: Tensor) -> list[Tensor]:
    if not isinstance(extent, tuple):
        extent = 0.0 if extent is constraints.simplex else -math.inf, math.inf
    return [torch.as_tensor(end, dtype=WORK, device=like.device) for end in extent]


def rounded(x: Tensor, low: Tensor, high: Tensor, dtype: torch.dtype) -> Tensor:
    """For many points. Rounding must not put a scale at 0, say."""
    low, high = (
        unexpanded(end, 0)[(slice(None), *[None] * (x.dim() - end.dim()))] for end in (low, high)
    )
    ends: Any = round_inward(low, 1, dtype, True), round_inward(high, -1, dtype, True)
    return x.to(dtype).clamp(*ends)


def _source(site: Site) -> tuple[Any, list[td.Transform]]:
    """Where the unconstrained coordinates land first. A weighted density needs the value's own."""
    direct = not site.is_plain or site.spare is not None
    return (core_of(site.prior), []) if direct else as_image(site.prior)


def _kind(site: Site) -> tuple[Any, ...]:
    base, transforms = _source(site)
    extent: Extent = extent_of(base)
    return draw_shape(site.prior), type(extent), len(transforms)


def _log_prior(prior: Any, value: Tensor, mask: Any) -> Tensor:
    values, inside = observe(prior, value, mask, mapped_onto=True)
    return values if inside is ALWAYS else torch.where(inside, values, -math.inf)
