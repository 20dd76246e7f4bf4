"""A wrong translation is caught, and the draws are right all the same."""

import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
from scipy import stats

import torch_rs as rs
from tests.harness import DRAWS, assert_close, assert_fits, assert_mean, grid_cdf
from torch_rs.engine import storages
from torch_rs.program import operations
from torch_rs.program.rules import curves
from torch_rs.readers.agreement import Translation

T = torch.tensor
LINE = np.linspace(-12, 12, 200_001)
CAUGHT = "no proved bound.*our translation"
pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture
def plant(monkeypatch):
    def planted(key, lower):
        monkeypatch.setitem(operations.OPERATIONS, key, operations.Entry(lower))

    return planted


def wrong_tanh(to, x):
    return to.build.node(curves.ATAN, x.flat)


def tanh_cdf(x):
    return grid_cdf(lambda x: -(x**2) / 8 - (np.tanh(x) - 1) ** 2 * 2, LINE)(x)


def draws_of(form):
    """Of one target, whose density holds a `tanh`."""
    if form == "model":

        def model():
            x = pyro.sample("x", pd.Normal(0.0, 2.0))
            pyro.sample("y", pd.Normal(x.tanh(), 0.5), obs=T(1.0))

        posterior = rs.Posterior(model)
        return posterior.sample((30_000,))["x"], posterior.exactness
    factor = {
        "function": lambda x: -2 * (x.tanh() - 1) ** 2,
        "likelihood": rs.Likelihood(lambda x: pd.Normal(x.tanh(), 0.5), [1.0]),
        "batch": rs.Likelihood(lambda x: pd.Normal(x.tanh(), 0.5), torch.ones(3, 1)),
    }[form]
    product = rs.Product([pd.Normal(0.0, 2.0), factor])
    return product.sample((30_000,)).flatten(), product.exactness


@pytest.mark.parametrize("when", ["at setup", "in the call"])
@pytest.mark.parametrize("form", ["function", "likelihood", "batch", "model"])
def test_a_wrong_rule_gives_right_draws_and_a_warning(form, when, plant, monkeypatch):
    plant("tanh.default", wrong_tanh)
    if when == "in the call":
        monkeypatch.setattr(Translation, "validate", lambda *_: None)
    with pytest.warns(UserWarning, match=CAUGHT) as caught:
        draws, label = draws_of(form)
    assert (label, len(caught)) == ("searched", 1)
    assert_fits(draws, tanh_cdf)


def test_a_rule_that_is_wrong_only_inside_a_narrow_window(plant):
    plant("where.self", lambda to, condition, x, y: to.flat(y))
    window = lambda x: torch.where((x - 1.234).abs() < 1e-5, 9.0, 0 * x)  # noqa: E731
    with pytest.warns(UserWarning, match=CAUGHT):
        rs.Product([pd.Normal(0.0, 2.0), window])


def test_a_wrong_rule_beside_a_tail_that_another_function_holds_down(plant):
    plant("tanh.default", wrong_tanh)
    flat = pd.ImproperUniform(pd.constraints.real, (), ())
    with pytest.warns(UserWarning, match=CAUGHT):
        rs.Product([flat, lambda x: 3 * x + x.tanh(), lambda x: -x.exp()])


def test_a_rule_that_hides_mass(plant):
    plant("relu.default", lambda to, x: operations._clamp(to, x, 0.0) * 1e6)
    with pytest.warns(UserWarning, match=CAUGHT):
        product = rs.Product([pd.Normal(0.0, 1.0), lambda x: -0.01 * (x - 2).relu()])
    assert_close(product.cdf(T(2.0)), stats.norm.cdf(2), 1e-3)


class Bent(pd.Rejector):
    """A normal times exp(tanh(x))."""

    def __init__(self, *parameters):
        super().__init__(pd.Normal(*parameters), lambda x: x.tanh() - 1, -0.81)


def test_a_wrong_rule_in_an_unknown_family(plant):
    plant("tanh.default", wrong_tanh)
    with pytest.warns(UserWarning, match=CAUGHT):
        draws = rs.Product([Bent(0.0, 1.0), pd.Uniform(-1.0, 9.0)]).sample((DRAWS,))
    assert_fits(draws, grid_cdf(lambda x: np.tanh(x) - x**2 / 2, np.linspace(-1, 9, 9999)))


def test_a_read_that_the_recorder_misses(monkeypatch):
    monkeypatch.setattr(storages, "_EXITS_FOR_LISTS", ())
    likelihood = rs.Likelihood(lambda x: pd.Normal(torch.as_tensor([x, x]), 1.0), [5.0, 5.0])
    with pytest.warns(UserWarning, match=CAUGHT):
        assert_mean(rs.Product([pd.Normal(0.0, 2.0), likelihood]).sample((500,)), 40 / 9)


def test_a_proposal_outside_the_support_is_no_witness():
    factors = [pd.Normal(0.0, 0.2), pd.Exponential(1.0), lambda x: -x.abs()]
    product = rs.Product(factors, method="factor")
    assert_fits(product.sample((DRAWS,)), stats.truncnorm(0.4, np.inf, -0.08, 0.2).cdf)
    assert product.exactness == "proved"


def test_a_loss_of_digits_where_the_mass_lies_is_reported():
    product = rs.Product([pd.Normal(60.0, 1.0), lambda x: (1 - x.sigmoid()).log()])
    with pytest.warns(UserWarning, match="loses its digits"):
        assert_mean(product.sample((DRAWS,)), 59)


def test_an_overflow_where_the_mass_lies_is_not_excused():
    with pytest.warns(UserWarning, match=CAUGHT):
        product = rs.Product([pd.Normal(690.0, 1.0), lambda x: -(1 + x.abs() + x.exp()).log()])
    assert_mean(product.sample((DRAWS,)), 689)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (1 - x.sigmoid()).log(),
        lambda x: (1 / (1 + (-x.float()).exp())).log(),
        lambda x: pd.Normal(0.0, 1.0).cdf(x).log(),
        lambda x: (-(x**2)).exp().log(),
        lambda x: -(1 + x.abs() + x.exp()).log(),
        lambda x: -(((x + 1e6) - 1e6) ** 2),
        lambda x: (x % 0.1) * (x > 0),
    ],
)
def test_a_function_may_lose_digits_that_its_formula_keeps(function):
    product = rs.Product([pd.Normal(0.0, 20.0), function])
    product.sample((100,))
    assert product.exactness == "proved"
