"""The reductions of a factor graph, one a file."""
