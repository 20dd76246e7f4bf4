import pytest
import torch
from torch.utils import backend_registration

from tests import zoo
from tests.processes import python
from torch_rs.engine.device import chunk_size, require_float64


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot make a device in Python",
)
def test_everything_runs_on_a_stand_in_device():
    assert "all on the device" in python("-m", "tests.stand_in")


@pytest.mark.parametrize("name", zoo.ALL)
def test_nothing_lands_on_the_default_device(name):
    theta = torch.tensor([-0.5, 1.0], requires_grad=True)
    with torch.device("meta"):
        sampler = zoo.ALL[name](theta)
        run, draws = sampler.run(5), sampler.sample((5000,))
        (
            sampler.log_prob(run.samples) + run.expectation(lambda x: x.flatten(1).exp())
        ).sum().backward()
    zoo.assert_law(name, theta, draws)
    assert theta.grad.isfinite().all()


def test_an_accelerator_gets_larger_chunks():
    assert chunk_size(torch.device("cuda")) >= 16 * chunk_size(torch.device("cpu"))


def test_a_device_without_float64_is_told_the_route():
    with pytest.raises(ValueError, match=r"parameter\.cpu\(\)"):
        require_float64(torch.device("mps"))
