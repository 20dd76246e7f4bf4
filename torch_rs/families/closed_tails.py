"""Symmetric families whose truncations have closed forms at any depth. All are standardised."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

_ROOT_HALF = math.sqrt(0.5)


class Tails(ABC):
    """A family opts into the short road with one of these. `deep` means beyond `shallow`."""

    log_height: float
    shallow = math.inf
    reach = 1e6  # beyond it, cancellation spoils the gradients

    @abstractmethod
    def kernel(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def slope(self, z: Tensor) -> Tensor:
        """Of the kernel."""

    @abstractmethod
    def log_tail(self, z: Tensor, deep: bool) -> Tensor:
        """The log of the mass above z."""

    @abstractmethod
    def inverse(self, log_tail: Tensor, deep: bool) -> Tensor: ...

    def moments(self, ends: Tensor, heights: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        """The means of z, z² and the kernel, from the two ends and the densities at them."""
        return None


class NormalTails(Tails):
    log_height, shallow, reach = -0.5 * math.log(2 * math.pi), 30.0, 500.0

    def kernel(self, z: Tensor) -> Tensor:
        return (z * z).mul_(-0.5)

    def slope(self, z: Tensor) -> Tensor:
        return -z

    def log_tail(self, z: Tensor, deep: bool) -> Tensor:
        if not deep:
            return z.mul(_ROOT_HALF).erfc_().mul_(0.5).log_()
        near = (z.clamp(max=self.shallow) * _ROOT_HALF).erfc().mul(0.5).log()
        return torch.where(z > self.shallow, self._far_tail(z.clamp(min=self.shallow)), near)

    def _far_tail(self, z: Tensor) -> Tensor:
        """The asymptotic series, to 2e-14. torch's `log_ndtr` is slower, and `vmap` lacks it."""
        square = z * z
        w = square.reciprocal()
        series = 1 + w * (w * (3 + w * (w * (105 - 945 * w) - 15)) - 1)
        return (series / z).log() - square / 2 + self.log_height

    def inverse(self, log_tail: Tensor, deep: bool) -> Tensor:
        z = torch.special.ndtri(log_tail.exp()).neg_()
        if not deep:
            return z
        places = (log_tail < -450).flatten().nonzero()[:, 0]
        level = log_tail.take(places)
        far = (-2 * level - (-4 * math.pi * level).log()).sqrt()
        for _ in range(2):  # Newton's method, from an error below 1e-3
            far = far + (self._far_tail(far) - level) / (far + far.reciprocal())
        return z.put_(places, far)

    def moments(self, ends: Tensor, heights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        square = 1 + ends[0] * heights[0] - ends[1] * heights[1]
        return heights[0] - heights[1], square, -square / 2


class LaplaceTails(Tails):
    log_height = -math.log(2)

    def kernel(self, z: Tensor) -> Tensor:
        return -z.abs()

    def slope(self, z: Tensor) -> Tensor:
        return -z.sign()

    def log_tail(self, z: Tensor, deep: bool) -> Tensor:
        return torch.where(z > 0, self.log_height - z, (-0.5 * z.clamp(max=0).exp()).log1p())

    def inverse(self, log_tail: Tensor, deep: bool) -> Tensor:
        above = self.log_height - log_tail
        return torch.where(above > 0, above, (-2 * log_tail.expm1()).log())


class CauchyTails(Tails):
    log_height = -math.log(math.pi)

    def kernel(self, z: Tensor) -> Tensor:
        return -(z * z).log1p()

    def slope(self, z: Tensor) -> Tensor:
        return -2 * z / (1 + z * z)

    def log_tail(self, z: Tensor, deep: bool) -> Tensor:
        return torch.atan2(torch.ones_like(z), z).log() + self.log_height

    def inverse(self, log_tail: Tensor, deep: bool) -> Tensor:
        return (math.pi * log_tail.exp()).tan().reciprocal()
