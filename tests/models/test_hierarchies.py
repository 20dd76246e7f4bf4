"""Models with normal latents, against dense algebra in NumPy and a grid over their scales."""

import math
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
from pyro import plate, sample
from pyro.infer.reparam import LocScaleReparam
from scipy import linalg, special, stats

import torch_rs as rs
from tests.harness import array, assert_close, assert_fits, assert_mean, assert_uniform
from torch_rs.models.least_squares import system

T = torch.tensor
pytestmark = pytest.mark.usefixtures("float64")
DYESTUFF = [
    [1545, 1440, 1440, 1520, 1580],
    [1540, 1555, 1490, 1560, 1495],
    [1595, 1550, 1605, 1510, 1560],
    [1445, 1440, 1595, 1465, 1545],
    [1595, 1630, 1515, 1635, 1625],
    [1520, 1455, 1450, 1480, 1445],
]


def scale(name):
    return sample(name, pd.HalfNormal(1.0))


def flat(name, *shape, support=pd.constraints.real):
    return sample(name, pd.ImproperUniform(support, (), shape))


def effects(name, size, loc, spread, centred=True):
    with plate(f"each {name}", size):
        if centred:
            return sample(name, pd.Normal(loc, spread))
        return loc + spread * sample(name, pd.Normal(0.0, 1.0))


def observe(mean, noise, y):
    sample("y", pd.Normal(mean, noise).to_event(1), obs=y)


def indicators(group, size):
    return array(torch.nn.functional.one_hot(group, size))


def assert_is_conditional(z, designs, spreads, noise, y):
    """Given its own scales, each draw of z is a known normal. Block k has the prior spread k."""
    design, levels = np.hstack(designs), []
    gram, sizes = design.T @ design, [own.shape[1] for own in designs]
    spreads = np.stack(np.broadcast_arrays(*map(array, spreads), array(noise))[:-1], 1)
    for own, spread, sigma in zip(array(z), spreads, array(noise), strict=False):
        root = linalg.cholesky(gram / sigma**2 + np.diag(np.repeat(spread, sizes) ** -2.0))
        levels.append(root @ (own - linalg.cho_solve((root, False), design.T @ y / sigma**2)))
    assert_fits(np.array(levels), stats.norm.cdf)
    assert_fits(np.square(levels).sum(1), stats.chi2(len(gram)).cdf)


@dataclass
class TwoScales:
    """y = fixed·b + random·u + noise, with b ~ N(0, 5²), u ~ N(0, tau²) and half-normal scales."""

    fixed: np.ndarray
    random: np.ndarray
    y: np.ndarray

    def log_density(self, tau, sigma):
        """Of the logs of the scales, for a vector `tau` and a column `sigma`."""
        basis, singular, _ = map(array, torch.linalg.svd(T(self.random), full_matrices=False))
        data = np.column_stack([5 * self.fixed, self.y])
        inside = basis.T @ data
        rest = data - basis @ inside  # a difference of squares could come out negative
        variances = (tau[:, None] * singular) ** 2 + sigma[..., None] ** 2
        gram = np.tensordot(1 / variances, inside[:, None] * inside[..., None], 1)
        gram += rest.T @ rest / sigma[..., None, None] ** 2
        gram += np.diag([1.0] * self.fixed.shape[1] + [0.0])
        diagonal = np.linalg.cholesky(gram).diagonal(0, -1, -2)
        log_det = np.log(variances).sum(-1) + 2 * (len(self.y) - len(singular)) * np.log(sigma)
        log_det += 2 * np.log(diagonal[..., :-1]).sum(-1) + len(self.y) * math.log(2 * math.pi)
        prior = sum(stats.halfnorm.logpdf(own) + np.log(own) for own in (tau, sigma))
        return prior - (log_det + diagonal[..., -1] ** 2) / 2

    def check(self, posterior, draws, z):
        logs = [np.log(array(draws[name])) for name in ("tau", "sigma")]
        grids = [np.linspace(x.min() - 2 * x.std(), x.max() + x.std(), 160) for x in logs]
        density = self.log_density(np.exp(grids[0]), np.exp(grids[1])[:, None])
        for axis, (x, grid) in enumerate(zip(logs, grids, strict=True)):
            shares = special.softmax(density).sum(axis)
            assert_uniform(np.interp(x, grid, shares.cumsum() - shares / 2))
        cell = np.prod([grid[1] - grid[0] for grid in grids])
        assert_close(posterior.log_evidence, special.logsumexp(density) + np.log(cell), 0, 0.01)
        count = 20_000 // z.shape[1]
        blocks, spreads = [self.fixed, self.random], [5.0, draws["tau"]]
        assert_is_conditional(z[:count], blocks, spreads, draws["sigma"], self.y)


