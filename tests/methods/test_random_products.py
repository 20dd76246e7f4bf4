"""Random products and truncations. For a long search: `pytest --hypothesis-profile long`."""

import math

import numpy as np
import torch
from hypothesis import event, given
from hypothesis import strategies as st

import torch_rs as rs
from tests.families.catalogue import CONTINUOUS, DISCRETE, FAMILIES
from tests.harness import array, assert_uniform
from torch_rs.errors import naming
from torch_rs.methods.strip_hat import Strips

MAGNITUDE = (
    st.sampled_from([1.0, 0.5, 2.0])
    | st.floats(-1, 1.5).map(lambda e: 10**e)
    | st.floats(-6, 6).map(lambda e: 10**e)
)
BOUND = st.none() | st.builds(
    lambda size, sign: size * sign, MAGNITUDE, st.sampled_from([1, 1, -1])
)
SHAPES = st.sampled_from([(), (), (2,), (2, 1)])


@st.composite
def targets(draw):
    names = st.sampled_from(list(draw(st.sampled_from([CONTINUOUS, CONTINUOUS, DISCRETE]))))
    factors = draw(st.lists(st.tuples(names, MAGNITUDE, MAGNITUDE, SHAPES), min_size=1, max_size=3))
    bounds = draw(st.just([None, None]) | st.lists(BOUND, min_size=2, max_size=2))
    return factors, bounds if None in bounds else sorted(bounds)


def build(factors, bounds):
    made = []
    for name, first, second, shape in factors:
        spread = 1.5 ** torch.arange(math.prod(shape), dtype=torch.float64).view(shape)
        made.append(FAMILIES[name](first * spread, torch.full(shape, second, dtype=torch.float64)))
    return made, lambda: rs.Truncated(
        rs.Product(made), *bounds, max_rejections=10**6, validate_args=False
    )


def reason_is_true(error, factors, bounds):
    """Check an error against the factors one at a time."""
    message, alone = str(error), [rs.Product([factor], validate_args=False) for factor in factors]
    ends = [
        [getattr(s.support, side, end) for s in alone]
        for side, end in (("lower_bound", -math.inf), ("upper_bound", math.inf))
    ]
    low = np.max(
        np.broadcast_arrays(*map(array, ends[0]), -math.inf if bounds[0] is None else bounds[0]), 0
    )
    high = np.min(
        np.broadcast_arrays(*map(array, ends[1]), math.inf if bounds[1] is None else bounds[1]), 0
    )
    poles = sum(s.diagnose().log_sups[0] == math.inf for s in alone)
    if "no common support" in message or "no mass between" in message:
        discrete = alone[0].support.is_discrete
        return (
            np.ceil(low) > np.floor(high) - has_hole(factors) if discrete else low >= high
        ).any()
    if "not integrable" in message:
        return (poles >= 2).any()
    if "close to an edge" in message:
        far = [s.unnormalized_log_prob(torch.tensor(1e100, dtype=torch.float64)) for s in alone]
        return (poles >= 1).any() or (sum(far) > math.log(1e-110)).any()
    sizes = torch.logspace(-12, 12, 2001, dtype=torch.float64)
    x = torch.cat([-sizes, sizes])[:, None, None].clamp(torch.tensor(low), torch.tensor(high))
    highest = sum(s.unnormalized_log_prob(x) for s in alone).amax(0)
    return "far in a factor's tail" in message and (highest < -1e12).any()


def has_hole(factors):
    return any(isinstance(factor, torch.distributions.Categorical) for factor in factors)


def assert_envelope_holds(sampler):
    target = sampler._cache().reduction.target
    cells = Strips(target, 0.3).cells
    x = torch.lerp(cells.left, cells.right, torch.rand(8, len(cells), dtype=torch.float64) ** 2)
    x = x.floor().minimum(cells.right - 1) if target.discrete else x
    values = target.take(cells.owner).log_kernel(x)
    slack = target.slack(values.nan_to_num(neginf=0.0))
    assert (values <= cells.upper + slack).all()
    assert (values >= cells.lower - slack).all()


def assert_fit(sampler, draws):
    """Rounding makes atoms, so each draw stands for a level between those of its neighbours."""
    discrete = sampler.support.is_discrete
    step = 0.5 if discrete else (draws.abs() * 1e-15).clamp(min=1e-300)
    below, above = sampler.cdf(draws - step), sampler.cdf(draws + step)
    assert_uniform(torch.lerp(below, above, torch.rand_like(below)), alarm=1e-7)


@given(targets(), st.sampled_from([300, 5000]))
def test_draws_are_exact_or_refused_for_a_true_reason(target, count):
    torch.manual_seed(0)
    factors, make = build(*target)
    try:
        sampler = make()
        draws = sampler.sample((count,))
        log_prob = sampler.log_prob(draws)
        assert_fit(sampler, draws)
        with naming(sampler.batch_shape):
            assert_envelope_holds(sampler)
    except ValueError as error:
        event(str(error).split(" has ")[-1].split(" is ")[-1][-60:])
        if not reason_is_true(error, factors, target[1]):
            raise
        return
    assert sampler.support.check(draws).all()
    assert log_prob[draws.abs() < 1e140].isfinite().all()  # further out, squares overflow
