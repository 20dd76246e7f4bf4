"""Likelihoods and functions as factors of a univariate product."""

import math
import pickle
from functools import partial

import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from matplotlib import pyplot
from pyro.infer import SVI, Trace_ELBO
from scipy import special, stats
from torch.autograd import grad, gradcheck
from torch.distributions import constraints

import torch_rs as rs
from tests import zoo
from tests.distributions.test_product import NEWCOMB
from tests.foreign import OwnDensity, SkewNormal, Undeclared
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
from torch_rs import plot

T = torch.tensor
COUNTS, FIVE = [5, 9, 7, 4, 11, 6], [0.8, 2.1, 3.5, 1.2, 5.9]
LINE, POSITIVE = np.sinh(np.linspace(-6, 6, 100_001)), np.geomspace(1e-4, 1e4, 100_001)
METHODS = ["auto", "factor", "strips"]


def poisson(x):
    return td.Poisson(x.exp())


def log_rate(**options):
    return rs.Product([td.Normal(0.0, 2.0), rs.Likelihood(poisson, COUNTS)], **options)


def log_rate_density(x):
    return stats.norm.logpdf(x, 0, 2) + sum(COUNTS) * x - 6 * np.exp(x)


def flat(support=constraints.real):
    return pd.ImproperUniform(support, (), ())


CASES = {
    "log rate": (
        td.Normal(0.0, 2.0),
        poisson,
        COUNTS,
        log_rate_density,
        (-16.673617, 1.92238, 0.15565),
    ),
    "shape": (
        td.Exponential(1.0),
        lambda a: td.Gamma(a, 1.0),
        FIVE,
        lambda a: -a + sum(stats.gamma.logpdf(y, a) for y in FIVE),
        (-11.320800, 2.30080, 0.59193),
    ),
    "scale": (
        td.HalfCauchy(1.0),
        lambda s: td.Normal(0.0, s),
        FIVE,
        lambda s: stats.cauchy.logpdf(s) + sum(stats.norm.logpdf(y, 0, s) for y in FIVE),
        (-15.011682, 3.49648, 1.27064),
    ),
    "freedom": (
        td.Gamma(2.0, 0.1),
        lambda nu: td.StudentT(nu, 27.0, 4.0),
        NEWCOMB,
        lambda nu: (
            stats.gamma.logpdf(nu, 2, 0, 10) + sum(stats.t.logpdf(y, nu, 27, 4) for y in NEWCOMB)
        ),
        (-219.182346, 2.62804, 0.71231),
    ),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CASES)
