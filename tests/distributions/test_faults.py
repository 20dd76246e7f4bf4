"""Inputs on which a sampler is easily wrong in silence, or fails without need."""

import math
import pickle
from functools import partial

import mpmath
import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from pyro.infer import SVI, Trace_ELBO, autoguide
from scipy import special, stats
from torch.autograd import grad
from torch.distributions import constraints
from torch.utils._python_dispatch import TorchDispatchMode

import torch_rs as rs
from tests import zoo
from tests.foreign import OwnDraws, SkewNormal
from tests.harness import (
    DRAWS,
    array,
    assert_close,
    assert_counts,
    assert_fits,
    assert_mean,
    double,
    grid_cdf,
)

T = torch.tensor


def assert_has_mean(sampler, mean, atol=1e-4):
    assert_close(sampler.mean, mean, atol=atol)
    draws = sampler.sample((DRAWS,))
    assert_mean(draws, mean)
    assert sampler.support.check(draws).all()


def even(components):
    return td.MixtureSameFamily(td.Categorical(torch.ones(components.batch_shape)), components)


# Supports


def test_a_mixture_lives_on_the_union_of_its_supports():
    parts = rs.Truncated(pd.Normal(T([0.0, 3.0]), 1.0), 0.0, T([2.0, 5.0]))
    assert_has_mean(rs.Truncated(even(parts), 0.0, 3.0), 1.2253)
    boxes = even(td.Uniform(T([-1.0, 0.0]), T([1.0, 5.0])))
    for sampler in (
        rs.RatioOfUniforms(boxes.log_prob),
        rs.Rejection(boxes.log_prob, td.Cauchy(0.0, 1.0)),
    ):
        assert_fits(
            sampler.sample((DRAWS,)),
            lambda x: (stats.uniform.cdf(x, -1, 2) + stats.uniform.cdf(x, 0, 5)) / 2,
        )
        assert_close(sampler.log_normalizer, 0, atol=1e-5)
        assert sampler.support.check(T([-1.5, -0.5, 4.0, 5.5])).tolist() == [0, 1, 1, 0]


def test_the_density_of_angles_stays_periodic():
    angles = even(td.VonMises(T([0.0, 4.0]), 2.0))
    draws = rs.Rejection(angles.log_prob, td.Uniform(0.0, 2 * math.pi)).sample((DRAWS,))
    grid = np.linspace(0, 2 * math.pi, 10_001)
    assert_fits(draws, grid_cdf(lambda x: np.logaddexp(2 * np.cos(x), 2 * np.cos(x - 4)), grid))


def test_a_chain_of_transforms_lives_on_its_image():
    steps = [td.SigmoidTransform(), td.AffineTransform(0.0, 5.0)]
    sampler = rs.Truncated(td.TransformedDistribution(td.Normal(0.0, 1.0), steps), 2.5)
    assert_has_mean(sampler, 3.3743)
    assert sampler.support.upper_bound == 5


def test_the_end_of_an_image_has_its_gradient():
    def log_prob(top):
        steps = [td.SigmoidTransform(), td.AffineTransform(0.0, top)]
        base = td.TransformedDistribution(td.Normal(double(0.0), 1.0), steps)
        return rs.Truncated(base, 2.5).log_prob(double(3.0))

    assert torch.autograd.gradcheck(log_prob, [double(5.0, grad=True)], eps=1e-5, atol=1e-5)


@pytest.mark.filterwarnings("ignore:the log normaliser")
def test_a_condition_and_its_base_both_bound_the_support():
    base = pd.Exponential(torch.ones(2)).to_event(1)
    sampler = rs.Constrained(base, constraints.less_than(T([0.2, 0.3])))
    assert sampler.support.check(T([[0.1, 0.25], [-0.1, 0.1], [0.25, 0.1]])).tolist() == [1, 0, 0]

    def model():
        pyro.sample("x", sampler)

    assert math.isfinite(Trace_ELBO(20).loss(model, autoguide.AutoNormal(model, init_scale=3.0)))


