"""Each pass fits where it should and declines elsewhere, and the models that it opens are right."""

import math
from unittest import mock

import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import plate, poutine, sample
from scipy import sparse, special, stats

import torch_rs as rs
from examples import eight_schools
from tests.harness import array, assert_close, assert_fits, assert_mean, assert_uniform
from torch_rs.models import reduction
from torch_rs.models.joint import Joint
from torch_rs.targets.unconstrained import around

T = torch.tensor
ROWS = T([0.5, -1.0, 2.0, 1.0, 3.0])
pytestmark = pytest.mark.usefixtures("float64")


def left(model):
    """The batches that the passes leave, each as (blocks, dimension)."""
    parts = rs.Posterior(model)._kept._joint.parts
    return sorted((part.size, part.dimension) for part in parts)


def normal(name, *shape, loc=0.0):
    return sample(name, pd.Normal(loc + torch.zeros(shape), 1.0))


def seen(value, name="y"):
    sample(name, pd.Cauchy(value, 1.0), obs=torch.ones_like(value))


def test_the_graph_has_each_site_with_its_family_its_plates_and_its_latents():
    def model():
        top = normal("top")
        with plate("groups", 3, dim=-2):
            rate = sample("rate", pd.Gamma(top.exp(), 1.0))
            with plate("rows", 2):
                sample("y", pd.Poisson(rate), obs=torch.ones(3, 2))

    assert str(rs.Posterior(model)._kept.model.graph) == (
        "top ~ Normal | top; rate ~ Gamma, in groups | top, rate; "
        "y ~ Poisson, in groups, in rows | rate"
    )


def positive(name):
    return sample(name, pd.LogNormal(0.0, 0.5))


def effects(family=lambda s: pd.Normal(0.0, s)):
    return sample("x", family(positive("s")).expand([5]))


def flags(*shape, name="z"):
    return sample(name, pd.Bernoulli(torch.full(shape, 0.3)))


def labels(count):
    return sample("label", pd.Categorical(torch.ones(count, 3)))


def rates():
    return effects(lambda s: pd.Gamma(2.0, s))


def chances():
    return effects(lambda s: pd.Beta(2.0, s))


def measured(value, scale=1.0):
    sample("y", pd.Normal(value, scale), obs=torch.ones_like(value))


def counted(law):
    sample("y", law, obs=T([1.0, 2.0, 2.0, 5.0, 3.0]))


def weighted_leaf():
    seen(normal("x"))
    with poutine.scale(scale=2.0):
        normal("z", 2)


def masked_rows():
    x = normal("x", 3)
    with poutine.mask(mask=T([True, True, False])):
        seen(x + T([0.0, 0.0, 1.0]) * x.sum())


