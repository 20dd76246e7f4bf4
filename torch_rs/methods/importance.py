"""The normaliser of a product of vectors whose best factor accepts little, without a hat.

A few exact draws show where the mass lies, in any mode that has much of it. A Student-t that is
fitted to them takes half of the proposals. The best factor takes the rest, to bound the weights.
"""

import math

import torch
from torch import Tensor

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.loop import inner_draws
from torch_rs.engine.random import fixed_generator
from torch_rs.engine.stage import Proposals
from torch_rs.estimators.monte_carlo import ROUGH_ERROR
from torch_rs.families.multivariate import MultivariateNormal, MultivariateStudentT
from torch_rs.methods.best_factor import FactorStage
from torch_rs.methods.peaks import Peaks

_PILOT, _FITTED = 256, 8  # proposals for each element; exact draws for each of its coordinates
_LEAST_FITTED = 32
_ROUNDS = 256, 256, 512  # proposals of each kind
_FREEDOM = 8.0


def affordable_mass(peaks: Peaks, budget: float) -> tuple[Tensor, Tensor] | None:
    """The log of the factors' product, integrated, with its standard error.

    None if the exact draws would take over `budget` proposals, or if the estimate stays rough.
    """
    stage, target = FactorStage(peaks), peaks.target
    generator, (dimension,) = fixed_generator(target.device), target.event_shape
    count, width = max(_LEAST_FITTED, _FITTED * dimension), max(stage.cost, target.num_factors)
    step = int(chunk_size(target.device) / (target.size * width))

    def from_the_best(total: int) -> list[Proposals]:
        return [stage.propose(None, own.stop - own.start, generator) for own in spans(total, step)]

    rates = sum(made.log_probability().exp().sum(0) for made in from_the_best(_PILOT)) / _PILOT
    if not torch.as_tensor(count / rates).sum() < budget:
        return None
    draws = inner_draws(stage, (count, target.size, dimension), target.device, generator)
    if (fitted := _fitted_to(draws)) is None:
        return None

    def log_weights(x: Tensor) -> Tensor:
        poll()
        each = torch.cat([t.log_density(x).expand(-1, *x.shape[:2]) for t in target.terms])
        best = each.gather(0, peaks.best.expand(1, *x.shape[:2]))[0]
        total = each.sum(0) if target.window is None else target.in_window(x, each.sum(0))
        mixed = best.logaddexp(fitted.log_density(x)[0]) - math.log(2)
        return torch.where(total == -math.inf, total, total - mixed)

    found = []
    for more in _ROUNDS:
        for made in from_the_best(more):
            x = fitted.draw((1, *made.values.shape[:2]), generator)[0]
            found.append(log_weights(made.values).logaddexp(log_weights(x)) - math.log(2))
        logs = torch.cat(found)
        log_mean = logs.logsumexp(0) - math.log(len(logs))
        error = (logs - log_mean).exp().std(0) / math.sqrt(len(logs))
        if (error < ROUGH_ERROR).all():
            return log_mean, error
    return None


def _fitted_to(draws: Tensor) -> MultivariateStudentT | None:
    centred = draws - (mean := draws.mean(0))
    covariance = torch.einsum("cmi,cmj->mij", centred, centred) / len(draws)
    root, failed = torch.linalg.cholesky_ex(covariance)
    if failed.any():
        return None
    normal = MultivariateNormal.from_root(mean[None, None], root[None, None])
    return MultivariateStudentT(normal, mean.new_full((1, 1, 1), _FREEDOM))
