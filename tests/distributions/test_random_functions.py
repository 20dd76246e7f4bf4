"""Random functions of floats, integers and booleans, against themselves on a grid.

Each is right, or is refused for a cause that the grid confirms. `--full-sweep` runs all of them.
"""

import math
import random
import re
import warnings
from functools import partial

import numpy as np
import pyro.distributions as pd
import pytest
import torch
from torch.nn import functional

import torch_rs as rs
from tests.harness import array, assert_close, assert_counts, assert_uniform
from torch_rs.engine import memo

QUICK, FULL = 24, 1000
pytestmark = pytest.mark.usefixtures("float64")

# Here f, i and b are a float, an integer and a boolean; c is a number, and p a positive one.
TEMPLATES = {
    "f": [
        *("({f} + {f})", "({f} * {c})", "({f} / {p})", "({f} * {f})", "({f} - w)", "({f} * w)"),
        *(
            "({f} * {i})",
            "({f} * {b})",
            "({i} / {p})",
            "{i}.double()",
            "{b}.float()",
            "{f}.float()",
        ),
        *("{f}.abs()", "{f}.tanh()", "{f}.sigmoid()", "{f}.sin()", "{f}.erf()", "({f} ** 2)"),
        *("{f}.clamp({c}, {c})", "{f}.clamp(min={c})", "{f}.clamp(max=w)", "{f}.relu()"),
        *("F.hardtanh({f})", "F.hardtanh({f}, 0, 1)", "F.hardtanh({f}, -2)", "F.relu6({f})"),
        *("F.softplus({f})", "F.softplus({f}, 2, 1)", "F.logsigmoid({f})", "{f}.logit(0.1)"),
        *("{f}.floor()", "{f}.ceil()", "{f}.round()", "{f}.trunc()", "{f}.sign()", "({f} % {p})"),
        *("torch.div({f}, {p}, rounding_mode='floor')", "torch.add({f}, {f}, alpha={c})"),
        *("torch.where({b}, {f}, {f})", "torch.where({b}, {c}, {f})", "{f}.masked_fill({b}, {c})"),
        *("torch.maximum({f}, {f})", "torch.logaddexp({f}, {f})", "torch.rsub({f}, {c}, alpha=2)"),
        *("{f}.sqrt().nan_to_num({c})", "{f}.log().nan_to_num({c}, neginf={c})"),
        *("guarded({f}.clamp(min=0).log(), {c})", "guarded(1 / {f}.floor(), {c})"),
        *("torch.xlogy({b}.double(), {f}.abs() + 0.1)", "(({f}.abs() + 0.5) ** {c})"),
        *("(-50 * {f} ** 2).exp().clamp(min=1e-308).log().div(300)", "{f}.asinh()"),
        *("in_place({f}, 'mul_', {c})", "in_place({f}, 'pow_', 2)", "in_place({f}, 'gt_', {c})"),
        *("in_place({f}, 'clamp_', {c})", "assigned({f}, {b}, {c})", "copied({f})"),
        *("pair({f}, {f}).mean(-1)", "pair({f}, {f}).amax(-1)", "pair({f}, {f}).norm(dim=-1)"),
        *("pair({f}, {f}).softmax(-1)[..., 0]", "pair({f}, {f}).cumsum(-1)[..., 1]"),
    ],
    "i": [
        *("{f}.long()", "{b}.long()", "({i} + {i})", "({i} * 2 - 1)", "({i} // 2)", "({i} % 3)"),
        *("({i} & 1)", "{i}.abs()", "{i}.clamp(-1, 2)", "({b} + 1)", "pair({b}, {b}).sum(-1)"),
        *("({i}.to(torch.uint8) - 1).long().clamp(max=4)", "torch.where({b}, {i}, 2)"),
    ],
    "b": [
        *("({f} > {c})", "({f} <= {c})", "({f} >= {f})", "({f} < w)", "({f} / 10 > 0.3)"),
        *(
            "({i} == 1)",
            "({i} != {i})",
            "({i} / 10 >= 0.1)",
            "({f}.clamp(max=1) == 1)",
            "{i}.bool()",
        ),
        *("({b} + {b})", "({b} * {b})", "({b} & {b})", "({b} ^ {b})", "(~{b})"),
        *("torch.logical_or({i}, {b})", "pair({b}, {b}).all(-1)", "pair({i}, {i}).any(-1)"),
        *(
            "{f}.sqrt().isnan()",
            "({f}.log() > {c})",
            "({f}.sqrt() >= 0)",
            "{f}.relu().log().isinf()",
        ),
    ],
}
LEAVES = {"f": ["x", "x", "(x - w)"], "i": ["x.long()"], "b": ["(x > {c})", "(x < {c})"]}
PRIORS = {
    "normal": (lambda: pd.Normal(0.0, 2.0), -14, 14),
    "uniform": (lambda: pd.Uniform(-3.0, 3.0), -3, 3),
    "gamma": (lambda: pd.Gamma(2.0, 1.0), 0, 32),
    "poisson": (lambda: pd.Poisson(4.0), 0, 60),
    "binomial": (lambda: pd.Binomial(10, 0.3), 0, 10),
}


