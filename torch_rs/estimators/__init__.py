"""Runs, their weights, and normalisers that only sampling can give."""
