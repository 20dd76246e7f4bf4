"""No bound may be below its function, on boxes from 1e-12 wide to unbounded. mpmath judges."""

import math
from dataclasses import replace

import mpmath as mp
import pytest
import torch
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from torch.nn.functional import logsigmoid, softplus

from torch_rs.program import operations
from torch_rs.program.builder import Builder
from torch_rs.program.lowering import lower
from torch_rs.program.rules import curves
from torch_rs.recording.recorder import record

LIMIT = 1e140  # the ends of an unbounded box


class Undefined(Exception):
    """Outside a domain, or beyond what floats hold."""


def real(function, low=-math.inf, high=math.inf):
    def judged(*args):
        if not low < args[0] < high:
            raise Undefined
        return function(*args)

    return judged


def exact_softplus(u):
    return max(u, 0) + (mp.log1p(mp.exp(-abs(u))) if abs(u) < 1e4 else 0)


def exact_log_ndtr(u):
    if abs(u) > 1e4:
        return 0 if u > 0 else -u * u / 2 - mp.log(-u) - mp.log(2 * mp.pi) / 2 - 1 / u**2
    return mp.log(mp.ncdf(u)) if u < 0 else mp.log1p(-mp.ncdf(-u))


def exact_logaddexp(a, b):
    return b + exact_softplus(a - b) if b > a else a + exact_softplus(b - a)


def exact_exp(u):
    if u > 660:
        raise Undefined
    return mp.exp(u) if u > -1e4 else mp.mpf(0)


def far(u):
    return max(min(u, 1e4), -1e4)


UNARY = {
    "exp": (torch.exp, exact_exp),
    "expm1": (torch.expm1, lambda u: exact_exp(u) - 1),
    "log": (torch.log, real(mp.log, 1e-300)),
    "log1p": (torch.log1p, real(mp.log1p, -1)),
    "sqrt": (torch.sqrt, real(mp.sqrt, 0)),
    "abs": (torch.abs, abs),
    "sigmoid": (torch.sigmoid, lambda u: 1 / (1 + mp.exp(-far(u)))),
    "softplus": (softplus, exact_softplus),
    "logsigmoid": (logsigmoid, lambda u: -exact_softplus(-u)),
    "tanh": (torch.tanh, lambda u: mp.tanh(far(u))),
    "atan": (torch.atan, mp.atan),
    "lgamma": (torch.lgamma, real(mp.loggamma, 0)),
    "erf": (torch.erf, lambda u: mp.erf(far(u))),
    "erfc": (torch.erfc, lambda u: mp.erfc(far(u))),
    "log_ndtr": (torch.special.log_ndtr, exact_log_ndtr),
    "log_i0": (
        lambda u: torch.special.i0e(u).log(),
        real(lambda u: mp.log(mp.besseli(0, u)) - abs(u), -1e3, 1e3),
    ),
    "sin": (torch.sin, mp.sin),
    "cos": (torch.cos, mp.cos),
    "floor": (torch.floor, mp.floor),
    "relu": (torch.relu, lambda u: max(u, 0)),
    "clamp": (lambda u: u.clamp(-1.0, 2.0), lambda u: min(max(u, -1), 2)),
    "rise": (
        lambda u: (u + 2.5).lgamma() - u.lgamma(),
        real(lambda u: mp.loggamma(u + 2.5) - mp.loggamma(u), 1e-300),
    ),
    **{
        f"rise of exp by {h}": (
            lambda u, h=h: (u.exp() + h).lgamma() - u.exp().lgamma(),
            real(
                lambda u, h=h: sum(exact_logaddexp(u, mp.log(k)) for k in range(1, h)) + u,
                -600,
                600,
            ),
        )
        for h in (1, 7)
    },
    **{
        f"power {p}": (lambda u, p=p: u**p, real(lambda u, p=p: u**p, 0 if p % 1 else -math.inf))
        for p in (2, 3, 4, -1, -2, -3, 0.3, 1.5, -0.5)
    },
}
BINARY = {
    "add": (torch.add, lambda a, b: a + b),
    "mul": (torch.mul, lambda a, b: a * b),
    "div": (torch.div, lambda a, b: a / b),
    "pow": (lambda a, b: a.abs() ** b, lambda a, b: exact_exp(b * real(mp.log, 1e-300)(abs(a)))),
    "maximum": (torch.maximum, max),
    "minimum": (torch.minimum, min),
    "logaddexp": (torch.logaddexp, exact_logaddexp),
    "logsumexp": (
        lambda a, b: torch.stack([a, b, -a]).logsumexp(0),
        lambda a, b: exact_logaddexp(exact_logaddexp(a, b), -a),
    ),
    "where": (
        lambda a, b: torch.where(a > b, a, 2 * b + 1),
        lambda a, b: a if a > b else 2 * b + 1,
    ),
    "index": (
        lambda a, b: torch.stack([a, b * b, -a])[(a > 0).long() + (b > 1).long()],
        lambda a, b: [a, b * b, -a][int(a > 0) + int(b > 1)],
    ),
    "scaled square": (lambda a, b: a**2 / b.exp() ** 2, lambda a, b: a * a * exact_exp(-2 * b)),
}
RULES = UNARY | BINARY

