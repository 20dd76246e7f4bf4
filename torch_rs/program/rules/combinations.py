"""The rules of operations with several arguments."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_rs.engine.magnitudes import HUGE, MOST_FINITE, TINY
from torch_rs.program.affine import Range
from torch_rs.program.rules.curves import EXP, SOFTPLUS, SQUARE, Curve, chord_of, trigamma_above
from torch_rs.program.rules.rule import ROUNDING, Disc, Ranges, Relaxation, Rule, capped

_STRAIGHT = 300.0  # a logarithm beyond which a sum of it and a count is one of the two


class Multiply(Rule):
    name = "product"

    def value(self, *args: Tensor) -> Tensor:
        return capped(args[0] * args[1])

    def interval(self, *ranges: Range) -> Range:
        corners = [(a * b).nan_to_num(0.0) for a in ranges[0] for b in ranges[1]]
        least, most = torch.stack(torch.broadcast_tensors(*corners)).aminmax(dim=0)
        return capped(least), capped(most)

    def relax(
        self, weight: Tensor, value: Tensor, args: Sequence[Tensor], ranges: Ranges
    ) -> Relaxation:
        """Of McCormick's two planes, each exact at a corner, the nearer one at the point."""
        (first, second), ((low, high), (least, most)), above = args, ranges(), weight > 0
        corners = (low, torch.where(above, most, least)), (high, torch.where(above, least, most))
        gaps = [
            (weight * (first - a) * (second - b)).abs().nan_to_num(math.inf, math.inf)
            for a, b in corners
        ]
        a, b = (torch.where(gaps[0] <= gaps[1], *pair) for pair in zip(*corners, strict=True))
        return [weight * b, weight * a], torch.minimum(*gaps)

    def on_disc(self, value: Tensor, discs: Sequence[Disc], ranges: Ranges) -> Disc:
        x, y = discs
        rest = x.value.abs() * y.rest + y.value.abs() * x.rest + x.radius * y.radius
        return Disc(value, x.value * y.step + y.value * x.step, rest)


class Scaled(Rule):
    """A curve that is not negative, times exp(u). It has a closer plane below than a product."""

    curve: Curve

    @abstractmethod
    def _below(self, x: Tensor, u: Tensor, value: Tensor, of_u: Range) -> Sequence[Tensor]:
        """The two slopes of a plane below it for all x, and its gap at the point."""

    def value(self, *args: Tensor) -> Tensor:
        return capped(self.curve.value(args[0]) * EXP.value(args[1]))

    def interval(self, *ranges: Range) -> Range:
        (low, high), (least, most) = self.curve.interval(ranges[0]), EXP.interval(ranges[1])
        return capped(low * least), capped(high * most)

    def relax(
        self, weight: Tensor, value: Tensor, args: Sequence[Tensor], ranges: Ranges
    ) -> Relaxation:
        (x, u), (of_x, of_u) = args, ranges()
        by_x, by_u, gap = self._below(x, u, value, of_u)
        slopes, slack = [weight * by_x, weight * by_u], -weight * gap
        if weight.max() <= 0:
            return slopes, slack
        parts = self.curve.value(x), EXP.value(u)
        ends = self.curve.interval(of_x), EXP.interval(of_u)
        (by_curve, by_exp), above = PRODUCT.relax(weight, value, parts, lambda: ends)
        (by_x,), first = self.curve.relax(by_curve, parts[0], [x], lambda: [of_x])
        (by_u,), second = EXP.relax(by_exp, parts[1], [u], lambda: [of_u])
        above = sum(part for part in (above, first, second) if part is not None)  # type: ignore[assignment]
        pairs = zip((by_x, by_u, above), (*slopes, slack), strict=True)
        *slopes, slack = (torch.where(weight > 0, *pair) for pair in pairs)  # type: ignore[arg-type]
        return slopes, slack

    def on_disc(self, value: Tensor, discs: Sequence[Disc], ranges: Ranges) -> Disc:
        pairs = zip((self.curve, EXP), discs, strict=True)
        parts = [curve.on_disc(curve.value(u.value), [u], ranges) for curve, u in pairs]
        return PRODUCT.on_disc(value, parts, ranges)