def coefficients(count=2):
    return sample("b", pd.Normal(torch.zeros(count), 5.0).to_event(1))


# Each gives the effects of 12 groups about b[0], and says what its site u is.
SPELLINGS = {
    "centred": (lambda b, tau: effects("u", 12, b, tau), "shifted"),
    "non-centred": (lambda b, tau: effects("u", 12, b, tau, False), "standard"),
    "to_event": (lambda b, tau: b + sample("u", pd.Normal(0.0, tau).expand([12]).to_event()), ""),
    "sample_shape": (lambda b, tau: b + sample("u", pd.Normal(0.0, tau), sample_shape=(12,)), ""),
    "a loop": (
        lambda b, tau: torch.stack([sample(f"u{j}", pd.Normal(b, tau)) for j in range(12)]),
        "shifted",
    ),
    "a covariance": (
        lambda b, tau: sample("u", pd.MultivariateNormal(b.expand(12), tau**2 * torch.eye(12))),
        "shifted",
    ),
    "a precision": (
        lambda b, tau: (
            b + sample("u", pd.MultivariateNormal(torch.zeros(12), None, torch.eye(12) / tau**2))
        ),
        "",
    ),
    "a factor": (
        lambda b, tau: (
            u := flat("u", 12),
            pyro.factor("f", pd.Normal(b, tau).log_prob(u).sum()),
        )[0],
        "shifted",
    ),
    "reparam": (
        pyro.poutine.reparam(lambda b, tau: effects("a", 12, b, tau), {"a": LocScaleReparam(0.0)}),
        "standard",
    ),
}


@pytest.mark.filterwarnings("ignore:site 'u' has an improper")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_varying_intercepts_however_they_are_spelled(spelling):
    """Two groups are empty, two have one row, and a hidden row holds NaN."""
    group = torch.arange(12).repeat_interleave(T([0, 1, 1, 2, 3, 0, 5, 8, 4, 20, 6, 10]))
    x, shown = torch.randn(60), torch.arange(60) != 30
    y = (1 + 0.6 * torch.randn(12)[group] + x + 0.5 * torch.randn(60)).where(shown, math.nan)
    intercepts, meaning = SPELLINGS[spelling]

    def model():
        b = coefficients()
        mean = intercepts(b[0], scale("tau"))[group] + b[1] * x
        sample("y", pd.Normal(mean, scale("sigma")).mask(shown).to_event(1), obs=y)

    posterior = rs.Posterior(model, method="proved")
    d = posterior.sample((20_000,))
    u = torch.column_stack([values for name, values in d.items() if name[0] in "ua"])
    u = {"shifted": u - d["b"][:, :1], "standard": u * d["tau"][:, None]}.get(meaning, u)
    fixed = np.column_stack([np.ones(59), array(x[shown])])
    oracle = TwoScales(fixed, indicators(group[shown], 12), array(y[shown]))
    oracle.check(posterior, d, torch.cat([d["b"], u], 1))


def many_groups():
    group = torch.randint(400, (12_000,))
    return T(indicators(group, 400)), lambda u: u[group]


def by_matrix(matrix):
    return matrix, lambda u: matrix @ u


DESIGNS = {
    "400 groups with 12,000 rows": many_groups,
    "100 predictors": lambda: by_matrix(torch.randn(300, 100)),
    "more predictors than rows": lambda: by_matrix(torch.randn(40, 120) / 10),
    "a walk of 200 steps": lambda: (torch.ones(200, 200).tril(), lambda u: u.cumsum(0)),
    "a penalised spline": lambda: by_matrix(
        (torch.linspace(0, 3, 150)[:, None] - torch.linspace(0.1, 2.9, 20)).relu() ** 2
    ),
}


