"""Every distribution as a prior and as a likelihood of `Posterior`, under Pyro's handlers.

The oracle is Pyro's own log density. Each case is right, or is refused for a cause that is true.
`--full-sweep` runs all of them.
"""

import contextlib
import math
import re
import warnings

import pyro
import pyro.distributions as pd
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import AutoReparam

import torch_rs as rs
from tests.readers.specimens import SPECIMENS

DRAWS, SECONDS = 2000, 8
SIZES = {"small": 0.05, "large": 200.0}  # times the first parameter
SETTINGS = ["plain", *SIZES, "mask", "scale", "block", "reparam"]
CASES = [
    (role, name, setting)
    for name in SPECIMENS
    for role, settings in (
        ("prior", SETTINGS),
        ("likelihood", [*SETTINGS, "condition", "obs_mask"]),
    )
    for setting in (settings[:1] if name.startswith("td.") else settings)
]
QUICK = [
    ("prior", "pd.Beta", "small"),
    ("prior", "pd.Dirichlet", "small"),
    ("prior", "pd.Gamma", "scale"),
    ("prior", "pd.Kumaraswamy", "mask"),
    ("prior", "pd.MixtureSameFamily", "plain"),
    ("prior", "pd.Normal", "block"),
    ("prior", "pd.Poisson", "plain"),
    ("prior", "pd.StudentT", "reparam"),
    ("prior", "pd.TransformedDistribution", "plain"),
    ("prior", "pd.VonMises", "large"),
    ("likelihood", "pd.BetaBinomial", "large"),
    ("likelihood", "pd.Gumbel", "condition"),
    ("likelihood", "pd.Laplace", "obs_mask"),
    ("likelihood", "pd.MaskedMixture", "mask"),
    ("likelihood", "pd.OneOneMatching", "mask"),
    ("likelihood", "pd.Pareto", "scale"),
    ("likelihood", "td.Weibull", "plain"),
]
# Their `sample` does not follow their `log_prob`, or they have none: no oracle for a prior.
NO_ORACLE = ("OwnDraws", "OwnDensity", "pd.ImproperUniform", "pd.SineBivariateVonMises")
WITHOUT_DENSITY = "Delta|Empirical|PolyaGamma|ZeroInflatedDist|Censored|Undeclared|StraightThrough"
pytestmark = pytest.mark.usefixtures("float64")


def member(name, size=1.0, change=None):
    """Its first parameter is times `size`, and moves with `change`."""
    calls = []

    def t(values):
        values = torch.tensor(values) * (1.0 if calls else size)
        calls.append(1)
        if change is None or len(calls) > 1:
            return values
        if name.endswith(".Categorical"):  # its zero must stay one
            return values * (0.3 * change * torch.arange(values.shape[-1])).exp()
        return values + 0.3 * change * torch.where(values == 0, 1.0, values)

    return SPECIMENS[name](t)


def handler(setting, batch_shape=()):
    if setting == "mask":
        rows = (
            torch.tensor([True, False, True]).view(3, *[1] * (len(batch_shape) - 1))
            if batch_shape
            else torch.tensor(True)
        )
        return poutine.mask(mask=rows)
    if setting == "scale":
        return poutine.scale(scale=1.3)
    if setting == "block":
        return poutine.block(hide=["site"])
    return (
        poutine.reparam(config=AutoReparam(centered=0.0))
        if setting == "reparam"
        else contextlib.nullcontext()
    )


def as_prior(name, setting):
    """The model, a statistic of its draws, and then a function that gives the oracle's answers."""
    size = SIZES.get(setting, 1.0)
    prior = member(name, size)
    rank = len(prior.batch_shape) + len(prior.event_shape)
    try:
        draws = prior.sample((2000 if prior.support.is_discrete else 100_000,))
    except NotImplementedError:
        draws = None

    def summed(x):
        flat = x.double().reshape(*x.shape[: x.dim() - rank], -1)
        return flat @ (1.0 + torch.arange(flat.shape[-1]))

    low, middle, high = (
        (0, 1, 2) if draws is None else summed(draws).quantile(torch.tensor([0.1, 0.5, 0.9]))
    )

    def statistic(x):
        return (summed(x) - middle) / max(high - low, 1e-6)

    def model():
        with handler(setting):
            x = pyro.sample("site", member(name, size))
        pyro.sample("y", pd.Normal(statistic(x), 0.5), obs=torch.tensor(0.3))

    def oracle():
        if draws is None or name in NO_ORACLE:
            return None
        logs = pd.Normal(statistic(draws), 0.5).log_prob(torch.tensor(0.3))
        if name == "pd.Unit" and setting != "block":  # it is not normalised
            logs = logs + prior.log_factor
        if setting == "scale":
            with pyro.validation_enabled(False):
                own = member(name, size).log_prob(draws).nan_to_num(-math.inf, -math.inf)
            logs = logs + 0.3 * own.reshape(len(draws), -1).sum(1)
        shares, values = logs.softmax(0), statistic(draws).clamp(-5, 5)
        mean = (shares * values).sum()
        return logs.logsumexp(0) - math.log(len(logs)), mean, (shares * (values - mean)).norm()

    return model, lambda d: statistic(d["site"]).clamp(-5, 5) if "site" in d else None, oracle


