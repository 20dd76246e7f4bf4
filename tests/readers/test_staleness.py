"""Kept results follow what a user's function reads."""

import numpy as np
import pytest
import torch
import torch.distributions as td
from scipy import stats

import torch_rs as rs
from tests.harness import (
    assert_close,
)

T = torch.tensor


@pytest.mark.filterwarnings("ignore:the log normaliser")
@pytest.mark.parametrize("held", ["tensor", "number", "array"])
def test_a_kept_normaliser_follows_what_a_predicate_reads(held):
    radius = {"tensor": T([4.2]), "number": [4.2], "array": np.array([4.2])}[held]

    def beyond(size):
        if held == "array":
            return torch.as_tensor(np.asarray(size.cpu().numpy() > radius[0]))
        return size > radius[0]

    plane = rs.Constrained(
        td.MultivariateNormal(torch.zeros(2), torch.eye(2)), lambda x: beyond(x.norm(dim=-1))
    )
    line = rs.Constrained(td.Normal(0.0, 1.0), lambda x: (x < 0) | beyond(x + 2))
    for value in (4.2, 3.9):
        radius[0] = value
        assert_close(plane.log_normalizer, -(value**2) / 2, atol=0.12)
        assert_close(line.log_normalizer.exp(), 0.5 + stats.norm.sf(value - 2))
