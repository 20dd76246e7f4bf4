"""One run of a Pyro model, with its latents chosen from outside."""

import math
from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torch_rs.targets.observations import claims_too_much, observe

Choice = Callable[[str, Any], Tensor]  # a latent's value, from its name and its prior


class ModelRun(Messenger):
    """It is the outermost handler, so it sees each site after plates, masks and scales."""

    def __init__(self, model: Callable[[], Any], choose: Choice, like: Tensor) -> None:
        super().__init__()
        self._choose, self._like = choose, like
        self.latents: dict[str, Tensor] = {}
        self.priors: dict[str, Tensor] = {}  # log densities, like the next
        self.likelihoods: dict[str, Tensor] = {}
        self.reweighs_a_prior = False
        with poutine.block(), self:
            model()

    def log_likelihood(self) -> Tensor:
        return sum(self.likelihoods.values(), self._like.new_zeros(()))

    def log_joint(self) -> Tensor:
        return sum(self.priors.values(), self.log_likelihood())

    def _pyro_sample(self, site: Any) -> None:
        name, fn, value = site["name"], site["fn"], site["value"]
        if site_is_subsample(site):
            if value is None and (fn.subsample_size or fn.size) < fn.size:
                raise ValueError(
                    f"plate {name!r} subsamples its data, so the model has no fixed density. "
                    "Drop subsample_size, or use SVI."
                )
            return
        if name in self.priors or name in self.likelihoods:
            raise ValueError(f"the model has two sites named {name!r}. Rename one.")
        if site["infer"].get("_deterministic"):
            return
        latent = value is None
        if latent and name.endswith("_unobserved"):
            site["mask"] = None  # a site of `obs_mask`, whose masked entries are unused
        if latent:
            value = site["value"] = self.latents[name] = self._choose(name, fn)
            plain = site["mask"] is None or site["mask"] is True
            self.reweighs_a_prior |= (
                not plain or isinstance(site["scale"], Tensor) or site["scale"] != 1
            )
        value = torch.as_tensor(value, device=self._like.device)
        value = value if value.is_floating_point() else value.to(self._like.dtype)
        values, inside = observe(fn, value, site["mask"])
        values = values * site["scale"]
        if not latent or claims_too_much(fn):
            values = torch.where(inside, values, -math.inf)
        (self.priors if latent else self.likelihoods)[name] = values.sum()
