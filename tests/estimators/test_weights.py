import itertools

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

import torch_rs as rs
from tests.harness import array, assert_close, double

EXTREMES = [0.0, 1.0, 1e-300, 1 - 1e-16, 1e-12, 0.5]


def enumerated(probs, count):
    probs, weights, total = [mpmath.mpf(p) for p in probs[:-1]], [0] * (len(probs) - 1), 0
    for chosen in itertools.combinations(range(len(probs)), count - 1):
        term = mpmath.fprod(p if i in chosen else 1 - p for i, p in enumerate(probs))
        weights, total = [w + term * (i in chosen) for i, w in enumerate(weights)], total + term
    return [float(weight / total) for weight in weights] + [1.0] if total else None


def recursive(probs, count):
    """The textbook recursion on the logarithms, from both ends."""

    def table(values):
        rows = [np.r_[0.0, np.full(count - 1, -np.inf)]]
        for p in values:
            rows.append(
                np.logaddexp(rows[-1] + np.log1p(-p), np.r_[-np.inf, rows[-1][:-1]] + np.log(p))
            )
        return np.array(rows)

    before, after = table(probs[:-1]), table(probs[-2::-1])[::-1]
    others = np.logaddexp.reduce(before[:-1, : count - 1] + after[1:, count - 2 :: -1], axis=1)
    return np.r_[np.exp(np.log(probs[:-1]) + others - before[-1, -1]), 1]


def test_the_known_case():
    weights = rs.rao_blackwell_weights(double([0.2, 0.9, 0.5, 0.1, 0.7, 0.4]), 3)
    assert_close(weights, [0.084507, 0.903169, 0.317656, 0.037978, 0.656690, 1], rtol=0)


@given(
    st.lists(st.sampled_from(EXTREMES) | st.floats(1e-300, 1), min_size=0, max_size=9), st.data()
)
def test_against_enumeration(probs, data):
    probs = [*probs, 0.3]
    count = data.draw(st.integers(1, len(probs)))
    expected = enumerated(probs, count)
    assume(expected is not None)
    assert_close(rs.rao_blackwell_weights(double(probs), count), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("count", [2, 30, 600, 1199])
@pytest.mark.parametrize("spread", [0.1, 3, 12])
def test_against_the_recursion(count, spread):
    probs = (spread * torch.randn(1200, dtype=torch.float64)).sigmoid().clamp(max=1 - 1e-16)
    assert_close(rs.rao_blackwell_weights(probs, count), recursive(array(probs), count), 0, 1e-10)


def test_a_batch_with_a_count_each():
    probs, counts = torch.rand(40, 2, 3, dtype=torch.float64), torch.tensor([1, 17, 40])
    weights = rs.rao_blackwell_weights(probs, counts)
    assert_close(weights[:, 1, 1], recursive(array(probs[:, 1, 1]), 17), 0, 1e-10)
    assert not weights[:-1, :, 0].any()
    assert (weights[:, :, 2] == 1).all()


@pytest.mark.parametrize(
    ("probs", "count", "message"),
    [
        ([0.5, 0.5], 0, "impossible"),
        ([0.5, 0.5], 3, "impossible"),
        ([1.0, 1.0, 0.5], 2, "impossible"),
        ([0.0, 0.5], 2, "impossible"),
        ([0.5, 0.0], 1, "impossible"),
        ([[0.5, 1.1], [0.5, 0.5]], 1, r"\(1,\).*outside"),
        ([float("nan"), 0.5], 1, "outside"),
        ([], 1, "at least one"),
    ],
)
def test_bad_input(probs, count, message):
    with pytest.raises(ValueError, match=message):
        rs.rao_blackwell_weights(double(probs), count)
