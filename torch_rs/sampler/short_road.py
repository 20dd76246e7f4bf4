"""Closed-form truncations, without a target, a cache or the loop.

A method returns None where its formula would be inaccurate, or a parameter is bad. The long road
then gives the answer or the error.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyro.distributions as pd
import torch
import torch.distributions as td
from torch import Tensor
from torch.autograd import forward_ad

from torch_rs.engine.device import WORK, under_torch_func
from torch_rs.engine.magnitudes import ENDLESS
from torch_rs.engine.random import Generator, uniform
from torch_rs.families.closed_tails import CauchyTails, LaplaceTails, NormalTails, Tails
from torch_rs.families.family import Edge
from torch_rs.readers.constraint_edges import round_inward
from torch_rs.recording.recording import widened
from torch_rs.targets.lazy_gradients import gradients_of, refusing

TAILS: dict[type, Tails] = {
    getattr(library, name): tails
    for name, tails in (
        ("Normal", NormalTails()),
        ("Laplace", LaplaceTails()),
        ("Cauchy", CauchyTails()),
    )
    for library in (td, pd)
}
MOST = 1 << 17  # numbers in a call; the long road works through more in chunks
_NARROW = 1e-4  # the least share of its tail that an interval may hold
_MOMENTS_REACH, _MOMENTS_NARROW = 12.0, 0.02  # their formulas cancel sooner


class Ends(NamedTuple):
    """In float64, without a graph. The interval is mirrored so that its nearer end comes first."""

    loc: Tensor
    step: Tensor  # the scale, negative where it is mirrored
    z: Tensor  # (2, *batch)
    log_tail: Tensor  # beyond the nearer end
    share: Tensor  # of that tail, negated
    depth: float  # the greatest nearer end
    least: float  # the least share


class ShortRoad:
    def __init__(self, tails: Tails, base: Any, low: Edge, high: Edge) -> None:
        self.tails, self.base, self.low, self.high = tails, base, low, high
        self._kept: tuple[Tensor, Ends | None] | None = None

    @staticmethod
    def of(base: Any, low: Any, high: Any) -> "ShortRoad | None":
        tails = TAILS.get(type(base))
        if tails is None or "log_prob" in base.__dict__ or torch.jit.is_tracing():
            return None
        like, edges = (
            base.loc,
            [-math.inf if low is None else low, math.inf if high is None else high],
        )
        if like.dtype not in (torch.float32, WORK) or like.device.type not in ("cpu", "cuda"):
            return None
        for value in (base.scale, *edges):
            if isinstance(value, Tensor):
                if value.dtype != like.dtype or value.device != like.device:
                    return None
            elif type(value) not in (int, float):
                return None
        low, high = (edge if isinstance(edge, Tensor) else float(edge) for edge in edges)
        return ShortRoad(tails, base, low, high)

    @property
    def parameters(self) -> tuple[Any, ...]:
        return self.base.loc, self.base.scale, self.low, self.high

    def tensors(self) -> list[Tensor]:
        return [value for value in self.parameters if isinstance(value, Tensor)]

    def ends(self) -> Ends | None:
        """Kept while the parameters have the same values. Measuring them takes two host reads."""
        if forward_ad._current_level >= 0 or under_torch_func():
            return None
        tensors = [v.detach() if v.requires_grad else v for v in self.tensors()]
        kept, now = self._kept, torch.stack(torch.broadcast_tensors(*tensors))
        if not (kept and kept[0].is_inference() == now.is_inference() and kept[0].equal(now)):
            kept = self._kept = now, self._measure(*now.to(WORK).unbind()) if now.numel() else None
        return kept[1]

    def _measure(self, loc: Tensor, scale: Tensor, *edges: Tensor) -> Ends | None:
        low = edges[0] if isinstance(self.low, Tensor) else self.low
        high = edges[-1] if isinstance(self.high, Tensor) else self.high
        against = torch.stack([loc - low, loc - high]).div_(scale).clamp_(-ENDLESS, ENDLESS)
        along = against.neg()
        side, z = along.sum(0), torch.maximum(along, against.flip(0))
        depth = z[0].max().item()
        if not depth <= self.tails.reach:
            return None
        near, far = self.tails.log_tail(z, depth > self.tails.shallow).unbind()
        share = far.sub_(near).expm1_()
        least = -torch.maximum(share, scale.sign().neg_()).max().item()
        if not least > _NARROW:
            return None
        return Ends(loc, scale.copysign(side), z, near, share, depth, least)

    def draw(self, shape: Sequence[int], generator: Generator) -> Tensor | None:
        ends = self.ends()
        if ends is None or not torch.is_grad_enabled():
            return ends and self.drawn(ends, shape, generator)[0]
        return _Draw.apply(self, ends, shape, generator, *self.parameters)

    def drawn(self, ends: Ends, shape: Sequence[int], generator: Generator) -> tuple[Tensor, ...]:
        """With their levels, and in standard units."""
        level = uniform(shape, ends.loc.device, generator)
        log_tail = (level * ends.share).log1p_().add_(ends.log_tail)
        z = self.tails.inverse(log_tail, ends.depth > self.tails.shallow).clamp_(*ends.z.unbind())
        return self.confine(torch.addcmul(ends.loc, ends.step, z).to(self.base.loc.dtype)), level, z

    def log_prob(self, value: Tensor) -> Tensor | None:
        ends = self.ends()
        return None if ends is None else _LogProb.apply(self, ends, value, *self.parameters)

    def plain_log_prob(self, value: Tensor, parameters: Sequence[Any] | None = None) -> Tensor:
        """With no branch or backward of its own: for `vmap`, compilers and second derivatives."""
        parameters = parameters or self.parameters
        loc, scale, _, log_mass = self._standardised(parameters)
        inside = _inside(value, *parameters[2:])
        z = (torch.where(inside, value, loc) - loc) / scale
        log_prob = self.tails.kernel(z) + self.tails.log_height - scale.log() - log_mass
        dtype = torch.promote_types(parameters[0].dtype, value.dtype)
        return torch.where(inside, log_prob, -math.inf).to(dtype)

    def _standardised(self, parameters: Sequence[Any]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The location, the scale, the two ends and the log mass, all differentiable."""
        tails, loc, scale = self.tails, parameters[0].to(WORK), parameters[1].to(WORK)
        edges = torch.stack(
            torch.broadcast_tensors(*(widened(e) + torch.zeros_like(loc) for e in parameters[2:]))
        )
        z = ((edges.clamp(-ENDLESS, ENDLESS) - loc) / scale).clamp(-ENDLESS, ENDLESS)
        mirrored = torch.where(z.sum(0) < 0, -z.flip(0), z)
        endless = mirrored.abs() > ENDLESS**0.5
        logs = tails.log_tail(mirrored.masked_fill(endless, 0.0), deep=True)
        near, far = logs[0].masked_fill(endless[0], 0.0), logs[1].masked_fill(endless[1], -math.inf)
        narrow = far - near > -_NARROW
        wide = near + (-(far - near).masked_fill(narrow, -1.0).expm1()).log()
        first = z[0].masked_fill(~narrow, 0.0)
        width = (edges.masked_fill(~narrow, 0.0).diff(dim=0)[0] / scale).masked_fill(~narrow, 1.0)
        nodes = [tails.kernel(first + width * (0.5 + side / 12**0.5)) for side in (-1, 1)]
        gauss = torch.logaddexp(*nodes) + (width / 2).log() + tails.log_height
        return loc, scale, z, torch.where(narrow, gauss, wide)

    def moments(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """The mean, the variance and the entropy, in float64."""
        ends = self.ends()
        if ends is None or ends.depth > _MOMENTS_REACH or ends.least < _MOMENTS_NARROW:
            return None
        loc, scale, z, log_mass = self._standardised(self.parameters)
        log_unit = self.tails.log_height - log_mass
        found = self.tails.moments(z, (self.tails.kernel(z) + log_unit).exp())
        if found is None:
            return None
        mean, square, kernel = found
        return loc + scale * mean, scale**2 * (square - mean**2), scale.log() - log_unit - kernel

    def mode(self) -> Tensor:
        return self.base.loc.clamp(min=self.low).clamp(max=self.high)

    def confine(self, x: Tensor) -> Tensor:
        low, high = (
            edge if isinstance(edge, Tensor) else round_inward(edge, direction, x.dtype, False)
            for edge, direction in ((self.low, 1), (self.high, -1))
        )
        return x.clamp_min_(low).clamp_max_(high)


def _inside(value: Tensor, low: Edge, high: Edge) -> Tensor:
    value = value.to(WORK)
    return ~((value < low) | (value > high))  # a NaN is to stay one


def _by_parameter(
    ends: Ends, by_z: Tensor, shift: Tensor, stretch: Tensor, wanted: Sequence[bool]
) -> list[Any]:
    """For loc, scale, low and high, from the gradients for the nearer and the farther end.

    `shift` and `stretch` are those for loc and for the signed scale, with the ends moving along.
    """
    mirrored = ends.step < 0 if wanted[2] or wanted[3] else None
    return [
        shift - by_z.sum(0) if wanted[0] else None,
        (stretch - (by_z * ends.z).sum(0)) * ends.step.sign() if wanted[1] else None,
        *(torch.where(mirrored, by_z[1 - k], by_z[k]) if wanted[2 + k] else None for k in (0, 1)),  # type: ignore[arg-type]
    ]


def _aligned(ends: Ends, like: Tensor) -> Ends:
    """So that the pair of ends broadcasts against `like`."""
    missing = like.dim() + 1 - ends.z.dim()
    return ends._replace(z=ends.z[(slice(None), *[None] * missing)]) if missing else ends


class _Draw(torch.autograd.Function):
    """At a fixed level u, z follows its ends by (1 - u) p(near) / p(z) and u p(far) / p(z)."""

    @staticmethod
    def forward(
        ctx: Any, road: ShortRoad, ends: Ends, shape: Any, generator: Generator, *parameters: Any
    ) -> Tensor:
        x, level, z = road.drawn(ends, shape, generator)
        ctx.found, ctx.parameters = (road.tails, ends, level, z), parameters
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        tails, ends, level, z = ctx.found
        ends, gradient = _aligned(ends, z), gradient.to(WORK)
        follows = (
            (tails.kernel(ends.z) - tails.kernel(z)).exp_().mul_(torch.stack([1 - level, level]))
        )
        found = _by_parameter(
            ends, follows * gradient, gradient, gradient * z, ctx.needs_input_grad[4:]
        )
        if torch.is_grad_enabled():
            held = [value for value in ctx.parameters if isinstance(value, Tensor)]
            message = "an implicit reparameterisation has first derivatives only."
            found = [part if part is None else refusing(part, held, message) for part in found]
        return None, None, None, None, *found


class _LogProb(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, road: ShortRoad, ends: Ends, value: Tensor, *parameters: Any) -> Tensor:
        inside = _inside(value, *parameters[2:])
        z = torch.where(inside, (value.to(WORK) - ends.loc) / ends.step, 0.0)
        log_unit = road.tails.log_height - ends.share.neg().log_().add_(ends.log_tail)
        ctx.found, ctx.inputs = (road, ends, inside, z, log_unit), (value, *parameters)
        log_prob = road.tails.kernel(z).add_(log_unit - ends.step.abs().log_())
        return torch.where(inside, log_prob, -math.inf).to(
            torch.promote_types(parameters[0].dtype, value.dtype)
        )

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        road, ends, inside, z, log_unit = ctx.found
        if torch.is_grad_enabled():
            # Views keep apart the inputs that are one tensor, or that derive from each other.
            inputs = [v.view_as(v) if isinstance(v, Tensor) else v for v in ctx.inputs]
            result = road.plain_log_prob(inputs[0], inputs[1:])
            tensors = [v if isinstance(v, Tensor) else gradient.detach() for v in inputs]
            return None, None, *gradients_of(result, tensors, gradient, create_graph=True)
        weight = torch.where(inside, gradient.to(WORK) / ends.step, 0.0)
        by_value = road.tails.slope(z).mul_(weight)
        heights = road.tails.kernel(ends.z).add_(log_unit).exp_()
        heights[1].neg_()
        batch = ends.step.shape
        total, shift, stretch = (
            t.sum_to_size(batch) for t in (weight, by_value, torch.addcmul(weight, by_value, z))
        )
        found = _by_parameter(ends, heights.mul_(total), -shift, -stretch, ctx.needs_input_grad[3:])
        return None, None, by_value if ctx.needs_input_grad[2] else None, *found
