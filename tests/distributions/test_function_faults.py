"""Functions whose meaning a translation could get wrong, with the right answers."""

import math

import pyro.distributions as pd
import pytest
import torch
from torch.nn.functional import hardtanh

import torch_rs as rs
from tests.harness import DRAWS, assert_close, assert_mean

T = torch.tensor
pytestmark = pytest.mark.usefixtures("float64")


def normal():
    return pd.Normal(0.0, 2.0)


def without_infinities(x):
    y = (1 - x * x).clamp(min=0).log()
    return torch.where(y.isinf(), -2.0, y)


def floored(m):
    each = pd.Normal(m[..., None], 1.0).log_prob(T([-20.0, -20.0, -20.0, 30.0]))
    return each.exp().clamp(min=torch.finfo(torch.float64).tiny).log().sum(-1)


def squared_in_place(x):
    r = x - 1
    r **= 2
    return -r


MEANS = {
    "a default argument": (normal, lambda x: 2 * hardtanh(x, 0, 1), 1.41835),
    "booleans add to a boolean": (normal, lambda x: -2.0 * ((x > 1) + (x > 2)) + x / 2, 0.48595),
    "a tie": (
        lambda: pd.Binomial(10, 0.3),
        lambda k: torch.where(k / 10 > 0.3, 0.0, -3.0),
        4.39116,
    ),
    "the user's own clamp": (lambda: pd.Normal(0.0, 10.0), floored, -19.9336),
    "a power in place": (normal, squared_in_place, 8 / 9),
}


@pytest.mark.parametrize("name", MEANS)
def test_means(name):
    prior, function, mean = MEANS[name]
    product = rs.Product([prior(), function])
    assert_mean(product.sample((DRAWS,)), mean)
    assert_close(product.mean, mean, atol=5e-5)
    assert product.exactness == "proved"


def test_the_bits_of_an_integer_have_no_rule():
    with pytest.warns(UserWarning, match="bitwise_and with arguments or dtypes"):
        product = rs.Product([pd.Poisson(4.0), lambda k: -1.0 * (k.long() & 1)])
    assert_mean(product.sample((DRAWS,)), 3.99876)
    assert_close(product.mean, 3.99876)


def test_a_write_through_a_mask_of_columns_is_searched():
    def function(x):
        y = torch.zeros(2, x.numel())
        y[:, x.flatten() > 0] = -0.5
        return y.sum(0).view(x.shape)

    with pytest.warns(UserWarning, match="search"):
        product = rs.Product([normal(), function])
    assert_mean(product.sample((DRAWS,)) > 0, 1 / (1 + math.e))
    assert product.exactness == "searched"


@pytest.mark.parametrize(
    ("function", "outside"),
    [
        (lambda x: torch.where((1 - x * x).sqrt() >= 0, 0.0, -3.0), 0.07427),
        (without_infinities, 0.2435),
        (lambda x: (1 - x * x).sqrt().nan_to_num(-3.0).clamp(max=0), 0.07427),
    ],
)
def test_guards_against_nan_and_infinity(function, outside):
    product = rs.Product([normal(), function])
    assert_mean(product.sample((DRAWS,)).abs() > 1, outside)
    assert_close(2 * product.cdf(T(-1.0)), outside, atol=5e-5)
    assert product.exactness == "proved"


@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_kept_sampler_follows_a_change_in_place(batch):
    w = torch.zeros((), requires_grad=True)
    likelihood = rs.Likelihood(lambda m: pd.Normal(m - w, 1.0), torch.zeros(*batch, 10))
    product = rs.Product([pd.Normal(0.0, 10.0), likelihood])
    assert_mean(product.sample((10_000,)), 0)
    before = product.log_normalizer
    with torch.no_grad():
        w += 5
    assert_mean(product.sample((10_000,)), 4.995005)
    assert_close(product.log_normalizer - before, -12.5 / 100.1)
    assert_close(torch.autograd.grad(product.log_normalizer.mean(), w)[0], -5 / 100.1)


