"""Both tails of some families in logs, as plain formulas that can be recorded and bounded."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.distributions as td
from torch import Tensor
from torch.nn.functional import logsigmoid, relu

from torch_rs.families.family import Function


class LogTails(NamedTuple):
    standardised: Callable[[Any, Tensor], Tensor]  # of the distribution and a point
    below: Function
    above: Function


def complement(log_mass: Tensor) -> Tensor:
    return (-log_mass.expm1()).log()


def _shifted(d: Any, x: Tensor) -> Tensor:
    return (x - d.loc) / d.scale


def _symmetric(standardised: Callable[[Any, Tensor], Tensor], below: Function) -> LogTails:
    return LogTails(standardised, below, lambda z: below(-z))


def _by_hazard(hazard: Callable[[Any, Tensor], Tensor]) -> LogTails:
    return LogTails(hazard, lambda h: complement(-h), torch.neg)


def _laplace(z: Tensor) -> Tensor:
    return (1 - (-relu(z)).exp() / 2).log() - relu(-z)


def _cauchy(z: Tensor) -> Tensor:
    far = (-1 / z.clamp(max=-1.0)).atan()
    return torch.where(z < -1, far, math.pi / 2 + z.clamp(min=-1.0).atan()).log() - math.log(
        math.pi
    )


_NORMAL = torch.special.log_ndtr
LOG_TAILS: dict[str, LogTails] = {  # by the name of a class of torch or Pyro
    "Normal": _symmetric(_shifted, _NORMAL),
    "LogNormal": _symmetric(lambda d, x: _shifted(d, x.log()), _NORMAL),
    "Logistic": _symmetric(_shifted, logsigmoid),
    "Laplace": _symmetric(_shifted, _laplace),
    "Cauchy": _symmetric(_shifted, _cauchy),
    "Exponential": _by_hazard(lambda d, x: d.rate * x),
    "Weibull": _by_hazard(lambda d, x: (d.concentration * (x.log() - d.scale.log())).exp()),
    "Gumbel": LogTails(lambda d, x: (-_shifted(d, x)).exp(), torch.neg, lambda h: complement(-h)),
    "HalfNormal": LogTails(
        lambda d, x: x / d.scale,
        lambda z: (z * math.sqrt(0.5)).erf().log(),
        lambda z: _NORMAL(-z) + math.log(2),
    ),
    "HalfCauchy": LogTails(
        lambda d, x: x / d.scale,
        lambda z: (z.atan() * (2 / math.pi)).log(),
        lambda z: _cauchy(-z) + math.log(2),
    ),
}


def log_tails_of(d: Any) -> LogTails | None:
    exact = isinstance(d, td.Distribution) and type(d).__module__.startswith(("torch.", "pyro."))
    return LOG_TAILS.get(type(d).__name__) if exact and "log_prob" not in vars(d) else None
