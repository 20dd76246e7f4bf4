import math
from pathlib import Path

import numpy as np
import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from scipy import stats
from torch.distributions import Cauchy, Gamma, InverseGamma, MultivariateNormal, Normal

import torch_rs as rs
from tests.foreign import Opaque
from tests.harness import (
    DRAWS,
    array,
    assert_close,
    assert_counts,
    assert_fits,
    assert_mean,
    assert_uniform,
    double,
    grid_cdf,
)

T = torch.tensor
NEWCOMB = np.loadtxt(Path(__file__).parents[2] / "examples/data/newcomb.csv", skiprows=1)
METHODS = ["auto", "factor", "strips"]


def example_1():
    return [Normal(0.0, 1.0), Normal(1.0, 0.1**0.5)]


def example_5():
    return [Gamma(4.0, 4.0), InverseGamma(4.0, 2.9)]


def cauchys(locations):
    return [Cauchy(float(location), 1.0) for location in locations]


def mixture():
    return td.MixtureSameFamily(
        td.Categorical(T([0.3, 0.7])), Normal(T([-2.0, 3.0]), T([0.5, 1.0]))
    )


def newcomb():
    return [Normal(0.0, 100.0), rs.Product.over(Cauchy(T(NEWCOMB).float(), 3.0))]


def scipy_sum(*laws):
    return lambda x: sum(law.logpdf(x) for law in laws)


