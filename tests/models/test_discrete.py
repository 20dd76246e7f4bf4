"""Discrete latents, against sums over their values."""

import itertools
import math
import pickle

import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import plate, sample
from pyro.infer import config_enumerate
from pyro.ops.indexing import Vindex
from scipy import special, stats

import torch_rs as rs
from tests.harness import DRAWS, array, assert_close, assert_counts, assert_fits, assert_mean
from torch_rs.models.joint import Joint

T = torch.tensor
SEARCHED = pytest.mark.filterwarnings("ignore:the model has no proved bound")
COUNTS = [4.0, 5, 4, 6, 3, 5, 1, 0, 1, 2, 0, 1]
SPELLINGS = {
    "where": lambda early, rates: torch.where(early, rates[0], rates[1]),
    "index": lambda early, rates: rates[1 - early.long()],
    "one hot": lambda early, rates: torch.nn.functional.one_hot(1 - early.long(), 2) * 1.0 @ rates,
    "weights": lambda early, rates: early * rates[0] + ~early * rates[1],
}


def change_point(spelling="where"):
    k, rates = (
        sample("k", pd.Categorical(torch.ones(12))),
        sample("rates", pd.Exponential(torch.ones(2))),
    )
    sample("y", pd.Poisson(SPELLINGS[spelling](torch.arange(12) <= k, rates)), obs=T(COUNTS))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_change_point(spelling):
    posterior = rs.Posterior(change_point, (spelling,), method="proved")
    draws = posterior.sample((DRAWS,))
    assert (draws["k"].dtype, draws["rates"].dtype) == (torch.int64, torch.float32)
    assert_mean(draws["k"] == 5, 0.74353, sees=0.02)
    assert_mean(draws["k"] + 1, 6.26176)
    assert_mean(draws["rates"], [3.88804, 0.87297], sees=0.02)
    assert_close(posterior.log_evidence, -23.99973, 0, 0.01)


def test_a_run_and_a_pickle():
    posterior = pickle.loads(pickle.dumps(rs.Posterior(change_point)))
    run = posterior.run(20_000)
    assert run.proposals["k"].dtype == torch.int64
    assert_close(run.expectation(lambda draws: 1.0 * (draws["k"] == 5)), 0.74353, 0, 0.015)


def test_a_population_size_with_no_upper_bound():
    def model():
        n, p = sample("n", pd.Poisson(20.0)), sample("p", pd.Beta(2.0, 2.0))
        sample("y", pd.Binomial(n, p), obs=T([7.0, 9.0, 6.0]))

    posterior, n = rs.Posterior(model, method="proved"), np.arange(9, 90)
    draws = posterior.sample((DRAWS,))
    logs = stats.poisson.logpmf(n, 20) + special.betaln(24, 3 * n - 20)
    assert_counts(draws["n"] - 9, np.exp(logs) * special.comb(n[:, None], [7, 9, 6]).prod(1))
    assert_mean(torch.stack([draws["n"], draws["p"]], 1), [18.5337, 0.42201], sees=0.02)
    assert_close(posterior.log_evidence, -7.05096, 0, 0.01)


def test_a_population_of_thousands():
    def model():
        n, p = sample("n", pd.Geometric(1e-4)), sample("p", pd.Uniform(0.0, 1.0))
        sample("caught", pd.Binomial(n, p), obs=T(400.0))
        sample("marked", pd.Binomial(200, p), obs=T(17.0))

    n = np.arange(400, 60_000)
    logs = n * math.log1p(-1e-4) + stats.betabinom.logpmf(400, n, 18, 184)
    assert_counts(rs.Posterior(model).sample((30_000,))["n"] - 400, special.softmax(logs))


def test_a_number_of_trials_with_impossible_values():
    y = T([16.0, 18, 22, 25, 27])

    def model():
        index = sample("index", pd.Categorical(torch.ones(500)))
        sample("y", pd.Binomial(index + 1, sample("p", pd.Uniform(0.0, 1.0))), obs=y)

    n = np.arange(1, 501)
    shares = special.comb(n[:, None], array(y)).prod(1) * special.beta(
        109, np.maximum(5 * n - 107, 1)
    )
    assert_counts(rs.Posterior(model, method="proved").sample((DRAWS,))["index"], shares)