@pytest.mark.parametrize("centred", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("design", DESIGNS)
def test_large_designs_are_proved(design, centred):
    matrix, apply = DESIGNS[design]()
    rows, size = matrix.shape
    fixed = torch.stack([torch.ones(rows), torch.randn(rows)], 1)
    y = fixed.sum(1) + apply(0.4 * torch.randn(size)) + 0.7 * torch.randn(rows)

    def model():
        u = effects("u", size, 0.0, scale("tau"), centred)
        observe(fixed @ coefficients() + apply(u), scale("sigma"), y)

    posterior = rs.Posterior(model, method="proved")
    d = posterior.sample((8000,))
    z = torch.cat([d["b"], d["u"] * (1 if centred else d["tau"][:, None])], 1)
    TwoScales(array(fixed), array(matrix), array(y)).check(posterior, d, z)


@pytest.mark.slow
def test_a_walk_with_a_site_for_each_step():
    y = (0.3 * torch.randn(200)).cumsum(0) + torch.randn(200)

    def model():
        x, tau, sigma = coefficients(1)[0], scale("tau"), scale("sigma")
        for t in range(200):
            x = sample(f"x{t}", pd.Normal(x, tau))
            sample(f"y{t}", pd.Normal(x, sigma), obs=y[t])

    posterior = rs.Posterior(model, method="proved")
    d = posterior.sample((4000,))
    steps = torch.column_stack([d["b"], *(d[f"x{t}"] for t in range(200))]).diff()
    oracle = TwoScales(np.ones((200, 1)), np.tri(200), array(y))
    oracle.check(posterior, d, torch.cat([d["b"], steps], 1))


@pytest.mark.filterwarnings("ignore:site 'u' has an improper")
@pytest.mark.parametrize("diagonal", [True, False])
def test_a_walk_by_its_differences(diagonal, monkeypatch):
    monkeypatch.setattr(system, "_MOST_TURNED", system._MOST_TURNED * diagonal)
    y = (0.4 * torch.randn(100)).cumsum(0) + torch.randn(100)

    def model():
        x = torch.cat([coefficients(1), flat("u", 100)])
        sample("steps", pd.Normal(0.0, scale("tau")), obs=x.diff())
        observe(x[1:], scale("sigma"), y)

    posterior = rs.Posterior(model, method="proved")
    d = posterior.sample((4000,))
    z = torch.cat([d["b"], torch.cat([d["b"], d["u"]], 1).diff()], 1)
    TwoScales(np.ones((100, 1)), np.tri(100), array(y)).check(posterior, d, z)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("centred", [True, False])
def test_dyestuff(centred, dtype):
    torch.set_default_dtype(dtype)

    def model():
        tau, sigma = (sample(name, pd.HalfCauchy(50.0)) for name in ("tau", "sigma"))
        theta = effects("theta", 6, sample("mu", pd.Normal(1500.0, 500.0)), tau, centred)
        sample("y", pd.Normal(theta[:, None], sigma).to_event(2), obs=T(DYESTUFF, dtype=dtype))

    posterior = rs.Posterior(model, method="proved")
    draws = posterior.sample((100_000,))
    assert draws["theta"].dtype == dtype
    for site, mean in (("mu", 1527.44), ("tau", 45.77), ("sigma", 51.941)):
        assert_mean(draws[site], mean, sees=0.02)
    assert_close(posterior.log_evidence, -170.24501, 0, 0.01)


def importance_means(log_likelihood, draws):
    """The means of columns under a prior's `draws` times the likelihood, with standard errors."""
    weights = special.softmax([log_likelihood(*own) for own in draws])
    mean = weights @ draws
    return mean, np.sqrt(weights**2 @ (draws - mean) ** 2)


def assert_means_agree(columns, log_likelihood, prior_draws):
    x, (mean, error) = (
        array(torch.column_stack(columns)),
        importance_means(log_likelihood, array(torch.column_stack(prior_draws))),
    )
    assert (error < 0.05 * x.std(0)).all(), "the reference is too rough"
    assert (abs(x.mean(0) - mean) < 4.5 * np.sqrt(error**2 + x.var(0) / len(x))).all()


def log_normal(y, covariance):
    root = np.linalg.cholesky(covariance)
    z = linalg.solve_triangular(root, y, lower=True, check_finite=False)
    return -z @ z / 2 - np.log(root.diagonal()).sum()


def near(name, centre):
    return sample(name, pd.LogNormal(math.log(centre), 0.25))


def draws_near(*centres):
    return [centre * (0.25 * torch.randn(12_000)).exp() for centre in centres]


@pytest.mark.parametrize("kind", ["nested", "crossed", "slopes"])
def test_two_kinds_of_effect(kind):
    first, x = torch.randint(6, (48,)), torch.randn(48) if kind == "slopes" else torch.ones(48)
    second = {"nested": 3 * first + torch.randint(3, (48,)), "crossed": torch.randint(18, (48,))}
    second = second.get(kind, first)
    y = torch.randn(6)[first] + 0.5 * torch.randn(18)[second] * x + 0.7 * torch.randn(48)

    def model():
        u = effects("u", 6, coefficients(1), near("s", 1.0))
        if kind == "nested":
            mean = effects("v", 18, u.repeat_interleave(3), near("t", 0.5))[second]
        else:
            mean = u[first] + effects("v", 18, 0.0, near("t", 0.5), False)[second] * x
        observe(mean, near("sigma", 0.7), y)

    d = rs.Posterior(model, method="proved").sample((10_000,))
    designs = [np.ones((48, 1)), indicators(first, 6), indicators(second, 18) * array(x)[:, None]]
    grams = [own @ own.T for own in designs] + [np.eye(48)]
    assert_means_agree(
        [d["s"], d["t"], d["sigma"]],
        lambda *own: log_normal(array(y), np.tensordot(np.square([5, *own]), grams, 1)),
        draws_near(1.0, 0.5, 0.7),
    )
    v = d["v"] - d["u"].repeat_interleave(3, 1) if kind == "nested" else d["v"] * d["t"][:, None]
    z = torch.cat([d["b"], d["u"] - d["b"], v], 1)[:2000]
    assert_is_conditional(z, designs, [5.0, d["s"], d["t"]], d["sigma"], array(y))


def searched(model, count):
    with pytest.warns(UserWarning, match="no proved bound"):
        return rs.Posterior(model).sample((count,))


def assert_whitened(x, means, covariances):
    z = np.linalg.solve(np.linalg.cholesky(covariances), (array(x) - means)[..., None])[..., 0]
    assert_fits(z, stats.norm.cdf)
    assert_fits(np.square(z).sum(1), stats.chi2(z.shape[1]).cdf)


def assert_is_kriged(x, covariances, design, noise, y):
    """For x ~ N(0, covariance) and y = design·x + noise."""
    cross = design @ covariances
    gain = np.linalg.solve(
        cross @ design.T + array(noise)[:, None, None] ** 2 * np.eye(len(y)), cross
    )
    assert_whitened(x, array(y) @ gain, covariances - cross.swapaxes(1, 2) @ gain)


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_correlated_intercepts_and_slopes(centred):
    group, x = torch.randint(10, (50,)), torch.randn(50)
    y = torch.randn(10)[group] * (1 + 0.5 * x) + 0.7 * torch.randn(50)

    def model():
        root = torch.stack([near("s", 1.0), near("t", 0.5)])[:, None]
        root = root * sample("L", pd.LKJCholesky(2, 2.0))
        with plate("groups", 10):
            law = pd.MultivariateNormal(
                torch.zeros(2), scale_tril=root if centred else torch.eye(2)
            )
            u = sample("u", law) @ (torch.eye(2) if centred else root.T)
        observe(u[group, 0] + u[group, 1] * x, near("sigma", 0.7), y)

    d = searched(model, 8000)
    design = np.einsum("ij,ik->ijk", indicators(group, 10), np.c_[np.ones(50), array(x)])
    design = design.reshape(50, 20)

    def prior(s, t, r):
        return np.kron(np.eye(10), [[s * s, r * s * t], [r * s * t, t * t]])

    columns = [d["s"], d["t"], d["L"][:, 1, 0], d["sigma"]]
    s, t, sigma = draws_near(1.0, 0.5, 0.7)
    assert_means_agree(
        columns,
        lambda *own: log_normal(
            array(y), design @ prior(*own[:3]) @ design.T + own[3] ** 2 * np.eye(50)
        ),
        [s, t, 2 * pd.Beta(2.0, 2.0).sample(s.shape) - 1, sigma],
    )
    roots = torch.stack([d["s"], d["t"]], 1)[..., None] * d["L"]
    u = (d["u"] if centred else d["u"] @ roots.mT).flatten(1)[:1000]
    priors = np.array([prior(*own[:3]) for own in array(torch.column_stack(columns))[:1000]])
    assert_is_kriged(u, priors, design, d["sigma"][:1000], y)


@pytest.mark.slow
def test_measurement_error():
    truth = torch.randn(100)
    w, y = truth + 0.5 * torch.randn(100), 2 * truth + 0.7 * torch.randn(100)

    def model():
        slope, sigma, x = (
            near("slope", 2.0),
            near("sigma", 0.7),
            effects("x", 100, 0.0, near("s", 1)),
        )
        sample("w", pd.Normal(x, 0.5).to_event(1), obs=w)
        observe(slope * x, sigma, y)

    def log_likelihood(slope, sigma, s):
        covariance = s * s * np.outer([1, slope], [1, slope]) + np.diag([0.25, sigma**2])
        return stats.multivariate_normal(cov=covariance).logpdf(np.c_[array(w), array(y)]).sum()

    d = searched(model, 8000)
    columns = [d["slope"], d["sigma"], d["s"]]
    assert_means_agree(columns, log_likelihood, draws_near(2.0, 0.7, 1.0))
    slope, sigma, s = (own[:, None] for own in columns)
    precision = s**-2 + 4 + (slope / sigma) ** 2
    z = (d["x"] - (4 * w + slope * y / sigma**2) / precision) * precision.sqrt()
    assert_fits(z.square().sum(1), stats.chi2(100).cdf)


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_a_gaussian_process(centred):
    x = torch.linspace(0, 5, 50)
    y = (1.2 * x).sin() + 0.3 * torch.randn(50)

    def kernel(length, height):
        return height**2 * (-(((x[:, None] - x) / length) ** 2) / 2).exp() + 1e-4 * torch.eye(50)

    def model():
        covariance = kernel(near("length", 1.3), near("height", 1.0))
        if centred:
            f = sample("f", pd.MultivariateNormal(torch.zeros(50), covariance))
        else:
            f = torch.linalg.cholesky(covariance) @ effects("f", 50, 0.0, 1.0)
        observe(f, near("sigma", 0.3), y)

    d = searched(model, 4000)
    assert_means_agree(
        [d["length"], d["height"], d["sigma"]],
        lambda *own: log_normal(array(y), array(kernel(*own[:2])) + own[2] ** 2 * np.eye(50)),
        draws_near(1.3, 1.0, 0.3),
    )
    priors = kernel(d["length"][:500, None, None], d["height"][:500, None, None])
    f = d["f"][:500] if centred else (torch.linalg.cholesky(priors) @ d["f"][:500, :, None])[..., 0]
    assert_is_kriged(f, array(priors), np.eye(50), d["sigma"][:500], y)


def test_a_kernel_that_fails_far_out_has_no_mass_there():
    x = torch.linspace(0, 1, 5)

    def kernel(length):
        return (-(((x - x[:, None]) / length) ** 2)).exp()

    def model():
        covariance = kernel(sample("length", pd.Gamma(9.0, 30.0)))
        observe(sample("f", pd.MultivariateNormal(0 * x, covariance)), 0.1, x.sin())

    grid = torch.linspace(0.002, 2, 1000)
    law = pd.MultivariateNormal(0 * x, kernel(grid[:, None, None]) + 0.01 * torch.eye(5))
    shares = (law.log_prob(x.sin()) + pd.Gamma(9.0, 30.0).log_prob(grid)).softmax(0)
    lengths = searched(model, 20_000)["length"]
    assert_uniform(np.interp(*map(array, (lengths, grid, shares.cumsum(0) - shares / 2))))


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("count", [12, pytest.param(400, marks=pytest.mark.slow)])
def test_calibration_on_random_designs(count, centred):
    """The truth's rank among the draws is uniform. A third of the group scales are below 1e-6."""
    spread, levels = pd.Gamma(0.08, 0.1), []
    for _ in range(count):
        size, rows = int(torch.randint(2, 12, ())), int(torch.randint(1, 25, ()))
        group, x = (torch.rand(rows) ** 2 * size).long(), torch.randn(rows)

        def model(y=None, size=size, group=group, x=x):
            b = coefficients()
            u = effects("u", size, 0.0, sample("tau", spread), centred)
            observe(b[0] + u[group] + b[1] * x, scale("sigma"), y)

        truth = {
            k: site.get("value") for k, site in pyro.poutine.trace(model).get_trace().nodes.items()
        }
        draws = rs.Posterior(model, (truth["y"],), method="proved").sample((199,))

        def features(d):
            joint = d["u"].square().sum(-1) / d["tau"] ** (2 if centred else -2)
            parts = [d["tau"], d["sigma"], *d["b"].unbind(-1), d["u"][..., 0], d["u"][..., -1]]
            return torch.stack([*parts, joint], -1)

        levels.append(((features(draws) < features(truth)).sum(0) + torch.rand(7)) / 200)
    for column in torch.stack(levels).T:
        assert_uniform(column)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("prior", [pd.HalfNormal(1.0), pd.LogNormal(-25.0, 4.0)], ids=str)
def test_a_true_group_scale_of_zero(prior, centred):
    group, y = torch.arange(200) % 20, torch.randn(200)

    def model():
        u = effects("u", 20, coefficients(1), sample("tau", prior), centred)
        observe(u[group], scale("sigma"), y)

    posterior = rs.Posterior(model, method="proved")
    d = posterior.sample((20_000,))
    if isinstance(prior, pd.HalfNormal):
        u = d["u"] - d["b"] if centred else d["u"] * d["tau"][:, None]
        oracle = TwoScales(np.ones((200, 1)), indicators(group, 20), array(y))
        oracle.check(posterior, d, torch.cat([d["b"], u], 1))
        return
    assert_fits(d["tau"].log(), stats.norm(-25, 4).cdf)
    precision = 200 / d["sigma"] ** 2 + 1 / 25
    z = (d["b"][:, 0] - y.sum() / d["sigma"] ** 2 / precision) * precision.sqrt()
    assert_fits(z, stats.norm.cdf)
    held = d["tau"] > (1e-12 if centred else 0)  # below that, a float cannot tell u from b
    assert_fits(
        ((d["u"] - d["b"]) / d["tau"][:, None] if centred else d["u"])[held], stats.norm.cdf
    )


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e9])
def test_any_units_serve(unit):
    """With fewer rows than effects, the noise may go to 0."""
    x, y = torch.randn(3, 12), torch.randn(3)

    def model():
        tau, sigma = (sample(name, pd.HalfNormal(unit)) for name in ("tau", "sigma"))
        b = sample("b", pd.Normal(0.0, 5 * unit))
        observe(b + x @ effects("u", 12, 0.0, tau, False), sigma, unit * y)

    posterior = rs.Posterior(model, method="proved")
    d = {name: v / (1 if name == "u" else unit) for name, v in posterior.sample((10_000,)).items()}
    z = torch.column_stack([d["b"], d["u"] * d["tau"][:, None]])
    rescaled = SimpleNamespace(log_evidence=posterior.log_evidence + 3 * math.log(unit))
    TwoScales(np.ones((3, 1)), array(x), array(y)).check(rescaled, d, z)


