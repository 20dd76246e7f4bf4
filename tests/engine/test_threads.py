"""Large calls on several threads."""

import _thread
import threading

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.distributions import Cauchy, MultivariateNormal, Normal

import torch_rs as rs
from tests import zoo
from tests.harness import assert_counts, assert_fits, assert_uniform, spin_codes, spin_law
from tests.processes import python
from torch_rs.engine import loop
from torch_rs.engine.random import spawn
from torch_rs.engine.stage import Stage

T = torch.tensor


@pytest.fixture(autouse=True)
def _two_threads():
    if torch.get_default_device().type != "cpu":
        pytest.skip("only a CPU's calls are shared among threads")
    torch.set_num_threads(2)
    yield
    assert torch.get_num_threads() == threads_of_a_new_thread()
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("torch_rs")]
    torch.set_num_threads(1)


def threads_of_a_new_thread():
    found = []
    thread = threading.Thread(target=lambda: found.append(torch.get_num_threads()))
    thread.start()
    thread.join()
    return found[0]


@pytest.fixture
def workers(monkeypatch):
    """The threads that have decided on proposals."""
    seen, accept = set(), Stage.accept

    def watched(*args):
        seen.add(threading.current_thread().name)
        return accept(*args)

    monkeypatch.setattr(Stage, "accept", watched)
    return seen


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def conjugate():
    loc = pyro.sample("loc", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1e-6))
    pyro.sample("x", dist.Normal(loc, 0.1 * scale).to_event(1), obs=torch.zeros(2))


SPREAD = torch.linspace(-1, 1, 400_000, device="cpu")
PAIR = T([[0.0, 0.4], [0.4, 0.0]], device="cpu")
LARGE = {
    "boxes": (
        lambda g: zoo.ALL["strips"](T(0.0)).sample((3_200_000,), generator=g),
        lambda x: assert_fits(x[::16], zoo.law(0).cdf),
    ),
    "targets": (
        lambda g: zoo.ALL["product"](SPREAD).sample(generator=g),
        lambda x: assert_uniform(
            1 - stats.norm.sf((x - SPREAD).numpy()) / stats.norm.cdf(SPREAD.numpy())
        ),
    ),
    "truncated": (
        lambda g: zoo.truncated(T(0.0)).sample((400_000,), generator=g),
        lambda x: assert_fits(x, stats.halfnorm.cdf),
    ),
    "orthant": (
        lambda g: rs.Truncated(MultivariateNormal(torch.zeros(8), torch.eye(8)), 0.0).sample(
            (210_000,), generator=g
        ),
        lambda x: assert_fits(x[:, 3], stats.halfnorm.cdf),
    ),
    "posterior": (
        lambda g: rs.Posterior(conjugate).sample((200_000,), generator=g)["loc"],
        lambda x: assert_fits(x, stats.norm(0, 101**-0.5).cdf),
    ),
    "fill": (
        lambda g: rs.Fill(rs.Ising(torch.block_diag(*[PAIR] * 32))).sample((15_000,), generator=g),
        lambda x: assert_counts(spin_codes(x.reshape(-1, 2)), spin_law(PAIR, [0, 0])),
    ),
}


@pytest.mark.parametrize("name", LARGE)
def test_a_seed_gives_the_same_exact_draws_on_any_number_of_threads(name, workers):
    (draw, check), found, state = LARGE[name], [], torch.get_rng_state()
    for threads in (1, 2, 3):
        torch.set_num_threads(threads)
        found.append(draw(seeded()))
        assert torch.get_num_threads() == threads
        assert any(name.startswith("torch_rs") for name in workers) == (threads > 1)
    assert torch.equal(found[0], found[1])
    assert torch.equal(found[0], found[2])
    assert torch.equal(state, torch.get_rng_state())
    check(found[2])


def test_blocks_and_calls_have_streams_of_their_own():
    sampler, generator = zoo.truncated(T(0.0, dtype=torch.float64)), seeded()
    draws = torch.cat([sampler.sample((300_000,), generator=generator) for _ in range(2)])
    assert len(draws.unique()) == len(draws)


def test_the_global_seed_repeats_a_call_also_in_inference_mode():
    torch.manual_seed(1)
    first = LARGE["truncated"][0](None)
    torch.manual_seed(1)
    with torch.inference_mode():
        assert torch.equal(first, LARGE["truncated"][0](None))


