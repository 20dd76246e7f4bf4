"""Grids below their critical temperature, and small models whose chains are slow."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import coo_array, csgraph

import torch_rs as rs
from tests.chains.laws import Law, grid_matrix, torus_correlation
from tests.harness import assert_close, assert_mean
from torch_rs.chains import routes
from torch_rs.chains.clusters import cluster_roots
from torch_rs.chains.duality import DualStage
from torch_rs.engine import limits

T = torch.tensor
NO_LIST = pytest.mark.usefixtures("no_list")


@given(st.lists(st.tuples(st.integers(0, 29), st.integers(0, 29)), max_size=40))
def test_clusters_are_scipys(edges):
    ends = np.array(edges, dtype=int).reshape(-1, 2).T
    labels = csgraph.connected_components(coo_array((ends[0] + 1, ends), (30, 30)), False)[1]
    least = np.unique(labels, return_index=True)[1]
    assert cluster_roots(30, *T(ends)).tolist() == least[labels].tolist()


@NO_LIST
@pytest.mark.parametrize(
    ("rows", "cols", "periodic", "coupling"),
    [
        *((4, 4, True, coupling) for coupling in (0.45, 0.6, 1.0, -0.6)),
        *((3, 4, False, coupling) for coupling in (0.5, -0.7)),
        *((*shape, True, 0.6) for shape in ((2, 3), (3, 3), (1, 5), (2, 1))),
        *((*shape, False, 0.6) for shape in ((5, 1), (2, 2))),
    ],
)
def test_small_grids(rows, cols, periodic, coupling):
    draws = rs.Fill(rs.Ising.grid(rows, cols, coupling, periodic=periodic)).sample((30_000,))
    Law.of_spins(coupling * grid_matrix(rows, cols, periodic), np.zeros(rows * cols)).check(draws)


@NO_LIST
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(("coupling", "size"), [(0.7, 0.1), (-0.7, 0.1), (0.7, 0.4)])
def test_fields_by_rejection(periodic, coupling, size, monkeypatch):
    monkeypatch.setattr(routes, "_DUAL_STEPS", 0)  # so that the chain hands over at once
    fields = size * (torch.randn(2, 4) + 0.5)
    draws = rs.Fill(rs.Ising.grid(2, 4, coupling, fields, periodic)).sample((30_000,))
    Law.of_spins(coupling * grid_matrix(2, 4, periodic), fields.flatten()).check(draws)


@NO_LIST
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("size", [0.0, 0.2])
def test_cold_potts_grids(periodic, size):
    fields = size * torch.randn(2, 3, 3)
    draws = rs.Fill(rs.Potts.grid(2, 3, 1.6, 3, periodic, fields=fields)).sample((30_000,))
    Law(1.6 * grid_matrix(2, 3, periodic), fields.view(6, 3)).check(draws)


def test_a_batch_spans_the_transition():
    couplings = [0.3, math.asinh(1) / 2 + 1e-4, 0.6, -0.6, 1.0]
    spins = rs.Fill(rs.Ising.grid(8, 8, T(couplings), periodic=True)).sample((600,))
    bonds = (spins * (spins.roll(1, -1) + spins.roll(1, -2))).mean((-1, -2)) / 2
    assert_mean(bonds, [math.copysign(torus_correlation(8, abs(j)), j) for j in couplings])


def test_yangs_magnetisation_with_either_sign():
    means = rs.Fill(rs.Ising.grid(64, 64, 0.6, periodic=True)).sample((100,)).mean((1, 2))
    assert_mean(means.abs(), 0.9736, sees=0.004)
    assert_mean(means > 0, 0.5)


@pytest.mark.parametrize("coupling", [30.0, 1e4])
def test_frozen_grids(coupling):
    assert (rs.Fill(rs.Ising.grid(5, 6, coupling)).sample((9,)).mean((1, 2)).abs() == 1).all()


def test_any_field_on_a_cold_grid():
    fields = T([0.0, 0.002, -0.05, 2.0])
    means = rs.Fill(rs.Ising.grid(8, 8, 1.0, fields, periodic=True)).sample((1000,)).mean((2, 3))
    assert_close(means.mean(0), (64 * fields).tanh(), atol=0.13)  # as for one big spin; 4 errors


@NO_LIST
def test_weights_and_gradients_keep_their_meaning():
    couplings, fields = T([0.2, 0.5]).requires_grad_(), 0.3 * torch.ones(2, 3)
    fields[0, 0] = -0.3
    sampler = rs.Fill(rs.Ising.grid(2, 3, couplings, fields, periodic=True))
    run = sampler.expand([3000, 2]).run(4)
    assert_close(run.weights.sum(0), np.full((3000, 2), 4))
    assert run.acceptance_rate[:, 1].mean() < 0.9

    def means(shift):
        laws = (
            Law.of_spins((j + shift) * grid_matrix(2, 3, True), fields.flatten())
            for j in (0.2, 0.5)
        )
        return np.array([law.probs @ (2 * law.states - 1).sum(1) for law in laws])

    weighted = run.expectation(lambda s: s.sum((-1, -2)))
    assert_mean(weighted, means(0))
    assert weighted[:, 1].var() < run.samples.sum((-1, -2)).mean(0)[:, 1].var()
    estimates = (sampler.run(500).expectation(lambda s: s.sum((-1, -2))).sum() for _ in range(12))
    slopes = torch.stack([torch.autograd.grad(own, couplings)[0] for own in estimates])
    assert_mean(slopes, (means(1e-4) - means(-1e-4)) / 2e-4)


@NO_LIST
def test_cold_draws_at_a_limit_of_steps_are_exact():
    with pytest.raises(rs.BudgetError) as caught:
        rs.Fill(rs.Ising.grid(3, 3, 0.6, periodic=True), initial_steps=2, max_steps=4).sample(
            (100_000,)
        )
    error = caught.value
    assert 0.05 < error.done.double().mean() < 0.95
    Law.of_spins(0.6 * grid_matrix(3, 3, True), np.zeros(9)).check(error.samples[error.done])


@NO_LIST
def test_the_duals_draws_outlive_the_time_limit(monkeypatch):
    clock, count = [0.0], limits.Watch.count

    def late(self, *args):
        clock[0] += 99
        count(self, *args)

    monkeypatch.setattr(limits.time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(limits.Watch, "count", late)
    with pytest.raises(rs.BudgetError, match="did not finish in 9 s") as caught:
        rs.Fill(rs.Ising.grid(3, 3, 0.6), max_seconds=9).sample((100_000,))
    error = caught.value
    assert error.done.sum() > 10_000
    Law.of_spins(0.6 * grid_matrix(3, 3, False), np.zeros(9)).check(error.samples[error.done])


def test_hot_grids_build_no_dual(monkeypatch):
    monkeypatch.delattr(DualStage, "advance")
    monkeypatch.setattr(DualStage, "propose", None)
    assert rs.Fill(rs.Ising.grid(6, 6, 0.3)).sample().shape == (6, 6)


@settings(max_examples=8)
@given(st.integers(2, 7), st.sampled_from([None, 1]), st.integers(0, 999))
def test_small_glasses_come_from_a_list(sites, steps, seed):
    torch.manual_seed(seed)
    half, fields = 2 * torch.randn(2, sites, sites).triu(1), torch.randn(sites)
    draws = rs.Fill(rs.Ising(half + half.mT, fields), initial_steps=steps).sample((5000,))
    for place in range(2):
        Law.of_spins((half + half.mT)[place], fields).check(draws[:, place])


def test_a_list_gives_the_energy_to_one_percent():
    couplings = -0.4 * (1 - torch.eye(5))
    law = Law.of_spins(couplings, np.zeros(5))
    draws = rs.Fill(rs.Ising(couplings), max_steps=1).sample((400_000,))
    assert_mean(law.logs[law.codes(draws)], law.probs @ law.logs, sees=0.01)


def test_twenty_frustrated_spins():
    half = torch.randn(20, 20).triu(1)
    sampler = rs.Fill(rs.Ising(half + half.T))
    Law.of_spins(half + half.T, np.zeros(20)).check(sampler.sample((20_000,)))
    assert sampler.run(3).weights.sum() == 3
