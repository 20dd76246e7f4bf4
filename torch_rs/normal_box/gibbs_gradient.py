"""Pathwise gradients for exact draws of a normal on a box.

Think of a draw as the end of a long Gibbs chain. Each update is a univariate truncated normal along
a line, with an implicit gradient. The chain is reversible, so the backward pass can make up its
past: it hands the cotangent on through the last update, draws that update again, and goes on until
next to nothing is left. The draws themselves stay as they are.

Updates along the axes never amplify the cotangent much, but are slow under strong correlation.
Slanted lines are quick, but an edge that stops one can amplify it, and a whole basis of them in
each sweep makes it explode. So a sweep takes all axes and only a few slanted lines.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import spans
from torch_rs.engine.magnitudes import ENDLESS
from torch_rs.engine.random import Generator, fixed_generator, next_seed, uniform
from torch_rs.errors import Fault, naming, warn
from torch_rs.normal_box.box import NormalBox
from torch_rs.normal_box.normal_interval import NormalInterval, pulls
from torch_rs.targets.lazy_gradients import first_order
from torch_rs.targets.target import Target

TOLERANCE = 1e-4  # the share of the cotangent that may be left
_ALONG_AXES = 8  # sweeps, after which each also takes slanted lines
_SLANTED = 4  # in a sweep, beside the first principal axis
_STICKY = 6.0  # a variable's variance over its variance given the others
_NOISY, _LOST = 25.0, 1e12  # growth of the cotangent
_MAX_UPDATES = 30_000
_NUMBERS = 1 << 18  # in the draws of one part
_MATRICES = 1 << 21


def reparameterized(
    live: Target, x: Tensor, batch_shape: torch.Size, generator: Generator
) -> Tensor:
    """Zeros that have the gradient of the exact draws x, `(count, size, dimension)`."""
    box = NormalBox.of(live)
    basis, upper = torch.linalg.qr(box.rows.mT)
    whitener = torch.linalg.inv(upper).mT
    centred = (x - box.loc.detach()).permute(1, 2, 0)
    y = centred if box.matrix is None else box.matrix.detach() @ centred
    past = functools.partial(_past, y, next_seed(generator, x.device), batch_shape)
    moved = y + _ThroughThePast.apply(whitener.mT @ whitener, box.edges, y, past)
    if box.matrix is not None:
        with torch.no_grad():
            free = torch.linalg.solve(box.root, centred)
            free = free - basis @ (basis.mT @ free)
        moved = box.root @ (free + basis @ (whitener @ moved - basis.mT @ free))
    moved = box.loc + moved.permute(2, 0, 1)
    return first_order(moved - moved.detach(), "an implicit reparameterisation")


class _ThroughThePast(torch.autograd.Function):
    @staticmethod
    def forward(precision: Tensor, edges: Tensor, y: Tensor, past: Any) -> Tensor:
        return torch.zeros_like(y)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.past = inputs[3]

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Any, ...]:
        held = [tensor.detach() for tensor in (*ctx.saved_tensors, cotangent)]
        found = ctx.past(*held)
        if torch.is_grad_enabled():  # a link to the cotangent, whose derivative is refused
            found = [part + 0 * cotangent.sum() for part in found]
        return *found, None, None


@torch.no_grad()
def _past(
    y: Tensor,
    seed: int,
    batch_shape: torch.Size,
    precision: Tensor,
    edges: Tensor,
    cotangent: Tensor,
) -> list[Tensor]:
    """The gradients for the precision and the edges. y is `(size, bounds, count)`."""
    (size, bounds, count), generator = y.shape, fixed_generator(y.device, seed)
    totals = [torch.zeros_like(precision), torch.zeros_like(edges)]
    width = max(1, min(_NUMBERS // bounds // count, _MATRICES // bounds**2))
    for elements in spans(size, width):
        own = [slice(None) if len(total) == 1 else elements for total in totals]
        for draws in spans(count, _NUMBERS // bounds):
            part = elements, slice(None), draws
            chain = _Chain(precision[own[0]], edges[own[1]], y[part], cotangent[part], generator)
            stuck = chain.run()
            if len(stuck):
                with naming(batch_shape):
                    raise Fault(RuntimeError, _SLOW, _REMEDY, stuck + elements.start)
            for total, place, found in zip(totals, own, chain.gradients(), strict=True):
                total[place] += found.sum_to_size(total[place].shape)
    return totals


_SLOW = "has a Gibbs chain that forgets its past too slowly for the gradient of rsample"
_NOISE = "The gradient of rsample is very noisy here: its Gibbs chain amplifies small changes. "
_REMEDY = "Differentiate mean, log_prob or run(n).expectation, or lessen the correlations."


class _Lines:
    """Directions, each scaled to the standard deviation along it, and what passes through them."""

    def __init__(self, directions: Tensor, precision: Tensor, along_axes: bool) -> None:
        lengths = (directions @ precision * directions).sum(2, keepdim=True).sqrt()
        self.steps = directions / lengths  # (·, line, bounds)
        self.readers = self.steps @ precision  # which give a point's place on its line
        self.along_axes, self.found = along_axes, torch.zeros_like(self.steps)

    def __iter__(self) -> Iterator[tuple["_Lines", int, slice]]:
        """Each line, with the variables that it moves."""
        for line in range(self.steps.shape[1]):
            yield self, line, slice(line, line + 1) if self.along_axes else slice(None)


def _slow_directions(covariance: Tensor, precision: Tensor) -> Tensor:
    """The first principal axis, and then the columns of a pivoted Cholesky factor.

    Those stop when no variable is sticky given the earlier pivots. Other elements pad with axes.
    """
    scale = precision.diagonal(dim1=1, dim2=2).rsqrt()[:, None]
    rest = covariance / (scale * scale.mT)
    directions = [torch.linalg.eigh(rest)[1][..., -1:].mT]
    for _ in range(rest.shape[1]):
        variance, pivot = (t[..., None] for t in rest.diagonal(dim1=1, dim2=2).max(1, keepdim=True))
        if not (sticky := variance > _STICKY).any():
            break
        column = rest.take_along_dim(pivot, 1)
        directions.append(column.where(sticky, torch.zeros_like(column).scatter_(2, pivot, 1.0)))
        rest = rest - column.mT * column / variance.clamp(min=_STICKY)
    return torch.cat(directions, 1) * scale


class _Chain:
    def __init__(
        self, precision: Tensor, edges: Tensor, y: Tensor, cotangent: Tensor, generator: Generator
    ) -> None:
        self.precision, self.edges, self.generator = precision, edges[..., None], generator
        self.y, self.cotangent = (
            t.clone(memory_format=torch.contiguous_format) for t in (y, cotangent)
        )
        self.covariance = torch.linalg.inv(precision)
        self.scale = self.covariance.diagonal(dim1=1, dim2=2).sqrt()[:, None]
        self.lines = [_Lines(self.scale[:, 0].diag_embed(), precision, along_axes=True)]
        self.by_edge = y.new_zeros(len(y), 2 * y.shape[1])

    def _left(self) -> Tensor:
        return (self.scale @ self.cotangent.abs()).sum((1, 2))

    def _sweeps(self) -> Iterator[list[tuple[_Lines, int, slice]]]:
        """They depend on the covariance alone, since a choice by the draws would be biased."""
        axes = list(self.lines[0])
        yield from itertools.repeat(axes, _ALONG_AXES)
        slow = _slow_directions(self.covariance, self.precision)
        self.lines.append(_Lines(slow, self.precision, along_axes=False))
        first, *others = self.lines[1]
        in_turn = itertools.cycle(others)
        while True:
            yield [first, *itertools.islice(in_turn, min(_SLANTED, len(others))), *axes]

    def run(self) -> Tensor:
        """Returns the elements whose cotangent has not died out."""
        start = left = most = self._left()
        sweeps, updates = self._sweeps(), 0
        while (left > TOLERANCE * start).any():
            if (lost := left > _LOST * start).any() or updates >= _MAX_UPDATES:
                return (lost if lost.any() else left > TOLERANCE * start).nonzero()[:, 0]
            for update in next(sweeps):
                self._undo(*update)
                updates += 1
            left = self._left()
            most = most.maximum(left)
        if most.sum() > _NOISY * start.sum():
            warn(_NOISE + _REMEDY)
        return left.new_empty(0, dtype=torch.long)

    def gradients(self) -> tuple[Tensor, Tensor]:
        by_precision = sum(lines.steps.mT @ lines.found for lines in self.lines)
        return by_precision, self.by_edge.unflatten(1, (2, -1))  # type: ignore[return-value]

    def _undo(self, lines: _Lines, line: int, moved: slice) -> None:
        """Pass the cotangent back through an update on one line, and draw the point before it."""
        y, bounds = self.y, self.y.shape[1]
        step, reader = lines.steps[:, line, moved, None], lines.readers[:, line, None]
        z = reader @ y
        # How far the point can go until each edge stops it: backwards, and forwards.
        sign = torch.stack([-step, step], 1)
        ahead, rate = (
            (sign > 0).expand(len(y), -1, -1, -1),
            1 / step[:, None].abs().clamp(min=1e-50),
        )
        edges = self.edges[:, :, moved]
        room = (torch.where(ahead, edges[:, 1:], edges[:, :1]) - y[:, None, moved]).abs_()
        room, stopper = room.mul_(rate).masked_fill_(sign == 0, ENDLESS).min(2)
        low, high = z - room[:, :1], z + room[:, 1:]
        interval = NormalInterval(low, high)
        by_low, by_high = pulls(low, high, z, interval.level(z))
        weight = step.mT @ self.cotangent[:, moved]
        by_mean = weight * (1 - by_low - by_high)
        by_scale = weight * (z - by_low * low - by_high * high)
        # An end of the interval moves with the edge that stops it, and against its variable.
        by_end = torch.cat([by_low, by_high], 1) * weight
        by_end *= (rate * step[:, None].sign()).expand(len(y), 2, -1, 1)[..., 0].gather(2, stopper)
        edge = ahead[..., 0].gather(2, stopper) * bounds + (stopper := stopper + (moved.start or 0))
        self.by_edge.scatter_add_(1, edge.flatten(1), by_end.flatten(1))
        self.cotangent.scatter_add_(1, stopper, -by_end).addcmul_(reader.mT, by_mean, value=-1)
        found = (by_mean * z - by_scale / 2).sum(2) * lines.steps[:, line]
        found -= (y @ by_mean.mT)[..., 0]
        lines.found[:, line] += found.sum_to_size(lines.found[:, line].shape)
        earlier = interval.quantile(uniform(z.shape, z.device, self.generator))
        y[:, moved].addcmul_(step, earlier - z)
