"""The public samplers. Only this folder imports Pyro."""
