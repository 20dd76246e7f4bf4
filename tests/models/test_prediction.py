"""What a `Posterior` makes of its draws: predictions, likelihoods, tables and ArviZ's container."""

import math
import pickle
import sys

import arviz as az
import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from pyro import deterministic, plate, sample
from pyro.infer.mcmc.util import summary as pyros_summary
from scipy import stats

import torch_rs as rs
from tests.harness import array, assert_close, assert_counts, assert_fits, assert_mean
from tests.regression import LineLaw, line, line_data

T = torch.tensor
FLAT = pd.ImproperUniform(pd.constraints.real, (), ())


def seeded(seed=1):
    return torch.Generator(torch.empty(0).device).manual_seed(seed)


def counted(model):
    def counting(*args, **kwargs):
        counting.runs += 1
        return model(*args, **kwargs)

    counting.runs = 0
    return counting


@pytest.fixture(scope="module")
def fit():
    torch.manual_seed(0)
    x, y = line_data(12)
    posterior = rs.Posterior(counted(line), (x, y))
    return posterior, posterior.sample((10_000,)), x, y


def test_new_covariates_get_the_posterior_predictive(fit):
    posterior, draws, x, y = fit
    new, law = posterior.predict(draws, (T([2.0, -7.0]),)), LineLaw(x, y)
    assert list(new) == ["at_two", "y", "_RETURN"]
    assert new["_RETURN"].equal(new["y"])
    assert_fits(new["at_two"], law.cdf(np.array([1.0, 2.0])))
    assert_fits(new["y"][:, 1], law.cdf(np.array([1.0, -7.0]), noisy=True))


def test_the_model_runs_a_few_times_for_all_draws(fit):
    posterior, draws, x, y = fit
    model = posterior._stored[0]
    before = model.runs
    replicates, logs = posterior.predict(draws)["y"], posterior.log_likelihood(draws)
    assert model.runs - before <= 4
    mean, noise = draws["b"][:, :1] + draws["b"][:, 1:] * x, draws["noise"][:, None]
    assert_fits((replicates - mean) / noise, stats.norm.cdf)
    assert list(logs) == ["y"]
    assert_close(logs["y"], stats.norm.logpdf(array(y), array(mean), array(noise)), atol=1e-5)


@settings(max_examples=10)
@given(st.lists(st.integers(1, 3), max_size=3), st.integers(1, 3))
def test_results_have_the_leading_shape_of_the_draws(fit, leading, rows):
    posterior, draws, *_ = fit
    some = {k: v[: math.prod(leading)].view((*leading, *v.shape[1:])) for k, v in draws.items()}
    new = posterior.predict(some, (torch.zeros(rows),))
    assert new["y"].shape == (*leading, rows)
    assert_close(new["at_two"], some["b"] @ T([1.0, 2.0]))
    assert posterior.log_likelihood(some)["y"].shape == (*leading, 12)


def test_a_generator_repeats_predictions_and_spares_the_global_one(fit):
    posterior, draws, *_ = fit
    state = torch.get_rng_state()
    one, same, other = (posterior.predict(draws, generator=seeded(k))["y"] for k in (1, 1, 2))
    assert one.equal(same)
    assert not one.equal(other)
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d | {"slope": d["noise"]}, "'slope', which is no site"),
        (lambda d: d | {"b": d["noise"]}, r"must end in the site's shape \(2,\)"),
        (lambda d: d | {"b": d["b"][:5]}, "must share a leading shape"),
        (lambda d: {k: v[:0] for k, v in d.items()}, "draws is empty"),
        (lambda d: d | {"noise": -d["noise"]}, "site 'y' has an invalid parameter"),
        (lambda d: d | {"noise": d["noise"].index_fill(0, T([7]), -1)}, "site 'y' has an invalid"),
    ],
)
def test_bad_draws_are_named(fit, change, message):
    with pytest.raises(ValueError, match=message):
        fit[0].predict(change(fit[1]))


