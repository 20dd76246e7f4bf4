"""The method of Marrelec and Benali: propose from one factor, and accept by the others."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import LARGEST
from torch_rs.engine.random import Generator, fixed_generator
from torch_rs.engine.segments import pick
from torch_rs.engine.stage import Proposals, Stage, Status
from torch_rs.families.discrete import Categorical
from torch_rs.families.family import Family, take, within
from torch_rs.methods.method import HandOver, Job, Method, Problem, waste
from torch_rs.methods.peaks import Peaks
from torch_rs.targets.target import Target, sum_factors

_HOPELESS = 1e-6  # an acceptance rate, below which a search is better than a proof
_FOR_A_MASS = 0.02  # below which a hat gives the better estimate
_QUICK_PILOT, _LONG_PILOT = 1 << 12, 1 << 18  # numbers
_FIRST_TRIES = 4096  # over the batch, where only they can show whether a hat is needed


class PapersMethod(Method):
    """As the paper has it. It is also the last resort, whose error says why it does not apply."""

    name, purposes = "the paper's method", ("fresh", "rest", "mass")

    def least_cost(self, job: Job) -> float:
        return math.inf

    def stage(self, job: Job) -> "FactorStage":
        self.problem.peaks.require_usable()
        return FactorStage(self.problem.peaks)

    def serves(self, job: Job) -> bool:
        return False


class BestFactor(Method):
    """The same, until a hat would cost less for the elements that are still open."""

    name, purposes = "the best factor", ("fresh", "mass")

    @staticmethod
    def applies(problem: Problem) -> bool:
        if not problem.is_product or problem.target.event_shape:
            return problem.is_product and not problem.target.searched
        target = problem.target  # a truncation is to cost the same in any tail
        return not (target.has_functions or (target.bounds_cells and target.window))

    def least_cost(self, job: Job) -> float:
        """Beside cheap strips we guess that half are accepted. Any other hat is worth a trial."""
        return waste(job, 0.5) if self.problem.target.bounds_cells else 0.0

    def _has_peaks(self) -> bool:
        problem, target = self.problem, self.problem.target
        if target.event_shape or target.bounds_cells:
            return problem.peaks.usable is True
        return problem.trusts_draws and Peaks(target).usable is True  # strips beat proved peaks

    def stage(self, job: Job) -> Stage | None:
        if not self._has_peaks():
            return None
        if job.purpose == "mass":
            return (
                FactorStage(self.problem.peaks) if self._rate(_QUICK_PILOT) > _FOR_A_MASS else None
            )
        assert self.hand_over is not None
        return _FactorThenHat(self.problem.peaks, self.hand_over)

    def serves(self, job: Job) -> bool:
        if not (self._has_peaks() and self.problem.target.has_functions):
            return self._has_peaks()
        if job.purpose == "mass":
            return self._rate(_QUICK_PILOT) > _FOR_A_MASS
        return self._rate(_QUICK_PILOT) > 1e3 * _HOPELESS or self._rate(_LONG_PILOT) > _HOPELESS

    def _rate(self, numbers: int) -> float:
        """The lowest acceptance rate, from a pilot."""
        stage = FactorStage(self.problem.peaks)
        count = max(64, int(numbers / stage.target.size / stage.cost))
        pilot = stage.propose(None, count, fixed_generator(stage.target.device))
        return float(pilot.log_probability().exp().mean(0).min())


class FactorStage(Stage):
    """Each element proposes from its best factor (theorems 1 to 3)."""

    bound_remedy = "The mode or log_sup of a Factor is wrong."

    def __init__(self, peaks: Peaks, review: Callable[[Status], None] | None = None) -> None:
        """`review` raises once going on is futile."""
        self.peaks, self.target, self.review = peaks, peaks.target, review
        self.cost, self.least_width = self.target.cost, self.target.least_width
        self.budget_remedy, self.portable = _remedy(self.target), self.target.explicit

    def tries(self, status: Status, lacking: Tensor | None) -> int:
        if self.review is not None:
            self.review(status)
        return super().tries(status, lacking)

    def log_bound(self) -> Tensor:
        return self.peaks.log_bound()

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        target, best = self.target, self.peaks.best
        if len(best) == 1:
            return self._from_term(*self._locate(int(best)), elements, count, generator)
        if elements is None:
            elements = torch.arange(target.size, device=target.device)
        best = pick(best, elements)
        values = self.peaks.heights.new_empty(count, len(elements), *target.event_shape)
        log_accept = values.new_empty(count, len(elements))
        start = 0
        for position, term in enumerate(target.terms):
            first, start = start, start + term.num_factors
            single = term.num_factors == 1
            columns = (best == first if single else (best >= first) & (best < start)).nonzero()[
                :, 0
            ]
            if len(columns):
                own = 0 if single else pick(best, columns) - first
                part = self._from_term(position, own, pick(elements, columns), count, generator)
                index = columns.view(1, -1, *[1] * len(target.event_shape))
                values.scatter_(1, index.expand(part.values.shape), part.values)
                log_accept.scatter_(1, columns.expand(count, -1), part.log_probability())
        return Proposals(values, log_accept, slack=self.peaks.slack)

    def _locate(self, factor: int) -> tuple[int, int]:
        """The term that holds a factor, and the factor's place in it."""
        for position, term in enumerate(self.target.terms):
            if factor < term.num_factors:
                return position, factor
            factor -= term.num_factors
        raise IndexError(factor)

    def _from_term(
        self,
        position: int,
        own: int | Tensor,
        elements: Tensor | None,
        count: int,
        generator: Generator,
    ) -> Proposals:
        """Propose from the factors `own` of one term."""
        part = self.target.take(elements)
        x = _choose(part.terms[position], own).draw((1, count, part.size), generator)[0]
        x, ratios = x.clamp(-LARGEST, LARGEST), []
        for place, (term, peak) in enumerate(zip(part.terms, self.peaks.of_kernels, strict=True)):
            if place == position and term.num_factors == 1:
                continue
            ratio = _log_kernel(term, x) - (peak if elements is None else take(peak, elements))
            if place == position:
                ratio.masked_fill_(
                    torch.arange(len(peak), device=x.device)[:, None, None] == own, 0
                )
            ratios.append(ratio)
        log_accept = sum_factors(ratios) if ratios else x.new_zeros(count, part.size)
        if not part.has_edges(*part.terms[position].support()):
            log_accept = _confined(part, x, log_accept)
        return Proposals(x, log_accept, slack=self.peaks.slack)


