import math

import numpy as np
import pytest
import torch
from scipy import stats

from tests.harness import assert_close, assert_fits, assert_mean, double
from tests.methods.problems import bell, problem, two_bells
from torch_rs.engine.loop import inner_draws
from torch_rs.engine.stage import Exceeded
from torch_rs.errors import BoundError, Fault
from torch_rs.methods.fitted import Fitted
from torch_rs.methods.student_mixture import StudentMixture


def draws_of(stage, count=20_000):
    start = stage.target.start
    return inner_draws(stage, (count, *start.shape), start.device, None)


def test_the_mixture_draws_from_its_own_density():
    centre, axes = (
        double([[[0.0, 0.0], [4.0, 1.0]]]),
        double([[[[1, 0], [1, 2]], [[3, 0], [0, 1]]]]),
    )
    mixture = StudentMixture(centre, axes, double([[0.3, 0.7]]).log(), double([8.0, 1.0]))
    u = mixture.draw(50_000, 1, None)
    assert_fits(u[:, 0, 0], lambda x: 0.3 * stats.t(8).cdf(x) + 0.7 * stats.cauchy(4, 3).cdf(x))
    first = stats.multivariate_t([0, 0], (axes @ axes.mT)[0, 0].cpu(), 8).logpdf(u[:9, 0].cpu())
    assert_close(mixture.each(u[:9])[:, 0, 0], first + np.log(0.3))


def test_each_element_gets_its_own_fit():
    centre, root = 50 * torch.randn(3, 2).double(), torch.randn(3, 2, 2).double()
    stage = Fitted(problem(bell, 2, centre, root))
    assert stage.rate > 0.5
    assert_fits((root @ (draws_of(stage) - centre)[..., None]).flatten(), stats.norm.cdf)


def test_it_finds_a_second_mode_and_its_bound_gives_the_mass():
    stage, second = Fitted(problem(two_bells, 2)), math.e / 4
    assert_mean(draws_of(stage)[:, 0, 0] > 4.5, second / (1 + second))
    chances = stage.propose(None, 50_000, None).log_probability() + stage.log_bound()
    assert_mean(chances.exp(), 2 * math.pi * (1 + second))


def test_a_bound_that_is_too_low_shows_and_is_searched_again():
    stage = Fitted(problem(two_bells, 2))
    stage._log_bound = stage.log_bound() - 1
    with pytest.raises(Exceeded):
        draws_of(stage)
    stage.search_again()
    assert stage.propose(None, 20_000, None).log_probability().max() <= 0


def test_tails_that_are_heavier_than_the_mixture_get_a_warp():
    stage = Fitted(problem(lambda x: -0.75 * x.square().log1p().sum(), 3))
    assert_fits(draws_of(stage).flatten() * 0.5**0.5, stats.t(0.5).cdf)


@pytest.mark.slow
def test_a_shape_that_defeats_it_is_refused():
    def shell(x):
        return -((x.norm() - 1) * 1e4).square()

    with pytest.raises(Fault) as caught:
        Fitted(problem(shell, 12))
    assert caught.value.kind in (BoundError, ValueError)
