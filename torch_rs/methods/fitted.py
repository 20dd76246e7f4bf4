"""A proposal that is fitted to the target, under a bound that is searched for. It is no proof.

At first the proposal is a mixture of Student-t distributions at the modes, refitted by importance
sampling. If that accepts little, we look for coordinates in which the target is nearly normal. A
model's prior then joins the proposal, for a funnel's neck. Last come components where the ratio
peaks.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import REACH
from torch_rs.engine.random import Generator, fixed_generator
from torch_rs.engine.stage import Proposals, Stage
from torch_rs.errors import BoundError, require
from torch_rs.methods.all_modes import at_the_modes
from torch_rs.methods.method import Job, Method, Problem
from torch_rs.methods.modes import find_modes
from torch_rs.methods.student_mixture import FREEDOM, StudentMixture
from torch_rs.methods.warp import TriangularWarp, resampled
from torch_rs.methods.warped_mixture import WarpedMixture
from torch_rs.readers.function_families import SEARCH_MARGIN
from torch_rs.readers.maxima import climb
from torch_rs.targets.function_terms import warn_of_search
from torch_rs.targets.unconstrained import Prior, Unconstrained

MAX_DIMENSION = 40
_MAX_ADDED, _MAX_WARPS = 6, 8
_REMOTE = 8.0  # a fall of the proposal's log density, which in one dimension is 7 scales out
_GOOD = math.log(0.05)  # an acceptance rate at which we stop improving the proposal
_COSTLY = 256  # numbers for one point. Such a target gets smaller fits, and a warp sooner
_CLOSE = 0.6  # a share of useful draws, at which we stop refitting
_BUDGET = 2e7  # numbers that the draws of one search compute
_REMEDY = (
    "Its tails or its shape defeat a fitted proposal. Use priors with lighter tails, order any "
    "labels that can be swapped, or use NUTS."
)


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
                name = "this product" if problem.is_product else "the model"
                warn_of_search(name, target.flaw if target.blame is None else target.blame())
        return self.fitted


class _Sample(NamedTuple):
    z: Tensor
    u: Tensor
    log_ratio: Tensor

    def log_mass(self) -> Tensor:
        return self.log_ratio.logsumexp(0) - math.log(len(self.u))

    def fit(self) -> float:
        """The least share of an element's draws that importance sampling could use."""
        return 1 / float(self.log_ratio.softmax(0).square().sum(0).max()) / len(self.u)

    def log_rate(self) -> float:
        """Of the worst element, if its highest ratio were the bound."""
        return float((self.log_mass() - self.log_ratio.amax(0)).nan_to_num(-math.inf).min())


class _Searched(NamedTuple):
    proposal: WarpedMixture
    top: Tensor  # the highest ratio
    place: Tensor  # its z
    log_rate: Tensor
    fit: float
    floor: Tensor  # of the mixture's log density, below which a point is remote