class _FactorThenHat(FactorStage):
    def __init__(self, peaks: Peaks, hand_over: HandOver) -> None:
        super().__init__(peaks)
        self.hand_over = hand_over

    def tries(self, status: Status, lacking: Tensor | None) -> int:
        tries = super().tries(status, lacking)
        is_trial = not (status.round or self.target.bounds_cells)
        return min(tries, math.ceil(_FIRST_TRIES / status.num_open)) if is_trial else tries

    def advance(self, status: Status) -> Stage:
        if not status.round or not (self.target.bounds_cells or status.rate < 0.2):
            return self
        return self.hand_over(status, status.missing / status.rate + status.proposed) or self


class MixtureStage(Stage):
    """Proposes from the mixture of theorem 1, whose weights are λ over the peaks."""

    bound_remedy = FactorStage.bound_remedy

    def __init__(self, peaks: Peaks, weights: Tensor) -> None:
        """`weights` is λ, in the layout of `peaks.heights`."""
        self.target, self.cost = peaks.target, peaks.target.cost * peaks.target.num_factors
        self.least_width, self.budget_remedy = self.target.least_width, _remedy(self.target)
        self.portable = self.target.explicit
        heights, log_weights = torch.broadcast_tensors(
            peaks.heights, (weights / weights.sum(0)).log()
        )
        unbounded = heights == math.inf
        usable = (unbounded | (log_weights == -math.inf)).all(0) | ~unbounded.any(0)
        cause = "gives weight to a factor, although another one has no peak"
        self.target.require(usable[0], cause, "Put all of mixture_weights on the unbounded factor.")
        if peaks.flat is not None:
            cause = "gives weight to a factor that is masked or improper"
            ok = ~(peaks.flat & (log_weights > -math.inf)).any(0)[0]
            self.target.require(ok, cause, "Set its entry of mixture_weights to 0.")
        bounded = heights.masked_fill(unbounded, 0.0)
        self.log_shares = log_weights + bounded.sum(0) - bounded  # λ times the others' peaks

    def log_bound(self) -> Tensor:
        return self.log_shares.logsumexp(0)[0]

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        part = self.target.take(elements)
        log_shares = self.log_shares if elements is None else take(self.log_shares, elements)
        shape = (1, count, part.size)
        chosen = Categorical(log_shares.movedim(0, -1)[None].contiguous()).draw(shape, generator)[0]
        factors = [_choose(term, own) for term in part.terms for own in range(term.num_factors)]
        x = factors[0].draw(shape, generator)[0]
        for number, factor in enumerate(factors[1:], 1):
            is_chosen = (chosen == number)[(..., *[None] * len(part.event_shape))]
            x = torch.where(is_chosen, factor.draw(shape, generator)[0], x)
        densities = torch.cat([term.log_density(x) for term in part.terms])
        total = densities.sum(0)
        ratio = torch.where(
            total == -math.inf, total, total - (densities + log_shares).logsumexp(0)
        )
        return Proposals(x, _confined(part, x, ratio), slack=lambda: part.slack(total))


def _remedy(target: Target) -> str:
    if target.event_shape:
        return "The factors overlap too little. Check their locations, or raise max_rejections."
    if target.bounds_cells:
        return 'The factors overlap too little for this method. Use method="auto".'
    cause = "The bounds hold little of the mass" if target.window else "The factors overlap little"
    return f"{cause}. Give an unknown family a mode with Factor, or raise max_rejections."


def _choose(term: Family, own: int | Tensor) -> Family:
    """One factor of a term, the same for all elements or one for each."""
    if term.num_factors == 1:
        return term
    if isinstance(own, int):
        return term.map(lambda tensor: tensor[own : own + 1])
    columns = torch.arange(len(own), device=own.device)
    return term.map(lambda t: t[own, 0, columns if t.shape[2] > 1 else 0][None, None])


def _log_kernel(term: Family, x: Tensor) -> Tensor:
    return term.masked_kernel(x) if term.event_dim else term.log_kernel(x)


def _confined(target: Target, x: Tensor, log_accept: Tensor) -> Tensor:
    """Reject what lies outside the common support, where the kernels mean nothing."""
    if target.event_shape:  # each factor has masked its own kernel
        return log_accept if target.window is None else target.in_window(x, log_accept)
    return torch.where(within(x, target.low, target.high).view(x.shape), log_accept, -math.inf)
