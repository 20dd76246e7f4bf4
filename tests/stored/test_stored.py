"""What users stored must open in every later release.

Never rewrite a file here. A new format adds its own: `python -m tests.stored.test_stored NAME`,
with the release that is to write them on the path.
"""

import importlib
import math
import pickle
import sys
from pathlib import Path

import pyro
import pytest
import torch
from torch.distributions import Cauchy, Normal, constraints

import torch_rs as rs
from tests import zoo
from tests.harness import assert_close, assert_mean

FOLDER = Path(__file__).parent


def specimens():
    theta = torch.tensor([-0.5, 1.0])
    samplers = [make(theta, max_seconds=99.0) for make in zoo.ALL.values()]
    samplers.append(rs.Product.over(rs.Factor(Cauchy(theta, 1.0), mode=theta)).expand([3]))
    samplers.append(rs.Product([Normal(0.0, 1.0)] * 2, method="factor", mixture_weights=[1, 3]))
    samplers.append(rs.AcceptanceComplement.almost_flat(zoo.log_level, 0.5))
    samplers.append(rs.Fill(rs.Ising.grid(2, 3, 0.2, theta, periodic=True), initial_steps=9))
    runs = [sampler.run(3) for sampler in samplers]
    return [
        (s, run, s.log_prob(run.samples), run.expectation(torch.exp))
        for s, run in zip(samplers, runs, strict=True)
    ]


@pytest.mark.parametrize("name", ["format-1"])
def test_stored_samplers_and_runs_open(name):
    with torch.device("cpu"):
        stored = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
        assert stored
        for sampler, run, log_prob, expectation in stored:
            assert sampler.sample((3,)).shape == run.samples.shape
            assert_close(sampler.log_prob(run.samples), log_prob)
            assert_close(run.expectation(torch.exp), expectation)


def other_classes():
    """The public classes that are no samplers."""
    factor = rs.Factor(Cauchy(0.0, 1.0), mode=0.0, log_sup=-1.0)
    return [
        rs.Chain(),
        rs.Ising(torch.eye(3) - 1, torch.ones(3)),
        rs.Ising.grid(2, 2, 0.3),
        rs.FiniteChain(torch.tensor([[0.0, 1.0], [0.5, 0.5]])),
        factor,
        rs.Product([factor, Normal(0.0, 1.0)]).diagnose(),
        rs.BoundError("low", [(2,)]),
        rs.BudgetError("slow", [(1,)], torch.ones(2), torch.tensor([True, False])),
        rs.Sampler,
    ]


def counts(x):
    return pyro.distributions.Poisson(x.exp())


def location(y, scale=1.0):
    mean = pyro.sample("mean", pyro.distributions.Normal(0.0, 1.0))
    pyro.sample("y", pyro.distributions.Normal(mean, scale), obs=y)


def models():
    """The classes that release 0ab1345 added."""
    posterior = rs.Posterior(
        location, (torch.tensor([1.0, 3.0]),), {"scale": 2.0}, max_seconds=99.0
    )
    product = rs.Product([Normal(0.0, 2.0), rs.Likelihood(counts, [5, 9, 7, 4, 11, 6])])
    normal = torch.distributions.MultivariateNormal(torch.zeros(3), torch.eye(3))
    ordered = rs.Truncated(normal, low=0.0, matrix=torch.eye(3).diff(dim=0))
    run = posterior.run(50)
    return posterior, product, ordered, run, run.expectation(lambda draws: draws["mean"])


def test_stored_posteriors_likelihoods_and_boxes_open():
    with torch.device("cpu"):
        stored = pickle.loads((FOLDER / "format-1-models.pickle").read_bytes())
        posterior, product, ordered, run, expectation = stored
        assert_mean(posterior.sample((10_000,))["mean"], 2 / 3)
        assert_close(product.log_normalizer, -16.673617)
        assert_close(ordered.log_normalizer.exp(), 1 / 6, 1e-3)
        assert run.samples["mean"].shape == (50,)
        assert_close(run.expectation(lambda draws: draws["mean"]), expectation)


def doubled(y):
    mean = pyro.sample("mean", pyro.distributions.Normal(0.0, 1.0))
    pyro.sample("y", pyro.distributions.Normal(mean, 1.0), obs=y)
    pyro.deterministic("twice", 2 * mean)


def workflow():
    """A batch of data sets, a run with a deterministic site, a summary and a kernel."""
    fits = rs.Posterior(doubled, (torch.tensor([1.0, 3.0]),), in_dims=0)
    kernel = rs.ExactKernel(doubled, max_seconds=99.0)
    kernel.setup(0, torch.tensor(4.0))
    return fits, fits.run(50), fits.summary(), kernel


