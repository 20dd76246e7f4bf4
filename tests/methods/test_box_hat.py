import math
from types import SimpleNamespace

import pyro.distributions as pd
import pytest
import torch
from scipy import stats

import torch_rs as rs
from tests.harness import assert_close, assert_fits, assert_mean, double
from tests.methods.problems import bell, problem, regression, two_bells
from torch_rs.methods import box_hat
from torch_rs.methods.box_hat import BoxHat
from torch_rs.methods.boxes import Boxes, draw_under
from torch_rs.methods.frame import Frame

TARGETS = {
    "bell": lambda: problem(bell, 3, torch.randn(2, 3), torch.randn(2, 3, 3)),
    "regression": lambda: problem(regression, 2, torch.randn(3, 8) * 3 + 5),
    "two bells": lambda: problem(two_bells, 2),
}


def hat_of(target):
    return BoxHat.of(next(Frame.each(target, target.proof)))


@pytest.mark.parametrize("name", TARGETS)
def test_the_boxes_cover_all_once_and_their_planes_lie_above_the_density(name):
    hat = hat_of(TARGETS[name]()).refined(1e6)
    boxes, (size, dimension) = hat.boxes, hat.frame.centre.shape
    z = torch.randn(2000, 1, dimension).double() * torch.logspace(-1, 8, 2000)[:, None, None]
    inside = ((z > boxes.low) & (z <= boxes.high)).all(-1).double()
    assert (inside.new_zeros(2000, size).index_add(1, boxes.owner, inside) == 1).all()
    z, log_hat = draw_under(boxes.table(), torch.rand(50, *boxes.low.shape, dtype=torch.float64))
    excess = hat.frame.program.take(boxes.owner)(z) - log_hat
    assert (excess <= 1e-9 * (1 + log_hat.abs()))[log_hat.isfinite()].all()


def test_the_orthants_of_a_normal_have_the_mass_of_its_best_tangents():
    hat = hat_of(TARGETS["bell"]())
    assert len(hat.boxes) == 2 * 2**3
    assert_close(
        hat.log_mass() - hat.frame.log_guess, [1.5 * math.log(2 * math.e / math.pi)] * 2, 0.01
    )


def test_a_cut_takes_the_axis_along_which_the_density_bends():
    program = problem(lambda x: -(x[1] ** 2) / 2 - x[0], 2).proof
    boxes = Boxes.orthants(double([[-9.0, -9.0]]), double([[9.0, 9.0]])).fitted(program, 3)
    halves = boxes.cut(
        SimpleNamespace(
            program=program, log_guess=double([20.0]), curved=torch.ones(2) > 0, needs_slices=False
        )
    )
    assert (halves.high - halves.low)[:, 0].eq(9).all()
    assert halves.log_mass.logsumexp(0) < boxes.log_mass.logsumexp(0) - 0.1


def test_more_draws_get_a_closer_hat_and_leave_the_first_as_it_was():
    first = hat_of(TARGETS["regression"]())
    before = len(first.boxes)
    masses = [first.refined(count).log_mass() for count in (1, 1e4, 1e7)]
    assert (masses[0] >= masses[1]).all()
    assert (masses[1] > masses[2]).all()
    assert len(first.boxes) == before


def test_each_element_gets_the_patience_that_it_would_get_alone(monkeypatch):
    monkeypatch.setattr(box_hat, "_OVERHEAD", 1.0)
    target = problem(lambda x, far: two_bells(x * far), 2, 1 + torch.rand(200))
    needed = max(hat_of(target.take(own)).spent for own in target.elements[:5, None])
    monkeypatch.setattr(box_hat, "_PATIENCE", 3 * needed)
    hat = hat_of(target)
    assert hat.spent > 10 * box_hat._PATIENCE
    assert hat.log_waste().max() < box_hat.USELESS


def test_a_hopeless_batch_costs_little_more_than_one_element(monkeypatch):
    cuts, cut = [], BoxHat._cut
    monkeypatch.setattr(box_hat, "_PATIENCE", 2e7)
    monkeypatch.setattr(BoxHat, "_cut", lambda hat, chosen: (cuts.append(hat), cut(hat, chosen)))
    target = problem(
        lambda x, c: -((x[0] - c * x[1] ** 3) ** 2) - (x[1].square() + 1).log(),
        2,
        1 + torch.rand(300),
    )
    assert hat_of(target) is None
    assert cuts[-1].spent < 4 * box_hat._PATIENCE


def regressions(size, predictors, **options):
    x = torch.randn(size, 30, predictors, dtype=torch.float64)
    y = x.sum(-1) + torch.randn(size, 30)
    flat = pd.ImproperUniform(pd.constraints.real, (), (predictors + 1,))
    likelihood = rs.Likelihood(lambda b, x: pd.Normal(x @ b[:-1], b[-1].exp()), y, args=(x,))
    squares = (y - (x @ torch.linalg.lstsq(x, y[..., None]).solution)[..., 0]).square().sum(1)
    return rs.Product([flat, likelihood], **options), squares


def test_a_thousand_regressions_keep_the_proof_of_one():
    product, squares = regressions(1000, 4)
    assert product.exactness == "proved"
    assert_fits(
        (squares * (-2 * product.sample((20,))[..., -1]).exp()).flatten(), stats.chi2(26).cdf
    )


@pytest.mark.filterwarnings("ignore:the log normaliser")
@pytest.mark.parametrize("corners", [1500, 200])
def test_a_batch_that_is_too_large_for_one_hat_gets_several(corners, monkeypatch):
    product, squares = regressions(40, 1)
    whole = rs.Product(*product._recipe[1]).log_normalizer
    for module in ("box_hat", "planes"):
        monkeypatch.setattr(f"torch_rs.methods.{module}.MAX_CORNERS", corners // 5)
    assert product.exactness == "proved"
    levels = squares * (-2 * product.expand([2, 40]).run(50).samples[..., -1]).exp()
    assert_fits(levels.flatten(), stats.chi2(29).cdf)
    assert_mean(product.log_normalizer - whole, 0)
    assert_close(product.log_normalizer, whole, 0, 0.2)


def test_a_later_hat_names_its_element_in_the_whole_batch(monkeypatch):
    monkeypatch.setattr(box_hat, "MAX_CORNERS", 160)
    weights = torch.ones(40, 1).index_fill(0, torch.tensor(33), 0.0)
    likelihood = rs.Likelihood(
        lambda b, w: pd.Normal(b * w, 1.0), torch.ones(40, 2), args=(weights,)
    )
    with pytest.raises(ValueError, match=r"\(33,\) is not integrable"):
        rs.Product([pd.ImproperUniform(pd.constraints.real, (), (2,)), likelihood]).sample()
