"""Very large and very small numbers, each with the reason for its size."""

import torch

TINY = torch.finfo(torch.float64).tiny  # a floor under what is divided by, or whose log is taken
LARGEST = torch.finfo(torch.float64).max
BELOW_ONE = 1 - 2.0**-53

ENDLESS = 1e100  # stands for an infinite end in standard units. Its cube is still a float
REACH = 1e140  # no univariate hat or proof goes beyond, so that the square of a point is a float
OVERFLOW = 1e200  # a log density of this size comes from an infinity
MOST_FINITE = 1e280  # the square of `REACH`, and so the largest value that a program means as it is
HUGE = 1e290  # stands for an infinity in a program: a weight of 0 cancels it, and many add up
NEAR_ZERO = 1 / HUGE  # where cells stop short of a pole at 0, with all digits left to cut them by