def test_stored_batches_summaries_and_kernels_open():
    with torch.device("cpu"):
        fits, run, table, kernel = pickle.loads((FOLDER / "format-1-workflow.pickle").read_bytes())
        assert_mean(fits.sample((10_000,))["mean"], [0.5, 1.5])
        assert_close(run.expectation(lambda d: d["twice"]), 2 * run.samples["mean"].mean(0))
        assert_close(table["twice"]["mean"], [1, 3], atol=0.1)
        assert_mean(kernel.posterior.sample((10_000,))["mean"], 2)


def graphs():
    ring, fields = torch.eye(4).roll(1, 0) + torch.eye(4).roll(-1, 0), torch.arange(3.0)
    chains = [rs.Potts(ring, 3, fields), rs.Potts.grid(2, 2, 1.0, 3, fields=fields)]
    return [rs.Fill(own) for own in (*chains, rs.HardCore(ring, 2.0), rs.HardCore.grid(2, 2, 2.0))]


def test_stored_potts_and_hard_core_models_open():
    with torch.device("cpu"):
        stored = pickle.loads((FOLDER / "format-1-graphs.pickle").read_bytes())
        for old, new in zip(stored, graphs(), strict=True):
            assert old.sample().shape == new.event_shape
            assert_close(old.log_normalizer, new.log_normalizer)


def supports():
    """Each kind of constraint that a param store may hold, with a point inside and one outside."""
    normal = torch.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2))
    shares = torch.distributions.TransformedDistribution(
        torch.distributions.Dirichlet(torch.ones(2)), torch.distributions.AffineTransform(0.0, 2.0)
    )
    samplers = [
        rs.Truncated(Normal(0.0, 1.0), torch.tensor([-math.inf, 0.0]), 2.0),
        rs.Truncated(normal, low=0.0, matrix=torch.tensor([[0.0, 1.0]])),
        rs.Constrained(Normal(0.0, 1.0), zoo.is_positive),
        rs.Constrained(shares, constraints.independent(constraints.positive, 1)),
        rs.Fill(rs.Ising(torch.zeros(2, 2))),
    ]
    return rs.Sampler, [sampler.support for sampler in samplers]


def test_stored_supports_open():
    transform = torch.distributions.ExpTransform()
    if transform.inv is not transform._inv:
        pytest.skip("this torch cannot read a transform that a later torch has stored")
    with torch.device("cpu"):
        base, stored = pickle.loads((FOLDER / "format-1-supports.pickle").read_bytes())
        assert base is rs.Sampler
        for old, new in zip(stored, supports()[1], strict=True):
            assert (type(old), old.event_dim) == (type(new), new.event_dim)
            assert old.check(torch.ones(2)).all()
            assert not old.check(torch.tensor([3.0, -2.0])).all()


def fill_param_store():
    bounds = rs.Truncated(Normal(0.0, 1.0), torch.tensor([-math.inf, 0.0]), 2.0).support
    satisfying = type(rs.Constrained(Normal(0.0, 1.0), zoo.is_positive).support)
    pyro.param("bounded", torch.tensor([-3.0, 1.0]), bounds)
    pyro.param("satisfying", torch.tensor(0.5), satisfying(constraints.real, zoo.is_positive))


@pytest.mark.parametrize("name", ["format-1"])
def test_every_other_public_class_opens(name):
    with torch.device("cpu"):
        stored = pickle.loads((FOLDER / f"{name}-classes.pickle").read_bytes())
        for old, new in zip(stored, other_classes(), strict=True):
            assert (type(old), repr(old)) == (type(new), repr(new))
        for chain in stored[1:4]:
            assert rs.Fill(chain).sample((2,)).shape == (2, *chain.event_shape)
        assert (stored[6].elements, stored[7].done.tolist()) == ([(2,)], [True, False])


@pytest.mark.parametrize("name", ["format-1"])
def test_a_stored_param_store_opens(name):
    store = pyro.get_param_store()
    with torch.device("cpu"):
        store.load(FOLDER / f"{name}-params.pt")
        assert_close(store["bounded"], [-3, 1])
        assert_close(store["satisfying"], 0.5)
        for constraint in store.get_state()["constraints"].values():
            assert constraint.check(torch.tensor([1.0, -1.0])).tolist() == [True, False]


def test_moved_classes_are_importable_from_their_old_modules():
    assert importlib.import_module("torch_rs.distributions.sampler").Sampler is rs.Sampler
    assert rs.distributions.support.Bounds.__name__ == "Bounds"


if __name__ == "__main__":
    makers = {"": specimens, "-classes": other_classes, "-models": models, "-supports": supports}
    makers |= {"-workflow": workflow, "-graphs": graphs}
    for suffix, make in makers.items():
        if not (path := FOLDER / f"{sys.argv[1]}{suffix}.pickle").exists():
            path.write_bytes(pickle.dumps(make()))
    if not (path := FOLDER / f"{sys.argv[1]}-params.pt").exists():
        fill_param_store()
        pyro.get_param_store().save(path)
