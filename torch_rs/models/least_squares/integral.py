"""The integral of a normal kernel over its variables, as a rule of a program.

Its operands are each term's log precision t, the right-hand side b and the matrix A. With weights
λ = exp(t) for the rows, its value is -(log det Q + R) / 2, for Q = A'ΛA and R = min ‖Az - b‖²_Λ.
For a constant matrix, any point (a, c) gives bounds that hold everywhere:

- log det Q is convex in t, by Cauchy-Binet. Its slopes are the terms' leverages.
- Let w be the weighted residuals at the point, and r_k the part of R from term k. Since A'w = 0,
  R ≥ 2 s w·b - s² Σ r_k exp(a_k - t_k) for any s. On a box, each exponential is below its chord.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.models.least_squares.elimination import Elimination, sums_by
from torch_rs.models.least_squares.normal_equations import eliminated
from torch_rs.models.least_squares.ordering import Pattern
from torch_rs.program.rules.opaque import Unbounded
from torch_rs.program.rules.rule import ROUNDING, Ranges, Relaxation, capped

_PASSES, _REACH = 3, 100.0  # of a careful elimination, and the log precisions that it resolves
_FEW_TERMS, _FEW_DENSE = 16, 40  # up to which we first try the normal equations
_ERROR = 1e-9  # of a leverage, and of the minimum over itself
_MOST_WORK = 2000  # that it counts as, so that many groups do not cost a hat its patience

_VARYING = "has normal latents whose coefficients depend on other latents"

_Compute = Callable[[Elimination, Tensor, Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class NormalIntegral(Unbounded):
    pattern: Pattern
    term: Tensor  # of each row

    name, entrywise, mixes = "integral over the normal latents", False, True

    def size(self, *sizes: int) -> int:
        return 1

    def work(self, *sizes: int) -> int:
        return min(sum(sizes), _MOST_WORK)

    def flaw_with(self, *varying: bool) -> str | None:
        return _VARYING if varying[2] else None

    def over_points(
        self,
        compute: _Compute,
        args: Sequence[Tensor],
        by_row: bool = False,
    ) -> Tensor:
        """`compute(elimination, t, points)` with the points last, a chunk of them at a time."""
        shape = torch.broadcast_tensors(*(arg[..., 0] for arg in args))[0].shape

        def points_last(arg: Tensor, shared: bool = True) -> Tensor:
            own = arg if shared and arg.shape[:-1].numel() == 1 else arg.expand(*shape, -1)
            return own.reshape(-1, arg.shape[-1]).T

        t, (b, entries) = points_last(args[0], False).contiguous(), map(points_last, args[1:])
        points, parts = torch.arange(t.shape[1], device=t.device), []
        for span in spans(len(points), 8 * chunk_size(t.device) // len(entries)):
            poll()
            sides = [own[:, span] if own.shape[1] > 1 else own for own in (entries, b)]
            width = max(own.shape[1] for own in sides)
            matrix = torch.cat(
                [own.unflatten(0, (len(b), -1)).expand(-1, -1, width) for own in sides], 1
            )
            own = self._with_care(compute, matrix, t[:, span], points[span], by_row)
            parts.append(own.movedim(-1, 0))
        return torch.cat(parts).reshape(*shape, -1)

    def _with_care(
        self, compute: _Compute, matrix: Tensor, t: Tensor, points: Tensor, by_row: bool
    ) -> Tensor:
        """The quickest way first, and the next for the points at which that has lost digits.

        `compute` gets the t at which the elimination was made, which stops at our reach.
        """
        shared, found, first = matrix.shape[2] == 1, None, points[0]
        simple = shared and len(t) <= _FEW_TERMS and self.pattern.dense <= _FEW_DENSE
        for passes in (0, 1, _PASSES)[by_row or not simple :]:
            if passes == _PASSES:
                t, by_row = t.clamp(-_REACH, _REACH), True
            if passes:
                done = Elimination.of(self.pattern, matrix, t.exp()[self.term], passes, by_row)
            else:
                done = eliminated(self.pattern, matrix[..., 0], self.term, t.exp())
            own = compute(done, t, points)
            found = own if found is None else found.index_copy(-1, points - first, own)
            if passes == _PASSES or done.is_accurate.all():
                break
            again = (~done.is_accurate).nonzero()[:, 0]
            t, points, matrix = t[:, again], points[again], matrix if shared else matrix[..., again]
        assert found is not None
        return found

    def _by_term(self, values: Tensor | float, t: Tensor) -> Tensor:
        assert isinstance(values, Tensor)
        return sums_by(values, self.term, len(t))

    def value(self, *args: Tensor) -> Tensor:
        def compute(done: Elimination, t: Tensor, points: Tensor) -> Tensor:
            total = done.log_determinant + done.squares
            if isinstance(done.leverages, Tensor):  # beyond our reach, log det Q is a straight line
                wanted = args[0].expand(*shape, -1).reshape(-1, len(t))[points].T
                total = total + (self._by_term(done.leverages, t) * (wanted - t)).sum(0)
            return total / -2

        shape = torch.broadcast_shapes(*(arg.shape[:-1] for arg in args))
        return capped(self.over_points(compute, args))

    def relax(
        self, weight: Tensor, value: Tensor, args: Sequence[Tensor], ranges: Ranges
    ) -> Relaxation:
        def compute(done: Elimination, t: Tensor, points: Tensor) -> Tensor:
            pulls = done.residuals * t.exp()[self.term]
            parts = (self._by_term(own, t) for own in (done.leverages, pulls * done.residuals))
            return torch.cat([t, *parts, pulls, done.log_determinant[None]])

        t, (low, high) = args[0], ranges()[0]
        found = self.over_points(compute, args, by_row=True)
        at, leverages, parts, pulls, log_det = found.split(
            [t.shape[-1]] * 3 + [len(self.term), 1], -1
        )
        log_det = log_det + (leverages * (t - at)).sum(-1, True)
        # The chords of the variances, over those at the point. An infinite one leaves R ≥ 0.
        first, last = (at - low).exp(), (at - high).exp()
        fall = ((first - last) / (high - low)).where(high > low, 0.0)
        chords = last + fall * (high - t) + _ERROR * first * (high > t)
        squares, spread = parts.sum(-1, True), (parts * chords).where(parts > 0, 0.0).sum(-1, True)
        s = (squares / spread).nan_to_num(0.0, 0.0) * (1 - _ERROR)
        slopes = (s * s * parts * fall).nan_to_num(0.0) + leverages
        error = _ERROR * (1 + torch.maximum(high - t, t - low).sum(-1, True) / 100)
        height = -(log_det + s * squares) / 2 + error + ROUNDING * log_det.abs()
        slack = (weight * (height - value)).masked_fill(weight < 0, math.inf)
        return [weight * slopes / -2, -weight * s * pulls], slack
