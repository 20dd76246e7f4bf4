"""Each method is chosen where it should be, and the planner goes by the costs that they state."""

import math

import pyro
import pyro.distributions as pd
import pytest
import torch

import torch_rs as rs
from tests.methods.problems import problem, two_bells
from torch_rs.errors import Fault
from torch_rs.methods import planner
from torch_rs.methods.method import Job, Method
from torch_rs.methods.planner import METHODS, Planner

T = torch.tensor


def of_product(*factors, **options):
    return rs.Product(factors, **options)._cache().planner


def of_model(scale, dimension=1):
    def model():
        x = pyro.sample("x", pd.Normal(torch.zeros(dimension), 1.0))
        pyro.sample("y", pd.Normal(x.sum() + 1e-9 * x.pow(3).sum().tanh(), scale), obs=T(0.5))

    return rs.Posterior(model)._kept._joint.parts[0].planner


def plane():
    return pd.MultivariateNormal(torch.zeros(2), torch.eye(2))


CASES = {
    "the family's own sampler": lambda: (of_product(pd.Normal(0.0, 1.0), pd.Normal(1.0, 1.0)), 9),
    "the inverse cdf": lambda: (rs.Truncated(pd.Gumbel(0.0, 1.0), 1.0)._cache().planner, 9),
    "minimax tilting": lambda: (rs.Truncated(plane(), 3.0)._cache().planner, 9),
    "the best factor": lambda: (of_product(pd.Normal(0.0, 1.0), pd.Cauchy(1.0, 1.0)), 9),
    "strips": lambda: (of_product(pd.Normal(0.0, 1.0), pd.Cauchy(1.0, 1.0)), 10**6),
    "two tangents": lambda: (of_product(pd.Normal(0.0, 1.0), lambda x: -x.exp()), 9),
    "the prior": lambda: (of_model(2.0), 9),
    "planes on boxes": lambda: (of_model(0.3), 10**6),
    "the prior, at a low rate": lambda: (of_model(0.01, 25), 9),
    "a fitted proposal": lambda: (of_model(1e-6, 25), 9),
    "the paper's method": lambda: (
        of_product(pd.Normal(0.0, 1.0), pd.Cauchy(1.0, 1.0), method="factor"),
        10**6,
    ),
}


def test_every_method_has_a_case():
    assert sorted(method.name for method in METHODS) == sorted(CASES)


@pytest.mark.filterwarnings("ignore:.*no proved bound")
@pytest.mark.parametrize("name", CASES)
def test_a_method_is_chosen_in_its_case(name, monkeypatch):
    own, count = CASES[name]()
    made = {}
    for method in own.methods:
        monkeypatch.setattr(
            method, "stage", lambda job, m=method, f=method.stage: made.setdefault(m.name, f(job))
        )
    assert own.stage(Job(count, 1)) is made[name]
    assert own.exactness() == ("searched" if name == "a fitted proposal" else "proved")


@pytest.fixture
def planned(monkeypatch):
    """Plans among made-up methods, each `(name, least cost, cost or None or a fault, traits)`."""

    def plan(*specifications, otherwise=math.inf):
        tried = []

        def make(name, least, outcome, traits=()):
            def stage(self, job):
                tried.append(name)
                if isinstance(outcome, Fault):
                    raise outcome
                return None if outcome is None else name

            members = {"name": name, "stage": stage, **dict.fromkeys(traits, True)}
            members["applies"] = staticmethod(lambda problem: True)
            members["serves"] = lambda self, job: outcome is not None
            members.update(least_cost=lambda self, job: least, cost=lambda self, *_: outcome)
            return type(name, (Method,), members)

        monkeypatch.setattr(planner, "METHODS", [make(*own) for own in specifications])
        return Planner(problem(two_bells, 1)).stage(Job(1, 1), otherwise), "".join(tried)

    return plan


def test_it_sets_up_only_what_might_cost_less(planned):
    assert planned(("c", 9, 9), ("b", 2, 7), ("a", 1, 5)) == ("a", "ab")
    assert planned(("a", 1, 50), ("b", 2, None), ("c", 9, 9)) == ("c", "abc")
    assert planned(("a", 1, 1), ("b", 1, 1)) == ("a", "a")
    assert planned(("a", 10, 10), otherwise=5) == (None, "")


def test_no_saving_buys_a_search_where_a_proof_would_serve(planned):
    assert planned(("a", 99, 99), ("s", 0, 0, ["searches"])) == ("a", "a")
    assert planned(("a", 99, None), ("s", 0, 0, ["searches"])) == ("s", "s")


def test_a_fault_stands_unless_a_method_without_a_hat_serves(planned):
    fault = Fault(ValueError, "has mass too far out", "")
    assert planned(("a", 1, 9), ("b", 2, fault)) == ("a", "ab")
    assert planned(("a", 1, fault), ("b", 2, 2), ("c", 3, 3, ["reaches_any_tail"])) == ("c", "ac")
    with pytest.raises(Fault, match="too far out"):
        planned(("a", 1, fault), ("b", 2, 2))


def test_earlier_calls_change_no_later_one():
    def draws(*counts):
        posterior = rs.Posterior(
            lambda: pyro.sample(
                "y", pd.Normal(pyro.sample("x", pd.Normal(0.0, 1.0)), 1.0), obs=T(1.0)
            )
        )
        seeded = (torch.Generator(T(0).device).manual_seed(1) for _ in counts)
        return [posterior.sample(n, generator=g)["x"] for n, g in zip(counts, seeded, strict=True)]

    assert all(map(torch.equal, draws(5, 300_000), draws(300_000, 5)[::-1]))
