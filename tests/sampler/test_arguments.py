"""Spellings, messages, casts and stores."""

import math
import pickle
from functools import partial

import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from pyro.infer import SVI, Trace_ELBO, autoguide
from scipy import stats

import torch_rs as rs
from tests import zoo
from tests.foreign import Opaque
from tests.harness import (
    assert_fits,
    double,
)

T = torch.tensor


def test_a_param_store_with_a_predicate_can_be_saved(tmp_path):
    def model():
        pyro.sample("x", rs.Constrained(pd.Normal(0.0, 1.0), zoo.is_positive))

    SVI(model, autoguide.AutoDelta(model), pyro.optim.Adam({}), Trace_ELBO()).step()
    store = pyro.get_param_store()
    value = store["AutoDelta.x"]
    store.save(tmp_path / "store")
    store.clear()
    store.load(tmp_path / "store")
    assert store["AutoDelta.x"] == value
    assert store.get_state()["constraints"]["AutoDelta.x"].check(T([-1.0, 1.0])).tolist() == [0, 1]


@pytest.mark.parametrize("name", ["truncated", "constrained", "ratio", "ising"])
def test_a_kept_sampler_follows_a_cast(name):
    theta = torch.nn.Parameter(T(0.5))
    sampler = rs.Fill(rs.Ising.grid(1, 2, theta)) if name == "ising" else zoo.ALL[name](theta)
    assert sampler.sample().dtype == torch.float32
    theta.data = theta.data.double()
    assert sampler.sample().dtype == sampler.log_normalizer.dtype == torch.float64


def test_unambiguous_spellings_are_accepted():
    sampler = zoo.truncated(T(0.0))
    assert sampler.sample(1000).shape == sampler.rsample(1000).shape == (1000,)
    assert sampler.run((1000,)).samples.shape == (1000,)
    means = np.array([0.0, 1.0])
    for make in (rs.RatioOfUniforms, partial(rs.Rejection, proposal=td.Cauchy(0.0, 1.0))):
        half = make(zoo.log_bell, args=(means,), support=(0, math.inf))
        assert_fits(half.sample(20_000), zoo.law(means).cdf)
        assert torch.distributions.biject_to(pickle.loads(pickle.dumps(half)).support)(T(0.0)) == 1
    assert_fits(rs.Constrained(td.Normal(0.0, 1.0), (0, None)).sample(20_000), stats.halfnorm.cdf)


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda s: s.sample(1e3), TypeError, r"\(1000,\)"),
        (lambda s: s.run((10, 10)), TypeError, r"run\(1000\)"),
        (lambda s: rs.Product.over([s, s]), TypeError, r"Product\(\[a, b\]\)"),
        (
            lambda s: rs.RatioOfUniforms(zoo.log_bell, args=np.ones(2)),
            TypeError,
            r"args=\(tensor,\)",
        ),
        (lambda s: rs.RatioOfUniforms(torch.neg, support="positive"), TypeError, r"\(low, high\)"),
        (lambda s: s.infer_shapes(), NotImplementedError, "batch_shape"),
        (lambda s: zoo.ALL["ising"](T(0.0)).icdf(T(0.5)), NotImplementedError, "Fill has no icdf"),
        (lambda s: rs.Fill(rs.Ising.grid(2, 2, 0.1)).entropy(), NotImplementedError, "no entropy"),
    ],
)
def test_errors_show_the_right_spelling(action, error, message):
    with pytest.raises(error, match=message):
        action(zoo.truncated(T(0.0)))


def test_remedies_suit_the_sampler():
    def message(sampler):
        with pytest.raises(rs.BudgetError) as caught:
            sampler.sample((3,))
        return str(caught.value)

    assert "method=" not in message(rs.Truncated(Opaque(0.0, 1.0), 9.0, max_rejections=999))
    sticky = rs.FiniteChain(double([[1 - 1e-9, 1e-9], [1e-9, 1 - 1e-9]]))
    assert "rarely left" in message(rs.Fill(sticky, max_steps=8))
    text = message(rs.Constrained(td.Normal(-50.0, 1.0), zoo.is_positive, max_seconds=0.05))
    assert "acceptance rate of 0" in text
    assert "fewer draws" not in text
