"""Markov chains and their couplings, for Fill's algorithm."""
