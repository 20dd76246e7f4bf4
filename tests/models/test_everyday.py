"""Regressions that have a proof, awkward shapes that are searched, and what the messages say."""

import itertools
import warnings

import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
from pyro import sample
from scipy import special, stats

import torch_rs as rs
from benchmarks import kinds
from tests.harness import array, assert_close, assert_counts, assert_fits, assert_mean, grid_cdf
from torch_rs.engine import limits
from torch_rs.methods.box_hat import BoxHat
from torch_rs.methods.planes import PlanesStage

T = torch.tensor
pytestmark = pytest.mark.usefixtures("float64")
SEARCHED = pytest.mark.filterwarnings("ignore:the model has no proved bound")


def assert_scores_vanish(model, draws):
    """Stein's identities for a bounded function of each coordinate, by torch's own densities."""

    def sites(values):
        trace = pyro.poutine.trace(pyro.condition(model, values)).get_trace()
        return {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}

    def potential(point):
        values = {name: maps[name](u) for name, u in point.items()}
        logs = [maps[name].log_abs_det_jacobian(u, values[name]) for name, u in point.items()]
        logs += [site["fn"].log_prob(site["value"]) for site in sites(values).values()]
        return -sum(own.sum() for own in logs)

    first = sites({name: value[0] for name, value in draws.items()})
    maps = {name: torch.distributions.biject_to(first[name]["fn"].support) for name in draws}
    points = {name: maps[name].inv(value).requires_grad_() for name, value in draws.items()}
    with pyro.validation_enabled(False), warnings.catch_warnings(action="ignore"):
        if "cuts" in points:  # `OrderedLogistic` writes into a tensor, which vmap refuses
            points = {name: u.detach()[:1500].requires_grad_() for name, u in points.items()}
            rows = zip(*points.values(), strict=True)
            total = sum(potential(dict(zip(points, row, strict=True))) for row in rows)
        else:
            total = torch.vmap(potential, chunk_size=2000)(points).sum()
    for u, force in zip(
        points.values(), torch.autograd.grad(total, [*points.values()]), strict=True
    ):
        u, force = u.detach().reshape(len(u), -1), force.reshape(len(u), -1)
        bounded = ((u - u.mean(0)) / u.std(0)).tanh()
        assert_mean(force, 0)
        assert_mean(force * bounded - (1 - bounded**2) / u.std(0), 0)


