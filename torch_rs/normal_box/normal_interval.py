"""The standard normal between two ends, however far out or close together."""

from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import ENDLESS
from torch_rs.families.closed_tails import NormalTails

_TAILS = NormalTails()
_NARROW = 1e-4  # below this share of its tail, the density on an interval is linear to 1e-8


def log_bell(z: Tensor) -> Tensor:
    return _TAILS.kernel(z) + _TAILS.log_height


class NormalInterval:
    """Without a graph. Inside, it is mirrored so that the nearer end comes first."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.side = torch.ones_like(low).copysign_(low + high)
        self.near, self.far = (
            low.maximum(-high).clamp_(min=-ENDLESS),
            high.maximum(-low).clamp_(max=ENDLESS),
        )
        self._deep = self.near.max().item() > _TAILS.shallow
        self.log_near = _TAILS.log_tail(self.near, self._deep)
        self.share = self._share_below(self.far)
        self.log_mass = self.share.log() + self.log_near
        self._narrow = None if self.share.min().item() > _NARROW else self.share <= _NARROW
        if self._narrow is not None:
            self._width, self._middle = self.far - self.near, (self.near + self.far) / 2
            self.log_mass = self._or_narrow(
                self.log_mass, log_bell(self._middle) + self._width.log()
            )

    def _share_below(self, z: Tensor) -> Tensor:
        """Of the tail beyond the nearer end. `erfc` is slow where it underflows."""
        z = z if self._deep else z.clamp(max=_TAILS.shallow + 7)
        return _TAILS.log_tail(z, self._deep).sub_(self.log_near).expm1_().neg_()

    def _or_narrow(self, wide: Tensor, narrow: Tensor) -> Tensor:
        assert self._narrow is not None
        return torch.where(self._narrow, narrow, wide)

    def _mirrored(self, level: Tensor) -> Tensor:
        return (level - 0.5).mul(self.side).add_(0.5)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean, and a variance that is accurate to 1e-3 of the base's."""
        near, far, width = self.near, self.far, self.far - self.near
        height, fall = (log_bell(near) - self.log_mass).exp_(), width * (near + far) / -2
        mean = -height * fall.expm1()
        mean = mean if self._narrow is None else self._or_narrow(mean, self._middle)
        mean = mean.clamp(near, far)
        variance = 1 - height * (mean - near + (far - mean) * fall.exp())
        most = (width.square() / 12).minimum(near.clamp(min=1) ** -2)
        return mean * self.side, variance.clamp_(min=0).minimum(most)

    def quantile(self, level: Tensor) -> Tensor:
        level = self._mirrored(level).clamp_(2.0**-53, 1 - 2.0**-53)
        z = _TAILS.inverse((level * -self.share).log1p_().add_(self.log_near), self._deep)
        if self._narrow is not None:
            bend = self._middle * self._width * level * (1 - level) / 2
            z = self._or_narrow(z, self.near + self._width * (level - bend))
        return z.clamp_(self.near, self.far).mul_(self.side)

    def level(self, z: Tensor) -> Tensor:
        z = z * self.side
        level = self._share_below(z) / self.share
        if self._narrow is not None:
            level = self._or_narrow(level, (z - self.near) / self._width)
        return self._mirrored(level.nan_to_num_(0.5).clamp_(0, 1))


def pulls(low: Tensor, high: Tensor, z: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """The derivatives of the quantile z at a fixed level, in the two ends."""
    return tuple(  # type: ignore[return-value]
        ((z - end) * (z + end) / 2).clamp(-700, 700).exp() * share
        for end, share in ((low, 1 - level), (high, level))
    )


def heights(low: Tensor, high: Tensor, log_mass: Tensor) -> tuple[Tensor, Tensor]:
    """The truncated density at the two ends."""
    return tuple((log_bell(end) - log_mass).clamp(min=-700).exp() for end in (low, high))  # type: ignore[return-value]


class Quantile(torch.autograd.Function):
    """The quantile and the log mass, with derivatives of any order in the ends."""

    @staticmethod
    def forward(low: Tensor, high: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        interval = NormalInterval(low, high)
        return interval.quantile(level), interval.log_mass

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs, *output)

    @staticmethod
    def backward(ctx: Any, by_z: Tensor, by_mass: Tensor) -> tuple[Tensor, Tensor, None]:
        low, high, level, z, log_mass = ctx.saved_tensors
        pull, height = pulls(low, high, z, level), heights(low, high, log_mass)
        return by_z * pull[0] - by_mass * height[0], by_z * pull[1] + by_mass * height[1], None