def test_other_intersections():
    ordered = rs.Constrained(
        pd.Exponential(torch.ones(2)).to_event(1), pd.constraints.ordered_vector
    )
    assert ordered.support.check(T([[1.0, 2.0], [2.0, 1.0], [-1.0, 2.0]])).tolist() == [1, 0, 0]
    box = pd.Uniform(torch.zeros(2), 0.6).to_event(1)
    support = rs.Product([td.Dirichlet(torch.ones(2)), box]).support
    assert support.check(T([[0.5, 0.5], [0.3, 0.7], [0.3, 0.3]])).tolist() == [1, 0, 0]
    student = pd.MultivariateStudentT(4.0, torch.zeros(2), torch.eye(2))
    assert not rs.Product([student, box]).support.check(T([0.5, 0.7]))
    counts = rs.Constrained(td.Poisson(2.0), constraints.greater_than(1))
    assert counts.support.check(T([1.0, 2.0])).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("low", "high", "first", "last"),
    [
        (2.0, 4.0, 2, 4),
        (0.0, 2 * math.pi, 0, 2 * math.pi),
        (1.0, None, 1, math.pi),
        (-9.0, 9.0, -math.pi, math.pi),
    ],
)
def test_two_bounds_choose_the_turn_of_an_angle(low, high, first, last):
    grid, angle = np.linspace(first, last, 10_001), td.VonMises(3.0, 4.0)
    cdf = grid_cdf(lambda x: 4 * np.cos(x - 3), grid)
    halves = rs.Product([td.VonMises(3.0, 2.0)] * 2)
    for base in (angle, even(angle.expand([2])), halves):
        sampler = rs.Truncated(base, low, high)
        assert_fits(sampler.sample((DRAWS,)), cdf)
        assert_close(
            sampler.log_normalizer.exp(), stats.vonmises(4, 3).cdf([first, last]) @ [-1, 1]
        )
    assert_fits(
        rs.Product([even(rs.Truncated(angle.expand([2]), low, high))]).sample((DRAWS,)), cdf
    )
    assert_close(rs.Truncated(angle, 2.0, 4.0).mean, 3)


# Subclasses, masks and point masses


def test_a_subclass_does_not_inherit_the_cdf_of_another_density():
    assert_has_mean(rs.Truncated(SkewNormal(0.0, 1.0), -1.0, 1.0), 0.400065)


def test_a_subclass_that_only_samples_differently():
    draws = rs.Constrained(OwnDraws(0.0, 1.0), lambda x: x < 1.5).sample((DRAWS,))
    assert_fits(draws, stats.truncnorm(-math.inf, 0.5, 1).cdf)
    with pytest.raises(ValueError, match="OwnDraws does not follow"):
        rs.Truncated(OwnDraws(0.0, 1.0), high=1.5)
    with pytest.raises(ValueError, match="OwnDraws does not follow"):
        rs.Truncated(OwnDraws(0.0, 1.0), high=1.5, validate_args=False).sample()
    assert_close(rs.Product([OwnDraws(0.0, 1.0)] * 2).variance, 0.5)  # densities alone count


def test_a_wrong_cdf_is_not_used():
    class Sloppy(SkewNormal):
        def cdf(self, value):
            return torch.special.ndtr((value - 0.75) / 0.65)

    assert_has_mean(rs.Truncated(Sloppy(0.0, 1.0), -1.0, 1.0), 0.400065)


def test_a_subclass_with_a_computed_parameter_follows_it():
    class Learnt(td.Exponential):
        def __init__(self, log_rate):
            self.log_rate = log_rate
            td.Distribution.__init__(self, validate_args=False)

        rate = property(lambda self: self.log_rate.exp())

    sampler = rs.Truncated(Learnt(log_rate := T(0.0)), 1.0)
    assert_close(sampler.mean, 2)
    log_rate.fill_(math.log(4))
    assert_close(sampler.mean, 1.25)


@pytest.mark.parametrize("method", ["auto", "factor", "strips"])
def test_a_masked_factor_is_flat(method):
    masked = pd.Normal(T([4.0, 4.0]), 1.0).mask(T([True, False]))
    assert_has_mean(rs.Product([pd.Normal(0.0, 1.0), masked], method=method), [2, 0])


