"""The values of a finite support, as Pyro's enumeration and exact sums need them."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_rs.engine.device import WORK
from torch_rs.readers.constraint_edges import edges_of, per_coordinate
from torch_rs.readers.constraints import Satisfying

if TYPE_CHECKING:
    from torch_rs.sampler.sampler import Sampler

_MAX_VECTORS = 1 << 16


def summed_normalizer(sampler: "Sampler") -> Tensor:
    """The log normaliser of a sampler whose support can be listed."""
    values = sampler._values().to(WORK)[:, None]
    values = values.expand(-1, sampler._core.numel(), *sampler.event_shape)
    return sampler._log_density(values).logsumexp(0)


def is_enumeration(sampler: "Sampler", value: Tensor) -> bool:
    """Enumeration lists values that some elements cannot take; they are no error."""
    if value.dim() <= len(sampler.batch_shape) + len(sampler.event_shape):
        return False
    if len(value) != count_values(sampler._support(), sampler.event_shape):
        return False
    values = sampler._values()
    return bool((value.reshape(len(values), -1, *values.shape[1:]) == values[:, None]).all())


def _ends(support: constraints.Constraint) -> tuple[int, int] | None:
    """The least and the greatest coordinate over the batch, if they are finite integers."""
    edges = edges_of(per_coordinate(support)) if support.is_discrete else None
    if edges is None:
        return None
    low, high = (
        e.detach() if isinstance(e, Tensor) else torch.tensor(e, dtype=WORK, device="cpu")
        for e in edges
    )
    if not (low.numel() and high.numel()) or not math.isfinite(high.max() - low.min()):
        return None
    return int(low.min()), int(high.max())


def count_values(support: constraints.Constraint, event_shape: torch.Size) -> int | None:
    """How many values some batch element can take, if they can be listed."""
    support = support.outer if isinstance(support, Satisfying) else support
    if support is constraints.one_hot:
        return event_shape[0]
    ends = _ends(support)
    if ends is None or event_shape.numel() > 16:
        return None
    count = (ends[1] - ends[0] + 1) ** event_shape.numel()
    return count if count <= _MAX_VECTORS or not event_shape else None


def list_values(
    support: constraints.Constraint, event_shape: torch.Size, device: torch.device
) -> Tensor:
    """These values as integers, `(count, *event)`."""
    support = support.outer if isinstance(support, Satisfying) else support
    count, ends = count_values(support, event_shape), _ends(support)
    if count is None:
        raise NotImplementedError(f"the support {support} is infinite, or too large to list.")
    if ends is None:
        return torch.eye(count, dtype=torch.int64, device=device)
    base = ends[1] - ends[0] + 1
    places = base ** torch.arange(event_shape.numel() - 1, -1, -1, device=device)
    digits = torch.arange(count, device=device)[:, None] // places % base
    return digits.view(count, *event_shape) + ends[0]