def test_a_record_is_the_same_on_any_number_of_threads():
    runs = []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        runs.append(zoo.ALL["factor"](T(0.0)).run(400_000, generator=seeded()))
    assert torch.equal(runs[0].proposals, runs[1].proposals)
    assert torch.equal(runs[0].accepted, runs[1].accepted)


def test_a_spawned_state_is_wholly_new():
    parent = seeded()
    first, second = (spawn(parent) for _ in range(2))
    words = (first.get_state() != second.get_state()).view(-1, 8).any(1)
    assert words.sum() == 624
    assert_uniform(torch.cat([torch.rand(700, generator=spawn(parent)) for _ in range(150)]))


def test_small_calls_stay_on_the_callers_thread(workers):
    zoo.ALL["product"](SPREAD[:1000]).sample((10,))
    assert workers == {threading.current_thread().name}


def test_a_users_code_stays_on_the_callers_thread():
    seen = set()

    def noted(value):
        seen.add(threading.get_ident())
        return value

    class Bell(Normal):
        def log_prob(self, value):
            return super().log_prob(noted(value))

    class Spins(rs.Ising):
        def select(self, elements):
            return super().select(noted(elements))

    normal = Normal(0.0, 1.0)
    for sampler in (
        rs.Rejection(lambda x: -noted(x).square() / 2, normal, 0.92),
        rs.Constrained(normal, lambda x: noted(x) > 0),
        rs.Product([normal, rs.Factor(Bell(0.0, 2.0), mode=0.0)], method="factor"),
        rs.Product([normal, Bell(0.0, 2.0)]),
        rs.Product([normal, rs.Likelihood(lambda x: Cauchy(noted(x), 1.0), [0.0, 1.0])]),
    ):
        sampler.sample((1_200_000,))
    rs.Fill(Spins(torch.zeros(64, 64))).sample((15_000,))
    assert seen == {threading.get_ident()}


@pytest.mark.usefixtures("clock")
@pytest.mark.parametrize("name", ["truncated", "factor"])
def test_a_time_limit_keeps_exact_draws(name):
    with pytest.raises(rs.BudgetError, match="max_seconds") as caught:
        zoo.ALL[name](T(0.0), max_seconds=3.5).sample((10**7,))
    samples, done = caught.value.samples, caught.value.done
    assert torch.equal(samples.isnan(), ~done)
    assert_fits(samples[done], zoo.law(0).cdf)


def test_a_fault_on_a_worker_names_its_element():
    loc = torch.zeros(400_000, dtype=torch.float64)
    loc[300_000] = 1e9
    with pytest.raises(ValueError, match=r"\(300000,\)"):
        rs.Product([Normal(loc, 1.0), dist.Gamma(2.0, 1 + loc)], method="strips").sample()


def test_ctrl_c_stops_the_workers(monkeypatch):
    stored, store = [], loop.Loop._store

    def interrupted(*args):
        stored.append(1)
        if len(stored) == 3:
            _thread.interrupt_main()
        return store(*args)

    monkeypatch.setattr(loop.Loop, "_store", interrupted)
    with pytest.raises(KeyboardInterrupt):
        zoo.truncated(T(0.0)).sample((10**8,))
    assert len(stored) <= 4
    assert torch.get_num_threads() == 2


def test_one_progress_bar_counts_all_draws(capsys):
    zoo.ALL["factor"](T(0.0), progress=True).sample((10**6,))
    shown = capsys.readouterr().err
    assert "1.00M/1.00M" in shown
    assert shown.count("\n") == 1


def test_two_callers_at_once():
    draw, found = LARGE["truncated"][0], {}
    callers = [
        threading.Thread(target=lambda seed=seed: found.update({seed: draw(seeded(seed))}))
        for seed in range(2)
    ]
    for caller in callers:
        caller.start()
    for caller in callers:
        caller.join()
    assert all(torch.equal(found[seed], draw(seeded(seed))) for seed in range(2))


FORKED = """
import torch, torch_rs as rs
torch.set_num_threads(2)
sampler = rs.Truncated(torch.distributions.Normal(0.0, 1.0), 0.0)
def draw(seed):
    return sampler.sample((400_000,), generator=torch.Generator().manual_seed(seed))
expected = [draw(seed) for seed in range(2)]
loader = torch.utils.data.DataLoader(
    range(2), None, num_workers=1, collate_fn=draw, multiprocessing_context="fork", timeout=60
)
print(all(map(torch.equal, expected, loader)))
"""


def test_a_forked_loader_after_a_threaded_call():
    assert python("-c", FORKED).strip() == "True"
