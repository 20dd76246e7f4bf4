"""Models whose meaning a reading could get wrong, with the right answers."""

import math

import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
from pyro import poutine, sample
from pyro.distributions.transforms import AffineTransform, SigmoidTransform
from scipy import stats

import torch_rs as rs
from tests.harness import assert_close, assert_fits, assert_mean, grid_cdf
from torch_rs.engine.thread_state import without_reads

T = torch.tensor
DRAWS = 20_000
pytestmark = pytest.mark.usefixtures("float64")


def sparse_coin():
    sample("y", pd.Bernoulli(sample("x", pd.Beta(0.001, 0.001))), obs=T([1.0, 0.0, 0.0, 0.0]))


def moving_support():
    n = sample("n", pd.Normal(100.0, 10.0))
    sample("y", pd.Normal(sample("x", pd.Uniform(0.0, n.clamp(min=10))), 5.0), obs=T(50.0))


def angle():
    sample("y", pd.Normal(sample("x", pd.VonMises(0.0, 2.0)), 10.0), obs=T(0.0))


def squashed():
    steps = [SigmoidTransform(), AffineTransform(2.0, 3.0)]
    x = sample("x", pd.TransformedDistribution(pd.Logistic(0.0, 1.0), steps))
    sample("y", pd.Normal(x, 1.0), obs=T(5.0))


def scaled_hidden_row():
    s = sample("x", pd.LogNormal(0.0, 0.5))
    with poutine.scale(scale=0.5), pyro.plate("rows", 3):
        sample("y", pd.Normal(0.0, s), obs=T([1.5, -2.0, 0.0]), obs_mask=T([True, True, False]))


def with_a_sample_shape():
    x = sample("x", pd.Normal(0.0, 1.0), sample_shape=(3,))
    sample("y", pd.Normal(x.sum(), 1.0), obs=T(4.0))


def sparse_shares():
    x = sample("x", pd.Dirichlet(torch.full((3,), 0.1)))
    sample("y", pd.Multinomial(10, x), obs=T([7.0, 3.0, 0.0]))


def vague_rates():
    sample("y", pd.Poisson(sample("x", pd.Gamma(0.01, 0.01).expand([2]))), obs=T([0.0, 500.0]))


def mode_at_a_jump():
    x = sample("x", pd.Normal(0.0, 4.0))
    pyro.factor("cliff", torch.where(x < 0, 10 * x, -10.0))


def mixture_prior():
    parts = pd.Normal(T([-2.0, 3.0]), 1.0)
    x = sample("x", pd.MixtureSameFamily(pd.Categorical(T([0.5, 0.5])), parts))
    sample("y", pd.Normal(x, 1.0), obs=T(0.5))


def nan_row():
    sample("y", pd.NanMaskedNormal(sample("x", pd.Normal(0.0, 1.0)), 1.0), obs=T([3.0, math.nan]))


def masked_nonsense():
    x, seen = sample("x", pd.Normal(0.0, 1.0)), T([True, False, False])
    with pyro.plate("rows", 3), poutine.mask(mask=seen):
        sample("y", pd.Normal(x * T([1.0, math.nan, 1.0]), T([1.0, 1.0, 0.0])), obs=T(3.0))
        sample("n", pd.Poisson((x * T([0.0, math.nan, -math.inf])).exp()), obs=T(3.0))


def two_hidden_rows():
    x = sample("x", pd.Normal(0.0, 1.0))
    with pyro.plate("rows", 100):
        sample("y", pd.Normal(x, 1.0), obs=torch.ones(100), obs_mask=torch.arange(100) > 1)


MEANS = {
    sparse_coin: 0.250125,
    moving_support: 50.0,
    squashed: 4.20884,
    scaled_hidden_row: 1.53813,
    with_a_sample_shape: 1.0,
    sparse_shares: [0.68932, 3.1 / 10.3, 0.1 / 10.3],
    vague_rates: [0.01 / 1.01, 495.059],
    mode_at_a_jump: -0.092306,
    mixture_prior: 0.5,
    nan_row: 1.5,
    masked_nonsense: 1.5,
    two_hidden_rows: 98 / 99,
}


@pytest.mark.parametrize("model", MEANS, ids=lambda model: model.__name__)
def test_means(model):
    funnel = model is scaled_hidden_row
    posterior = rs.Posterior(model, method="searched" if funnel else "proved")
    assert_mean(posterior.sample((DRAWS,))["x"], MEANS[model])


def test_an_angle_stays_on_its_circle():
    x = rs.Posterior(angle, method="proved").sample((DRAWS,))["x"]
    assert x.abs().max() <= math.pi
    assert_mean(x**2, 0.75613)


