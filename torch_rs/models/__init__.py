"""A Pyro model as a factor graph, and the passes that reduce it."""