def test_masks_over_missing_data_vectors_and_unknown_families():
    data = T([[1.0, math.nan, 3.0], [math.nan] * 3])
    likelihood = pd.Normal(data, 1.0, validate_args=False).mask(~data.isnan())
    assert_has_mean(rs.Product([pd.Normal(0.0, 1.0), rs.Product.over(likelihood)]), [4 / 3, 0])
    mask, prior = T([True, False]), pd.Normal(torch.zeros(2), 1.0).to_event(1)
    coordinates = pd.Normal(T([4.0, 4.0]), 1.0).mask(mask).to_event(1)
    assert_mean(rs.Product([prior, coordinates]).sample((DRAWS,)), [2, 0])
    whole = pd.MultivariateNormal(torch.ones(2), torch.eye(2) / 2).mask(mask)
    assert_mean(rs.Product([prior, whole]).sample((DRAWS,)), [[2 / 3] * 2, [0, 0]])
    unknown = rs.Product([pd.Normal(0.0, 1.0), pd.Logistic(2.0, 1.0).mask(mask)])
    mean = stats.norm.expect(lambda x: x * stats.logistic.pdf(x, 2)) / stats.norm.expect(
        stats.logistic(2).pdf
    )
    assert_has_mean(unknown, [mean, 0])


@pytest.mark.parametrize("method", ["auto", "factor", "strips"])
def test_an_improper_uniform_is_flat_on_its_support(method):
    def product(support, other):
        return rs.Product([pd.ImproperUniform(support, (), ()), other], method=method)

    assert_fits(product(constraints.real, td.Normal(0.0, 1.0)).sample((DRAWS,)), stats.norm.cdf)
    assert_has_mean(product(constraints.positive, td.Normal(0.0, 9.0)), 9 * (2 / math.pi) ** 0.5)
    counts = product(constraints.integer_interval(2, 50), td.Poisson(3.0))
    assert_counts(counts.sample((DRAWS,)) - 2, stats.poisson.pmf(range(2, 51), 3))


def test_flat_factors_alone():
    flat = pd.ImproperUniform(constraints.real, (), ())
    assert_fits(rs.Truncated(flat, 0.0, 1.0).sample((DRAWS,)), stats.uniform.cdf)
    with pytest.raises(ValueError, match="not integrable"):
        rs.Product([flat]).sample()
    with pytest.raises(ValueError, match="none to propose from"):
        rs.Product([flat], method="factor").sample()
    ordered = pd.ImproperUniform(pd.constraints.ordered_vector, (), (2,))
    draws = rs.Product([ordered, td.MultivariateNormal(torch.zeros(2), torch.eye(2))]).sample(
        (DRAWS,)
    )
    assert_fits(draws[:, 1], lambda x: stats.norm.cdf(x) ** 2)


def test_a_mask_is_refused_where_draws_and_density_must_agree():
    masked = pd.Normal(torch.zeros(2), 1.0).mask(T([True, False]))
    for make in (partial(rs.Truncated, masked, 0.0), partial(rs.Rejection, torch.neg, masked)):
        with pytest.raises(ValueError, match="Leave the mask off"):
            make()


def test_a_point_mass_is_refused_as_a_density_and_drawn_as_it_is():
    base = pd.ZeroInflatedDistribution(pd.Exponential(1.0), gate=T(0.3))
    with pytest.raises(ValueError, match=r"point mass at 0.*Constrained"):
        rs.Truncated(base, high=2.0)
    run = rs.Constrained(base, constraints.less_than(2.0)).run(DRAWS)
    assert_mean(run.accepted, math.exp(-0.099527))
    assert_mean(run.samples == 0, 0.3 / math.exp(-0.099527))


@pytest.mark.parametrize("family", [td.Normal, td.Gamma, td.Beta, partial(td.StudentT, 3.0)])
def test_integer_data_draw_a_warning(family):
    with pytest.warns(UserWarning, match=r"integer tensor.* is [13]\. Call \.float\(\)"):
        rs.Product.over(family(T([28, 26, 33, 24]), 1.9))
    rs.Product.over(family(T([28, 26, 33, 24]).float(), 1.9))


# Rounding


