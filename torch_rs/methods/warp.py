"""Coordinates in which a funnel, a curved ridge or a heavy tail is nearly a standard normal.

The map is triangular. Each coordinate has a location and a log scale that are regressions on the
earlier ones, and its standardised residual goes through Johnson's inverse hyperbolic sine. It is
fitted by least squares, so it needs no gradient of the target.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_rs.engine.device import constant
from torch_rs.engine.random import Generator, uniform
from torch_rs.engine.segments import running_sum

_FREEDOM, _STEPS = 5.0, 4  # of the residuals that the regressions allow for, and their iterations
_POINTS = 2048  # of a fit
_SEEN, _STRONG = 2.7, 0.5  # a standardised coordinate, and an effect that must be a straight line
_SIGNIFICANT = 0.06  # a smaller effect of a standardised coordinate is taken for noise
_SHIFTS, _WIDTHS = [0.002, 0.05, 0.5, 0.95, 0.998], [0.05, 0.2, 0.6, 2.0, 30.0]


@dataclass(frozen=True)
class TriangularWarp:
    """Points are `(count, size, dimension)`, and its tensors start with the size."""

    order: Tensor  # of the coordinates: those that set others' scales come first
    centre: Tensor
    steps: list[Tensor]  # for each coordinate: all of its coefficients, as `_parts` cuts them

    def take(self, elements: Tensor) -> "TriangularWarp":
        if len(self.order) == 1:
            return self
        return TriangularWarp(
            self.order[elements], self.centre[elements], [s[elements] for s in self.steps]
        )

    def _location_and_scale(self, place: int, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        linear, curved, by_scale, _ = _parts(self.steps[place], place)
        features = _features(z[..., :place])
        log_scale = (features * by_scale).sum(-1)
        location = (x[..., :place] * linear[:, 1:]).sum(-1) + linear[:, 0]
        return location + log_scale.exp() * (features[..., 1:] * curved).sum(-1), log_scale

    def to_u(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """With the log Jacobian of u over z, as in `to_z`."""
        x, total = torch.empty_like(z), torch.zeros_like(z[..., 0])
        for place, step in enumerate(self.steps):
            location, log_scale = self._location_and_scale(place, x, z)
            shift, width, mean, spread = step[:, -4:].T
            y = mean + spread * z[..., place]
            x[..., place] = location + log_scale.exp() * (shift + width * y.sinh())
            total += log_scale + (width * spread * y.cosh()).log()
        return torch.empty_like(x).scatter_(-1, self.order.expand(x.shape), x + self.centre), total

    def to_z(self, u: Tensor) -> tuple[Tensor, Tensor]:
        x = u.gather(-1, self.order.expand(u.shape)) - self.centre
        z, total = torch.empty_like(x), torch.zeros_like(x[..., 0])
        for place, step in enumerate(self.steps):
            location, log_scale = self._location_and_scale(place, x, z)
            shift, width, mean, spread = step[:, -4:].T
            y = (((x[..., place] - location) / log_scale.exp() - shift) / width).asinh()
            z[..., place] = (y - mean) / spread
            total += log_scale + (width * spread * y.cosh()).log()
        return z, total

    @classmethod
    def fitted(cls, points: Tensor) -> "TriangularWarp":
        """To `(size, count, dimension)`."""
        order = _order_of(points)
        x = points.take_along_dim(order[:, None], 2)
        centre = x.median(1).values
        x, steps = x - centre[:, None], []
        z = torch.empty_like(x)
        for place in range(x.shape[2]):
            *coefficients, residuals = _regression(x[..., place], x[..., :place], z[..., :place])
            shape, z[..., place] = _johnson(residuals)
            steps.append(torch.cat([*coefficients, shape], 1))
        return cls(order, centre, steps)


def _parts(step: Tensor, place: int) -> list[Tensor]:
    """For the earlier coordinates, for their features in location and scale, and Johnson's."""
    return list(step.split([place + 1, 2 * place, 2 * place + 1, 4], 1))


def _features(z: Tensor) -> Tensor:
    """A constant, and a line and a hinge for each coordinate, as far as the fit has seen it."""
    z = z.clamp(-_SEEN, _SEEN)
    return torch.cat([z.new_ones(*z.shape[:-1], 1), z, 2 * (1 + z.square()).sqrt() - 2.7], -1)


def _order_of(points: Tensor) -> Tensor:
    """By how well a coordinate's rank tells how far the others are from their medians."""
    ranks = points.argsort(1).argsort(1).to(points) / (points.shape[1] - 1) - 0.5
    links = (ranks.mT @ (ranks.abs() - 0.25)).square()
    return (links.sum(2) - links.diagonal(0, 1, 2)).argsort(dim=1, descending=True, stable=True)


