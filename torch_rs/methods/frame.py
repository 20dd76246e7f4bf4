"""The coordinates in which a hat's boxes lie."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torch_rs.engine.device import evenly
from torch_rs.engine.segments import rows_of
from torch_rs.methods.modes import Modes, find_modes, limits_of
from torch_rs.methods.straightening import Straightening
from torch_rs.program.affine import INPUT, Affine, Linear
from torch_rs.program.builder import Builder
from torch_rs.program.program import Program
from torch_rs.targets.coordinates_map import REAL_LIMIT
from torch_rs.targets.unconstrained import Unconstrained, around, in_chunks, require_same

_ROOM = 0.5  # standard deviations from the mode to a bound, for a value to be straightened
_WIDE = 100.0  # standard deviations, over which we look for gaps


class Frame:
    """The program in whitened coordinates z, where its unknown is `centre + matrix @ z`."""

    @classmethod
    def each(cls, target: Unconstrained, program: Program) -> Iterator["Frame"]:
        """The most promising first."""
        in_logs = target.in_logs
        modes = find_modes(
            target.log_density, target.start, target.elements, in_logs, step=target.step
        )
        limits = limits_of(target, modes)
        straight = Straightening.of(program, in_logs) if len(in_logs) > 1 else None
        while straight is not None and straight.chosen.any():
            own = straight.program(program, in_logs)
            found = _modes_of(own, straight.to_x(modes.point), target, straight)
            roomy = (straight.room(found.point) > _ROOM * found.axes.norm(dim=2)).all(0)
            if roomy.all():
                yield cls(target, own, found, limits, straight)
                break
            straight = straight.only(roomy)
        yield cls(target, program, modes, limits, None)

    def __init__(
        self,
        target: Unconstrained,
        program: Program,
        modes: Modes,
        limits: Tensor,
        straight: Straightening | None,
    ) -> None:
        self.target, self.straight, self._modes = target, straight, modes
        in_logs = target.in_logs & ~straight.chosen if straight else target.in_logs
        self.centre, self.matrix = modes.point, _whitening(modes.axes, in_logs)
        scale = self.matrix.diagonal(dim1=1, dim2=2)
        self.log_volume = scale.abs().log().sum(1)
        self.log_guess = modes.log_mass() - self.log_volume
        self.low, self.high = (
            torch.where(in_logs, (side * limit - self.centre) / scale, side * REAL_LIMIT)
            for side, limit in zip((-1, 1), limits, strict=True)
        )
        build = Builder(self.low.amin(0, True), self.high.amax(0, True))
        build.is_whitened = True
        unknown = Affine(self.centre, {INPUT: Linear(self.matrix, None, len(in_logs))})
        self.program = build.program(build.inline(program.map(lambda t: t[None]), unknown))
        require_same(self._as_given, self.log_density, torch.zeros_like(self.centre))

    def _as_given(self, z: Tensor, elements: Tensor) -> Tensor:
        values = self.target.log_density(self.unknown(z, elements), elements)
        if (straight := self.straight) is None:
            return values
        x = self._unwhitened(z, elements)
        slopes = x.where(straight.chosen, 1.0) * (1 - x).where(straight.logits, 1.0)
        return values - slopes.log().sum(-1)

    def _unwhitened(self, z: Tensor, elements: Tensor) -> Tensor:
        centre, matrix = (rows_of(t, elements) for t in (self.centre, self.matrix))
        return centre + Linear(matrix, None, z.shape[-1]).apply(z)

    def unknown(self, z: Tensor, elements: Tensor) -> Tensor:
        """In the target's coordinates."""
        x = self._unwhitened(z, elements)
        return self.straight.to_u(x) if self.straight else x

    def log_density(self, z: Tensor, elements: Tensor) -> Tensor:
        values = self.program.take(elements)(z)
        if self.straight is None:
            return values
        room = self.straight.room(self._unwhitened(z, elements))
        return values.masked_fill((room <= 0).any(-1), -math.inf)

    @cached_property
    def _to_standard(self) -> Tensor:
        return torch.linalg.solve_ex(self._modes.axes, self.matrix).result

    def log_normal(self, z: Tensor, elements: Tensor) -> Tensor:
        """Laplace's approximation of `log_density`."""
        height, matrix = (rows_of(t, elements) for t in (self._modes.height, self._to_standard))
        return height - Linear(matrix, None, z.shape[-1]).apply(z).square_().sum(-1) / 2

    def _gaps(self, wide: Tensor) -> Tensor:
        """Between planes and the density near the mode, on boxes that are wide in some axes."""
        own = evenly(len(self.centre), min(3, len(self.centre)), self.centre.device)
        points = around(self.centre[:1] * 0)[:2, None].expand(-1, len(wide), len(own), -1) / 2
        points, wide = torch.cat([points, -points]), wide[:, None]
        program = self.program.take(own)
        low, high = (points - wide).maximum(self.low[own]), (points + wide).minimum(self.high[own])
        plane = program.plane(points, program.intervals(low.minimum(points), high.maximum(points)))
        return (plane.height - plane.value).nan_to_num(math.inf).amax((0, 2))

    @cached_property
    def needs_slices(self) -> bool:
        """Whether the gaps are wide even on boxes of a few standard deviations."""
        return bool(self._gaps(2.0 * self.curved[None].to(self.centre)) > 1)

    @cached_property
    def curved(self) -> Tensor:
        """The axes on whose widths the planes' gaps depend. Given those, it is log-concave."""
        in_logs = self.target.in_logs
        if len(in_logs) == 1:
            return torch.ones_like(in_logs)
        each = _WIDE * torch.eye(len(in_logs)).to(self.centre)
        order = (self._gaps(each).clamp(min=1e-3) + 1e-3 * in_logs).argsort(stable=True)
        return (self._gaps(each[order].cumsum(0)).cummax(0).values > 0.02)[order.argsort()]


def _modes_of(
    program: Program, start: Tensor, target: Unconstrained, straight: Straightening
) -> Modes:
    def log_density(x: Tensor, elements: Tensor) -> Tensor:
        return in_chunks(lambda at, own: program.take(own)(at), x, elements, program.width / 2)

    return find_modes(log_density, start, target.elements, target.in_logs & ~straight.chosen)


def _whitening(axes: Tensor, in_logs: Tensor) -> Tensor:
    """Only the real coordinates turn. Else a box that is long in one would be long in a scale."""
    if len(in_logs) == 1:
        return axes.abs()
    root, real = torch.linalg.inv(axes), (~in_logs).nonzero()[:, 0]
    matrix = root.norm(dim=1).reciprocal().diag_embed()
    if len(real):
        triangle = torch.linalg.qr(root[:, :, real], mode="r").R
        eye = torch.eye(len(real), dtype=axes.dtype, device=axes.device)
        matrix[:, real[:, None], real] = torch.linalg.solve_triangular(triangle, eye, upper=True)
    return matrix