class ScaledSquare(Scaled):
    """r² exp(u), a squared residual times a precision.

    As r² / v it is jointly convex, so it has a plane below it also for unbounded r. As a product of
    two nodes it would be looser by the square root of the number of residuals.
    """

    name, curve = "squared residual over its variance", SQUARE

    def _below(self, x: Tensor, u: Tensor, value: Tensor, of_u: Range) -> Sequence[Tensor]:
        """For any t, r² / v ≥ 2 t r - t² v, and v = exp(-u) is below its chord."""
        variance, ends = (-u).exp(), ((-of_u[0]).exp(), (-of_u[1]).exp())
        chord, gap = chord_of(torch.ones_like(u), u, variance, of_u, ends)
        usable = (variance + gap).isfinite() & (variance + gap > 0)
        t = torch.where(usable, x / (variance + gap), 0.0)
        return 2 * t, -t * (t * chord.masked_fill(~usable, 0.0)), value - t * x


class ScaledSoftplus(Scaled):
    """softplus(x) exp(u), as in a negative binomial whose dispersion is unknown."""

    name, curve = "softplus", SOFTPLUS

    def _below(self, x: Tensor, u: Tensor, value: Tensor, of_u: Range) -> Sequence[Tensor]:
        """It is at least a x + exp(u) H(a / exp u), for any a ≤ exp u and the binary entropy H.

        The second term is concave in u.
        """
        log_a = (u + logsigmoid(x)).minimum(of_u[0] - 1e-9).clamp(max=300)

        def entropy(at: Tensor) -> Tensor:  # over a
            share = (log_a - at).clamp(min=-700).exp()
            return at - log_a - (1 - share) * (-share).log1p() / share

        ends = entropy(of_u[0]), entropy(of_u[1])
        chord, gap = chord_of(-torch.ones_like(u), u, here := entropy(u), of_u, ends)
        a = log_a.exp()
        rounding = ROUNDING * (x.abs() + here.abs() + u.abs())
        return a, a * chord, value - a * (x + here - gap - rounding)


class Maximum(Rule):
    name = "maximum"

    def value(self, *args: Tensor) -> Tensor:
        return torch.maximum(*args)

    def interval(self, *ranges: Range) -> Range:
        (low, high), (least, most) = ranges
        return low.maximum(least), high.maximum(most)

    def relax(
        self, weight: Tensor, value: Tensor, args: Sequence[Tensor], ranges: Ranges
    ) -> Relaxation:
        lead = args[0] - args[1]
        share, slack = (lead > 0).to(lead.dtype), None
        if weight.max() > 0:  # the chord of the positive part of the first's lead
            (low, high), (least, most) = ranges()
            behind, ahead = (most - low).clamp(min=0), (high - least).clamp(min=0)
            mixed = (behind > 0) & (ahead > 0) & (weight > 0)
            chord = ahead / (ahead + behind)
            gap = torch.where(lead > 0, (ahead - lead) * behind, (lead + behind) * ahead) / (
                ahead + behind
            )
            share = torch.where(
                mixed, chord, torch.where(weight > 0, (ahead > 0).to(lead.dtype), share)
            )
            slack = torch.where(mixed, weight * gap, 0.0)
        return [weight * share, weight * (1 - share)], slack

    def on_disc(self, value: Tensor, discs: Sequence[Disc], ranges: Ranges) -> Disc:
        (x, y), ((low, high), (least, most)) = discs, ranges()
        apart = (x.value - y.value).abs() >= (x.step - y.step).abs() + x.rest + y.rest
        tie = 8 * ROUNDING * value.abs()  # the ranges have a margin
        decided = apart | (low + tie >= most) | (least + tie >= high)
        return x.where(x.value >= y.value, y).only(decided)


