"""Normalisers that only sampling can give."""

import math

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.random import fixed_generator
from torch_rs.engine.stage import Stage, check_bound
from torch_rs.errors import require
from torch_rs.targets.lazy_gradients import first_order

_BUDGET = 1 << 18  # proposals over the whole batch, at first
# The standard error above which we go on, and the budgets that we spend in turn.
_ROUGH = 0.03, (1, 7, 56)
_PRECISE = 0.002, (1, 3, 4, 8, 16, 32, 64, 128, 256)
_LEAST, _LEAST_IF_PRECISE = 256, 16_384  # proposals in a budget: of each element, and in all


@torch.no_grad()
def log_acceptance(
    stage: Stage, size: int, device: torch.device, summed: int = 0
) -> tuple[Tensor, Tensor]:
    """The logarithm of a stage's mean acceptance probability, and its standard error.

    If so many of these are to be `summed`, it is their sum that is to be precise. Else each one
    is, and those that are not yet go on alone.
    """
    generator = fixed_generator(device)
    sums = torch.full((2, size), -math.inf, dtype=WORK, device=device)  # of w and w², as logs
    capacity, total = max(1, int(chunk_size(device) / stage.cost)), 0
    rough, totals = torch.arange(size, device=device), torch.zeros_like(sums[0])
    goal, growth = _PRECISE if summed else _ROUGH
    least = max(_LEAST, _LEAST_IF_PRECISE // size * bool(summed))
    for budgets in growth:
        count = budgets * max(least, int(_BUDGET / size / stage.cost))
        for columns in spans(len(rough), max(stage.least_width, capacity)):
            elements = rough[columns]
            for rows in spans(count, capacity // len(elements)):
                poll()
                proposals = stage.propose(elements, rows.stop - rows.start, generator)
                if proposals.accepted is None and not stage.may_exceed:
                    check_bound(proposals, elements, stage.bound_remedy)
                log_accept = proposals.log_probability()
                logs = torch.stack([log_accept, 2 * log_accept]).logsumexp(1)
                sums[:, elements] = sums[:, elements].logaddexp(logs)
        total += count
        totals[rough] = total
        error = ((sums[1] - 2 * sums[0]).exp() - 1 / totals).clamp(min=0).sqrt()
        worst = float((error.square().mean() * summed).sqrt() if summed > 1 else error.max())
        futile = summed > 1 and budgets >= 32 and worst > 4 * goal  # all the rest would gain little
        if worst < goal or futile:
            break
        if summed <= 1 < size:
            rough = (~(error < goal)).nonzero()[:, 0]
    cause = f"has a normaliser too small to estimate from {total:,} proposals"
    require(error < 0.9, cause, "Use unnormalized_log_prob, or a closer proposal.")
    return sums[0] - totals.log(), error


def some_proposals(stage: Stage, size: int, device: torch.device) -> list[Tensor]:
    """From a fixed seed: a probe that shows any change of the stage."""
    made = stage.propose(None, max(8, int(1024 / size / stage.cost)), fixed_generator(device))
    return [made.values, made.log_probability()]


def with_score(value: Tensor, scores: Tensor) -> Tensor:
    """`value` with the gradient of the mean of `scores`.

    For the log density at exact draws, that is the gradient of the log normaliser.
    """
    score = scores.mean(0)
    return value + first_order(score - score.detach(), "a Monte Carlo normaliser")
