import dataclasses

import numpy as np
import pytest
import torch
from torch.distributions import Cauchy, Exponential, Normal

import torch_rs as rs
from tests import zoo
from tests.harness import assert_close, assert_mean


@pytest.mark.parametrize("name", zoo.ALL)
def test_the_record_is_consistent(name):
    run = zoo.ALL[name](torch.tensor([[-1.5, 0.0, 2.0]])).run(200)
    assert len(run.proposals) == run.num_proposals.max()
    assert_close(run.weights.sum(0), np.full((1, 3), 200))
    assert_close(run.acceptance_rate, 200 / run.num_proposals)
    for element, length in enumerate(run.num_proposals[0]):
        accepted = run.accepted[:, 0, element]
        assert torch.equal(run.proposals[:, 0, element][accepted], run.samples[:, 0, element])
        assert accepted[length - 1]
        for field in (run.proposals, run.accept_prob, run.accepted, run.weights):
            assert not field[length:, 0, element].any()
    with pytest.raises(dataclasses.FrozenInstanceError):
        run.samples = None


@pytest.mark.parametrize("name", zoo.CONTINUOUS)
def test_two_draws_give_an_unbiased_estimate(name):
    run = zoo.ALL[name](torch.tensor(-0.5)).expand([150_000]).run(2)
    estimates = run.expectation(lambda x: torch.stack([x, x**2], -1))
    assert_mean(estimates, [zoo.law(-0.5).moment(1), zoo.law(-0.5).moment(2)], sees=0.02)


def test_unbiased_across_the_move_to_strips():
    product = rs.Product([Normal(torch.zeros(20_000), 1.0), Cauchy(3.0, 0.1), Cauchy(-2.0, 0.2)])
    assert_mean(product.run(3).expectation(lambda x: x), product.mean[0])


def test_the_weights_are_those_of_equation_6_and_lower_the_variance():
    product = zoo.ALL["factor"](torch.tensor(-1.0, dtype=torch.float64))
    run = product.run(50)
    assert_close(run.weights, rs.rao_blackwell_weights(run.accept_prob, 50), atol=1e-12)
    run = rs.Rejection(Normal(0.0, 1.0).log_prob, Cauchy(0.0, 1.0), 1.5).expand([4000]).run(50)
    assert (
        run.expectation(torch.square).var()
        < 0.5 * run.expectation(torch.square, rao_blackwell=False).var()
    )


def test_a_function_that_is_nan_at_weight_zero():
    scale = torch.tensor(2.0, requires_grad=True)
    run = rs.Product([Normal(0.0, 0.2), Exponential(1.0)], method="factor").run(1000)
    assert (run.proposals < 0).any()
    estimate = run.expectation(lambda x: (scale * x).log())
    assert estimate.isfinite()
    assert_close(torch.autograd.grad(estimate, scale)[0], 0.5)


def test_a_rejected_proposal_does_not_round_onto_the_edge():
    product = rs.Product([torch.distributions.Gamma(0.02, 1.0), Normal(1.0, 1.0)], method="factor")
    assert product.run(2000).expectation(torch.log).isfinite()


def test_a_function_of_the_wrong_shape():
    with pytest.raises(ValueError, match="leading dimensions"):
        zoo.truncated(torch.zeros(2)).run(5).expectation(torch.sum)


def test_a_record_that_would_not_fit_is_refused_with_its_size():
    with pytest.raises(rs.BudgetError, match=r"\d GB.*sample"):
        zoo.truncated(torch.zeros(1000)).run(10**10)
    with pytest.raises(rs.BudgetError, match=r"\d GB"):
        rs.Constrained(Normal(0.0, 1.0), lambda x: x > 4.5).run(10**6)
