"""One run of a Pyro model, with the values of its latents given."""

import math
from collections.abc import Callable
from typing import Any, Literal, Self

import pyro.distributions as pd
import torch
import torch.distributions as td
from torch import Tensor

from torch_rs.engine.limits import poll
from torch_rs.engine.random import Generator, drawing_from
from torch_rs.models.handler import (
    Outermost,
    observation_of,
    role_of,
    twin_of,
    with_sample_shape,
)
from torch_rs.models.looping import draw_from
from torch_rs.models.model_survey import Structure
from torch_rs.models.priors import core_of, draw_shape
from torch_rs.readers.observations import before
from torch_rs.readers.site_density import margins_of, observed, placed, with_tensors

Wanted = Literal["deterministic", "prediction", "likelihood", "data"]
_INVALID = "\0"  # starts the key of a flag, whose rest says which parameter it finds invalid


class GivenRun(Outermost):
    """It has `found` what was `wanted`, by site. Only a prediction draws, from the `stream`."""

    def __init__(
        self, structure: Structure, values: dict[str, Tensor], wanted: Wanted, stream: Generator
    ) -> None:
        super().__init__()
        self._fitted, self._values, self._wanted, self._stream = structure, values, wanted, stream
        self._like, self._predicts = structure.like, wanted == "prediction"
        self._observed: dict[str, tuple[Tensor, Any]] = {}  # with the mask
        self.found: dict[str, Tensor] = {}
        self.doubts: list[str] = []  # the texts of warnings

    def of(self, model: Callable[[], Any]) -> Self:
        super().of(model)
        if self._predicts and isinstance(self.returned, Tensor):
            self.found["_RETURN"] = self.returned
        return self

    def _pyro_sample(self, site: Any) -> None:
        name, role, device = site["name"], role_of(site), self._like.device
        poll()
        if role == "deterministic" and self._wanted in ("deterministic", "prediction"):
            self.found[name] = observation_of(site, device)
        if role in ("plate", "deterministic"):
            return
        fn, mask = (placed(site[key], device, wide=False) for key in ("fn", "mask"))
        if role == "latent":
            site["value"] = self._latent(name, with_sample_shape(site, fn), mask)
            return
        value = observation_of(site, device)
        self._observed[name] = value, mask
        if self._wanted == "likelihood":
            self.found[name] = self._pointwise(
                fn, value, mask, placed(site["scale"], device, False)
            )
        elif role == "observed" and self._wanted == "data":
            self.found[name] = value.expand(_shape_with(fn, value))
        elif role == "observed" and self._predicts:
            batch_shape = _shape_with(fn, value)[: -len(fn.event_shape) or None]
            fn = fn if batch_shape == fn.batch_shape else fn.expand(batch_shape)
            site["value"] = self.found[name] = self._drawn(name, fn, mask)

    def _pointwise(self, fn: Any, value: Tensor, mask: Any, scale: Any) -> Tensor:
        """A site that is a single event of independent rows has those as its observations."""
        is_single = not fn.batch_shape and value.dim() <= len(fn.event_shape)
        if is_single and type(fn) in (td.Independent, pd.Independent) and fn.event_shape:
            fn = td.Independent(fn.base_dist, max(fn.reinterpreted_batch_ndims - 1, 0))
        values, inside = observed(fn, value, mask, self._like.dtype, wide=_cancels(fn))
        return torch.where(inside, values * scale, -math.inf).to(self._like.dtype)

    def _latent(self, name: str, fn: Any, mask: Any) -> Tensor:
        value, shape = self._values.get(name), draw_shape(fn)
        is_half = (twin_of(name) or "") in self._observed
        if not self._predicts:
            if value is None:
                raise ValueError(f"draws lacks the latent site {name!r}. Pass all of sample's.")
            return value
        if value is not None and value.shape == shape and not is_half:
            return value
        latent = self._fitted.latents.get(name)
        if _is_improper(fn) or (latent is not None and latent.flat and not is_half):
            raise ValueError(
                f"site {name!r} has an improper or masked prior, so it cannot be drawn anew. Keep "
                "it in draws, with its shape."
            )
        new = self._drawn(name, fn, mask)
        if latent is None:
            self.found[name] = new
        return new if value is None or is_half else self._resized(name, fn, value, new)

    def _resized(self, name: str, fn: Any, old: Tensor, new: Tensor) -> Tensor:
        """A plate has gained or lost groups at its end. The others keep their values."""
        rank = new.dim() - len(core_of(fn).event_shape)
        fits = old.dim() == new.dim() and old.shape[rank:] == new.shape[rank:]
        remedy = "To draw all of it from its prior, leave it out of draws."
        if not fits:
            raise ValueError(
                f"site {name!r} has shape {tuple(new.shape)} for these arguments, and "
                f"{tuple(old.shape)} in draws. {remedy}"
            )
        data = (own for own in self._fitted.outlines.values() if own.role == "observed")
        if any(own.shape[:rank] == old.shape[:rank] for own in data):
            self.doubts.append(
                f"site {name!r} has gone from {tuple(old.shape)} to {tuple(new.shape)}, and its "
                f"first rows keep their values, as if they were the fitted ones. {remedy}"
            )
        pads = [pad for a, b in zip(old.shape, new.shape, strict=True) for pad in (b - a, 0)][::-1]
        is_old = torch.nn.functional.pad(torch.ones_like(old, dtype=torch.bool), pads)
        return torch.where(is_old, torch.nn.functional.pad(old.to(new.dtype), pads), new)

    def _drawn(self, name: str, fn: Any, mask: Any) -> Tensor:
        """Under a mask the parameters may be NaN, and then so is a draw that is a float."""
        for margin in margins_of(fn, mask):
            complaint = f"site {name!r} has an invalid parameter: {margin.complaint}"
            self.found[_INVALID + complaint] = (margin.values < 0).any()
        is_masked = isinstance(mask, Tensor) or isinstance(core_of(fn), pd.MaskedDistribution)
        safe = with_tensors(fn, _without_nan) if is_masked else fn
        try:
            with drawing_from(self._stream):
                value = draw_from(safe)
        except NotImplementedError:
            raise ValueError(f"site {name!r} has a distribution without sample.") from None
        except RuntimeError:
            require_valid(self.found)
            raise
        if is_masked and value.is_floating_point():
            while isinstance(fn, pd.MaskedDistribution):
                fn = fn.base_dist
            lost = observed(fn, value, None, value.dtype, wide=False)[0].isnan()
            value = torch.where(before(lost, len(fn.event_shape)), math.nan, value)
        return value


def require_valid(found: dict[str, Tensor]) -> None:
    """It takes the flags out."""
    for name in [name for name in found if name.startswith(_INVALID)]:
        if found.pop(name).any():
            raise ValueError(f"{name.removeprefix(_INVALID)}, for some draws. Check the arguments.")


def _without_nan(tensor: Tensor) -> Tensor:
    return torch.where(tensor.isnan(), 0.5, tensor) if tensor.is_floating_point() else tensor


def _shape_with(fn: Any, value: Tensor) -> torch.Size:
    """Data may have more rows than their distribution. Old data need not fit new covariates."""
    try:
        return torch.broadcast_shapes(draw_shape(fn), value.shape)
    except (RuntimeError, ValueError):
        return draw_shape(fn)


def _is_improper(fn: Any) -> bool:
    return isinstance(core_of(fn), pd.ImproperUniform)


def _cancels(fn: Any) -> bool:
    """Whether its log density may be a small difference of large terms, which needs float64."""
    return not isinstance(core_of(fn), td.Normal | td.Bernoulli | td.Categorical | td.Laplace)
