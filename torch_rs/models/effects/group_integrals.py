"""The sum of the logs of the groups' integrals over their effects, as a rule of a program.

Its operands are the r, the log λ, the c, the weights and the s of `Integrands`. If the last three
are constants, each group's log integral F has two bounds, in r and the variance v = 1 / λ:

- The integrand is jointly log-concave in w, r and v, since w² / v is convex. So F is concave in r
  and v (Prékopa), and lies below each tangent plane.
- A tangent to the log likelihood, of slope g in w, leaves a normal integral, with g² v / 2 in it.
  That is the closer one for a small v, and it needs no quadrature.

Both rise with v, which on a box lies below its chord in log λ.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.magnitudes import ENDLESS
from torch_rs.models.effects.areas import ERROR, Areas
from torch_rs.models.effects.integrands import Integrands, Loss, Losses
from torch_rs.program.rules.opaque import Unbounded
from torch_rs.program.rules.rule import ROUNDING, Ranges, Relaxation, capped

LOG_PRECISION_LIMIT = 400.0  # beyond which a log integral is a straight line in it
_NODES, _MOST_WORK = 16, 2000  # that a row counts as; many groups do not cost a hat its patience


@dataclass(frozen=True, eq=False)
class GroupIntegrals(Unbounded):
    losses: Sequence[Loss]
    owners: Sequence[Tensor]  # the group of each row of each loss, sorted
    counts: Tensor  # of the groups that share each integral

    name, entrywise, mixes = "integral over the group effects", False, True

    def size(self, *sizes: int) -> int:
        return 1

    def work(self, *sizes: int) -> int:
        return min(_NODES * sizes[0], _MOST_WORK)

    def flaw_with(self, *varying: bool) -> str | None:
        if any(varying[2:]):
            return "has group effects whose likelihood has a shape or a slope that is unknown too"
        return None

    @cached_property
    def _one_each(self) -> list[bool]:
        groups = torch.arange(len(self.counts), device=self.counts.device)
        return [torch.equal(owner, groups) for owner in self.owners]

    def integrands(self, args: Sequence[Tensor]) -> Integrands:
        """For operands `(points, entries)`. The groups of one point are consecutive."""
        r, t, c, weights, s = args
        firsts = torch.arange(len(r), device=r.device)[:, None] * len(self.counts)
        sizes, parts, sharpness = list(map(len, self.owners)), [], t.new_zeros(t.numel())
        columns = (own.split(sizes, 1) for own in (r.clamp(-ENDLESS, ENDLESS), c, weights))
        for loss, owner, alone, *rows in zip(
            self.losses, self.owners, self._one_each, *columns, strict=True
        ):
            owner = None if alone else (firsts + owner).flatten()
            parts.append(part := Losses(loss, owner, *(own.flatten() for own in rows)))
            own = part.c.abs()
            if loss.sharpness is not None:
                part.add_to(total := torch.zeros_like(sharpness), part.weight, own.sign(), 1)
                own = own * loss.sharpness(part.spread(total))
            if part.owner is None:
                sharpness = sharpness.maximum(own)
            else:
                sharpness.scatter_reduce_(0, part.owner, own, "amax")
        precision = t.clamp(-LOG_PRECISION_LIMIT, LOG_PRECISION_LIMIT).exp().flatten()
        return Integrands(parts, s.flatten(), precision, sharpness, torch.zeros_like(precision))

    def _over_points(self, compute: Callable[..., Tensor], args: Sequence[Tensor]) -> Tensor:
        shape = torch.broadcast_tensors(*(arg[..., 0] for arg in args))[0].shape
        flat = [arg.expand(*shape, -1).reshape(-1, arg.shape[-1]) for arg in args]
        step = chunk_size(args[0].device) // 4 // max(args[0].shape[-1], len(self.counts))
        parts = [compute([arg[span] for arg in flat]) for span in spans(shape.numel(), step)]
        return torch.cat(parts or [flat[1][:, :1]]).view(*shape, len(parts[0][0]) if parts else 1)

    def log_integrals(self, args: Sequence[Tensor]) -> Tensor:
        """`(points, groups)`. Past our limit, one that is as wide as its prior follows that."""
        done, t = Areas.of(self.integrands(args)), args[1]
        values = done.log_integrals()
        is_wide = (values - done.integrands.height()).view(t.shape) > LOG_PRECISION_LIMIT / 4
        beyond = t - t.clamp(-LOG_PRECISION_LIMIT, LOG_PRECISION_LIMIT)
        return values.view(t.shape) - beyond.where(is_wide | (t > 0), 0.0) / 2

    def value(self, *args: Tensor) -> Tensor:
        return capped(
            self._over_points(lambda own: self.log_integrals(own) @ self.counts[:, None], args)
        )

    def relax(
        self, weight: Tensor, value: Tensor, args: Sequence[Tensor], ranges: Ranges
    ) -> Relaxation:
        r, t, *fixed = args
        low, high = ranges()[1]
        width = (high - low).clamp(min=1e-12)
        share = ((high - t) / width).clamp(0, 1)
        chord = share + (1 - share) * (-width).exp()  # of v at the point, over the largest v
        anchor, fall = low - chord.log(), -(-width).expm1() / width / chord
        found = self._over_points(self._planes, [r, anchor, *fixed, t, fall])
        by_r, by_t, height = found.split([r.shape[-1], t.shape[-1], 1], -1)
        slack = (weight * (height - value)).masked_fill(weight < 0, math.inf)
        return [weight * by_r, weight * by_t], slack

    def _planes(self, args: Sequence[Tensor]) -> Tensor:
        """The slopes and the height of the lower bound of each group, from its tangent in v."""
        done = Areas.of(self.integrands(args[:5]), with_means=True)
        own, t, fall = done.integrands, args[5].flatten(), args[6].flatten()
        assert done.energy is not None
        pull = own.derivatives()[0] + own.precision * own.centre
        spread = pull.square() / own.precision / 2
        normal = (own.slope - pull) * own.centre - own.loss + spread
        normal = normal + (math.log(2 * math.pi) - t) / 2
        exact = own.height() + done.log_area + 4 * ERROR
        is_exact = exact < normal
        height = exact.where(is_exact, normal) + ROUNDING * (own.magnitude() + t.abs())
        by_t = torch.where(is_exact, -done.energy * fall, -spread * fall - 0.5)
        counts, by_r = self.counts.repeat(len(args[0])), []
        for part, mean in zip(own.parts, done.slopes, strict=True):
            slope = mean.where(part.spread(is_exact), part.loss.slope(part.x))
            by_r.append((-slope * part.weight * part.spread(counts)).view(len(args[0]), -1))
        height, by_t = ((part * counts).view(len(args[0]), -1) for part in (height, by_t))
        return torch.cat([*by_r, by_t, height.sum(1, True)], 1)
