"""Models with one normal effect for each group, against sums on grids."""

import math

import numpy as np
import pyro.distributions as pd
import pytest
import torch
from pyro import plate, sample
from scipy import signal, special, stats

import torch_rs as rs
from tests.harness import array, assert_close, assert_fits, assert_mean, assert_uniform

T = torch.tensor
pytestmark = pytest.mark.usefixtures("float64")
SEARCHED = pytest.mark.filterwarnings("ignore:the model has no proved bound")


def effects(count, mean, scale, centred):
    with plate("groups", count):
        if centred:
            return sample("x", pd.Normal(mean, scale))
        return mean + scale * sample("x", pd.Normal(0.0, 1.0))


def grouped(law, y, centred=True):
    """`y` has a column for each group."""

    def model():
        mean, log_scale = sample("mean", pd.Normal(0.0, 3.0)), sample("t", pd.Normal(-0.5, 1.0))
        sample("y", law(effects(y.shape[1], mean, log_scale.exp(), centred)), obs=y)

    return model


class Grid:
    """The posterior of `grouped`, from the log likelihood of each group at each effect."""

    def __init__(self, log_likelihood, mean=(-7, 7), t=(-4.5, 3.2)):
        self.x, self.t = np.linspace(-60, 60, 24_001), np.linspace(*t, 100)
        kept, logs = (self.x >= mean[0]) & (self.x <= mean[1]), log_likelihood(self.x[:, None])
        self.mean, self.likelihood = self.x[kept], np.exp(logs - logs.max(0))
        kinds, counts = np.unique(self.likelihood, axis=1, return_counts=True)
        kernels = (stats.norm.pdf(self.x, 0, s)[:, None] * 0.005 for s in np.exp(self.t))
        integrals = np.array([signal.fftconvolve(kinds, k, "same", 0)[kept] for k in kernels])
        joint = np.log(integrals.clip(1e-300)) @ counts + logs.max(0).sum()
        joint += stats.norm.logpdf(self.mean, 0, 3) + stats.norm.logpdf(self.t, -0.5)[:, None]
        self.shares = special.softmax(joint)
        self.log_evidence = special.logsumexp(joint) + math.log(
            np.diff(self.mean)[0] * np.diff(self.t)[0]
        )

    def check(self, draws, centred=True):
        for name, shares in (("mean", self.shares.sum(0)), ("t", self.shares.sum(1))):
            grid = getattr(self, name)
            assert_mean(draws[name], shares @ grid)
            assert_mean(
                (array(draws[name]) - shares @ grid) ** 2, shares @ (grid - shares @ grid) ** 2
            )
        mean, scale, x = (array(v[:200]) for v in (draws["mean"], draws["t"].exp(), draws["x"]))
        x = x if centred else mean[:, None] + scale[:, None] * x
        prior, levels = stats.norm.pdf(self.x, mean[:, None], scale[:, None]), []
        for own, likelihood in zip(x.T[:12], self.likelihood.T, strict=False):
            masses = prior * likelihood
            cdf = (masses.cumsum(1) - masses / 2) / masses.sum(1, keepdims=True)
            levels += [np.interp(value, self.x, row) for value, row in zip(own, cdf, strict=True)]
        assert_uniform(levels)


COUNTS = T([[0.0, 3, 1, 9, 0, 2, 5, 9], [0, 4, 0, 9, 1, 2, 3, 6]])
Y = array(COUNTS)[:, None]
LIKELIHOODS = {
    "binomial": (
        lambda x: pd.Binomial(9, logits=x),
        lambda x: stats.binom.logpmf(Y, 9, special.expit(x)),
    ),
    "poisson": (
        lambda x: pd.Poisson(x.exp() * T([[1.0], [2.0]])),
        lambda x: stats.poisson.logpmf(Y, np.exp(x) * [[[1]], [[2]]]),
    ),
    "probit": (
        lambda x: pd.Binomial(9, pd.Normal(0.0, 1.0).cdf(x)),
        lambda x: stats.binom.logpmf(Y, 9, special.ndtr(x)),
    ),
    "slopes": (
        lambda x: pd.Binomial(9, (x * T([[0.5], [-2.0]]) + 1).sigmoid()),
        lambda x: stats.binom.logpmf(Y, 9, special.expit(x * [[[0.5]], [[-2]]] + 1)),
    ),
    "negative binomial": (
        lambda x: pd.NegativeBinomial(4.0, logits=x),
        lambda x: stats.nbinom.logpmf(Y, 4, special.expit(-x)),
    ),
}