def test_a_list_of_tensors_leaves_torch():
    def model():
        x = sample("x", pd.Normal(0.0, 2.0))
        sample("y", pd.Normal(torch.as_tensor([x, x]).clamp(min=3.0), 1.0), obs=T([5.0, 5.0]))

    with pytest.warns(UserWarning, match="no proved bound"):
        assert_mean(rs.Posterior(model).sample((400,))["x"], 2.30649)


def test_float32_constants_stay_out_of_the_evidence():
    def model():
        one = torch.ones((), dtype=torch.float32)
        sample("y", pd.Binomial(2e6, sample("p", pd.Beta(one, one))), obs=8e5 * one)

    torch.set_default_dtype(torch.float32)
    assert_close(rs.Posterior(model).log_evidence, -14.50866, 0, 0.01)


def test_a_model_without_latents_has_its_likelihood_as_evidence():
    centre = T(0.0, requires_grad=True)
    posterior = rs.Posterior(lambda: sample("y", pd.Normal(centre, 1.0), obs=T([1.0, 2.0])))
    assert_close(posterior.log_evidence, stats.norm.logpdf([1, 2]).sum())
    assert_close(torch.autograd.grad(posterior.log_evidence, centre)[0], 3)
    assert (posterior.sample((5,)), posterior.exactness) == ({}, "proved")


def test_a_truncated_likelihood_is_a_formula():
    y = rs.Truncated(pd.Normal(1.0, 1.0), low=0.0).sample((100,))

    def model(ours):
        m, s = sample("m", pd.Normal(0.0, 2.0)), sample("s", pd.LogNormal(0.0, 1.0))
        if ours:
            sample("y", rs.Truncated(pd.Normal(m, s), low=0.0), obs=y)
            pyro.factor("censored", rs.Truncated(pd.Normal(m, s)).log_survival(T(3.0)))
        else:
            sample("y", pd.Normal(m, s), obs=y)
            pyro.factor("mass", -100 * torch.special.log_ndtr(m / s))
            pyro.factor("censored", torch.special.log_ndtr((m - 3) / s))

    ours, by_hand = (rs.Posterior(model, (which,), method="searched") for which in (True, False))
    assert ours._kept.model.translation.program is not None
    assert_close(ours.log_evidence, by_hand.log_evidence, 0, 0.01)
    assert_mean(ours.sample((DRAWS,))["m"] - by_hand.sample((DRAWS,))["m"], 0)


TRUNCATIONS = {
    **dict.fromkeys((pd.Normal, pd.Logistic, pd.Laplace, pd.Cauchy), (0.3, 1.0)),
    **dict.fromkeys((pd.LogNormal, pd.Gumbel, pd.Weibull), (0.7, 1.4)),
    **dict.fromkeys((pd.Exponential, pd.HalfNormal, pd.HalfCauchy), (1.3,)),
}


@pytest.mark.parametrize("family", TRUNCATIONS, ids=lambda family: family.__name__)
@pytest.mark.parametrize(
    "ends", [(None, None), (0.5, None), (None, 2.5), (0.5, 2.5), (9.0, 12.0), (1.0, 1 + 1e-6)]
)
def test_the_formula_of_a_truncation_is_the_truncation(family, ends):
    def make():
        return rs.Truncated(family(*map(T, TRUNCATIONS[family])), *ends)

    x = make().icdf(T([0.1, 0.5, 0.9]))
    expected = [make().log_prob(x), make().log_cdf(x), make().log_survival(x)]
    with without_reads():
        assert_close([make().log_prob(x), make().log_cdf(x), make().log_survival(x)], expected)


@pytest.mark.parametrize(
    ("prior", "cdf"),
    [
        (lambda: rs.Truncated(pd.Gamma(1.0, 2.0), None, 1.5), stats.truncexpon(3, 0, 0.5).cdf),
        (
            lambda: rs.Product([pd.Beta(1.0, 1.0), pd.Gamma(1.0, 3.0)]),
            stats.truncexpon(3, 0, 1 / 3).cdf,
        ),
    ],
)
def test_a_sampler_that_is_built_inside_the_model_keeps_its_guards(prior, cdf):
    posterior = rs.Posterior(lambda: sample("x", prior()), method="proved")
    assert_fits(posterior.sample((DRAWS,))["x"], cdf)
    assert_close(posterior.log_evidence, 0, 0, 0.01)


def test_counts_without_zero():
    def model():
        rate = sample("rate", pd.Gamma(2.0, 1.0))
        sample("y", rs.Truncated(pd.Poisson(rate), 1), obs=T([1.0, 2.0, 3.0] * 30))

    def log_density(rate):
        return 181 * np.log(rate) - rate - 90 * np.log(np.expm1(rate))

    draws = rs.Posterior(model).sample((DRAWS,))["rate"]
    assert_fits(draws, grid_cdf(log_density, np.linspace(0.5, 3, 9999)))


def doubled_chance():
    sample("y", pd.Bernoulli(2 * sample("p", pd.Uniform(0.0, 1.0))), obs=torch.ones(3))


