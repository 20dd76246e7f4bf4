"""The method of Marrelec and Benali: propose from one factor, and accept by the others."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import LARGEST
from torch_rs.engine.random import Generator
from torch_rs.engine.segments import pick
from torch_rs.engine.stage import Proposals, Stage, Status
from torch_rs.families.discrete import Categorical
from torch_rs.families.family import Family, filled, take, within
from torch_rs.targets.target import Target, sum_factors


class Peaks:
    """The suprema of the factors' densities, each `(factors, 1, size or 1)`."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.of_kernels = [term.log_peak() for term in target.terms]
        heights = [p + t.log_constant() for p, t in zip(self.of_kernels, target.terms, strict=True)]
        if len({height.shape[2] for height in heights}) > 1:
            heights = [height.expand(-1, 1, target.size) for height in heights]
        self.heights = torch.cat(heights)
        self.flat: Tensor | None = None  # the factors that cannot be the proposal
        offers = self.heights
        if target.has_flat_factors:
            shapes = [(term.num_factors, 1, target.size) for term in target.terms]
            flags = [filled(term.flat(), offers) for term in target.terms]
            self.flat = torch.cat(list(map(Tensor.expand, flags, shapes)))
            self.heights = offers.expand(self.flat.shape)
            offers = self.heights.masked_fill(self.flat, -math.inf)
        self._highest = offers[:, 0].max(0)

    @cached_property
    def usable(self) -> Tensor | bool:
        """Where only the proposal may lack a peak: `(size or 1,)`, or True for everywhere."""
        if self.flat is None and self._highest.values.max().item() < math.inf:
            return True
        usable = (self.log_bound() < math.inf) & (self._highest.values > -math.inf)
        return bool(usable.all()) or usable

    def slack(self) -> float:
        """How far rounding may lift an acceptance probability above 1, in the log."""
        sizes = (
            p.nan_to_num(0.0, 0.0, 0.0).abs_().max().item() * len(p)
            for p in self.of_kernels
            if len(p)
        )
        return self.target.slack(sum(sizes))

    def require_usable(self) -> None:
        remedy = (
            "Only one factor, the proposal, may be unbounded or unknown. Wrap the others in "
            "Factor(distribution, mode=...) or Factor(distribution, log_sup=...)."
        )
        if isinstance(self.usable, Tensor):
            cause = "has only masked or improper factors, and so none to propose from"
            self.target.require(self._highest.values > -math.inf, cause, "Add a proper prior.")
            self.target.require(self.usable, "has two factors with no known peak", remedy)

    @property
    def best(self) -> Tensor:
        """The factor with the highest peak, which is the best proposal (theorem 3)."""
        return self._highest.indices

    def log_bound(self) -> Tensor:
        """The product of all peaks but the highest, which bounds density over proposal."""
        return self.heights[:, 0].scatter(0, self.best[None], 0.0).sum(0)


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
