"""One run of a Pyro model, with its latents chosen from outside."""

import math
from collections.abc import Callable
from typing import Any

import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torch_rs.engine.limits import poll
from torch_rs.models.handler import Outermost, observation_of, twin_of, with_sample_shape
from torch_rs.models.latents import Placed, Site
from torch_rs.models.priors import core_of
from torch_rs.readers.observations import before
from torch_rs.readers.site_density import Margin, margins_of, observed, placed

Choice = Callable[[Site], Placed]


class ModelRun(Outermost):
    """Densities are computed in float64 if `wide`, and else in the dtypes that the model has.

    In a `batch`, the rows that `obs_mask` observes differ, so they too get coordinates.
    """

    def __init__(self, choose: Choice, like: Tensor, batch: bool, wide: bool = True) -> None:
        super().__init__()
        self._is_batch = batch
        self._choose, self._like, self._wide = choose, like, wide
        self.sites: dict[str, Site] = {}  # the latent ones
        self.latents: dict[str, Tensor] = {}
        self.densities: dict[str, Tensor] = {}  # of all sites, in their order; see `Placed`
        self.labels: dict[str, tuple[str, tuple[str, ...]]] = {}  # the family and the plates
        self.margins: dict[str, list[Margin]] = {}
        self.current: Any = None  # the site that is being read
        self._observed: dict[str, tuple[Any, Tensor, Any]] = {}  # the law, data and mask

    def log_joint(self) -> Tensor:
        sums = (density.sum() if density.dim() else density for density in self.densities.values())
        return sum(sums, self._like.new_zeros(()))

    def all_margins(self) -> list[Margin]:
        return [margin for margins in self.margins.values() for margin in margins]

    def has_finite_data(self) -> bool:
        return all(
            mask is not None or value.isfinite().all() for _, value, mask in self._observed.values()
        )

    def complaints(self) -> dict[str, str]:
        """What is wrong with the sites that have no positive density here."""
        found = {}
        for name, margins in self.margins.items():
            invalid = [margin.complaint for margin in margins if (margin.values < 0).any()]
            if invalid:
                found[name] = f"an invalid parameter: {invalid[0]}"
            elif not self.densities[name].isfinite().all():
                found[name] = "a zero or NaN density"
        return found

    def missing(self, name: str) -> Tensor:
        """The indices of a site's observations that are NaN, and that no mask hides."""
        if name not in self._observed:
            return self._like.new_zeros(0)
        fn, value, mask = self._observed[name]
        while isinstance(fn, torch.distributions.Independent):
            fn, mask = fn.base_dist, before(mask, fn.reinterpreted_batch_ndims)
        inside = observed(fn, value, mask, self._like.dtype, self._wide)[1]
        return (value.isnan() & ~before(inside, len(fn.event_shape))).nonzero()

    def _pyro_sample(self, site: Any) -> None:
        name, fn = site["name"], site["fn"]
        poll()
        if site_is_subsample(site):
            if site["value"] is None and (fn.subsample_size or fn.size) < fn.size:
                raise ValueError(
                    f"plate {name!r} subsamples its data, so the model has no fixed density. "
                    "Drop subsample_size, or use SVI."
                )
            return
        if name in self.margins:
            raise ValueError(f"the model has two sites named {name!r}. Rename one.")
        if site["infer"].get("_deterministic"):
            return
        self.current = site
        device = self._like.device
        mask, scale = (placed(site[key], device, self._wide) for key in ("mask", "scale"))
        fn = fn if device.type == "cpu" else placed(fn, device, wide=False)
        mask = None if mask is True else mask
        if site["value"] is None:
            mask = self._latent(site, fn, mask, scale)
        else:
            self._observation(name, fn, observation_of(site, device), mask, scale)
        plates = tuple(plate.name for plate in site["cond_indep_stack"])
        self.labels[name] = type(core_of(fn)).__name__, plates
        self.margins[name], self.current = list(margins_of(fn, mask)), None

    def _observation(self, name: str, fn: Any, value: Tensor, mask: Any, scale: Any) -> None:
        values, inside = observed(fn, value, mask, self._like.dtype, self._wide)
        self.densities[name] = torch.where(
            inside, values * scale if _weighs(scale) else values, -math.inf
        ).sum()
        self._observed[name] = fn, value, mask

    def _latent(self, message: Any, fn: Any, mask: Any, scale: Any) -> Any:
        """Chooses its value, and returns the mask under which its parameters matter."""
        name, fn = message["name"], with_sample_shape(message, fn)
        _, data, seen = self._observed.get(twin_of(name) or "", (None, None, None))
        if isinstance(seen, Tensor) and _fits(seen, fn.batch_shape) and _fits(mask, fn.batch_shape):
            # A row that neither site counts gets its prior, for the model may go on with it.
            scale = torch.where(mask, scale, 1.0) if _weighs(scale) else scale
            mask = None
        else:
            seen = None
        spare = None if self._is_batch else seen
        site = Site(name, placed(fn, self._like.device, self._wide), mask, scale, spare)
        value, self.densities[name] = self._choose(site)
        if data is not None and seen is not None:
            value = torch.where(before(seen, fn.event_dim), data.to(value.dtype), value)
        self.sites[name] = site
        message["value"] = self.latents[name] = value
        return mask if seen is None else ~seen


def _weighs(scale: Tensor | float) -> bool:
    return isinstance(scale, Tensor) or scale != 1


def _fits(mask: Tensor, batch_shape: torch.Size) -> bool:
    return torch.broadcast_shapes(mask.shape, batch_shape) == batch_shape
