"""The truncated multivariate normal, against known answers, SciPy and plain rejection."""

import contextlib
import math
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import torch.distributions as td
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy import stats
from torch.autograd import grad

import torch_rs as rs
from tests.harness import (
    DRAWS,
    FALSE_ALARM,
    array,
    assert_close,
    assert_fits,
    assert_mean,
    double,
    grid_cdf,
)
from torch_rs.normal_box import box_integrals, gibbs_gradient, tilt

pytestmark = pytest.mark.filterwarnings("ignore:.*are estimates")
INF, WIDE = math.inf, torch.float64


def equal(d, correlation=0.5, dtype=WIDE):
    return (1 - correlation) * torch.eye(d, dtype=dtype) + correlation


def normal(covariance, loc=0.0):
    return td.MultivariateNormal(loc + torch.zeros_like(covariance[..., 0]), covariance)


def botev(number, d):
    lag = (torch.arange(d)[:, None] - torch.arange(d)).abs().double()
    precision, low = (equal(d), 0.5) if number == 1 else (2**-lag * (lag <= d / 2), 0.0)
    return rs.Truncated(td.MultivariateNormal(0 * lag[0], precision_matrix=precision), low, 1.0)


def assert_alike(draws, others):
    """Along each coordinate and two slanted directions."""
    d = draws.shape[-1]
    directions = np.hstack([np.eye(d), np.ones((d, 1)), (-1.0) ** np.arange(d)[:, None]])
    found = stats.ks_2samp(array(draws) @ directions, array(others) @ directions, method="asymp")
    assert found.pvalue.min() > FALSE_ALARM / (d + 2)


def by_rejection(base, low, high, matrix=None, count=400_000):
    x = base.sample((count,))
    y = x if matrix is None else x @ matrix.T
    return x[((y >= low) & (y <= high)).all(-1)]


@pytest.mark.parametrize(
    ("make", "mass", "error", "rate"),
    [
        (lambda: botev(1, 10), 8.5624897e-15, 1e-3, 0.97),
        (lambda: botev(1, 50), 2.1373028e-153, 1e-3, 0.95),
        (lambda: botev(2, 100), 2.38e-61, 0.01, 0.43),
        (lambda: botev(2, 250), 1.36e-152, 0.02, 0.12),
        (lambda: rs.Truncated(normal(equal(100, dtype=torch.float32)), 0.0), 1 / 101, 0.02, 0.47),
    ],
)
def test_known_masses_and_acceptance_rates(make, mass, error, rate):
    sampler = make()
    assert_close(sampler.log_normalizer, math.log(mass), 0, error)
    run = sampler.run(1000)
    assert_close(run.accept_prob.mean(), rate, 0, 0.02)
    assert sampler.support.check(run.samples).all()


def test_the_orthant_in_many_dimensions():
    """Each coordinate is a shared normal plus its own, which gives its density as one integral."""
    d, shared = 30, np.linspace(-3, 9, 601)
    others = (d - 1) * stats.norm.logcdf(shared) - shared**2 / 2
    cdf = grid_cdf(
        lambda x: np.log(np.exp(others - (2**0.5 * x[:, None] - shared) ** 2 / 2).sum(1)),
        np.linspace(0, 8, 4000),
    )
    draws = rs.Truncated(normal(equal(d)), 0.0).sample((DRAWS,))
    for coordinate in (0, d - 1):
        assert_fits(draws[:, coordinate], cdf)


@pytest.mark.parametrize("dtype", [torch.float32, WIDE])
@pytest.mark.parametrize("independent", [False, True])
def test_ordered_normals_are_sorted_normals(dtype, independent):
    d, eye = 6, torch.eye(6, dtype=dtype)
    base = td.Independent(td.Normal(0 * eye[0], 1.0), 1) if independent else normal(eye)
    ordered = rs.Truncated(base, 0.0, matrix=eye.diff(dim=0))
    draws = ordered.sample((DRAWS,))
    assert draws.dtype == dtype
    assert_alike(draws, torch.randn(DRAWS, d).sort().values)
    assert_close(ordered.log_prob(draws) - base.log_prob(draws), math.lgamma(d + 1), 0, 2e-3)
    assert_close(ordered.mean, draws.mean(0), 0, 0.01)
    assert_close(ordered.covariance_matrix, draws.T.cov(), 0, 0.01)


