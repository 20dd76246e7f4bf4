"""Seeds, the device, and the names that docstring examples use."""

import math
import os

import pyro
import pytest
import torch
from hypothesis import HealthCheck, settings

import torch_rs as rs

collect_ignore = ["tests/stand_in.py"]  # a script, whose import registers a device
os.environ.setdefault("MPLBACKEND", "agg")
_SHARED = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=60, derandomize=True, **_SHARED)
settings.register_profile("long", max_examples=1500, print_blob=False, **_SHARED)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the default device of all tests")
    parser.addoption("--full-sweep", action="store_true", help="every class under every wrapper")
    parser.addoption("--keep-pictures", action="store_true", help="renew the manual's pictures")


def pytest_configure(config):
    torch.set_num_threads(1)
    if config.getoption("--device") != "cpu":
        torch.set_default_device(config.getoption("--device"))


@pytest.fixture(autouse=True)
def _fresh_state(doctest_namespace):
    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    pyro.enable_validation(True)  # torch.compile turns it off for good
    families = {name: getattr(torch.distributions, name) for name in torch.distributions.__all__}
    doctest_namespace.update(families, math=math, pyro=pyro, rs=rs, torch=torch)