@pytest.mark.parametrize("spelling", ["plate", "annotated", "absence", "loop"])
def test_a_presence_for_each_row(spelling):
    rows = 12 if spelling == "loop" else 200
    y = ((torch.arange(rows)[:, None] % 5 < 2) & (torch.rand(rows, 3) < 0.6)).float()

    def model():
        share, p = (sample(name, pd.Uniform(0.0, 1.0)) for name in ("share", "p"))
        if spelling == "loop":
            z = torch.stack([sample(f"z{row}", pd.Bernoulli(share)) for row in range(rows)])[
                :, None
            ]
        else:
            with plate("rows", rows, dim=-2):
                z = sample("z", pd.Bernoulli(1 - share if spelling == "absence" else share))
        with plate("all", rows, dim=-2), plate("visits", 3):
            sample("y", pd.Bernoulli((1 - z if spelling == "absence" else z) * p), obs=y)

    posterior = rs.Posterior(
        config_enumerate(model) if spelling == "annotated" else model, method="proved"
    )
    draws = posterior.sample((20_000,))
    z = torch.cat([v.reshape(20_000, -1) for name, v in draws.items() if name[0] == "z"], 1)
    z, seen, hits = 1 - z if spelling == "absence" else z, int(y.any(1).sum()), int(y.sum())
    n = np.arange(seen, rows + 1)
    logs = special.betaln(n + 1, rows - n + 1) + special.betaln(hits + 1, 3 * n - hits + 1)
    logs += np.log(special.comb(rows - seen, n - seen))
    assert z.dtype == torch.float32
    assert z[:, y.any(1)].all()
    assert_counts(z.sum(1) - seen, special.softmax(logs))
    assert_close(posterior.log_evidence, special.logsumexp(logs), 0, 0.01)


@SEARCHED
def test_a_mixture_with_labels_visits_both_labellings():
    y = torch.randn(200) + 4 * (torch.arange(200) < 70)

    def model():
        shares, means = (
            sample("shares", pd.Dirichlet(torch.ones(2))),
            sample("means", pd.Normal(torch.zeros(2), 9.0)),
        )
        logs = sample("logs", pd.Normal(torch.zeros(2), 1.0))
        with plate("rows", 200):
            z = sample("z", pd.Categorical(shares))
            sample("y", pd.Normal(means[z], logs.exp()[z]), obs=y)

    draws = rs.Posterior(model).sample((8000,))
    assert_mean(draws["means"][:, 0] < draws["means"][:, 1], 0.5)
    means, logs, shares = (draws[name].double()[:, None] for name in ("means", "logs", "shares"))
    own, z = (y[:, None] - means) / logs.exp(), torch.nn.functional.one_hot(draws["z"]).double()
    chances = (shares.log() - logs - own**2 / 2).softmax(-1)
    assert_mean((z - chances)[..., 0].sum(1), 0)
    # Given the labels, the means and the shares have conjugate laws.
    precision = z.sum(1) / (2 * logs[:, 0]).exp() + 1 / 81
    centre = (z * y[:, None]).sum(1) / (2 * logs[:, 0]).exp() / precision
    assert_fits(((means[:, 0] - centre) * precision.sqrt()).flatten(), stats.norm.cdf)
    assert_fits(shares[:, 0, 0], stats.beta(*array(1 + z.sum(1)).T).cdf)
    assert_mean((z * (own**2 - 1)).sum(1) - logs[:, 0], 0)


def test_variable_selection():
    x = torch.randn(25, 4).double()
    y = x[:, 0] + 0.3 * x[:, 1] + torch.randn(25)

    def model():
        kept, beta = (
            sample("kept", pd.Bernoulli(torch.full((4,), 0.4))),
            sample("beta", pd.Normal(torch.zeros(4), 2.0)),
        )
        sample("y", pd.Normal(x @ (kept * beta), sample("t", pd.Normal(0.0, 1.0)).exp()), obs=y)

    t, logs = np.linspace(-1.5, 1.5, 61), []
    for kept in itertools.product((0, 1), repeat=4):
        own = 4 * array(x) * kept @ array(x).T
        each = [
            stats.multivariate_normal(cov=own + np.eye(25) * s).logpdf(y) for s in np.exp(2 * t)
        ]
        logs.append(
            special.logsumexp(each + stats.norm.logpdf(t)) + stats.bernoulli.logpmf(kept, 0.4).sum()
        )
    posterior = rs.Posterior(model, method="proved")
    draws = posterior.sample((40_000,))
    assert_counts(draws["kept"].double() @ T([8.0, 4, 2, 1]).double(), special.softmax(logs))
    assert_fits(draws["beta"][draws["kept"] == 0], stats.norm(0, 2).cdf)
    assert_close(posterior.log_evidence, special.logsumexp(logs) + math.log(0.05), 0, 0.01)


