import numpy as np
import pytest
import torch

import torch_rs as rs
from tests.harness import (
    DRAWS,
    array,
    assert_close,
    assert_counts,
    assert_mean,
    double,
    spin_codes,
    spin_law,
)
from torch_rs.chains import coalescence

LADDER = [[0.7, 0.3, 0, 0], [0.2, 0.5, 0.3, 0], [0, 0.4, 0.5, 0.1], [0, 0, 0.3, 0.7]]
LAW = np.array([8, 12, 9, 3]) / 32


def ladder(**options):
    return rs.Fill(rs.FiniteChain(double(LADDER)), **options)


@pytest.mark.parametrize("steps", [3, 6])
def test_draws_that_finish_before_a_limit_are_exact(steps):
    """Coupling from the past, cut short like this, would favour the states that coalesce early."""
    with pytest.raises(rs.BudgetError, match="coalesce") as caught:
        ladder(initial_steps=3, max_steps=steps).sample((4 * DRAWS,))
    error = caught.value
    assert 0.02 < error.done.double().mean() < 0.8
    assert_counts(error.samples[error.done], LAW)


@pytest.mark.usefixtures("no_list")
def test_an_interrupted_ising_model_is_exact():
    couplings, fields = 0.5 * (1 - torch.eye(4)), torch.tensor([0.3, 0.0, -0.1, 0.2])
    with pytest.raises(rs.BudgetError) as caught:
        rs.Fill(rs.Ising(couplings, fields), initial_steps=1, max_steps=2).sample((4 * DRAWS,))
    assert_counts(spin_codes(caught.value.samples[caught.value.done]), spin_law(couplings, fields))


def test_a_chain_that_does_not_coalesce_ends_in_bounded_memory(monkeypatch):
    cold = rs.Ising(6 * (torch.eye(144).roll(1, 0) + torch.eye(144).roll(-1, 0)))
    with pytest.raises(rs.BudgetError, match="256 steps"):
        rs.Fill(cold, max_steps=256).sample((100_000,))
    monkeypatch.setattr(coalescence, "_PATH_BYTES", 20_000)
    with pytest.raises(rs.BudgetError, match="a longer path"):
        rs.Fill(cold, max_steps=10**9).sample()


def test_a_frustrated_element_does_not_hold_up_the_others():
    chain = rs.Ising.grid(7, 7, torch.tensor([0.1, -3.0, 3.0]), periodic=True)
    with pytest.raises(rs.BudgetError, match=r"up to 20 spins.*Ising.grid at any temp") as caught:
        rs.Fill(chain, max_steps=256).sample((100,))
    assert caught.value.elements == [(1,)]
    assert caught.value.done[:, ::2].all()


def test_estimated_probabilities_agree_with_the_exact_ones():
    steps, matrix = 5, np.array(LADDER)
    run = ladder(initial_steps=steps, num_imputations=8).run(DRAWS)
    power = np.linalg.matrix_power(matrix, steps)  # the chain is its own reversal
    exact = power[3, 0] * LAW / (LAW[0] * power[0])
    for state in range(4):
        assert_mean(run.accept_prob[:DRAWS][run.proposals[:DRAWS] == state], exact[state])


@pytest.mark.parametrize(("imputations", "count"), [(1, 2), (2, 2), (5, 7)])
def test_estimated_weights_are_unbiased(imputations, count):
    run = ladder(initial_steps=2, num_imputations=imputations).expand([DRAWS // 2]).run(count)
    assert_close(run.weights.sum(0), np.full(DRAWS // 2, count))
    assert_mean(run.expectation(lambda x: torch.nn.functional.one_hot(x, 4)), LAW)


def test_estimated_weights_lower_the_variance():
    run = ladder(initial_steps=6, num_imputations=16).expand([5000]).run(20)
    plain, weighted = (
        run.expectation(lambda x: x, rao_blackwell=flag).var() for flag in (False, True)
    )
    assert weighted < 0.9 * plain


class Refresh(rs.Chain):
    """Keeps its bit, or with probability 1/4 draws a new one. It has no density."""

    def start(self, count):
        return torch.zeros(count)

    def step(self, state, generator):
        noise = torch.rand(len(state), generator=generator)
        return torch.where(noise < 0.25, (noise < 0.05).float(), state)

    def everywhere(self, state):
        return torch.zeros_like(state, dtype=torch.bool)

    def step_back(self, cover, later, earlier, generator):
        fresh = torch.where(earlier == 1, 0.05, 0.2)
        noise = torch.rand(len(later), generator=generator)
        return cover | (noise * (fresh + 0.75 * (later == earlier)) < fresh)

    def coalesced(self, cover):
        return cover


def test_a_users_chain():
    sampler = rs.Fill(Refresh(), initial_steps=1)
    assert_counts(sampler.run(DRAWS).samples, array([0.8, 0.2]))
    with pytest.raises(NotImplementedError, match="Refresh must define log_density"):
        sampler.log_prob(torch.tensor(0.0))


@pytest.mark.parametrize(
    "options", [{"initial_steps": 0}, {"num_imputations": 0}, {"initial_steps": 9, "max_steps": 8}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ladder(**options)
