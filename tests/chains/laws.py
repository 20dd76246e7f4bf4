"""Small models on graphs by enumeration, and the Ising torus by Kaufman's formula."""

import itertools

import numpy as np
from scipy import special

from tests.harness import array, assert_counts, assert_mean


def grid_matrix(rows, cols, periodic):
    """The number of bonds between each two sites."""
    matrix = np.zeros((rows * cols, rows * cols))
    for row, col in itertools.product(range(rows), range(cols)):
        for down, right in ((row + 1, col), (row, col + 1)):
            if periodic or (down < rows and right < cols):
                matrix[row * cols + col, down % rows * cols + right % cols] += 1
    return (matrix + matrix.T) * (1 - np.eye(rows * cols))


class Law:
    """`pair(a, b)` is the energy of an edge, and `fields` is `(sites, states)`."""

    def __init__(self, couplings, fields, pair=np.equal):
        couplings, fields = array(couplings), array(fields)
        self.sites, self.count = fields.shape
        self.states = np.indices([self.count] * self.sites).reshape(self.sites, -1).T
        self.energy = np.zeros(len(self.states))
        for i, j in zip(*np.triu(couplings, 1).nonzero(), strict=True):
            self.energy += couplings[i, j] * pair(self.states[:, i], self.states[:, j])
        self.logs = self.energy + fields[np.arange(self.sites), self.states].sum(1)
        self.log_z, self.probs = special.logsumexp(self.logs), special.softmax(self.logs)

    @classmethod
    def of_spins(cls, couplings, fields):
        return cls(couplings, np.outer(array(fields), [-1, 1]), lambda a, b: 2 * (a == b) - 1)

    @classmethod
    def of_hard_core(cls, adjacency, activity):
        fields = np.outer(np.log(array(activity)), [0, 1])
        return cls(array(adjacency) != 0, fields, lambda a, b: -1e9 * (a & b))

    def codes(self, draws):
        digits = array(draws).reshape(len(draws), -1).clip(0)
        return (digits @ self.count ** np.arange(self.sites)[::-1]).astype(int)

    def check(self, draws):
        """With many states a chi-square test is blunt, so it also looks at the log density."""
        assert_counts(codes := self.codes(draws), self.probs)
        assert_mean(self.logs[codes], self.probs @ self.logs.clip(-1e6))


def torus_log_z(side, coupling):
    k = np.arange(2 * side)
    gamma = np.arccosh(np.cosh(2 * coupling) / np.tanh(2 * coupling) - np.cos(np.pi * k / side))
    gamma[0] = 2 * coupling + np.log(np.tanh(coupling))
    terms = (f(side * gamma[start::2] / 2) for f in (np.cosh, np.sinh) for start in (0, 1))
    return side**2 / 2 * np.log(2 * np.sinh(2 * coupling)) + np.log(
        sum((2 * t).prod() for t in terms) / 2
    )


def torus_correlation(side, coupling):
    """Of neighbours."""
    ahead, behind = (torus_log_z(side, coupling + step) for step in (1e-5, -1e-5))
    return (ahead - behind) / 2e-5 / (2 * side**2)
