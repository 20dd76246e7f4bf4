"""What every sampler promises."""

import copy
import io
import pickle
import threading

import pyro
import pytest
import torch
from torch.distributions import Cauchy, Normal

import torch_rs as rs
from tests import zoo
from tests.harness import DRAWS, assert_close, assert_mean, assert_uniform

every = pytest.mark.parametrize("name", zoo.ALL)


def thetas(**options):
    return torch.tensor([-1.0, 0.0, 1.5], **options)


def seeded(sampler, seed=1, count=50):
    generator = torch.Generator(torch.get_default_device()).manual_seed(seed)
    return sampler.sample((count,), generator=generator)


@every
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_draws_and_density(name, dtype):
    theta = thetas(dtype=dtype)
    sampler = zoo.ALL[name](theta)
    draws = sampler.sample((DRAWS // 2,))
    zoo.assert_law(name, theta, draws)
    assert draws.dtype == (torch.int64 if name == "finite_chain" else dtype)
    assert sampler.support.check(draws).all()
    x = draws[:20]
    if name in zoo.CONTINUOUS:
        expected = zoo.law(theta).logpdf(x.cpu())
    else:
        expected = torch.nn.functional.logsigmoid(theta * (2 * zoo.is_higher(name, x) - 1))
    assert sampler.log_prob(x).dtype == dtype
    assert_close(sampler.log_prob(x), expected, atol=2e-6)
    assert_close(sampler.unnormalized_log_prob(x) - sampler.log_normalizer, expected, atol=2e-5)


@pytest.mark.parametrize("name", zoo.CONTINUOUS)
def test_one_draw_each_of_many_targets(name):
    theta = 4 * torch.rand(100, 100) - 2
    zoo.assert_law(name, theta, zoo.ALL[name](theta).sample())


@pytest.mark.parametrize("name", zoo.CONTINUOUS)
def test_neighbouring_slots_are_independent(name):
    levels = zoo.law(0.5).cdf(zoo.ALL[name](torch.tensor(0.5)).sample((DRAWS,)).cpu())
    assert_uniform(levels[-5000:])
    assert_mean((levels[::2] - 0.5) * (levels[1::2] - 0.5), 0)


@every
def test_expand_gives_independent_draws_of_the_right_elements(name):
    theta = thetas()[:, None]
    sampler = zoo.ALL[name](theta).expand([2, 3, 4])
    draws = sampler.sample((3000,))
    assert draws.shape == (3000, 2, 3, 4, *sampler.event_shape)
    assert not torch.equal(draws[:, 0], draws[:, 1])
    zoo.assert_law(name, theta, draws.movedim(3, 1).reshape(-1, 3, 1, *sampler.event_shape))
    assert sampler.log_prob(draws[0, 0, 0, 0]).shape == sampler.log_normalizer.shape == (2, 3, 4)
    assert sampler.run(5).num_proposals.shape == (2, 3, 4)
    with pytest.raises(ValueError, match="broadcast"):
        sampler.expand([2, 5, 4])


@every
def test_empty_shapes(name):
    sampler, empty = zoo.ALL[name](thetas()), zoo.ALL[name](torch.zeros(0))
    event = sampler.event_shape
    assert sampler.sample((0, 2)).shape == (0, 2, 3, *event)
    assert sampler.run(0).samples.shape == (0, 3, *event)
    assert empty.sample((4,)).shape == empty.run(4).samples.shape == (4, 0, *event)
    assert empty.log_prob(empty.sample()).shape == empty.log_normalizer.shape == (0,)


@every
def test_outside_the_support(name):
    theta = thetas(requires_grad=True)
    outside = torch.full(zoo.ALL[name](theta).shape(), -2.0)
    with pytest.raises(ValueError, match="support"):
        zoo.ALL[name](theta).log_prob(outside)
    log_prob = zoo.ALL[name](theta, validate_args=False).log_prob(outside)
    assert (log_prob == -torch.inf).all()
    assert torch.autograd.grad(log_prob.sum(), theta)[0].isfinite().all()


@every
def test_a_generator_leaves_the_global_state_alone(name):
    state = torch.get_rng_state()
    first, second = seeded(zoo.ALL[name](thetas())), seeded(zoo.ALL[name](thetas()))
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(first, second)
    assert not torch.equal(first, seeded(zoo.ALL[name](thetas()), seed=2))


@every
@pytest.mark.parametrize("seed", [torch.manual_seed, pyro.set_rng_seed])
def test_a_global_seed_repeats_a_run(name, seed):
    sampler, draws = zoo.ALL[name](thetas()), []
    for _ in range(2):
        seed(3)
        draws.append(sampler.sample((100,)))
        sampler.sample((20_000,))  # what this sets up must not change the next call
    assert torch.equal(*draws)


@pytest.mark.parametrize("count", [1, 1000, 5000])
def test_what_a_product_keeps_does_not_change_its_draws(count):
    product = rs.Product([Cauchy(0.0, 1.0), Cauchy(30.0, 1.0)])
    first = seeded(product, count=count)
    product.sample((3000,)), product.sample((100_000,))
    assert torch.equal(seeded(product, count=count), first)


def test_two_threads_with_a_proposal_that_takes_no_generator():
    proposal = pyro.distributions.Logistic(0.0, 1.0)
    sampler = rs.Rejection(Normal(0.0, 1.0).log_prob, proposal, 1.0)
    expected, found = [seeded(sampler, seed, 200_000) for seed in range(2)], {}
    state = torch.get_rng_state()
    threads = [
        threading.Thread(target=lambda s=seed: found.update({s: seeded(sampler, s, 200_000)}))
        for seed in range(2)
    ]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    assert all(torch.equal(found[seed], expected[seed]) for seed in range(2))
    assert torch.equal(state, torch.get_rng_state())


def saved(value):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)


COPIES = [lambda value: pickle.loads(pickle.dumps(value)), copy.deepcopy, saved]


@every
@pytest.mark.parametrize("duplicate", COPIES)
def test_samplers_and_runs_can_be_stored(name, duplicate):
    sampler = zoo.ALL[name](thetas(), max_rejections=12345).expand([2, 3])
    size = len(pickle.dumps(sampler))
    run = sampler.run(10)
    sampler.log_prob(run.samples)
    assert len(pickle.dumps(sampler)) <= size + 2000
    twin = duplicate(sampler)
    assert (repr(twin), twin._limits) == (repr(sampler), sampler._limits)
    assert torch.equal(seeded(twin), seeded(sampler))
    assert torch.equal(duplicate(run).expectation(torch.exp), run.expectation(torch.exp))


@pytest.mark.parametrize("duplicate", COPIES)
def test_errors_can_be_stored(duplicate):
    with pytest.raises(rs.BudgetError) as caught:
        rs.Constrained(
            Normal(torch.tensor([0.0, -50.0]), 1.0), zoo.is_positive, max_rejections=999
        ).sample()
    error = duplicate(caught.value)
    assert (str(error), error.elements, error.done.tolist()) == (
        str(caught.value),
        [(1,)],
        [True, False],
    )
    assert duplicate(rs.BoundError("low", [(2,)])).elements == [(2,)]


def test_a_spawned_worker():
    theta = thetas(device="cpu")
    with torch.device("cpu"):
        dataset = zoo.Draws([make(theta) for make in zoo.ALL.values()])
        loader = torch.utils.data.DataLoader(
            dataset, None, num_workers=1, multiprocessing_context="spawn"
        )
        for name, draws in zip(zoo.ALL, loader, strict=True):
            zoo.assert_law(name, theta, draws)


@every
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_no_cache_breaks_a_later_backward_pass(name, mode):
    theta = thetas(requires_grad=True)
    sampler, fresh = zoo.ALL[name](theta), zoo.ALL[name](theta)
    with mode():
        x = sampler.sample((5000,))[:3]
        sampler.log_prob(x), sampler.run(5)
    x = x.clone()
    found, expected = (torch.autograd.grad(s.log_prob(x).sum(), theta)[0] for s in (sampler, fresh))
    assert_close(found, expected)
    assert sampler.sample().shape == sampler.shape()


@every
def test_built_in_inference_mode(name):
    with torch.inference_mode():
        sampler = zoo.ALL[name](thetas())
        inside = sampler.log_prob(seeded(sampler))
    assert_close(sampler.log_prob(seeded(sampler)), inside)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["product", "truncated", "searched", "ising"])