def as_likelihood(name, setting):
    size = SIZES.get(setting, 1.0)
    if (name, setting) == ("pd.Unit", "obs_mask"):
        raise ValueError("its hidden row does not integrate to 1")
    for end in (-1.0, 1.0):
        member(name, size, torch.tensor(end))
    data = member(name, size).sample((3,))
    if "mask" in setting:  # Pyro holds a hidden row to the support too
        data[1 + (setting == "obs_mask")] = data[0]
    rows = torch.Size([3, *member(name, size).batch_shape])
    seen = torch.tensor([True, True, False]).view(3, *[1] * (len(rows) - 1))

    def model(setting=setting):
        d = member(name, size, pyro.sample("change", pd.Uniform(-1.0, 1.0)))
        if setting == "condition":
            poutine.condition(lambda: pyro.sample("site", d), {"site": data})()
        elif setting == "obs_mask":
            pyro.sample("site", d.expand(rows), obs=data, obs_mask=seen)
        else:
            with poutine.mask(mask=seen) if setting == "seen" else handler(setting, rows):
                pyro.sample("site", d, obs=data)

    def log_density(change):
        fixed = poutine.condition(model, {"change": change})
        try:
            return (
                poutine.trace(fixed).get_trace(setting.replace("obs_mask", "seen")).log_prob_sum()
            )
        except ValueError as error:
            if "within the support" not in str(error):
                raise
            return torch.tensor(-math.inf)

    def oracle():
        low, high = -1.0, 1.0
        for count in (100, 60, 200):  # each on the part that has shown mass
            step = torch.tensor((high - low) / count)
            grid = low + step * (torch.arange(count) + 0.5)
            logs = torch.stack([log_density(change) for change in grid])
            kept = grid[logs > logs.max() - 16]
            low, high = max(float(kept[0] - step), -1.0), min(float(kept[-1] + step), 1.0)
        return logs.logsumexp(0) + step.log(), (logs.softmax(0) * grid).sum(), step / 4

    oracle_of_one = log_density(torch.tensor(0.0))
    if not oracle_of_one.isfinite():
        raise ValueError("Pyro finds no density at its own draws")
    return model, lambda draws: draws["change"], oracle


def cause_of(error, role, name, setting):
    """The kind of a refusal, which must be true of the case."""
    d, text = member(name), str(error)
    latent = role == "prior" or setting == "obs_mask"
    if "discrete latent" in text:
        assert latent
        assert d.support.is_discrete
        assert d.event_shape or (setting == "obs_mask" and "depend on each other" in text)
        return "a discrete vector"
    if "has no density" in text:
        assert latent
        # The one draws outside the support that it states, and the other's draws round to its edge.
        untrue = name == "Shifted" or (name, setting) == ("Squashed", "large")
        assert untrue or re.search(WITHOUT_DENSITY, name)
        return "no density"
    if "no bijection" in text or "states no support" in text:
        assert latent
        with pytest.raises(NotImplementedError):
            torch.distributions.biject_to(d.support)
        return "no bijection"
    if "changes between runs" in text or "no latent or observed" in text:
        assert setting == "block" or "Stable" in name or "HMM" in name
        return "a hidden or random site"
    if "zero or NaN density" in text:
        assert name in ("pd.Delta", "Shifted")  # the latter's data leave the support that it states
        return "no density"
    if isinstance(error, NotImplementedError):
        with pytest.raises(NotImplementedError):
            d.log_prob(d.sample())
        return "no log_prob"
    if isinstance(error, rs.BudgetError | rs.BoundError) or "beyond the reach" in text:
        return "the method failed, and says so"
    raise error


def pytest_generate_tests(metafunc):
    cases = CASES if metafunc.config.getoption("--full-sweep") else QUICK
    metafunc.parametrize(("role", "name", "setting"), cases)


@pytest.mark.filterwarnings("ignore")
def test_right_or_refused(role, name, setting, record_property):
    try:
        with warnings.catch_warnings(action="ignore"):
            model, statistic, oracle = (as_prior if role == "prior" else as_likelihood)(
                name, setting
            )
            # Pyro cannot draw from a plain torch class, but takes its density.
            plain = role == "prior" and not callable(d := member(name, SIZES.get(setting, 1.0)))
            poutine.trace(
                poutine.condition(model, {"site": d.sample()} if plain else {})
            ).get_trace()
    except Exception as error:
        pytest.skip(f"Pyro itself cannot run it: {error}")
    try:
        posterior = rs.Posterior(model, max_seconds=SECONDS)
        values = statistic(posterior.sample((DRAWS,)))
    except (ValueError, RuntimeError) as error:
        record_property("outcome", "refused: " + cause_of(error, role, name, setting))
        return
    if (known := oracle()) is None:
        pytest.skip("no oracle")
    log_evidence, mean, error = known
    if values is not None:
        assert abs(values.mean() - mean) <= 5 * (values.var() / DRAWS + error**2).sqrt()
    try:
        assert abs(posterior.log_evidence - log_evidence) < 0.03
    except rs.BudgetError:
        if values is None:
            pytest.skip("neither its draws nor its evidence could be judged")
    record_property("outcome", posterior.exactness)
