"""One model on a batch of data sets, by `in_dims`."""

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
from scipy import stats

import torch_rs as rs
from tests.harness import (
    FALSE_ALARM,
    array,
    assert_close,
    assert_fits,
    assert_mean,
    assert_uniform,
)
from tests.regression import LineLaw, line, line_data
from torch_rs.engine import limits
from torch_rs.sampler import cohorts

T, R = torch.tensor, torch.randn
SEARCHED = pytest.mark.filterwarnings("ignore:the model has no proved bound")
SLOW = pytest.mark.slow


def test_a_thousand_regressions_are_proved_together():
    x, y = line_data(1000, 8)
    fits = rs.Posterior(line, (x, y), in_dims=(None, 0))
    draws, laws = fits.sample((100,)), [LineLaw(x, own) for own in y[::4]]
    assert (draws["b"].shape, draws["noise"].shape) == ((100, 1000, 2), (100, 1000))
    assert fits.exactness == "proved"
    assert fits.explain().startswith("1,000 data sets are fitted together.")
    noise, slope = array(draws["noise"])[:, ::4].T, array(draws["b"])[:20, ::4, 1].T
    assert_uniform([law.noise_cdf(own) for law, own in zip(laws, noise, strict=True)])
    assert_uniform([law.cdf(np.eye(2)[1])(own) for law, own in zip(laws, slope, strict=True)])
    assert_close(fits.log_evidence[::4], [law.log_evidence for law in laws], 0, 0.01)


@settings(max_examples=4)
@given(st.lists(st.integers(1, 6), min_size=1, max_size=4), st.booleans())
def test_a_mask_gives_each_data_set_its_own_length(lengths, transposed):
    torch.manual_seed(0)
    seen = torch.arange(6) < T(lengths)[:, None]
    x, y = (R(seen.shape).where(seen, math.nan) for _ in "xy")
    args, dims = ((x.T, y, seen.T), (1, 0, -1)) if transposed else ((x, y, seen), 0)
    fits = rs.Posterior(line, args, in_dims=dims)
    draws, evidence = fits.sample((2000,)), fits.log_evidence
    for place, count in enumerate(lengths):
        law = LineLaw(x[place, :count], y[place, :count])
        assert_fits(draws["b"][:, place, 1], law.cdf(np.eye(2)[1]))
        assert_close(evidence[place], law.log_evidence, 0, 0.01)
    assert ((fits.log_likelihood(draws)["y"] != 0) == seen).all()
    assert (fits.predict(draws)["y"].isfinite() == seen).all()


# Models for one data set, each with a function that makes three


def hierarchy(group, y):
    level, spread = sample("level", pd.Normal(0.0, 5.0)), sample("spread", pd.HalfNormal(2.0))
    effect = sample("effect", pd.Normal(torch.zeros(4), spread).to_event(1))
    sample("y", pd.Normal(level + effect[group], sample("noise", pd.HalfNormal(2.0))), obs=y)


def counts(group, y):
    level, spread = sample("level", pd.Normal(0.0, 2.0)), sample("spread", pd.HalfNormal(1.0))
    effect = sample("effect", pd.Normal(torch.zeros(8), spread).to_event(1))
    sample("y", pd.Poisson((level + effect[group]).exp()), obs=y)


def pumps(hours, y):
    rate = sample("rate", pd.Gamma(1.0, 1.0))
    with plate("pumps", 4):
        sample("y", pd.Poisson(sample("own", pd.Gamma(1.8, rate)) * hours), obs=y)


def labels(y):
    shift = sample("shift", pd.Normal(3.0, 1.0))
    with plate("rows", len(y)):
        sample("y", pd.Normal(shift * sample("on", pd.Bernoulli(0.4)), 1.0), obs=y)


def change_point(y):
    last = sample("last", pd.Categorical(torch.ones(len(y))))
    rates = sample("rates", pd.Exponential(torch.ones(2)).to_event(1))
    sample("y", pd.Poisson(rates[(torch.arange(len(y)) > last).long()]), obs=y)


def hidden_rows(y, seen):
    mean = sample("mean", pd.Normal(0.0, 5.0))
    with plate("rows", len(y)):
        sample("y", pd.Laplace(mean, 1.0), obs=y, obs_mask=seen)


def own_supports(most, y):
    total = sample("part", pd.Uniform(0.0, most)) + sample("count", pd.Binomial(most, 0.4))
    sample("y", pd.Normal(total, 1.0), obs=y)