STRUCTURES = {
    "leaves": [
        (lambda: normal("z", 5, loc=normal("x")), []),
        (lambda: (seen(x := normal("x")), normal("b", 4, loc=normal("a", loc=x))), [(1, 1)]),
        (lambda: seen(normal("z", 9, loc=normal("x"))[:2].prod()), [(1, 3)]),
        (
            lambda: seen(sample("x", pd.MultivariateNormal(torch.zeros(2), 1 + torch.eye(2)))[0]),
            [(1, 2)],
        ),
        (lambda: pyro.factor("f", normal("z", loc=normal("x")).tanh()), [(1, 2)]),
        (lambda: sample("z", pd.Logistic(normal("x"), 1.0)), [(1, 2)]),
        (lambda: sample("z", pd.Normal(0.0, normal("x", loc=9.0))), [(1, 1)]),
        (weighted_leaf, [(1, 3)]),
    ],
    "independent blocks": [
        (weighted_leaf, [(1, 1), (2, 1)]),
        (lambda: seen(normal("x", 50)), [(50, 1)]),
        (lambda: pyro.factor("f", normal("x", 50).tanh().sum()), [(50, 1)]),
        (lambda: seen(normal("x", 20, 3).prod(1)), [(20, 3)]),
        (lambda: seen(normal("x", 3, 20).logsumexp(0)), [(20, 3)]),
        (lambda: seen(normal("x", 4)[T([3, 0, 1, 1, 2, 1])]), [(4, 1)]),
        (
            lambda: seen(
                torch.block_diag(torch.ones(5, 2), torch.ones(4, 3)) @ normal("x", 5).exp()
            ),
            [(1, 2), (1, 3)],
        ),
        (lambda: seen(torch.cat([torch.zeros(1), normal("x", 2)]).exp()), [(2, 1)]),
        (masked_rows, [(2, 1)]),
        (lambda: seen((x := normal("x", 5)) * x.roll(1)), [(1, 5)]),
        (lambda: seen((x := normal("x", 5)) + 1e-30 * x.sum().exp()), [(1, 5)]),
        (lambda: seen((x := normal("x", 5)).where(x[0] < 1e9, 0.0)), [(1, 5)]),
        (lambda: seen(normal("x", 5).softmax(0)), [(1, 5)]),
    ],
    "finite sums": [
        (lambda: seen(normal("m") * flags(20)), [(1, 1)]),
        (lambda: seen(normal("m", 3)[labels(20)]), [(1, 3)]),
        (lambda: seen(normal("m", 3)[labels(20)] * flags(20)), [(1, 3)]),
        (lambda: seen(normal("m") * flags(20) * sample("on", pd.Bernoulli(0.5))), [(1, 2)]),
        (
            lambda: seen(normal("m") * torch.stack([flags(name=f"z{k}") for k in range(5)])),
            [(1, 1)],
        ),
        (lambda: seen(normal("m") * sample("z", pd.Binomial(T([2, 9, 63]), 0.5))), [(1, 1)]),
        # These are too many, or in one set, which is left to the strata.
        (lambda: seen(normal("m") * sample("z", pd.Binomial(T([64, 64]), 0.5))), [(1, 3)]),
        (lambda: seen(normal("m") * sample("z", pd.Poisson(torch.ones(2)))), [(1, 3)]),
        (lambda: seen(normal("m") * flags(3).sum()), [(1, 4)]),
        (lambda: seen(normal("m") * flags(20).diff()), [(1, 21)]),
    ],
    "one effect a group": [
        (lambda: counted(pd.Poisson(effects().exp())), [(1, 1)]),
        (lambda: counted(pd.Poisson(effects(lambda s: pd.LogNormal(0.0, s)))), [(1, 1)]),
        (
            lambda: counted(pd.Poisson((normal("m") + positive("s") * normal("z", 5)).exp())),
            [(1, 2)],
        ),
        (
            lambda: counted(pd.Binomial(9, logits=normal("x", 5, loc=normal("m")) * positive("s"))),
            [(1, 2)],
        ),
        (lambda: counted(pd.Binomial(9, pd.Normal(0.0, 1.0).cdf(effects() * ROWS))), [(1, 1)]),
        (lambda: counted(pd.Gamma(positive("a"), effects().exp())), [(1, 2)]),
        (lambda: counted(pd.Poisson((effects() + normal("b", 3)[:, None]).exp())), [(1, 4)]),
        (
            lambda: (
                counted(pd.Poisson((x := effects()).exp())),
                sample("w", pd.Normal(x, 1.0), obs=ROWS),
            ),
            [(1, 1)],
        ),
        # These only look so.
        (lambda: counted(pd.Poisson(effects().exp() + 1e-9)), [(1, 6)]),
        (lambda: counted(pd.Poisson(effects().clamp(max=1e6).exp())), [(1, 6)]),
        (lambda: counted(pd.Poisson(effects().cumsum(0).exp())), [(1, 6)]),
        (lambda: counted(pd.Poisson(effects(lambda s: pd.StudentT(1e6, 0.0, s)).exp())), [(1, 6)]),
        (lambda: counted(pd.Binomial(9, 0.999 * effects().sigmoid())), [(1, 6)]),
        (lambda: pyro.factor("f", torch.nn.functional.softplus(effects()).sum()), [(1, 6)]),
        (lambda: pyro.factor("f", -(-effects().exp()).exp().sum()), [(1, 6)]),
    ],
    "normal latents": [
        (lambda: measured(effects().cumsum(0)), [(1, 1)]),
        (lambda: measured(normal("x", 5).cumsum(0)), []),
        (lambda: measured(positive("s") * normal("z", 5) + normal("m")), [(1, 1)]),
        (lambda: measured(normal("z", 5) / positive("s").sqrt()), [(1, 1)]),
        (lambda: measured(effects()[T([0, 0, 4, 1, 2, 3])], positive("noise")), [(1, 2)]),
        (lambda: measured(effects() + sample("m", pd.Cauchy(0.0, 1.0))), [(1, 2)]),
        (lambda: pyro.factor("f", -(effects().diff() - 1).square().sum()), [(1, 1)]),
        (lambda: measured(torch.cat([(x := effects())[:4], x[4:].exp()]) + x[4]), [(1, 2)]),
        # These only look normal.
        (lambda: measured(effects().clamp(max=1e6)), [(1, 6)]),
        (lambda: measured((x := effects()) + 1e-30 * x**3), [(1, 6)]),
        (lambda: measured((x := effects()).where(x < 1e9, 0.0)), [(1, 6)]),
        (lambda: measured(torch.nn.functional.softplus(effects() + 50)), [(1, 6)]),
        (lambda: measured(effects(lambda s: pd.StudentT(1e6, 0.0, s))), [(1, 6)]),
        (lambda: measured(effects(pd.HalfNormal)), [(1, 6)]),
        (lambda: measured(effects(lambda s: pd.LogNormal(0.0, s))), [(1, 6)]),
        (lambda: measured(x := effects(), 1 + 1e-12 * x.abs()), [(1, 6)]),
        (lambda: (measured(x := effects()), pyro.factor("f", -1e-9 * x.abs().sum())), [(1, 6)]),
        (
            lambda: (measured(x := effects()), pyro.factor("f", (x > -1e3).double().log().sum())),
            [(1, 6)],
        ),
        (lambda: seen(effects()), [(1, 6)]),
    ],
    "conjugate pairs": [
        (lambda: counted(pd.Poisson(3 * rates())), [(1, 1)]),
        (lambda: counted(pd.Poisson(sample("x", pd.Gamma(torch.ones(5), 2.0)))), []),
        (lambda: counted(pd.Exponential(rates())), [(1, 1)]),
        (lambda: counted(pd.Gamma(2.0, rates())), [(1, 1)]),
        (lambda: counted(pd.Normal(0.0, rates().rsqrt())), [(1, 1)]),
        (lambda: counted(pd.Binomial(9, chances())), [(1, 1)]),
        (lambda: counted(pd.Binomial(9, 1 - chances())), [(1, 1)]),
        (lambda: counted(pd.Geometric(chances())), [(1, 1)]),
        (lambda: counted(pd.NegativeBinomial(3, chances())), [(1, 1)]),
        # These only look conjugate.
        (lambda: counted(pd.Poisson(rates() + 1e-9)), [(1, 6)]),
        (lambda: counted(pd.Poisson(rates() ** 1.001)), [(1, 6)]),
        (lambda: counted(pd.Poisson(rates().clamp(max=1e9))), [(1, 6)]),
        (lambda: counted(pd.Gamma(rates(), 1.0)), [(1, 6)]),
        (lambda: counted(pd.Binomial(9, 0.999 * chances())), [(1, 6)]),
        (lambda: counted(pd.Binomial(9, chances() ** 2)), [(1, 6)]),
        (lambda: counted(pd.Poisson(chances())), [(1, 6)]),
    ],
}


