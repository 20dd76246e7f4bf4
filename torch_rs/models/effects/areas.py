"""The integrals of `Integrands`, each to a relative error that is checked to be below `ERROR`.

The trapezoid rule's error is the integrand's Fourier transform at the frequency of its nodes. We
measure the transform at 0.4 of that frequency. For an analytic function it falls exponentially, so
the error is the 2.5th power of this ripple, if the step is short enough to resolve each loss.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.segments import pick, segment_sum
from torch_rs.models.effects.integrands import Integrands

ERROR = 2e-9
_DROP = 22.0  # beyond such a fall, a log-concave function has at most exp(-22) of its mass
_RIPPLE, _LONGEST_STEP = 2e-4, 0.55  # the step is times the sharpness
_MOST_NODES, _FEW_ROWS = 300, 1024
_WIDEST_FOR_MEANS = 1e6
_ROUGH = 1e11  # a magnitude at which rounding is larger than the error of Laplace's formula
_ORDER, _PIECES, _MOST_SPLITS = 16, 8, 16  # of the panels


@dataclass
class Areas:
    """Of functions whose centres are near their modes."""

    integrands: Integrands
    log_area: Tensor  # over the height at the centre; NaN where its check has failed
    # If asked for: the mean of λ w² / 2, and those of the losses' slopes
    energy: Tensor | None
    slopes: list[Tensor]

    @classmethod
    def of(cls, integrands: Integrands, with_means: bool = False) -> "Areas":
        integrands, bend = integrands.near_the_modes()
        slopes = [torch.zeros_like(part.x) for part in integrands.parts if with_means]
        energy = torch.zeros_like(bend) if with_means else None
        made = cls(integrands, torch.full_like(bend, math.nan), energy, slopes)
        made._by_trapezoids(None, integrands.quick_ends(bend, _DROP), bend)
        if len(places := made.log_area.isnan().nonzero()[:, 0]):
            made.integrands = integrands.at_the_modes_of(places)
            hard = made.integrands.take(places)
            made._by_trapezoids(places, ends := hard.ends(_DROP), hard.derivatives()[1])
            made._by_panels(places, hard, ends)
        return made

    def _by_trapezoids(self, places: Tensor | None, ends: Tensor, bend: Tensor) -> None:
        """With the nodes that most need, and then with more for those that fail."""
        sharpness = self.integrands.sharpness
        sharpness = sharpness if places is None else pick(sharpness, places)
        needs = (ends[1] - ends[0]) * (2.7 * bend + 4 * sharpness.square()).sqrt()
        waiting = needs < _MOST_NODES
        while True:
            if not waiting.all():
                kept = waiting.nonzero()[:, 0]
                if not len(kept):
                    return
                places, ends = kept if places is None else pick(places, kept), ends[:, kept]
                needs = pick(needs, kept)
            rows = self.integrands.rows * len(needs) // len(self.integrands)
            count = math.ceil(needs.max() if rows < _FEW_ROWS else 1.06 * needs.mean()) + 2
            waiting = self._try(places, partial(_trapezoids, ends, max(count, 16))).isnan()
            needs = needs.clamp(min=1.4 * max(count, 16))
            waiting &= needs < _MOST_NODES

    def _try(
        self, places: Tensor | None, rule: Callable[[Integrands, bool], list[Tensor]]
    ) -> Tensor:
        """Keeps what a rule finds for some functions, and returns their log areas."""
        poll()
        own, rows = (self.integrands, []) if places is None else self.integrands.taken(places)
        found = rule(own, self.energy is not None)
        targets = [self.log_area, self.energy, *self.slopes]
        for number, values in enumerate(found):
            target = targets[number]
            assert target is not None
            if places is None:
                target.copy_(values)
            else:
                target.index_copy_(0, places if number < 2 else rows[number - 2], values)
        return found[0]

    def _by_panels(self, places: Tensor, hard: Integrands, ends: Tensor) -> None:
        """For a cliff beside a wide plateau. Beside a very wide one, the means would be rough."""
        left, rough = pick(self.log_area, places).isnan(), hard.magnitude() > _ROUGH
        wanted = left & ~rough & ends.isfinite().all(0)
        if self.energy is not None:
            wanted &= (ends[1] - ends[0]) * hard.sharpness < _WIDEST_FOR_MEANS
        else:
            laplace = (2 * math.pi / hard.derivatives()[1]).log() / 2
            self.log_area[places] = laplace.where(left & rough, pick(self.log_area, places))
        if len(own := wanted.nonzero()[:, 0]):
            self._try(pick(places, own), partial(_panels, ends[:, own]))

    def log_integrals(self) -> Tensor:
        return self.integrands.height() + self.log_area


def _trapezoids(ends: Tensor, count: int, own: Integrands, with_means: bool) -> list[Tensor]:
    """The log areas, which are NaN where the check fails, and then any means."""
    middle, step = ends.mean(0), (ends[1] - ends[0]) / (count - 1)
    nodes = torch.arange(count, dtype=step.dtype, device=step.device) - (count - 1) / 2
    angles = 0.8 * math.pi * nodes
    basis = torch.stack([torch.ones_like(nodes), nodes, nodes.square(), angles.cos(), angles.sin()])
    tilt = own.tilt.addcmul(own.precision, middle, value=-1)
    level = (own.tilt + tilt) * middle / 2 + own.loss
    parabola = torch.stack([level, tilt * step, own.precision * step.square() / -2])
    lines = [(p.x.addcmul(p.c, p.spread(middle)), p.c * p.spread(step)) for p in own.parts]
    sums, slopes = (
        step.new_zeros(5, len(own)),
        [torch.zeros_like(x) for x, _ in lines if with_means],
    )
    for span in spans(count, chunk_size(step.device) // own.rows):
        logs = basis[:3, span].T @ parabola
        args = [start.addcmul(stride, nodes[span, None]) for start, stride in lines]
        for part, x in zip(own.parts, args, strict=True):
            part.add_to(logs, part.weight, part.loss.value(x))
        values = logs.clamp_(min=-700).exp_()
        sums.addmm_(basis[:, span], values)
        for part, x, slope in zip(own.parts, args, slopes, strict=False):
            slope += (part.loss.slope(x) * part.spread(values)).sum(0)
    total = sums[0]
    ripple = sums[3].square() + sums[4].square()
    passed = (ripple < (_RIPPLE * total).square()) & (step * own.sharpness < _LONGEST_STEP)
    log_area = (total * step).log().where(passed, math.nan)
    if not with_means:
        return [log_area]
    start = own.centre + middle
    square = start.square() + step * (2 * start * sums[1] + step * sums[2]) / total
    means = (slope / part.spread(total) for part, slope in zip(own.parts, slopes, strict=True))
    return [log_area, own.precision * square / 2, *means]


def _clenshaw_curtis(order: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights on [0, 1]. Since the ends are nodes, no cliff can hide beside them."""
    steps = torch.arange(order + 1, dtype=like.dtype, device=like.device)
    angles, even = steps * (math.pi / order), steps[::2, None]
    twice = [2 - ((k == 0) | (k == order)).to(like) for k in (steps, even)]
    weights = (twice[1] * (even * angles).cos() / (1 - even.square())).sum(0) * twice[0] / order
    return (1 - angles.cos()) / 2, weights / 2


