"""Overflow and validation inside a user's function."""

import numpy as np
import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from scipy import special, stats

import torch_rs as rs
from tests.harness import (
    DRAWS,
    array,
    assert_fits,
    assert_mean,
    grid_cdf,
)

T = torch.tensor


def test_an_overflow_at_a_far_proposal():
    counts = td.Poisson(7.0).sample((20,))

    def log_density(x):
        return td.Poisson(x.exp()[..., None]).log_prob(counts).sum(-1) - x**2 / 8

    cdf = grid_cdf(
        lambda x: array(counts.sum()) * x - 20 * np.exp(x) - x**2 / 8, np.linspace(0, 4, 9999)
    )
    assert_fits(
        torch.cat([rs.RatioOfUniforms(log_density).sample((10_000,)) for _ in range(20)]), cdf
    )
    assert_fits(rs.Rejection(log_density, td.Cauchy(2.0, 0.1)).sample((DRAWS,)), cdf)


def test_a_nan_short_of_the_underflow_is_still_an_error():
    with pytest.raises(ValueError, match="NaN density"):
        rs.Rejection(lambda x: 0 * (3 - x).sqrt() - x**2 / 2, td.Cauchy(0.0, 1.0), 3.0).sample(
            (1000,)
        )


def test_torch_objects_to_a_point_that_we_chose():
    data = T([-1.0, 0.3, 0.5, 2.0, 4.0])

    def log_density(x):
        return (
            td.Cauchy(x[..., :1], x[..., 1:].exp()).log_prob(data).sum(-1) - x.square().sum(-1) / 8
        )

    proposal = pd.MultivariateStudentT(3.0, torch.zeros(2), 2 * torch.eye(2))
    grid = np.stack(np.meshgrid(*[np.linspace(-9, 9, 901)] * 2), -1).reshape(-1, 2)
    weights = special.softmax(
        stats.cauchy.logpdf(array(data), grid[:, :1], np.exp(grid[:, 1:])).sum(1)
        - (grid**2).sum(1) / 8
    )
    assert_mean(rs.Rejection(log_density, proposal).sample((20_000,)), weights @ grid)
