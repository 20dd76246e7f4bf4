"""Every class under every wrapper, through four samplers, against the base's own draws.

Each class runs bare and under one wrapper, in one dtype each. Most wrapped cases are slow, as
are the classes that Pyro repeats from torch. `--full-sweep` runs every class under every wrapper.
"""

import re
import traceback
import warnings
import zlib
from functools import partial
from pathlib import Path

import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from scipy import stats

import torch_rs as rs
from tests.readers.specimens import SPECIMENS, WRAPPERS
from torch_rs.readers.constraint_edges import box_of, claimed_support

DRAWS = 40_000
LIMIT = stats.norm.isf(1e-9)  # standard errors; the full sweep makes some 300,000 comparisons
DTYPES = [torch.float32, torch.float64]
ABSTRACT = {"Distribution", "ExponentialFamily", "TorchDistribution"}
COSTLY = {"pd.Stable", "pd.StableWithLogProb", "pd.SineBivariateVonMises"}
COSTLY |= {"pd.CoalescentTimes"}  # these run in the full sweep only
SLOW = {"Constrained", "pd.ExtendedBinomial"}  # in both of their cases

# Only these may be refused. Their log_prob is missing, or is not the density of their draws.
UNSOUND = {
    *("pd.Stable", "pd.StableWithLogProb"),  # a numerical integral, which levels off far out
    "pd.GaussianScaleMixture",  # it takes one point at a time
    *(
        "pd.Delta",
        "pd.Empirical",
        "pd.TruncatedPolyaGamma",
        "pd.ZeroInflatedDistribution",
        "pd.LinearHMM",
    ),
    *("OwnDraws", "OwnDensity", "Shifted", "Censored", "Undeclared"),
}


def marks_of(number, name, wrapper):
    """The wrappers take turns, and so each has a few quick cases."""
    repeated = name.startswith("pd.") and f"td.{name[3:]}" in SPECIMENS
    quick = not repeated if wrapper == "bare" else number // (len(WRAPPERS) - 1) % 3 == 0
    return () if quick and name not in SLOW else pytest.mark.slow


