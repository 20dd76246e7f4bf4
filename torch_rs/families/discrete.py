"""Families on the integers. Their kernels, but for `Categorical`, extend smoothly to the reals."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import TINY
from torch_rs.engine.random import Generator
from torch_rs.engine.segments import running_sum, segment_search
from torch_rs.families.family import Edge, Family, Shape, safe_log, standard_gamma
from torch_rs.families.saddle_point import Concentrated, log_binomial, log_poisson

IMPOSSIBLE = math.log(TINY)  # stands for the logarithm of a probability of 0


@dataclass
class Poisson(Concentrated):
    rate: Tensor

    discrete = True

    def plain_kernel(self, x: Tensor) -> Tensor:
        return x * safe_log(self.rate) - (x + 1).lgamma()

    def plain_constant(self) -> Tensor:
        return -self.rate

    def size(self) -> Tensor:
        return self.rate

    def saddle_point(self, x: Tensor) -> Tensor:
        return log_poisson(x, self.rate)

    def support(self) -> tuple[Edge, Edge]:
        return 0.0, torch.zeros_like(self.rate).masked_fill(self.rate > 0, math.inf)

    def mode(self) -> Tensor:
        return self.rate.floor()

    def spread(self) -> Tensor:
        return self.rate.sqrt() + 1

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        return torch.poisson(self.rate.expand(shape), generator=generator)


@dataclass
class _Trials(Concentrated):
    total_count: Tensor
    log_success: Tensor
    log_failure: Tensor

    discrete = True

    def size(self) -> Tensor:
        return self.total_count


class Binomial(_Trials):
    def plain_kernel(self, x: Tensor) -> Tensor:
        rest = self.total_count - x
        return (
            x * self.log_success + rest * self.log_failure - (x + 1).lgamma() - (rest + 1).lgamma()
        )

    def plain_constant(self) -> Tensor:
        return (self.total_count + 1).lgamma()

    def saddle_point(self, x: Tensor) -> Tensor:
        return log_binomial(x, self.total_count - x, self.log_success.exp(), self.log_failure.exp())

    def support(self) -> tuple[Edge, Edge]:
        total = self.total_count.detach()
        return total * (self.log_failure == IMPOSSIBLE), total * (self.log_success != IMPOSSIBLE)

    def mode(self) -> Tensor:
        return ((self.total_count + 1) * self.log_success.exp()).floor().minimum(self.total_count)

    def spread(self) -> Tensor:
        return (self.total_count * (self.log_success + self.log_failure).exp()).sqrt() + 1

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        rarer = torch.minimum(self.log_success, self.log_failure).exp().expand(shape)
        count = torch.binomial(self.total_count.expand(shape), rarer, generator=generator)
        return torch.where(self.log_success > self.log_failure, self.total_count - count, count)


class NegativeBinomial(_Trials):
    """Successes before `total_count` failures."""

    def _odds(self) -> Tensor:
        return (self.log_success - self.log_failure).exp()

    def plain_kernel(self, x: Tensor) -> Tensor:
        top, bottom, gap = x + self.total_count.clamp(min=TINY), x + 1, self.total_count - 1
        # For large counts the two lgammas cancel, so we subtract their Stirling series instead.
        large = bottom.clamp(min=1e4)
        series = (large - 0.5) * (gap / large).log1p() + gap * ((large + gap).log() - 1)
        series = series - gap / (12 * large * (large + gap))
        arrangements = torch.where(bottom > 1e4, series, top.lgamma() - bottom.lgamma())
        return x * self.log_success + arrangements

    def plain_constant(self) -> Tensor:
        return self.total_count * self.log_failure - self.total_count.clamp(min=TINY).lgamma()

    def saddle_point(self, x: Tensor) -> Tensor:
        failures = self.total_count.clamp(min=1)
        any_order = log_binomial(x, failures, self.log_success.exp(), self.log_failure.exp())
        return any_order - (x / failures).log1p()

    def support(self) -> tuple[Edge, Edge]:
        possible = (self.log_success != IMPOSSIBLE) & (self.total_count > 0)
        return 0.0, torch.zeros_like(possible, dtype=torch.float64).masked_fill(possible, math.inf)

    def mode(self) -> Tensor:
        return ((self.total_count - 1).relu() * self._odds()).floor()

    def spread(self) -> Tensor:
        return (self.total_count * self._odds() / self.log_failure.exp()).sqrt() + 1

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        rate = standard_gamma(self.total_count.clamp(min=TINY), shape, generator) * self._odds()
        return torch.poisson(rate, generator=generator)


@dataclass
class Categorical(Family):
    logits: Tensor  # (..., categories), not normalised; -inf is a category without mass

    discrete = True

    def log_kernel(self, x: Tensor) -> Tensor:
        *batch, size = self.logits.shape
        rows = torch.arange(math.prod(batch), device=x.device).view(batch)
        index = rows * size + x.nan_to_num().clamp(0, size - 1).long()
        return self.logits.reshape(-1)[index]

    def log_constant(self) -> Tensor:
        return -self.logits.logsumexp(-1)

    def support(self) -> tuple[Edge, Edge]:
        return 0.0, self.logits.shape[-1] - 1.0

    def mode(self) -> Tensor:
        return self.logits.argmax(-1).to(self.logits.dtype)

    def spread(self) -> Tensor:
        return torch.full_like(self.logits[..., 0], self.logits.shape[-1] / 4 + 1)

    def log_bounds(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        value, single = self.log_kernel(left), left == right
        peak = self.log_kernel(self.turning_points()[0])
        return torch.where(single, value, -math.inf), torch.where(single, value, peak)

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        *batch, size = self.logits.shape
        total = running_sum(self.logits.softmax(-1))
        below = torch.nn.functional.pad(total[..., :-1] / total[..., -1:], (1, 0))
        first = torch.arange(math.prod(batch), device=total.device).view(batch) * size
        query = self.uniform(shape, generator)
        found = segment_search(below.reshape(-1), first, first + size - 1, query, size)
        return (found - first).to(total.dtype)
