"""Posteriors of Pyro models, against closed forms, published values and calibration."""

import math
import pickle

import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
from pyro import poutine, sample
from pyro.infer import Predictive
from scipy import stats
from torch.autograd import grad
from torch.distributions import constraints

import torch_rs as rs
from examples import bioassay, eight_schools, newcomb
from tests.harness import array, assert_close, assert_fits, assert_mean, assert_uniform, double
from torch_rs import distributed

T = torch.tensor
DRAWS = 20_000
SEARCHING = pytest.mark.filterwarnings("ignore:.*no proved bound")
WITH_FLAT_PRIORS = pytest.mark.filterwarnings("ignore:.*arbitrary constant")


def flat(support=constraints.real, *shape):
    return pd.ImproperUniform(support, (), shape)


def location(y, scale=1.0):
    mean = sample("mean", pd.Normal(0.0, 1.0))
    with pyro.plate("data", len(y)):
        sample("y", pd.Normal(mean, scale), obs=y)


@pytest.mark.parametrize(
    ("model", "log_evidence", "moments"),
    [
        (newcomb.model, -226.680759, {"location": (27.2925, 0.5696), "scale": (3.0812, 0.5067)}),
        (bioassay.model, 1.18324, {"intercept": (1.3147, 1.102), "slope": (11.636, 5.773)}),
        (eight_schools.model, -31.31135, {"mu": (4.397, 3.318), "tau": (3.598, 3.220)}),
    ],
    ids=["newcomb", "bioassay", "eight schools"],
)
@WITH_FLAT_PRIORS
@pytest.mark.parametrize("method", ["proved", "searched"])
def test_known_answers(model, log_evidence, moments, method):
    posterior = rs.Posterior(model, method=method)
    draws = posterior.sample((DRAWS,))
    assert posterior.exactness == method
    assert_close(posterior.log_evidence, log_evidence, 0, 0.01)
    for site, (mean, deviation) in moments.items():
        assert_mean(draws[site], mean)
        assert_mean((draws[site] - mean) ** 2, deviation**2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_regression_on_raw_covariates(dtype):
    years = torch.arange(1950.0, 2010.0)
    x = torch.stack([years**0, years, 1e4 * torch.rand(60)], 1).to(dtype)
    y = x @ T([-50.0, 0.03, 1e-4], dtype=dtype) + torch.randn(60)

    def model():
        beta, sigma = (
            sample("beta", flat(constraints.real, 3)),
            sample("sigma", flat(constraints.positive)),
        )
        pyro.factor("jeffreys", -sigma.log())
        sample("y", pd.Normal(pyro.deterministic("fit", x @ beta), sigma).to_event(1), obs=y)

    draws = rs.Posterior(model, method="proved").sample((DRAWS,))
    assert {site: values.dtype for site, values in draws.items()} == {"beta": dtype, "sigma": dtype}
    fit, (squares,), *_ = np.linalg.lstsq(array(x), array(y))
    scales = (np.diag(np.linalg.inv(array(x).T @ array(x))) * squares / 57) ** 0.5
    for column, centre, scale in zip(draws["beta"].T, fit, scales, strict=True):
        assert_fits(column, stats.t(57, centre, scale).cdf)
    assert_fits(squares / draws["sigma"] ** 2, stats.chi2(57).cdf)


@pytest.mark.parametrize("method", ["proved", "searched"])
@pytest.mark.parametrize("weight", [1, 40])
def test_plates_masks_scales_and_supports(method, weight):
    counts, holes = T([3.0, 0.0, 5.0]) * weight, T([[1.0, math.nan], [2.0, 4.0], [0.0, math.nan]])

    def model():
        shares = sample("shares", pd.Dirichlet(torch.ones(3)))
        sample("counts", pd.Multinomial(8 * weight, shares), obs=counts)
        with pyro.plate("groups", 2):
            rate = sample("rate", pd.Gamma(2.0, 1.0))
            with pyro.plate("rows", 3), poutine.mask(mask=~holes.isnan()), poutine.scale(scale=0.5):
                sample("events", pd.Poisson(rate), obs=holes)
        coin = sample("coin", pd.Uniform(0.0, 1.0))
        sample("heads", pd.Binomial(9, coin), obs=T(2))

    draws = rs.Posterior(model, method=method).sample((4, DRAWS // 4))
    assert (draws["shares"].shape, draws["rate"].shape[2:]) == ((4, DRAWS // 4, 3), (2,))
    for share, count in zip(draws["shares"].unbind(-1), counts.tolist(), strict=True):
        assert_fits(share.flatten(), stats.beta(1 + count, 2 + 8 * weight - count).cdf)
    assert_fits(draws["rate"].flatten(0, 1), stats.gamma([3.5, 4], 0, [1 / 2.5, 1 / 1.5]).cdf)
    assert_fits(draws["coin"].flatten(), stats.beta(3, 8).cdf)


def test_missing_observations():
    def model():
        mean = sample("mean", pd.Normal(0.0, 1.0))
        sample("y", pd.Normal(mean, 1.0).expand([2]), obs=T([1.0, 9.0]), obs_mask=T([True, False]))

    draws = rs.Posterior(model).sample((DRAWS,))
    assert_fits(draws["y_unobserved"][:, 1], stats.norm(0.5, 1.5**0.5).cdf)


def test_its_draws_go_into_predictive():
    x = torch.randn(30, 2)
    draws = rs.Posterior(regression, ("normal", x, torch.randn(30))).sample((300,))
    predicted = Predictive(regression, posterior_samples=draws)("normal", x)["y"]
    assert_fits(((predicted - draws["beta"] @ x.T) / draws["s"][:, None]).flatten(), stats.norm.cdf)


@SEARCHING
@pytest.mark.parametrize("proper", [True, False])
@WITH_FLAT_PRIORS
def test_a_support_that_depends_on_another_latent(proper):
    def model():
        first = sample("first", pd.Beta(1.0, 2.0) if proper else flat(constraints.unit_interval))
        room = constraints.interval(0.0, 1 - first)
        sample("second", pd.Uniform(0.0, 1 - first) if proper else flat(room))

    posterior = rs.Posterior(model)
    draws = posterior.sample((DRAWS,))
    assert_fits(draws["second"], stats.beta(1, 2).cdf)
    assert_fits(draws["first"] + draws["second"], stats.beta(2, 1).cdf)
    assert_close(posterior.log_evidence, 0 if proper else math.log(0.5), 0, 0.01)


@SEARCHING
@pytest.mark.parametrize(
    ("prior", "cdf"),
    [
        (lambda: rs.Truncated(pd.Normal(0.0, 1.0), 1.0), stats.truncnorm(1, np.inf).cdf),
        (
            lambda: pd.TransformedDistribution(
                pd.Exponential(1.0), pd.transforms.AffineTransform(2.0, 1.0)
            ),
            stats.expon(2).cdf,
        ),
        (lambda: pd.Pareto(2.0, 3.0), stats.pareto(3, 0, 2).cdf),
        (lambda: pd.Normal(1e6, 10.0), stats.norm(1e6, 10).cdf),
        (lambda: pd.LKJCholesky(2, 2.0), stats.beta(2, 2, -1, 2).cdf),
    ],
    ids=["truncated", "shifted", "pareto", "far", "correlation"],
)
def test_other_priors(prior, cdf):
    draws = rs.Posterior(lambda: sample("x", prior())).sample((3000,))["x"]
    assert_fits(draws if draws.dim() == 1 else draws[:, 1, 0], cdf)


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (lambda: pd.Beta(0.5, 3.0), stats.beta(0.5, 3)),
        (lambda: pd.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
        (lambda: pd.Chi2(3.0), stats.chi2(3)),
        (lambda: pd.Exponential(2.0), stats.expon(0, 0.5)),
        (lambda: pd.Gamma(0.3, 2.0), stats.gamma(0.3, 0, 0.5)),
        (lambda: pd.HalfNormal(2.0), stats.halfnorm(0, 2)),
        (lambda: pd.InverseGamma(3.0, 2.0), stats.invgamma(3, 0, 2)),
        (lambda: pd.Laplace(1.0, 2.0), stats.laplace(1, 2)),
        (lambda: pd.LogNormal(0.0, 2.0), stats.lognorm(2)),
        (lambda: pd.MultivariateNormal(torch.ones(1), 4 * torch.eye(1)), stats.norm(1, 2)),
        (lambda: pd.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
        (lambda: pd.Uniform(1.0, 3.0), stats.uniform(1, 2)),
    ],
)
def test_a_model_without_data_gives_its_prior(prior, reference):
    posterior = rs.Posterior(lambda: sample("x", prior().expand([25])), method="proved")
    assert_fits(posterior.sample((2000,))["x"].flatten(), reference.cdf)


def test_data_that_bound_a_latent():
    def model():
        sample("y", pd.Uniform(0.0, sample("top", pd.Pareto(1.0, 2.0))), obs=T([30.0, 500.0]))

    assert_fits(rs.Posterior(model).sample((DRAWS,))["top"], stats.pareto(4, 0, 500).cdf)


LINKS = {
    "normal": lambda eta, scale: pd.Normal(eta, scale()),
    "logistic": lambda eta, scale: pd.Bernoulli(logits=eta),
    "poisson": lambda eta, scale: pd.Poisson(eta.exp()),
}


def regression(link, x, y=None):
    beta = sample("beta", pd.Normal(0.0, 1.0).expand([x.shape[1]]).to_event(1))
    sample(
        "y", LINKS[link](x @ beta, lambda: sample("s", pd.LogNormal(0.0, 0.5))).to_event(1), obs=y
    )


def test_simulation_based_calibration():
    """The truth has a uniform rank among the draws: in each latent, and in the likelihood."""
    ranks = []
    for number in range(60):
        link, x = list(LINKS)[number % 3], torch.randn(5 + 2 * number, 1 + number % 4) / 2
        truth = poutine.trace(regression).get_trace(link, x).nodes
        y = truth["y"]["value"]
        draws = rs.Posterior(regression, (link, x, y), method="proved").sample((200,))
        density = LINKS[link](draws["beta"] @ x.T, lambda d=draws: d["s"][:, None])
        ranks.append(
            [
                (draws["beta"][:, 0] < truth["beta"]["value"][0]).sum(),
                (density.log_prob(y).sum(1) < truth["y"]["fn"].log_prob(y)).sum(),
            ]
        )
    for column in ((T(ranks) + torch.rand(60, 2)) / 201).T:
        assert_uniform(column)


@pytest.mark.parametrize("link", ["logistic", "poisson"])
def test_ten_coefficients_are_proved(link):
    x = torch.randn(300, 10, dtype=torch.float64) / 2
    y = LINKS[link](x @ torch.linspace(-1, 1, 10).double(), None).sample()
    beta = rs.Posterior(regression, (link, x, y), method="proved").sample((3000,))["beta"]
    score = (y - LINKS[link](beta @ x.T, None).mean) @ x - beta
    assert_mean(score, 0)  # Stein's identities
    assert_mean(score * (beta - beta.mean(0)), -1)


@pytest.mark.parametrize(
    ("method", "far", "width"), [("proved", 300.0, 1e-3), ("searched", 12.0, 0.1)]
)
@WITH_FLAT_PRIORS
def test_a_far_and_narrow_second_mode(method, far, width):
    def model():
        x = sample("x", flat(constraints.real, 2))
        wide, narrow = (
            pd.Normal(double(m), s).log_prob(x).sum() for m, s in ((0.0, 1.0), (far, width))
        )
        pyro.factor("modes", torch.logaddexp(wide, narrow))

    posterior = rs.Posterior(model, method=method)
    assert_mean(posterior.sample((DRAWS,))["x"][:, 0] > far / 2, 0.5)
    assert_close(posterior.log_evidence, math.log(2), 0, 0.01)


def test_gradients_for_parameters_and_data():
    def model(y):
        mean = sample("mean", pd.Normal(pyro.param("centre", T(0.5)), 1.0))
        sample("y", pd.Normal(mean, 1.0), obs=y)
        sample("u", pd.Uniform(0.0, pyro.param("top", T(2.0))))

    y = T([3.0], requires_grad=True)
    posterior = rs.Posterior(model, (y,))
    inputs = pyro.param("centre"), y, pyro.param("top")
    assert_close([g.sum() for g in grad(posterior.log_evidence, inputs)], [1.25, -1.25, 0], 0, 0.1)
    estimate = posterior.run(DRAWS).expectation(lambda d: d["mean"] + d["u"])
    assert_close(
        [estimate, *(g.sum() for g in grad(estimate, inputs))], [2.75, 0.5, 0.5, 0.5], 0, 0.03
    )


def test_a_gradient_through_a_threshold_is_refused():
    y = T([3.0], requires_grad=True)
    posterior = rs.Posterior(
        lambda: sample("y", pd.Uniform(0.0, sample("top", pd.Exponential(1.0))), obs=y)
    )
    with pytest.raises(RuntimeError, match="moves the support"):
        posterior.log_evidence.backward()


def test_it_follows_its_data_and_repeats_a_seed():
    y = T([1.0, 3.0])
    posterior = rs.Posterior(location, (y,))
    assert_mean(posterior.sample((DRAWS,))["mean"], 4 / 3)
    y += 30
    assert_mean(posterior.sample((DRAWS,))["mean"], 64 / 3)
    for own in (posterior, rs.Posterior(eight_schools.model)):
        state = torch.get_rng_state()
        first, second = (
            one.sample((9,), generator=torch.Generator(y.device).manual_seed(1))
            for one in (own, pickle.loads(pickle.dumps(own)))
        )
        assert all(torch.equal(first[site], second[site]) for site in first)
        assert torch.equal(state, torch.get_rng_state())


def test_runs_shapes_ranks_and_other_handlers():
    posterior = rs.Posterior(location, (T([1.0, 3.0]),), {"scale": 2.0})
    assert repr(posterior) == "Posterior(mean)"
    assert [posterior.sample(shape)["mean"].shape for shape in ((), (0,))] == [(), (0,)]
    run = pickle.loads(pickle.dumps(posterior.run(DRAWS)))
    assert_fits(run.samples["mean"], stats.norm(2 / 3, 1.5**-0.5).cdf)
    assert run.proposals["mean"].shape == run.weights.shape
    estimates = [
        run.expectation(lambda d: d["mean"]),
        run.expectation(lambda d: d["mean"], rao_blackwell=False),
        distributed.expectation(posterior, lambda d: d["mean"], DRAWS, seed=0),
        distributed.sample(posterior, DRAWS, seed=0)["mean"].mean(),
    ]
    assert_close(estimates, [2 / 3] * 4, 0, 0.03)
    with poutine.trace() as outer, pyro.plate("outer", 7), torch.inference_mode():
        assert rs.Posterior(location, (T([1.0]),)).sample((3,))["mean"].shape == (3,)
    assert set(outer.trace.nodes) == {"outer"}


def test_without_a_proof_it_warns_once_or_raises():
    def model():
        x = sample("x", pd.Normal(0.0, 1.0))
        sample("y", pd.Normal(x if x > 0 else x * 1, 1.0), obs=T(1.0))

    with pytest.raises(ValueError, match=r"no proved bound.*control flow"):
        rs.Posterior(model, method="proved").sample()
    posterior = rs.Posterior(model)
    with pytest.warns(UserWarning, match="control flow") as caught:
        draws = [posterior.sample((500,))["x"] for _ in range(2)]
    assert (len(caught), posterior.exactness) == (1, "searched")
    assert_fits(torch.cat(draws), stats.norm(0.5, 0.5**0.5).cdf)


def test_limits_keep_the_finished_draws():
    with pytest.raises(rs.BudgetError, match="setup"):
        rs.Posterior(bioassay.model, max_seconds=0).sample()
    with pytest.raises(rs.BudgetError) as caught:
        rs.Posterior(eight_schools.model, max_rejections=1).sample((DRAWS,))
    samples, done = caught.value.samples, caught.value.done
    assert samples["z"].shape == (DRAWS, 8)
    assert torch.equal(samples["tau"] > 0, done)


def subsampled():
    mean = sample("mean", pd.Normal(0.0, 1.0))
    with pyro.plate("data", 9, subsample_size=3):
        sample("y", pd.Normal(mean, 1.0), obs=torch.zeros(3))


def growing():
    if sample("x", pd.Normal(0.0, 1.0)) > 0:
        sample("more", pd.Normal(0.0, 1.0))


def separated():
    slope = sample("slope", flat(constraints.real, 2))
    sample("y", pd.Bernoulli(logits=T([[1.0, -1.0], [1.0, 2.0]]) @ slope), obs=T([0.0, 1.0]))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: sample("x", pd.Delta(T(1.0))), "'x' has no density"),
        (subsampled, "'data' subsamples"),
        (growing, "structure changes.*'more'"),
        (lambda: sample("x", pd.Normal(torch.randn(()), 1.0)), "changes between runs: site 'x'"),
        (lambda: [sample("x", flat()) for _ in "ab"], "two sites named 'x'"),
        (lambda: None, "no latent"),
        (lambda: location(T([1.0, math.nan])), "'y' has a zero or NaN"),
        (lambda: sample("y", pd.Poisson(sample("r", pd.Gamma(1.0, 1.0))), obs=T(-1.0)), "'y'"),
        (lambda: sample("x", flat()), "not integrable"),
        (
            lambda: sample(
                "y", pd.Normal(0.0, sample("s", flat(constraints.positive))), obs=T(1.0)
            ),
            "not integrable",
        ),
        (
            lambda: sample(
                "y", pd.Normal(sample("x", flat(constraints.real, 2)).sum(), 1.0), obs=T(1.0)
            ),
            "not integrable",
        ),
        (separated, "not integrable"),
        (
            lambda: regression("logistic", torch.eye(200) * 9 + 1, torch.arange(200.0) % 2),
            "too large.*200.*NUTS",
        ),
    ],
)
def test_models_that_it_refuses(model, message):
    with pytest.raises(ValueError, match=message):
        rs.Posterior(model).sample((10,))


def test_bad_arguments():
    with pytest.raises(TypeError, match=r"as in \(data,\)"):
        rs.Posterior(location, T([1.0]))
    with pytest.raises(TypeError, match="must be a function"):
        rs.Posterior(pd.Normal(0.0, 1.0))
    with pytest.raises(ValueError, match="method must be"):
        rs.Posterior(bioassay.model, method="fast")
