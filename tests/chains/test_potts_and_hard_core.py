import math

import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_rs as rs
from tests.chains.laws import Law, grid_matrix
from tests.harness import array, assert_close, assert_mean

T = torch.tensor
pytestmark = pytest.mark.usefixtures("no_list")


def assert_exact(chain, law, count=30_000, **options):
    sampler = rs.Fill(chain, **options)
    law.check(draws := sampler.sample((count,)))
    assert_close(sampler.log_normalizer, law.log_z)
    assert_close(sampler.log_prob(draws[:9]).exp(), law.probs[law.codes(draws[:9])], rtol=1e-4)


@pytest.mark.parametrize(
    ("coupling", "log_z", "agreement"), [(0.5, 13.517144, 0.496586), (-0.3, 8.251964, 0.274943)]
)
def test_the_potts_torus(coupling, log_z, agreement):
    sampler = rs.Fill(rs.Potts.grid(3, 3, coupling, 3, periodic=True))
    states = sampler.sample((30_000,))
    assert (states.dtype, sampler.exactness) == (torch.int64, "proved")
    assert_close(sampler.log_normalizer, log_z)
    assert_mean((states == states.roll(1, 1)).double().mean((1, 2)), agreement, sees=0.02)


def test_the_hard_core_grid():
    sampler = rs.Fill(rs.HardCore.grid(4, 4, 1.0))
    assert_close(sampler.log_normalizer.exp(), 1234)
    assert_mean(sampler.sample((20_000,)).sum((1, 2)), 4.064830, sees=0.02)
    assert sampler.log_prob(torch.ones(4, 4)) == -math.inf


def random_graph(sites):
    half = (torch.randn(sites, sites) * (torch.rand(sites, sites) < 0.6)).triu(1)
    return half + half.T


SETTINGS = st.sampled_from([1, 2, 5]), st.booleans(), st.integers(0, 999)


@settings(max_examples=10)
@given(st.integers(1, 5), st.integers(2, 4), *SETTINGS)
def test_random_potts_models_from_short_paths(sites, states, steps, sparse, seed):
    torch.manual_seed(seed)
    couplings, fields = 0.6 * random_graph(sites), torch.randn(sites, states)
    chain = rs.Potts(couplings.to_sparse() if sparse else couplings, states, fields)
    assert_exact(chain, Law(couplings, fields), initial_steps=steps)


@settings(max_examples=10)
@given(st.integers(1, 7), *SETTINGS)
def test_random_hard_cores_from_short_paths(sites, steps, sparse, seed):
    torch.manual_seed(seed)
    adjacency, activity = random_graph(sites) != 0, torch.randn(sites).exp()
    chain = rs.HardCore(adjacency.to_sparse() if sparse else adjacency, activity)
    assert_exact(chain, Law.of_hard_core(adjacency, activity), initial_steps=steps)


def test_fields_that_pin_a_site_or_share_a_large_part():
    couplings, fields = 0.5 * T(grid_matrix(2, 2, False)).float(), torch.randn(4, 3)
    fields[0, 2], fields[1, 0] = 500.0, -500.0
    assert_exact(rs.Potts(couplings, 3, fields), Law(couplings, fields), initial_steps=1)
    draws = rs.Fill(rs.Potts(couplings, 3, fields.double() + 1e9)).sample((30_000,))
    Law(couplings, fields).check(draws)


def test_batches_of_graphs_and_fields():
    couplings, fields = torch.stack([random_graph(4) / 2 for _ in "ab"]), torch.randn(3, 1, 4, 3)
    potts = rs.Fill(rs.Potts(couplings, 3, fields)).sample((10_000,))
    hard = rs.Fill(rs.HardCore(couplings, fields[..., 0].exp())).sample((10_000,))
    for first, second in np.ndindex(3, 2):
        own, graph = fields[first, 0], couplings[second]
        Law(graph, own).check(potts[:, first, second])
        Law.of_hard_core(graph, own[:, 0].exp()).check(hard[:, first, second])


@pytest.mark.parametrize("coupling", [0.6, -0.6])
def test_a_long_potts_chain_has_its_normaliser_and_its_gradient(coupling):
    own = T(coupling, requires_grad=True)
    with pytest.warns(UserWarning, match="standard error"):
        log_z = rs.Fill(rs.Potts.grid(1, 30, own, 3)).log_normalizer
    weight = math.exp(coupling)
    assert_close(log_z, math.log(3) + 29 * math.log(weight + 2), 0, 0.2)  # four times its goal
    assert_close(torch.autograd.grad(log_z, own)[0], 29 * weight / (weight + 2), 0, 0.35)


def test_a_long_hard_core_chain_has_a_fibonacci_number_of_states():
    with pytest.warns(UserWarning, match="standard error"):
        assert_close(
            rs.Fill(rs.HardCore.grid(1, 30, 1.0)).log_normalizer, math.log(2178309), 0, 0.2
        )


def test_gradients_of_listed_normalisers_are_means():
    couplings, fields = torch.zeros(3, 3, requires_grad=True), torch.randn(3, 4, requires_grad=True)
    rs.Fill(rs.Potts(couplings, 4, fields)).log_normalizer.backward()
    assert_close(fields.grad, shares := fields.softmax(1))
    assert_close(couplings.grad, shares @ shares.T * (1 - torch.eye(3)) / 2)
    activity = T([1.0, 2.0], requires_grad=True)
    rs.Fill(rs.HardCore(1 - torch.eye(2), activity)).log_normalizer.backward()
    assert_close(activity.grad, [1 / 4, 1 / 4])


def test_in_a_pyro_model():
    """A Potts prior on labels, whose posterior is a Potts model with fields."""
    y, means = torch.randn(2, 2), T([-1.0, 0.0, 1.0])

    def model():
        labels = pyro.sample("labels", rs.Fill(rs.Potts.grid(2, 2, 0.5, 3)))
        pyro.sample("y", pd.Normal(means[labels], 1.0).to_event(2), obs=y)

    fields = pd.Normal(means, 1.0).log_prob(y[..., None])
    posterior = rs.Fill(rs.Potts.grid(2, 2, 0.5, 3, fields=fields))
    loss = pyro.infer.Trace_ELBO().loss(model, lambda: pyro.sample("labels", posterior))
    matrix = 0.5 * grid_matrix(2, 2, False)
    assert_close(-loss, Law(matrix, fields.view(4, 3)).log_z - Law(matrix, np.zeros((4, 3))).log_z)
    with pyro.plate("plots", 5):
        assert pyro.sample("trees", rs.Fill(rs.HardCore.grid(2, 3, 1.0))).shape == (5, 2, 3)
    assert_close(array(posterior.log_prob(posterior.enumerate_support()).exp()).sum(), 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rs.Potts(torch.ones(3, 3), 1), "num_states must be from 2 to 256"),
        (lambda: rs.Potts(torch.ones(3, 3), 4, torch.ones(3)), r"followed by \(3, 4\)"),
        (lambda: rs.Potts.grid(2, 2, T([0.1, math.nan]), 3), r"\(1,\).*coupling = NaN"),
        (lambda: rs.HardCore(torch.ones(3, 3).triu(), 1.0), "adjacency that is not symmetric"),
        (lambda: rs.HardCore.grid(2, 2, -1.0), r"activity = -1.0 in HardCore.*positive"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
