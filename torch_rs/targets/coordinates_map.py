"""Maps from all of the reals onto a support, written so that their logarithms simplify."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_rs.families.family import Edge

LOG_LIMIT = 150.0  # of a logarithm or a logit, beyond which a hat reaches only if mass lies there
FAR_LOG_LIMIT = 1e7  # as it does for Gamma(0.001, 0.001)
REAL_LIMIT = 1e12  # standard deviations from the mode, beyond which no hat reaches


@dataclass(frozen=True)
class Sides:
    """Which coordinates of a box have a lower end, and which an upper one."""

    has_low: Tensor
    has_high: Tensor

    @property
    def in_logs(self) -> Tensor:
        return self.has_low | self.has_high

    @cached_property
    def _kinds(self) -> list[tuple[str, Tensor, bool]]:
        """Those that occur, with their coordinates, and whether these are all."""
        both = self.has_low & self.has_high
        kinds = {
            "both": both,
            "low": self.has_low & ~both,
            "high": self.has_high & ~both,
            "neither": ~self.in_logs,
        }
        return [
            (kind, chosen, bool(chosen.all())) for kind, chosen in kinds.items() if chosen.any()
        ]

    def forward(self, u: Tensor, low: Edge, high: Edge) -> tuple[Tensor, Tensor]:
        """The point, and the log Jacobian of each coordinate. It branches on the sides alone."""
        x: Any = 0.0
        change: Any = 0.0
        for kind, chosen, alone in self._kinds:
            own, first, last = u, low, high
            if not alone:  # the others get harmless values, and a weight of 0
                own = u * chosen
                first, last = (
                    torch.where(chosen, end, spare) for end, spare in ((low, 0.0), (high, 1.0))
                )
            if kind == "both":
                width = torch.as_tensor(last - first, device=u.device)
                point = first + width * own.sigmoid()
                log_slope = width.log() + logsigmoid(own) + logsigmoid(-own)
            elif kind == "neither":
                point, log_slope = own, torch.zeros_like(own)
            else:
                point, log_slope = first + own.exp() if kind == "low" else last - own.exp(), own
            if alone:
                return point, log_slope
            x, change = x + point * chosen, change + log_slope * chosen
        return x, change

    def inverse(self, x: Tensor, low: Edge, high: Edge) -> Tensor:
        above = torch.where(self.has_low, x - low, 1.0).clamp(min=math.exp(-700)).log()
        below = torch.where(self.has_high, high - x, 1.0).clamp(min=math.exp(-700)).log()
        return torch.where(
            self.has_high & ~self.has_low, below, torch.where(self.in_logs, above - below, x)
        )


def simplex_logs(u: Tensor) -> Tensor:
    """Each coordinate is the logit of a share of what is left, centred so that 0 gives even ones.

    Under a Dirichlet those are independent, so a small share makes no slanted ridge.
    """
    logits = u - _later(u).log()
    none = torch.zeros_like(u[..., :1])
    left = torch.cat([none, logsigmoid(-logits).cumsum(-1)], -1)
    return torch.cat([logsigmoid(logits), none], -1) + left


def onto_simplex(u: Tensor) -> tuple[Tensor, Tensor]:
    """The point and the log Jacobian."""
    logs = simplex_logs(u)
    return logs.exp(), logs.sum(-1)


def from_log_weights(logs: Tensor) -> Tensor:
    """The coordinates of the point that is proportional to their exponentials."""
    rest = logs.flip(-1).logcumsumexp(-1).flip(-1)[..., 1:]
    return logs[..., :-1] - rest + _later(rest).log()


def from_simplex(x: Tensor) -> Tensor:
    return from_log_weights(x.clamp(min=math.exp(-700)).log())


def _later(u: Tensor) -> Tensor:
    return torch.arange(u.shape[-1], 0, -1, dtype=u.dtype, device=u.device)
