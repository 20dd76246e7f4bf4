"""Identities that are applied as a graph is built. They decide whether tails can be bounded."""

from torch_rs.program.rewrites import by_range, logarithms, products, sums  # noqa: F401