def blocks(y):
    with plate("units", 3):
        sample("y", pd.Poisson(sample("log_rate", pd.Normal(0.0, 2.0)).exp()), obs=y)


def weak(y):
    b = sample("b", pd.Normal(torch.zeros(12), 1.0).to_event(1))
    sample("y", pd.Cauchy(b.tanh().sum(), 5.0), obs=y)


def logistic(x, y):
    sample("y", pd.Bernoulli(logits=x @ sample("b", pd.Normal(torch.zeros(2), 2.0))), obs=y)


def reading(y):
    """It cannot be recorded for all at once."""
    sample("y", pd.Normal(sample("mean", pd.Normal(0.0, float(y.std()))), 1 + (y[0] > 0)), obs=y)


def poisson(*shape):
    return torch.poisson(6 * torch.rand(shape))


def case(model, make, method="auto", marks=()):
    return pytest.param(model, make, method, id=f"{model.__name__}-{method}", marks=marks)


@pytest.mark.parametrize(
    ("model", "make", "method"),
    [
        case(hierarchy, lambda: (torch.randint(4, (3, 12)), R(3, 12))),
        case(counts, lambda: (torch.arange(16).expand(3, 16) % 8, poisson(3, 16)), marks=SLOW),
        case(counts, lambda: (torch.randint(8, (3, 16)), poisson(3, 16)), marks=SLOW),
        case(pumps, lambda: (1 + poisson(3, 4), poisson(3, 4))),
        case(labels, lambda: (1 + 2 * R(3, 5),)),
        case(labels, lambda: (1 + 2 * R(3, 5),), "searched", SLOW),
        case(change_point, lambda: (poisson(3, 5),)),
        case(hidden_rows, lambda: (R(3, 4), torch.arange(4) < T([[1], [2], [4]]))),
        case(own_supports, lambda: (T([2.0, 3.0, 7.0]), 3 + R(3, 2))),
        case(blocks, lambda: (poisson(3, 3),)),
        case(weak, lambda: (3 * R(3, 2),)),
        case(logistic, lambda: (R(3, 20, 2), R(3, 20) > 0)),
        case(logistic, lambda: (R(3, 20, 2), R(3, 20) > 0), "searched"),
        case(reading, lambda: (R(3, 4),)),
    ],
)
@SEARCHED
def test_each_pass_and_method_gives_what_a_single_fit_does(model, make, method):
    args = make()
    fits = rs.Posterior(model, args, in_dims=0, method=method)
    draws, evidence = fits.sample((4000,)), fits.log_evidence
    assert len(fits._kept._cohorts) == (3 if model is reading else 1)
    for place in (1, 2):  # the first is the pilot
        alone = rs.Posterior(model, [arg[place] for arg in args], method=method)
        for name, theirs in alone.sample((4000,)).items():
            ours = draws[name][:, place]
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
            chances = stats.ks_2samp(array(ours), array(theirs), method="asymp").pvalue
            assert np.min(chances) * np.size(chances) > FALSE_ALARM, name
        assert_close(evidence[place], alone.log_evidence, 0, 0.014)  # of two estimates
        assert fits.exactness == alone.exactness


def location(y):
    mean = sample("mean", pd.Normal(pyro.param("centre", T(0.5)), 1.0))
    sample("y", pd.Normal(mean, 1.0), obs=y)


def test_gradients_reach_each_data_set_and_shared_parameters():
    y = R(4, 3).requires_grad_()
    fits, weights = rs.Posterior(location, (y,), in_dims=0), T([1.0, -1.0, 2.0, 0.0])
    leaves = [y, pyro.param("centre").unconstrained()]
    exact = pd.MultivariateNormal(leaves[1].expand(3), torch.eye(3) + 1).log_prob(y)
    assert_close(fits.log_evidence, exact)
    slopes = torch.stack(
        [torch.autograd.grad(fits.log_evidence @ weights, y)[0] for _ in range(30)]
    )
    assert_mean(slopes, torch.autograd.grad(exact @ weights, y)[0])
    means = fits.run(50_000).expectation(lambda d: d["mean"])
    by_data, by_centre = torch.autograd.grad(means @ weights, leaves)
    assert_close(by_data, weights[:, None].expand(4, 3) / 4, atol=0.015)
    assert_close(by_centre, 0.5, atol=0.02)