def pytest_generate_tests(metafunc):
    if "wrapper" not in metafunc.fixturenames:
        return
    cases = [
        (name, wrapper, dtype) for name in SPECIMENS for wrapper in WRAPPERS for dtype in DTYPES
    ]
    if not metafunc.config.getoption("--full-sweep"):
        others = list(WRAPPERS)[1:]
        cases = [
            pytest.param(*case, marks=marks_of(number, *case[:2]))
            for number, name in enumerate(SPECIMENS)
            if name not in COSTLY
            for case in (
                (name, "bare", DTYPES[number % 2]),
                (name, others[number % len(others)], DTYPES[number // len(others) % 2]),
            )
        ]
    metafunc.parametrize(("name", "wrapper", "dtype"), cases, ids=lambda value: str(value))


def test_every_class_has_a_specimen():
    classes = {
        f"{prefix}.{name}"
        for prefix, module in (("td", td), ("pd", pd))
        for name in set(module.__all__) - ABSTRACT
        if isinstance(kind := getattr(module, name), type) and issubclass(kind, td.Distribution)
    }
    assert not classes - SPECIMENS.keys(), "add these classes to tests.readers.specimens.py"


def assert_same(first, second, what):
    """Two estimates, each a value and its standard error."""
    (ours, error), (theirs, other) = first, second
    limit = LIMIT * (error**2 + other**2) ** 0.5 + 1e-4 * (1 + theirs.abs())
    assert ((ours - theirs).abs() <= limit).all(), (what, ours, theirs, limit)


def weighted_mean(values, weights):
    share = weights / weights.sum(0)
    values = values.masked_fill(weights == 0, 0)
    mean = (share * values).sum(0)
    return mean, (share * (values - mean)).square().sum(0).sqrt() + 1 / len(values)


class Oracle:
    """Draws of a base, and a first coordinate by which to weigh them."""

    def __init__(self, base, count, misleading):
        self.misleading = misleading  # whether its density is not that of its draws
        self.base, self.count, self.event_dim = base, count, len(base.event_shape)
        self.draws = base.sample(torch.Size([2 * count])).clone()
        assert self.draws.numel()
        assert self.draws.shape[1:] == base.sample().shape == (*base.batch_shape, *base.event_shape)
        keys = self.key(self.draws)
        self.low, self.centre, self.high = keys.quantile(
            keys.new_tensor([0.15, 0.5, 0.9]), 0, interpolation="lower"
        )
        self.scale = (self.high - self.low).clamp(min=0.5)

    def key(self, x):
        if not self.event_dim:
            return x.double()
        x = x.flatten(-self.event_dim).double()
        return x @ torch.linspace(1, 0.3, x.shape[-1], dtype=torch.float64)

    def check(self, sampler, weights, normalised=True):
        draws = sampler.sample((self.count,))
        assert draws.shape[1:] == self.draws.shape[1:]
        assert sampler.support.check(draws).all()
        ours, theirs, weights = self.key(draws), self.key(self.draws), weights.double()
        if self.draws.is_floating_point():
            assert sampler.support.check(self.draws)[weights > 0].double().mean() > 0.9995
        cuts = ours[: self.count // 4].quantile(
            ours.new_tensor([0.05, 0.25, 0.5, 0.75, 0.95]), 0, interpolation="lower"
        )
        cuts = cuts + 1e-6 * (1 + cuts.abs())  # so that rounding does not split a point mass
        shares = [weighted_mean((theirs <= cut).double(), weights) for cut in cuts]
        for cut, share in zip(cuts, shares, strict=True):
            assert_same(
                weighted_mean((ours <= cut).double(), torch.ones_like(ours)), share, "draws"
            )
        if normalised:
            mass = weights.mean(0), weights.std(0) / len(weights) ** 0.5
            with warnings.catch_warnings(record=True, action="always") as caught:
                found = sampler.log_normalizer.exp()
            assert_same((found, 0.01 * found * bool(caught)), mass, "log_normalizer")
            assert sampler.log_prob(draws[:20]).isfinite().all()
        if isinstance(sampler, rs.Product | rs.Truncated) and not self.event_dim:
            assert_same((sampler.mean, 0), weighted_mean(theirs, weights), "mean")
            for level, share in zip(sampler.cdf(cuts), shares, strict=True):
                assert_same((level, 0), share, "cdf")


def nested(oracle):
    """A product inside a product gives it its factors, without its normaliser."""
    return oracle.base.log_normalizer if isinstance(oracle.base, rs.Product) else 0


def truncated(oracle, dtype):
    if not oracle.event_dim:
        low, high = oracle.low.to(dtype), oracle.high.to(dtype)
        oracle.check(
            rs.Truncated(oracle.base, low, high), (oracle.draws >= low) & (oracle.draws <= high)
        )


def product(oracle, dtype):
    if oracle.misleading:  # a product follows its factors' densities
        return
    x = oracle.draws.to(dtype)
    centre = x[:999].median(0).values
    scale = (x[:999] - centre).abs().quantile(0.8, 0).clamp(min=0.5)
    if (x == x.round()).all():
        first = x.amin(0)
        other = td.TransformedDistribution(
            td.Geometric(1 / (1 + 3 * scale)), td.AffineTransform(first - 1, 1)
        )
    else:
        other = (
            td.Laplace(centre + scale, 2 * scale)
            if oracle.event_dim
            else td.Normal(centre + scale, scale)
        )
    other = td.Independent(other, oracle.event_dim)
    oracle.check(rs.Product([oracle.base, other]), (other.log_prob(x) + nested(oracle)).exp())


def constrained(oracle, dtype):
    def outer(x):
        return (oracle.key(x) <= oracle.low + 1e-5) | (oracle.key(x) > oracle.centre + 1e-5)

    oracle.check(rs.Constrained(oracle.base, outer), outer(oracle.draws))


def rejection(oracle, dtype):
    """The base is the proposal. The target's own density is that of a sampler of the base alone."""
    alone = rs.Product([oracle.base], validate_args=False)

    def log_tilt(x):
        return torch.nn.functional.logsigmoid(4 * (oracle.key(x) - oracle.centre) / oracle.scale)

    sampler = rs.Rejection(
        lambda x: alone.unnormalized_log_prob(x) - nested(oracle) + log_tilt(x), oracle.base, 1e-3
    )
    oracle.check(sampler, log_tilt(oracle.draws).exp())


def is_ours(error):
    frames = traceback.extract_tb(error.__traceback__)
    ours = Path(rs.__file__).parent in Path(frames[-1].filename).parents
    return ours and frames[-1].line.startswith("raise") and ". " in str(error)


@pytest.mark.filterwarnings("ignore:Singular sample", "ignore:Low df", "ignore:Encountered NaN")
@pytest.mark.filterwarnings("ignore:the quadrature .* off by .e-06")  # a Cauchy tail, squeezed to 0
def test_agrees_with_the_draws_of_the_base(name, wrapper, dtype):
    t = partial(torch.tensor, dtype=dtype)
    torch.manual_seed(zlib.crc32(f"{name}{wrapper}{dtype}".encode()))
    bare = SPECIMENS[name](t)
    try:
        base = WRAPPERS[wrapper](bare, t)
        oracle = Oracle(base, DRAWS // 20 if name in COSTLY else DRAWS, name == "OwnDensity")
    except Exception:
        if wrapper == "bare":
            assert_refuses_without_draws(bare)
            return
        pytest.skip("torch or Pyro cannot build or sample it")
    support = claimed_support(bare)
    discrete, bends = support is not None and support.is_discrete, wrapper in ("rising", "falling")
    may_refuse = (
        name in UNSOUND
        or wrapper == "half mask"
        or (bends and discrete)
        or (box_of(support) is None and (bends or wrapper in ("mirror", "mixture")))
        or (wrapper == "zero inflation" and not discrete)
    )
    for use in (truncated, product, constrained, rejection):
        if use in (product, rejection) and (wrapper == "half mask" or name == "OwnDraws"):
            continue  # a factor is its density, whatever it draws
        try:
            use(oracle, dtype)
        except (ValueError, NotImplementedError) as error:
            at_a_limit = (
                re.search("cannot resolve|unbounded inside", str(error)) and wrapper != "bare"
            )
            if not ((may_refuse or at_a_limit) and is_ours(error)):
                raise


def assert_refuses_without_draws(base):
    with pytest.raises((ValueError, NotImplementedError)) as caught:
        rs.Constrained(
            base, lambda x: torch.ones(x.shape[: x.dim() - len(base.event_shape)]) > 0
        ).sample((9,))
    assert is_ours(caught.value)