def groups(group, y=None, count=3):
    level, spread = sample("level", FLAT), sample("spread", pd.HalfNormal(1.0))
    with plate("groups", count):
        effect = sample("effect", pd.Normal(0.0, spread))
    with plate("rows", len(group)):
        sample("y", pd.Normal(deterministic("mean", level + effect[group], 0), 1.0), obs=y)


@pytest.fixture(scope="module")
def grouped():
    torch.manual_seed(0)
    group = torch.arange(12) % 3
    posterior = rs.Posterior(groups, (group, 2.0 * group + torch.randn(12)))
    return posterior, posterior.sample((10_000,))


def test_a_new_group_comes_from_its_prior_under_a_flat_level(grouped):
    posterior, draws = grouped
    effects = posterior.predict(draws, (T([2, 3]),), {"count": 4})["mean"] - draws["level"][:, None]
    assert_close(effects[:, 0], draws["effect"][:, 2], atol=1e-5)
    assert_fits(effects[:, 1] / draws["spread"], stats.norm.cdf)
    fewer = posterior.predict(draws, (T([1]),), {"count": 2})["mean"]
    assert_close(fewer[:, 0], draws["level"] + draws["effect"][:, 1])
    with pytest.raises(IndexError, match="its plate must grow"):
        posterior.predict(draws, (T([2, 3]),))


def test_latents_that_are_left_out_come_from_their_priors(grouped):
    posterior, draws = grouped
    new = posterior.predict({name: draws[name] for name in ("level", "spread")})
    assert_fits(
        (new["mean"][:, :3] - draws["level"][:, None]) / draws["spread"][:, None], stats.norm.cdf
    )
    with pytest.raises(ValueError, match="'level' has an improper or masked prior"):
        posterior.predict({"spread": draws["spread"]})
    with pytest.raises(ValueError, match="lacks the latent site 'effect'"):
        posterior.log_likelihood({name: draws[name] for name in ("level", "spread")})


def test_a_latent_for_each_row_warns_when_the_rows_change():
    def model(x, y=None):
        with plate("rows", len(x)):
            sample("y", pd.Normal(x * sample("on", pd.Bernoulli(0.5)), 1.0), obs=y)

    posterior = rs.Posterior(model, (torch.ones(3), torch.ones(3)))
    with pytest.warns(UserWarning, match=r"'on' has gone from \(3,\) to \(5,\)"):
        posterior.predict(posterior.sample((2,)), (torch.ones(5),))