class Select(Rule):
    """`where`, for a condition of zeros and ones."""

    name = "where"

    def value(self, *args: Tensor) -> Tensor:
        return torch.where(args[0] > 0.5, args[1], args[2])

    def interval(self, *ranges: Range) -> Range:
        (surely, maybe), (low, high), (least, most) = ranges
        return (
            capped(
                torch.where(surely > 0.5, low, torch.where(maybe > 0.5, low.minimum(least), least))
            ),
            capped(
                torch.where(surely > 0.5, high, torch.where(maybe > 0.5, high.maximum(most), most))
            ),
        )

    def relax(
        self, weight: Tensor, value: Tensor, args: Sequence[Tensor], ranges: Ranges
    ) -> Relaxation:
        yes, no = ranges()[0][0] > 0.5, ranges()[0][1] < 0.5
        slack = torch.where(yes | no, 0.0, self.flat_slack(weight, value, ranges()))
        # Beside an impossible branch, a plane above the other one serves on all of the box.
        chosen, (_, first), (_, second) = args[0] > 0.5, *ranges()[1:]
        alone = (weight > 0) & (torch.where(chosen, second, first) <= -HUGE)
        shares = yes | (alone & chosen), no | (alone & ~chosen)
        slopes = [torch.zeros_like(weight), *(weight * share for share in shares)]
        return slopes, slack.masked_fill(alone, 0.0)

    def on_disc(self, value: Tensor, discs: Sequence[Disc], ranges: Ranges) -> Disc:
        condition, x, y = discs
        return x.where(condition.value > 0.5, y).only(condition.rest == 0)


@dataclass(frozen=True)
class LogSumExp(Rule):
    """Of each `group` consecutive entries."""

    group: int

    name, entrywise = "logsumexp", False

    def _grouped(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (-1, self.group))

    def size(self, *sizes: int) -> int:
        return sizes[0] // self.group

    def value(self, *args: Tensor) -> Tensor:
        """Faster than torch's, whose sum over few entries, and whose underflow, are slow."""
        terms = capped(self._grouped(args[0]))
        if self.group == 2:
            return torch.logaddexp(*terms.unbind(-1))
        top = terms.detach().amax(-1, True)
        return (
            top[..., 0] + ((terms - top).clamp(min=-700).exp() @ terms.new_ones(self.group)).log()
        )

    def interval(self, *ranges: Range) -> Range:
        return self.value(ranges[0][0]), self.value(ranges[0][1])

    def relax(
        self, weight: Tensor, value: Tensor, args: Sequence[Tensor], ranges: Ranges
    ) -> Relaxation:
        point = self._grouped(args[0])
        shares, slack = point.softmax(-1), None
        if weight.max() > 0:  # the best of the tangent lifted, the largest term lifted, and a level
            low, high = (self._grouped(end) for end in ranges()[0])
            absent = high < -MOST_FINITE  # such a term has no weight, however it moves
            rise, fall = (high - point).masked_fill(absent, 0), (point - low).masked_fill(absent, 0)
            curved = (rise.amax(-1) + fall.amax(-1)).square() / 8  # Hoeffding's lemma
            largest = torch.zeros_like(shares).scatter_(-1, point.argmax(-1, True), 1.0)
            floor = torch.where(largest > 0, low, 0.0).sum(-1, True)
            top = (high - floor).masked_fill(largest > 0, 0.0).logsumexp(-1)
            lifted = top + (point.amax(-1) - value)
            level = high.logsumexp(-1) - value
            gaps = torch.stack(torch.broadcast_tensors(curved, lifted, level)).nan_to_num(
                math.inf, math.inf
            )
            gap, choice = gaps.min(0)
            choice = choice * (weight > 0)
            shares = torch.where(choice[..., None] == 0, shares, largest * (choice[..., None] == 1))
            slack = torch.where(weight > 0, weight * gap, 0.0)
        return [(weight[..., None] * shares).flatten(-2)], slack

    def on_disc(self, value: Tensor, discs: Sequence[Disc], ranges: Ranges) -> Disc:
        """Around the mean move of its terms, it is the log of 1 and second-order terms."""
        point, step, rest = map(self._grouped, torch.broadcast_tensors(*discs[0]))
        log_shares = point.log_softmax(-1)
        shares, mean = log_shares.exp(), (log_shares.exp() * step).sum(-1, keepdim=True)
        own = (step - mean).abs() + rest * (1 - 2 * shares) + (shares * rest).sum(-1, keepdim=True)
        excess = (log_shares + own + (own.square() / 2).clamp(max=1).log()).exp().sum(-1)
        total = (shares * rest).sum(-1) - (-excess.clamp(max=1)).log1p()
        return Disc(value, mean[..., 0], total)