@pytest.mark.parametrize("scale", [1e-3, 1e-4])
@pytest.mark.parametrize("route", ["expectation", "rsample", "mean"])
def test_gradients_do_not_take_the_rounding_of_float32_draws(route, scale):
    sigma = T(scale, requires_grad=True)
    sampler = rs.Truncated(td.Normal(2.0, sigma), 0.0, 1.0)
    estimate = {
        "expectation": lambda: sampler.run(4 * DRAWS).expectation(lambda x: x),
        "rsample": lambda: sampler.rsample((DRAWS,)).mean(),
        "mean": lambda: sampler.mean,
    }[route]()
    assert estimate.dtype == torch.float32
    assert_close(grad(estimate, sigma)[0], -2 * scale, rtol=0.02, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("make", "law", "high"),
    [
        (lambda t: td.Gamma(t(5.0), 1.0), stats.gamma(5), 10.0),
        (lambda t: td.Exponential(t(2.0)), stats.expon(0, 0.5), 10.0),
        (lambda t: td.HalfNormal(t(1.0)), stats.halfnorm(), math.inf),
        (lambda t: td.StudentT(t(4.0)), stats.t(4), math.inf),
        (lambda t: td.Beta(t(3.0), 2.0), stats.beta(3, 2), 0.5),
        (lambda t: pd.AsymmetricLaplace(t(0.0), 1.0, 1.0), stats.laplace(), 1.0),
    ],
)
def test_thin_tails_keep_their_relative_accuracy(make, law, high, dtype):
    sampler = rs.Truncated(make(partial(T, dtype=dtype)), high=high)
    levels = np.array([1e-60, 1e-20, 1e-9, 1e-4, 0.3])
    x = law.ppf(levels * law.cdf(high))
    x = (
        levels * (math.pi / 2) ** 0.5 * (levels < 1e-8) + x * (levels > 1e-8)
        if law.dist.name == "halfnorm"
        else x
    )
    assert_close(sampler.icdf(double(levels)), x, atol=0)
    assert_close(sampler.cdf(double(x)), levels, atol=0)


def test_a_thin_upper_tail_and_the_gradients_in_thin_tails():
    assert_close(
        rs.Truncated(td.Gamma(double(5.0), 1.0)).icdf(double(1 - 2**-45)),
        stats.gamma.isf(2**-45, 5),
        1e-8,
    )

    def outputs(shape, x, level):
        sampler = rs.Truncated(td.Gamma(shape, 1.0), high=10.0)
        return sampler.cdf(x.exp()).log(), sampler.icdf(level.exp()).log()

    inputs = [double(value, grad=True) for value in (5.0, -7.0, -46.0)]
    assert torch.autograd.gradcheck(outputs, inputs, eps=1e-5, atol=1e-5)


def test_thin_tails_of_counts():
    sampler, law = rs.Truncated(td.Binomial(800, double(0.9)), 1), stats.binom(800, 0.9)
    assert sampler.icdf(double(1e-20)) == 631
    counts = double([400.0, 631.0, 700.0, 760.0])
    assert_close(sampler.cdf(counts), law.cdf(array(counts)), 1e-8, 0)
    assert torch.equal(sampler.icdf(sampler.cdf(counts)), counts)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("rate", "low", "high"), [(2.0, 1, 8), (90.0, 40, 120), (1e-3, 0, 1)])
def test_icdf_undoes_a_rounded_cdf(dtype, rate, low, high):
    sampler = rs.Truncated(td.Poisson(T(rate, dtype=dtype)), low, high)
    counts = torch.arange(low, high + 1, dtype=dtype)
    assert torch.equal(sampler.icdf(sampler.cdf(counts)), counts)


def test_a_poisson_rate_of_1e12():
    assert_close(rs.Truncated(td.Poisson(double(1e12)), 1e12).log_normalizer, -0.693147, atol=2e-7)


def log_beta(a, b):
    return mpmath.loggamma(a) + mpmath.loggamma(b) - mpmath.loggamma(a + b)


