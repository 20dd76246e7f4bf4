import pytest
import torch

from tests.processes import python
from torch_rs.engine.device import chunk_size, require_float64


def test_everything_runs_on_a_stand_in_device():
    assert "all on the device" in python("-m", "tests.stand_in")


def test_an_accelerator_gets_larger_chunks():
    assert chunk_size(torch.device("cuda")) >= 16 * chunk_size(torch.device("cpu"))


def test_a_device_without_float64_is_told_the_route():
    with pytest.raises(ValueError, match=r"parameter\.cpu\(\)"):
        require_float64(torch.device("mps"))