@pytest.mark.parametrize(
    "spelling", ["index", "one hot", pytest.param("if", marks=pytest.mark.slow)]
)
def test_a_model_indicator(spelling):
    def model():
        chances = torch.stack([T(0.5), sample("p", pd.Beta(1.0, 1.0))])
        if spelling == "one hot":
            chance = sample("m", pd.OneHotCategorical(T([0.3, 0.7]))) @ chances
        else:
            m = sample("m", pd.Categorical(T([0.3, 0.7])))
            chance = chances[m] if spelling == "index" else chances[1] if m else chances[0]
        sample("y", pd.Binomial(20, chance), obs=T(15.0))

    posterior = rs.Posterior(model)
    if spelling == "if":
        with pytest.warns(UserWarning, match=r"at `chance = .* if m else.*`. Use torch.where"):
            m = posterior.sample((1000,))["m"]
    else:
        m = posterior.sample((DRAWS,))["m"]
        assert posterior.exactness == "proved"
    assert_counts(m[:, 1] if m.dim() > 1 else m, [0.3 * stats.binom.pmf(15, 20, 0.5), 0.7 / 21])


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_random_networks_of_tables(seed):
    random, sizes = np.random.default_rng(seed), np.random.default_rng(seed).integers(2, 5, 3)
    tables = [random.dirichlet(np.ones(n), sizes[:k]) for k, n in enumerate([*sizes, 3])]
    tables[3][(0,) * 3] = [1, 0, 0]

    def model():
        a = sample("a", pd.Categorical(T(tables[0])))
        b = sample("b", pd.Categorical(T(tables[1])[a]))
        c = sample("c", pd.Categorical(Vindex(T(tables[2]))[a, b]))
        sample("y", pd.Categorical(T(tables[3])[:, b][a, c]), obs=T(1))

    joint = np.einsum("a,ab,abc,abc->abc", *tables[:3], tables[3][..., 1])
    posterior = rs.Posterior(model, method="proved")
    draws = posterior.sample((20_000,), generator=torch.Generator().manual_seed(seed))
    assert_counts(
        np.ravel_multi_index([draws[name].numpy() for name in "abc"], sizes), joint.ravel()
    )
    assert_close(posterior.log_evidence, math.log(joint.sum()), 0, 1e-6)


def test_rows_that_need_different_values_and_have_different_ranges():
    y, trials = T([1.0, 0.0, 3.0, 0.0, 2.0] * 8), T([2, 5, 3, 9, 4] * 8)

    def model():
        p = sample("p", pd.Beta(2.0, 2.0))
        with plate("rows", 40):
            z = sample("z", pd.Binomial(trials, p))
            pyro.factor("near", torch.where((z >= y) & (z <= y + 1), 0.0, -math.inf))

    p = np.linspace(0, 1, 2001)[1:-1]
    both = stats.binom.pmf([[array(y)], [array(y) + 1]], array(trials), p[:, None])
    shares = special.softmax(np.log(both.sum(0)).sum(1) + np.log(p * (1 - p)))
    draws = rs.Posterior(model).sample((20_000,))
    assert_mean(draws["p"], shares @ p, sees=0.02)
    assert_mean(draws["z"][:, :5], (array(y) + shares @ (both[1] / both.sum(0)))[:5])


def test_a_batch_of_blocks_with_a_spike_each():
    y = torch.linspace(-4, 4, 50)

    def model():
        with plate("units", 50):
            on, x = sample("on", pd.Bernoulli(0.2)), sample("x", pd.Normal(0.0, 2.0))
            sample("y", pd.Normal(on * x, 1.0), obs=y)

    slab, spike = 0.2 * stats.norm.pdf(y, 0, 5**0.5), 0.8 * stats.norm.pdf(y)
    posterior = rs.Posterior(model, method="proved")
    draws = posterior.sample((10_000,))
    assert_mean(draws["on"], slab / (slab + spike))
    assert_mean(draws["x"], 0.8 * array(y) * slab / (slab + spike))
    assert_close(posterior.log_evidence, np.log(slab + spike).sum(), 0, 0.01)


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (lambda p: pd.Bernoulli(p), stats.bernoulli(0.3)),
        (lambda p: pd.Binomial(9, p), stats.binom(9, 0.3)),
        (lambda p: pd.Binomial(9, 0.3), stats.binom(9, 0.3)),
        (lambda p: pd.Categorical(torch.stack([1 - p, p])), stats.bernoulli(0.3)),
        (lambda p: pd.Poisson(20 * p), stats.poisson(6)),
        (lambda p: pd.NegativeBinomial(2.5, p), stats.nbinom(2.5, 0.7)),
        (lambda p: pd.Geometric(p), stats.geom(0.3, -1)),
        (lambda p: pd.BetaBinomial(p, 2.0, 7), stats.betabinom(7, 0.3, 2)),
        (
            lambda p: rs.Truncated(pd.Poisson(2.0), 1),
            stats.rv_discrete(
                values=(range(1, 30), special.softmax(stats.poisson.logpmf(range(1, 30), 2)))
            ),
        ),
    ],
)
@SEARCHED
def test_a_count_with_nothing_observed_below_it(law, twin):
    posterior = rs.Posterior(
        lambda: sample("n", law(0.3 + 1e-9 * sample("x", pd.Uniform(0.0, 1.0))))
    )
    assert_counts(posterior.sample((30_000,))["n"], twin.pmf(np.arange(80)))


