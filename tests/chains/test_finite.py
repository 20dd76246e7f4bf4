import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_rs as rs
from tests.harness import SHARES, array, assert_close, assert_counts, double


def stationary(matrix):
    values, vectors = np.linalg.eig(array(matrix).T)
    vector = np.abs(vectors[:, values.real.argmax()])
    return vector / vector.sum()


def assert_exact(matrix, count=SHARES, **options):
    sampler = rs.Fill(rs.FiniteChain(matrix), **options)
    assert_counts(sampler.sample((count,)), stationary(matrix))
    assert_close(sampler.log_prob(sampler.enumerate_support()).exp(), stationary(matrix))


@pytest.mark.parametrize(
    "matrix",
    [
        [[1.0]],
        [[0, 1], [0.5, 0.5]],
        [[0, 0.9, 0.1], [0.1, 0, 0.9], [0.8, 0.2, 0]],  # not reversible
        [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0.5, 0.5, 0, 0]],  # slowest to turn positive
        [[0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5], [0, 0.5, 0.5, 0], [0.5, 0, 0, 0.5]],
        [[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]],
    ],
)
def test_known_chains(matrix):
    assert_exact(double(matrix))


@settings(max_examples=12)
@given(st.integers(2, 7), st.sampled_from([1, 3]), st.integers(0, 999))
def test_random_chains_from_short_paths(states, steps, seed):
    torch.manual_seed(seed)
    matrix = torch.rand(states, states) * (torch.rand(states, states) < 0.5)
    matrix += 0.2 * torch.eye(states).roll(1, 0)
    matrix[0, 0] += 0.5
    assert_exact(matrix / matrix.sum(1, keepdim=True), initial_steps=steps)


def test_a_batch_of_different_patterns():
    matrices = double([[[0, 1], [0.5, 0.5]], [[0.9, 0.1], [1, 0]]])
    draws = rs.Fill(rs.FiniteChain(matrices)).sample((SHARES,))
    for column, matrix in zip(draws.T, matrices, strict=True):
        assert_counts(column, stationary(matrix))


def test_tiny_probabilities_keep_their_accuracy():
    matrix = torch.diag(double([1e-9] * 59), 1) + torch.diag(double([0.5] * 59), -1)
    sampler = rs.Fill(rs.FiniteChain(matrix + torch.diag(1 - matrix.sum(1))))
    assert_close(sampler.log_prob(torch.tensor(59)), 59 * math.log(2e-9), rtol=1e-9)
    assert not sampler.sample((100,)).any()


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0, 1], [1, 0]], "periodic"),
        ([[1, 0], [0.5, 0.5]], "reducible"),
        ([[[0.5, 0.5]] * 2, [[0.5, 0.4]] * 2], r"\(1,\).*sum to 1"),
        ([[1.5, -0.5], [0.5, 0.5]], "non-negative"),
        ([[math.nan, 1], [0.5, 0.5]], "NaN"),
        ([[0.5, 0.5]], "n, n"),
    ],
)
def test_bad_input(matrix, message):
    with pytest.raises(ValueError, match=message):
        rs.FiniteChain(torch.tensor(matrix))
