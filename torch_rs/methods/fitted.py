"""A proposal that is fitted to the target, under a bound that is searched for. It is no proof.

The proposal is a mixture of Student-t distributions: one at each mode that many starts reach,
refitted by importance sampling, one more wherever the ratio peaks, and a wide Cauchy for the tails.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import TINY
from torch_rs.engine.random import Generator, fixed_generator
from torch_rs.engine.stage import Proposals, Stage
from torch_rs.errors import BoundError, require
from torch_rs.families.discrete import Categorical
from torch_rs.families.family import standard_gamma, standard_normal
from torch_rs.methods.method import Job, Method, Problem
from torch_rs.methods.modes import Modes, find_modes, limits_of
from torch_rs.readers.function_families import SEARCH_MARGIN
from torch_rs.readers.maxima import climb
from torch_rs.targets.function_terms import warn_of_search
from torch_rs.targets.unconstrained import Unconstrained

MAX_DIMENSION = 40
_FREEDOM = 8.0
_MAX_MODES, _MAX_ADDED = 12, 6
_REMOTE = 8.0  # a fall of the proposal's log density, which in one dimension is 7 scales out
_GOOD = math.log(0.05)  # an acceptance rate at which we stop improving the proposal
_REMEDY = (
    "Its tails or its shape defeat a fitted proposal. Reparametrise it, as by non-centring "
    "its effects, or use NUTS."
)


@dataclass
class StudentMixture:
    """Tensors are `(size, components, ...)`."""

    centre: Tensor
    axes: Tensor
    log_weight: Tensor
    freedom: Tensor  # (components,)

    def take(self, elements: Tensor) -> "StudentMixture":
        if len(self.centre) == 1:
            return self
        return StudentMixture(
            self.centre[elements], self.axes[elements], self.log_weight[elements], self.freedom
        )

    def joined(
        self, centre: Tensor, axes: Tensor, weight: float, freedom: float
    ) -> "StudentMixture":
        log_weight = torch.nn.functional.pad(
            self.log_weight + math.log1p(-weight), (0, 1), value=math.log(weight)
        )
        return StudentMixture(
            torch.cat([self.centre, centre[:, None]], 1),
            torch.cat([self.axes, axes[:, None]], 1),
            log_weight,
            torch.nn.functional.pad(self.freedom, (0, 1), value=freedom),
        )

    def each(self, u: Tensor) -> Tensor:
        """The log of each component's weighted density: `(count, size, components)`."""
        dimension, half = u.shape[-1], self.freedom / 2
        z = torch.einsum(
            "mkij,cmkj->cmki", torch.linalg.inv(self.axes), u[:, :, None] - self.centre
        )
        constant = (
            (half + dimension / 2).lgamma()
            - half.lgamma()
            - dimension / 2 * (math.pi * self.freedom).log()
        )
        return (
            self.log_weight
            - self.axes.slogdet()[1]
            + constant
            - (half + dimension / 2) * (z.square().sum(-1) / self.freedom).log1p()
        )

    def draw(self, count: int, size: int, generator: Generator) -> Tensor:
        part = Categorical(self.log_weight).draw((count, size), generator).long()
        rows = torch.arange(size, device=part.device) * (len(self.centre) > 1)
        half = self.freedom[part] / 2
        z = standard_normal((count, size, self.centre.shape[-1]), self.centre, generator)
        z = z * (half / standard_gamma(half, half.shape, generator)).sqrt()[..., None]
        return self.centre[rows, part] + (self.axes[rows, part] * z[..., None, :]).sum(-1)


class FittedProposal(Method):
    name, purposes, searches = "a fitted proposal", ("fresh", "rest", "mass"), True
    fitted: "Fitted | None" = None

    @staticmethod
    def applies(problem: Problem) -> bool:
        return bool(problem.density.event_shape)

    def least_cost(self, job: Job) -> float:
        return math.inf

    def serves(self, job: Job) -> bool:
        target = self.problem.unconstrained
        return target is not None and len(target.in_logs) <= MAX_DIMENSION

    def stage(self, job: Job) -> Stage | None:
        problem, target = self.problem, self.problem.unconstrained
        if self.fitted is None and target is not None and self.serves(job):
            self.fitted = Fitted(target)
            # A searched function has warned, and a user who names this method needs no warning.
            if self.hand_over is not None and not (problem.is_product and problem.target.searched):
                warn_of_search("this product" if problem.is_product else "the model", target.flaw)
        return self.fitted