def test_a_raw_design_in_float32_keeps_its_proof():
    """Its products round in float32, and they cancel."""
    torch.set_default_dtype(torch.float32)
    x, y = 100 + torch.randn(30, 12), torch.randn(30) / 200
    posterior = rs.Posterior(
        lambda: observe(effects("u", 12, 0.0, 0.002) @ x.T, 0.001, y), method="proved"
    )
    u = torch.cat([posterior.sample((20,))["u"] for _ in range(100)])  # each call is checked
    assert_is_conditional(u, [array(x)], [0.002], np.full(2000, 0.001), array(y))


def test_run_and_the_gradients():
    """A meta-analysis, whose evidence and means a grid gives in torch."""
    y = T([2.8, 0.8, -0.3, 0.7, -0.1, 0.1, 1.8, 1.2], requires_grad=True)
    errors, width = T([0.5, 1.0, 0.6, 1.1, 0.9, 0.4, 1.0, 0.8]), T(1.5, requires_grad=True)

    def model():
        tau = sample("tau", pd.HalfNormal(width))
        observe(effects("u", 8, coefficients(1), tau), errors, y)

    tau = (torch.arange(4000) + 0.5) / 400
    prior = 25 + tau[:, None, None] ** 2 * torch.eye(8)
    law = pd.MultivariateNormal(torch.zeros(8), prior + errors.square().diag())
    logs = law.log_prob(y) + pd.HalfNormal(width).log_prob(tau) - math.log(400)
    exact = [logs.logsumexp(0), logs.softmax(0) @ (prior @ law.precision_matrix @ y)[:, 0]]
    posterior = rs.Posterior(model, method="proved")
    run = posterior.run(100_000)
    assert run.acceptance_rate < 1
    mean = run.expectation(lambda d: d["u"][:, 0])
    assert_close([posterior.log_evidence, mean], exact, 0, 0.01)

    def gradient(value):
        return torch.hstack(torch.autograd.grad(value, (y, width), retain_graph=True))

    assert_close(gradient(mean), gradient(exact[1]), 0, 0.04)
    assert_mean([gradient(posterior.log_evidence) for _ in range(60)], gradient(exact[0]))


