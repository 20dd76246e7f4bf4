"""Draws and expectations that are shared out over the ranks of `torch.distributed`.

Every rank builds the same sampler and makes the same call. An error on one rank is raised on all.
Without a process group, the one process does all the work.
"""

import hashlib
import itertools
import operator
import os
import pickle
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_rs.distributions.posterior import Posterior
from torch_rs.engine.random import fixed_generator
from torch_rs.errors import BoundError, BudgetError
from torch_rs.recording.recording import leaves, mapped
from torch_rs.sampler.sampler import Sampler

__all__ = ["expectation", "sample"]


def sample(
    sampler: Sampler | Posterior,
    num_samples: int,
    *,
    seed: int,
    gather: bool = True,
    group: Any = None,
) -> Any:
    """`num_samples` exact draws, `(num_samples, *batch, *event)`, of which each rank makes a share.

    Args:
        sampler: The same on every rank. A `Posterior` gives a dict of such draws.
        num_samples: Over all ranks.
        seed: The same on every rank; each derives its own stream. Use a new one for each call.
        gather: Whether every rank gets all draws, in the order of the ranks, or only its share.
        group: A process group; by default, all ranks.

    Raises:
        BudgetError: On every rank if one reaches a limit. Each keeps its own share in `.samples`.
    """
    shard = _Shard(num_samples, seed, group)
    draws = shard.together(sampler, lambda n, generator: sampler.sample((n,), generator=generator))
    return mapped(shard.gathered, draws) if gather and shard.ranks > 1 else draws


def expectation(
    sampler: Sampler | Posterior,
    h: Callable[[Any], Any],
    num_samples: int,
    *,
    seed: int,
    rao_blackwell: bool = True,
    group: Any = None,
) -> Any:
    """`Run.expectation` over `num_samples` draws in all. Only the estimates travel.

    The value is the same on every rank. Its gradient is each rank's own unbiased estimate, so
    average the gradients over the ranks, as `DistributedDataParallel` does.
    """
    shard = _Shard(num_samples, seed, group)

    def estimate(count: int, generator: torch.Generator) -> Any:
        if num_samples < shard.ranks:
            raise ValueError(f"num_samples must be at least the number of ranks, {shard.ranks}.")
        return sampler.run(count, generator=generator).expectation(h, rao_blackwell=rao_blackwell)

    own = shard.together(sampler, estimate, draws=False)
    return mapped(shard.averaged, own) if shard.ranks > 1 else own


class _Shard:
    def __init__(self, total: int, seed: int, group: Any) -> None:
        self.total, self.seed, self.group = total, seed, group
        self.rank, self.ranks = 0, 1
        if dist.is_available() and dist.is_initialized():
            self.rank, self.ranks = dist.get_rank(group), dist.get_world_size(group)
        elif int(os.environ.get("WORLD_SIZE", "1")) > 1:
            raise RuntimeError(
                "this process is one of several, and each would make the same draws. "
                "Call torch.distributed.init_process_group first."
            )

    def count_of(self, rank: int) -> int:
        return self.total // self.ranks + (rank < self.total % self.ranks)

    def _generator(self, device: torch.device) -> torch.Generator:
        # Hashing keeps seed 1 on rank 0 apart from seed 0 on rank 1. Adding the rank keeps the
        # ranks apart for sure, although the CPU's generator reads only 32 bits.
        digest = hashlib.sha256(str(operator.index(self.seed)).encode()).digest()
        return fixed_generator(device, int.from_bytes(digest[:7]) + self.rank)

    def gathered(self, draws: Tensor) -> Tensor:
        padded = draws.new_empty(self.count_of(0), *draws.shape[1:])
        padded[: len(draws)] = draws
        parts = [torch.empty_like(padded) for _ in range(self.ranks)]
        dist.all_gather(parts, padded, self.group)
        return torch.cat([part[: self.count_of(rank)] for rank, part in enumerate(parts)])

    def averaged(self, own: Tensor) -> Tensor:
        total = (own.detach() * (self.count_of(self.rank) / self.total)).contiguous()
        dist.all_reduce(total, group=self.group)
        return total + (own - own.detach()) if own.requires_grad else total

    def together(
        self,
        sampler: Sampler | Posterior,
        work: Callable[[int, torch.Generator], Any],
        draws: bool = True,
    ) -> Any:
        """This rank's result, a tensor or a dict of them, once all ranks have reported theirs."""
        inner = sampler._kept if isinstance(sampler, Posterior) else sampler
        try:
            if operator.index(self.total) < 0:
                raise ValueError(f"num_samples cannot be negative, as {self.total} is.")
            outcome = work(self.count_of(self.rank), self._generator(inner._device))
            kinds = [(tuple(part.shape[draws:]), part.dtype) for part in leaves(outcome)]
            report: Any = (self.total, self.seed, *itertools.chain(*kinds))
        except Exception as error:
            outcome, report = error, _portable(error, self.rank)
        reports = [report] * self.ranks
        if self.ranks > 1:
            dist.all_gather_object(reports, report, self.group)
        if isinstance(outcome, Exception):
            raise outcome
        for other in reports:
            if isinstance(other, BudgetError) and draws:
                shape = (self.count_of(self.rank), *inner.batch_shape)
                other.samples = outcome
                other.done = torch.ones(shape, dtype=torch.bool, device=inner._device)
            if isinstance(other, Exception):
                raise other
        if any(other != report for other in reports):
            raise ValueError(
                f"the ranks differ in (num_samples, seed, shape, dtype): {reports}. "
                "Make the same call on every rank."
            )
        return outcome


def _portable(error: Exception, rank: int) -> Exception:
    """The error for the other ranks: of the same type if that can be rebuilt, without tensors."""
    message = f"on rank {rank}, {error}"
    if isinstance(error, BoundError | BudgetError):
        return type(error)(message, error.elements)
    try:
        return pickle.loads(pickle.dumps(type(error)(message)))
    except Exception:
        return RuntimeError(f"{type(error).__name__} {message}")