class Fitted(Stage):
    budget_remedy = bound_remedy = _REMEDY
    may_exceed = True

    def __init__(self, target: Unconstrained) -> None:
        self.target, (size, dimension) = target, target.start.shape
        self.generator = fixed_generator(target.start.device)
        self.elements = target.elements
        self.count = int(min(1 << 14, max(64 * dimension, 4e8 / size / max(target.cost, 64))))
        # A fit, unlike a search, needs only some hundred draws for each coordinate.
        self._for_fits = int(min(self.count, max(512 * dimension, 2e7 / size / target.cost)))
        self._suspects = target.start[None][:0]
        self.mixture = self._at_the_modes()
        for _ in range(3):
            self._refit()
        self.search_again()

    def log_bound(self) -> Tensor:
        return self._log_bound

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        elements = self.elements if elements is None else elements
        u = self.proposal.take(elements).draw(count, len(elements), generator)
        log_accept = self._log_ratio(u, elements) - self._log_bound[elements]
        # Rounding may break a model far out, where the proposal has next to no mass.
        remote = log_accept.isnan() & (
            self.mixture.take(elements).each(u).amax(-1) < self._floor[elements]
        )
        log_accept = log_accept.masked_fill(remote, -math.inf)
        if (log_accept > 0).any():
            rows = log_accept.nan_to_num(-math.inf).argmax(0)
            found = u[rows, torch.arange(len(elements), device=u.device)]
            suspect = self.mixture.centre[:, 0].index_copy(0, elements, found)
            self._suspects = torch.cat([self._suspects[-8:], suspect[None]])
        return Proposals(self.target.to_value(u, elements), log_accept, slack=lambda: 1e-6)

    def _log_ratio(self, u: Tensor, elements: Tensor | None = None) -> Tensor:
        elements = self.elements if elements is None else elements
        return self.target.log_density(u, elements) - self.proposal.take(elements).each(
            u
        ).logsumexp(-1)

    def _at_the_modes(self) -> StudentMixture:
        target, (size, dimension) = self.target, self.target.start.shape
        tries = int(min(96, max(3, self.count / 2 / dimension**2 / size)))
        spreads = torch.logspace(
            -0.5, 2, tries, dtype=target.start.dtype, device=target.start.device
        )[:, None, None]
        spreads = torch.where(target.in_logs, spreads.clamp(max=2), spreads)
        noise = standard_normal((tries, size, dimension), target.start, self.generator)
        starts = (
            target.start
            + spreads * noise * (torch.arange(tries, device=noise.device) > 0)[:, None, None]
        )
        if target.prior is not None and target.prior.cost is not None:
            starts = torch.cat([starts, target.prior.draw(min(tries, 64), self.generator)])
            tries = len(starts)
        flat = find_modes(
            target.log_density,
            starts.flatten(0, 1),
            self.elements.repeat(tries),
            target.in_logs,
            60,
        )
        point, axes, height, mass = (
            part.unflatten(0, (tries, size)) for part in (*flat, flat.log_mass())
        )
        highest = height.argmax(0), self.elements
        limits_of(target, Modes(point[highest], axes[highest], height[highest]))
        # A start that ended on a plateau has a huge width, and no mass that we should believe.
        mass = mass.nan_to_num(-math.inf, -math.inf).masked_fill(
            height < height.amax(0) - 30 - 15 * dimension, -math.inf
        )
        chosen: list[tuple[Tensor, Tensor]] = []
        rank, masses = height.masked_fill(mass == -math.inf, -math.inf), []
        while len(chosen) < _MAX_MODES and (rank > -math.inf).any():
            best = torch.where(rank.amax(0) > -math.inf, rank.argmax(0), highest[0]), self.elements
            distance = (
                torch.linalg.solve_ex(axes[best], (point - point[best])[..., None])
                .result.square()
                .sum((-1, -2))
            )
            chosen.append(best)
            masses.append(mass[best].minimum(mass[highest] + 5))
            rank = rank.masked_fill(~(distance > 4) | (mass < mass[highest] - 25), -math.inf)
        centre, axes = (torch.stack([part[best] for best in chosen], 1) for part in (point, axes))
        return StudentMixture(
            centre,
            axes,
            _floored(torch.stack(masses, 1)),
            centre.new_full((len(chosen),), _FREEDOM),
        )

    @property
    def proposal(self) -> StudentMixture:
        heaviest = self.elements, self.mixture.log_weight.argmax(1)
        return self.mixture.joined(
            self.mixture.centre[heaviest], 2 * self.mixture.axes[heaviest], 0.05, 1.0
        )

    def _weighted_draws(self, count: int) -> tuple[Tensor, Tensor]:
        u = self.proposal.draw(count, len(self.elements), self.generator)
        return u, self._log_ratio(u).nan_to_num(-math.inf, math.inf, -math.inf)

    def _refit(self) -> None:
        """One step of expectation-maximisation, in each component's own coordinates."""
        (u, log_ratio), old = self._weighted_draws(self._for_fits), self.mixture
        shares = (log_ratio.softmax(0)[..., None] * old.each(u).softmax(-1)).nan_to_num(0.0)
        total, dimension = shares.sum(0), u.shape[-1]
        shares = shares / total.clamp(min=TINY)
        trust = 1 / (1 + (5 * dimension) * shares.square().sum(0).masked_fill(total == 0, math.inf))
        z = torch.einsum(
            "mkij,cmkj->cmki", torch.linalg.inv(old.axes), u[:, :, None] - old.centre
        ).clamp(-30, 30)
        mean = (shares[..., None] * z).sum(0) * trust[..., None]
        scatter = torch.einsum("cmki,cmkj->mkij", shares[..., None] * (z - mean), z - mean)
        eye = torch.eye(dimension, dtype=u.dtype, device=u.device)
        root = torch.linalg.cholesky(torch.lerp(eye, scatter, 0.999 * trust[..., None, None]))
        centre = old.centre + (old.axes * mean[..., None, :]).sum(-1)
        self.mixture = replace(
            old, centre=centre, axes=old.axes @ root, log_weight=_floored(total.log())
        )

    def _search(self) -> tuple[Tensor, Tensor, Tensor]:
        """The highest ratio, its place, and the log acceptance rate under it."""
        u, log_ratio = self._weighted_draws(self.count)
        self._floor = self.mixture.each(u).amax(-1).quantile(0.2, 0) - _REMOTE
        order = log_ratio.topk(6, dim=0).indices[..., None].expand(-1, -1, u.shape[-1])
        starts = torch.cat(
            [u.gather(0, order), self._suspects, self.mixture.centre.transpose(0, 1)]
        )
        steps = self.mixture.draw(256, len(self.elements), self.generator)
        top, place = climb(self._log_ratio, starts, steps, self.generator, discrete=False)
        return top, place, log_ratio.logsumexp(0) - math.log(len(u)) - top

    def search_again(self) -> None:
        """Add components where the ratio peaks, for as long as the rate is poor."""
        top, place, log_rate = self._search()
        best = self.mixture, top, log_rate
        for _ in range(_MAX_ADDED):
            if log_rate.min() > _GOOD or not top.isfinite().all():
                break
            local = find_modes(
                self.target.log_density, place, self.elements, self.target.in_logs, 3, moving=False
            )
            self.mixture = self.mixture.joined(place, local.axes, 0.1, _FREEDOM / 2)
            top, place, log_rate = self._search()
            best = (self.mixture, top, log_rate) if log_rate.min() > best[2].min() else best
        self.mixture, top, log_rate = best
        require(
            top.isfinite() & (log_rate > -14),
            "has no useful bound that a search can find",
            _REMEDY,
            BoundError,
        )
        self._log_bound, self.rate = (
            top + 4 * SEARCH_MARGIN * place.shape[1],
            float(log_rate.exp().mean()),
        )
        self.cost = max(min(self.target.cost, 1e4), self.mixture.centre[0].numel() / 2)


def _floored(log_weights: Tensor) -> Tensor:
    """No component loses all of its weight."""
    return (log_weights.softmax(-1).nan_to_num(1.0) + 0.02).log().log_softmax(-1)
