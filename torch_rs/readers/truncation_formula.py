"""A truncation inside a model or a likelihood, as a formula that reads no value."""

import math
from dataclasses import dataclass
from typing import Any

import pyro.distributions as pd
import torch
import torch.distributions as td
from torch import Tensor
from torch.distributions import constraints

from torch_rs.engine.device import WORK
from torch_rs.engine.magnitudes import TINY
from torch_rs.families.family import Edge, larger
from torch_rs.families.log_tails import LogTails, complement, log_tails_of
from torch_rs.readers.constraint_edges import hull_of
from torch_rs.readers.constraints import Bounds
from torch_rs.readers.held_tensors import held_tensors
from torch_rs.readers.observations import observe
from torch_rs.readers.site_density import placed

_FAR = 1e30  # an end that float32 holds too
_COUNTS = {
    getattr(library, name)
    for library in (td, pd)
    for name in ("Poisson", "NegativeBinomial", "Geometric")
}
_NARROW = 1e-4  # the share of its tail, below which Simpson's rule beats a difference of tails


@dataclass
class TruncationFormula:
    base: Any
    tails: LogTails | None  # None for counts that are at least 1
    low: Edge | None  # None where the base's own support ends
    high: Edge | None
    device: torch.device

    @classmethod
    def of(cls, base: Any, low: Any, high: Any) -> "TruncationFormula | None":
        tails = log_tails_of(base)
        without_zero = type(base) in _COUNTS and not isinstance(low, Tensor) and low == 1
        if tails is None and not (without_zero and high is None):
            return None
        if not all(isinstance(end, Tensor | float | int | None) for end in (low, high)):
            return None
        first, last = hull_of(base.support)
        low = None if not isinstance(low, Tensor) and (low is None or low <= first) else low
        high = None if not isinstance(high, Tensor) and (high is None or high >= last) else high
        tensors = held_tensors([low, high, base])
        device = next((t.device for t in tensors if not t.is_cpu), tensors[0].device)
        return cls(placed(base, device, wide=True), tails, low, high, device)

    def _point(self, end: Edge) -> Tensor:
        """Inside the base's support, and finite, since a bound in a tensor may be neither."""
        point = torch.as_tensor(end, dtype=WORK, device=self.device)
        return point.clamp(-_FAR if math.isinf(hull_of(self.base.support)[0]) else TINY, _FAR)

    def _log_between(self, low: Edge | None, high: Edge | None) -> Tensor | float:
        if self.tails is None:
            return complement(
                observe(self.base, torch.zeros((), dtype=WORK, device=self.device))[0]
            )
        ends: Any = [None if end is None else self._point(end) for end in (low, high)]
        z: Any = [None if end is None else self.tails.standardised(self.base, end) for end in ends]
        if z[0] is None:
            return 0.0 if z[1] is None else self.tails.below(z[1])
        if z[1] is None:
            return self.tails.above(z[0])
        # Either pair of tails gives the mass, and the smaller pair keeps its digits.
        above, below = ([tail(end) for end in z] for tail in (self.tails.above, self.tails.below))
        upper = above[0] < below[1]
        near, far = torch.where(upper, above[0], below[1]), torch.where(upper, above[1], below[0])
        wide = near + (-(far - near).clamp(max=-_NARROW).expm1()).log()
        first, last = torch.broadcast_tensors(*ends)
        heights = [observe(self.base, x)[0] for x in (first, (first + last) / 2, last)]
        simpson = torch.logaddexp(torch.logaddexp(*heights[::2]), heights[1] + math.log(4))
        return torch.where(far - near > -_NARROW, simpson + ((last - first) / 6).log(), wide)

    def support(self) -> constraints.Constraint:
        first, last = hull_of(self.base.support)
        low = first if self.low is None else larger(first, _edge(self.low))
        high = last if self.high is None else _edge(self.high)
        return Bounds(low, high, self.tails is None)  # type: ignore[arg-type]

    def log_prob(self, x: Tensor) -> Tensor:
        values = observe(self.base, x.to(WORK))[0] - self._log_between(self.low, self.high)
        return torch.where(self.support().check(x), values, -math.inf)

    def log_tail(self, x: Tensor, upper: bool) -> Tensor:
        """`log_survival` if `upper`, and else `log_cdf`."""
        (low, high), x = hull_of(self.support()), torch.as_tensor(x, dtype=WORK, device=self.device)
        inner = x.clamp(min=low).clamp(max=high)
        part = self._log_between(inner, self.high) if upper else self._log_between(self.low, inner)
        empty = x >= high if upper else x <= low
        return torch.where(empty, -math.inf, part - self._log_between(self.low, self.high))


def _edge(end: Edge) -> Edge:
    return end if isinstance(end, Tensor) else float(end)
