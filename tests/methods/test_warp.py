import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.harness import assert_close, assert_fits, double
from torch_rs.methods.student_mixture import StudentMixture
from torch_rs.methods.warp import TriangularWarp


def funnel(count):
    """With the scale last, a heavy tail and a ridge."""
    z = torch.randn(2, count, 4, dtype=torch.float64)
    v = 2 * z[..., 3]
    return torch.stack(
        [z[..., 0] * v.exp(), z[..., 1].mul(2).sinh(), 1e4 + 50 * v + z[..., 2], v], -1
    )


def test_it_makes_a_funnel_a_tail_and_a_ridge_nearly_normal():
    warp = TriangularWarp.fitted(funnel(4000))
    z = warp.to_z(funnel(4000).transpose(0, 1))[0].flatten(0, 1)
    assert (warp.order[:, 0] != 0).all()
    assert all(stats.kstest(column, "norm").statistic < 0.05 for column in z.T)
    assert (torch.cat([z, z.abs()], 1).T.corrcoef() - torch.eye(8)).abs().max() < 0.15


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_its_two_ways_are_inverses_with_the_right_jacobian(seed):
    torch.manual_seed(seed)
    warp, z = TriangularWarp.fitted(funnel(500)), 2 * torch.randn(5, 2, 4, dtype=torch.float64)
    u, log_slope = warp.to_u(z)
    assert_close(warp.to_z(u)[0], z, 1e-6, 1e-6)
    assert_close(warp.to_z(u)[1], log_slope, 1e-6, 1e-6)
    steps = 1e-5 * torch.eye(4, dtype=torch.float64)
    slopes = torch.stack([warp.to_u(z + step)[0] - warp.to_u(z - step)[0] for step in steps], -1)
    assert_close((slopes / 2e-5).slogdet()[1], log_slope, 0, 1e-3)


def test_a_product_of_students_draws_from_its_own_density():
    mixture = StudentMixture(
        double([[[0, 1]]]), double([[[[1, 0], [0, 2]]]]), double([[0]]), double([3]), True
    )
    u = mixture.draw(50_000, 1, None)
    laws = stats.t(3), stats.t(3, 1, 2)
    assert_fits(
        laws[0].cdf(u[:, 0, 0]) * laws[1].cdf(u[:, 0, 1]),
        lambda p: p - p * torch.tensor(p).log().numpy(),
    )
    assert_close(
        mixture.log_density(u[:9])[:, 0], laws[0].logpdf(u[:9, 0, 0]) + laws[1].logpdf(u[:9, 0, 1])
    )
