"""`ExactKernel` in scripts that were written for NUTS."""

import pickle

import arviz as az
import numpy as np
import pandas
import pyro
import pyro.distributions as pd
import pytest
import torch
from pyro.infer import MCMC, Predictive
from pyro.infer.mcmc import api
from scipy import stats

import torch_rs as rs
from tests.harness import array, assert_close, assert_counts, assert_fits
from tests.regression import LineLaw, line_data

pytestmark = pytest.mark.filterwarnings("ignore:num_chains=. is more than available_cpu")


@pytest.fixture(autouse=True)
def _in_sequence(monkeypatch):
    monkeypatch.setattr(api.mp, "cpu_count", lambda: 1)


def line(x, y=None):
    """ArviZ runs a model for all draws at once, which its sites must broadcast for."""
    a, b = (pyro.sample(name, pd.Normal(0.0, 2.0)) for name in "ab")
    noise = pyro.sample("noise", pd.HalfNormal(2.0))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", pd.Normal(a + b * x, noise), obs=y)


def fitted(model, *args, count=300, **keywords):
    mcmc = MCMC(rs.ExactKernel(model), count, disable_progbar=True, **keywords)
    mcmc.run(*args)
    return mcmc


def assert_independent_and_exact(mcmc, x, y):
    chains = array(mcmc.get_samples(group_by_chain=True)["noise"])
    assert_fits(chains, LineLaw(x, y).noise_cdf)
    assert stats.spearmanr(*chains).pvalue > 1e-4
    assert stats.spearmanr(chains[0, 1:], chains[0, :-1]).pvalue > 1e-4


def test_the_rest_of_the_script_is_unchanged(capsys):
    x, y = line_data(30)
    mcmc = fitted(line, x, y, count=2000, num_chains=2)
    assert_independent_and_exact(mcmc, x, y)
    mcmc.summary()
    assert "noise" in capsys.readouterr().out
    diagnostics = mcmc.diagnostics()
    assert diagnostics["exactness"] == {"chain 0": "proved", "chain 1": "proved"}
    assert_close(diagnostics["b"]["r_hat"], 1, atol=0.01)
    assert Predictive(line, mcmc.get_samples(5))(x)["y"].shape == (5, 30)
    theirs = az.loo(az.from_pyro(mcmc)).elpd_loo
    assert_close(theirs, az.loo(mcmc.kernel.posterior.to_arviz()).elpd_loo, atol=0.5)


def test_a_seed_repeats_the_draws_whatever_the_warm_up_and_the_earlier_runs():
    x, y = line_data(5)
    found = []
    for steps in (0, 1000):
        pyro.set_rng_seed(1)
        found.append((mcmc := fitted(line, x, y, warmup_steps=steps)).get_samples()["b"])
    pyro.set_rng_seed(1)
    mcmc.run(x, y)
    assert found[0].equal(found[1])
    assert found[0].equal(mcmc.get_samples()["b"])
    mcmc.run(x, y + 3)
    assert_fits(mcmc.get_samples()["a"], LineLaw(x, y + 3).cdf(np.eye(2)[0]))


@pytest.mark.slow
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_chains_in_processes_of_their_own(context, monkeypatch):
    monkeypatch.setattr(api.mp, "cpu_count", lambda: 3)
    x, y = line_data(30)
    mcmc = fitted(line, x, y, count=1000, num_chains=2, mp_context=context)
    assert_independent_and_exact(mcmc, x, y)
    assert az.from_pyro(mcmc).log_likelihood["y"].shape == (2, 1000, 30)


def test_labels_flat_priors_and_columns_reach_pyro_and_arviz(capsys):
    scales = torch.tensor([0.5, 1.0, 2.0])

    def model(y):
        mean = pyro.sample("mean", pd.ImproperUniform(pd.constraints.real, (), ()))
        label = pyro.sample("label", pd.Categorical(torch.ones(3)))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", pd.Normal(mean, scales[label]), obs=y)

    mcmc = fitted(model, pandas.Series([0.0, 1.0], index=[7, 3]), count=3000)
    labels = mcmc.get_samples()["label"]
    assert labels.dtype == torch.int64
    assert_counts(labels, stats.norm.pdf(1, 0, 2**0.5 * array(scales)))
    mcmc.summary()
    assert "label" in capsys.readouterr().out
    logs = az.from_pyro(mcmc).log_likelihood["y"][0, :, 1]
    assert_close(
        logs, stats.norm.logpdf(1, array(mcmc.get_samples()["mean"]), array(scales[labels]))
    )


def test_some_sites_can_be_saved_and_a_run_can_be_stored():
    x, y = line_data(30)
    mcmc = fitted(line, x, y, save_params=["noise", "b"])
    assert_fits(mcmc.get_samples()["noise"], LineLaw(x, y).noise_cdf)
    again = pickle.loads(pickle.dumps(mcmc))
    assert again.get_samples()["b"].equal(mcmc.get_samples()["b"])
    assert again.kernel.posterior.exactness == "proved"


def test_the_options_of_nuts_are_refused():
    with pytest.raises(TypeError, match=r"'target_accept_prob'. Exact draws need no tuning"):
        rs.ExactKernel(line, target_accept_prob=0.9)