def test_hidden_counts():
    y, shown = torch.poisson(torch.full((300,), 3.0)), torch.arange(300) % 3 > 0

    def model():
        rate = sample("rate", pd.Gamma(1.0, 1.0))
        with plate("rows", 300):
            sample("y", pd.Poisson(rate), obs=y, obs_mask=shown)

    values = rs.Posterior(model, method="proved").sample((5000,))["y_unobserved"]
    assert (values[:, shown] == y[shown]).all()
    assert_counts(values[:, 0], stats.nbinom.pmf(np.arange(30), 1 + y[shown].sum(), 201 / 202))


def test_the_gradient_of_the_evidence():
    logit = T(0.4, requires_grad=True)

    def model():
        z = sample("z", pd.Bernoulli(logits=logit.expand(30)))
        sample("y", pd.Normal(2 * z, 1.0), obs=torch.linspace(-1, 3, 30))

    each = pd.Normal(T([[0.0], [2.0]]), 1.0).log_prob(torch.linspace(-1, 3, 30)).exp()
    exact = (each[0] + logit.sigmoid() * (each[1] - each[0])).log().sum()
    evidence = rs.Posterior(model).log_evidence
    assert_close(evidence, exact, 0, 1e-4)
    assert_close(*(torch.autograd.grad(own, logit)[0] for own in (evidence, exact)), 0, 0.3)


def chain():
    z = 0
    for step in range(20):
        z = sample(f"z{step}", pd.Categorical(T([[0.9, 0.1], [0.2, 0.8]])[z]))
        sample(f"y{step}", pd.Normal(1.0 * z, 1.0), obs=T(0.3))


def total():
    sample("y", pd.Normal(sample("z", pd.Bernoulli(torch.full((15,), 0.5))).sum(), 1.0), obs=T(3.0))


def abundances():
    n = sample("n", pd.Poisson(sample("rate", pd.Gamma(2.0, 1.0)).expand(9)))
    sample("y", pd.Binomial(n, 0.5), obs=torch.ones(9))


def impossible():
    sample("y", pd.Binomial(sample("n", pd.Binomial(3, 0.5)), 0.5), obs=T(4.0))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (chain, r"20 discrete latents .* in 'z0', 'z1', .* 12 more. The limit is 16,384"),
        (total, r"15 discrete latents .* in 'z'\."),
        (abundances, r"in 'n'.*needs a fixed upper bound"),
        (impossible, "no values of its discrete latents under which its data are possible"),
        (lambda: sample("z", pd.Multinomial(3, torch.ones(4))), "'z' .* no range of whole numbers"),
        (
            lambda: sample("y", pd.Normal(sample("z", pd.Bernoulli(0.5)), 1.0), obs=T(math.nan)),
            "site 'y' has a zero or NaN density",
        ),
    ],
)
def test_what_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        rs.Posterior(model).sample()


def test_a_limit_keeps_whole_numbers(monkeypatch):
    def failing(*args):
        raise rs.errors.Fault(rs.BudgetError, "took too long", "Wait.")

    def model():
        change_point()
        sample("new", pd.Categorical(torch.ones(3)))

    monkeypatch.setattr(Joint, "completed", failing)
    for call in (rs.Posterior(model).sample, rs.Posterior(model).run):
        with pytest.raises(rs.BudgetError, match="'k', 'rates' could not be integrated") as caught:
            call(5)
        assert caught.value.samples["k"].tolist() == [0] * 5
