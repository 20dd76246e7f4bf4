"""Kinks that no point of the builder's box reaches."""

from torch_rs.engine.magnitudes import HUGE
from torch_rs.program.affine import Affine
from torch_rs.program.rewrites.rewrite import Operand, rewrite


@rewrite("abs")
def abs_of_one_sign(x: Operand) -> Affine | None:
    """|u| = ±u, if each entry keeps its sign."""
    low, high = x.build.range(x.whole)
    return x.whole * (2 * (low >= 0).to(low) - 1) if ((low >= 0) | (high <= 0)).all() else None


@rewrite("maximum")
def maximum_of_ordered(x: Operand, y: Operand) -> Affine | None:
    """max(u, v) = u, if no entry of v can be above u's, or other than -inf."""
    for first, second in ((x.whole, y.whole), (y.whole, x.whole)):
        least, most = x.build.range(first)[0], x.build.range(second)[1]
        if ((least >= most) | (most <= -HUGE)).all():
            return first.stretched(max(first.size, second.size))
    return None
