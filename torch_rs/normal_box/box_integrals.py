"""The mass and the moments of a normal on a box, from tilted weights at quasi-random points."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torch_rs.engine.device import WORK, spans
from torch_rs.engine.magnitudes import ENDLESS
from torch_rs.engine.thread_state import outside_inference
from torch_rs.errors import warn
from torch_rs.normal_box.box import NormalBox
from torch_rs.normal_box.normal_interval import Quantile, heights
from torch_rs.normal_box.tilt import Ordered, Tilt, Tilts, jacobian, residual, times, walk
from torch_rs.targets.lazy_gradients import lazily, needs_grad
from torch_rs.targets.target import Target

_NUMBERS = 1 << 19  # in the points of one part of the batch
_LAYER = 32  # points, below which a gradient is unreliable
_GROUPS = 8  # of points, whose spread shows the error


def _count(bounds: int) -> int:
    return 1024 if bounds <= 5 else 4096 if bounds <= 16 else 8192


@functools.lru_cache(maxsize=4)
def _levels(bounds: int, device: torch.device) -> Tensor:
    """`(bounds, count)`. They stay off 0, where a quantile is infinite."""
    with outside_inference(), torch.device("cpu"), torch._C._DisableFuncTorch():
        points = SobolEngine(bounds, scramble=True, seed=0).draw(_count(bounds), dtype=WORK)
        return (points.T.contiguous() + 2.0**-31).to(device)


class Weighted:
    """The points of one part of the batch, differentiable in `live`."""

    def __init__(self, tilt: Tilt, live: Target) -> None:
        self.box, self.ordered, means = tilt.box, tilt.ordered, tilt.tangents.means
        if needs_grad(live):
            _warn_if_collinear(tilt)
            self.box = NormalBox.of(live)
            self.ordered = Ordered.of(self.box, tilt.order)
            means = _moving_means(tilt, self.ordered)
        lower, levels = self.ordered.lower, _levels(means.shape[1], means.device)
        edges = self.ordered.edges - (means + times(lower, means))[:, None]
        ends = edges.clamp(-ENDLESS, ENDLESS)[..., None].unbind(2)

        def step(k: int, shift: Tensor) -> tuple[Tensor, Tensor]:
            return Quantile.apply(ends[k][:, :1] - shift, ends[k][:, 1:] - shift, levels[k])

        z, log_mass = walk(lower, levels.shape[1], step)
        self.log_weights = log_mass - (means[:, None] @ (z + means[..., None] / 2))[:, 0]
        self.z = z + means[..., None]

    def log_integral(self) -> Tensor:
        """`(size, 2)`: with a generous standard error, from the spread of the groups."""
        count = self.log_weights.shape[1]
        value = self.log_weights.logsumexp(1) - math.log(count) + self.box.log_scale
        groups = self.log_weights.detach().softmax(1).unflatten(1, (_GROUPS, -1)).sum(2)
        return torch.stack([value, groups.std(1) * _GROUPS**0.5], 1)

    def moments(self) -> Tensor:
        """`(size, 1 + dimension, dimension)`: the mean, and then the covariance."""
        weights, root, basis = self.log_weights.softmax(1), self.box.root, self.ordered.basis
        mean, along = times(self.z, weights), root @ basis
        centred = self.z - mean[..., None]
        covariance = along @ (centred * weights[:, None] @ centred.mT) @ along.mT
        if basis.shape[1] > basis.shape[2]:
            across = root - along @ basis.mT
            covariance = covariance + across @ across.mT
        covariance = (covariance + covariance.mT) / 2
        return torch.cat([(self.box.loc + times(along, mean))[:, None], covariance], 1)


def _warn_if_collinear(tilt: Tilt) -> None:
    """An edge of a variable that the earlier ones nearly fix acts on a thin layer of the points."""
    lower, edges, _ = tilt.ordered
    bounded = (edges.abs() < ENDLESS**0.5).any(1)
    if (lower.norm(dim=2) * bounded).max() > _count(lower.shape[1]) / _LAYER:
        warn(
            "the bounded variables are nearly collinear, so gradients of this normal's log_prob "
            "and moments may be far off. Their values are not affected, and nor is rsample."
        )


def _moving_means(tilt: Tilt, ordered: Ordered) -> Tensor:
    """The best shifts follow the parameters, so that a gradient is that of the very estimate."""
    tangents, lower = tilt.tangents, ordered.lower

    def slopes_at(points: Tensor) -> Tensor:
        low, high = (ordered.edges - points[:, None]).clamp(-ENDLESS, ENDLESS).unbind(1)
        slopes = torch.sub(*heights(low, high, Quantile.apply(low, high, low.new_full((), 0.5))[1]))
        return tangents.slopes + (slopes - slopes.detach())

    error = residual(lower, tilt.points, slopes_at(tilt.points))
    inverse = torch.linalg.inv_ex(jacobian(tilt.ordered.lower, tangents.variances))[0]
    return times(lower.mT, slopes_at(tilt.points - times(inverse, error - error.detach())))


class BoxIntegrals:
    """Keeps the values. Each method takes `live`: the same target, on the graph that is wanted."""

    def __init__(self, tilts: Tilts) -> None:
        self.tilts = tilts
        self._known: dict[Callable[[Weighted], Tensor], Tensor] = {}

    def log_integral(self, live: Target) -> tuple[Tensor, Tensor]:
        """Of the kernel, and its standard error."""
        return self._over_parts(Weighted.log_integral, live).unbind(1)  # type: ignore[return-value]

    def moments(self, live: Target) -> tuple[Tensor, Tensor]:
        found = self._over_parts(Weighted.moments, live)
        return found[:, 0], found[:, 1:]

    def _over_parts(self, summary: Callable[[Weighted], Tensor], live: Target) -> Tensor:
        known, dimension = self._known.get(summary), live.event_shape.numel()
        if known is not None and not needs_grad(live):
            return known.clone()
        parts = spans(
            live.size, min(_NUMBERS // dimension // _count(dimension), self.tilts.most_width)
        )

        def compute(elements: Tensor | None, part: Target) -> Tensor:
            return summary(Weighted(self.tilts.of(elements), part))

        if len(parts) == 1:
            found = compute(None, live)
        else:
            pieces = []
            for span in parts:
                elements = torch.arange(span.start, span.stop, device=live.device)
                value = None if known is None else known[span]
                pieces.append(
                    lazily(functools.partial(compute, elements), live.take(elements), value)
                )
            found = torch.cat(pieces)
        self._known[summary] = found.detach().clone()
        return found
