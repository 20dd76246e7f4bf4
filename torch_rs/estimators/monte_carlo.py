"""Normalisers that only sampling can give."""

import math
from typing import Protocol

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, chunk_size, constant, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.magnitudes import TINY
from torch_rs.engine.random import Generator, fixed_generator
from torch_rs.engine.stage import Stage, check_bound
from torch_rs.errors import require
from torch_rs.targets.lazy_gradients import first_order

_BUDGET = 1 << 18  # proposals over the whole batch, at first
# The standard error above which we go on, and the budgets that we spend in turn.
ROUGH_ERROR = 0.03
_ROUGH = ROUGH_ERROR, (1, 7, 56)
_PRECISE = 0.002, (1, 3, 4, 8, 16, 32, 64, 128, 256)
_LEAST, _LEAST_IF_PRECISE = 256, 16_384  # proposals in a budget: of each element, and in all
_LEAST_CHECKED, _ROUNDS = 2048, 4  # for a guess: true values over the batch, and extensions
_MOST_VARIANCE = 40.0  # of a guess over its mean, beyond which too many would be needed


class Guessing(Protocol):
    cost: float

    def guess(self, elements: Tensor, count: int, generator: Generator, checked: bool) -> Tensor:
        """At new proposals: a cheap guess of the acceptance probability, or what that lacks."""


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


@torch.no_grad()
def controlled_acceptance(
    stage: Guessing, size: int, device: torch.device, summed: int
) -> tuple[Tensor, Tensor] | None:
    """`log_acceptance`, as the mean of a cheap guess at many proposals plus its error at a few.

    Both are between -1 and 1, so the estimate is as safe. None if the guess is too poor to help.
    """
    generator, elements = fixed_generator(device), torch.arange(size, device=device)

    def sums(count: int, checked: bool) -> Tensor:
        """Of the guess or of its error, and of its square."""
        total, cost = torch.zeros(2, size, dtype=WORK, device=device), stage.cost if checked else 8
        capacity = max(1, int(chunk_size(device) / cost))
        for columns in spans(size, capacity):
            own = elements[columns]
            for rows in spans(count, capacity // len(own)):
                poll()
                x = stage.guess(own, rows.stop - rows.start, generator, checked)
                total[:, columns] += torch.stack([x.sum(0), x.square().sum(0)])
        return total

    counts = [max(_LEAST, _LEAST_CHECKED // size)] * 2
    totals = torch.stack([sums(counts[0], False), sums(counts[1], True)])
    for _ in range(_ROUNDS):
        means, squares = (totals / constant(counts, totals)[:, None, None]).unbind(1)
        rate, variances = means.sum(0), (squares - means.square()).clamp(min=0)
        relative = variances / rate.square()
        worst = (relative.mean(1) * summed if summed > 1 else relative.amax(1)).cpu().tolist()
        if not (worst[1] < worst[0] / 2 and worst[0] < _MOST_VARIANCE):
            return None
        if sum(v / count for v, count in zip(worst, counts, strict=True)) < _PRECISE[0] ** 2:
            break
        # The cheapest way to that error takes counts in proportion to sqrt(variance / cost).
        work = [math.sqrt(v * cost) for v, cost in zip(worst, (8, stage.cost), strict=True)]
        for kind, (own, v) in enumerate(zip(work, worst, strict=True)):
            wanted = math.ceil(1.1 * sum(work) * v / max(own, TINY) / _PRECISE[0] ** 2)
            if wanted > counts[kind]:
                totals[kind] += sums(wanted - counts[kind], bool(kind))
                counts[kind] = wanted
    else:
        return None
    return rate.log(), (relative / constant(counts, totals)[:, None]).sum(0).sqrt()