def _least_squares(design: Tensor, y: Tensor, ridge: Tensor | float = 0.0) -> Tensor:
    gram = design.mT @ design
    sizes = gram.diagonal(0, 1, 2).clamp(min=1e-300).sqrt()
    gram = gram / sizes[:, None] / sizes[..., None] + (0 * sizes + 1e-10 + ridge).diag_embed()
    found = torch.linalg.solve_ex(gram, (design.mT @ y[..., None])[..., 0] / sizes).result
    return (found / sizes).nan_to_num(0.0, 0.0, 0.0)


def _times(design: Tensor, coefficients: Tensor) -> Tensor:
    return (design @ coefficients[..., None])[..., 0]


def _barring(slight: Tensor) -> Tensor:
    """A ridge that takes these coefficients out, but not the first."""
    return (1e9 * slight.double()).index_fill(1, slight.new_zeros(1, dtype=torch.int64), 0.0)


def _log_sizes(residuals: Tensor) -> Tensor:
    least = residuals.abs().median(1, True).values.clamp(min=1e-150) / 30
    return (residuals.abs() + least).log() + 0.5


def _regression(y: Tensor, x: Tensor, z: Tensor) -> list[Tensor]:
    """The three sets of coefficients, and the standardised residuals.

    A slight straight line is left to the features, since a heavy tail would multiply its error.
    """
    features, lines = _features(z), torch.cat([torch.ones_like(y[..., None]), x], 2)
    sizes, count = lines.abs().median(1).values, lines.shape[2]
    by_scale = _least_squares(features, _log_sizes(y))
    logs = _times(features, by_scale)
    residuals, ridge = y / logs.exp(), 0 * torch.cat([sizes, by_scale[:, 1:]], 1)
    ridge[:, count:] = 1.0
    for done in range(_STEPS + 1):
        scale, root = logs.exp(), ((_FREEDOM + 1) / (_FREEDOM + residuals.square())).sqrt()
        design = torch.cat([lines / scale[..., None], features[..., 1:]], 2)
        location = _least_squares(design * root[..., None], y / scale * root, ridge)
        residuals = y / scale - _times(design, location)
        if done == _STEPS:
            break
        # Fisher's steps need a scale that is near already.
        pull = (_FREEDOM + 1) / (1 + _FREEDOM / residuals.square()) - 1
        logs = logs + (_log_sizes(residuals) if done < 2 else pull * (0.5 + 1.5 / _FREEDOM))
        slight = _least_squares(features, logs).abs() < _SIGNIFICANT
        by_scale = _least_squares(features, logs, _barring(slight))
        logs = _times(features, by_scale)
        residuals = residuals * scale / logs.exp()
        if done == 1:
            effects = location[:, :count].abs() * sizes / logs.exp().median(1, True).values
            ridge[:, :count], ridge[:, count:] = _barring(effects < _STRONG), 1e-2
        elif done == 2:
            ridge[:, count:] += 1e9 * (location[:, count:].abs() < _SIGNIFICANT)
    return [*location.split([count, features.shape[2] - 1], 1), by_scale, residuals]


def _johnson(r: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest of some shifts and widths, with the mean and the spread that they leave."""
    shifts = r.quantile(constant(_SHIFTS, r), 1).T.repeat_interleave(len(_WIDTHS), 1)
    widths = constant(_WIDTHS * len(_SHIFTS), r).expand(shifts.shape)
    y = ((r[:, None] - shifts[..., None]) / widths[..., None]).asinh()
    spread, mean = torch.std_mean(y, 2)
    spread = spread.clamp(min=1e-12)
    best = ((widths * spread).log() + y.cosh().log().mean(2)).nan_to_num(torch.inf).argmin(1, True)
    shape = torch.cat([part.gather(1, best) for part in (shifts, widths, mean, spread)], 1)
    return shape, (y.take_along_dim(best[..., None], 1)[:, 0] - shape[:, 2:3]) / shape[:, 3:]


def _tempered(log_weights: Tensor, least: int) -> Tensor:
    """Raised to the highest of some powers that leaves them worth `least` equal ones."""
    log_weights = log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)
    powers = 0.8 ** torch.arange(40, dtype=log_weights.dtype, device=log_weights.device)
    worth = (powers[:, None, None] * log_weights).softmax(1).square().sum(1).reciprocal()
    return log_weights * powers[(worth < least).sum(0).clamp(max=len(powers) - 1)]


def resampled(u: Tensor, log_weights: Tensor, generator: Generator) -> Tensor:
    """`(size, points, dimension)`, of equal weight. Very uneven weights are tempered first."""
    sums = running_sum(_tempered(log_weights, 20 * u.shape[-1]).T.softmax(1).nan_to_num(0.0))
    levels = torch.arange(_POINTS, device=u.device) + uniform((len(sums), 1), u.device, generator)
    rows = torch.searchsorted(sums.contiguous(), levels / _POINTS).clamp(max=len(u) - 1)
    return u.transpose(0, 1).take_along_dim(rows[..., None], 1)