def test_every_pass_has_cases():
    assert STRUCTURES.keys() == reduction.PASSES.keys()


@pytest.mark.parametrize(
    ("name", "model", "expected"),
    [
        pytest.param(name, *case, id=f"{name} {k}")
        for name, cases in STRUCTURES.items()
        for k, case in enumerate(cases)
    ],
)
def test_what_is_left(name, model, expected, monkeypatch):
    """After this pass and the earlier ones, whether or not that has a proof."""
    names = list(reduction.PASSES)
    passes = {n: reduction.Pass(reduction.PASSES[n].apply) for n in names[: names.index(name) + 1]}
    monkeypatch.setattr(reduction, "PASSES", passes)
    assert left(model) == expected


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(2, 40), st.integers(1, 40))
def test_random_sparse_models_split_into_their_components(seed, size, rows):
    generator = np.random.default_rng(seed)
    first, second = generator.integers(size, size=(2, rows))
    second = np.where(generator.random(rows) < 0.6, first, second)
    weights = T(generator.normal(size=rows))

    def model():
        x, s = (
            sample("x", pd.Logistic(torch.zeros(size), 1.0)),
            sample("s", pd.Gamma(torch.ones(size), 1.0)),
        )
        sample("y", pd.Normal((x[T(first)] * weights).tanh(), s[T(second)]), obs=weights)

    links = sparse.coo_array((np.ones(rows), (first, size + second)), (2 * size, 2 * size))
    labels = sparse.csgraph.connected_components(links, directed=False)[1]
    kept = np.r_[np.ones(size, bool), np.isin(np.arange(size), second)]
    first_two = dict(list(reduction.PASSES.items())[:2])
    with mock.patch.dict(reduction.PASSES, first_two, clear=True):
        joint = rs.Posterior(model)._kept._joint
    blocks = {frozenset(row) for part in joint.parts for row in part.coordinates.tolist()}
    assert blocks == {frozenset(np.flatnonzero(labels == k)) for k in set(labels[kept])}
    u = around(joint.model.points[:1])[:, 0]
    reduced = joint.reduced
    parts = sum(part.log_density(u) for part in (*reduced.graphs, *reduced.conditionals))
    assert_close(parts + reduced.log_constant, joint.model.log_density(u), 1e-9)


