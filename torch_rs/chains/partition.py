"""A small model's states in a list, for its normaliser and draws; a large one's annealing."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_rs.chains.agreements import Agreements
from torch_rs.chains.sweeps import Sweeps
from torch_rs.engine.device import WORK, chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.random import Generator, fixed_generator, uniform
from torch_rs.engine.segments import running_sum, segment_search
from torch_rs.engine.stage import ExactStage, Proposals

MOST_LISTED = 1 << 20  # states
_COPIES = 64
_TEMPERATURES = (128, 512, 2048, 8192)  # tried in turn
_GOAL = 0.05  # the standard error that is enough
_BUDGET = 3e8  # spin updates


def states_at(codes: Tensor, num_sites: int, num_states: int) -> Tensor:
    """Their digits, `(*codes, sites)`."""
    places = num_states ** torch.arange(num_sites - 1, -1, -1, device=codes.device)
    return codes[..., None] // places % num_states


def listed(model: Agreements, size: int) -> Iterator[tuple[slice, Tensor]]:
    """For some elements at a time, the log density at each code. Two halves make one product."""
    sites, states, device = model.num_sites, model.num_states, model.fields.device
    halves = slice(0, sites // 2), slice(sites // 2, sites)
    first, second = (
        torch.eye(states, dtype=WORK, device=device)[
            states_at(torch.arange(states**count, device=device), count, states)
        ]
        for count in (sites // 2, sites - sites // 2)
    )
    for span in spans(size, (1 << 22) // (states**sites + second.numel())):
        poll()
        own, count = model.take(span), span.stop - span.start
        flat = own.couplings.new_zeros(len(own.couplings), sites * sites)
        half = flat.index_add(1, own.pairs[0] * sites + own.pairs[1], own.couplings)
        matrix = (half := half.view(-1, sites, sites)) + half.mT

        def pull(hot: Tensor, block: Tensor) -> Tensor:
            return torch.einsum("cik,mij->mcjk", hot * model.feeling(), block)

        inner = [
            ((pull(hot, matrix[:, part, part]) / 2 + own.fields[:, None, part]) * hot).sum((2, 3))
            for hot, part in zip((first, second), halves, strict=True)
        ]
        across = pull(first, matrix[:, halves[0], halves[1]]).flatten(2) @ second.flatten(1).T
        logs = across + (inner[0] + own.offset[:, None])[:, :, None] + inner[1][:, None]
        yield span, logs.flatten(1).expand(count, -1)


class ListStage(ExactStage):
    """Draws by the inverse cdf over all states."""

    def __init__(self, sweeps: Sweeps, event_shape: torch.Size) -> None:
        self.sweeps, self.event_shape = sweeps, event_shape

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        model, device = self.sweeps.model, self.sweeps.device
        if elements is None:
            elements = torch.arange(self.sweeps.batch_shape[0], device=device)
        distinct, places = elements.unique(return_inverse=True)
        codes = elements.new_empty(count, len(elements))
        for span, logs in listed(model.take(distinct), len(distinct)):
            columns = ((places >= span.start) & (places < span.stop)).nonzero()[:, 0]
            rows, length = places[columns] - span.start, logs.shape[1]
            sums = running_sum(logs.softmax(1))
            levels = uniform((count, len(columns)), device, generator) * sums[rows, -1]
            keys, first = torch.nn.functional.pad(sums, (1, -1)).flatten(), rows * length
            codes[:, columns] = (
                segment_search(keys, first, first + length - 1, levels, length) - first
            )
        states = states_at(codes.flatten(), model.num_sites, model.num_states)
        values = self.sweeps.named(elements.repeat(count), states)
        return Proposals(values.view(*codes.shape, *self.event_shape))


@torch.no_grad()
def anneal(sweeps: Sweeps) -> tuple[Tensor, Tensor]:
    """The log normaliser of each element from a fixed seed, and its standard error."""
    (size,), device = sweeps.batch_shape, sweeps.device
    generator, numbers = fixed_generator(device), int(sweeps._cost(sweeps.model.num_sites))
    for temperatures in _TEMPERATURES:
        parts = []
        for span in spans(size, 2 * chunk_size(device) // (_COPIES * numbers)):
            elements = torch.arange(span.start, span.stop, device=device).repeat(_COPIES)
            chain = sweeps.select(elements)
            spins = chain.spread(chain.start(len(elements)))
            log_weights = torch.zeros(len(elements), dtype=WORK, device=device) + chain.log_start
            for level in range(temperatures):
                poll()
                chain.sweep(spins, generator, level / temperatures)
                log_weights += chain.log_weight(spins) / temperatures
            parts.append(log_weights.view(_COPIES, -1))
        log_weights = torch.cat(parts, 1)
        # A few copies understate the variance of heavy-tailed weights; a log-normal fit does not.
        error = (log_weights.var(0).expm1() / _COPIES).sqrt().minimum(log_weights.var(0) + 1)
        work = 4 * temperatures * _COPIES * size * sweeps.model.num_sites
        if (error < _GOAL).all() or work > _BUDGET:
            break
    return log_weights.logsumexp(0) - math.log(_COPIES), error