def dropout():
    x = sample("x", pd.Normal(0.0, 1.0))
    sample("y", pd.Normal(torch.nn.functional.dropout(x, 1e-4), 1.0), obs=T(1.0))


def infinite_datum():
    sample("y", pd.Cauchy(sample("x", pd.Normal(0.0, 1.0)), 1.0), obs=T([0.0, math.inf]))


def too_many_rows():
    sample("y", pd.Normal(sample("x", pd.Normal(torch.zeros(2), 1.0)), 1.0), obs=torch.ones(3))


def unequal_parameters():
    x = sample("x", pd.Normal(torch.zeros(2), 1.0))
    sample("y", pd.Normal(x, torch.ones(3)), obs=torch.ones(3))


def signed_scale():
    sample("y", pd.Normal(0.0, sample("s", pd.Normal(1.0, 1.0))), obs=T(1.0))


@pytest.mark.filterwarnings("ignore:.*no proved bound")
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (doubled_chance, "site 'y'.*probs"),
        (dropout, "site 'y' draws random numbers"),
        (infinite_datum, "site 'y'"),
        (too_many_rows, r"site 'y'.*\(3,\).*\(2,\)"),
        (unequal_parameters, "after site 'x'.*\"y\""),
        (signed_scale, "site 'y'.*scale"),
    ],
)
def test_invalid_models_name_their_site(model, message):
    with pytest.raises(ValueError, match=message):
        rs.Posterior(model).sample((1000,))


@pytest.mark.filterwarnings("ignore:.*no proved bound")
def test_a_pole_is_not_called_an_improper_posterior():
    def model():
        x = sample("x", pd.Uniform(torch.zeros(2), 1.0))
        pyro.factor("pole", -0.4 * (x - 0.3).abs().log().sum())

    with pytest.raises(ValueError, match=r"pole near x\[0\] = 0\.3"):
        rs.Posterior(model).sample((100,))


def test_a_large_plate_of_coupled_latents_is_refused_by_its_size():
    def model():
        with pyro.plate("units", 3000):
            x = sample("x", pd.Normal(0.0, 1.0))
            sample("y", pd.Poisson((x + x.roll(1)).exp()), obs=torch.ones(3000))

    with pytest.raises(ValueError, match=r"3,000 latent dimensions.*'x'"):
        rs.Posterior(model).sample()


def test_the_evidence_under_a_flat_prior_comes_with_a_warning():
    def model():
        x = sample("x", pd.ImproperUniform(pd.constraints.real, (), ()))
        sample("y", pd.Normal(x, 1.0), obs=T(1.0))

    with pytest.warns(UserWarning, match="'x'.*arbitrary constant"):
        assert_close(rs.Posterior(model).log_evidence, 0, 0, 0.01)


def test_a_matrix_that_fails_far_out_changes_nothing():
    def model():
        x, length = torch.linspace(0, 1, 5), sample("length", pd.Gamma(9.0, 30.0))
        kernel = (-(((x - x[:, None]) / length) ** 2)).exp()
        sample("y", pd.MultivariateNormal(0 * x, kernel), obs=x.sin())

    posterior = rs.Posterior(model)
    with pytest.warns(UserWarning, match="cholesky") as caught:
        posterior.sample((10,)), posterior.sample((10,))
    assert (len(caught), posterior._kept.model.factor.wide) == (1, True)


@pytest.mark.parametrize("case", ["log-normal priors", "a guard"])
def test_proofs_that_depend_on_a_detail(case):
    y = T([0.5, 2.0, 1.0, 3.0] * 15)

    def model():
        a, b = (sample(name, pd.LogNormal(0.0, 1.0)) for name in "ab")
        if case == "a guard":
            pyro.factor("y", pd.Poisson(a + b * y).log_prob(y.round()).nan_to_num(-math.inf).sum())
        else:
            sample("y", pd.Gamma(a, b), obs=y)

    assert rs.Posterior(model).exactness == "proved"


def test_an_invalid_region_without_mass_does_no_harm():
    def model():
        sample("y", pd.Normal(0.0, sample("s", pd.Normal(9.0, 1.0))), obs=T(9.0))

    draws = rs.Posterior(model, method="searched").sample((DRAWS,))["s"]
    cdf = grid_cdf(
        lambda s: -((s - 9) ** 2) / 2 + stats.norm.logpdf(9, 0, s), np.linspace(2, 16, 9999)
    )
    assert_fits(draws, cdf)


def test_an_unused_random_initial_value_costs_no_proof():
    def model():
        centre = pyro.param("centre", torch.randn(()))
        sample("x", pd.Normal(centre, 1.0))

    draws = rs.Posterior(model, method="proved").sample((DRAWS,))
    assert_fits(draws["x"] - pyro.param("centre"), stats.norm.cdf)
