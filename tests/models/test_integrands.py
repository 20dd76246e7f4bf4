"""The groups' integrals, their planes and their draws, against quadrature in NumPy."""

import math

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special

from tests.harness import array, assert_close, assert_fits, double, grid_cdf
from torch_rs.engine.loop import inner_draws
from torch_rs.models.effects.areas import ERROR
from torch_rs.models.effects.draws import UnderTwoTangents
from torch_rs.models.effects.group_integrals import GroupIntegrals
from torch_rs.models.effects.integrands import LOSSES
from torch_rs.program.rules.curves import EXP, LOG_NDTR, SOFTPLUS

TWINS = {
    EXP: lambda x: np.exp(np.minimum(x, 600)),
    SOFTPLUS: lambda x: np.logaddexp(0, x),
    LOG_NDTR: lambda x: -special.log_ndtr(x),
}


class Group:
    """One of up to four rows, with any counts from none to all."""

    def __init__(self, seed, log_scale=None):
        random = np.random.default_rng(seed)
        self.curve, rows = list(TWINS)[seed % 3], random.integers(1, 5)
        self.r = random.normal(size=rows) * random.choice([1, 3, 12])
        self.c = np.ones(rows) if random.random() < 0.6 else np.exp(random.normal(size=rows))
        self.weight = np.ceil(np.exp(random.uniform(-3, 8, rows)))
        self.s = np.floor(self.weight @ self.c * random.choice([0, 0.01, 0.3, 0.5]))
        if self.curve is LOG_NDTR:
            self.s, self.c = 0.0, self.c * random.choice([-1, 1], rows)
        self.t = -2 * (random.uniform(-6, 6) if log_scale is None else log_scale)
        owner = torch.zeros(rows, dtype=torch.int64)
        self.rule = GroupIntegrals([LOSSES[self.curve]], [owner], double([1.0]))
        self.args = [
            double(np.reshape(x, (1, -1))) for x in (self.r, self.t, self.c, self.weight, self.s)
        ]

    def log_integrand(self, w):
        losses = TWINS[self.curve](self.r + np.multiply.outer(w, self.c)) @ self.weight
        return self.s * w - math.exp(self.t) * w * w / 2 - losses

    def grid(self):
        """Dense around the mode and each turn, out to where the integrand has vanished."""
        wide = np.sinh(np.linspace(-45, 45, 20_001)) * 1e-6
        best = self.log_integrand(wide).argmax()
        found = optimize.minimize_scalar(
            lambda w: -self.log_integrand(w),
            bounds=wide[[best - 1, best + 1]],
            options={"xatol": 1e-10},
        )
        steps = np.sinh(np.linspace(-45, 45, 1801)) * 1e-6
        grid = np.unique(np.add.outer([found.x, *(-self.r / self.c)], steps))
        inside = np.flatnonzero(self.log_integrand(grid) > -found.fun - 40)
        return grid[inside[0] - 1 : inside[-1] + 2], -found.fun

    def log_integral(self):
        (grid, top), (nodes, weights) = self.grid(), special.roots_legendre(24)
        half = np.diff(grid)[:, None] / 2
        values = np.exp(self.log_integrand(grid[:-1, None] + half * (1 + nodes)) - top)
        return top + math.log((values * half * weights).sum())


def test_the_reference_is_right():
    group = Group(1, 0.0)
    top = group.grid()[1]
    area = integrate.quad(
        lambda w: math.exp(group.log_integrand(w) - top), *group.grid()[0][[0, -1]]
    )
    assert_close(group.log_integral(), top + math.log(area[0]), 0, 1e-10)


@settings(max_examples=150)
@given(st.integers(0, 10**6))
@example(9356)  # the cliff of a probit with many trials
def test_an_integral_is_within_its_stated_error(seed):
    group = Group(seed)
    assert_close(group.rule.value(*group.args), group.log_integral(), 2e-14, ERROR)


@pytest.mark.slow
def test_thousands_are():
    for seed in range(3000):
        group = Group(seed, [None, None, 12.0, 22.0, -14.0][seed % 5])
        assert_close(group.rule.value(*group.args), group.log_integral(), 2e-14, ERROR)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([0.01, 0.5, 5.0, 300.0]))
def test_a_plane_lies_above_the_integral(seed, width):
    group, generator = Group(seed), torch.Generator().manual_seed(seed)
    r, t, *fixed = group.args
    low = t - width * torch.rand(1, 1, generator=generator)
    value = group.rule.value(*group.args)
    slopes, slack = group.rule.relax(
        double([1.0]), value, group.args, lambda: [None, (low, low + width)]
    )
    spreads = torch.logspace(-3, 2, 60)[:, None]
    others = r + spreads * torch.randn(60, r.shape[1], generator=generator)
    logs = low + width * torch.rand(60, 1, generator=generator).mul(1.2).sub(0.1).clamp(0, 1)
    plane = value + slack + (others - r) @ slopes[0].T + (logs - t) * slopes[1]
    values = group.rule.value(others, logs, *fixed)
    assert (values <= plane + 1e-7 * (1 + plane.abs()))[plane.isfinite()].all()
    assert width > 0.1 or slack < 1 + 1e-3 * value.abs()


@pytest.mark.parametrize("log_scale", [-8.0, 0.0, 3.0, 15.0])
@pytest.mark.parametrize("seed", range(9))
def test_an_effect_is_drawn_from_its_integrand(seed, log_scale):
    group = Group(seed, log_scale)
    stage = UnderTwoTangents(group.rule.integrands(group.args))
    assert stage.propose(None, 500, None).log_probability().exp().mean() > 0.2
    grid = group.grid()[0]
    grid = np.interp(np.linspace(0, len(grid) - 1, 20 * len(grid)), np.arange(len(grid)), grid)
    draws = inner_draws(stage, (100_000, 1), torch.device("cpu"), None)
    assert_fits(array(draws), grid_cdf(group.log_integrand, grid))


def test_absurd_operands_give_no_peak_and_a_nan_stays_one():
    for seed in range(12):
        group = Group(seed)
        r, _, c, weight, s = group.args
        shifts = double([-1e15, -1e6, 0, 1e6, 1e15]).repeat_interleave(6)[:, None]
        t = double([-1e6, -300, -30, 30, 300, 1e6]).repeat(5)[:, None]
        values = group.rule.value(r + shifts, t, c, weight, 0 * s) + t / 2
        assert (values <= math.log(2 * math.pi) / 2 + 1e-6).all()  # no likelihood is above 1
        assert group.rule.value(r + math.nan, t[2:3], c, weight, s).isnan().all()
