"""Arrays and columns as data, and the slips that give a plausible, wrong posterior."""

import re

import numpy as np
import pandas
import pyro
import pyro.distributions as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from pyro import plate, sample

import torch_rs as rs
from tests.harness import assert_close, assert_mean
from tests.regression import LineLaw, line, line_data
from torch_rs.engine.arrays import as_data

T, Series = torch.tensor, pandas.Series
KINDS = st.one_of(arrays.boolean_dtypes(), arrays.integer_dtypes(), arrays.floating_dtypes())


@given(arrays.arrays(KINDS, arrays.array_shapes(min_side=0)), st.sampled_from([1, -1, -2]))
def test_any_view_of_any_array_keeps_its_values(values, step):
    view = values[::step].T
    np.testing.assert_array_equal(as_data(view).cpu().numpy(), view)


COLUMNS = {
    "reversed": lambda v: np.array(v[::-1], float)[::-1],
    "bytes": lambda v: np.array(v, np.uint8),
    "booleans": lambda v: np.array(v, bool),
    "shuffled index": lambda v: Series(v, index=[2, 0, 3, 1]),
    "nullable integers": lambda v: Series(v, dtype="Int64", index=list("abcd")),
    "nullable booleans": lambda v: Series(v).astype("boolean"),
    "categories": lambda v: Series(np.array(["no", "yes"])[v], dtype="category"),
    "numbered categories": lambda v: Series(pandas.Categorical(v, categories=[1, 0])),
}


def seeded_draws(posterior):
    return posterior.sample((20,), generator=torch.Generator().manual_seed(0))["b"]


@pytest.mark.parametrize("kind", COLUMNS)
def test_columns_give_what_tensors_give(kind):
    def model(x, y):
        sample("y", pd.Bernoulli(logits=sample("b", pd.Normal(0.0, 1.0)) * x), obs=y)

    def product(y):
        return rs.Product([pd.Normal(0.0, 1.0), rs.Likelihood(lambda b: pd.Bernoulli(logits=b), y)])

    x, y = [1, 1, 0, 1], [1, 1, 0, 0]
    plain, raw = (rs.Posterior(model, (make(x), make(y))) for make in (T, COLUMNS[kind]))
    assert_close(seeded_draws(raw), seeded_draws(plain), atol=1e-5)
    assert raw.exactness == product(COLUMNS[kind](y)).exactness == "proved"
    assert_close(product(COLUMNS[kind](x)).mean, product(T(x)).mean)


def test_a_data_frame_gives_its_columns_and_missing_entries_are_nan():
    x, y = (np.array(own.tolist()) for own in line_data(8))
    frame = pandas.DataFrame({"x": x, "y": Series(y, dtype="Float64")}).set_axis(range(9, 1, -1))
    frame.loc[9, "y"] = None
    posterior = rs.Posterior(lambda d: line(d.x, d["y"], d.y == d.y), (frame,))
    assert posterior.exactness == "proved"
    assert_close(posterior.log_evidence, LineLaw(x[1:], y[1:]).log_evidence, 0, 0.01)


@pytest.mark.parametrize("event", [0, 1])
def test_a_missing_count_is_named_and_the_remedy_works(event):
    def model(y, hidden):
        rate = pyro.sample("rate", pd.Gamma(1.0, 1.0))
        pyro.sample("y", pd.Poisson(rate).expand([4]).mask(~hidden(y)).to_event(event), obs=y)

    y = Series([None, 3, None, 4], dtype="Int64", index=list("dcba"))
    with pytest.raises(ValueError, match=r"'y'.*missing or NaN.*position \[2\].*mask"):
        rs.Posterior(model, (y, lambda y: torch.arange(4) == 0))
    assert_mean(rs.Posterior(model, (y, torch.isnan)).sample((4000,))["rate"], 8 / 3)


def test_a_model_may_convert_its_arrays_itself():
    x, y = (np.array(own.tolist()) for own in line_data(8))
    posterior = rs.Posterior(
        lambda x, y: line(torch.from_numpy(np.sin(x)), T(y.values)), (x, Series(y))
    )
    assert posterior.exactness == "proved"
    assert_close(posterior.log_evidence, LineLaw(np.sin(x), y).log_evidence, 0, 0.01)


