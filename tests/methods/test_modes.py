import math

import pytest
import torch

from tests.harness import assert_close, double
from tests.methods.problems import bell, problem, regression
from torch_rs.errors import Fault
from torch_rs.methods.modes import find_modes, limits_of


def modes_of(target, elements=None):
    elements = target.elements if elements is None else elements
    return find_modes(target.log_density, target.start[elements], elements, target.in_logs)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_a_normal_at_any_scale(scale):
    root = double([[[1.0, 0.0, 0.0], [30.0, 30.0, 0.0], [0.0, 2.0, 0.01]]]) / scale
    centre = double([[5.0, -3.0, 100.0]]) * scale
    modes = modes_of(problem(bell, 3, centre, root))
    assert_close(root[0] @ (modes.point - centre)[0], [0, 0, 0], atol=1e-3)
    whitened = root @ modes.axes
    assert_close(whitened @ whitened.mT, torch.eye(3)[None], atol=1e-3)
    assert_close(modes.log_mass(), 1.5 * math.log(2 * math.pi) - root.slogdet()[1], atol=1e-3)


@pytest.mark.parametrize("kind", ["counts", "regressions"])
def test_a_large_batch_finds_the_modes_that_its_elements_find_alone(kind):
    if kind == "counts":
        counts = (3 * torch.randn(2000, dtype=torch.float64)).exp()
        target = problem(lambda x, n: (n * x - x.exp() - x**2 / 2).sum(), 1, counts)
    else:
        target = problem(regression, 2, torch.randn(2000, 30) + torch.randn(2000, 1))
    few = [modes_of(target, elements) for elements in target.elements.split(500)]
    assert_close(modes_of(target).height, torch.cat([modes.height for modes in few]), 0, 0.1)


def test_a_kink_and_a_cliff_get_the_width_of_their_mass():
    for function in (lambda x: -(x - 2).abs().sum(), lambda x: (-x).where(x > 0, -math.inf).sum()):
        assert 0.05 < modes_of(problem(function, 1)).axes.abs().item() < 5


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: -(x.sum() ** 2), "beyond the reach"),
        (lambda x: -(x**2).sum() - 0.4 * (x - 0.3).abs().log().sum(), "pole"),
    ],
)
def test_what_no_hat_can_cover_is_refused(function, cause):
    target = problem(function, 2)
    with pytest.raises(Fault, match=cause):
        limits_of(target, modes_of(target))