@pytest.mark.parametrize("width", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize("height", [-1.0, 0.1, 3.0, 300.0])
def test_the_normaliser_sees_a_peak_or_a_dip_of_any_height(height, width):
    def bumped(x):
        return (1 + height * (-(((x - 0.7312) / width) ** 2)).exp()).log()

    product = rs.Product([pd.Uniform(-3.0, 3.0), bumped])
    assert_close(product.log_normalizer.exp(), 1 + height * width * math.pi**0.5 / 6, 0, 1e-6)


@pytest.mark.parametrize("family", [pd.Normal, pd.Logistic])
def test_a_rare_and_narrow_part_of_a_mixture(family):
    parts = family(T([0.0, 0.7312]), T([1.0, 1e-5]))
    mixture = pd.MixtureSameFamily(pd.Categorical(T([1 - 1e-4, 1e-4])), parts)
    inside = (mixture.cdf(T(3.0)) - mixture.cdf(T(-3.0))) / 6
    assert_close(rs.Product([pd.Uniform(-3.0, 3.0), mixture]).log_normalizer, inside.log(), 0, 1e-6)


def test_a_quadrature_that_cannot_be_proved_says_so():
    product = rs.Product([pd.Uniform(0.0, 1.0), lambda x: 1e-3 * (1e9 * x).floor().sin()])
    with pytest.warns(UserWarning, match="could not be proved to 1e-06"):
        assert_close(product.log_normalizer, 0, atol=1e-3)


def test_a_quadrature_that_runs_out_of_cells_for_known_factors_says_so(monkeypatch):
    monkeypatch.setattr("torch_rs.integration.quadrature._MOST_CELLS", 1)
    factors = [pd.Cauchy(T(place), 0.01) for place in (-3.0, 0.0, 4.0)]
    with pytest.warns(UserWarning, match="could not be proved to 1e-06"):
        assert rs.Product([*factors, lambda x: -1e-3 * x * x]).log_normalizer.isfinite()


def test_a_power_that_underflows_leaves_the_quadrature_quiet():
    steps = [pd.transforms.SoftplusTransform(), pd.transforms.PowerTransform(T(0.2))]
    other = pd.Cauchy(0.7, 0.5)
    product = rs.Product([pd.TransformedDistribution(pd.Normal(0.0, 1.0), steps), other])
    z = torch.linspace(-9, 9, 20_001)
    logs = pd.Normal(0.0, 1.0).log_prob(z) + other.log_prob(steps[1](steps[0](z)))
    assert_close(product.log_normalizer, torch.trapezoid(logs.exp(), z).log(), 0, 1e-6)


def test_a_narrow_and_low_peak():
    datum = T([1.0], requires_grad=True)

    def mixture(x):
        parts = pd.Normal(torch.stack([0 * x, x]), T([3.0, 0.01]))
        return pd.MixtureSameFamily(pd.Categorical(torch.ones(2)), parts)

    product = rs.Product([pd.Uniform(-3.0, 3.0), rs.Likelihood(mixture, datum)])
    assert_close([product.log_normalizer, product.mean], [-1.922571, 0.56988], atol=1e-4)
    broad = 6 * math.exp(pd.Normal(0.0, 3.0).log_prob(T(1.0)))
    slope = 1 / (1 + broad) + broad / 9 / (1 + broad) ** 2
    assert_close(torch.autograd.grad(product.mean, datum)[0], slope, 1e-4)
    assert_close(torch.autograd.grad(product.rsample((DRAWS,)).mean(), datum)[0], slope, 0.02)


@pytest.mark.filterwarnings("ignore:.*no proved bound")
def test_the_label_does_not_change_with_a_draw():
    prior = pd.Normal(torch.zeros(20), 1.0).to_event(1)
    product = rs.Product([prior, lambda x: -50 * ((x - 1) ** 2).sum(-1)])
    label = product.exactness
    assert_mean(product.sample((500,)), 100 / 101)
    assert product.exactness == label


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (rs.Likelihood(lambda x: pd.Cauchy(x, 1.0), [0.0, math.inf]), "data that are NaN"),
        (rs.Likelihood(lambda p: pd.Bernoulli(2 * p), [1.0, 1.0]), "NaN.*valid"),
        (rs.Likelihood(lambda p: pd.Poisson(p - 0.5), [0.0, 0.0]), "NaN.*valid"),
        (lambda x: torch.nn.functional.dropout(x, 1e-4), "changes between runs.*random"),
    ],
)
def test_invalid_input(factor, message):
    with pytest.raises(ValueError, match=message):
        rs.Product([pd.Uniform(0.0, 1.0), factor]).sample((1000,))


@pytest.mark.filterwarnings("ignore:.*no proved bound")
def test_a_pole_inside_the_support_is_named():
    with pytest.raises(ValueError, match=r"pole near 0\.3"):
        rs.Product([pd.Uniform(0.0, 1.0), lambda x: -0.4 * (x - 0.3).abs().log()]).sample((100,))
