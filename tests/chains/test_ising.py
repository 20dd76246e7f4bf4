import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_rs as rs
from tests.harness import (
    DRAWS,
    SHARES,
    array,
    assert_close,
    assert_counts,
    assert_mean,
    spin_codes,
    spin_law,
)

T = torch.tensor
pytestmark = pytest.mark.usefixtures("no_list")


def ring(sites, coupling):
    return coupling * (torch.eye(sites).roll(1, 0) + torch.eye(sites).roll(-1, 0))


def neighbour_correlation(spins):
    return (spins * (spins.roll(1, -1) + spins.roll(1, -2))).mean((-1, -2)) / 2


def assert_exact(sampler, couplings, fields):
    draws, law = sampler.sample((SHARES,)), spin_law(couplings, fields)
    assert_counts(spin_codes(draws), law)
    # With many states a chi-square test is blunt, so we also look at each spin and at the energy.
    spins, sites = array(draws).reshape(SHARES, -1), len(couplings)
    states = 2.0 * (np.arange(2**sites)[:, None] >> np.arange(sites) & 1) - 1
    assert_mean(spins, law @ states)
    drawn, listed = ((s @ array(couplings) * s).sum(1) for s in (spins, states))
    assert_mean(drawn, law @ listed)
    assert_close(sampler.log_prob(draws[:9]).exp(), law[spin_codes(draws[:9])], rtol=1e-4)


@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
def test_the_ring(layout):
    sampler = rs.Fill(rs.Ising(layout(ring(4, 0.5))))
    spins = sampler.sample((SHARES,))
    assert_close(sampler.log_normalizer.exp(), 27.048783)
    assert_mean(spins[:, 0] * spins[:, 1], 0.536344, sees=0.02)
    assert_mean(spins.sum(1).abs() == 4, 0.546350, sees=0.02)


def test_the_frustrated_triangle():
    spins = rs.Fill(rs.Ising(torch.eye(3) - 1)).sample((2 * DRAWS,))
    assert_mean((spins * spins.roll(1, 1)).mean(1), -0.325242, sees=0.02)


@pytest.mark.parametrize(
    ("side", "coupling", "count", "correlation", "log_z"),
    [
        (4, 0.3, 80_000, 0.422027, 12.785523),
        (8, 0.4, 9000, 0.611160, 56.599389),
        (16, 0.3, 3000, 0.352266, 202.383232),
        (16, 0.4, 3500, 0.565659, 225.228847),
    ],
)
def test_tori(side, coupling, count, correlation, log_z):
    sampler = rs.Fill(rs.Ising.grid(side, side, coupling, periodic=True))
    assert_mean(neighbour_correlation(sampler.sample((count,))), correlation, sees=0.02)
    if side == 4:
        assert_close(sampler.log_normalizer, log_z)
        return
    with pytest.warns(UserWarning, match="standard error") as caught:
        estimate = sampler.log_normalizer
    error = float(str(caught[0].message).split("error of ")[1].split(". ")[0])
    assert error < 0.15
    assert_close(estimate, log_z, atol=4 * error)


@settings(max_examples=12)
@given(st.integers(1, 6), st.booleans(), st.sampled_from([1, 2, 5]), st.integers(0, 999))
def test_random_graphs_from_short_paths(sites, mixed, steps, seed):
    torch.manual_seed(seed)
    half = ((torch.rand(sites, sites) - mixed / 2) * (torch.rand(sites, sites) < 0.6)).triu(1) * 0.8
    couplings, fields = half + half.T, torch.randn(sites) / 2
    assert_exact(rs.Fill(rs.Ising(couplings, fields), initial_steps=steps), couplings, fields)


@pytest.mark.parametrize(
    ("rows", "cols", "periodic"), [(3, 3, True), (2, 3, True), (1, 5, True), (2, 4, False)]
)
@pytest.mark.parametrize("coupling", [0.25, -0.25])
def test_small_grids_with_a_field_at_each_site(rows, cols, periodic, coupling):
    couplings, fields = torch.zeros(rows * cols, rows * cols), torch.randn(rows, cols) / 3
    for site in range(rows * cols):
        row, col = divmod(site, cols)
        for down, right in ((row + 1, col), (row, col + 1)):
            if periodic or (down < rows and right < cols):
                couplings[site, down % rows * cols + right % cols] += coupling
    sampler = rs.Fill(rs.Ising.grid(rows, cols, coupling, fields, periodic))
    assert_exact(sampler, couplings + couplings.T, fields.flatten())


def test_batched_parameters():
    couplings, fields = ring(5, T([0.6, -0.3, 0.0])[:, None, None]), torch.randn(2, 1, 5) / 2
    draws = rs.Fill(rs.Ising(couplings, fields)).sample((2 * DRAWS,))
    for first in range(2):
        for second in range(3):
            assert_counts(
                spin_codes(draws[:, first, second]), spin_law(couplings[second], fields[first, 0])
            )
    assert rs.Ising.grid(4, 4, 0.1, T([0.0, 1.0])).batch_shape == (2,)


def test_a_field_that_pins_a_spin():
    fields = T([500.0, -0.2, -500.0, 0.0])
    assert_exact(rs.Fill(rs.Ising(ring(4, 0.7), fields), initial_steps=1), ring(4, 0.7), fields)


def test_a_large_sparse_graph():
    sites = torch.arange(50_000)
    pairs = torch.stack([sites, sites.roll(1)])
    pairs = torch.cat([pairs, pairs.flip(0)], 1)
    couplings = torch.sparse_coo_tensor(pairs, torch.full((100_000,), -0.5), check_invariants=True)
    spins = rs.Fill(rs.Ising(couplings)).sample()
    assert_mean(spins * spins.roll(1), -math.tanh(0.5))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: rs.Ising(torch.stack([ring(4, 1.0), torch.ones(4, 4).triu()])),
            r"\(1,\).*not symmetric",
        ),
        (lambda: rs.Ising(torch.ones(3, 3).triu().to_sparse()), "not symmetric"),
        (lambda: rs.Ising(ring(4, math.nan)), "NaN"),
        (lambda: rs.Ising(torch.zeros(2, 3)), r"n, n"),
        (lambda: rs.Ising(ring(4, 1.0), torch.zeros(3)), "broadcast"),
        (lambda: rs.Ising.grid(2, 2, 0.1, math.nan), "field = NaN"),
        (lambda: rs.Ising.grid(0, 2, 0.1), "at least one row"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