@pytest.mark.parametrize("when", ["at setup", "in the call"])
def test_a_wrong_pass_gives_right_draws_and_a_warning(when, monkeypatch):
    def forgetful(graph):
        if len(graph.factors) == 1:
            return None
        return reduction.Reduced(
            [type(graph)(graph.model, graph.build, graph.factors[:1], graph.coordinates)]
        )

    monkeypatch.setattr(reduction, "PASSES", {"wrong": reduction.Pass(forgetful)})
    if when == "in the call":
        monkeypatch.setattr("torch_rs.models.joint.around", lambda centre: centre[None][:0])
    posterior = rs.Posterior(lambda: sample("y", pd.Normal(normal("x"), 1.0), obs=T(2.0)))
    with pytest.warns(UserWarning, match="reduced form") as caught:
        draws = posterior.sample((20_000,))["x"]
    assert (len(caught), posterior.exactness) == (1, "proved")
    assert_fits(draws, stats.norm(1, 0.5**0.5).cdf)


def test_a_plate_of_log_rates():
    counts = torch.poisson((2 * torch.randn(3000, 1)).exp().expand(-1, 3))

    def model():
        with plate("units", 3000, dim=-2):
            x = sample("x", pd.Normal(0.0, 2.0))
            sample("y", pd.Poisson(x.exp()), obs=counts)

    posterior = rs.Posterior(model, method="proved")
    x, y = array(posterior.sample((40,))["x"][..., 0]), array(counts)
    centre, width = np.log((y.sum(1) + 0.5) / 3), 14 / np.sqrt(y.sum(1) + 1)
    grid = centre + width * np.linspace(-1, 1, 2001)[:, None]
    logs = stats.norm.logpdf(grid, 0, 2) + stats.poisson.logpmf(y, np.exp(grid)[..., None]).sum(-1)
    shares = special.softmax(logs, 0)
    cdf = shares.cumsum(0) - shares / 2
    levels = np.array([np.interp(*own) for own in zip(x.T, grid.T, cdf.T, strict=True)])
    assert_uniform(levels)
    assert_mean((levels[1:] - 0.5).ravel() * (levels[:-1] - 0.5).ravel(), 0)
    assert_close(
        posterior.log_evidence, (special.logsumexp(logs, 0) + np.log(width / 1000)).sum(), 0, 0.01
    )


