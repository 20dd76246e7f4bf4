"""What a fitted proposal is: a mixture behind a warp, and a share of the prior."""

import math
from dataclasses import dataclass

from torch import Tensor

from torch_rs.engine.random import Generator, uniform
from torch_rs.methods.student_mixture import StudentMixture
from torch_rs.methods.warp import TriangularWarp
from torch_rs.targets.unconstrained import Prior

_PRIOR_SHARE = 0.2


@dataclass(frozen=True)
class WarpedMixture:
    """The mixture is of z, which the warp maps onto the target's coordinates u."""

    mixture: StudentMixture
    warp: TriangularWarp | None = None
    prior: Prior | None = None  # for a single element

    def take(self, elements: Tensor) -> "WarpedMixture":
        return WarpedMixture(
            self.mixture.take(elements), self.warp and self.warp.take(elements), self.prior
        )

    def draw(self, count: int, size: int, generator: Generator) -> tuple[Tensor, Tensor, Tensor]:
        """z, u and the log density of u."""
        z = self.mixture.with_tails.draw(count, size, generator)
        u, log_slope = (z, 0 * z[..., 0]) if self.warp is None else self.warp.to_u(z)
        if self.prior is not None:
            chosen = uniform((count, size), z.device, generator) < _PRIOR_SHARE
            if own := int(chosen.sum()):
                u[chosen] = (points := self.prior.draw(own, generator))[:, 0]
                if self.warp is not None:
                    z[chosen], log_slope[chosen] = (part[:, 0] for part in self.warp.to_z(points))
        return z, u, self._log_density(z, u, log_slope)

    def at(self, z: Tensor) -> tuple[Tensor, Tensor]:
        u, log_slope = (z, 0 * z[..., 0]) if self.warp is None else self.warp.to_u(z)
        return u, self._log_density(z, u, log_slope)

    def _log_density(self, z: Tensor, u: Tensor, log_slope: Tensor) -> Tensor:
        values = self.mixture.with_tails.log_density(z) - log_slope
        if self.prior is None or self.prior.density is None:
            return values
        prior = self.prior.density(u).nan_to_num(-math.inf, -math.inf, -math.inf)
        values = values.nan_to_num(-math.inf, math.inf, -math.inf)
        return (values + math.log1p(-_PRIOR_SHARE)).logaddexp(prior + math.log(_PRIOR_SHARE))