SIZE = (
    st.sampled_from([0.0, 1.0])
    | st.floats(-2, 1).map(lambda e: 10**e)
    | st.floats(-12, 12).map(lambda e: 10**e)
)
NUMBER = st.builds(lambda size, sign: size * sign, SIZE, st.sampled_from([1, -1]))
REACH = SIZE.filter(bool) | st.just(LIMIT)
SIDE = st.tuples(NUMBER, REACH, REACH, st.floats(0, 1))  # the point, its reaches, and a share
WEIGHT = st.sampled_from([1.0, -1.0, 0.5, -3.0])
GRAPH = st.recursive(
    st.tuples(st.integers(0, 1), WEIGHT, st.sampled_from([0.0, 1.0, -2.0])),
    lambda inner: (
        st.tuples(st.sampled_from(list(UNARY)), WEIGHT, inner)
        | st.tuples(st.sampled_from(list(BINARY)), WEIGHT, inner, inner)
    ),
    max_leaves=4,
)


def evaluate(graph, x, judge):
    name, weight, *rest = graph
    if isinstance(name, int):
        return weight * x[name] + rest[0]
    value = weight * RULES[name][judge](*(evaluate(part, x, judge) for part in rest))
    if judge and (abs(value) > 1e150 or 0 < abs(value) < 1e-150):
        raise Undefined
    return value


def program_of(function, low, high):
    build = Builder(low, high)
    return build.finished(
        lower(record(function, [torch.ones(2, dtype=torch.float64)]), build, build.unknown)[0],
    )


def assert_sound(graph, sides):
    """Returns the number of points at which the function is defined, and so was judged."""
    point, below, above, share = torch.tensor(sides, dtype=torch.float64).T[:, None]
    low, high = point - below, point + above
    program = program_of(lambda x: evaluate(graph, x, 0), low, high)
    least, most, _ = program.bounds(low, high, point)
    planes = {sign: program.plane(point, program.intervals(low, high), sign) for sign in (1, -1)}
    steps = [0.0, 1.0, 1e-3, 1e-9, 1e-139, float(share[0, 0])]
    places = [
        [float((p + s * (end - p)).clamp(a, b)) for end in (a, b) for s in steps]
        for p, a, b in zip(point[0], low[0], high[0], strict=True)
    ]
    judged = 0
    for shift in (0, 1, 6):
        for x in zip(places[0], places[1][shift:] + places[1][:shift], strict=True):
            with mp.workdps(320 if max(map(abs, x)) > 1e20 else 60):
                try:
                    exact = evaluate(graph, [mp.mpf(value) for value in x], 1)
                except (Undefined, ZeroDivisionError):
                    continue
                judged += 1
                grace = 1e-12  # a million times less than what the sampler allows for rounding
                assert float(least) - grace <= exact <= float(most) + grace, x
                for sign, plane in planes.items():
                    moves = [mp.mpf(value) - float(p) for value, p in zip(x, point[0], strict=True)]
                    parts = zip(
                        moves,
                        plane.slope.flatten().tolist(),
                        plane.error.flatten().tolist(),
                        strict=True,
                    )
                    assert (
                        sign * exact
                        <= float(plane.height)
                        + sum(m * s + abs(m) * e for m, s, e in parts)
                        + grace
                    ), x
    return judged


@pytest.mark.parametrize("name", RULES)
@settings(max_examples=40)
@given(sides=st.tuples(SIDE, SIDE))
def test_each_rule(name, sides):
    graph = name, 1.0, *[(place, 1.0, 0.0) for place in range(1 + (name in BINARY))]
    assume(assert_sound(graph, sides))  # so that only examples that were judged count


@settings(max_examples=150)
@given(sides=st.tuples(SIDE, SIDE), count=st.sampled_from([0.0, 1.0, 300.0]))
def test_a_dispersed_count(sides, count):
    """Its rule is made only from a whole sum."""
    RULES["count"] = (
        lambda a, b: b.exp() * softplus(a) + count * softplus(-a),
        lambda a, b: exact_exp(b) * exact_softplus(a) + count * exact_softplus(-a),
    )
    try:
        assume(assert_sound(("count", -1.0, (0, 1.0, 0.0), (1, 1.0, 0.0)), sides))
    finally:
        del RULES["count"]


@settings(max_examples=8 * settings().max_examples)
@given(GRAPH, st.tuples(SIDE, SIDE))
@example(  # a small value of log_i0, whose error a large factor magnifies
    ("mul", 1.0, (0, 1.0, 0.0), ("log_i0", 1.0, ("power -0.5", 1.0, (0, -1.0, 0.0)))),
    ((-1e7, 0.03, 1.0, 0.0), (0.0, 1.0, 1.0, 0.0)),
)
def test_random_graphs(graph, sides):
    assume(assert_sound(graph, sides))


@pytest.mark.parametrize("wrong", [{"curvature": -1}, {"curvature": 0, "bend": 0.05}])
def test_a_wrong_rule_is_caught(wrong, monkeypatch):
    monkeypatch.setitem(
        operations.OPERATIONS,
        "sigmoid.default",
        operations._curve(replace(curves.SIGMOID, **wrong)),
    )
    with pytest.raises(AssertionError):
        assert_sound(("sigmoid", 1.0, (0, 1.0, 0.0)), [(-1.3, 0.5, 0.5, 0.5)] * 2)