@pytest.mark.parametrize(
    "make",
    [
        kinds.bounded_poisson,
        kinds.negative_binomial,
        kinds.censored_weibull,
        lambda: kinds.ordered_logit("flat"),
    ],
)
def test_a_regression_is_proved(make):
    model = make()
    assert_scores_vanish(model, rs.Posterior(model, method="proved").sample((20_000,)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("make", [kinds.negative_binomial, kinds.censored_weibull])
def test_it_is_so_for_other_data_by_default(make, seed):
    torch.manual_seed(seed)
    assert rs.Posterior(make()).exactness == "proved"


@pytest.mark.parametrize("spelling", ["logits", "probs", "gamma"])
def test_each_spelling_of_a_negative_binomial(spelling):
    y = pd.GammaPoisson(2.0, 0.3).sample((40,))

    def model():
        mean, size = (sample(name, pd.Normal(1.0, 2.0)).exp() for name in ("a", "b"))
        if spelling == "gamma":
            law = pd.GammaPoisson(size, size / mean)
        else:
            law = pd.NegativeBinomial(
                size,
                **{spelling: (mean / size).log() if spelling == "logits" else mean / (mean + size)},
            )
        sample("y", law, obs=y)

    a, b = np.linspace(0.5, 3.5, 301)[:, None, None], np.linspace(-2, 9, 1101)[:, None]
    logs = stats.nbinom.logpmf(array(y), np.exp(b), special.expit(b - a)).sum(-1)
    logs = special.logsumexp(logs + stats.norm.logpdf(a[..., 0], 1, 2), 0) + stats.norm.logpdf(
        b[:, 0], 1, 2
    )
    posterior = rs.Posterior(model, method="proved")
    assert_fits(posterior.sample((100_000,))["b"], grid_cdf(lambda _: logs, b[:, 0]))
    assert_close(posterior.log_evidence, special.logsumexp(logs) + np.log(1e-4), 0, 0.01)


@pytest.mark.parametrize(
    ("prior", "twin"),
    [
        (pd.Uniform(0.0, 1.02), stats.uniform(0, 1.02)),
        (pd.Uniform(0.0, 0.8), stats.uniform(0, 0.8)),  # against which the posterior lies
        (pd.Uniform(0.94, 0.98), stats.uniform(0.94, 0.04)),
        (pd.Beta(3.0, 1.5), stats.beta(3, 1.5)),
        (pd.HalfNormal(2.0), stats.halfnorm(0, 2)),
        (pd.Gamma(3.0, 1.0), stats.gamma(3)),
    ],
)
def test_a_bounded_slope_stays_within_its_bounds(prior, twin):
    x = torch.linspace(-1, 2, 30)
    y = (1 + 0.95 * x).exp().round()

    def model():
        logs = sample("a", pd.Uniform(-9.0, 9.0)) + sample("b", prior) * x
        sample("y", pd.Poisson(logs.exp()), obs=y)

    b = np.linspace(max(twin.ppf(0), 0.4), min(twin.ppf(1), 1.6), 4001)
    logs = (
        b * float(y @ x)
        - float(y.sum()) * special.logsumexp(b[:, None] * array(x), 1)
        + twin.logpdf(b.clip(b[0] + 1e-9, b[-1] - 1e-9))
    )
    posterior = rs.Posterior(model, method="proved")
    assert_fits(posterior.sample((100_000,))["b"], grid_cdf(lambda _: logs, b))
    constant = special.gammaln(float(y.sum())) - special.gammaln(array(y) + 1).sum() - np.log(18)
    assert_close(
        posterior.log_evidence, special.logsumexp(logs) + np.log(b[1] - b[0]) + constant, 0, 0.015
    )


@pytest.mark.slow
@SEARCHED
@pytest.mark.parametrize(
    "make", [kinds.correlations, kinds.shares, kinds.robust, lambda: kinds.ordered_logit("sorted")]
)
def test_an_awkward_model(make):
    model = make()
    assert_scores_vanish(model, rs.Posterior(model).sample((8000,)))


@pytest.mark.slow
def test_sorted_cutpoints_come_in_every_order():
    y = pd.OrderedLogistic(T(0.0), torch.linspace(-2, 2, 4)).sample((200,))

    def model():
        cuts = sample("cuts", pd.Normal(torch.zeros(4), 5.0)).sort().values
        sample("y", pd.OrderedLogistic(T(0.0), cuts), obs=y)

    orders = rs.Posterior(model, method="searched").sample((10_000,))["cuts"].argsort(1).tolist()
    codes = {order: code for code, order in enumerate(itertools.permutations(range(4)))}
    assert_counts([codes[tuple(order)] for order in orders], np.ones(24))


@pytest.mark.parametrize("count", [2, pytest.param(5, marks=pytest.mark.slow)])
def test_separated_data_under_cauchy_priors(count):
    """The reference is the prior, thinned by the likelihood."""
    x = torch.cat([torch.ones(12, 1), torch.randn(12, count - 1)], 1)
    y, prior = (x[:, 1] > 0).double(), pd.Cauchy(torch.zeros(count), 2.5)
    beta = prior.sample((3_000_000,))
    beta = beta[torch.rand(len(beta)) < ((2 * y - 1) * (beta @ x.T)).sigmoid().prod(1)]
    draws = rs.Posterior(
        lambda: sample("y", pd.Bernoulli(logits=x @ sample("beta", prior)), obs=y),
        method="searched",
    ).sample((30_000,))["beta"]
    for ours, theirs in zip(draws.T, beta.T, strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-4 / count
    assert stats.ks_2samp(*((own[:, 0] / own[:, 1]) for own in (draws, beta))).pvalue > 1e-4


@pytest.mark.parametrize("noise", [5.0, pytest.param(1.5, marks=pytest.mark.slow)])
def test_the_neck_of_a_funnel(noise):
    y = T([4.6, -0.9, -6.5, 1.7, -3.2, -4.2, 1.2, 2.5, -2.2])

    def model():
        x = sample("x", pd.Normal(torch.zeros(9), (sample("v", pd.Normal(0.0, 3.0)) / 2).exp()))
        sample("y", pd.StudentT(4.0, x, noise), obs=y)

    def log_density(v):
        z = np.linspace(-7, 7, 1401)[:, None, None]
        each = stats.norm.pdf(z) * stats.t.pdf(array(y), 4, z * np.exp(v / 2)[:, None], noise)
        return np.log(each.sum(0)).sum(1) - v * v / 18

    draws = rs.Posterior(model, method="searched").sample((30_000,))
    assert_fits(draws["v"], grid_cdf(log_density, np.linspace(-16, 7, 461)))
    if noise > 3:  # the neck has mass, and there the data say nothing
        assert_fits((draws["x"][:, 6] / (draws["v"] / 2).exp())[draws["v"] < -5], stats.norm.cdf)


def test_a_proof_that_spreads_is_given_up_by_counts(monkeypatch):
    cuts, cut = [], BoxHat._cut
    monkeypatch.setattr(BoxHat, "_cut", lambda hat, own: (cuts.append(len(own)), cut(hat, own)))
    model = kinds.robust()
    with pytest.raises(ValueError, match="too loose"):
        rs.Posterior(model, method="proved").sample()
    patient, cuts[:] = sum(cuts), []
    with pytest.warns(UserWarning, match="too loose"):
        rs.Posterior(model).sample()
    assert sum(cuts) < patient / 4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (kinds.shares, "too loose, above all for the lgamma at site 'y'. .* prior for 'a' or 'b'"),
        (
            lambda: kinds.ordered_logit("sorted"),
            "operation sort, .* at site 'y'. Operations that have",
        ),
        (lambda: kinds.mixture(50, True), "for the logsumexp at site 'y'"),
    ],
)
def test_the_message_names_the_site_and_the_operation(make, message):
    with pytest.warns(UserWarning, match=message):
        assert rs.Posterior(make()).exactness == "searched"


def test_a_seeded_call_is_the_same_on_a_slow_machine(monkeypatch):
    def draws():
        with warnings.catch_warnings(action="ignore"):
            return rs.Posterior(model).sample((50,), generator=torch.Generator().manual_seed(1))

    model, ticks = kinds.shares(), itertools.count(step=1000)
    quick = draws()
    monkeypatch.setattr(limits, "time", type("Clock", (), {"monotonic": lambda: next(ticks)}))
    assert all(map(torch.equal, quick.values(), draws().values()))


@pytest.mark.parametrize("rows", [100, 5000])
def test_the_evidence_of_many_rows_takes_few_evaluations(rows, monkeypatch):
    x = torch.randint(2, (rows,)) + 0.1 * torch.randn(rows)
    y, counts, guess = torch.bernoulli((x - 2).sigmoid()), [], PlanesStage.guess

    def counted(self, elements, count, generator, checked):
        counts.append(count * checked)
        return guess(self, elements, count, generator, checked)

    def model():
        b = sample("b", pd.Normal(torch.zeros(2), 2.0).to_event(1))
        sample("y", pd.Bernoulli(logits=b[0] + b[1] * x).to_event(1), obs=y)

    monkeypatch.setattr(PlanesStage, "guess", counted)
    posterior = rs.Posterior(model)
    draws = posterior.sample((200,))["b"]
    axes = [own.mean() + own.std() * torch.linspace(-9, 9, 50) for own in draws.T]
    b = torch.cartesian_prod(*axes)
    logs = pd.Bernoulli(logits=b[:, :1] + b[:, 1:] * x).log_prob(y).sum(1)
    logs += pd.Normal(0.0, 2.0).log_prob(b).sum(1) + sum((a[1] - a[0]).log() for a in axes)
    assert_close(posterior.log_evidence, logs.logsumexp(0), 0, 0.01)
    assert 0 < sum(counts) < (5000 if rows > 100 else 100_000)
