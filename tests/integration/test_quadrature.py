"""The rule, the mesh and the adaptive quadrature, each against SciPy or a closed form."""

import math
from itertools import pairwise

import pytest
import torch
import torch.distributions as td
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

from tests.harness import assert_close, double
from torch_rs.integration.integrals import Integrals
from torch_rs.integration.kronrod import _rule
from torch_rs.integration.mesh import Mesher
from torch_rs.targets.assemble import Leaf, assemble


def target_of(*factors):
    return assemble([Leaf(factor) for factor in factors], [], torch.Size())[0]


def test_the_rule_is_exact_to_degree_22_and_its_error_vanishes_to_degree_13():
    nodes, weights, errors = _rule(torch.get_default_device())
    powers = nodes ** torch.arange(23)[:, None]
    assert_close(powers @ weights, 1 / torch.arange(1.0, 24.0, dtype=torch.float64), 1e-14, 0)
    assert (powers[:14] @ errors).abs().max() < 1e-15 < (powers[14] @ errors).abs()


@pytest.mark.parametrize("looseness", [3.0, 0.01])
def test_a_mesh_has_no_gaps_and_brackets_the_integral(looseness):
    mesher = Mesher(target_of(td.Cauchy(-10.0, 1.0), td.Cauchy(10.0, 1.0)).settled())
    cells = mesher.refine(mesher.start((1.0, 100.0)), looseness)
    assert torch.equal(cells.left[1:], cells.right[:-1])
    hat, squeeze = (
        bound.exp() @ (cells.right - cells.left) for bound in (cells.upper, cells.lower)
    )
    assert squeeze < torch.pi / 202 < hat < (1 + looseness) * squeeze


@settings(max_examples=15)
@given(st.floats(0.2, 30), st.floats(-20, 20), st.floats(0.01, 10))
def test_the_integral_and_the_mean_against_scipy(shape, loc, scale):
    target = target_of(td.Gamma(double(shape), 1.0), td.Cauchy(double(loc), scale))

    def moment(power):
        def integrand(log_x):  # which has no pole
            x = math.exp(log_x)
            return math.exp((shape + power) * log_x - x) / (1 + ((x - loc) / scale) ** 2)

        near_the_peak = (loc + k * scale for k in (-9, -3, -1, 0, 1, 3, 9))
        marks = [1e-80, 1e-10, 1e-3, 1, *range(2, 200, 4), *near_the_peak]
        ends = pairwise(sorted(math.log(x) for x in marks if x >= 1e-80))
        return sum(integrate.quad(integrand, *pair, epsabs=0, epsrel=1e-10)[0] for pair in ends)

    integrals, mass = Integrals(target), moment(0)
    assert_close(integrals.log_integral(target), math.log(mass), 0, 1e-7)
    assert_close(integrals.mean(target), moment(1) / mass, 1e-7, 0)
