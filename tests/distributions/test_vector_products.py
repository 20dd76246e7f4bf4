"""Products in several dimensions, under planes and under a fitted proposal."""

import numpy as np
import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from scipy import stats
from torch.distributions import constraints

import torch_rs as rs
from tests.harness import array, assert_close, assert_fits, assert_mean, assert_uniform
from torch_rs.methods.importance import affordable_mass
from torch_rs.methods.method import Job
from torch_rs.methods.peaks import Peaks

T = torch.tensor
DRAWS = 20_000
pytestmark = pytest.mark.filterwarnings("ignore:.*Monte Carlo estimate")


def test_three_experts_in_conflict():
    places = T([[0.0, 0.0], [6.0, 0.0], [0.0, 6.0]])
    product = rs.Product([pd.MultivariateStudentT(4.0, place, torch.eye(2)) for place in places])
    draws = product.sample((DRAWS,))
    assert product.exactness == "proved"
    assert_mean(draws, 1.49541)
    assert_mean((draws - 1.49541) ** 2, 1.64798**2)
    assert_close(product.log_normalizer, -16.33461, 0, 0.03)
    assert_close(product.run(DRAWS).expectation(lambda x: x), [1.49541] * 2, 0, 0.06)


def test_a_mixture_far_from_its_partner():
    means = T([[8.0, 0.0], [-8.0, 0.0]])
    parts = td.Independent(td.Normal(means, 1.0), 1)
    mixture = td.MixtureSameFamily(td.Categorical(T([0.3, 0.7])), parts)
    product = rs.Product([mixture, td.MultivariateNormal(torch.zeros(2), torch.eye(2))])
    first = product.sample((DRAWS,))[:, 0]
    part = stats.norm(0, 0.5**0.5).cdf
    assert_fits(first, lambda x: 0.3 * part(x - 4) + 0.7 * part(x + 4))
    assert product.exactness == "proved"


def groups(data, hidden=lambda x: x):
    flat = pd.ImproperUniform(constraints.real_vector, (), (2,))
    return rs.Product([flat, rs.Likelihood(lambda x: td.Normal(hidden(x[0]), x[1].exp()), data)])


def assert_follow_the_groups(draws, data):
    data, draws = array(data), array(draws)
    size, squares = data.shape[1], data.var(1) * data.shape[1]
    assert_uniform(stats.chi2(size - 1).cdf(squares * np.exp(-2 * draws[..., 1])))
    assert_uniform(
        stats.norm.cdf((draws[..., 0] - data.mean(1)) * size**0.5 / np.exp(draws[..., 1]))
    )


def test_a_location_and_a_scale_for_each_of_many_groups():
    data = 50 * torch.randn(1000, 1) + torch.randn(1000, 1).exp() * torch.randn(1000, 20)
    product = groups(data)
    assert_follow_the_groups(product.sample((10,)), data)
    assert product.exactness == "proved"


def test_without_a_proof_a_proposal_is_fitted():
    data = torch.randn(3, 20)
    with pytest.warns(UserWarning, match="no proved bound.*asinh"):
        product = groups(data, lambda x: x.asinh().sinh())
    assert_follow_the_groups(product.sample((5000,)), data)
    assert product.exactness == "searched"
    assert_close(product.log_normalizer, groups(data).log_normalizer, 0, 0.1)


def test_a_likelihood_on_the_simplex():
    labels = [0] * 40 + [1] * 5 + [2] * 15
    product = rs.Product([td.Dirichlet(torch.ones(3)), rs.Likelihood(td.Categorical, labels)])
    assert_fits(product.sample((DRAWS,)), stats.beta([41, 6, 16], [22, 57, 47]).cdf)
    assert product.exactness == "proved"


@pytest.mark.parametrize("df", [0.5, 4.0, 1e9])
def test_a_multivariate_student_is_a_known_family(df):
    root, loc = T([[1.0, 0.0], [0.7, 2.0]]).double(), T([1.0, -1.0]).double()
    alone = rs.Product([pd.MultivariateStudentT(df, loc, root)])
    draws, law = alone.sample((DRAWS,)), stats.multivariate_t(array(loc), array(root @ root.T), df)
    squares = torch.linalg.solve_triangular(root, (draws - loc).T, upper=False).square().sum(0)
    assert_fits(squares / 2, stats.f(2, df).cdf)
    assert_close(alone.log_prob(draws[:9]), law.logpdf(array(draws[:9])), atol=1e-5)


@pytest.mark.filterwarnings("ignore:the log normaliser")
def test_a_normaliser_without_a_hat_counts_both_modes():
    gaps = T([3.0, 6.0, 9.0])
    places = torch.stack([gaps, 0 * gaps], 1)
    product = rs.Product([pd.MultivariateStudentT(3.0, k * places, torch.eye(2)) for k in (0, 1)])
    grid = np.stack(np.meshgrid(*[np.arange(-30, 40, 0.2)] * 2), -1)
    law = stats.multivariate_t([0, 0], df=3)
    exact = [np.log((law.pdf(grid) * law.pdf(grid - own)).sum() * 0.04) for own in array(places)]
    assert product._cache()._without_a_hat(Job(1, 3, purpose="mass")) is not None
    assert_close(product.log_normalizer, exact, 0, 0.1)  # over three standard errors


def test_a_normaliser_without_a_hat_is_unbiased():
    """The elements are alike, and their estimates independent."""
    places = T([3.0, 0.0]).expand(200, 2)
    product = rs.Product([pd.MultivariateStudentT(3.0, k * places, torch.eye(2)) for k in (0, 1)])
    grid = np.stack(np.meshgrid(*[np.arange(-30, 40, 0.2)] * 2), -1)
    law = stats.multivariate_t([0, 0], df=3)
    exact = (law.pdf(grid) * law.pdf(grid - array(places[0]))).sum() * 0.04
    log_mass, _ = affordable_mass(Peaks(product._cache().target), budget=np.inf)
    assert_mean(log_mass.exp() / exact, 1.0, sees=0.01)
