"""The sparse elimination and the planes above its integral. mpmath judges."""

import mpmath as mp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.harness import assert_close
from torch_rs.models.least_squares.integral import NormalIntegral
from torch_rs.models.least_squares.ordering import ordered

PROBLEMS = st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 14)


def problem(seed, size, rows):
    """Sparse rows in term 0, and each variable's prior in term 1 or 2, some about the first."""
    torch.manual_seed(seed)
    data = torch.randn(rows, size) * (torch.rand(rows, size) < torch.rand(()))
    prior = torch.eye(size)
    prior[1:, 0] = -torch.randint(2, (size - 1,))
    matrix = torch.cat([data, prior]).double()
    term = torch.cat([torch.zeros(rows).long(), 1 + torch.randint(2, (size,))])
    row, column = matrix.nonzero().unbind(1)
    pattern, levels, _ = ordered(row, column, matrix.shape)
    packed = matrix.new_zeros(len(matrix), pattern.levels)
    packed[row, levels[column]] = matrix[row, column]
    return NormalIntegral(pattern, term), packed.flatten(), matrix, torch.randn(len(term)).double()


@mp.workdps(150)
def exact(rule, matrix, t, b):
    roots = mp.diag([mp.exp(mp.mpf(float(own)) / 2) for own in t[rule.term]])
    a, b = roots * mp.matrix(matrix.tolist()), roots * mp.matrix(b.tolist())
    residual = a * mp.lu_solve(a.T * a, a.T * b) - b
    return float(-(mp.log(mp.det(a.T * a)) + (residual.T * residual)[0]) / 2)


@settings(max_examples=60)
@given(*PROBLEMS, st.sampled_from([1, 10, 40]))
def test_the_integral_keeps_its_digits_for_scales_far_apart(seed, size, rows, reach):
    rule, packed, matrix, b = problem(seed, size, rows)
    t = reach * (2 * torch.rand(3).double() - 1)
    assert_close(rule.value(t[None], b[None], packed[None]), exact(rule, matrix, t, b), 1e-7, 1e-7)


@settings(max_examples=60)
@given(*PROBLEMS, st.sampled_from([1e-3, 1, 10, 40]), st.sampled_from([0, 1, 100]))
def test_a_plane_lies_above_it_on_all_of_a_box(seed, size, rows, reach, move):
    rule, packed, matrix, b = problem(seed, size, rows)
    t = 15 * (2 * torch.rand(1, 3).double() - 1)
    low, high = t - reach * torch.rand(3), t + reach * torch.rand(3)
    args = t, b[None], packed[None]
    value = rule.value(*args)
    (by_t, by_b), slack = rule.relax(torch.ones_like(value), value, args, lambda: [(low, high)])
    assert slack.isfinite().all()
    assert reach > 1e-3 or slack <= 1e-5 * (1 + value.abs())
    for share in (torch.rand(3), *torch.randint(2, (3, 3))):
        there, shift = low + share * (high - low), move * torch.randn_like(b)
        plane = value + slack + (by_t * (there - t)).sum() + (by_b * shift).sum()
        truth = exact(rule, matrix, there[0], b + shift)
        assert plane >= truth - 1e-9 * abs(truth)
