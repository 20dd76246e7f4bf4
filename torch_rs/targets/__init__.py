"""From users' distributions and functions to a `Target`."""
