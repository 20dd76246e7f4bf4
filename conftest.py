"""Seeds, the device, and the names that docstring examples use."""

import math
import os
from collections import Counter

import pyro
import pytest
import torch
from hypothesis import HealthCheck, settings

import torch_rs as rs
from torch_rs.engine.memo import forget

collect_ignore = ["tests/stand_in.py"]  # a script, whose import registers a device
os.environ.setdefault("MPLBACKEND", "agg")
_SHARED = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=60, derandomize=True, **_SHARED)
settings.register_profile("long", max_examples=1500, print_blob=False, **_SHARED)
settings.load_profile("quick")

# Costly cases whose code a sibling case also covers. They run with -m slow, or -m "" for all.
SLOW = (
    "test_a_batch_that_is_too_large_for_one_hat_gets_several[200]",
    "test_a_likelihood[binomial-True]",
    "test_a_product_with_a_function[overwritten]",
    "test_a_wrong_rule_gives_right_draws_and_a_warning[model-at setup]",
    "test_bounds_have_gradients[12.0-<lambda>2]",
    "test_calibration_on_random_designs[12-False]",
    "test_each_element_has_its_own_box[in parts]",
    "test_estimated_weights_are_unbiased[5-7]",
    "test_every_continuous_sampler[complement]",
    "test_expectations_have_unbiased_gradients_from_few_draws[ratio]",
    "test_expectations_have_unbiased_gradients_from_few_draws[searched]",
    "test_gibbs_agrees_with_nuts",
    "test_importance[complement]",
    "test_invalid_models_name_their_site[signed_scale-site 'y'.*scale]",
    "test_known_answers[searched-eight schools]",
    "test_known_chains[matrix3]",
    "test_nuts[complement]",
    "test_nuts_agrees_on_the_eight_schools_and_the_autoguide_is_narrow",
    "test_nuts_survives_its_first_steps[unknown]",
    "test_pathwise_gradients_stay_calm_with_many_slow_directions[rising_curve]",
    "test_small_grids[4-4-True-0.45]",
    "test_the_censored_regression_recovers_the_truth",
    "test_the_code_runs[pooling.md]",
    "test_tori[16-0.4-3500-0.565659-225.228847]",
    "test_twenty_frustrated_spins",
    "test_without_a_proof_it_searches_and_warns_once[control flow-factor]",
    "test_without_a_proof_it_searches_and_warns_once[control flow-strips]",
)


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the default device of all tests")
    parser.addoption("--full-sweep", action="store_true", help="all cases of each sweep")
    parser.addoption("--keep-pictures", action="store_true", help="renew the manual's pictures")


def pytest_configure(config):
    torch.set_num_threads(1)
    if config.getoption("--device") != "cpu":
        torch.set_default_device(config.getoption("--device"))


def pytest_itemcollected(item):
    if item.name in SLOW:
        item.add_marker("slow")


@pytest.fixture(autouse=True)
def _fresh_state(doctest_namespace):
    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    forget()
    pyro.enable_validation(True)  # torch.compile turns it off for good
    families = {name: getattr(torch.distributions, name) for name in torch.distributions.__all__}
    doctest_namespace.update(families, math=math, pyro=pyro, rs=rs, torch=torch)


@pytest.fixture
def no_list(monkeypatch):
    """Small models on graphs take the ways of large ones, and can be held against enumeration."""
    monkeypatch.setattr("torch_rs.chains.routes._PER_STATE", math.inf)


@pytest.fixture
def float64():
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(before)


def pytest_terminal_summary(terminalreporter, config):
    """The sweeps' counts."""
    reports = terminalreporter.stats.get("passed", ()) if config.getoption("--full-sweep") else ()
    outcomes = ((r.location[0], v) for r in reports for k, v in r.user_properties if k == "outcome")
    for (path, outcome), count in sorted(Counter(outcomes).items()):
        terminalreporter.write_line(f"{path}: {count} {outcome}")
