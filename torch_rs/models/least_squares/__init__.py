"""Weighted least squares for many weights at once, in time that follows the problem's sparsity."""