def _panels(ends: Tensor, own: Integrands, with_means: bool) -> list[Tensor]:
    """Like `_trapezoids`. Panels are cut until their errors are small.

    On each side of its centre a function is monotone, so it hides no peak.
    """
    (nodes, fine), coarse = _clenshaw_curtis(_ORDER, ends), _clenshaw_curtis(_ORDER // 2, ends)[1]
    owner = torch.arange(len(own), device=ends.device).repeat(2)
    start, width = torch.zeros_like(ends).flatten(), ends.flatten()
    pieces = torch.arange(_PIECES, device=ends.device)[:, None]
    done, allowed = torch.zeros_like(ends[0]), ERROR / 32 + 1e-15 * own.magnitude()
    square, slopes = torch.zeros_like(done), [torch.zeros_like(part.x) for part in own.parts]
    for _ in range(_MOST_SPLITS):
        poll()
        (each, rows), offsets = own.taken(owner), start + width * nodes[:, None]
        values = each.rise(offsets).exp() * width.abs()
        areas = fine @ values
        total = done + segment_sum(areas, owner, len(own))
        wrong = (areas - coarse @ values[::2]).abs() > pick(total * allowed, owner)
        done = done + segment_sum(areas.masked_fill(wrong, 0.0), owner, len(own))
        if with_means:
            values = values.masked_fill(wrong, 0.0)
            square.index_add_(0, owner, fine @ (values * (each.centre + offsets).square()))
            for part, places, slope in zip(each.parts, rows, slopes, strict=True):
                x = part.x.addcmul(part.c, part.spread(offsets))
                slope.index_add_(0, places, fine @ (part.loss.slope(x) * part.spread(values)))
        owner, start, width = owner[wrong], start[wrong], width[wrong] / _PIECES
        if not 0 < len(owner) <= 256 * len(own):
            break
        start = (start + width * pieces).flatten()
        owner, width = owner.repeat(_PIECES), width.repeat(_PIECES)
    means = (slope / part.spread(done) for part, slope in zip(own.parts, slopes, strict=True))
    found = [done.log().index_fill(0, owner, math.nan), own.precision * square / done / 2, *means]
    return found if with_means else found[:1]
