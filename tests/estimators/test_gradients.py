import math
from functools import partial

import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from scipy import stats
from torch.autograd import grad, gradcheck
from torch.distributions import Cauchy, Gamma, MultivariateNormal, Normal, constraints

import torch_rs as rs
from tests import zoo
from tests.families.catalogue import CONTINUOUS, DISCRETE
from tests.harness import DRAWS, array, assert_close, assert_mean, double, spin_law

T = torch.tensor


def leaf(value, count=None):
    """With a `count`, one copy for each draw, so that the gradients have a standard error."""
    return double(value if count is None else [value] * count, grad=True)


def test_known_gradients_of_a_truncated_normal():
    mu, sigma, low = leaf(0.0), leaf(2.0), leaf(0.0)
    assert_close(grad(rs.Truncated(Normal(mu, sigma), 0.0).log_prob(double(1.0)), sigma)[0], -0.375)
    assert_close(
        torch.stack(grad(rs.Truncated(Normal(mu, 1.0), low).mean, (mu, low))),
        [0.363380, 2 / math.pi],
    )
    mu, low = leaf(0.0, DRAWS), leaf(0.0, DRAWS)
    found = grad(rs.Truncated(Normal(mu, 1.0), low).rsample().sum(), (mu, low))
    assert_mean(torch.stack(found, 1), [0.363380, 2 / math.pi])


@pytest.mark.parametrize("method", ["auto", "factor", "strips"])
def test_example_1(method):
    means = leaf([0.0, 1.0])
    product = rs.Product([Normal(means[0], 1.0), Normal(means[1], 0.1**0.5)], method=method)
    assert_close(
        grad(product.rsample((2000,)).mean(), means, retain_graph=True)[0], [1 / 11, 10 / 11]
    )
    assert_close(
        grad(product.run(DRAWS).expectation(lambda x: x), means)[0], [1 / 11, 10 / 11], atol=0.015
    )


def build(name, a, b, c):
    if name in DISCRETE:
        return rs.Product([DISCRETE[name](a, b), td.Poisson(c)])
    return rs.Product([CONTINUOUS[name](a, b), Cauchy(c, 1.5)])


