"""Rejection for a normal on a box, from the proposal of minimax tilting."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.limits import current_limits
from torch_rs.engine.magnitudes import ENDLESS, TINY
from torch_rs.engine.random import Generator, fixed_generator, uniform
from torch_rs.engine.stage import LastChunk, Proposals, Stage, Status
from torch_rs.errors import BudgetError, Fault
from torch_rs.families.family import standard_normal
from torch_rs.normal_box.normal_interval import NormalInterval
from torch_rs.normal_box.tilt import WEIGHT_ERROR, Tilt, Tilts, times, walk

_ROOT_HALF = math.sqrt(0.5)
_PLAIN_DEPTH, _PLAIN_SHARE = 20.0, 1e-4  # of the intervals for which `erfc` alone is accurate
_FIRST_ROUND = 16, 4096  # at most so many proposals for each element, or in all
_PILOT = 4, 2048  # the elements that are tried, and their proposals


class _Proposal(NamedTuple):
    """Each variable is mirrored so that its interval lies in the upper tail, where `erfc` is exact.

    The first dimension of each tensor is the batch's, or 1.
    """

    lower: Tensor
    edges: Tensor  # (·, 2, bounds), less the tilt
    means: Tensor
    offset: Tensor  # of the log acceptance probability
    centre: Tensor  # x at z = 0
    along: Tensor  # (·, bounds, dimension), from z to x
    places: Tensor | None  # (·, dimension, 1): each coordinate's turn, if the bounds are on them
    across: Tensor | None  # from free noise to x, if there are fewer bounds than dimensions

    @classmethod
    def of(cls, tilt: Tilt) -> "_Proposal":
        (lower, edges, basis), means, box = tilt.ordered, tilt.tangents.means, tilt.box
        side, along = tilt.tangents.interval.side[:, None], box.root @ basis
        edges = (edges - (means + times(lower, means))[:, None]) * side
        return cls(
            lower * side * side.mT,
            torch.stack(edges.aminmax(dim=1), 1).clamp_(-ENDLESS, ENDLESS),
            means * side[:, 0],
            -means.square().sum(1) / 2 - tilt.tangents.log_bound,
            box.loc + times(along, means),
            (along * side).mT,
            tilt.order.argsort(1)[..., None] if box.matrix is None else None,
            (box.root - along @ basis.mT).mT if basis.shape[1] > basis.shape[2] else None,
        )

    def take(self, elements: Tensor | None) -> "_Proposal":
        if elements is None or len(self.lower) == 1:
            return self
        return _Proposal(*(part if part is None else part[elements] for part in self))  # type: ignore[arg-type]

    def points(self, z: Tensor, bounded: Tensor, generator: Generator) -> Tensor:
        """x, `(·, count, dimension)`. `bounded` is `z + lower @ z`, which spares a product."""
        if self.places is not None:
            first = torch.arange(len(z), device=z.device)[:, None, None] * z.shape[1]
            rows = bounded.flatten(0, 1).index_select(0, (self.places + first).flatten())
            scale = self.along.mT.gather(2, self.places)
            return rows.view(z.shape).mul_(scale).add_(self.centre[..., None]).mT
        x = torch.baddbmm(self.centre[:, None], z.mT, self.along)
        if self.across is not None:
            x.baddbmm_(standard_normal(x.shape, x, generator), self.across)
        return x


class _Drawer:
    def __init__(self, tilt: Tilt) -> None:
        self.proposal, interval = _Proposal.of(tilt), tilt.tangents.interval
        plain = (interval.near < _PLAIN_DEPTH) & (interval.share > _PLAIN_SHARE)
        endless = self.proposal.edges[:, 1] > ENDLESS**0.5
        self.plain, self.endless = (
            list(map(bool, flags.all(0).cpu())) for flags in (plain, endless)
        )

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        own = self.proposal.take(elements)
        width = len(own.lower) if elements is None else len(elements)
        points = count * width // len(own.lower)  # for each matrix
        edges = own.edges[..., None].unbind(2)
        bounded = own.lower.new_empty(*own.lower.shape[:2], points)

        def step(k: int, shift: Tensor) -> tuple[Tensor, Tensor]:
            level = uniform(shift.shape, shift.device, generator)
            low = edges[k][:, :1] - shift
            high = None if self.endless[k] and self.plain[k] else edges[k][:, 1:] - shift
            z, log_mass = (_plain_step if self.plain[k] else _careful_step)(low, high, level)
            torch.add(z, shift, out=bounded[:, k : k + 1])
            return z, log_mass

        z, log_mass = walk(own.lower, points, step)
        log_accept = log_mass - (own.means[:, None] @ z)[:, 0] + own.offset[:, None]
        x = own.points(z, bounded, generator)
        values = x.transpose(0, 1).reshape(count, width, -1)
        return Proposals(
            values, log_accept.T.reshape(count, width), slack=lambda: 100 * WEIGHT_ERROR
        )


def _careful_step(low: Tensor, high: Tensor | None, level: Tensor) -> tuple[Tensor, Tensor]:
    assert high is not None
    interval = NormalInterval(low, high)
    return interval.quantile(level), interval.log_mass


def _plain_step(low: Tensor, high: Tensor | None, level: Tensor) -> tuple[Tensor, Tensor]:
    """It loses digits only for an interval that has moved so far that its weight vanishes."""
    mass = low.mul_(_ROOT_HALF).erfc_().mul_(0.5)
    if high is None:
        tail = level.mul_(mass)
    else:
        beyond = high.mul_(_ROOT_HALF).clamp_(max=26.0).erfc_().mul_(0.5)
        tail = beyond.addcmul_(level, mass.sub_(beyond).clamp_(min=0))
    return torch.special.ndtri(tail.clamp_(TINY, 1 - 2.0**-53)).neg_(), mass.log_()


class TiltingStage(Stage):
    budget_remedy = "Bound fewer variables at once, or raise max_rejections."
    bound_remedy = "Rounding has spoilt the tilt. Add to the diagonal of the covariance."
    portable = True

    def __init__(self, tilts: Tilts) -> None:
        self.tilts, target = tilts, tilts.target
        dimension = target.event_shape.numel()
        self.cost = max(1.0, min(dimension / 4, 12.0), dimension / 16)  # a few operations a step
        self._whole = None if tilts.whole is None else _Drawer(tilts.whole)
        if target.size > 1:
            self.most_width = tilts.most_width
        if self._whole is None:
            self.rate = 0.5  # spare proposals are cheap beside a second tilt
        self._of_chunk = LastChunk(lambda elements: _Drawer(tilts.of(elements)))

    def tries(self, status: Status, lacking: Tensor | None) -> int:
        tries, (each, in_all) = super().tries(status, lacking), _FIRST_ROUND
        return tries if status.round else min(tries, max(each, in_all // status.num_open))

    def advance(self, status: Status) -> Stage:
        if status.round and not status.accepted:
            self._refuse_hopeless(status.sources_of(status.open_elements))
        return self

    @property
    def adapts(self) -> bool:
        return False

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        if self._whole is not None:
            return self._whole.propose(elements, count, generator)
        return self._of_chunk(elements).propose(None, count, generator)

    def _refuse_hopeless(self, elements: Tensor | None) -> None:
        """A pilot's mean weight is the acceptance rate, also where it accepts nothing."""
        tried = None if elements is None else elements[: _PILOT[0]]
        pilot = self.propose(tried, _PILOT[1], fixed_generator(self.tilts.target.device))
        digits = (math.log(_PILOT[1]) - pilot.log_probability().logsumexp(0)) / math.log(10)
        hopeless = digits > math.log10(current_limits().max_rejections)
        if hopeless.any():
            least = int(digits[hopeless].min().clamp(max=1e9))
            cause = f"would need about 1e{least} proposals a draw"
            positions = None if tried is None else tried[hopeless]
            raise Fault(BudgetError, cause, self.budget_remedy, positions)
