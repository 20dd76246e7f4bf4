"""Runs, their weights, normalisers and gradients."""