@pytest.mark.parametrize("name", [*CONTINUOUS, *DISCRETE])
@pytest.mark.parametrize("values", [(0.7, 1.2, 0.4), (2.1, 0.8, 1.0)])
def test_every_family_differentiates_through_the_normaliser(name, values):
    parameters = [leaf(value) for value in values]
    x = build(name, *parameters).sample((2,))
    assert gradcheck(lambda *p: build(name, *p).log_prob(x), parameters, eps=1e-5, atol=2e-5)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_draw_moves_like_the_quantile_at_its_level(name):
    values, step = double([1.7, 0.8, 0.4]), 1e-5
    parameters = values.clone().requires_grad_()
    product = build(name, *parameters)
    draws = product.rsample((3,))
    levels = product.cdf(draws).detach()
    shifts = step * torch.eye(3, dtype=torch.float64)
    expected = [
        (build(name, *(values + s)).icdf(levels) - build(name, *(values - s)).icdf(levels)).sum()
        / (2 * step)
        for s in shifts
    ]
    assert_close(grad(draws.sum(), parameters)[0], torch.stack(expected), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "base", [lambda p: Normal(p, 1.0), lambda p: Gamma(2 + p, 1.0), lambda p: pd.Logistic(p, 1.0)]
)
@pytest.mark.parametrize("low", [0.5, 12.0])
def test_bounds_have_gradients(base, low):
    def outputs(parameter, low, high, x):
        sampler = rs.Truncated(base(parameter), low, high)
        return (
            sampler.log_prob(x),
            sampler.cdf(x),
            sampler.icdf(double(0.4)),
            sampler.mean,
            sampler.variance,
        )

    assert gradcheck(
        outputs, [leaf(0.3), leaf(low), leaf(low + 1), leaf(low + 0.3)], eps=1e-5, atol=2e-5
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_far_tails_and_infinite_bounds_in_one_batch(dtype):
    mu = torch.zeros(3, dtype=dtype, requires_grad=True)
    low = T([-math.inf, 0.0, 150.0], dtype=dtype, requires_grad=True)
    by_mu, by_low = grad(
        rs.Truncated(Normal(mu, 1.0), low).rsample((20_000,)).mean(0).sum(), (mu, low)
    )
    assert_close(by_mu, [1, 0.363380, 150.0**-2], rtol=0.03, atol=0)
    assert_close(by_mu + by_low, [1, 1, 1], rtol=1e-4)


@pytest.mark.parametrize("name", zoo.ALL)
def test_log_prob_passes_gradcheck(name):
    theta = leaf([-0.5, 1.0])
    x = zoo.ALL[name](theta).sample((2,))
    assert gradcheck(lambda t: zoo.ALL[name](t).log_prob(x), [theta], eps=1e-5, atol=2e-5)


@pytest.mark.parametrize("name", zoo.ALL)
def test_expectations_have_unbiased_gradients_from_few_draws(name):
    """Each copy of a run of three has the same parameter, and each group its own gradient."""
    theta, copies = leaf(0.4, 200), 1500
    h = (lambda x: x) if name in zoo.CONTINUOUS else (lambda x: zoo.is_higher(name, x))
    estimates = zoo.ALL[name](theta).expand([copies, 200]).run(3).expectation(h)
    expected = zoo.law(0.4).var() if name in zoo.CONTINUOUS else stats.logistic.pdf(0.4)
    assert_mean(grad(estimates.mean(0).sum(), theta)[0], expected, sees=0.02)


def flat_product(method, theta):
    return rs.Product([Normal(theta, 1.0), td.Uniform(0.0, 50.0)], method=method)


# These hold the parameter itself. The others hold a function of it, which torch computes once.
KEPT = {
    name: zoo.ALL[name]
    for name in (
        "truncated",
        "constrained",
        "searched",
        "generalized",
        "ratio",
        "complement",
        "table",
    )
}
KEPT |= {name: partial(flat_product, name) for name in ("factor", "strips")}


@pytest.mark.parametrize("name", KEPT)
def test_a_sampler_follows_its_parameters(name):
    theta, make = torch.nn.Parameter(torch.zeros(2)), KEPT[name]
    sampler, optimiser = make(theta), torch.optim.SGD([theta], lr=1.0)
    for _ in range(3):
        draws = sampler.sample((20_000,))
        zoo.assert_law(name, theta.detach(), draws)
        assert_close(sampler.log_prob(draws[0]), make(theta).log_prob(draws[0]))
        optimiser.zero_grad()
        sampler.log_prob(torch.ones(2)).sum().neg().backward()
        optimiser.step()
        theta.data -= 0.7  # this way leaves no trace in the version counter


def test_chains_follow_their_parameters():
    coupling, matrix = torch.nn.Parameter(T(0.0)), torch.nn.Parameter(torch.full((2, 2), 0.5))
    pair, finite = rs.Fill(rs.Ising.grid(1, 2, coupling)), rs.Fill(rs.FiniteChain(matrix))
    for value in (0.8, -0.5):
        coupling.data.fill_(value)
        matrix.data[:] = T([1 - abs(value), abs(value)])
        assert_mean(pair.sample((20_000,)).prod(-1), math.tanh(value))
        assert_mean(finite.sample((20_000,)), abs(value))
        assert_close(grad(pair.log_normalizer, coupling)[0], math.tanh(value))


def test_kept_pathwise_gradients_use_a_fresh_graph():
    mu = torch.nn.Parameter(T(0.0))
    product = rs.Product([Normal(mu, 1.0), Cauchy(mu, 1.0)])
    for _ in range(2):
        assert_close(grad(product.rsample((5000,)).mean(), mu)[0], 1, rtol=1e-4)
        mu.data += 30


def test_a_run_refuses_gradients_after_its_parameters_change():
    theta = leaf(0.0)
    run = zoo.truncated(theta).run(10)
    theta.data += 1
    with pytest.raises(RuntimeError, match="changed"):
        run.expectation(lambda x: x).backward()


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_forward_mode_is_refused():
    with pytest.raises(NotImplementedError, match="forward-mode"):
        torch.func.jvp(lambda t: zoo.ALL["factor"](t).rsample(), (T(0.0),), (T(1.0),))


def test_the_coarser_rule_for_many_float32_draws():
    locations = (10 * torch.rand(3000, 6)).requires_grad_()
    draws = rs.Product.over(Cauchy(locations, 1.0)).rsample()
    exact = rs.Product.over(Cauchy(locations.double(), 1.0))
    x = draws.detach().double()
    expected = grad((exact.cdf(x) / -exact.log_prob(x).exp().detach()).sum(), locations)[0]
    assert_close(grad(draws.sum(), locations)[0], expected, rtol=1e-3, atol=1e-3)


def test_the_ring():
    coupling = leaf(0.5)
    ring = 0.5 * (torch.eye(4).roll(1, 0) + torch.eye(4).roll(-1, 0)).double()
    ring[0, 1] = ring[1, 0] = coupling
    assert_close(grad(rs.Fill(rs.Ising(ring)).log_normalizer, coupling)[0], 0.536344)


def test_ising_expectations_against_enumeration():
    def exact(values):
        return spin_law(array([[0, values[0]], [values[0], 0]]), values[1:])[3]

    values, steps = array([0.0, 0.3, -0.4]), 1e-6 * array(torch.eye(3))
    parameters = leaf(values.tolist(), 200)
    chain = rs.Ising(parameters[:, :1, None] * (1 - torch.eye(2)), parameters[:, 1:])
    estimate = (
        rs.Fill(chain).expand([2500, 200]).run(4).expectation(lambda s: (s > 0).all(-1)).mean(0)
    )
    assert_mean(
        grad(estimate.sum(), parameters)[0],
        [(exact(values + s) - exact(values - s)) / 2e-6 for s in steps],
        sees=0.02,
    )


@pytest.mark.filterwarnings("ignore:the log normaliser")
def test_estimated_normalisers_take_their_gradient_from_exact_draws():
    coupling, mean = leaf(0.3), leaf([0.0, 0.0])
    torus = rs.Fill(rs.Ising.grid(1, 30, coupling, periodic=True))
    half = rs.Constrained(MultivariateNormal(mean, torch.eye(2).double()), lambda x: x[..., 0] > 0)
    assert_mean([grad(torus.log_normalizer, coupling)[0] for _ in range(20)], 30 * math.tanh(0.3))
    assert_mean(
        torch.stack([grad(half.log_normalizer, mean)[0] for _ in range(20)]),
        [(2 / math.pi) ** 0.5, 0],
    )


@pytest.mark.filterwarnings("ignore:the log normaliser")
def test_the_estimated_mass_of_a_part_has_an_unbiased_gradient():
    share = leaf(0.5)
    wide, far = (MultivariateNormal(double([m, m]), 2 * torch.eye(2).double()) for m in (0.0, 30.0))
    narrow = MultivariateNormal(double([0.0, 0.0]), 1.5 * torch.eye(2).double())
    sampler = rs.AcceptanceComplement(lambda x: narrow.log_prob(x) + share.log(), wide, far)
    found = torch.stack([grad(sampler.log_prob(far.mean), share)[0] for _ in range(30)])
    assert_close(found.mean(), -2, rtol=0.005)  # of log(1 - share)


def test_independent_coordinates():
    def product(loc, scale):
        return rs.Product(
            [td.Independent(Cauchy(loc, scale), 1), td.Independent(Normal(2 * loc, 1.0), 1)]
        )

    loc, scale = leaf([[0.0, 1.0], [2.0, -1.0]]), leaf([0.5, 2.0])
    assert gradcheck(
        lambda *p: (product(*p).log_prob(double([0.3, 0.4])), product(*p).mean), [loc, scale]
    )
    found = grad(product(loc, scale).rsample((20_000,)).mean(0).sum(), loc)[0]
    assert_close(found, grad(product(loc, scale).mean.sum(), loc)[0], atol=0.02)


def test_multivariate_products():
    mean = leaf([0.0, 0.0], 200)
    eye = torch.eye(2, dtype=torch.float64)
    factors = [MultivariateNormal(mean, eye), MultivariateNormal(double([1.0, 0.0]), 3 * eye)]
    assert_close(grad(rs.Product(factors).rsample()[:, 0].mean(), mean)[0].sum(0), [0.75, 0])
    product = rs.Product(factors, method="factor")
    assert not product.has_rsample
    estimates = product.expand([1000, 200]).run(3).expectation(lambda x: x[..., 0]).mean(0)
    found = grad(estimates.sum(), mean)[0]
    assert_mean(found[:, 0], 0.75, sees=0.02)
    assert_mean(found[:, 1], 0)
    with pytest.raises(NotImplementedError, match="biased"):
        product.rsample()


def test_rejection_over_a_module():
    layer = torch.nn.Linear(1, 1)
    layer.weight.data.fill_(1.0), layer.bias.data.fill_(-0.5)
    sampler = rs.Rejection(lambda x: -(layer(x[..., None])[..., 0] ** 2) / 2, Cauchy(0.0, 1.0))
    assert_close(grad(sampler.log_normalizer, layer.weight)[0], [[-1]], rtol=1e-4)
    found = [grad(sampler.run(2000).expectation(lambda x: x), layer.bias)[0] for _ in range(30)]
    assert_mean(torch.stack(found), -1)
    layer.bias.data.fill_(-3.0)
    assert_mean(sampler.sample((20_000,)), 3)


MOVING = {
    "truncated": lambda a: rs.Truncated(Normal(0.0, 1.0), a),
    "pareto": lambda a: rs.Product([td.Pareto(a, 2.0), Normal(0.0, 1.0)]),
    "constraint": lambda a: rs.Constrained(Normal(0.0, 1.0), constraints.greater_than(a)),
    "predicate": lambda a: rs.Constrained(Normal(0.0, 1.0), lambda x: x > 2 * a - 1),
    "support": lambda a: rs.Rejection(
        Normal(0.0, 1.0).log_prob, Normal(0.0, 1.0), 0.0, support=constraints.greater_than(a)
    ),
    "proposal": lambda a: rs.Rejection(Normal(0.0, 1.0).log_prob, td.Uniform(a, 9.0), 2.0),
}


@pytest.mark.parametrize("name", MOVING)
def test_a_moving_support_gets_the_right_gradient_or_an_error(name):
    edge = leaf(1.0)
    sampler = MOVING[name](edge).has_rsample_(False)
    for value in (
        sampler.run(10).expectation(lambda x: x),
        sampler.score_parts(double(2.0)).score_function,
    ):
        with pytest.raises(RuntimeError, match="moves the support"):
            value.backward()
    if name == "predicate":
        with pytest.raises(RuntimeError, match="moves the support"):
            sampler.log_prob(double(2.0)).backward()
    else:
        assert gradcheck(
            lambda a: MOVING[name](a).log_prob(double(2.0)), [edge], eps=1e-4, atol=1e-4
        )


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("name", CONTINUOUS)
def test_the_single_pass_for_many_draws_agrees_with_the_kept_partition(name, bounded):
    a, b = (1.2 + 2 * torch.rand(1100)).requires_grad_(), T(1.5, requires_grad=True)
    low = T(-0.6 if name == "affine" else 0.3, requires_grad=True)

    def build(dtype):
        factors = [
            CONTINUOUS[name](a.to(dtype), b.to(dtype).expand(1100)),
            Cauchy(b.to(dtype), 2.0),
        ]
        return rs.Truncated(rs.Product(factors), low.to(dtype) if bounded else None)

    inputs, draws = [a, b, low], build(torch.float32).rsample()
    exact, x = build(torch.float64), draws.detach().double()
    level = exact.cdf(x) / -exact.log_prob(x).exp().detach()
    found, expected = (grad(v.sum(), inputs, allow_unused=True) for v in (draws, level))
    assert [own is None for own in found] == [False, False, not bounded]
    for own, other in zip(found[: 2 + bounded], expected, strict=False):
        assert_close(own, other, rtol=1e-3, atol=1e-3)