@given(st.integers(1, 5), st.integers(0, 2**31), st.booleans())
def test_random_boxes(d, seed, with_matrix):
    torch.manual_seed(seed)
    root, bounds = torch.randn(d, d + 1).double(), 1 + seed % d if with_matrix else d
    base, matrix = normal(root @ root.T, torch.randn(d)), torch.randn(bounds, d).double()
    matrix = matrix if with_matrix else None
    image = base.sample((2000,)) if matrix is None else base.sample((2000,)) @ matrix.T
    low, high = image[0] - image.std(0) * (0.5 + torch.rand(2, bounds)) * double([[1], [-1]])
    low[torch.rand(bounds) < 0.3], high[torch.rand(bounds) < 0.3] = -INF, INF
    sampler = rs.Truncated(base, low, high, matrix=matrix)
    reference = by_rejection(base, low, high, matrix, 100_000)
    assert_alike(sampler.sample((20_000,)), reference)
    assert_close(sampler.log_normalizer.exp(), len(reference) / 1e5, 0, 0.008)


@pytest.mark.parametrize("kept", [1 << 21, 20], ids=["at once", "in parts"])
def test_each_element_has_its_own_box(kept, monkeypatch):
    monkeypatch.setattr(tilt, "_KEPT", kept)
    covariance = torch.stack([equal(3, 0.8), equal(3, -0.4)])[:, None]
    low = double([[-INF, 0, -1], [1, -INF, -2], [-INF, -INF, -INF]])
    high = double([[0, INF, 0.5], [INF, 0, 2], [INF, INF, -1]])
    sampler = rs.Truncated(normal(covariance), low, high)
    assert sampler.batch_shape == (2, 3)
    draws, masses = (
        sampler.expand((2, 2, 3)).sample((30_000,)).flatten(0, 1),
        sampler.log_normalizer,
    )
    for i, j in np.ndindex(2, 3):
        reference = by_rejection(normal(covariance[i, 0]), low[j], high[j], count=2_000_000)
        assert_alike(draws[:, i, j], reference)
        law = stats.multivariate_normal(cov=array(covariance[i, 0]), seed=0)
        assert_close(
            masses[i, j].exp(), law.cdf(array(high[j]), lower_limit=array(low[j])), 1e-3, 2e-5
        )


def test_many_boxes_with_one_draw_each():
    low = 3 * torch.randn(20_000, 2).double()
    draws = rs.Truncated(normal(equal(2, 0.7)), low, low + 1).sample()
    scale, ends = 0.51**0.5, torch.stack([low[:, 1], low[:, 1] + 1]) - 0.7 * draws[:, 0]
    assert_fits(
        draws[:, 1] - 0.7 * draws[:, 0], stats.truncnorm(*array(ends / scale), 0, scale).cdf
    )


def test_every_parametrisation_is_one_law():
    factor, diagonal, loc = double([[1.0], [0.5], [-1.0]]), double([1, 2, 0.5]), double([0, 1, 2])
    covariance = factor @ factor.T + diagonal.diag()
    bases = [
        dist.MultivariateNormal(loc, covariance),
        td.MultivariateNormal(loc, precision_matrix=covariance.inverse()),
        td.MultivariateNormal(loc, scale_tril=torch.linalg.cholesky(covariance)),
        td.LowRankMultivariateNormal(loc, factor, diagonal),
        rs.Product([normal(2 * covariance, loc)] * 2),
        rs.Truncated(normal(covariance, loc), -1.0),
    ]
    found = [rs.Truncated(base, [0, 0, 0], np.array([1, 2, INF])).log_prob(loc) for base in bases]
    assert_close(found, [found[0]] * len(bases))


def test_independent_coordinates_need_no_tilt():
    base = td.Independent(td.Gamma(double([2.0, 3.0]), 1.0), 1)
    box = rs.Truncated(base, double([1.0, 30.0]), 31.0)
    alone = rs.Truncated(base.base_dist, double([1.0, 30.0]), 31.0)
    assert_alike(box.sample((DRAWS,)), alone.sample((DRAWS,)))
    assert_close([box.log_normalizer, box.mean[1]], [alone.log_normalizer.sum(), alone.mean[1]])
    assert_close(box.covariance_matrix, alone.variance.diag())