BIG, log, lgamma = mpmath.mpf(10) ** 12, mpmath.log, mpmath.loggamma
HUGE = {
    "gamma": (
        lambda n: td.Gamma(n, 2.0),
        5e11 + 1e6,
        lambda x: BIG * log(2 * x) - log(x) - 2 * x - lgamma(BIG),
    ),
    "inverse gamma": (
        lambda n: td.InverseGamma(n, n),
        1 + 1e-6,
        lambda x: BIG * log(BIG / x) - log(x) - BIG / x - lgamma(BIG),
    ),
    "beta": (
        lambda n: td.Beta(n, 3 * n),
        0.2500002,
        lambda x: (BIG - 1) * log(x) + (3 * BIG - 1) * log(1 - x) - log_beta(BIG, 3 * BIG),
    ),
    "skewed beta": (
        lambda n: td.Beta(2.0, n),
        1e-12,
        lambda x: log(x) + (BIG - 1) * log(1 - x) - log_beta(2, BIG),
    ),
    "fisher": (
        lambda n: td.FisherSnedecor(2 * n, 2 * n),
        1 + 1e-6,
        lambda x: (BIG - 1) * log(x) - 2 * BIG * log(1 + x) - log_beta(BIG, BIG),
    ),
    "student": (
        td.StudentT,
        1.0,
        lambda x: -(BIG + 1) / 2 * log(1 + x * x / BIG) - log(BIG) / 2 - log_beta(BIG / 2, 0.5),
    ),
    "binomial": (
        lambda n: td.Binomial(n, double(0.25)),
        2.5e11 + 5e5,
        lambda x: (
            x * log(0.25) + (BIG - x) * log(0.75) - log(BIG + 1) - log_beta(x + 1, BIG - x + 1)
        ),
    ),
    "negative binomial": (
        lambda n: td.NegativeBinomial(n, double(0.5)),
        1e12 + 1e6,
        lambda x: (x + BIG) * log(0.5) - log(x) - log_beta(x, BIG),
    ),
}


@pytest.mark.parametrize("name", HUGE)
def test_huge_shapes_and_counts(name):
    make, x, exact = HUGE[name]
    with mpmath.workdps(50):
        expected = float(exact(mpmath.mpf(x)))
    assert_close(rs.Product([make(double(1e12))]).log_prob(double(x)), expected, 0, 1e-8)
    assert_close(rs.Truncated(make(double(1e12)), -50.0).log_normalizer, 0, atol=1e-6)


def test_a_huge_dirichlet_still_multiplies_in_closed_form():
    product = rs.Product([td.Dirichlet(double([2.0, 1.0])), td.Dirichlet(double([1e12 - 1, 3e12]))])
    x = 0.25 + 2.0**-22
    with mpmath.workdps(50):
        assert_close(
            product.log_prob(double([x, 1 - x])), float(HUGE["beta"][2](mpmath.mpf(x))), 0, 1e-8
        )


# Caches and generators


@pytest.mark.filterwarnings("ignore:the log normaliser")
@pytest.mark.parametrize("held", ["tensor", "number", "array"])
def test_a_kept_normaliser_follows_what_a_predicate_reads(held):
    radius = {"tensor": T([4.2]), "number": [4.2], "array": np.array([4.2])}[held]

    def beyond(size):
        return (
            torch.as_tensor(size.cpu().numpy() > radius[0]) if held == "array" else size > radius[0]
        )

    plane = rs.Constrained(
        td.MultivariateNormal(torch.zeros(2), torch.eye(2)), lambda x: beyond(x.norm(dim=-1))
    )
    line = rs.Constrained(td.Normal(0.0, 1.0), lambda x: (x < 0) | beyond(x + 2))
    for value in (4.2, 3.9):
        radius[0] = value
        assert_close(plane.log_normalizer, -(value**2) / 2, atol=0.12)
        assert_close(line.log_normalizer.exp(), 0.5 + stats.norm.sf(value - 2))


@pytest.mark.filterwarnings("ignore:the log normaliser")
def test_a_run_with_a_generator_leaves_the_global_state_alone():
    share = T(0.5, requires_grad=True)
    wide, narrow = (td.MultivariateNormal(torch.zeros(2), v * torch.eye(2)) for v in (2.0, 1.5))
    sampler = rs.AcceptanceComplement(lambda x: narrow.log_prob(x) + share.log(), wide, wide)
    state, found = torch.get_rng_state(), []
    for _ in range(2):
        run = sampler.run(100, generator=torch.Generator().manual_seed(1))
        found.append(grad(run.expectation(lambda x: x.square().sum(-1)), share)[0])
    assert torch.equal(state, torch.get_rng_state())
    assert found[0] == found[1]