def in_place(value, method, *args):
    value = value.clone()
    getattr(value, method)(*args)
    return value


def assigned(value, mask, number):
    value = value.clone()
    value[mask] = number
    return value


HELPERS = {
    "torch": torch,
    "F": functional,
    "in_place": in_place,
    "assigned": assigned,
    "copied": lambda value: torch.zeros_like(value, dtype=torch.int64).copy_(value).double(),
    "guarded": lambda value, number: torch.where(value.isfinite(), value, number),
    "pair": lambda first, second: torch.stack([first, second], -1),
}


def expression(rng, kind, depth):
    class Holes(dict):
        def __missing__(self, key):
            if key in "cp":
                return rng.choice([0.5, 1, 2.0, 3, 0.3, 0.1] + [0, -1, -0.7, -2] * (key == "c"))
            return expression(rng, key, depth - 1 - (rng.random() < 0.3))

    return rng.choice((TEMPLATES if depth > 0 else LEAVES)[kind]).format_map(Holes())


def source_of(rng):
    """A bounded function, and the places and widths of its narrow features."""
    source = f"{expression(rng, 'f', 3)}.double().clamp(-3, 3) + w * x.tanh()"
    place, width = round(rng.uniform(0.2, 2.8), 4), 10 ** rng.uniform(-5, -1)
    height, bump = 10 ** rng.uniform(-1, 0) * -math.log(width), f"((x - {place}) / {width})"
    narrow = [
        "",
        "",
        f" + {rng.choice([-1, 1]) * height} * (-{bump} ** 2).exp()",
        f" + torch.logaddexp(0 * x, {height} - {bump} ** 2)",
        f" + {rng.choice([-1, 1]) * height} * ({bump}.abs() < 1)",
        f" + {height} * (1 - {bump}.abs()).relu()",
        f" + torch.where({expression(rng, 'b', 1)} & (x > {place}), -torch.inf, 0.0)",
    ]
    return source + rng.choice(narrow), place, width


class Oracle:
    """The midpoint rule, or a sum."""

    def __init__(self, prior, low, high, place, width):
        self.prior, self.discrete = prior, prior.support.is_discrete
        edges = [torch.linspace(low, high, 400_009), place + width * torch.linspace(-8, 8, 16_001)]
        self.edges = torch.cat(edges).clamp(low, high).unique()
        self.x, self.widths = (self.edges[1:] + self.edges[:-1]) / 2, self.edges.diff()
        if self.discrete:
            self.x, self.widths = torch.arange(low, high + 1.0), 1.0

    @torch.no_grad()
    def masses(self, function):
        return (self.prior.log_prob(self.x) + function(self.x)).exp() * self.widths

    def check(self, product, function):
        masses = self.masses(function)
        draws, shares = product.sample((30_000,)), masses / masses.sum()
        tolerance = 1e-6 if self.discrete else 1e-3  # the grid's own error at a jump
        middle = int((shares.cumsum(0) < 0.4).sum())
        point = self.x[middle] if self.discrete else self.edges[middle + 1]
        assert_close(
            [product.log_normalizer, product.mean, product.cdf(point)],
            [masses.sum().log(), (shares * self.x).sum(), shares[: middle + 1].sum()],
            tolerance,
            tolerance,
        )
        if self.discrete:
            assert_counts(draws, shares, alarm=1e-4 / FULL)
        else:
            levels = np.interp(array(draws), array(self.edges), [0, *array(shares.cumsum(0))])
            assert_uniform(levels, alarm=1e-4 / FULL)

    def slope(self, function, w):
        """Of the log normaliser. On a grid, the step is long enough to see a jump move."""
        logs, step = [], 1e-6 if self.discrete else 2e-3
        for move in (step, -2 * step, step):
            w.data += move
            logs.append(self.masses(function).sum().log())
        return (logs[0] - logs[1]) / (2 * step)


