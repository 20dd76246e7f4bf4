"""When the default limits give up. That goes by the work, and never by the clock."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal, Uniform

import torch_rs as rs
from torch_rs.engine import limits


@pytest.fixture(autouse=True)
def little_patience(monkeypatch, clock):
    monkeypatch.setattr(limits, "_PATIENCE", 1e7)


def normal(loc=0.0):
    return MultivariateNormal(torch.zeros(10) + loc, torch.eye(10))


def in_the_ball(x):
    return x.norm(dim=-1) < 3


def opening_late(chunks):
    """A condition that holds only after so many calls."""
    calls = []

    def condition(x):
        calls.append(1)
        return (x[..., 0] > 0) & (len(calls) > chunks)

    return condition


def test_a_costly_hopeless_element_ends_the_call_and_keeps_the_others_draws():
    sampler = rs.Constrained(normal(torch.tensor([[0.0], [9.0]])), in_the_ball)
    with pytest.raises(rs.BudgetError, match=r"none of .* gave up.*set max_seconds") as caught:
        sampler.sample((20_000,))
    assert caught.value.elements == [(1,)]
    assert in_the_ball(caught.value.samples[:, 0]).all()


@pytest.mark.parametrize("limit", [{"max_seconds": math.inf}, {"max_rejections": 10**8}])
def test_a_limit_of_the_users_own_waits(limit):
    with pytest.raises(rs.BudgetError, match="gave up"):
        rs.Constrained(normal(), opening_late(40)).sample()
    assert rs.Constrained(normal(), opening_late(40), **limit).sample()[0] > 0


@pytest.mark.parametrize("rate", [2e-7, 1e-10])
def test_acceptance_probabilities_tell_the_slow_from_the_hopeless(rate):
    sampler = rs.Rejection(lambda x: 0 * x + math.log(rate), Uniform(0.0, 1.0), 0.0)
    if rate > 1e-8:
        assert sampler.sample((3,)).shape == (3,)
    else:
        with pytest.raises(rs.BudgetError, match="gave up"):
            sampler.sample((3,))


def test_an_element_that_has_had_a_draw_is_waited_for():
    calls = []

    def pausing(x):
        calls.append(1)
        return (x[..., 0] > 2) & (not 12 < len(calls) < 50)

    assert rs.Constrained(normal(), pausing).sample((5000,)).shape == (5000, 10)
    assert len(calls) > 50


def test_fill_gives_up_only_on_a_cover_that_does_not_shrink():
    with pytest.raises(rs.BudgetError, match="no nearer to coalescing, so we gave up"):
        rs.Fill(rs.Ising.grid(32, 32, 1.0, 0.2 * torch.randn(32, 32), periodic=True)).sample()
    assert rs.Fill(rs.Ising.grid(32, 32, 0.38), initial_steps=1).sample().shape == (32, 32)


def test_a_costly_function_gets_fewer_proposals_and_the_same_number_each_time():
    def proposals(width):
        weights, seen = torch.ones(10, width), []

        def never(x):
            seen.append(x.numel())
            return (x @ weights).sum(-1).isnan()

        with pytest.raises(rs.BudgetError, match="gave up"):
            rs.Constrained(normal(), never).sample()
        return sum(seen)

    assert proposals(300) == proposals(300) < proposals(1) / 3
