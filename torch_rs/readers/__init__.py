"""From users' distributions, wrappers and functions to the terms of a target."""