class Rise(Rule):
    """lgamma(u + h) - lgamma(u) for a constant h ≥ 0. It is rising and concave."""

    name = "lgamma"

    def value(self, *args: Tensor) -> Tensor:
        u, h = args
        large = u.clamp(min=1e3)
        series = (large - 0.5) * (h / large).log1p() + h * ((large + h).log() - 1)
        series = series - h / (large + h) / (12 * large)  # the difference of Stirling's series
        small = u.clamp(min=TINY, max=1e3)
        plain = ((small + h).lgamma() - small.lgamma()).masked_fill(u < 0, math.nan)
        return capped(torch.where(u > 1e3, series, plain))

    def interval(self, *ranges: Range) -> Range:
        (low, high), (h, _) = ranges
        least, most = (self.value(end.clamp(0, HUGE), h) for end in (low, high))
        return least - 1e-11, most + 1e-11

    def relax(
        self, weight: Tensor, value: Tensor, args: Sequence[Tensor], ranges: Ranges
    ) -> Relaxation:
        (u, h), slope = args, self.slope(*args)
        slack = weight.abs() * (1e-11 + ROUNDING * h * 700)
        if weight.min() < 0:
            low, high = (end.clamp(0, HUGE) for end in ranges()[0])
            chord, gap = chord_of(
                weight, u, value, (low, high), (self.value(low, h), self.value(high, h))
            )
            slope, slack = (
                torch.where(weight < 0, chord, slope),
                slack + torch.where(weight < 0, gap, 0.0),
            )
        return [weight * slope, torch.zeros_like(weight)], slack

    def slope(self, u: Tensor, h: Tensor) -> Tensor:
        large = u.clamp(min=1e3)
        series = (h / large).log1p() + h / (large + h) / large * (
            0.5 + (1 / large + 1 / (large + h)) / 12
        )
        return torch.where(u > 1e3, series, (u + h).digamma() - u.digamma())

    def on_disc(self, value: Tensor, discs: Sequence[Disc], ranges: Ranges) -> Disc:
        u, h = discs[0], discs[1].value
        least = (u.value - u.radius).clamp(min=0)
        bend = trigamma_above(least) * (2 * h / least).clamp(max=2)
        return u.through(value, self.slope(u.value, h), bend)


class RiseOfExp(Rule):
    """`Rise` at exp(v), for a whole h. As Σ log(exp(v) + k) it is convex, with straight tails."""

    name = "lgamma"

    def _line(self, v: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        """Its value and its slope."""
        inner = v.clamp(-_STRAIGHT, _STRAIGHT)
        slope = (inner.exp() * RISE.slope(inner.exp(), h)).clamp(h.clamp(max=1), h)
        return capped(RISE.value(inner.exp(), h) + slope * (capped(v) - inner)), slope

    def value(self, *args: Tensor) -> Tensor:
        return self._line(*args)[0]

    def interval(self, *ranges: Range) -> Range:
        (low, high), (h, _) = ranges
        return self.value(low, h) - 1e-11, self.value(high, h) + 1e-11

    def relax(
        self, weight: Tensor, value: Tensor, args: Sequence[Tensor], ranges: Ranges
    ) -> Relaxation:
        (v, h), slope = args, self._line(*args)[1]
        slack = weight.abs() * (1e-9 + ROUNDING * h * _STRAIGHT)
        if weight.max() > 0:
            low, high = ends = ranges()[0]
            chord, gap = chord_of(weight, v, value, ends, (self.value(low, h), self.value(high, h)))
            slope, slack = chord.where(weight > 0, slope), slack + gap.where(weight > 0, 0.0)
        return [weight * slope, torch.zeros_like(weight)], slack

    def on_disc(self, value: Tensor, discs: Sequence[Disc], ranges: Ranges) -> Disc:
        u = EXP.on_disc(EXP.value(discs[0].value), discs[:1], ranges)
        return RISE.on_disc(value, [u, discs[1]], ranges)


RISE_OF_EXP, SCALED_SOFTPLUS = RiseOfExp(), ScaledSoftplus()
PRODUCT, SCALED_SQUARE, MAXIMUM, SELECT, RISE = (
    Multiply(),
    ScaledSquare(),
    Maximum(),
    Select(),
    Rise(),
)