def test_changes_to_an_array_are_followed():
    x, y = (np.array(own.tolist()) for own in line_data(8))
    posterior = rs.Posterior(line, (x, y))
    y *= 2
    assert_close(posterior.log_evidence, LineLaw(x, y).log_evidence, 0, 0.01)


def test_new_categories_keep_the_codes_of_the_old():
    def model(group, y=None):
        b = sample("b", pd.Normal(torch.zeros(3, 3), 1.0).to_event(2))
        sample("y", pd.Normal(pyro.deterministic("rows", b[group]).sum(-1), 1.0), obs=y)

    posterior = rs.Posterior(model, (Series(list("cab"), dtype="category"), np.zeros(3)))
    draws = posterior.sample((2,))
    for new in (Series(list("cb")), Series(list("cb"), dtype="category"), Series([2, 1]).values):
        assert posterior.predict(draws, (new,))["rows"].equal(draws["b"][:, [2, 1]])


def test_text_is_refused_with_the_cure():
    with pytest.raises(ValueError, match=r"site 'y' cannot observe .*astype\(\"category\"\)"):
        rs.Posterior(line, (torch.zeros(2), Series(["a", "b"])))


X = np.linspace(1, -1, 4)[::-1]
FRAME = pandas.DataFrame({"dose": X, "site": list("abab")}, index=[5, 6, 7, 8])


def closes_over_an_array(b):
    return X * b[0]


def closes_over_a_column(b):
    return b[0] * FRAME["dose"]


def closes_over_names(b):
    return b[FRAME.site]


@pytest.mark.parametrize(
    ("mean", "name", "values"),
    [
        (closes_over_an_array, "X", X),
        (closes_over_a_column, "dose", X),
        (closes_over_names, "site", [0, 1, 0, 1]),
    ],
)
@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_the_line_that_cures_a_closure_runs(mean, name, values):
    def model():
        sample("y", pd.Normal(mean(sample("b", pd.Normal(torch.zeros(2), 1.0))), 1.0), obs=X)

    with pytest.raises(Exception, match=r"at `return .*Convert them beforehand") as caught:
        rs.Posterior(model)
    scope = {"torch": torch, "X": X, "FRAME": FRAME}
    exec(re.findall("`(.*?)`", str(caught.value))[-1], scope)
    assert isinstance(scope[name], torch.Tensor)
    assert_close(scope[name], values)


@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_a_closure_that_costs_the_proof_gets_the_cure_too():
    x = np.ones(3)

    def model():
        mean = sample("b", pd.Normal(0.0, 1.0)) * x
        sample("y", pd.Normal(mean, 1.0), obs=x)

    with pytest.raises(ValueError, match=r"`x = torch.tensor\(x\)`"):
        rs.Posterior(model, method="proved").sample()


# Slips


@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize("make", [torch.ones, np.ones])
def test_a_column_against_a_row_warns(column, make):
    def model(x, y):
        sample("height", pd.Normal(sample("b", pd.Normal(0.0, 1.0)) * x, 1.0), obs=y)

    args = [make((5, 1) if place == column else (5,)) for place in range(2)]
    with pytest.warns(UserWarning, match=r"site 'height'.* broadcast to \(5, 5\).*squeeze"):
        rs.Posterior(model, args)


def test_data_that_were_left_out_warn():
    with pytest.warns(UserWarning, match="no observed site.*site 'y' got obs=None"):
        rs.Posterior(line, (torch.zeros(3),))


def test_broadcasts_and_priors_that_are_meant_do_not_warn():
    def replicates(y):
        sample("y", pd.Normal(sample("b", pd.Normal(torch.zeros(3), 1.0)), 1.0), obs=y)

    def by_rows(y):
        with plate("rows", 3, dim=-2):
            sample("y", pd.Normal(sample("b", pd.Normal(0.0, 1.0)), 1.0), obs=y)

    def prior():
        sample("b", pd.Normal(torch.zeros(3), 1.0))

    square = (torch.ones(3, 3),)
    for model, args in (
        (replicates, square),
        (by_rows, square),
        (by_rows, (torch.ones(3, 1),)),
        (prior, ()),
    ):
        assert rs.Posterior(model, args).sample()["b"].numel() == 3
