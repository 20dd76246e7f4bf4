"""What Pyro's and ArviZ's own code need to go on from our draws."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import pyro.distributions as pd
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.utils import _pytree as pytree

from torch_rs.engine.arrays import as_data, is_array
from torch_rs.models.model_survey import Structure
from torch_rs.models.priors import core_of, draw_shape

_STATISTICS = ("mean", "std", "var", "quantile")


class Labels(Tensor):
    """Integers that can serve as indices, and that have the moments which `MCMC.summary` wants."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        args, kwargs = pytree.tree_map_only(cls, _plain, (args, kwargs or {}))
        if name in _STATISTICS:
            args = args[0].to(torch.get_default_dtype()), *args[1:]
        result = func(*args, **kwargs)
        is_view = name in ("reshape", "view", "transpose", "__getitem__", "stack", "cat")
        return result.as_subclass(cls) if is_view and result.dtype == torch.int64 else result

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _plain(self).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return _plain(self).clone().as_subclass(Labels)


def _plain(labels: Tensor) -> Tensor:
    with torch._C.DisableTorchFunctionSubclass():
        return labels.as_subclass(Tensor)


class AsWholeNumbers(NamedTuple):
    """`MCMC` joins all sites in one tensor of floats, and applies `inv` to each in the end."""

    dtype: torch.dtype

    def inv(self, values: Tensor) -> Tensor:
        return values.to(self.dtype).as_subclass(Labels)


def traceable(model: Callable[..., Any], structure: Structure) -> Callable[..., Any]:
    """ArviZ runs the model on the arguments as given, and draws its latents from their priors.

    Where that would fail, this takes arrays, gives the draws our dtype, and has flat priors.
    """
    call, has_flat = structure.call, any(latent.flat for latent in structure.latents.values())
    has_arrays = any(map(is_array, pytree.tree_leaves((call.args, call.kwargs))))
    if not (has_arrays or has_flat or structure.like.dtype != torch.get_default_dtype()):
        return model

    def lenient(*args: Any, **kwargs: Any) -> Any:
        with _Lenient(structure):
            return replace(call, model=model, args=args, kwargs=kwargs)()

    return lenient


class _Lenient(Messenger):
    def __init__(self, structure: Structure) -> None:
        super().__init__()
        self._like, self._latents = structure.like, structure.latents

    def _pyro_sample(self, site: Any) -> None:
        fn = site["fn"]
        if is_array(site["value"]):
            site["value"] = as_data(site["value"], self._like.device)
        elif isinstance(core := core_of(fn), pd.ImproperUniform):
            onto = torch.distributions.transform_to(core.support)
            point = onto(self._like.new_zeros(onto.inverse_shape(draw_shape(fn))))
            site["fn"] = pd.Delta(point, event_dim=len(fn.event_shape)).mask(False)

    def _pyro_post_sample(self, site: Any) -> None:
        if site["name"] in self._latents and site["value"].is_floating_point():
            site["value"] = site["value"].to(self._like.dtype)
