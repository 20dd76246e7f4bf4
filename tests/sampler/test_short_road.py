"""The short road gives what the long one gives, with few reads from the device."""

import math

import pytest
import torch
import torch.distributions as td
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import grad, gradgradcheck
from torch.utils._python_dispatch import TorchDispatchMode

import torch_rs as rs
from tests.harness import assert_close, assert_uniform, double

FAMILIES = [td.Normal, td.Laplace, td.Cauchy]


def long_road(base, low, high):
    sampler = rs.Truncated(base, low, high)
    sampler._road = None
    return sampler


@given(
    st.sampled_from(FAMILIES),
    st.sampled_from([-300.0, -35.0, -8.0, -0.7, 0.1, 2.0, 29.0, 200.0]),
    st.sampled_from([0.05, 1.0, 30.0, math.inf]),
    st.sampled_from([0.01, 1.0, 50.0]),
    st.booleans(),
)
def test_both_roads_agree(family, start, width, scale, mirrored):
    ends = sorted((1 - 2 * mirrored) * scale * z + 1 for z in (start, start + width))
    inputs = [double(value, grad=True) for value in ([1.0], scale, ends[0], [ends[1]] * 2)]
    short, long = (make(family(*inputs[:2]), *inputs[2:]) for make in (rs.Truncated, long_road))
    assert short._road.ends() is not None
    x = short.rsample((3,))
    point, weights = x.detach(), torch.randn_like(x)

    def with_gradients(value):
        found = grad((value * weights).sum(), inputs, retain_graph=True, materialize_grads=True)
        return torch.cat([part.flatten() for part in (value, *found)])

    expected = with_gradients(long.log_prob(point))
    for value in (short.log_prob(point), short._road.plain_log_prob(point)):
        assert_close(with_gradients(value), expected, 1e-5, 1e-5 / scale)
    assert_close(with_gradients(x), with_gradients(long.icdf(long.cdf(point).detach())), 1e-4, 1e-5)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_draws_near_and_far(family, dtype):
    base = family(torch.tensor([0.0, 0.9, -8.0, 40.0, -200.0], dtype=dtype), 1.0)
    draws = rs.Truncated(base, -0.1, 1.1).sample((20_000,))
    assert draws.dtype == dtype
    assert ((draws.double() >= -0.1) & (draws.double() <= 1.1)).all()
    assert_uniform(long_road(base, -0.1, 1.1).cdf(draws))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("loc", "slopes"), [(-1.0, [0, 1]), (0.0, None), (0.5, [1, 0])])
def test_the_mode_follows_the_location_or_the_bound(family, loc, slopes):
    inputs = double(loc, grad=True), double(0.0, grad=True)
    mode = rs.Truncated(family(inputs[0], 1.0), inputs[1], 2.0).mode
    found = [float(part) for part in grad(mode, inputs, materialize_grads=True)]
    assert mode == max(loc, 0)
    assert found == slopes if slopes else sum(found) == 1  # at the kink, moving both moves it


def test_second_derivatives_and_a_moving_value():
    def log_prob(x, loc, scale, low):
        return rs.Truncated(td.Normal(loc, scale), low).log_prob(x)

    inputs = [double(v, grad=True) for v in ([[1.0], [2.0]], [0.0, 3.0], 2.0, 0.5)]
    assert torch.autograd.gradcheck(log_prob, inputs)
    assert gradgradcheck(log_prob, inputs)


def test_a_kept_sampler_follows_its_parameters():
    loc, low = torch.zeros(3), torch.zeros(3)
    sampler = rs.Truncated(td.Normal(loc, 1.0), low)
    for tensor in (loc, low.data):
        sampler.sample()
        tensor += 4
        assert_uniform(long_road(td.Normal(loc, 1.0), low, None).cdf(sampler.sample((5000,))))


class HostReads(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        reading = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
        self.count += not reading.isdisjoint(func.tags)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(("far", "most"), [(0.0, 4), (200.0, 5)])
def test_a_training_step_reads_few_values(far, most):
    loc = torch.randn(256, 6).index_fill_(1, torch.tensor(0), far).requires_grad_()
    for _ in range(2):  # the first rounds the two bounds, once and on the CPU
        with HostReads() as reads:
            policy = rs.Truncated(
                td.Normal(loc, 0.5, validate_args=False), -1, 1, validate_args=False
            )
            policy.log_prob(policy.rsample()).sum().backward()
    assert 0 < reads.count <= most


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_vmap_and_a_whole_compiled_graph():
    def log_prob(loc, high, x):
        base = td.Normal(loc, 2.0, validate_args=False)
        return rs.Truncated(base, 0.0, high, validate_args=False).log_prob(x)

    loc, high = double([0.0, -900.0, 3.0], grad=True), double([math.inf, 1.0, 1e-9])
    x = double([0.5, 1e-3, 5e-10])
    expected = long_road(td.Normal(loc, 2.0), 0.0, high).log_prob(x)
    slope = grad(expected.sum(), loc)[0]
    compiled = torch.compile(log_prob, fullgraph=True, backend="aot_eager")(loc, high, x)
    assert_close([torch.vmap(log_prob)(loc, high, x), compiled], [expected] * 2)
    slopes = [torch.vmap(torch.func.grad(log_prob))(loc, high, x), grad(compiled.sum(), loc)[0]]
    assert_close(slopes, [slope] * 2, atol=1e-6)
    with pytest.raises(NotImplementedError, match="batch shape"):
        torch.vmap(lambda rate: rs.Truncated(td.Gamma(2.0, rate, False), 1.0).mean)(high)
