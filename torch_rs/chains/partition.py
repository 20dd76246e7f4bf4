"""The log normaliser of an Ising model: by enumeration, or by annealed importance sampling."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_rs.chains.heat_bath import HeatBath
from torch_rs.engine.device import WORK, chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.random import fixed_generator

_COPIES = 64
_TEMPERATURES = (128, 512, 2048, 8192)  # tried in turn
_GOAL = 0.05  # the standard error that is enough
_BUDGET = 3e8  # spin updates


def all_spins(num_sites: int, like: Tensor) -> Tensor:
    """`(2 ** num_sites, num_sites)`."""
    codes = torch.arange(1 << num_sites, device=like.device)[:, None]
    bits = codes >> torch.arange(num_sites - 1, -1, -1, device=like.device) & 1
    return 2 * bits.to(like.dtype) - 1


def enumerate_states(matrix: Tensor, fields: Tensor) -> Tensor:
    """For symmetric `(size, n, n)` and `(size, n)`. Two halves of the spins make one product."""
    num_sites = fields.shape[1]
    halves = slice(0, num_sites // 2), slice(num_sites // 2, num_sites)
    first, second = (all_spins(half.stop - half.start, fields) for half in halves)
    parts = []
    for span in spans(len(fields), 1 << max(22 - num_sites, 0)):
        poll()
        own = [
            ((spins @ matrix[span, half, half] / 2 + fields[span, None, half]) * spins).sum(-1)
            for spins, half in zip((first, second), halves, strict=True)
        ]
        across = first @ matrix[span, halves[0], halves[1]] @ second.T
        parts.append((across + own[0][:, :, None] + own[1][:, None]).logsumexp((1, 2)))
    return torch.cat(parts)


@torch.no_grad()
def anneal(
    select: Callable[[Tensor], HeatBath], size: int, num_sites: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """An estimate for each element from a fixed seed, and its standard error."""
    generator = fixed_generator(device)
    for temperatures in _TEMPERATURES:
        parts = []
        for span in spans(size, 2 * chunk_size(device) // (_COPIES * num_sites)):
            elements = torch.arange(span.start, span.stop, device=device).repeat(_COPIES)
            chain = select(elements)
            spins = chain.start(len(elements)).to(chain.real)
            log_weights = torch.zeros(len(elements), dtype=WORK, device=device)
            for level in range(temperatures):
                poll()
                chain.sweep(spins, generator, level / temperatures)
                log_weights += chain.log_weight(spins) / temperatures
            parts.append(log_weights.view(_COPIES, -1))
        log_weights = torch.cat(parts, 1)
        # A few copies understate the variance of heavy-tailed weights; a log-normal fit does not.
        error = (log_weights.var(0).expm1() / _COPIES).sqrt().minimum(log_weights.var(0) + 1)
        if (error < _GOAL).all() or 4 * temperatures * _COPIES * size * num_sites > _BUDGET:
            break
    return log_weights.logsumexp(0) + num_sites * math.log(2) - math.log(_COPIES), error
