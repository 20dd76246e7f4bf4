"""A tape gives what its function gives, or stands aside."""

import math
from concurrent.futures import ThreadPoolExecutor

import pyro.distributions as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_rs as rs
from tests.harness import assert_fits
from torch_rs.engine import memo
from torch_rs.engine.memo import remembered
from torch_rs.engine.structures import joiner, split
from torch_rs.readers import log_factor
from torch_rs.readers.agreement import Translation

T = torch.tensor


def branches(x, y):
    return x.exp() if (x > y).all() else x * y.sum().item()


def selects(x, y):
    kept = (x > 0).nonzero()[:, 0]
    return y[kept] * len(kept), x[y > 0], x.unique()


def leaves_torch(x, y):
    return y * sum(x.sign().tolist()), T([y[0], 1.0])


def writes(x, y):
    total = torch.ones(2, 3)
    row, before = total[1], total + x
    total[1, :2] += y[:2]
    total.mul_(2)[0].sub_(x)
    constant = torch.zeros(3)
    early = constant + y
    constant += 1
    return row, before, early + constant, torch.add(x, row, out=torch.empty(3))


def compares_objects(x, y):
    return x + 1 if x is y else x - y


NUMBERS = st.lists(st.sampled_from([-1.0, 0.0, 0.5, 2.0]), min_size=3, max_size=3)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("function", [branches, selects, leaves_torch, writes, compares_objects])
@given(st.lists(st.tuples(NUMBERS, NUMBERS | st.none()), min_size=3, max_size=5))
def test_any_numbers_give_what_the_function_gives(mode, function, calls):
    with mode():
        pairs = [(x := T(first), x if second is None else T(second)) for first, second in calls]
        found = [remembered(function, *pair).value for pair in pairs]
        for ours, pair in zip(found, pairs, strict=True):
            torch.testing.assert_close(ours, function(*pair), rtol=0, atol=0)


def test_numbers_that_python_finds_equal_are_apart():
    structures = [split(value)[0] for value in (1, 1.0, True, 0.0, -0.0, (1,), [1], math.nan)]
    assert len(set(structures)) == 8
    assert split(float("nan"))[0] == structures[-1]
    assert math.isnan(joiner(structures[-1])([]))


@torch.no_grad()
def test_it_is_bounded():
    for size in range(2 * memo._MOST_STRUCTURES):
        remembered(torch.neg, torch.ones(size))
    assert len(memo._entries) == memo._MOST_STRUCTURES
    for number in range(300):
        remembered(branches, T(-1.0), T(float(number)))
    assert len(next(reversed(memo._entries.values())).tapes) == memo._MOST_TAPES


def conditional(centre, counts):
    likelihood = rs.Likelihood(lambda x: pd.Poisson(x.exp()), counts)
    return rs.Product([pd.Normal(centre, 1.0), likelihood])


def test_a_loop_lowers_and_validates_only_at_its_start_and_reviews_each_call(monkeypatch):
    seen = []

    def noting(name, original):
        return lambda *args, **kwargs: seen.append(name) or original(*args, **kwargs)

    for owner, name in ((log_factor, "lower"), (Translation, "validate"), (Translation, "review")):
        monkeypatch.setattr(owner, name, noting(name, getattr(owner, name)))
    for _ in range(12):
        seen.clear()
        conditional(torch.randn(5), 1.0 + torch.randint(9, (5, 3))).sample()
    assert seen == ["review"]


def test_bad_data_are_named_when_warm():
    for _ in range(3):
        conditional(torch.zeros(2), torch.ones(2, 3)).sample()
    with pytest.raises(ValueError, match=r"element \(?1,?\)? has data that are NaN"):
        conditional(torch.zeros(2), T([[1.0, 1, 1], [1, -1, 1]]))


def test_a_tape_that_has_gone_wrong_is_caught_in_the_call():
    def product(shift):
        return rs.Product([pd.Normal(0.0, 1.0), lambda x: -((x - shift) ** 2) / 2])

    for shift in (1.0, 2.0, 3.0):
        product(T(shift)).sample()
    (entry,) = (
        e
        for key, e in memo._entries.items()
        if key[0] is log_factor._lowered and "function" in str(key[1])
    )
    replay, *rest = entry.tapes[0]
    entry.tapes[0] = lambda *x: [t * (1 + t.is_floating_point()) for t in replay(*x)], *rest
    with pytest.warns(UserWarning, match="our translation"):
        draws = product(T(4.0)).sample((5000,))
    assert_fits(draws, lambda x: torch.special.ndtr(T(x - 2) * 2**0.5).cpu().numpy())


def test_threads_share_it():
    def draws(seed):
        own = torch.Generator().manual_seed(seed)
        return conditional(T(seed / 9), T([1.0 + seed])).sample((2,), generator=own).tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(draws, range(16))) == list(map(draws, range(16)))