LINE = np.sinh(np.linspace(-7, 7, 200_001))
POSITIVE = np.geomspace(1e-14, 60, 200_001)
# name: factors, an independent log density with its grid, and known answers
CASES = {
    "example 1": (
        example_1,
        scipy_sum(stats.norm(), stats.norm(1, 0.1**0.5)),
        LINE,
        {"rate": 0.605197, "mean": 0.909091, "sd": 0.090909**0.5},
    ),
    "example 3": (
        lambda: [*example_1(), Normal(2.0, 0.5**0.5)],
        stats.norm(14 / 13, 13**-0.5).logpdf,
        LINE,
        {"rate": 0.203372, "mean": 1.076923, "sd": 0.076923**0.5},
    ),
    "example 5": (
        example_5,
        scipy_sum(stats.gamma(4, 0, 0.25), stats.invgamma(4, 0, 2.9)),
        POSITIVE,
        {"rate": 0.733617, "log_z": math.log(0.657444), "mean": 0.794998, "sd": 0.304924},
    ),
    "newcomb": (
        newcomb,
        scipy_sum(stats.norm(0, 100), *(stats.cauchy(y, 3) for y in NEWCOMB)),
        27 + LINE,
        {"rate": 2.65e-32, "log_z": -224.049965, "mean": 27.286940, "sd": 0.561360},
    ),
    "six": (
        lambda: cauchys(range(0, 11, 2)),
        scipy_sum(*map(stats.cauchy, range(0, 11, 2))),
        LINE,
        {"rate": 5.568e-6, "log_z": -17.822172, "mean": 5, "sd": 1.699673},
    ),
    "twenty": (
        lambda: cauchys(range(-19, 20, 2)),
        scipy_sum(*map(stats.cauchy, range(-19, 20, 2))),
        LINE,
        {"rate": 2.49e-36, "log_z": -103.731397, "sd": 3.127904},
    ),
    "two modes": (
        lambda: cauchys([-10, 10]),
        scipy_sum(stats.cauchy(-10), stats.cauchy(10)),
        LINE,
        {"log_z": -math.log(202 * math.pi), "mean": 0},
    ),
    "mixture": (
        lambda: [mixture(), Normal(0.0, 2.0)],
        lambda x: (
            stats.norm.logpdf(x, 0, 2)
            + np.log(1e-300 + 0.3 * stats.norm.pdf(x, -2, 0.5) + 0.7 * stats.norm.pdf(x, 3))
        ),
        LINE,
        {"log_z": -2.441400, "mean": 0.615847, "sd": 2.240959},
    ),
    "far apart": (
        lambda: [td.StudentT(3.0), td.Laplace(30.0, 1.0)],
        scipy_sum(stats.t(3), stats.laplace(30)),
        30 + LINE,
        {"log_z": -12.392202, "mean": 29.721226, "sd": 1.473503},
    ),
    "unbounded": (
        lambda: [td.Weibull(2.0, 0.5), Normal(1.0, 1.0)],
        scipy_sum(stats.weibull_min(0.5, 0, 2), stats.norm(1)),
        POSITIVE,
        {"rate": 0.519857, "log_z": math.log(0.207393), "mean": 0.674969},
    ),
    "supports differ": (
        lambda: [td.Exponential(2.0), Normal(0.0, 1.0)],
        scipy_sum(stats.expon(0, 0.5), stats.norm()),
        POSITIVE,
        {"log_z": math.log(0.336204), "mean": 0.373216},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_known_answers(name):
    factors, log_density, grid, known = CASES[name]
    product = rs.Product(factors())
    found = {"log_z": product.log_normalizer, "mean": product.mean, "sd": product.variance.sqrt()}
    for key in known.keys() & found.keys():
        assert_close(found[key], known[key], rtol=2e-6, atol=3e-6)
    if "rate" in known:
        rtol = 2e-3 if known["rate"] < 1e-5 else 3e-6
        assert_close(product.diagnose().acceptance_rate, known["rate"], rtol, atol=0)
    levels = double([1e-6, 0.025, 0.4, 0.975])
    quantiles = product.icdf(levels)
    assert_close(product.cdf(quantiles), levels, atol=0)
    assert_close(grid_cdf(log_density, grid)(array(quantiles)), levels)


@pytest.mark.parametrize("name", CASES)
def test_draws_on_every_path(name):
    factors, log_density, grid, _ = CASES[name]
    cdf = grid_cdf(log_density, grid)
    assert_fits(rs.Product(factors()).sample((10 * DRAWS,)), cdf)
    assert_fits(rs.Product(factors(), method="strips").run(DRAWS // 2).samples, cdf)
    if rs.Product(factors()).diagnose().acceptance_rate > 0.05:
        assert_fits(rs.Product(factors(), method="factor").sample((DRAWS,)), cdf)


def test_coarse_boxes_lean_on_the_slow_path():
    factors, log_density, grid, _ = CASES["six"]
    draws = [rs.Product(factors()).sample((4096,)) for _ in range(50)]
    assert_fits(torch.cat(draws), grid_cdf(log_density, grid))


def test_each_element_of_a_batch_has_its_own_share_on_the_slow_path():
    product = rs.Product.over(Cauchy(T([[0.0] * 6, list(range(0, 11, 2))]), 1.0))
    draws = torch.cat([product.sample((4096,)) for _ in range(100)])
    assert_fits(draws[:, 0], stats.t(11, 0, 11**-0.5).cdf)
    assert_fits(draws[:, 1], grid_cdf(*CASES["six"][1:3]))


def test_newcomb_interval():
    assert_close(rs.Product(newcomb()).icdf(T([0.025, 0.975])), [26.187, 28.391], atol=5e-4)


def test_diagnosis_of_example_5():
    diagnosis = rs.Product(example_5()).diagnose()
    assert_close(diagnosis.log_sups.exp(), [0.896167, 1.21012])
    assert diagnosis.best_factor == 1
    assert_close(diagnosis.gaussian_rate, 0.80649)


def test_table_2():
    variance = T([0.01, 0.1, 1.0])
    product = rs.Product([Normal(0.0, variance[:, None].sqrt()), Normal(1.0, variance.sqrt())])
    rates = [
        [9.82e-12, 0.0101213, 0.606516],
        [0.0101213, 0.0580429, 0.605197],
        [0.606516, 0.605197, 0.550695],
    ]
    assert_close(product.diagnose().acceptance_rate, rates, atol=1e-14)
    precision = array(1 / variance[:, None] + 1 / variance)
    assert_fits(
        product.sample((20_000,)), stats.norm(1 / array(variance) / precision, precision**-0.5).cdf
    )


def test_table_3():
    rho = T([-0.8, -0.4, 0.0, 0.4, 0.8])[:, None, None]
    shape = torch.eye(2) + rho * (1 - torch.eye(2))
    factors = [
        MultivariateNormal(torch.zeros(2), shape[:, None]),
        MultivariateNormal(T([1.0, 0.0]), 0.1 * shape),
    ]
    rows = [
        [257.2, 283.9, 302.8, 316.2, 325.7],
        [528.2, 529.2, 529.7, 530.0, 530.0],
        [577.2, 577.1, 577.0, 577.1, 577.2],
    ]
    expected = np.array([*rows, rows[1][::-1], rows[0][::-1]]) / 1000
    product = rs.Product(factors, method="factor")
    assert_close(product.diagnose().acceptance_rate, expected, atol=6e-5)
    assert_close(product.diagnose().gaussian_rate, expected, atol=6e-5)
    run = product.run(10_000)
    assert_close(run.acceptance_rate, expected, rtol=0.035)
    assert_mean(run.samples, rs.Product(factors).mean)


def test_the_papers_method_gives_up_with_a_remedy():
    with pytest.raises(rs.BudgetError, match=r'over 1e35 proposals.*method="auto"'):
        rs.Product(cauchys(range(-19, 20, 2)), method="factor").sample()
    with pytest.raises(rs.BudgetError) as caught:
        rs.Product([Normal(0.0, 1.0), Normal(T([6.0, 30.0]), 1.0)], method="factor").sample((50,))
    assert caught.value.done.sum(0).tolist() == [50, 0]


@pytest.mark.parametrize("method", METHODS)
def test_poissons(method):
    product = rs.Product([td.Poisson(3.0), td.Poisson(10.0)], method=method)
    assert_close([product.log_normalizer.exp(), product.mean], [0.0157743, 5.220906])
    pmf = stats.poisson.pmf(range(60), 3) * stats.poisson.pmf(range(60), 10)
    assert_counts(product.sample((DRAWS,)), pmf)
    assert_close(product.cdf(T([4.0, 4.5])), [pmf[:5].sum() / pmf.sum()] * 2)
    assert product.icdf(T(0.5)) == 5


def test_normals_in_100_dimensions():
    eye = torch.eye(100)
    product = rs.Product([MultivariateNormal(torch.full((100,), m), eye) for m in (0.0, 1.0)])
    assert_fits(product.sample((2000,)), stats.norm(0.5, 0.5**0.5).cdf)
    assert_close([product.mean[7], product.variance[7]], [0.5, 0.5])
    assert_close(product.log_normalizer, 100 * stats.norm.logpdf(1, 0, 2**0.5))


@pytest.mark.parametrize(
    ("factors", "law"),
    [
        (lambda: [Gamma(2.5, 1.0), td.Exponential(2.0), td.Chi2(3.0)], stats.gamma(3, 0, 1 / 3.5)),
        (lambda: [InverseGamma(2.0, 1.0), InverseGamma(3.0, 2.0)], stats.invgamma(6, 0, 3)),
        (lambda: [td.Beta(0.6, 2.0), td.Beta(0.7, 3.0)], stats.beta(0.3, 4)),
        (lambda: [pd.Exponential(1.0), pd.Exponential(2.0)], stats.expon(0, 1 / 3)),
    ],
)
def test_closed_forms(factors, law):
    product, x = rs.Product(factors()), double([0.1, 0.7])
    assert product.run(50).acceptance_rate == 1
    assert_fits(product.sample((DRAWS,)), law.cdf)
    assert_close(product.log_prob(x), law.logpdf(array(x)))
    assert_close(product.unnormalized_log_prob(x), sum(f.log_prob(x) for f in factors()))


@pytest.mark.parametrize("method", ["auto", "factor"])
def test_dirichlets(method):
    product = rs.Product(
        [td.Dirichlet(T([0.7, 2.0, 3.0])), td.Dirichlet(T([2.0, 1.0, 2.0]))], method=method
    )
    draws = product.sample((DRAWS,))
    assert_fits(draws[:, 0], stats.beta(1.7, 6).cdf)
    assert_close(
        product.log_prob(draws[:3]), td.Dirichlet(T([1.7, 2.0, 4.0])).log_prob(draws[:3]), atol=1e-5
    )


def test_low_rank_and_independent_normals():
    low_rank = td.LowRankMultivariateNormal(T([1.0, 2.0]), T([[1.0], [2.0]]), T([0.5, 1.0]))
    product = rs.Product([low_rank, td.Independent(Normal(torch.zeros(2), 2.0), 1)])
    precision = array(low_rank.precision_matrix)
    assert_close(product.mean, np.linalg.solve(precision + np.eye(2) / 4, precision @ [1, 2]))
    assert_mean(product.sample((DRAWS,)), product.mean)


def test_independent_factors_multiply_coordinate_by_coordinate():
    """In 60 dimensions the paper's method would never accept."""
    factors = [td.Independent(f.expand([3, 20]), 2) for f in cauchys([-10, 10])]
    product, single = rs.Product(factors), rs.Product(cauchys([-10, 10]))
    draws = product.sample((2000,))
    assert (product.event_shape, product.has_rsample) == ((3, 20), True)
    assert_fits(draws, grid_cdf(*CASES["two modes"][1:3]))
    assert_close(product.log_prob(draws[:2]), single.log_prob(draws[:2]).sum((1, 2)))
    assert_close(product.log_normalizer, 60 * single.log_normalizer)


def test_a_multivariate_normaliser_is_estimated_with_one_warning():
    student = pd.MultivariateStudentT(4.0, torch.zeros(2), torch.eye(2))
    product = rs.Product([student, MultivariateNormal(torch.zeros(2), torch.eye(2))])
    radial = stats.expon(0, 2).expect(lambda r: (1 + r / 4) ** -3) / (2 * math.pi)
    with pytest.warns(UserWarning, match="standard error"):
        assert_close(product.log_normalizer, math.log(radial), atol=0.01)
    assert product.log_normalizer == product.log_normalizer


@pytest.mark.parametrize("weights", [[0.5, 0.5], [1.0, 0.0], [0.1, 0.9]])
def test_mixture_weights(weights):
    product = rs.Product(example_5(), method="factor", mixture_weights=weights)
    run, rate = product.run(DRAWS), 0.657444 / np.dot(weights, [1.21012, 0.896167])
    assert_fits(run.samples, grid_cdf(*CASES["example 5"][1:3]))
    assert_close(product.diagnose().acceptance_rate, rate)
    assert_mean(run.accepted, rate)


def test_hard_elements_move_on_to_strips():
    gap = torch.where(torch.arange(20_000) % 10 == 0, 300.0, 0.5)
    product = rs.Product([Normal(-gap, 1.0), td.Laplace(gap, 1.0)])
    draws = product.sample()
    assert_fits(draws[::10], stats.norm(-299).cdf)
    assert_fits(draws[1::10], grid_cdf(scipy_sum(stats.norm(-0.5), stats.laplace(0.5)), LINE))


def test_many_hard_targets():
    product = rs.Product.over(Cauchy(10 * torch.rand(6, 20_000), 1.0), dim=0)
    assert_uniform(product.cdf(product.sample()))


def test_over_and_nesting_agree_with_a_list():
    data, x = torch.randn(2, 5, 3), torch.randn(4, 2, 3)
    nested = rs.Product(
        [rs.Product([rs.Product.over(Cauchy(data, 2.0), 1)]), Normal(T([0.0, 1, 2]), 3.0)]
    )
    listed = rs.Product([*(Cauchy(data[:, i], 2.0) for i in range(5)), Normal(T([0.0, 1, 2]), 3.0)])
    assert_close(nested.log_prob(x), listed.log_prob(x))
    assert_close(nested.log_normalizer, listed.log_normalizer)
    assert nested.diagnose().log_sups.shape == (6, 2, 3)


def test_no_observations_leave_the_prior():
    posterior = rs.Product([Normal(1.0, 2.0), rs.Product.over(Cauchy(torch.zeros(0), 1.0))])
    assert_fits(posterior.sample((DRAWS,)), stats.norm(1, 2).cdf)
    assert_close(posterior.log_prob(T(0.0)), stats.norm.logpdf(0, 1, 2))
    with pytest.raises(ValueError, match="at least one factor"):
        rs.Product.over(Cauchy(torch.zeros(0), 1.0)).sample()


@pytest.mark.parametrize("promise", [{}, {"mode": 3.0}, {"log_sup": -math.log(4)}])
def test_an_unknown_family(promise):
    product = rs.Product([rs.Factor(pd.Logistic(3.0, 1.0), **promise), Normal(0.0, 2.0)])
    cdf = grid_cdf(scipy_sum(stats.logistic(3), stats.norm(0, 2)), LINE)
    assert_fits(product.sample((DRAWS,)), cdf)
    assert_close(product.cdf(T(1.0)), cdf(1.0))


def test_an_unknown_likelihood_is_evaluated_once_for_each_observation_and_point():
    evaluated = []

    class Counting(Normal):
        def log_prob(self, value):
            evaluated.append(value.numel())
            return super().log_prob(value)

    data, points = torch.linspace(-1, 1, 200), torch.linspace(-0.2, 0.2, 4000)
    product = rs.Product.over(rs.Factor(Counting(data, 1.0), mode=data))
    evaluated.clear()
    found = product.unnormalized_log_prob(points)
    assert sum(evaluated) < 1.1 * len(data) * len(points)
    assert_close(found, stats.norm(array(data)).logpdf(array(points)[:, None]).sum(1))
    assert_fits(product.sample((DRAWS,)), stats.norm(0, len(data) ** -0.5).cdf)


@pytest.mark.parametrize("promise", [{"mode": 1.0}, {"log_sup": -3.0}])
@pytest.mark.parametrize("count", [100, DRAWS])
def test_a_wrong_promise(promise, count):
    with pytest.raises(rs.BoundError, match="Factor"):
        rs.Product([rs.Factor(pd.Logistic(3.0, 1.0), **promise), Normal(2.0, 1.0)]).sample((count,))


@pytest.mark.parametrize(
    ("factors", "options", "message"),
    [
        (list, {}, "at least one"),
        (
            lambda: [Normal(0.0, 1.0), MultivariateNormal(torch.zeros(2), torch.eye(2))],
            {},
            "event shapes",
        ),
        (lambda: [Normal(torch.zeros(2), 1.0), Normal(torch.zeros(3), 1.0)], {}, "broadcast"),
        (lambda: [Normal(0.0, 1.0), td.Poisson(1.0)], {}, "Poisson is discrete"),
        (lambda: [td.Uniform(0.0, 1.0), td.Uniform(2.0, 3.0)], {}, "no common support"),
        (lambda: [td.Uniform(0.0, T([3.0, 1.0])), td.Uniform(2.0, 3.0)], {}, r"\(1,\).*no common"),
        (lambda: [td.Bernoulli(0.0), td.Bernoulli(1.0)], {}, "no common support"),
        (lambda: [Gamma(0.3, 1.0), Gamma(0.3, 1.0)], {}, "not integrable"),
        (lambda: [Gamma(0.5, 1.0), td.Beta(0.5, 1.0)], {}, "not integrable"),
        (
            lambda: [Normal(T([0.0, math.nan]), 1.0, validate_args=False), Cauchy(0.0, 1.0)],
            {},
            r"\(1,\) has loc = NaN",
        ),
        (lambda: [Normal(0.0, -1.0, validate_args=False)], {}, "scale.*positive"),
        (
            lambda: [td.TransformedDistribution(Cauchy(0.0, 1.0), td.AffineTransform(0.0, 0.0))],
            {},
            "scale",
        ),
        (lambda: [Opaque(0.0, 1.0), Opaque(1.0, 1.0)], {}, "no known peak"),
        (example_1, {"method": "fast"}, "method must be"),
        (example_1, {"mixture_weights": [0.5, 0.5]}, "belongs to"),
        (example_1, {"method": "factor", "mixture_weights": [1.0]}, "2 entries"),
        (example_1, {"method": "factor", "mixture_weights": [-1.0, 2.0]}, "non-negative"),
        (lambda: [Opaque(0.0, 1.0), Normal(0.0, 1.0)], {"method": "strips"}, "known shape"),
    ],
)
def test_bad_input(factors, options, message):
    with pytest.raises(ValueError, match=message):
        rs.Product(factors(), **options).sample()


def test_a_pole_that_holds_nearly_all_the_mass():
    tail = rs.Truncated(td.Beta(double(30.0), double(1e-4)), 0.5)
    assert_close(tail.cdf(double(1 - 1e-6)), stats.beta.cdf(1 - 1e-6, 30, 1e-4), rtol=1e-4)
    with pytest.raises(ValueError, match="cannot resolve"):
        rs.Product([td.RelaxedBernoulli(T(1e-3), 0.9), Normal(0.0, 1.0)], method="strips").sample()


def test_a_negative_binomial_with_counts_near_a_billion():
    sampler = rs.Truncated(td.NegativeBinomial(double(1000.0), logits=double(1e6).log()), 0)
    law = stats.nbinom(1000, 1 / (1 + 1e6))
    assert_fits(sampler.sample((DRAWS,)), law.cdf)
    assert_close(sampler.log_prob(double(1e9)), law.logpmf(1e9), rtol=1e-6)


def test_large_shapes_and_counts_in_float32():
    gamma = rs.Product([Gamma(1e5, 1.0), Cauchy(0.0, 1e9)])
    assert_fits(gamma.sample((DRAWS,)), stats.gamma(1e5).cdf)
    assert_close(gamma.log_prob(T(100_200.0)), stats.gamma.logpdf(100_200, 1e5))
    binomial, law = (
        rs.Truncated(td.Binomial(5_000_000, 0.25), 1_250_000),
        stats.binom(5_000_000, 0.25),
    )
    assert_counts(binomial.sample((DRAWS,)) - 1_250_000, law.pmf(1_250_000 + np.arange(9000)))
    assert_close(binomial.log_prob(T(1_250_500.0)), law.logpmf(1_250_500) - law.logsf(1_249_999))


@pytest.mark.parametrize(
    ("name", "size", "promise"),
    [
        ("logistic", 1, False),
        ("logistic", 3, True),
        ("soft laplace", 1, True),
        ("soft laplace", 3, False),
        ("branching", 1, True),
    ],
)
def test_many_factors_of_an_unknown_family(name, size, promise):
    class Branching(pd.Logistic):
        def log_prob(self, value):
            return super().log_prob(value) if value.numel() and value.sum() != 1e300 else 0 * value

    kind, law = {
        "logistic": (pd.Logistic, stats.logistic),
        "soft laplace": (pd.SoftLaplace, stats.hypsecant),
        "branching": (Branching, stats.logistic),
    }[name]
    places = 10 * torch.rand(size, 100)
    factors = kind(places, 1.0)
    product = rs.Product.over(rs.Factor(factors, mode=places) if promise else factors)
    draws = product.sample((DRAWS,))
    assert product.exactness == ("promised" if promise else "proved")
    for own, found in zip(array(places), draws.T, strict=True):
        cdf = grid_cdf(
            lambda x, own=own: law.logpdf(x[:, None] - own).sum(1), np.linspace(2, 8, 3000)
        )
        assert_fits(found, cdf)