def outcome_of(make, low, high, source, place, width):
    w = torch.tensor(0.4321, requires_grad=True)
    function = eval(f"lambda x: {source}", {**HELPERS, "w": w})
    oracle = Oracle(make(), low, high, place, width)
    print(make(), source)
    try:
        masses = oracle.masses(function)
    except RuntimeError:  # torch itself takes no such dtypes
        with pytest.raises((RuntimeError, ValueError)):
            rs.Product([make(), function]).sample()
        return "refused: torch raises"
    if masses.isnan().any():
        with pytest.raises(ValueError, match="NaN"):
            rs.Product([make(), function]).sample((100_000,))
        return "refused: NaN"
    product, note = rs.Product([make(), function]), ""
    label = product.exactness
    for _ in range(2):
        try:
            oracle.check(product, function)
        except AssertionError:
            if label == "searched" and f"/ {width})" in source and width < 0.01:
                return "searched, and missed a narrow peak as it warns"
            raise
        try:
            (gradient,) = torch.autograd.grad(product.log_normalizer, w)
            if label == "searched" and gradient.isnan():  # it is torch's own
                assert torch.autograd.grad(function(oracle.x).sum(), w)[0].isnan()
                note = ", gradient NaN as in torch"
            else:
                assert_close(gradient, oracle.slope(function, w), 5e-3, 5e-3)
        except RuntimeError as error:
            assert "jumps" in str(error)  # noqa: PT017
            assert source.count("w") - source.count("where") > 1
            note = ", gradient refused at a jump"
        assert product.exactness == label
        with torch.no_grad():
            w += 0.7
        label = product.exactness
    return label + note


def pytest_generate_tests(metafunc):
    metafunc.parametrize(
        "seed", range(FULL if metafunc.config.getoption("--full-sweep") else QUICK)
    )


def test_right_or_refused(seed, record_property):
    rng = random.Random(seed)
    prior, (source, *narrow) = rng.choice(list(PRIORS.values())), source_of(rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        outcome = outcome_of(*prior, source, *narrow)
    messages = [str(warning.message) for warning in caught]
    print(*messages, sep="\n")
    if any("our translation" in message for message in messages):
        assert re.search(r"softmax|norm|cumsum", source), "only a reduction may round otherwise"
        outcome += ", after the check had caught a tie"
    assert any("no proved bound" in m for m in messages) or "searched" not in outcome
    unsure = any("could not be proved" in message for message in messages)
    record_property("outcome", outcome + ", quadrature unproved" * unsure)


def calls_of(rng, source):
    """Products of one function, each with other numbers, signs, shapes or closures."""
    prior = rng.choice(list(PRIORS.values()))[0]
    on_w = eval(f"lambda x, w, v: ({source}) * v - v.abs() * (x - w) ** 2 / 9", dict(HELPERS))

    def closure(w, v):
        return rs.Product([prior(), lambda x: on_w(x, w, v)])

    def batch(w, v):
        count = rng.choice([2, 2, 2, 3])
        ws = w * torch.tensor([1.0, rng.choice([1.0, -1.0, 0.0, 0.5]), 2.0][:count])
        data = torch.tensor([[rng.choice([0.0, 1.0, 0.3])] for _ in range(count)])
        likelihood = rs.Likelihood(lambda x, w: pd.Normal(on_w(x, w, v), 2.0), data, args=(ws,))
        return lambda: rs.Product([prior(), likelihood])

    is_batch, numbers = rng.random() < 0.4, [0.5, 0.7, 0.9, -0.6, 0.0, 1.0, 2.0, -1.0]
    for place in range(7):
        w, v = (torch.tensor(rng.choice(numbers) if place > 2 else numbers[place]) for _ in "wv")
        v = w if rng.random() < 0.15 else v
        yield batch(w, v) if is_batch else partial(closure, w, v)


def findings_of(make):
    """All that a user could tell two calls apart by."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            product = make()
            draws = product.sample((3,), generator=torch.Generator().manual_seed(0))
            with torch.no_grad():
                step = 1 if product.support.is_discrete else 3.7
                points = torch.arange(1, 11.0)[:, None] / step
                found = draws.tolist(), str(product.unnormalized_log_prob(points).tolist())
        except (ValueError, RuntimeError) as error:
            found = str(error)
    return found, [str(warning.message) for warning in caught]


def test_a_warm_cache_gives_what_a_cold_one_does(seed, monkeypatch, record_property):
    rng = random.Random(-seed)
    calls = list(calls_of(rng, f"{expression(rng, 'f', 2)}.double().clamp(-3, 3)"))
    warm = list(map(findings_of, calls))
    tapes = sum(len(entry.tapes) for entry in memo._entries.values())
    record_property("outcome", f"the same, with{'out' * (not tapes)} tapes")
    monkeypatch.setattr(memo, "_TAPED_FROM", math.inf)
    memo.forget()
    assert warm[2:] == list(map(findings_of, calls[2:]))