def test_it_follows_its_data_and_can_be_stored(monkeypatch):
    monkeypatch.setattr(cohorts, "_BLOCK", 1000)
    y = torch.zeros(2, 3)
    fits = rs.Posterior(location, (y,), in_dims=0)
    assert fits.sample()["mean"].shape == (2,)
    assert fits.sample((0,))["mean"].shape == (0, 2)
    y[1] = 4.0
    for own in (fits, pickle.loads(pickle.dumps(fits))):
        assert_fits(own.sample((50, 50))["mean"] - T([0.125, 3.125]), stats.norm(0, 0.5).cdf)
    assert repr(fits) == "Posterior(mean; 2 data sets)"
    assert fits.summary(10)["mean"]["std"].shape == (2,)
    assert fits.to_arviz(10).log_likelihood["y"].dims[2] == "data_set"


def test_predictions_pair_each_draw_with_its_data_set():
    x, y = R(3, 5), R(3, 5)
    fits = rs.Posterior(line, (x, y), in_dims=0)
    draws = fits.sample((2000,))
    b, noise = draws["b"], draws["noise"][..., None]
    for args, own in ((None, x), ((5 * x[:, :2],), 5 * x[:, :2])):
        new = fits.predict(draws, args)["y"]
        assert_fits((new - b[..., :1] - b[..., 1:] * own) / noise, stats.norm.cdf)
    with pytest.raises(ValueError, match="hold 2 data sets, and the draws 3"):
        fits.predict(draws, (x[:2],))


@pytest.mark.parametrize("bad", [[0], [17], [3, 39]])
def test_bad_data_sets_are_named_and_the_others_are_kept(bad):
    y = R(40, 3)
    y[bad, 1] = math.nan
    fits = rs.Posterior(location, (y,), in_dims=0)
    with pytest.raises(rs.BudgetError, match=f"data set {bad[0]} .*fails: site 'y'") as caught:
        fits.sample((500,))
    error, good = caught.value, y.isfinite().all(1)
    assert isinstance(error, ValueError)
    assert error.elements == [(place,) for place in bad]
    assert error.done.equal(good.expand(500, 40))
    assert error.samples["mean"][:, bad].isnan().all()
    assert_fits((error.samples["mean"] - (y.sum(1) + 0.5) / 4)[:, good], stats.norm(0, 0.5).cdf)
    with pytest.raises(rs.BudgetError) as caught:
        _ = fits.log_evidence
    assert caught.value.samples.isfinite().equal(good)


def test_a_data_set_with_an_improper_posterior_is_named():
    def model(y):
        scale = sample("scale", pd.ImproperUniform(pd.constraints.positive, (), ()))
        sample("y", pd.Normal(0.0, scale), obs=y)

    y = R(3, 5).index_fill(0, T([1]), 0.0)
    with pytest.raises(rs.BudgetError, match=r"data set 1 fails.*The other 2 are complete"):
        rs.Posterior(model, (y,), in_dims=0).sample((5,))


def test_finished_data_sets_outlive_the_time_limit(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(limits.time, "monotonic", lambda: clock[0])

    def model(y):
        clock[0] += 99 * (float(y) == 2)
        sample("y", pd.Normal(sample("mean", pd.Normal(0.0, 1.0)), 1.0), obs=y)

    fits = rs.Posterior(model, (torch.arange(4.0),), in_dims=0, max_seconds=9)
    with pytest.raises(rs.BudgetError, match="2 data sets did not finish in 9 s") as caught:
        fits.sample((2000,))
    assert caught.value.elements == [(2,), (3,)]
    assert_mean(caught.value.samples["mean"][:, :2], [0, 0.5])


@pytest.mark.parametrize(
    ("args", "dims", "message"),
    [
        ((R(3), R(2, 3)), (0,), "for each of the 2 args"),
        ((R(3), R(2, 3)), (None, 2), r"dimension 2 for argument 1, which is of shape \(2, 3\)"),
        ((R(3, 3), R(2, 3)), 0, r"they hold \[3, 2\]"),
        ((R(3), R(3)), (None, None), "must mark arguments"),
        ((R(3), [1.0, 2.0]), (None, 0), "Stack the data sets"),
    ],
)
def test_bad_dimensions_are_refused(args, dims, message):
    with pytest.raises(ValueError, match=message):
        rs.Posterior(line, args, in_dims=dims)