class Network(td.Distribution):
    """Normal noise, which passes layers that could be random."""

    def __init__(self, training):
        self.layer = torch.nn.TransformerEncoderLayer(2, 1, 4, batch_first=True).train(training)
        self.memory = torch.nn.LSTM(2, 2, 2, dropout=0.5).train(training)
        super().__init__(validate_args=False)

    def sample(self, sample_shape=()):
        noise = torch.randn(sample_shape)
        tokens = torch.ones(1, 3, 2)
        rate = 0.5 * self.layer.training
        mixed = torch.nn.functional.scaled_dot_product_attention(
            *[tokens[None]] * 3, dropout_p=rate
        )
        kept = torch.nn.functional.dropout(mixed[0], 0.5, self.layer.training)
        return noise + 0 * self.memory(self.layer(kept))[0].sum()


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_base_with_attention_and_dropout(mode, training):
    base = Network(training)
    state = torch.get_rng_state()
    with mode():
        sampler = rs.Constrained(base, zoo.is_positive)
        assert_fits(
            sampler.sample((DRAWS,), generator=torch.Generator().manual_seed(0)), stats.halfnorm.cdf
        )
        assert torch.equal(state, torch.get_rng_state())
        assert_fits(sampler.sample((DRAWS,)), stats.halfnorm.cdf)