FAR = td.constraints.independent(td.constraints.interval(6.0, 7.0), 1)
SIX = torch.full((3,), 6.0)
ROADS = {
    "constrained": lambda base: rs.Constrained(base, FAR),
    "a pair of ends": lambda base: rs.Constrained(base, (SIX, SIX + 1)),
    "uniform": lambda base: rs.Product([base, dist.Uniform(SIX, 7.0).to_event(1)]),
    "improper": lambda base: rs.Product([dist.ImproperUniform(FAR, (), (3,)), base]),
    "halves": lambda base: rs.Product(
        [
            normal(2 * base.covariance_matrix, base.loc),
            rs.Truncated(normal(2 * base.covariance_matrix, base.loc), 6, 7),
        ]
    ),
}


@pytest.mark.parametrize("name", ROADS)
def test_other_ways_to_write_a_box(name):
    loc = torch.zeros(3, requires_grad=True)
    sampler, truncated = (
        make(normal(equal(3, dtype=torch.float32), loc))
        for make in (ROADS[name], lambda base: rs.Truncated(base, 6.0, 7.0))
    )
    assert sampler.has_rsample
    draws, slope = (
        sampler.rsample((20_000,)),
        truncated.covariance_matrix[0] @ equal(3).inverse().float(),
    )
    assert_alike(draws, truncated.sample((20_000,)))
    assert_close(sampler.log_prob(draws[:5]), truncated.log_prob(draws[:5]), 1e-4, 1e-4)
    assert_close(sampler.mean, truncated.mean)
    assert_close(grad(draws[:, 0].mean(), loc)[0], slope, 0, 3e-3)
    assert sampler.run(100).acceptance_rate > 0.8


def test_a_run_of_a_condition_still_measures_its_probability():
    orthant = rs.Constrained(normal(equal(3)), td.constraints.positive)
    assert_close(orthant.run(DRAWS).acceptance_rate, 0.25, 0.02)


@pytest.mark.parametrize(
    "factor",
    [
        dist.HalfNormal(double([1.0, 2.0])),
        dist.Exponential(double([1.0, 3.0])),
        rs.Truncated(td.Normal(double([1.0, -1.0]), 1.0), 0.0),
    ],
    ids=["half", "exponential", "truncated"],
)
def test_factors_that_fold_into_the_normal(factor):
    base = normal(equal(2), double([-1.0, 0.5]))
    product = rs.Product([base, factor.to_event(1)])
    line = (torch.arange(1000).double() + 0.5) * 0.008
    grid = torch.cartesian_prod(line, line)
    mass = (base.log_prob(grid) + factor.log_prob(grid).sum(-1)).exp() * 0.008**2
    assert_close(product.log_normalizer, mass.sum().log(), 0, 1e-3)
    assert_mean(product.sample((DRAWS,)), mass @ grid / mass.sum(), sees=0.02)


@pytest.mark.filterwarnings("ignore:.*(Monte Carlo|no proved bound)")
@pytest.mark.parametrize("matrix", [None, double([[1.0, -1.0]])])
@pytest.mark.parametrize("method", ["auto", "factor"])
def test_the_bounds_hold_beside_another_factor(matrix, method):
    other = dist.Laplace(double([0.0, 1.0]), 1.0).to_event(1)
    product = rs.Product([rs.Truncated(normal(equal(2)), 0.0, matrix=matrix), other], method=method)
    x = by_rejection(normal(equal(2)), 0.0, INF, matrix)
    kept = x[torch.rand(len(x)).log() < other.log_prob(x) - other.log_prob(other.mode)]
    draws = product.sample((DRAWS,))
    assert_alike(draws, kept)
    assert product.support.check(draws).all()


# Gradients


def known_case():
    values = [0, 0.5, -0.5], [0, -1, -0.5], [2, 1, 3]
    slopes = [-0.0349, 0.0379, 0.3256], [0.3164, 0.0578, 0.6733], [0.0779, 0.6008, 0.0011]
    return [double(value, grad=True) for value in values], slopes


def test_the_known_gradient():
    inputs, slopes = known_case()
    sampler = rs.Truncated(normal(equal(3), inputs[0]), *inputs[1:])
    mean = sampler.mean
    value = sampler.covariance_matrix[0, 1] + mean[0] * mean[1] + mean[2]
    assert_close(value, 0.509122, 0, 1e-3)
    assert_close(list(grad(value, inputs)), slopes, 0, 1e-3)
    copies = [tensor.expand(200, 3) for tensor in inputs]
    x = rs.Truncated(normal(equal(3), copies[0]), *copies[1:]).rsample((500,))
    found = grad((x[..., 0] * x[..., 1] + x[..., 2]).mean(0).sum(), copies)
    assert_mean(torch.stack(found, 1), np.array(slopes))
    assert torch.stack(found, 1).std(0).max() / 200**0.5 < 2e-3


