"""Each rewrite fires where it should, keeps the value, and declines where it would be wrong."""

import pytest
import torch
from torch.nn.functional import softplus

from tests.harness import assert_close, double
from torch_rs.program.builder import Builder
from torch_rs.program.lowering import lower
from torch_rs.program.rewrites.rewrite import REWRITES
from torch_rs.recording.recorder import record

ROWS = double([0.5, 1.0, 2.0, 4.0, 7.0])

# For each: a function that it rewrites, and a near miss. Here a is in (-2, 2) and p in (0.5, 3).
CASES = {
    "log_of_exp": (lambda a, p: (3 * a.exp()).log(), lambda a, p: (9 - a.exp()).log()),
    "log_of_sigmoid": (lambda a, p: (3 * a.sigmoid()).log(), lambda a, p: (a.sigmoid() + 1).log()),
    "log_of_erfc": (lambda a, p: (3 * a.erfc()).log(), lambda a, p: (a.erfc() + 1).log()),
    "log_of_power": (lambda a, p: (2 * p**3).log(), lambda a, p: (a**2).log()),
    "log_of_product": (lambda a, p: (2 * p * (a + 3)).log(), lambda a, p: (-p * (a - 3)).log()),
    "log_of_maximum": (lambda a, p: p.clamp(min=1).log(), lambda a, p: a.clamp(min=1).log()),
    "log_of_one_plus_exp": (lambda a, p: (2 * a.exp()).log1p(), lambda a, p: (p.exp() - 1).log()),
    "log_of_one_minus_sigmoid": (
        lambda a, p: (2 - 2 * a.sigmoid()).log(),
        lambda a, p: (2 - a.sigmoid()).log(),
    ),
    "log_of_a_cdf": (
        lambda a, p: (3 - 3 * a.erf()).log() + a.tanh().log1p(),
        lambda a, p: (2 + a.erf()).log(),
    ),
    "product_with_itself": (lambda a, p: (a + p) * (p + a), lambda a, p: (a + p) * (a - p)),
    "product_of_exps": (lambda a, p: -a.exp() * p.exp(), lambda a, p: a.exp() * p.expm1()),
    "square_times_precision": (
        lambda a, p: 2 * a**2 / p * a.exp(),
        lambda a, p: p**2 / (a - 3),
    ),
    "share_of_exps": (
        lambda a, p: a.exp() / (a.exp() + 2 * p.exp()) + p.exp() / (3 + p.exp()),
        lambda a, p: a.exp() / (a.exp() + p),
    ),
    "number_times_coordinates": (
        lambda a, p: (p.exp() * (ROWS * a - 1)).cos().sum(),
        lambda a, p: (p.exp() * (ROWS * a).sin()).sum(),
    ),
    "log_of_a_choice": (
        lambda a, p: (2 * p.where(a > 0, a.exp())).log() + (p * ROWS)[(a > 1).long()].log(),
        lambda a, p: a.where(a > 0, p).log(),
    ),
    "dispersed_counts": (
        lambda a, p: -(p.exp() * softplus(a + ROWS) + (ROWS - 0.5) * softplus(-a - ROWS)).sum(),
        lambda a, p: (p.exp() * softplus(a + ROWS)).sum(),
    ),
    "rise_in_a_branch": (
        lambda a, p: ((p + ROWS).lgamma() - p.lgamma()).where(a > 0, 0.0).sum(),
        lambda a, p: ((p + ROWS).lgamma() - (2 * p).lgamma()).where(a > 0, 0.0).sum(),
    ),
    "power_of_exp": (lambda a, p: (-2 * a.exp()) ** 3, lambda a, p: (a.exp() + 1) ** 3),
    "power_of_power": (lambda a, p: (4 * p**2) ** 0.5, lambda a, p: (a**2) ** 0.5),
    "even_power_of_abs": (lambda a, p: (2 * a.abs()) ** 4, lambda a, p: a.abs() ** 3),
    "square_of_standardised": (lambda a, p: (3 * a / p) ** 2, lambda a, p: (a * p) ** 2),
    "abs_of_one_sign": (lambda a, p: (a - 3).abs(), lambda a, p: (a - 1).abs()),
    "maximum_of_ordered": (lambda a, p: (a - 2).maximum(p), lambda a, p: a.maximum(p)),
    "fewer_squares": (
        lambda a, p: -(((a * ROWS - ROWS**2) / p) ** 2).sum(),
        lambda a, p: ((a * ROWS - ROWS**2) ** 2).sum(),
    ),
    "common_factor": (
        lambda a, p: p * (a + 1) - 2 * (p * a.sin()),
        lambda a, p: p * (a + 1) - a * a.sin(),
    ),
    "paired_lgammas": (
        lambda a, p: ((p + ROWS).lgamma() - p.lgamma()).sum(),
        lambda a, p: (p + ROWS).lgamma().sum(),
    ),
}


def test_every_rewrite_has_a_case_and_states_its_condition():
    rewrites = [rewrite for own in REWRITES.values() for rewrite in own]
    assert sorted(rewrite.__name__ for rewrite in rewrites) == sorted(CASES)
    assert all(rewrite.__doc__ for rewrite in rewrites)


@pytest.mark.parametrize("fits", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_a_rewrite(name, fits, monkeypatch):
    function, fired = CASES[name][not fits], set()

    def watched(rewrite):
        def call(*operands):
            result = rewrite(*operands)
            fired.update([rewrite.__name__] * (result is not None))
            return result

        return call

    for operation, own in REWRITES.items():
        monkeypatch.setitem(REWRITES, operation, list(map(watched, own)))
    low, high = double([[-2.0, 0.5]]), double([[2.0, 3.0]])
    build = Builder(low, high)
    build.is_whitened = True
    recording = record(lambda x: function(*x), [double([0.3, 1.0])])
    program = build.finished(lower(recording, build, build.unknown)[0])
    assert (name in fired) == fits
    x = torch.lerp(low, high, torch.rand(50, 2, dtype=torch.float64))
    assert_close(program(x), torch.stack([function(*point) for point in x]), 1e-11, 1e-11)
