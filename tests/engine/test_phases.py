"""The time limit, the bar and an interrupt hold in every phase of a call."""

import sys
import threading

import pyro
import pyro.distributions as pd
import pytest
import torch
from pyro.poutine import runtime
from torch.utils import _python_dispatch

import torch_rs as rs
from tests.harness import assert_mean
from torch_rs.engine import limits

T = torch.tensor


def model(y):
    mean = pyro.sample("mean", pd.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", pd.Cauchy(mean, 1.0), obs=y)


def posterior(**options):
    return rs.Posterior(model, (T([1.0, 3.0]),), **options)


def product(**options):
    likelihood = rs.Likelihood(lambda x: pd.Poisson(x.exp()), [5, 9, 7])
    return rs.Product([pd.Normal(0.0, 2.0), likelihood], **options)


def vector(**options):
    return rs.Product(
        [pd.MultivariateStudentT(3.0, T([k, 0.0]), torch.eye(2)) for k in (0, 1)], **options
    )


def box(**options):
    return rs.Truncated(pd.MultivariateNormal(torch.zeros(9), torch.eye(9) + 1), 1.0, **options)


def cubic(**options):
    return rs.Rejection(lambda x: -(x.abs() ** 3), pd.Cauchy(0.0, 1.0), 2.0, **options)


PHASES = {
    "evidence": (posterior, lambda s: s.log_evidence),
    "label": (posterior, lambda s: s.exactness),
    "normaliser": (product, lambda s: s.log_normalizer),
    "mean": (product, lambda s: s.mean),
    "density without validation": (
        lambda **o: product(validate_args=False, **o),
        lambda s: s.log_prob(T(1.0)),
    ),
    "thin tail": (product, lambda s: s.log_cdf(T(-3.0))),
    "estimated normaliser": (vector, lambda s: s.log_normalizer),
    "box": (box, lambda s: s.log_normalizer),
    "function": (cubic, lambda s: s.log_normalizer),
    "many densities": (product, lambda s: s.unnormalized_log_prob(torch.zeros(2_000_000))),
    "enumeration": (
        lambda **o: rs.Fill(rs.Ising.grid(4, 5, torch.rand(40) / 4), **o),
        lambda s: s.log_normalizer,
    ),
    "annealing": (lambda **o: rs.Fill(rs.Ising.grid(6, 6, 0.2), **o), lambda s: s.log_normalizer),
}


@pytest.fixture
def tick(monkeypatch):
    """Once it is called, each look at the clock takes a second."""
    now = [0.0, 0.0]

    def monotonic():
        now[0] += now[1]
        return now[0]

    monkeypatch.setattr(limits, "time", type("Time", (), {"monotonic": staticmethod(monotonic)}))
    return lambda: now.__setitem__(1, 1.0)


@pytest.mark.parametrize("phase", PHASES)
def test_a_time_limit_ends_each_phase(phase, tick):
    make, call = PHASES[phase]
    sampler = make(max_seconds=1.5)
    tick()
    with pytest.raises(rs.BudgetError, match=r"did not finish in 1\.5 s"):
        call(sampler)


@pytest.mark.parametrize("make", [posterior, product])
def test_a_time_limit_ends_a_constructor(make, tick):
    tick()
    with pytest.raises(rs.BudgetError, match="went into the setup"):
        make(max_seconds=2.5)


@pytest.mark.parametrize("call", ["sample", "run"])
def test_a_new_setup_and_its_draws_share_one_limit(call, tick):
    def changed(limit):
        y = T([1.0, 3.0])
        sampler = rs.Posterior(model, (y,), max_seconds=limit)
        y += 1
        return sampler, limits.time.monotonic()

    tick()
    sampler, start = changed(1e9)
    sampler.sample(3_000_000)
    limit = limits.time.monotonic() - start - 10.5  # enough for the setup, or for the draws
    sampler, start = changed(limit)
    with pytest.raises(rs.BudgetError, match=f"{limit} s") as caught:
        getattr(sampler, call)(3_000_000)
    assert limits.time.monotonic() - start < limit + 6
    assert caught.value.samples["mean"][caught.value.done].isfinite().all()
    assert caught.value.done.any()


def test_very_many_quantiles_are_taken_in_parts(tick):
    mean = T([0.0, 1.0], dtype=torch.float64, requires_grad=True)
    sampler = rs.Truncated(pd.Normal(mean, 1.0), 0.5, max_seconds=1.5)
    levels = torch.linspace(0.01, 0.99, 2**20 + 2**19, dtype=torch.float64)[:, None]
    x = sampler.icdf(levels)
    cut = torch.special.ndtr(0.5 - mean)
    expected = mean + torch.special.ndtri(cut + levels * (1 - cut))
    torch.testing.assert_close(x, expected)
    torch.testing.assert_close(*(torch.autograd.grad(y.mean(), mean)[0] for y in (x, expected)))
    tick()
    with pytest.raises(rs.BudgetError, match="went into icdf"):
        sampler.icdf(levels)


def test_an_outer_limit_holds_inside_another_sampler(tick):
    hopeless = rs.Constrained(pd.Normal(-50.0, 1.0), lambda x: x > 0, validate_args=False)
    outer = rs.Constrained(cubic(), lambda x: x > -1, max_seconds=30.5)
    tick()
    with pytest.raises(rs.BudgetError, match=r"30\.5 s") as caught:
        outer.sample((10**7,))
    assert caught.value.done.any()
    assert (caught.value.samples[caught.value.done] > -1).all()
    with pytest.raises(rs.BudgetError, match=r"3\.5 s"):
        rs.Constrained(hopeless, lambda x: x > 1, max_seconds=3.5).sample()


def test_the_bar_names_a_phase_without_draws(tick, capsys):
    sampler = posterior(progress=True)
    tick()
    assert sampler.log_evidence.isfinite()
    assert "log_evidence" in capsys.readouterr().err


def global_state():
    flags = [v for name, v in vars(_python_dispatch).items() if name.startswith("_is_in_")]
    return (
        torch._C._len_torch_function_stack(),
        torch._C._len_torch_dispatch_stack(),
        torch._C._functorch.get_dynamic_layer_stack_depth(),
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        flags,
        list(runtime._PYRO_STACK),
        list(runtime._DIM_ALLOCATOR._stack),
        limits.current_call(),
        limits.active_watch(),
    )


def interrupted(action, at):
    """At the `at`th entry to, or exit from, a function that enters or leaves a context."""
    count = 0

    def profile(frame, event, _):
        nonlocal count
        if event in ("call", "return") and frame.f_code.co_name in ("__enter__", "__exit__"):
            count += 1
            if count == at:
                raise KeyboardInterrupt

    sys.setprofile(profile)
    try:
        action()
    except KeyboardInterrupt:
        pass
    finally:
        sys.setprofile(None)
    return count


@pytest.mark.parametrize("make", [posterior, product])
def test_an_interrupt_leaves_the_global_state_as_it_was(make, request):
    before = global_state()
    total = interrupted(lambda: make().sample(), at=-1)
    places = range(1, total + 1, 1 if request.config.getoption("--full-sweep") else total // 40 | 1)
    assert len(places) >= 30
    for at in places:
        interrupted(lambda: make().sample(), at)
        assert global_state() == before, at
    with pytest.raises(ValueError, match="scale"):
        pd.Normal(0.0, -1.0)


def test_two_threads_set_up_at_once():
    before, draws = global_state(), {}

    def work(centre):
        for _ in range(3):
            product().sample()
            y = T([centre] * 2)
            draws[centre] = rs.Posterior(model, (y,)).sample((2000,))["mean"]

    threads = [threading.Thread(target=work, args=(centre,)) for centre in (1.0, -1.0)]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        [thread.start() for thread in threads]
        [thread.join() for thread in threads]
    finally:
        sys.setswitchinterval(interval)
    assert global_state() == before
    assert_mean(draws[1.0] + draws[-1.0], 0)
    assert draws[1.0].mean() > 0.5
