import numpy as np
import pytest
from scipy import stats

from tests.harness import DRAWS, assert_counts, assert_fits, assert_mean


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_right_draws_pass(rng):
    assert_fits(rng.normal(size=DRAWS), stats.norm.cdf)
    assert_counts(rng.binomial(9, 0.3, DRAWS), stats.binom.pmf(range(10), 9, 0.3))
    assert_mean(rng.normal(size=DRAWS), 0)


@pytest.mark.parametrize(
    "spoil", [lambda x: x + 0.02, lambda x: 1.02 * x, lambda x: x[abs(x) < 3.1]]
)
def test_slightly_wrong_draws_are_caught(rng, spoil):
    with pytest.raises(AssertionError):
        assert_fits(spoil(rng.normal(size=DRAWS)), stats.norm.cdf)


def test_slightly_wrong_counts_and_means_are_caught(rng):
    with pytest.raises(AssertionError):
        assert_counts(rng.binomial(1, 0.51, DRAWS), [0.5, 0.5])
    with pytest.raises(AssertionError):
        assert_counts([0] * 50 + [1] * 50 + [2], [0.5, 0.5, 0])
    with pytest.raises(AssertionError):
        assert_mean(rng.normal(0.02, size=DRAWS), 0)
