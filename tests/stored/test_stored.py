"""What users stored must open in every later release.

Never rewrite a file here. A new format adds one: `python -m tests.stored.test_stored NAME`.
"""

import pickle
import sys
from pathlib import Path

import pytest
import torch
from torch.distributions import Cauchy, Normal

import torch_rs as rs
from tests import zoo
from tests.harness import assert_close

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
        for sampler, run, log_prob, expectation in pickle.loads(
            (FOLDER / f"{name}.pickle").read_bytes()
        ):
            assert sampler.sample((3,)).shape == run.samples.shape
            assert_close(sampler.log_prob(run.samples), log_prob)
            assert_close(run.expectation(torch.exp), expectation)


if __name__ == "__main__":
    with (FOLDER / f"{sys.argv[1]}.pickle").open("xb") as file:
        pickle.dump(specimens(), file)