def by_logarithm():
    return flat("tau").exp()


def by_factor():
    tau = flat("tau", support=pd.constraints.positive)
    pyro.factor("jeffreys", -tau.log())
    return tau


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("spread", [0.0, 3.0])
@pytest.mark.parametrize("jeffreys", [by_logarithm, by_factor])
def test_one_over_a_group_scale_is_improper_whatever_the_data_say(jeffreys, spread, centred):
    group = torch.arange(200) % 20
    y = spread * torch.randn(20)[group] + torch.randn(200)

    def model():
        observe(effects("u", 20, coefficients(1), jeffreys(), centred)[group], scale("sigma"), y)

    with pytest.raises(ValueError, match=r"not integrable.*Give site 'tau' a proper prior"):
        rs.Posterior(model).sample()


@pytest.mark.parametrize(
    ("model", "site"),
    [
        (lambda: observe(flat("b", 2).sum().expand(5), scale("sigma"), torch.arange(5.0)), "b"),
        (lambda: observe(flat("b", 3)[T([0, 0, 2, 2])], scale("sigma"), torch.arange(4.0)), "b"),
        (
            lambda: observe(
                effects("u", 2, flat("b"), flat("tau", support=pd.constraints.positive)),
                1.0,
                torch.arange(2.0),
            ),
            "tau",
        ),
    ],
    ids=["collinear", "an empty group", "two groups"],
)
def test_flat_priors_that_the_data_leave_free(model, site):
    with pytest.raises(ValueError, match=rf"not integrable.*site '{site}'"):
        rs.Posterior(model).sample()


def test_a_dense_problem_is_refused_with_its_size():
    first, second = torch.randint(300, (2, 9000))

    def model():
        u, v = (effects(name, 300, 0.0, scale(f"{name} scale")) for name in "uv")
        observe(u[first] + v[second], scale("sigma"), torch.zeros(9000))

    limit = system.MAX_DENSE
    with pytest.raises(
        ValueError, match=rf"but 3\d\d of them all depend.*limit for that is {limit}"
    ):
        rs.Posterior(model).sample()


def test_new_data_in_place_are_read_again():
    y, group = torch.randn(40), torch.arange(40) % 8
    posterior = rs.Posterior(
        lambda: observe(effects("u", 8, coefficients(1), scale("tau"))[group], scale("sigma"), y)
    )
    posterior.sample()
    y.mul_(0.3).add_(group / 4)
    d = posterior.sample((10_000,))
    oracle = TwoScales(np.ones((40, 1)), indicators(group, 8), array(y))
    oracle.check(posterior, d, torch.cat([d["b"], d["u"] - d["b"]], 1))
