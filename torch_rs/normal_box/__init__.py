"""A multivariate normal on a box: its tilt, draws, integrals and gradients."""