def test_known_answers(name, method):
    prior, model, data, log_density, known = CASES[name]
    product = rs.Product([prior, rs.Likelihood(model, data)], method=method)
    assert product.exactness == "proved"
    assert_close([product.log_normalizer, product.mean, product.variance.sqrt()], known, 1e-6, 1e-5)
    cdf = grid_cdf(log_density, LINE if name == "log rate" else POSITIVE)
    assert_fits(
        product.sample((DRAWS // (5 if name == "freedom" and method == "factor" else 1),)), cdf
    )
    assert_fits(product.run(5000).samples, cdf)
    levels = double([1e-4, 0.3, 0.99])
    assert_close(cdf(array(product.icdf(levels))), levels, 1e-4)
    assert_close(product.cdf(product.icdf(levels)), levels)


# A family with one parameter as the unknown, whose prior is a gamma on (0, ∞) or a beta on (0, 1).
PARAMETERS = {
    td.Bernoulli: {"probs": 0.3},
    td.Beta: {"concentration1": 2.0, "concentration0": 3.0},
    td.Binomial: {"total_count": 9, "probs": 0.4},
    td.Cauchy: {"loc": 1.0, "scale": 2.0},
    td.Chi2: {"df": 3.0},
    td.ContinuousBernoulli: {"probs": 0.3},
    td.Exponential: {"rate": 2.0},
    td.FisherSnedecor: {"df1": 3.0, "df2": 5.0},
    td.Gamma: {"concentration": 2.0, "rate": 3.0},
    td.Geometric: {"probs": 0.3},
    td.Gumbel: {"loc": 1.0, "scale": 2.0},
    td.HalfCauchy: {"scale": 2.0},
    td.HalfNormal: {"scale": 2.0},
    td.InverseGamma: {"concentration": 3.0, "rate": 2.0},
    td.Kumaraswamy: {"concentration1": 2.0, "concentration0": 3.0},
    td.Laplace: {"loc": 1.0, "scale": 2.0},
    td.LogNormal: {"loc": 1.0, "scale": 0.5},
    td.NegativeBinomial: {"total_count": 3.0, "probs": 0.4},
    td.Normal: {"loc": 1.0, "scale": 2.0},
    td.Pareto: {"scale": 1.0, "alpha": 2.0},
    td.Poisson: {"rate": 3.0},
    td.RelaxedBernoulli: {"temperature": 2.0, "probs": 0.3},
    td.StudentT: {"df": 3.0, "loc": 1.0, "scale": 2.0},
    td.Uniform: {"low": 1.0, "high": 3.0},
    td.VonMises: {"loc": 1.0, "concentration": 2.0},
    td.Weibull: {"scale": 2.0, "concentration": 1.5},
    pd.AsymmetricLaplace: {"loc": 1.0, "scale": 2.0, "asymmetry": 1.5},
    pd.BetaBinomial: {"concentration1": 2.0, "concentration0": 3.0, "total_count": 9},
    pd.GammaPoisson: {"concentration": 3.0, "rate": 1.0},
    pd.Logistic: {"loc": 1.0, "scale": 2.0},
    pd.SkewLogistic: {"loc": 1.0, "scale": 2.0, "asymmetry": 1.5},
    pd.SoftLaplace: {"loc": 1.0, "scale": 2.0},
    pd.ZeroInflatedPoisson: {"rate": 3.0, "gate": 0.3},
}
if hasattr(td, "GeneralizedPareto"):  # an older torch lacks it
    PARAMETERS[td.GeneralizedPareto] = {"loc": 1.0, "scale": 2.0, "concentration": 0.3}


def assert_proved_posterior(prior, model, data, grid, draws=20_000):
    product = rs.Product([prior, rs.Likelihood(model, data)])
    assert product.exactness == "proved"
    with pyro.validation_enabled(False):
        family = model(double(grid)[:, None])
        each = torch.where(family.support.check(data), family.log_prob(data), -math.inf)
        logs = array(each.sum(1) + prior.log_prob(double(grid)))
    assert_close(product.log_normalizer, special.logsumexp(logs, b=np.gradient(grid)), 0, 2e-3)
    assert_fits(product.sample((draws,)), grid_cdf(lambda _: logs, grid))


@pytest.mark.parametrize(
    ("family", "name"),
    [
        (f, name)
        for f, values in PARAMETERS.items()
        for name, v in values.items()
        if isinstance(v, float)
    ],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_every_parameter_of_every_family(family, name, request):
    request.addfinalizer(partial(torch.set_default_dtype, torch.get_default_dtype()))
    torch.set_default_dtype(torch.float64)  # or else torch's GeneralizedPareto fails in it
    values = {
        key: double(v) if isinstance(v, float) else v for key, v in PARAMETERS[family].items()
    }
    unit = name in ("probs", "gate")
    prior = td.Beta(double(2.0), 2.0) if unit else td.Gamma(double(2.0), 1.0)
    grid = np.linspace(1e-5, 1 - 1e-5, 50_001) if unit else np.geomspace(1e-3, 40, 200_001)
    assert_proved_posterior(
        prior, lambda x: family(**{**values, name: x}), family(**values).sample((8,)), grid
    )


MODELS = {
    "logits": lambda x: td.Binomial(5, logits=2 * x),
    "sigmoid": lambda x: td.Bernoulli(x.sigmoid()),
    "probit": lambda x: td.Bernoulli(td.Normal(0.0, 1.0).cdf(x)),
    "guessing": lambda x: td.Bernoulli(0.2 + 0.8 * (x - 1).sigmoid()),
    "log shape": lambda x: td.Gamma(x.exp(), 1.0),
    "log freedom": lambda x: td.StudentT(x.exp()),
    "log dispersion": lambda x: td.NegativeBinomial(x.exp(), logits=1 - x),
    "softplus": lambda x: td.Normal(x.sin(), torch.nn.functional.softplus(x)),
    "categorical": lambda x: td.Categorical(logits=x[..., None] * double([0.0, 1.0, -1.0])),
    "categorical probs": lambda x: td.Categorical(torch.stack([x.exp(), 1 + 0 * x, 2 + x**2], -1)),
    "ordered": lambda x: pd.OrderedLogistic(x, double([-1.0, 0.0, 2.0])),
    "mixture": lambda x: td.MixtureSameFamily(
        td.Categorical(torch.ones(*x.shape, 2)), td.Normal(torch.stack([x, -x], -1), 0.5)
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_models_on_the_whole_line(name):
    data = MODELS[name](double(0.7)).sample((12,))
    assert_proved_posterior(
        td.Normal(double(0.0), 2.0), MODELS[name], data, np.linspace(-12, 12, 50_001)
    )


def test_a_support_that_torch_states_too_widely():
    def shifted(x):
        return td.TransformedDistribution(td.Exponential(1.0), td.AffineTransform(x, 1.0))

    product = rs.Product([flat(), rs.Likelihood(shifted, FIVE)])
    assert_fits(0.8 - product.sample((DRAWS,)), stats.expon(0, 0.2).cdf)


def item_response(people, dtype=torch.float32):
    difficulty = torch.linspace(-2, 2, 12, dtype=dtype)
    answers = td.Bernoulli(logits=torch.randn(people, 1) - difficulty).sample()
    return difficulty, answers


@pytest.mark.parametrize(
    ("people", "count", "method"),
    [(20_000, 1, "auto"), (3000, 7, "strips"), (20, 1000, "factor"), (3, 20_000, "auto")],
)
@pytest.mark.parametrize("form", ["likelihood", "closure"])
def test_a_batch_of_abilities(people, count, method, form):
    difficulty, answers = item_response(people)
    factor = {
        "likelihood": rs.Likelihood(lambda x: td.Bernoulli(logits=x - difficulty), answers),
        "closure": lambda x: (
            td.Bernoulli(logits=x[..., None] - difficulty).log_prob(answers).sum(-1)
        ),
    }[form]
    product = rs.Product([td.Normal(0.0, 1.0), factor], method=method)
    draws, scores = array(product.sample((count,))), array(answers.sum(1))
    assert product.exactness == "proved"
    for score in np.unique(scores):
        cdf = grid_cdf(
            lambda x, s=score: (
                s * x - x**2 / 2 - np.logaddexp(0, x[:, None] - array(difficulty)).sum(1)
            ),
            LINE[::10],
        )
        draws[:, scores == score] = cdf(draws[:, scores == score])
    assert_uniform(draws)


def test_args_vector_observations_and_indices_belong_to_their_elements():
    slopes, data = torch.randn(2, 3, 5, 2), torch.randn(2, 3, 5, 2)
    scales, group = T([0.5, 2.0]), torch.randint(2, (2, 3, 5))

    def model(x, slope, own):
        return td.Independent(td.Normal(x * slope, scales[own, None]), 1)

    product = rs.Product(
        [td.Normal(T([0.0, 1.0, 2.0]), 1.0), rs.Likelihood(model, data, args=(slopes, group))]
    )
    weights = scales[group, None] ** -2
    precision = 1 + (weights * slopes**2).sum((-1, -2))
    mean = (torch.arange(3) + (weights * slopes * data).sum((-1, -2))) / precision
    assert_close(product.mean, mean, atol=1e-5)
    assert_fits(product.sample((20_000,)), stats.norm(array(mean), array(precision) ** -0.5).cdf)


def test_categories_that_differ_between_elements_and_masks():
    data, slopes = torch.randint(3, (4, 6)), T([0.0, 1.0, -1.0])
    product = rs.Product(
        [td.Normal(0.0, 1.0), rs.Likelihood(lambda x: td.Categorical(logits=x * slopes), data)]
    )
    x = torch.randn(5, 4)
    expected = td.Categorical(logits=x[..., None, None] * slopes).log_prob(data).sum(-1)
    assert_close(product.unnormalized_log_prob(x), expected + td.Normal(0.0, 1.0).log_prob(x))
    holes = T([[1.0, math.nan, 3.0], [math.nan, math.nan, 2.0]])
    masked = rs.Likelihood(
        lambda x, seen: pd.Normal(x, 1.0).mask(seen), holes, args=(~holes.isnan(),)
    )
    assert_close(rs.Product([td.Normal(0.0, 1.0), masked]).mean, [4 / 3, 1])


@pytest.mark.parametrize("method", METHODS)
def test_integer_unknowns(method):
    trials = rs.Product(
        [td.Poisson(20.0), rs.Likelihood(lambda n: td.Binomial(n, 0.3), [5, 9, 7])], method=method
    )
    n = np.arange(200)
    pmf = stats.poisson.pmf(n, 20) * stats.binom.pmf([[5], [9], [7]], n, 0.3).prod(0)
    assert_counts(trials.sample((DRAWS,)), pmf)
    assert_close(trials.log_normalizer, np.log(pmf.sum()))
    data, days = T([4.0, 6, 5, 3, 1, 2, 0, 1]), torch.arange(8)
    change = rs.Likelihood(lambda k: td.Poisson(torch.where(days < k, 4.0, 1.5)), data)
    point = rs.Product([td.Categorical(torch.ones(9)), change], method=method)
    rates = np.where(np.arange(8) < np.arange(9)[:, None], 4, 1.5)
    assert_counts(point.sample((DRAWS,)), stats.poisson.pmf(array(data), rates).prod(1))
    assert trials.exactness == point.exactness == "proved"


@pytest.mark.parametrize("count", [1, DRAWS])
def test_half_of_the_mass_in_a_peak_a_million_times_narrower(count):
    def log_density(x):
        return torch.logaddexp(
            td.Normal(0.0, 1.0).log_prob(x), td.Normal(double(7.0), 1e-6).log_prob(x)
        )

    product = rs.Product(
        [pd.ImproperUniform(constraints.real, (DRAWS // 20 if count == 1 else 1,), ()), log_density]
    )
    assert_mean(((product.sample((count,)) - 7).abs() < 1e-5).flatten(), 0.5)
    assert_close(product.log_normalizer[0], math.log(2))


def test_gradients_for_data_args_and_closures():
    def outputs(data, exposure, slope, loc):
        likelihood = rs.Likelihood(
            lambda x, e: td.Gamma(2.0, e * (slope * x).exp()), data, args=(exposure,)
        )
        product = rs.Product([td.Normal(loc, 1.0), likelihood])
        return product.log_prob(double(0.3)), product.mean, product.icdf(double(0.2))

    inputs = [
        double(v, grad=True) for v in ([[1.0, 2.0], [0.5, 3.0]], [[1.0, 1.0], [2.0, 0.5]], 0.8, 0.1)
    ]
    assert gradcheck(outputs, inputs, eps=1e-5, atol=2e-5)


@pytest.mark.filterwarnings("ignore:.*no proved bound")
@pytest.mark.parametrize("hidden", [lambda x: x, lambda x: x.asinh().sinh()])
def test_draws_have_pathwise_and_score_gradients(hidden):
    data, shift = T([0.0, 1.0, 1.0], requires_grad=True), T(0.0, requires_grad=True)
    product = rs.Product(
        [td.Normal(0.0, 1.0), rs.Likelihood(lambda x: td.Normal(hidden(x) + shift, 1.0), data)]
    )
    for estimate, tolerance in (
        (product.rsample((2000,)).mean(), 1e-3),
        (product.run(DRAWS).expectation(lambda x: x), 0.02),
    ):
        by_data, by_shift = grad(estimate, (data, shift))
        assert_close([*by_data, by_shift], [0.25, 0.25, 0.25, -0.75], tolerance)


def test_a_gradient_through_a_threshold_is_refused():
    data = T([0.5, 2.0], requires_grad=True)
    product = rs.Product(
        [td.Exponential(1.0), rs.Likelihood(lambda top: td.Uniform(0.0, top), data)]
    )
    with pytest.raises(RuntimeError, match="jumps"):
        product.mean.backward()


def test_a_kept_product_follows_its_data_and_what_it_closes_over():
    data, scale = T([1.0, 3.0]), [1.0]
    product = rs.Product(
        [td.Normal(0.0, 1.0), rs.Likelihood(lambda x: td.Normal(x, scale[0]), data)]
    )
    assert_close(product.mean, 4 / 3)
    data += 1
    assert_close(product.mean, 2)
    scale[0] = 0.5
    assert_mean(product.sample((20_000,)), 24 / 9)


def test_the_rest_of_a_product_works_too():
    product = pickle.loads(pickle.dumps(log_rate()))
    diagnosis, peak = product.diagnose(), stats.poisson.logpmf(COUNTS, 7).sum()
    assert_close(
        [diagnosis.log_sups[1], diagnosis.acceptance_rate], [peak, math.exp(-16.673617 - peak)]
    )
    assert diagnosis.best_factor == 0
    assert_close(rs.Truncated(product, 2.0).log_normalizer.exp(), 1 - product.cdf(T(2.0)))
    nested = rs.Product([product, rs.Likelihood(poisson, np.array(COUNTS))])
    assert_close(
        nested.mean, rs.Product([td.Normal(0.0, 2.0), rs.Likelihood(poisson, T(COUNTS * 2))]).mean
    )
    run = product.run(500)
    assert plot.proposals(run, product).collections
    assert len(plot.envelope(product).lines) == 3
    pyplot.close("all")


def test_in_a_pyro_guide():
    def model():
        pyro.sample("x", pd.Normal(1.0, 0.5**0.5).expand([500]).to_event(1))

    def guide():
        seen = pyro.param("seen", T([0.0]))
        own = rs.Product([pd.Normal(0.0, 1.0), rs.Likelihood(lambda x: pd.Normal(x, 1.0), seen)])
        pyro.sample("x", own.expand([500]).to_event(1))

    svi = SVI(
        model,
        guide,
        pyro.optim.ClippedAdam({"lr": 0.4, "lrd": 0.93, "betas": (0.5, 0.9)}),
        Trace_ELBO(),
    )
    for _ in range(40):
        svi.step()
    assert_close(pyro.param("seen"), [2], atol=0.1)


def test_writes_in_place_and_a_float32_network():
    layer = torch.nn.Linear(2, 1)
    layer.weight.data[:], layer.bias.data[:] = T([1.0, 0.5]), 0.0

    def model(x):
        features = torch.zeros(3)
        front = features[:2]
        features[0] = x
        features[1:] += 2 * x
        return td.Normal(layer(front).mul_(0.5), 1.0)

    product = rs.Product([td.Normal(0.0, 1.0), rs.Likelihood(model, [1.0, 3.0])])
    assert product.exactness == "proved"
    assert_close(product.mean, 4 / 3)


def test_unknown_families_are_bounded_through_their_density():
    tail = rs.Truncated(pd.Logistic(0.0, 1.0), low=30, max_rejections=10**5)
    assert_fits(tail.sample((DRAWS,)) - 30, stats.expon.cdf)
    places = T([[-3.0, 0.0, 4.0], [1.0, 1.0, 30.0]])
    for method in METHODS:
        product = rs.Product.over(
            pd.Logistic(places[: 1 + (method != "factor")], 1.0), method=method
        )
        for draws, own in zip(product.sample((DRAWS // 2,)).T, array(places), strict=False):
            assert_fits(
                draws,
                grid_cdf(lambda x, own=own: stats.logistic.logpdf(x[:, None], own).sum(1), LINE),
            )
        assert product.exactness == "proved"
    skewed = rs.Truncated(SkewNormal(0.0, 1.0), high=-3.0)
    assert_fits(
        skewed.sample((DRAWS,)), grid_cdf(stats.skewnorm(3).logpdf, np.linspace(-4, -3, 9999))
    )
    wide = rs.Product([OwnDensity(0.0, 1.0)])  # its own sample would be wrong
    assert_fits(wide.sample((DRAWS,)), stats.norm(0, 1.3).cdf)
    assert tail.exactness == skewed.exactness == wide.exactness == "proved"


def test_counts_that_claim_to_be_real_are_no_density():
    with pytest.raises(ValueError, match="point masses"):
        rs.Product([Undeclared(T(0.0)), td.Normal(0.0, 1.0)]).sample()


def branching(x):
    return td.Poisson(x.exp() if x > 0 else (x / 2).exp() ** 2)


UNPROVED = {
    "asinh": rs.Likelihood(lambda x: td.Poisson(x.asinh().sinh().exp()), COUNTS),
    "control flow": rs.Likelihood(branching, COUNTS),
    "NumPy": lambda x: (
        torch.as_tensor(42 * x.numpy() - 6 * np.exp(np.minimum(x.numpy(), 700)))
        - T(COUNTS).add(1).lgamma().sum()
    ),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cause", UNPROVED)
def test_without_a_proof_it_searches_and_warns_once(cause, method):
    with pytest.warns(UserWarning, match=f"no proved bound.*{cause}") as caught:  # noqa: PT031
        product = rs.Product(
            [td.Normal(1.0 * (method == "factor"), 2.0), UNPROVED[cause]], method=method
        )
        draws = product.sample((1000 if cause == "control flow" else DRAWS,))
    assert (len(caught), product.exactness) == (1, "searched")
    assert_fits(draws, grid_cdf(lambda x: log_rate_density(x) + x / 4 * (method == "factor"), LINE))
    if method == "auto":
        assert_close([product.log_normalizer, product.mean], [-16.673617, 1.92238])


def test_exactness_of_every_sampler():
    weaker = {
        "rejection": "promised",
        "generalized": "promised",
        "complement": "promised",
        "searched": "searched",
        "ratio": "searched",
    }
    for name, make in zoo.ALL.items():
        assert make(T(0.0)).exactness == weaker.get(name, "proved")
    assert (
        rs.Product([rs.Factor(pd.Logistic(0.0, 1.0), mode=0.0), td.Normal(0.0, 1.0)]).exactness
        == "promised"
    )
    assert rs.Constrained(zoo.ALL["ratio"](T(0.0)), zoo.is_positive).exactness == "searched"


normal = partial(td.Normal, scale=1.0)


@pytest.mark.parametrize(
    ("factors", "error", "message"),
    [
        (
            lambda: [normal(0.0), rs.Likelihood(poisson, [[1, 2], [3, -1]])],
            ValueError,
            r"\(1,\) has data.*outside",
        ),
        (lambda: [normal(0.0), rs.Likelihood(poisson, [1.5])], ValueError, "outside the support"),
        (
            lambda: [normal(0.0), rs.Likelihood(normal, [[1.0], [2.0], [math.nan]])],
            ValueError,
            r"\(2,\).*NaN",
        ),
        (
            lambda: [normal(0.0), rs.Likelihood(lambda x: normal(x * torch.ones(4)), FIVE)],
            ValueError,
            "does not fit",
        ),
        (
            lambda: [
                normal(0.0),
                rs.Likelihood(td.Normal, torch.ones(3, 5), args=(torch.ones(5),)),
            ],
            ValueError,
            r"args\[0\]",
        ),
        (
            lambda: [normal(torch.zeros(2)), rs.Likelihood(normal, torch.ones(3, 5))],
            ValueError,
            "broadcast",
        ),
        (lambda: [normal(0.0), rs.Likelihood(torch.exp, FIVE)], TypeError, "return a distribution"),
        (lambda: [normal(0.0), rs.Likelihood(normal(0.0), FIVE)], TypeError, "must be a function"),
        (
            lambda: [normal(0.0), rs.Likelihood(normal, [[1.0], [1.0, 2.0]])],
            TypeError,
            "rectangular",
        ),
        (lambda: [rs.Likelihood(normal, FIVE)], ValueError, "ImproperUniform"),
        (
            lambda: [normal(1.0), rs.Likelihood(lambda s: td.Normal(0.0, s), FIVE)],
            ValueError,
            "NaN.*valid",
        ),
        (lambda: [flat(), rs.Likelihood(normal, [])], ValueError, "not integrable"),
        (
            lambda: [flat(constraints.positive), rs.Likelihood(lambda s: td.Normal(0.0, s), [1.0])],
            ValueError,
            "not integrable",
        ),
        (
            lambda: [flat(), rs.Likelihood(lambda x: td.Bernoulli(logits=x), [[0, 1], [1, 1]])],
            ValueError,
            r"\(1,\) is not integrable",
        ),
    ],
)
@pytest.mark.parametrize("count", [1, 10_000])
def test_bad_input(factors, error, message, count):
    with pytest.raises(error, match=message):
        rs.Product(factors()).sample((count,))
