"""The handler that stands outside a Pyro model, and what it makes of a site's message."""

import threading
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self

import pyro.distributions as pd
import torch
from pyro.poutine import runtime
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torch_rs.engine.arrays import as_data, is_array
from torch_rs.models.priors import core_of

Role = Literal["plate", "latent", "observed", "factor", "deterministic"]

_ONE_AT_A_TIME = threading.RLock()  # Pyro's handlers are global


class Outermost(Messenger):
    """It sees each site after plates, masks and scales."""

    returned: Any = None

    def of(self, model: Callable[[], Any]) -> Self:
        """The caller's own handlers and plates are put aside, and back whatever happens."""
        stacks = runtime._PYRO_STACK, runtime._DIM_ALLOCATOR._stack
        with _ONE_AT_A_TIME:
            handlers, plates = list(stacks[0]), list(stacks[1])
            try:
                stacks[0][:], stacks[1][:] = [self], []
                self.returned = model()
            finally:
                stacks[0][:], stacks[1][:] = handlers, plates
        return self


def role_of(site: Any) -> Role:
    """A reparametrised site counts as deterministic."""
    if site_is_subsample(site):
        return "plate"
    if site["value"] is None:
        return "latent"
    core = core_of(site["fn"])
    while isinstance(core, pd.MaskedDistribution):
        core = core_of(core.base_dist)
    if isinstance(core, pd.Unit):
        return "factor"
    is_own = isinstance(core, pd.Delta) and _is_view(core.v, site["value"])
    return "deterministic" if is_own or site["infer"].get("_deterministic") else "observed"


def _is_view(tensor: Tensor, of: Any) -> bool:
    """A plate expands a `Delta`."""
    if not isinstance(of, Tensor):
        return False
    bases = [own if own._base is None else own._base for own in (tensor, of)]
    return bases[0] is bases[1]


class Outline(NamedTuple):
    """A site, without its numbers."""

    role: Role
    shape: torch.Size  # of its value
    plates: dict[int, tuple[str, int]]  # the name and the size, by dimension from the right
    event_dim: int

    @classmethod
    def of(cls, site: Any, role: Role) -> "Outline":
        frames = (frame for frame in site["cond_indep_stack"] if frame.dim is not None)
        plates = {frame.dim: (frame.name, frame.size) for frame in frames}
        shape = torch.Size(getattr(site["value"], "shape", ()))
        return cls(role, shape, plates, len(getattr(site["fn"], "event_shape", ())))


def observation_of(site: Any, device: torch.device) -> Tensor:
    value = site["value"]
    try:
        return as_data(value, device) if is_array(value) else torch.as_tensor(value, device=device)
    except TypeError as error:
        cause = f"cannot observe its {type(value).__name__}: {error}"
        raise ValueError(f"site {site['name']!r} {cause}.") from None


def with_sample_shape(site: Any, fn: Any) -> Any:
    """`pyro.sample` hands its further arguments to the distribution's `sample`."""
    given = [*site["args"], *site["kwargs"].values()]
    if len(given) > 1 or site["kwargs"].keys() - {"sample_shape"}:
        raise ValueError(
            f"site {site['name']!r} passes arguments to its distribution's sample, which its "
            "density does not see. Give them to the distribution itself."
        )
    return fn.expand((*given[0], *fn.batch_shape)) if given and len(given[0]) else fn


def twin_of(name: str) -> str | None:
    """`obs_mask` splits a site in two. This is the observed half, for the name of the other."""
    return name.removesuffix("unobserved") + "observed" if name.endswith("_unobserved") else None
