"""The bounds on complex discs, which the proof of a quadrature rests on. SciPy judges."""

import numpy as np
import pytest
import torch
from scipy import special
from torch.nn.functional import softplus

from torch_rs.program.builder import Builder
from torch_rs.program.lowering import lower
from torch_rs.recording.recorder import record


def continued(log):
    """A logarithm's branch that follows each ray from the centre, along the first dimension."""
    return log.real + 1j * np.unwrap(log.imag, axis=0)


def soft(z):
    right = z[:1].real > 0
    return continued(np.log(1 + np.exp(np.where(right, -z, z)))) + np.where(right, z, 0)


FUNCTIONS = {
    "exp": (torch.exp, np.exp),
    "expm1": (torch.expm1, np.expm1),
    "log": (torch.log, np.log),
    "log1p": (torch.log1p, lambda z: np.log(1 + z)),
    "abs": (torch.abs, lambda z: z * np.sign(z[:1].real)),
    "softplus": (softplus, soft),
    "sigmoid": (torch.sigmoid, lambda z: 1 / (1 + np.exp(-z))),
    "tanh": (torch.tanh, np.tanh),
    "atan": (torch.atan, lambda z: np.arctan(z[:1]) + np.arctan((z - z[:1]) / (1 + z * z[:1]))),
    "erf": (torch.erf, special.erf),
    "erfc": (torch.erfc, special.erfc),
    "log_ndtr": (torch.special.log_ndtr, lambda z: continued(special.log_ndtr(z))),
    "lgamma": (torch.lgamma, special.loggamma),
    "log_i0": (lambda x: x.i0().log(), lambda z: continued(np.log(special.iv(0, z)))),
    "sin": (torch.sin, np.sin),
    "cos": (torch.cos, np.cos),
    "product": (lambda x: x.sin() * (x - 1), lambda z: np.sin(z) * (z - 1)),
    "scaled square": (lambda x: (x - 1) ** 2 / x.exp(), lambda z: (z - 1) ** 2 * np.exp(-z)),
    "logsumexp": (
        lambda x: torch.logaddexp(-(x**2), x - 3),
        lambda z: soft(-(z**2) - z + 3) + z - 3,
    ),
    "rise": (
        lambda x: (x + 2.5).lgamma() - x.lgamma(),
        lambda z: special.loggamma(z + 2.5) - special.loggamma(z),
    ),
    "rise of exp": (
        lambda x: (x.exp() + 2).lgamma() - x.exp().lgamma(),
        lambda z: z + soft(z),
    ),
    "scaled softplus": (lambda x: -(x / 9).exp() * softplus(x), lambda z: -np.exp(z / 9) * soft(z)),
    "index": (
        lambda x: torch.cat([x.sin(), x * x], -1).gather(-1, (x > 1).long()),
        lambda z: np.where(z[:1].real > 1, z * z, np.sin(z)),
    ),
    "maximum": (lambda x: x.square().clamp(min=4), lambda z: np.where(abs(z[:1]) > 2, z * z, 4)),
    "where": (
        lambda x: torch.where(x > 1, x.sin(), x.floor()),
        lambda z: np.where(z[:1].real > 1, np.sin(z), np.floor(z[:1].real)),
    ),
    **{f"power {p}": (lambda x, p=p: x**p, lambda z, p=p: z**p) for p in (2, 3, -1, -2, 0.3, 2.5)},
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_stays_within_its_bound_of_its_tangent(name):
    ours, analytic = FUNCTIONS[name]
    box = torch.full((1, 1), 1e3, dtype=torch.float64)
    build = Builder(-box, box)
    program = build.finished(lower(record(ours, [box[0] / 1e3]), build, build.unknown)[0])
    centre = (3.5 * (2 * torch.rand(600, 1, dtype=torch.float64) - 1)).sinh()
    radius = 10 ** (3 * torch.rand_like(centre) - 2)
    rest = program.rest_on_disc(centre, radius, centre - radius / 2, centre + radius / 2)
    kept = (rest < 1e6) & program(centre).isfinite()
    assert kept.sum() > 100
    c, r = (part[kept, 0].cpu().numpy() for part in (centre, radius))
    moves = (
        np.linspace(0, 1, 60)[:, None, None] * np.exp(1j * np.linspace(0, np.pi, 13))[:, None] * r
    )
    with np.errstate(over="ignore"):
        values = analytic(c + moves)
    x = centre[kept].requires_grad_()
    slope = torch.autograd.grad(ours(x).sum(), x)[0][:, 0].cpu().numpy()
    found = abs(values - values[:1] - slope * moves).max((0, 1))
    assert (found <= rest[kept].cpu().numpy() + 1e-8 * (1 + abs(values[0, 0]))).all()