def flat(*shape):
    return pd.ImproperUniform(pd.constraints.real, shape, ())


def test_a_plate_of_regressions():
    x = torch.randn(1000, 12, 2)
    y = x.sum(-1) + torch.randn(1000, 12)

    def model():
        beta, log_scale = sample("beta", flat(1000, 2)), sample("log_scale", flat(1000, 1))
        sample("y", pd.Normal((x @ beta[..., None])[..., 0], log_scale.exp()), obs=y)

    draws = rs.Posterior(model, method="proved").sample((30,))
    fit = torch.linalg.lstsq(x, y[..., None]).solution
    precision = (-2 * draws["log_scale"][..., 0]).exp()
    assert_fits(
        ((x @ fit - y[..., None]).square().sum((1, 2)) * precision).flatten(), stats.chi2(10).cdf
    )
    distance = (x @ (draws["beta"][..., None] - fit)).square().sum((2, 3)) * precision
    assert_fits(distance.flatten(), stats.chi2(2).cdf)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_anova_with_unequal_groups_and_scales(dtype):
    sizes = T([1, 4, 9, 15, 30, 400])
    group = torch.arange(6).repeat_interleave(sizes)[torch.randperm(459)]
    y = (group + torch.randn(459) * (1 + group)).to(dtype)
    torch.set_default_dtype(dtype)

    def model():
        with plate("groups", 6):
            precision = sample("precision", pd.Gamma(2.0, 3.0))
            mean = sample("mean", pd.Normal(0.0, 2 * precision.rsqrt()))
        sample("y", pd.Normal(mean[group], precision.rsqrt()[group]), obs=y)

    posterior, evidence = rs.Posterior(model, method="proved"), 0.0
    draws = posterior.sample((10_000,))
    for k, n in enumerate(sizes.tolist()):
        own = array(y[group == k])
        rate = 3 + (own @ own - own.sum() ** 2 / (n + 0.25)) / 2
        assert_fits(draws["precision"][:, k], stats.gamma(2 + n / 2, 0, 1 / rate).cdf)
        z = (draws["mean"][:, k] - own.sum() / (n + 0.25)) * (
            draws["precision"][:, k] * (n + 0.25)
        ).sqrt()
        assert_fits(z, stats.norm.cdf)
        evidence += stats.multivariate_t(0 * own, 1.5 * (np.eye(n) + 4), 4).logpdf(own)
    assert_close(posterior.log_evidence, evidence, 0, 0.01)


def test_a_regression_with_hidden_rows():
    x, shown = torch.randn(1000, 2), torch.randperm(1000) >= 300
    y = x.sum(1) + torch.randn(1000)

    def model():
        beta, log_scale = sample("beta", flat(2)), sample("log_scale", flat())
        with plate("rows", 1000):
            sample("y", pd.Normal(x @ beta, log_scale.exp()), obs=y, obs_mask=shown)

    posterior = rs.Posterior(model, method="proved")
    squares = (y - x @ torch.linalg.lstsq(x[shown], y[shown]).solution)[shown].square().sum()
    run = posterior.run(500)
    assert run.acceptance_rate < 1
    for draws in (posterior.sample((3000,)), run.samples):
        assert_fits(squares * (-2 * draws["log_scale"]).exp(), stats.chi2(698).cdf)
        z = (draws["y_unobserved"] - draws["beta"] @ x.T) / draws["log_scale"].exp()[:, None]
        assert_fits(z[:, ~shown].flatten(), stats.norm.cdf)
        assert (draws["y_unobserved"][:, shown] == y[shown]).all()
    row = int((~shown).nonzero()[0])
    assert_close(
        run.expectation(lambda d: (d["y_unobserved"][:, row] - d["beta"] @ x[row]) ** 2), 1, 0.3
    )