@pytest.mark.parametrize(
    ("name", "centred"),
    [
        ("binomial", True),
        ("poisson", False),
        *(
            pytest.param(name, centred, marks=pytest.mark.slow)
            for name in LIKELIHOODS
            for centred in (True, False)
            if (name, centred) not in (("binomial", True), ("poisson", False))
        ),
    ],
)
def test_a_likelihood(name, centred):
    law, twin = LIKELIHOODS[name]
    posterior = rs.Posterior(grouped(law, COUNTS, centred), method="proved")
    grid, draws = Grid(lambda x: twin(x).sum(0)), posterior.sample((50_000,))
    grid.check(draws, centred)
    assert_mean(draws["t"].exp(), grid.shares.sum(1) @ np.exp(grid.t), sees=0.02)
    assert_close(posterior.log_evidence, grid.log_evidence, 0, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.0, 0.8])
def test_250_groups_of_counts(scale):
    y = torch.poisson((1 + scale * torch.randn(250)).exp().expand(2, -1))
    draws = rs.Posterior(grouped(lambda x: pd.Poisson(x.exp()), y), method="proved").sample(
        (20_000,)
    )
    grid = Grid(
        lambda x: stats.poisson.logpmf(array(y)[:, None], np.exp(x)).sum(0), (0.5, 1.5), (-4.6, 0.4)
    )
    grid.check(draws)


def test_the_far_tail_of_a_vague_scale():
    """With two groups that the data pin down, a flat log scale has a tail of 1 / scale."""

    def model():
        precision = sample("precision", pd.Gamma(1e-3, 1e-3))
        x = effects(3, sample("mean", pd.Normal(0.0, 1e3)), precision.rsqrt(), True)
        sample("y", pd.Binomial(1e6, logits=x), obs=T([2e5, 5e5, 7e5]))

    x, t = special.logit([0.2, 0.5, 0.7]), np.linspace(-25, 10, 3501)
    logs = [
        stats.multivariate_normal(0 * x, 1e6 + np.eye(3) * math.exp(-own), True).logpdf(x)
        for own in t[:-900]
    ]
    shares = special.softmax(np.array(logs) + 1e-3 * (t - np.exp(t))[:-900])
    draws = rs.Posterior(model, method="proved").sample((40_000,))["precision"].log()
    kept = draws[draws < t[-901]]
    assert_fits(kept, lambda at: np.interp(at, t[:-900], shares.cumsum() - shares / 2))


def test_a_scale_that_the_data_leave_unbounded_is_refused():
    def model():
        scale = sample("scale", pd.ImproperUniform(pd.constraints.positive, (), ()))
        sample("y", pd.Binomial(5, logits=effects(4, 0.0, scale, True)), obs=T([0.0, 5, 0, 5]))

    with pytest.raises(ValueError, match=r"not integrable.*'scale'"):
        rs.Posterior(model).sample()


def assert_scores_vanish(log_density, draws):
    """Stein's identities for each coordinate, by a density that is written here."""
    points = [value.clone().requires_grad_() for value in draws]
    for value, score in zip(
        draws, torch.autograd.grad(log_density(*points).sum(), points), strict=True
    ):
        value, score = (own.reshape(len(own), -1)[:, :5] for own in (value, score))
        assert_mean(score, 0)
        assert_mean(score * (value - value.mean(0)), -1)


