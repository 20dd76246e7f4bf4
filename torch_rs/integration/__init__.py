"""Univariate targets: the mesh, quadrature, cdf, quantiles and moments."""