# Each with its law at b = 0.5.
FAMILIES = {
    "binomial": (lambda b: pd.Binomial(9, b.sigmoid()), stats.binom(9, 1 / (1 + math.exp(-0.5)))),
    "gamma": (lambda b: pd.Gamma(2.0, b.exp()), stats.gamma(2, scale=math.exp(-0.5))),
    "student": (lambda b: pd.StudentT(4.0, b, 1.0), stats.t(4, 0.5)),
    "constant": (lambda b: pd.Poisson(T(3.0)), stats.poisson(3)),
    "von Mises": (lambda b: pd.VonMises(b - 0.5, 2.0), stats.vonmises(2)),
    "truncated": (lambda b: rs.Truncated(pd.Normal(b, 1.0), 1.5), stats.truncnorm(1, np.inf, 0.5)),
    "constant and truncated": (
        lambda b: rs.Truncated(pd.Exponential(1.0), 1.0),
        stats.expon(1),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_families_are_drawn_at_once_and_independently(name):
    make, law = FAMILIES[name]

    @counted
    def model(y):
        b = sample("b", pd.Normal(0.0, 1.0))
        with plate("rows", 2):
            deterministic("top", sample("y", make(b), obs=y).max())

    posterior, y = rs.Posterior(model, (T([2.0, 3.0]),)), np.array([2, 3])
    before, draws = model.runs, {"b": torch.full((10_000,), 0.5)}
    new = posterior.predict(draws, generator=seeded())
    assert model.runs - before <= 2
    assert new["top"].equal(new["y"].amax(1))
    assert new["y"].equal(posterior.predict(draws, generator=seeded())["y"])
    if hasattr(law.dist, "pmf"):
        assert_counts(new["y"], law.pmf(np.arange(30)))
    else:
        assert_fits(new["y"], law.cdf)
    assert stats.spearmanr(array(new["y"])).pvalue > 1e-4
    logs = law.logpmf(y) if hasattr(law.dist, "pmf") else law.logpdf(y)
    assert_close(posterior.log_likelihood(draws)["y"][7], logs)


@pytest.mark.filterwarnings("ignore:the model has no proved bound")
def test_a_model_that_branches_is_run_for_each_draw():
    def model():
        b = sample("b", pd.Normal(0.0, 1.0))
        sample("y", pd.Normal(deterministic("mean", b if b > 0 else -2 * b), 1.0), obs=T(1.0))

    new = rs.Posterior(model).predict({"b": T([1.0, -1.0, 3.0])})
    assert_close(new["mean"], [1, 2, 3])


def test_likelihoods_follow_masks_scales_and_factors():
    def model(y):
        b = sample("b", pd.Normal(0.0, 1.0))
        pyro.factor("penalty", -(b**2))
        with plate("rows", 3), pyro.poutine.scale(scale=2.0), pyro.poutine.mask(mask=~y.isnan()):
            sample("y", pd.Normal(b, 1.0), obs=y)
        sample("z", pd.Normal(b.expand(2), 1.0).to_event(1), obs=T([0.0, 1.0]))

    posterior, b = rs.Posterior(model, (T([0.0, math.nan, 1.0]),)), T([0.5, 2.0]).requires_grad_()
    logs, each = posterior.log_likelihood({"b": b}), stats.norm.logpdf([[0.5, 0.5], [2, 1]])
    assert_close(logs["y"], 2 * np.insert(each, 1, 0, axis=1))
    assert_close(logs["z"], each)
    assert_close(logs["penalty"], [-0.25, -4])
    assert_close(torch.autograd.grad(logs["z"].sum(), b)[0], [0, -3])
    data = posterior.to_arviz(50)
    assert data.log_likelihood["y"].shape == data.posterior_predictive["y"].shape == (1, 50, 2)
    assert data.observed_data["y_row"].values.tolist() == [0, 2]


def trial(visits, sales):
    with plate("arms", 2):
        rate = sample("rate", pd.Beta(1.0, 1.0))
        sample("sales", pd.Binomial(visits, rate), obs=sales)
    deterministic("lift", rate[1] / rate[0] - 1)


def test_an_ab_test_has_its_lift():
    posterior = rs.Posterior(trial, (T([100.0, 100.0]), T([10.0, 20.0])))
    lift = 21 / 102 * 101 / 10 - 1  # the mean of a beta, times that of another's reciprocal
    run = posterior.run(100_000)
    found = run.expectation(lambda d: {"lift": d["lift"], "rate": d["rate"], "up": d["lift"] > 0})
    assert_close(found["lift"], lift, atol=0.013)  # five standard errors
    assert_close(found["rate"], [11 / 102, 21 / 102], atol=1e-3)
    assert_close(found["up"], (run.samples["rate"].diff() > 0).double().mean())
    assert list(run.samples) == ["rate"]
    assert_close(pickle.loads(pickle.dumps(run)).expectation(lambda d: d["lift"]), found["lift"])
    assert_mean(posterior.predict(run.samples)["lift"], lift, sees=0.02)
    with pytest.raises(KeyError, match="'gain' is none of the run's sites"):
        run.expectation(lambda d: d["gain"])


def test_a_deterministic_site_passes_a_gradient_on():
    y = T(1.0, requires_grad=True)

    def model():
        b = sample("b", pd.Normal(0.0, 1.0))
        sample("y", pd.Normal(b, 1.0), obs=y)
        deterministic("product", b * y)

    estimate = rs.Posterior(model).run(100_000).expectation(lambda d: d["product"])  # y² / 2
    assert_close(torch.autograd.grad(estimate, y)[0], 1.0, atol=0.02)


def test_the_summary_is_pyros_without_the_diagnostics(fit):
    posterior = fit[0]
    table = posterior.summary(500, 0.8, generator=seeded())
    draws = posterior.sample((500,), generator=seeded())
    theirs = pyros_summary(draws | {"at_two": draws["b"] @ T([1.0, 2.0])}, 0.8, False)
    assert list(table) == list(theirs)
    for name, own in table.items():
        assert [*own, "n_eff", "r_hat"] == list(theirs[name])
        for key, value in own.items():
            assert_close(value, theirs[name][key], atol=1e-5)
    lines = [row.split() for row in str(table).splitlines()]
    assert lines[0] == ["mean", "std", "median", "10.0%", "90.0%"]
    assert [row[0] for row in lines[1:]] == ["b[0]", "b[1]", "noise", "at_two"]
    assert_close(float(lines[3][1]), table["noise"]["mean"], rtol=1e-3)
    with pytest.raises(ValueError, match="0 < prob < 1"):
        posterior.summary(prob=90)


def test_arviz_finds_the_exact_leave_one_out_density_and_the_better_model():
    x, y = line_data(40)
    fits = {"line": rs.Posterior(line, (x, y)), "level": rs.Posterior(line, (0 * x, y))}
    data = {name: posterior.to_arviz() for name, posterior in fits.items()}
    rests = [LineLaw(x[keep], y[keep]).log_evidence for keep in ~torch.eye(40, dtype=torch.bool)]
    exact = LineLaw(x, y).log_evidence - np.array(rests)
    assert_close(az.loo(data["line"], pointwise=True).loo_i.values, exact, atol=0.1)
    assert list(az.compare(data).index) == ["line", "level"]
    assert az.plot_ppc(data["line"], num_pp_samples=5).lines
    pyplot.close("all")


def test_plates_name_the_dimensions(grouped):
    data = grouped[0].to_arviz(10)
    assert data.posterior["effect"].dims == ("chain", "draw", "groups")
    for values in (
        data.posterior["mean"],
        data.log_likelihood["y"],
        data.posterior_predictive["y"],
    ):
        assert values.dims == ("chain", "draw", "rows")
    assert data.observed_data["y"].dims == ("rows",)


def test_without_arviz_the_error_says_what_to_install(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"torch-rejection-sampling\[arviz\]"):
        fit[0].to_arviz()


def test_explain_names_the_passes_and_what_is_left(fit):
    lines = fit[0].explain().splitlines()
    assert lines[0] == "Integrated out and drawn back: 'b', as jointly normal given the rest."
    assert lines[1] == "Left: 'noise' (1 coordinate)."
    assert lines[2].startswith("  Method: planes on boxes. Acceptance rate: 0.")
    assert lines[2].endswith("Exactness: proved.")
    closed = rs.Posterior(trial, (T([9.0, 9.0]), T([1.0, 2.0]))).explain()
    assert closed.endswith("Nothing is left, so no draw is rejected. Exactness: proved.")


@pytest.mark.filterwarnings("ignore:the model has no proved bound")
def test_explain_names_the_site_that_bars_a_proof():
    def model():
        b = sample("b", pd.Normal(0.0, 1.0))
        sample("fine", pd.Normal(b, 1.0), obs=T(1.0))
        sample("odd", pd.Normal(torch.special.bessel_j0(b), 1.0), obs=T(1.0))

    text = rs.Posterior(model).explain()
    assert "Method: a fitted proposal" in text
    assert "'odd'" in text
    assert "'fine'" not in text
