"""`Chain.check` passes right chains, and names the method that is wrong in others."""

import math

import pytest
import torch
from torch.distributions import constraints

import torch_rs as rs
from torch_rs.chains import checks


@pytest.fixture(autouse=True)
def _fewer_copies(monkeypatch):
    monkeypatch.setattr(checks, "_MOST", 10_000)


class Ring(rs.Chain):
    """Four spins of 0 or 1 that like to agree, one after the other. Its cover is two bounds."""

    order, coupling = (3, 2, 1, 0), 0.8
    support = constraints.independent(constraints.boolean, 1)

    def chance(self, state, site):
        return (2 * self.coupling * (state[:, site - 1] + state[:, site - 3] - 1)).sigmoid()

    def put(self, state, site, noise):
        state = state.clone()
        state[:, site] = noise < self.chance(state, site)
        return state

    def start(self, count):
        return torch.zeros(count, 4)

    def step(self, state, generator):
        for site in range(4):
            state = self.put(state, site, torch.rand(len(state), generator=generator))
        return state

    def everywhere(self, state):
        return torch.zeros_like(state), torch.ones_like(state)

    def noise(self, chance, new, generator):
        share = torch.rand(len(new), generator=generator)
        return torch.where(new == 1, share * chance, chance + share * (1 - chance))

    def step_back(self, cover, later, earlier, generator):
        for site in self.order:
            noise = self.noise(self.chance(later, site), earlier[:, site], generator)
            later, *cover = (self.put(own, site, noise) for own in (later, *cover))
        return cover

    def coalesced(self, cover):
        return (cover[0] == cover[1]).all(1)

    def log_density(self, value):
        return 0.8 * (value == value.roll(1, -1)).sum(-1)

    def log_normalizer(self):
        return torch.tensor(math.log((math.exp(0.8) + 1) ** 4 + (math.exp(0.8) - 1) ** 4))


class Opaque(Ring):
    """Its cover is a value and a mask of the undecided, which looks like two bounds."""

    def step_back(self, cover, *path):
        low, high = super().step_back((cover[0], cover[0] + cover[1]), *path)
        return low, high - low

    def coalesced(self, cover):
        return cover[1].sum(1) == 0


class Gaussian(rs.Chain):
    """Half of the time it draws anew."""

    def start(self, count):
        return torch.zeros(count, 2)

    def step(self, state, generator):
        anew = torch.rand(len(state), 1, generator=generator) < 0.5
        return torch.where(anew, torch.randn(state.shape, generator=generator), state)

    def everywhere(self, state):
        return state[:, 0] != state[:, 0]

    def step_back(self, cover, later, earlier, generator):
        return cover | (later != earlier).any(1)

    def coalesced(self, cover):
        return cover

    def log_density(self, value):
        return -value.square().sum(-1) / 2


@pytest.mark.parametrize(
    "make",
    [
        Ring,
        Opaque,
        Gaussian,
        lambda: rs.Ising.grid(2, 3, torch.tensor([0.2, -0.2]), 0.1, periodic=True),
        lambda: rs.Potts.grid(2, 2, 0.4, 3),
        lambda: rs.HardCore.grid(2, 3, 0.7),
        lambda: rs.FiniteChain(torch.rand(4, 4).softmax(1)),
    ],
)
def test_right_chains_pass_and_spare_the_global_generator(make):
    chain, state = make(), torch.get_rng_state()
    chain.check()
    assert torch.get_rng_state().equal(state)


def ignores_the_path(self, chance, new, generator):
    return torch.rand(len(new), generator=generator)


def overwrites(self, state, generator):
    return state.copy_(Ring.step(self, state, generator))


@pytest.mark.parametrize(
    ("base", "change", "message"),
    [
        (Ring, {"noise": ignores_the_path}, "step_back is at fault: the cover.*loses the path"),
        (Opaque, {"noise": ignores_the_path}, "step_back is at fault: it is not the reversal"),
        (Ring, {"order": (0, 1, 2, 3)}, "step_back is at fault: it is not the reversal"),
        (Ring, {"coalesced": lambda _, c: c[0][:, 0] == c[1][:, 0]}, "until coalesced is true"),
        (Ring, {"coupling": 0.6}, "step or log_density is at fault"),
        (Ring, {"log_density": lambda s, x: Ring.log_density(s, x) + x[..., 1]}, "coordinate 1"),
        (Gaussian, {"log_density": lambda _, x: -x.square().sum(-1)}, "step or log_density"),
        (Ring, {"log_normalizer": lambda s: Ring.log_normalizer(s) + 0.3}, "log_normalizer is at"),
        (Ring, {"step": overwrites}, "step is at fault: it overwrites"),
        (Ring, {"step": lambda s, x, _: Ring.step(s, x, None)}, "a seed does not repeat it"),
        (Ring, {"start": lambda _, n: torch.rand(n, 4).round()}, "start is at fault"),
        (Ring, {"coalesced": lambda _, c: c[0] == c[1]}, "one boolean for each copy"),
        (Gaussian, {"step_back": lambda _, cover, *rest: cover}, "true for only 0% of the paths"),
    ],
)
def test_wrong_chains_are_caught(base, change, message):
    with pytest.raises(ValueError, match=message):
        type("Wrong", (base,), change)().check()


@pytest.mark.slow
def test_no_seed_raises_a_false_alarm():
    for seed in range(50):
        Ring().check(generator=torch.Generator().manual_seed(seed))