def h(x):
    return x[..., 0] * x[..., 1] + x[..., -1].sin() + x[..., 0] ** 2


def by_quadrature(base, low, high, matrix):
    """The log mass and the mean of h, by Gauss-Legendre in the bounded variables and a free one."""
    if len(low) < len(base.loc):
        matrix = torch.cat([matrix, double([[0.0, 0.0, 1.0]])])
        low, high = torch.cat([low, double([-12.0])]), torch.cat([high, double([12.0])])
    nodes, weights = (double(v) for v in np.polynomial.legendre.leggauss(70))
    share, weight = (torch.cartesian_prod(*[v] * len(low)) for v in ((nodes + 1) / 2, weights / 2))
    x = (low + share * (high - low)) @ matrix.inverse().T
    mass = base.log_prob(x).exp() * weight.prod(1) * (high - low).prod() / matrix.det().abs()
    return mass.sum().log(), mass @ h(x) / mass.sum()


BASES = {
    "covariance": lambda loc, t: td.MultivariateNormal(loc, t @ t.mT),
    "precision": lambda loc, t: td.MultivariateNormal(loc, precision_matrix=t @ t.mT),
    "scale_tril": lambda loc, t: td.MultivariateNormal(loc, scale_tril=t.tril()),
    "low rank": lambda loc, t: td.LowRankMultivariateNormal(loc, t[..., :1], t[..., 1].exp()),
}


@pytest.mark.parametrize(
    ("name", "bounds"), [*((name, None) for name in BASES), ("covariance", 3), ("precision", 2)]
)
def test_gradients_against_quadrature(name, bounds):
    rows = [[1.0, 0.4, 0.0], [-0.5, 1.0, 0.3], [0.2, 0.0, 1.0]][:bounds]
    values = [0.3, -0.2, 0.5], [[1, 0, 0], [0.6, 0.8, 0], [-0.3, 0.4, 0.9]]
    values += [-0.5, 0.0, -1.0][:bounds], [1.5, 2.0, 1.0][:bounds], rows if bounds else np.eye(3)
    inputs = [double(value, grad=True) for value in values]
    wanted = slice(5 if bounds else 4)

    def sampler(loc, t, low, high, matrix):
        return rs.Truncated(BASES[name](loc, t), low, high, matrix=matrix if bounds else None)

    def flat(value, inputs, lead=()):
        parts = grad(value, inputs[wanted], retain_graph=True)
        return torch.cat([part.reshape(*lead, -1) for part in parts], -1)

    log_mass, mean = by_quadrature(BASES[name](*inputs[:2]), *inputs[2:])
    assert_close(flat(sampler(*inputs).log_normalizer, inputs), flat(log_mass, inputs), 0, 2e-3)
    copies = [tensor.expand(100, *tensor.shape) for tensor in inputs]
    found = flat(
        h(sampler(*copies).rsample((1000 if len(values[2]) == 3 else 4000,))).mean(0).sum(),
        copies,
        (100,),
    )
    assert_mean(found, flat(mean, inputs))
    assert found.std(0).max() / 10 < 0.005 * flat(mean, inputs).abs().max()


@pytest.mark.parametrize("correlation", [0.999, 1 - 1e-12])
def test_pathwise_gradients_where_plain_gibbs_sticks(correlation):
    """Moving both means alike is, in the limit, moving that of one truncated normal."""
    shift = torch.zeros(20_000, 1, dtype=WIDE, requires_grad=True)
    draws = rs.Truncated(normal(equal(2, correlation), shift), 0.0).rsample()
    covariance = rs.Truncated(normal(equal(2, correlation)), 0.0).covariance_matrix
    expected = covariance[0].sum() / (1 + correlation)
    assert_mean(grad(draws[:, 0].sum(), shift)[0][:, 0], expected, sees=0.05)


def rising_curve():
    """A smooth process with a falling mean, whose differences are to be positive."""
    gap = (torch.arange(50.0, dtype=WIDE)[:, None] - torch.arange(50)).abs() / 8
    steps = torch.eye(50, dtype=WIDE).diff(dim=0)
    return -0.05, steps @ ((1 + gap) * torch.exp(-gap)) @ steps.T


