import _thread
import math

import pytest
import torch
from scipy import stats
from torch.distributions import Cauchy, Normal, Uniform
from torch.utils._python_dispatch import TorchDispatchMode

import torch_rs as rs
from tests import zoo
from tests.harness import assert_fits, assert_mean
from torch_rs.engine import limits, loop, stage
from torch_rs.engine.random import sparse_positions
from torch_rs.engine.stage import Stage, Status


class HostReads(TorchDispatchMode):
    """Counts the operations that would make a GPU wait."""

    NAMES = (
        "_local_scalar_dense",
        "nonzero",
        "masked_select",
        "repeat_interleave",
        "equal",
        "unique",
    )
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        masked = name.startswith("index") and isinstance(args[1], list | tuple)
        masked = masked and any(i is not None and i.dtype == torch.bool for i in args[1])
        self.count += masked or name.startswith(self.NAMES)
        return func(*args, **(kwargs or {}))


@pytest.fixture
def rounds(monkeypatch):
    seen, original = [], loop.Loop._round
    monkeypatch.setattr(loop.Loop, "_round", lambda *args: (seen.append(1), original(*args))[1])
    return seen


def counting(calls):
    def log_density(x, log_rate):
        calls.append(x.numel())
        return log_rate + 0 * x

    return log_density


@pytest.mark.parametrize("name", zoo.ALL)
def test_host_reads_are_few_and_do_not_grow_with_the_batch(name, rounds):
    sampler = zoo.ALL[name](torch.linspace(-1, 1, 2000))
    sampler.sample()  # a search is setup
    rounds.clear()
    with HostReads() as reads:
        sampler.sample()
    assert reads.count <= 25 * len(rounds) + 60


@pytest.mark.parametrize("rate", [1e-2, 1e-4, 1e-6])
def test_a_straggler_costs_its_own_proposals_in_few_rounds(rate, rounds):
    calls, log_rates = [], torch.zeros(10_000)
    log_rates[7] = math.log(rate)
    rs.Rejection(counting(calls), Uniform(0.0, 1.0), 0.0, args=(log_rates,)).sample((2,))
    assert sum(calls) < 100_000 + 30 / rate
    assert len(rounds) <= 4 + 2 * math.log(1 / rate)


def test_chunks_are_bounded():
    calls = []
    sampler = rs.Rejection(counting(calls), Uniform(0.0, 1.0), 0.0, args=(torch.tensor(-1.0),))
    sampler.sample((3_000_000,))
    assert max(calls) <= loop.chunk_size(torch.get_default_device()) < sum(calls)


@pytest.mark.parametrize("size", [1, 3000])
def test_a_likelihood_of_many_observations_gets_few_points_at_a_time(size):
    calls, data = [], torch.zeros(4000)

    def log_density(x, shift):
        calls.append(x.numel())
        return zoo.log_bell((x - shift)[..., None], data).mean(-1)

    sampler = rs.Rejection(log_density, Normal(0.0, 1.5), 1.4, args=(torch.zeros(size),))
    calls.clear()
    assert_fits(sampler.sample((6000 // size,)), stats.norm.cdf)
    assert max(calls) * len(data) <= 64 * loop.chunk_size(torch.get_default_device())


@pytest.mark.parametrize("size", [1, 100_000])
@pytest.mark.parametrize("closure", [False, True])
def test_a_hopeless_target_costs_the_same_whatever_the_batch(size, closure):
    calls, log_rates = [], torch.full((size,), -math.inf)
    function, args = (
        (lambda x: counting(calls)(x, log_rates), ())
        if closure
        else (counting(calls), (log_rates,))
    )
    sampler = rs.Rejection(function, Uniform(0.0, 1.0), 0.0, args=args, max_rejections=10**6)
    with pytest.raises(rs.BudgetError, match="max_rejections"):
        sampler.sample((3,))
    assert sum(calls) < 2 * 10**6


def test_a_uniform_of_zero_does_not_accept_a_vanishing_probability(monkeypatch):
    monkeypatch.setattr(
        torch, "rand", lambda shape, generator, **options: torch.zeros(shape, **options)
    )
    proposals = stage.Proposals(
        torch.zeros(1, 1), torch.full((1, 1), math.log(1e-36), dtype=torch.float64)
    )
    assert not stage.decide(proposals, None, "", None).any()


@pytest.mark.usefixtures("clock")
def test_a_time_limit_keeps_exact_draws():
    with pytest.raises(rs.BudgetError, match="max_seconds") as caught:
        zoo.ALL["rejection"](torch.tensor(0.0), max_seconds=2.5).sample((10**7,))
    assert_fits(caught.value.samples[caught.value.done], zoo.law(0).cdf)


@pytest.mark.usefixtures("clock")
@pytest.mark.parametrize(
    "make",
    [
        lambda: rs.Fill(rs.Ising.grid(8, 8, 3.0), max_steps=10**9, max_seconds=3),
        lambda: rs.Product.over(Cauchy(torch.randn(100_000), 1.0), max_seconds=3),
        lambda: rs.Rejection(Normal(0.0, 1.0).log_prob, Cauchy(0.0, 1.0), max_seconds=2),
    ],
)
def test_a_time_limit_reaches_into_setup(make):
    with pytest.raises(rs.BudgetError, match="max_seconds"):
        make().sample((10_000,))


def test_ctrl_c_stops_at_the_next_chunk():
    calls = []

    def log_density(x):
        calls.append(1)
        if len(calls) == 20:
            _thread.interrupt_main()
        return x - math.inf

    with pytest.raises(KeyboardInterrupt):
        rs.Rejection(log_density, Uniform(0.0, 1.0), 0.0).sample()
    assert len(calls) <= 21


@pytest.mark.usefixtures("clock")
@pytest.mark.parametrize(
    ("progress", "terminal", "shown"),
    [(True, False, True), (None, True, True), (None, False, False), (False, True, False)],
)
def test_the_progress_bar(progress, terminal, shown, capsys, monkeypatch):
    monkeypatch.setattr(limits, "_has_viewer", lambda: terminal)
    zoo.ALL["rejection"](torch.tensor(0.0), progress=progress).sample((10**7 // 2,))
    assert ("5.00M/5.00M" in capsys.readouterr().err) == shown


def test_sparse_positions_are_independent_coins():
    device, marks = torch.get_default_device(), torch.zeros(4000, 6)
    for row in marks:
        row[sparse_positions(6, 0.3, device, None)] = 1
    assert_mean(torch.cat([marks, marks[:, 1:] * marks[:, :-1]], 1), [0.3] * 6 + [0.09] * 5)


def test_a_round_follows_a_known_rate_and_stays_short_for_a_hopeless_element():
    class Idle(Stage):
        def propose(self, elements, count, generator):
            raise AssertionError

    def second_round(size, tried, accepted):
        status = Status(10**6, size, size * 10**6, torch.device("cpu"), is_new=False)
        status.finish_round(tried, size * tried, accepted, torch.tensor([size - 1]))
        return Idle().tries(status, None)

    assert second_round(1, 4096, 2048) == pytest.approx(2 * 10**6, rel=0.01)
    assert second_round(1, 4096, 20) == 8 * 4096
    assert second_round(2, 10**6, 10**6) == 8 * 10**6  # the first took them all