def test_no_operation_is_one_that_cuda_refuses_in_deterministic_mode():
    class Refusing(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            name = func.overloadpacket.__name__
            assert not (name.startswith("cumsum") and args[0].is_floating_point())
            assert "median" not in name
            return func(*args, **(kwargs or {}))

    torch.use_deterministic_algorithms(True)
    try:
        with Refusing():
            for name, make in zoo.ALL.items():
                zoo.assert_law(name, T([0.5]), make(T([0.5])).sample((20_000,)))
    finally:
        torch.use_deterministic_algorithms(False)


# Needless refusals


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


def test_truncations_are_known_inside_wrappers():
    half = rs.Truncated(pd.Normal(torch.zeros(2), 1.0), 0.0)
    assert_has_mean(rs.Product([half.to_event(1)] * 2), [0.564190] * 2)
    mirrored = td.TransformedDistribution(half, td.AffineTransform(0.0, -1.0))
    for method in ("auto", "factor", "strips"):
        assert_has_mean(rs.Product([even(half)] * 2, method=method), 0.564190)
        product = rs.Product([mirrored] * 2, method=method)
        assert_has_mean(product, [-0.564190] * 2)
        assert_close(product.log_normalizer, [-math.log(math.pi) / 2] * 2)


def test_a_truncation_inside_a_wrapper_has_gradients():
    def log_prob(loc, low):
        part = rs.Truncated(pd.Gamma(loc, 1.0), low).to_event(1)
        product = rs.Product([part, pd.Cauchy(torch.zeros(2), 1.0).to_event(1)])
        return product.log_normalizer, product.mean

    inputs = double([2.0, 3.0], grad=True), double([0.5, 1.0], grad=True)
    assert torch.autograd.gradcheck(log_prob, inputs, eps=1e-5, atol=1e-5)


def test_a_param_store_with_a_predicate_can_be_saved(tmp_path):
    def model():
        pyro.sample("x", rs.Constrained(pd.Normal(0.0, 1.0), zoo.is_positive))

    SVI(model, autoguide.AutoDelta(model), pyro.optim.Adam({}), Trace_ELBO()).step()
    store = pyro.get_param_store()
    value = store["AutoDelta.x"]
    store.save(tmp_path / "store")
    store.clear()
    store.load(tmp_path / "store")
    assert store["AutoDelta.x"] == value
    assert store.get_state()["constraints"]["AutoDelta.x"].check(T([-1.0, 1.0])).tolist() == [0, 1]


@pytest.mark.parametrize("count", [10, 10**6])
def test_torch_func_grad_agrees_with_autograd(count):
    x = torch.linspace(-3, 3, count)

    def outputs(loc):
        product = rs.Product([td.Normal(loc, 1.0), td.Cauchy(1.0, 1.0)])
        draws = product.rsample((count // 10,), generator=torch.Generator().manual_seed(0))
        run = product.run(5, generator=torch.Generator().manual_seed(0))
        rest = (
            product.icdf(T(0.3)),
            product.variance,
            product.cdf(T(0.0)),
            run.expectation(torch.sin),
        )
        return torch.stack([product.log_prob(x).mean(), draws.mean(), *rest])

    weights = torch.arange(1.0, 7.0)
    loc = T(0.5, requires_grad=True)
    assert_close(
        torch.func.grad(lambda m: outputs(m) @ weights)(T(0.5)),
        grad(outputs(loc) @ weights, loc)[0],
        1e-4,
    )


@pytest.mark.parametrize("name", ["truncated", "constrained", "ratio", "ising"])
def test_a_kept_sampler_follows_a_cast(name):
    theta = torch.nn.Parameter(T(0.5))
    sampler = rs.Fill(rs.Ising.grid(1, 2, theta)) if name == "ising" else zoo.ALL[name](theta)
    assert sampler.sample().dtype == torch.float32
    theta.data = theta.data.double()
    assert sampler.sample().dtype == sampler.log_normalizer.dtype == torch.float64


# Spellings and messages


def test_unambiguous_spellings_are_accepted():
    sampler = zoo.truncated(T(0.0))
    assert sampler.sample(1000).shape == sampler.rsample(1000).shape == (1000,)
    assert sampler.run((1000,)).samples.shape == (1000,)
    means = np.array([0.0, 1.0])
    for make in (rs.RatioOfUniforms, partial(rs.Rejection, proposal=td.Cauchy(0.0, 1.0))):
        half = make(zoo.log_bell, args=(means,), support=(0, math.inf))
        assert_fits(half.sample(20_000), zoo.law(means).cdf)
        assert torch.distributions.biject_to(pickle.loads(pickle.dumps(half)).support)(T(0.0)) == 1
    assert_fits(rs.Constrained(td.Normal(0.0, 1.0), (0, None)).sample(20_000), stats.halfnorm.cdf)


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda s: s.sample(1e3), TypeError, r"\(1000,\)"),
        (lambda s: s.run((10, 10)), TypeError, r"run\(1000\)"),
        (lambda s: rs.Product.over([s, s]), TypeError, r"Product\(\[a, b\]\)"),
        (
            lambda s: rs.RatioOfUniforms(zoo.log_bell, args=np.ones(2)),
            TypeError,
            r"args=\(tensor,\)",
        ),
        (lambda s: rs.RatioOfUniforms(torch.neg, support="positive"), TypeError, r"\(low, high\)"),
        (lambda s: s.infer_shapes(), NotImplementedError, "batch_shape"),
        (lambda s: zoo.finite_chain(T(0.0)).icdf(T(0.5)), NotImplementedError, "Fill has no icdf"),
        (lambda s: rs.Fill(rs.Ising.grid(2, 2, 0.1)).entropy(), NotImplementedError, "no entropy"),
    ],
)
def test_errors_show_the_right_spelling(action, error, message):
    with pytest.raises(error, match=message):
        action(zoo.truncated(T(0.0)))


def test_remedies_suit_the_sampler():
    def message(sampler):
        with pytest.raises(rs.BudgetError) as caught:
            sampler.sample((3,))
        return str(caught.value)

    assert "method=" not in message(rs.Truncated(SkewNormal(0.0, 1.0), 9.0, max_rejections=999))
    sticky = rs.FiniteChain(double([[1 - 1e-9, 1e-9], [1e-9, 1 - 1e-9]]))
    assert "rarely left" in message(rs.Fill(sticky, max_steps=8))
    text = message(rs.Constrained(td.Normal(-50.0, 1.0), zoo.is_positive, max_seconds=0.05))
    assert "acceptance rate of 0" in text
    assert "fewer draws" not in text
