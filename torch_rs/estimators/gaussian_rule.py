"""The product paper's rule of thumb for the acceptance rate: its equations 6 and 7."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.families.multivariate import apply_matrix
from torch_rs.readers.parameters import Reader
from torch_rs.targets.assemble import Leaf


def gaussian_rate(factors: Sequence[Leaf], batch_shape: torch.Size, device: torch.device) -> Tensor:
    """The rate if each factor were the normal of its mean and covariance: `(size,)`."""
    read = Reader(batch_shape, check=False, device=device)
    means, covariances = [], []
    for leaf in factors:
        read.steps = leaf.steps
        mean, covariance = _moments(leaf.distribution, device)
        means.append(read.arrange(mean, 1, WORK)[:, 0].expand(-1, read.size, -1))
        covariances.append(read.arrange(covariance, 2, WORK)[:, 0].expand(-1, read.size, -1, -1))
    mean, covariance = torch.cat(means), torch.cat(covariances)
    known = (mean.isfinite().all(-1) & covariance.isfinite().all(-1).all(-1)).all(0)
    identity = torch.eye(mean.shape[-1], dtype=WORK, device=device)
    precision = torch.linalg.inv_ex(torch.where(known[:, None, None], covariance, identity)).inverse
    total = precision.sum(0)
    pull = apply_matrix(precision, mean).sum(0)
    centre = torch.linalg.solve_ex(total, pull[..., None]).result[..., 0]
    distance = ((mean - centre) * apply_matrix(precision, mean - centre)).sum((0, -1))
    log_rate = (precision.logdet().amax(0) - total.logdet() - distance) / 2
    return torch.where(known, log_rate.exp(), math.nan)


def _moments(distribution: Any, device: torch.device) -> tuple[Tensor, Tensor]:
    shape = (*distribution.batch_shape, distribution.event_shape.numel())
    try:
        mean = distribution.mean.reshape(shape)
        if hasattr(distribution, "covariance_matrix"):
            return mean.to(device), distribution.covariance_matrix.to(device)
        return mean.to(device), distribution.variance.reshape(shape).diag_embed().to(device)
    except (NotImplementedError, AttributeError):
        unknown = torch.full(shape, math.nan, device=device)
        return unknown, unknown.diag_embed()