class Fitted(Stage):
    budget_remedy = bound_remedy = _REMEDY
    may_exceed = True

    def __init__(self, target: Unconstrained) -> None:
        self.target, (size, dimension) = target, target.start.shape
        self.generator = fixed_generator(target.start.device)
        self.elements = target.elements
        cost = size / target.data_sets * max(target.cost, 64)
        least = min(1024 * dimension, 20 * _BUDGET / cost)
        self.count = int(min(1 << 14, max(64 * dimension, least, _BUDGET / cost)))
        # A fit, unlike a search, needs only some hundred draws for each coordinate.
        self._for_fits = min(self.count, (512 if cost < _COSTLY else 256) * max(dimension, 4))
        self._suspects = target.start[None][:0]  # in u
        mixture, limits = at_the_modes(target, self.generator)
        self.proposal, self._limits = WarpedMixture(mixture), limits.where(target.in_logs, REACH)
        for _ in range(3):
            sample = self._sample(self.proposal, self._for_fits)
            if sample.fit() > _CLOSE and len(mixture.freedom) > 2:  # each has too few points
                break
            self.proposal = WarpedMixture(
                self.proposal.mixture.refitted(sample.z, sample.log_ratio)
            )
            if sample.fit() > _CLOSE:
                break
        self._is_improved = False
        self.search_again()

    def log_bound(self) -> Tensor:
        return self._log_bound

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        elements = self.elements if elements is None else elements
        proposal = self.proposal.take(elements)
        z, u, log_proposal = proposal.draw(count, len(elements), generator)
        log_accept = self._log_ratio(u, log_proposal, elements) - self._log_bound[elements]
        if not (log_accept <= 0).all():
            # Rounding may break a model far out, where the proposal has next to no mass.
            remote = log_accept.isnan() & ~(
                proposal.mixture.each(z).amax(-1) > self._floor[elements]
            )
            log_accept = log_accept.masked_fill(remote, -math.inf)
            best, rows = log_accept.nan_to_num(-math.inf).max(0)
            if (best > 0).any():
                order = best.argsort()[best.sort().values > 0]
                suspect = self._peak.index_copy(0, elements[order], u[rows[order], order])
                self._suspects = torch.cat([self._suspects[-8:], suspect[None]])
        u = u.nan_to_num(0.0).clamp(-self._limits[0], self._limits[1])
        return Proposals(self.target.to_value(u, elements), log_accept, slack=lambda: 1e-6)

    def _log_ratio(self, u: Tensor, log_proposal: Tensor, elements: Tensor) -> Tensor:
        """It reaches as far as a hat would. Beyond, overflows may look like a peak."""
        inside = ((u > -self._limits[0]) & (u < self._limits[1])).all(-1)
        values = self.target.log_density(u.where(inside[..., None], 0.0), elements) - log_proposal
        return values.masked_fill(~inside, -math.inf)

    def _sample(self, proposal: WarpedMixture, count: int) -> _Sample:
        z, u, log_proposal = proposal.draw(count, len(self.elements), self.generator)
        log_ratio = self._log_ratio(u, log_proposal, self.elements)
        return _Sample(z, u, log_ratio.nan_to_num(-math.inf, math.inf, -math.inf))

    def _search(self, proposal: WarpedMixture) -> _Searched:
        """It climbs from the highest of many draws."""
        sample, mixture = self._sample(proposal, self.count), proposal.mixture
        order = sample.log_ratio.topk(6, dim=0).indices[..., None]
        suspects = proposal.warp.to_z(self._suspects)[0] if proposal.warp else self._suspects
        centres = mixture.centre.take_along_dim(mixture.log_weight.argsort(1)[:, -4:, None], 1)
        starts = torch.cat([sample.z.take_along_dim(order, 0), suspects, centres.transpose(0, 1)])
        steps = replace(mixture, centre=0 * mixture.centre).draw(
            256, len(starts[0]), self.generator
        )
        top, place = climb(
            lambda z: self._log_ratio(*proposal.at(z), self.elements),
            starts,
            steps,
            self.generator,
            discrete=False,
            enough=SEARCH_MARGIN * starts.shape[-1],
        )
        top = top.maximum(sample.log_ratio.amax(0))
        floor = mixture.each(sample.z[:512]).amax(-1).nanquantile(0.4, 0) - _REMOTE - 2
        log_rate = (sample.log_mass() - top).nan_to_num(-math.inf, neginf=-math.inf)
        found = _Searched(proposal, top, place, log_rate, sample.fit(), floor)
        self._suspects = torch.cat([self._suspects[-8:], proposal.at(place[None])[0]])
        return found

    def _better(self, best: _Searched, found: _Searched) -> _Searched:
        """The earlier one must cover the later one's peak too, or a lucky search would win."""
        peak, proposal = self._suspects[-1:], best.proposal
        z = proposal.warp.to_z(peak)[0] if proposal.warp else peak
        ratio = self._log_ratio(*proposal.at(z), self.elements)[0]
        top, place = best.top.fmax(ratio), z[0].where((ratio > best.top)[:, None], best.place)
        best = best._replace(
            top=top, place=place, log_rate=best.log_rate - (top - best.top).nan_to_num(0.0)
        )
        return found if found.log_rate.min() > best.log_rate.min() else best

    def _warped(self, prior: Prior | None) -> WarpedMixture:
        """Each round fits a warp to all points so far. Early weights are tempered."""
        zeros = torch.zeros_like(self.target.start[:, None])
        normal = StudentMixture(
            zeros, (zeros + 1).diag_embed(), zeros[..., 0], zeros[0, :, 0] + FREEDOM, True
        )
        sample = self._sample(self.proposal, self._for_fits)
        best, best_rate, pool = self.proposal, -math.inf, [sample]
        for _ in range(_MAX_WARPS):
            u, log_ratio = (torch.cat(part) for part in list(zip(*pool[-3:], strict=True))[1:])
            points = resampled(u, log_ratio, self.generator)
            proposal = WarpedMixture(normal, TriangularWarp.fitted(points), prior)
            pool.append(sample := self._sample(proposal, 2 * self._for_fits))
            earlier = best_rate
            if sample.log_rate() > best_rate:
                best, best_rate = proposal, sample.log_rate()
            if earlier > _GOOD and best_rate < earlier + 0.3:
                break
        return best

    def search_again(self) -> None:
        """Improve the proposal for as long as the rate is poor."""
        best = found = self._search(self.proposal)
        good = _GOOD + (self.target.cost > _COSTLY)
        if not best.log_rate.min() > good and not self._is_improved:
            self._is_improved, prior, (size, dimension) = True, self.target.prior, best.place.shape
            prior = prior if size == 1 and prior is not None and prior.density is not None else None
            # A warp suits one mode. Several that each fit well need only heavier tails.
            has_modes = (self.proposal.mixture.log_weight.amax(1) < -0.5).all() and best.fit > 0.2
            if self.count >= 256 * dimension and not has_modes:
                found = self._search(self._warped(prior))
            elif prior is not None:
                found = self._search(replace(self.proposal, prior=prior))
            best = found = self._better(best, found)
        idle = 0
        for _ in range(_MAX_ADDED):
            is_enough = best.log_rate.min() > _GOOD - 2 * (idle > 1) - 2 * (idle > 2)
            if is_enough or not found.top.isfinite().all():
                break
            found = self._search(self._with_component(found))
            idle += not found.log_rate.min() > best.log_rate.min() + 0.5
            best = self._better(best, found)
        ok = best.top.isfinite() & (best.log_rate > -14)
        require(ok, "has no useful bound that a search can find", _REMEDY, BoundError)
        self.proposal, self._floor, self._peak = (
            best.proposal,
            best.floor,
            best.proposal.at(best.place[None])[0][0],
        )
        self._log_bound = best.top + 4 * SEARCH_MARGIN * best.place.shape[1]
        self.rate = float((best.log_rate + best.top - self._log_bound).exp().mean())
        self.cost = max(min(self.target.cost, 1e4), best.proposal.mixture.centre[0].numel() / 2)

    def _with_component(self, found: _Searched) -> WarpedMixture:
        """Where the ratio peaks, with the target's own curvature there."""
        proposal, target = found.proposal, self.target

        def log_density(z: Tensor, elements: Tensor) -> Tensor:
            if proposal.warp is None:
                return target.log_density(z, elements)
            u, log_slope = proposal.warp.take(elements).to_u(z)
            return self._log_ratio(u, -log_slope, elements)

        local = find_modes(log_density, found.place, self.elements, target.in_logs, 3, moving=False)
        return replace(
            proposal, mixture=proposal.mixture.joined(found.place, local.axes, 0.1, FREEDOM / 2)
        )