def positive_curve():
    gap = (torch.arange(30.0, dtype=WIDE)[:, None] - torch.arange(30)) / 6
    return 0.0, torch.exp(-(gap**2)) + 1e-4 * torch.eye(30)


def wishart():
    root = torch.randn(20, 24, dtype=WIDE)
    return 0.0, root @ root.T / 24


@pytest.mark.parametrize("case", [rising_curve, positive_curve, wishart])
def test_pathwise_gradients_stay_calm_with_many_slow_directions(case):
    """As the mean moves along `covariance @ a`, that of `a @ x` moves by its own variance."""
    loc, covariance = case()
    a = (torch.arange(len(covariance)) < len(covariance) // 2).to(WIDE)
    variance = (rs.Truncated(normal(covariance, loc), 0.0).sample((40_000,)) @ a).var()
    shift = torch.zeros(20, 1, dtype=WIDE, requires_grad=True)
    draws = rs.Truncated(normal(covariance, loc + shift * (covariance @ a)), 0.0).rsample((100,))
    assert_mean(grad((draws @ a).mean(0).sum(), shift)[0][:, 0] / variance, 1.0, sees=0.5)


def test_a_chain_that_amplifies_warns_or_raises(monkeypatch):
    monkeypatch.setattr(gibbs_gradient, "_NOISY", 1.0)
    loc = torch.zeros(30, dtype=WIDE, requires_grad=True)
    draws = rs.Truncated(normal(positive_curve()[1], loc), 0.0).rsample((50,))[:, 0].sum()
    with pytest.warns(UserWarning, match="very noisy"):
        draws.backward(retain_graph=True)
    monkeypatch.setattr(gibbs_gradient, "_LOST", 1.0)
    with pytest.raises(RuntimeError, match="forgets its past too slowly"):
        draws.backward()


def test_a_chain_that_does_not_forget_raises(monkeypatch):
    monkeypatch.setattr(gibbs_gradient, "_MAX_UPDATES", 4)
    covariance, loc = torch.stack([equal(2, 0.0), equal(2, 0.9)]), double([0.0, 0.0], grad=True)
    draws = rs.Truncated(normal(covariance, loc), 0.0).rsample((10,))
    with pytest.raises(RuntimeError, match=r"element \(1,\).*forgets its past too slowly"):
        draws.sum().backward()


def test_the_gradient_is_that_of_the_estimate(monkeypatch):
    def log_prob(loc, low, high, root):
        base = td.MultivariateNormal(loc, scale_tril=root.tril())
        return rs.Truncated(base, torch.stack([low, low - 1]), high + double([0, INF, 0])).log_prob(
            loc + 0.5
        )

    inputs = [double([0.0, 0.2, 0.1], grad=True), *known_case()[0][1:]]
    inputs.append(torch.linalg.cholesky(equal(3)).requires_grad_())
    assert torch.autograd.gradcheck(log_prob, inputs, atol=1e-7, rtol=1e-5)
    assert torch.autograd.gradgradcheck(log_prob, inputs, atol=2e-3, fast_mode=True)
    whole = grad(log_prob(*inputs).sum(), inputs)
    monkeypatch.setattr(box_integrals, "_NUMBERS", 1)
    torch.testing.assert_close(grad(log_prob(*inputs).sum(), inputs), whole)


def test_seeds_torch_func_and_second_derivatives():
    def total(loc):
        sampler = rs.Truncated(normal(equal(3), loc), 0.0)
        draws = sampler.rsample((5,), generator=torch.Generator().manual_seed(1))
        return draws.square().sum() + sampler.log_prob(loc + 1)

    loc, state = double([0.0, 0.5, -0.5], grad=True), torch.get_rng_state()
    slope = grad(total(loc), loc, create_graph=True)[0]
    assert_close(torch.func.grad(total)(loc.detach()), slope)
    assert torch.equal(state, torch.get_rng_state())
    with pytest.raises(RuntimeError, match="first derivatives only"):
        slope.sum().backward()


def test_collinear_variables_warn_of_the_normalisers_gradient():
    loc = double([0.0, 0.0], grad=True)
    with pytest.warns(UserWarning, match="nearly collinear"):
        mass = rs.Truncated(normal(equal(2, 1 - 1e-12), loc), 0.0).log_normalizer.exp()
    assert_close(mass, 0.5, 1e-3)


def test_moments_say_that_they_are_estimates():
    for name in ("mean", "variance", "covariance_matrix"):
        with pytest.warns(UserWarning, match="are estimates"):
            getattr(rs.Truncated(normal(equal(2)), 0.0), name)


# Pyro


@pytest.mark.parametrize("matrix", [None, torch.eye(3).diff(dim=0)], ids=["box", "matrix"])
def test_an_autoguide_stays_in_the_support(matrix, tmp_path):
    low = torch.tensor([0.0, -INF, 1.0]) if matrix is None else 0.0
    prior = rs.Truncated(normal(torch.eye(3)), low, 2.0, matrix=matrix)

    def model():
        with pyro.plate("groups", 2):
            x = pyro.sample("x", prior)
            pyro.sample("y", dist.Normal(x, 0.1).to_event(1), obs=torch.tensor([0.5, 1.0, 1.5]))

    guide = AutoNormal(model)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
    assert all(math.isfinite(svi.step()) for _ in range(200))
    assert_close(guide.median()["x"], [[0.5, 1.0, 1.5]] * 2, 0, 0.1)
    transform, u = td.biject_to(prior.support), torch.randn(3)
    assert prior.support.check(transform(8 * torch.randn(1000, 3))).all()
    assert_close(transform.inv(transform(u)), u, 1e-4, 1e-4)
    volume = torch.autograd.functional.jacobian(transform, u).slogdet()[1]
    assert_close(transform.log_abs_det_jacobian(u, transform(u)), volume, 1e-4, 1e-4)
    pyro.param("point", prior.sample(), constraint=prior.support)
    pyro.get_param_store().save(tmp_path / "store")
    stored = torch.load(tmp_path / "store", weights_only=False)["constraints"]["point"]
    assert stored.check(pyro.param("point"))


def test_nuts_moves_the_mean():
    data = rs.Truncated(normal(equal(2), double([-1.0, 0.5])), 0.0).sample((300,))

    def log_likelihood(shift):
        base = normal(equal(2), shift[..., None] + double([0.0, 1.5]))
        return rs.Truncated(base, 0.0)

    def model():
        shift = pyro.sample("shift", dist.Uniform(double(-3.0), 1.0))
        with pyro.plate("data", len(data)):
            pyro.sample("x", log_likelihood(shift), obs=data)

    mcmc = MCMC(NUTS(model, max_tree_depth=3), 100, 30, disable_progbar=True)
    mcmc.run()
    grid = torch.linspace(-3, 1, 201).double()
    weights = log_likelihood(grid).log_prob(data[:, None]).sum(0).softmax(0)
    mean, spread = weights @ grid, (weights @ grid**2 - (weights @ grid) ** 2).sqrt()
    assert abs(mean + 1) < 4 * spread
    assert abs(mcmc.get_samples()["shift"].mean() - mean) < spread


def test_a_pickle_and_later_changes():
    loc, matrix = torch.zeros(3), torch.eye(3).diff(dim=0)
    sampler = rs.Truncated(td.MultivariateNormal(loc, torch.eye(3)), 0.0, matrix=matrix)
    assert_close(pickle.loads(pickle.dumps(sampler)).log_normalizer, sampler.log_normalizer)
    matrix.neg_()
    assert (sampler.sample((100,)).diff() <= 0).all()
    assert sampler.exactness == "proved"


# Hard and bad input


@pytest.mark.parametrize("side", [1, -1])
def test_a_box_a_thousand_deviations_out(side):
    """There each coordinate is exponential, with the rate of the density's slope."""
    ends = sorted([side * 1000.0, side * 1001.0])
    tensors = [double([0.0] * 3, grad=True), equal(3), double([ends[0]] * 3), double([ends[1]] * 3)]
    before = [tensor.detach().clone() for tensor in tensors]
    sampler = rs.Truncated(td.MultivariateNormal(*tensors[:2]), *tensors[2:])
    assert_fits(side * sampler.sample((DRAWS,)) - 1000, stats.expon(0, 1 / 500).cdf)
    assert_close(grad(sampler.log_normalizer, tensors[0])[0], [side * 500.001] * 3, 1e-6)
    slope = grad(sampler.rsample((20_000,))[:, 0].mean(), tensors[0])[0]
    assert_close(slope, np.array([1.5, -0.5, -0.5]) / 500**2, 0.05)
    assert all(map(torch.equal, tensors, before))


@pytest.mark.parametrize("width", [1e-3, 1e-8])
def test_a_thin_side_conditions_the_others(width):
    sampler = rs.Truncated(normal(equal(2)), double([2.0, 0.0]), double([2 + width, INF]))
    draws, law = sampler.sample((DRAWS,)), stats.truncnorm(-(0.75**-0.5), INF, 1, 0.75**0.5)
    assert_fits((draws[:, 0] - 2) / width, stats.uniform.cdf)
    assert_fits(draws[:, 1], law.cdf)
    mass = width * stats.norm.pdf(2) * stats.norm.cdf(0.75**-0.5)
    assert_close(sampler.log_normalizer.exp(), mass, 2e-3, 0)


def test_a_condition_number_of_1e12():
    draws = rs.Truncated(normal(equal(3, 1 - 3e-12)), double([1.0, 0.0, -INF]), 2.0).sample(
        (DRAWS,)
    )
    assert_fits(draws[:, 2], stats.truncnorm(1, 2).cdf)
    assert_fits((draws[:, 1] - draws[:, 0]) / 6e-12**0.5, stats.norm.cdf)


def second_is(bad, good):
    return torch.stack([torch.as_tensor(good).double(), torch.as_tensor(bad).double()])


EYE = torch.eye(2).double()
BAD = {
    "low above high": lambda: rs.Truncated(normal(EYE), second_is([0, 2], [0, 0]), 1.0),
    "no mass": lambda: rs.Truncated(normal(EYE), second_is([0, 1], [0, 0]), 1.0, matrix=EYE),
    "NaN": lambda: rs.Truncated(normal(EYE), second_is([0, math.nan], [0, 0])),
    "full row rank": lambda: rs.Truncated(
        normal(EYE), 0.0, matrix=second_is([[1, 2], [2, 4]], EYE)
    ),
    "singular": lambda: rs.Truncated(
        td.MultivariateNormal(0 * EYE[0], None, None, second_is([[1, 0], [1, 0]], EYE), False), 0.0
    ),
    "linearly dependent": lambda: rs.Truncated(
        td.MultivariateNormal(0 * EYE[0], scale_tril=second_is([[1, 0], [1, 1e-14]], EYE)), 0.0
    ),
    "cannot resolve": lambda: rs.Truncated(normal(EYE), second_is([1e9, 0], [0, 0])),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_input_names_the_element(cause):
    with pytest.raises(ValueError, match=rf"batch element \(1,\) .*{cause}"):
        BAD[cause]().sample()


@pytest.mark.parametrize(
    ("base", "low", "matrix", "message"),
    [
        (normal(EYE), torch.zeros(3), None, "must end in"),
        (normal(EYE), 0.0, torch.ones(3, 2), "full row rank"),
        (normal(EYE), 0.0, torch.ones(2), "a column for each"),
        (td.Normal(0.0, 1.0), 0.0, torch.ones(1, 1), "a column for each"),
        (td.Dirichlet(torch.ones(3)), 0.1, None, "Use Constrained"),
    ],
)
def test_bad_shapes_and_bases(base, low, matrix, message):
    with pytest.raises(ValueError, match=message):
        rs.Truncated(base, low, matrix=matrix)


def test_a_hopeless_box_says_so_at_once():
    root = torch.randn(200, 100, generator=torch.Generator().manual_seed(0)).double()
    covariance = torch.stack([equal(200), root @ root.T / 200 + 1e-4 * torch.eye(200)])
    sampler = rs.Truncated(normal(covariance), 0.0)
    with pytest.raises(rs.BudgetError, match=r"\(1,\) would need about 1e\d+ proposals") as caught:
        sampler.sample((3,))
    assert caught.value.done.tolist() == [[True, False]] * 3
    with pytest.raises(rs.BudgetError, match="would need about"):
        sampler.expand((3, 2)).run(2)


def test_empty_batches_and_inference_mode():
    assert rs.Truncated(normal(EYE), torch.zeros(0, 2)).sample((3,)).shape == (3, 0, 2)
    loc = double([0.0, 0.0], grad=True)
    sampler = rs.Truncated(td.MultivariateNormal(loc, EYE), 0.0)
    for mode in (torch.inference_mode(), contextlib.nullcontext()):
        with mode:
            value = sampler.log_prob(sampler.rsample().detach() * 0 + 1)
    assert_close(grad(value, loc)[0], [1 - (2 / math.pi) ** 0.5] * 2, 1e-3)