@pytest.mark.slow
@SEARCHED
def test_a_rasch_model_with_its_abilities():
    y = (torch.randn(1000, 1) - torch.linspace(-2, 1, 5)).sigmoid().bernoulli().float()

    def model():
        items, t = (
            sample("items", pd.Normal(torch.zeros(5), 10.0)),
            sample("t", pd.Normal(0.0, 1.0)),
        )
        sample("y", pd.Bernoulli(logits=effects(1000, 0.0, t.exp(), True)[:, None] - items), obs=y)

    def log_density(items, t, x):
        logs = pd.Bernoulli(logits=x[..., None] - items[:, None]).log_prob(y.double()).sum((1, 2))
        logs = logs + pd.Normal(0.0, t.exp()[:, None]).log_prob(x).sum(1)
        return logs - t**2 / 2 - items.square().sum(1) / 200

    posterior = rs.Posterior(model)
    assert_scores_vanish(log_density, list(posterior.sample((3000,)).values()))
    (part,) = posterior._kept._joint.parts
    assert part.graph.program.work < 1000  # people of one score share an integral


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "negative binomial"])
def test_an_unknown_shape_is_searched_and_says_why(family):
    def law(x, shape):
        if family == "gamma":
            return pd.Gamma(shape, shape / x.exp())
        return pd.NegativeBinomial(shape, logits=x - shape.log())

    y = law(1 + 0.7 * torch.randn(10), T(3.0)).sample((4,))

    def model():
        t, shape = (sample(name, pd.Normal(0.0, 1.0)).exp() for name in ("t", "shape"))
        sample("y", law(effects(10, 1.0, t, True), shape), obs=y)

    def log_density(t, shape, x):
        logs = law(x[:, None], shape.exp()[:, None, None]).log_prob(y).sum((1, 2))
        return logs + pd.Normal(1.0, t.exp()[:, None]).log_prob(x).sum(1) - (t**2 + shape**2) / 2

    with pytest.warns(UserWarning, match="unknown too, at site 'y'. A known value for 'shape'"):
        draws = rs.Posterior(model).sample((8000,))
    assert_scores_vanish(log_density, list(draws.values()))


def test_raw_rows_in_float32_with_an_empty_group_and_bounded_coefficients():
    torch.set_default_dtype(torch.float32)
    group, age = torch.randint(7, (60,)), 50 + 10 * torch.randn(60)
    y = torch.poisson((0.03 * age + 0.5 * torch.randn(8)[group]).exp())

    def model():
        beta, t = (
            sample("beta", pd.Uniform(-9 * torch.ones(2), 9.0)),
            sample("t", pd.Normal(-1.0, 0.5)),
        )
        x = effects(8, 0.0, t.exp(), False)
        sample("y", pd.Poisson((beta[0] + beta[1] * age + x[group]).exp()), obs=y)

    def log_density(beta, t, z):
        logs = beta[:, :1] + beta[:, 1:] * age + t.exp()[:, None] * z[:, group]
        return (y * logs - logs.exp()).sum(1) - 2 * (t + 1) ** 2 - z.square().sum(1) / 2

    draws = rs.Posterior(model, method="proved").sample((20_000,))
    assert draws["x"].dtype == torch.float32
    assert_scores_vanish(log_density, [value.double() for value in draws.values()])
    assert_fits(draws["x"][:, 7], stats.norm.cdf)


def test_independent_hierarchies_are_a_batch_and_have_gradients():
    shift = T(0.0, requires_grad=True)

    def model():
        mean, t = (
            sample("mean", pd.Normal(shift * torch.ones(2, 1, 1), 3.0)),
            sample("t", pd.Normal(-0.5 * torch.ones(2, 1, 1), 1.0)),
        )
        x = sample("x", pd.Normal(mean * torch.ones(8), t.exp()))
        sample("y", pd.Binomial(9, logits=x), obs=torch.stack([COUNTS, 9 - COUNTS]))

    posterior = rs.Posterior(model, method="proved")
    grid, draws = Grid(lambda x: LIKELIHOODS["binomial"][1](x).sum(0)), posterior.sample((10_000,))
    mean = grid.shares.sum(0) @ grid.mean
    assert_mean(draws["mean"].flatten(1), [mean, -mean])
    estimate = posterior.run(10_000).expectation(lambda own: own["mean"][:, 0, 0, 0])
    variance = grid.shares.sum(0) @ (grid.mean - mean) ** 2
    assert_close(torch.autograd.grad(estimate, shift)[0], variance / 9, 0.15)


def test_two_effects_in_a_row_are_refused_with_what_is_left():
    def model():
        scale = sample("scale", pd.HalfNormal(1.0))
        rows, columns = (
            sample(k, pd.Normal(torch.zeros(n), scale)) for k, n in (("a", 60), ("b", 50))
        )
        sample(
            "y",
            pd.Poisson((rows[:, None] + columns).exp()),
            obs=torch.arange(3000.0).view(60, 50) % 7,
        )

    with pytest.raises(ValueError, match=r"51 latent dim.*in 'scale', 'b'\..*only one effect"):
        rs.Posterior(model).sample()
