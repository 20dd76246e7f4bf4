"""Maps from all of the reals onto a support, written so that their logarithms simplify."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_rs.families.family import Edge

LOG_LIMIT = 150.0  # of a logarithm or a logit, beyond which no proof reaches


@dataclass(frozen=True)
class Sides:
    """Which coordinates of a box have a lower end, and which an upper one."""

    has_low: Tensor
    has_high: Tensor

    @property
    def bent(self) -> Tensor:
        return self.has_low | self.has_high

    def forward(self, u: Tensor, low: Edge, high: Edge) -> tuple[Tensor, Tensor]:
        """The point, and the log Jacobian of each coordinate. It branches on the sides alone."""
        both = self.has_low & self.has_high
        kinds = {
            "both": both,
            "low": self.has_low & ~both,
            "high": self.has_high & ~both,
            "neither": ~self.bent,
        }
        x, change = torch.zeros_like(u), torch.zeros_like(u)
        for kind, chosen in kinds.items():
            if not chosen.any():
                continue
            own, first, last = u, low, high
            if not chosen.all():  # the others get harmless values, and a weight of 0
                own = u * chosen
                first, last = (
                    torch.where(chosen, end, spare) for end, spare in ((low, 0.0), (high, 1.0))
                )
            if kind == "both":
                width = torch.as_tensor(last - first, device=u.device)
                point = first + width * own.sigmoid()
                log_slope = width.log() + logsigmoid(own) + logsigmoid(-own)
            elif kind == "neither":
                point, log_slope = own, own * 0
            else:
                point, log_slope = first + own.exp() if kind == "low" else last - own.exp(), own
            if chosen.all():
                return point, log_slope
            x, change = x + point * chosen, change + log_slope * chosen
        return x, change

    def inverse(self, x: Tensor, low: Edge, high: Edge) -> Tensor:
        above = torch.where(self.has_low, x - low, 1.0).clamp(min=math.exp(-700)).log()
        below = torch.where(self.has_high, high - x, 1.0).clamp(min=math.exp(-700)).log()
        return torch.where(
            self.has_high & ~self.has_low, below, torch.where(self.bent, above - below, x)
        )


def onto_simplex(u: Tensor) -> tuple[Tensor, Tensor]:
    """From the log ratios to the last coordinate: the point and the log Jacobian."""
    logs = torch.cat([u, torch.zeros_like(u[..., :1])], -1).log_softmax(-1)
    return logs.exp(), logs.sum(-1)


def from_simplex(x: Tensor) -> Tensor:
    logs = x.clamp(min=math.exp(-700)).log()
    return logs[..., :-1] - logs[..., -1:]