@pytest.mark.slow
def test_blocks_keep_the_prior_as_their_method():
    errors, y = T(eight_schools.ERRORS), T(eight_schools.EFFECTS)

    def model():
        mu, tau = normal("mu", 3, 1), sample("tau", pd.HalfCauchy(5 * torch.ones(3, 1)))
        sample("y", pd.StudentT(1e6, 5 * mu + tau * normal("z", 3, 8), errors), obs=y)

    posterior = rs.Posterior(model, method="proved")
    assert_mean(posterior.sample((10_000,))["tau"][..., 0], [3.598] * 3)
    assert_close(posterior.log_evidence, 3 * -31.31135, 0, 0.01)


def test_the_sticks_of_a_dirichlet_are_blocks():
    counts = torch.arange(60.0) % 7

    def model():
        sample(
            "y",
            pd.Multinomial(int(counts.sum()), sample("x", pd.Dirichlet(torch.ones(60)))),
            obs=counts,
        )

    posterior = rs.Posterior(model, method="proved")
    assert_mean(posterior.sample((5000,))["x"], (1 + counts) / (1 + counts).sum())
    assert_close(posterior.log_evidence, -math.log(math.comb(int(counts.sum()) + 59, 59)), 0, 0.01)


def test_gradients_reach_through_blocks_and_leaves():
    y = T([1.0, -2.0, 4.0], requires_grad=True)
    posterior = rs.Posterior(
        lambda: normal(
            "new", 3, loc=sample("y", pd.Normal(x := normal("x", 3), 1.0), obs=y) * 0 + x
        )
    )
    assert_close(torch.autograd.grad(posterior.log_evidence, y)[0], -y / 2, 0, 0.1)
    estimate = posterior.run(50_000).expectation(lambda draws: draws["new"][:, 0])
    assert_close(torch.autograd.grad(estimate, y)[0], [0.5, 0, 0], 0, 0.03)


def test_an_error_names_its_block():
    weights = torch.ones(50).index_fill(0, T(17), 0.0)

    def model():
        x, s = sample("x", flat(50)), sample("s", pd.LogNormal(torch.zeros(50), 0.1))
        sample("y", pd.Normal(x * weights, s), obs=torch.ones(50))

    with pytest.raises(ValueError, match=r"not integrable.*x\[17\].*site 'x'"):
        rs.Posterior(model).sample()
    with pytest.raises(ValueError, match=r"site 'y'.*scale"):
        rs.Posterior(
            lambda: sample("y", pd.Normal(0.0, normal("s", 4, loc=1.0)), obs=T(1.0)),
            method="searched",
        ).sample((999,))


def test_a_limit_keeps_whole_draws_of_all_blocks(monkeypatch):
    completed, calls = Joint.completed, []

    def failing(*args):
        calls.append(None)
        if len(calls) == 2:
            raise rs.errors.Fault(rs.BudgetError, "took too long", "")
        return completed(*args)

    monkeypatch.setattr(Joint, "completed", failing)
    with pytest.raises(rs.BudgetError) as caught:
        rs.Posterior(lambda: seen(normal("x", 500))).sample((10_000,))
    assert torch.equal(caught.value.samples["x"].isfinite().all(1), caught.value.done)
    assert 0 < caught.value.done.sum() < 10_000