def test_inside_a_compiled_function(name):
    @torch.compile(backend="eager")
    def draw(theta):
        return zoo.ALL[name](theta + 0).sample((20_000,)) + 0

    zoo.assert_law(name, thetas(), draw(thetas()))


@every
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision(name, dtype):
    theta = torch.zeros(2, dtype=dtype)
    sampler = zoo.ALL[name](theta)
    draws = sampler.sample((20_000,))
    assert draws.dtype in (dtype, torch.int64)
    assert sampler.log_prob(draws[:5]).isfinite().all()
    if name in zoo.CONTINUOUS:
        assert_mean(draws, zoo.law(theta).mean())
    else:
        zoo.assert_law(name, theta, draws)


@every
def test_autocast_changes_nothing(name):
    expected = seeded(zoo.ALL[name](thetas()))
    with torch.autocast(torch.get_default_device().type, torch.bfloat16):
        assert torch.equal(seeded(zoo.ALL[name](thetas())), expected)


def test_integer_parameters():
    with pytest.warns(UserWarning, match="integer tensor"):
        product = rs.Product(
            [Normal(torch.tensor([0, 4]), torch.tensor(1)), Cauchy(torch.tensor([0, 4]), 2)]
        )
    assert product.sample().dtype == torch.float32
    assert_mean(
        rs.Truncated(product, torch.tensor([-1, 3]), torch.tensor([1, 5])).sample((9999,)), [0, 4]
    )


@every
def test_repr_is_short(name):
    sampler = zoo.ALL[name](torch.zeros(1000))
    for text in (repr(sampler), repr(sampler.run(1))):
        assert "batch_shape=(1000,)" in text
        assert len(text) < 130


@pytest.mark.parametrize("options", [{"max_rejections": 0}, {"max_seconds": -1.0}])
def test_bad_limits(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        zoo.truncated(thetas(), **options)
