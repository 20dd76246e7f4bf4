"""Densities in unconstrained coordinates, made without a sampler."""

import torch

from tests.harness import double
from torch_rs.readers.log_factor import LogFactor
from torch_rs.targets.unconstrained import Unconstrained, reach_of


def problem(function, dimension, *args):
    """`function(x, *args)` is the log density of one point for one row of each of `args`."""
    size, start = len(args[0]) if args else 1, double([0.1] * dimension)
    factor = LogFactor(function, args, torch.Size([size]), start, "function")
    in_logs, recording = torch.zeros(dimension, dtype=torch.bool), factor.record(start)
    return Unconstrained(
        start.expand(size, -1),
        in_logs,
        factor.evaluator(recording),
        lambda: factor.program(recording, [end[0] for end in reach_of(in_logs)]),
        start.shape,
    )


def bell(x, centre, root):
    return -(root @ (x - centre)).square().sum() / 2


def regression(x, y):
    """A mean and a log scale, under standard normal priors."""
    return -((y - x[0]) ** 2 * (-2 * x[1]).exp() / 2 + x[1]).sum() - x.square().sum() / 2


def two_bells(x):
    return torch.logaddexp(-(x**2).sum() / 2, -((x - 9) ** 2).sum() * 2 + 1.0)
