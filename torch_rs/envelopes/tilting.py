"""Rejection for a normal on a box, from the proposal of minimax tilting."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.limits import current_limits
from torch_rs.engine.random import Generator, fixed_generator, uniform
from torch_rs.engine.stage import Proposals, Stage
from torch_rs.errors import BudgetError, Fault
from torch_rs.families.family import TINY, standard_normal
from torch_rs.families.normal_interval import HUGE, NormalInterval
from torch_rs.integration.tilt import ROUNDING, Tilt, Tilts, times, walk

_ROOT_HALF = math.sqrt(0.5)
_PLAIN_DEPTH, _PLAIN_SHARE = 20.0, 1e-4  # of the intervals for which `erfc` alone is accurate
_RISKY = 4.0  # twice the expected loss in the log weight, below which a pilot is not worth it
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
    across: Tensor | None  # from free noise to x, if there are fewer bounds than dimensions

    @classmethod
    def of(cls, tilt: Tilt) -> "_Proposal":
        (lower, edges, basis), means, box = tilt.ordered, tilt.tangents.means, tilt.box
        side, along = tilt.tangents.interval.side[:, None], box.root @ basis
        edges = (edges - (means + times(lower, means))[:, None]) * side
        return cls(
            lower * side * side.mT,
            torch.stack(edges.aminmax(dim=1), 1).clamp_(-HUGE, HUGE),
            means * side[:, 0],
            -means.square().sum(1) / 2 - tilt.tangents.log_bound,
            box.loc + times(along, means),
            (along * side).mT,
            (box.root - along @ basis.mT).mT if basis.shape[1] > basis.shape[2] else None,
        )

    def take(self, elements: Tensor | None) -> "_Proposal":
        if elements is None or len(self.lower) == 1:
            return self
        return _Proposal(*(part if part is None else part[elements] for part in self))  # type: ignore[arg-type]


class _Drawer:
    def __init__(self, tilt: Tilt) -> None:
        self.proposal, interval = _Proposal.of(tilt), tilt.tangents.interval
        plain = (interval.near < _PLAIN_DEPTH) & (interval.share > _PLAIN_SHARE)
        endless = self.proposal.edges[:, 1] > HUGE**0.5
        self.plain, self.endless = (
            list(map(bool, flags.all(0).cpu())) for flags in (plain, endless)
        )

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        own = self.proposal.take(elements)
        width = len(own.lower) if elements is None else len(elements)
        points = count * width // len(own.lower)  # for each matrix
        edges = own.edges[..., None].unbind(2)

        def step(k: int, shift: Tensor) -> tuple[Tensor, Tensor]:
            level = uniform(shift.shape, shift.device, generator)
            low = edges[k][:, :1] - shift
            high = None if self.endless[k] and self.plain[k] else edges[k][:, 1:] - shift
            if self.plain[k]:
                return _plain_step(low, high, level)
            assert high is not None
            interval = NormalInterval(low, high)
            return interval.quantile(level), interval.log_mass

        z, log_mass = walk(own.lower, points, step)
        log_accept = log_mass - (own.means[:, None] @ z)[:, 0] + own.offset[:, None]
        x = torch.baddbmm(own.centre[:, None], z.mT, own.along)
        if own.across is not None:
            x.baddbmm_(standard_normal(x.shape, x, generator), own.across)
        values = x.transpose(0, 1).reshape(count, width, -1)
        return Proposals(values, log_accept.T.reshape(count, width), slack=lambda: 100 * ROUNDING)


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

    def __init__(self, tilts: Tilts) -> None:
        self.tilts, target = tilts, tilts.target
        self.cost = min(max(1.0, target.event_shape.numel() / 4), 32.0)
        self._whole = None if tilts.whole is None else self._drawer(None)
        if target.size > 1:
            self.most_width = tilts.most_width
        if self._whole is None:
            self.rate = 0.5  # spare proposals are cheap beside a second tilt
        self._last: tuple[Tensor | None, _Drawer] | None = None

    def _drawer(self, elements: Tensor | None) -> _Drawer:
        tilt = self.tilts.of(elements)
        drawer = _Drawer(tilt)
        _refuse_hopeless(tilt, drawer, elements)
        return drawer

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        if self._whole is not None:
            return self._whole.propose(elements, count, generator)
        last = self._last
        if last is None or last[0] is not elements:
            last = self._last = elements, self._drawer(elements)
        return last[1].propose(None, count, generator)


def _refuse_hopeless(tilt: Tilt, drawer: _Drawer, elements: Tensor | None) -> None:
    """The mean weight of a few proposals is the acceptance rate, also where none is accepted."""
    variances = tilt.tangents.variances
    risk = (times(tilt.ordered.lower.square(), variances) * (1 - variances)).sum(1)
    if risk.max() < _RISKY:
        return
    worst = risk.topk(min(_PILOT[0], len(risk))).indices
    pilot = drawer.propose(worst, _PILOT[1], fixed_generator(risk.device)).log_probability()
    digits = (math.log(_PILOT[1]) - pilot.logsumexp(0)) / math.log(10)
    hopeless = digits > math.log10(current_limits().max_rejections)
    if hopeless.any():
        cause = f"would need about 1e{int(digits[hopeless].min().clamp(max=1e9))} proposals a draw"
        positions = (worst if elements is None else elements[worst])[hopeless]
        raise Fault(BudgetError, cause, TiltingStage.budget_remedy, positions)
