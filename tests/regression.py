"""A line with unknown noise, and its posterior by quadrature."""

import numpy as np
import pyro
import pyro.distributions as pd
import torch
from scipy import special, stats

from tests.harness import array


def line(x, y=None, seen=True):
    level, slope = pyro.sample("b", pd.Normal(torch.zeros(2), 2.0).to_event(1)).unbind(-1)
    noise = pyro.sample("noise", pd.HalfNormal(2.0))
    pyro.deterministic("at_two", level + 2 * slope)
    with pyro.plate("rows", len(x)):
        return pyro.sample("y", pd.Normal(level + slope * x, noise).mask(seen), obs=y)


def line_data(*shape):
    x = torch.randn(shape[-1])
    return x, 1 + x + torch.randn(shape)


class LineLaw:
    """For one data set. The coefficients are normal given the noise."""

    def __init__(self, x, y):
        design, y = np.column_stack([np.ones(len(x)), array(x)]), array(y)
        self.noise = np.geomspace(0.005, 15, 1500)
        values, basis = np.linalg.eigh(4 * design @ design.T)
        spreads = np.sqrt(values.clip(0) + self.noise[:, None] ** 2)
        logs = stats.norm.logpdf(basis.T @ y, 0, spreads).sum(1) + np.log(self.noise)
        logs += stats.halfnorm(0, 2).logpdf(self.noise) + np.log(np.log(3000) / 1499)
        self.log_evidence, self.shares = special.logsumexp(logs), special.softmax(logs)
        precisions = self.noise[:, None, None] ** -2
        self.covariances = np.linalg.inv(precisions * (design.T @ design) + np.eye(2) / 4)
        self.means = (self.covariances * precisions) @ (design.T @ y)

    def noise_cdf(self, noise):
        return np.interp(noise, self.noise, self.shares.cumsum() - self.shares / 2)

    def cdf(self, weights, noisy=False):
        """Of `weights @ b`, or of a new observation with that mean."""
        variances = self.covariances @ weights @ weights + noisy * self.noise**2
        kept = self.shares > 1e-9
        means, spreads = (self.means @ weights)[kept], np.sqrt(variances[kept])
        return lambda x: special.ndtr((x[..., None] - means) / spreads) @ self.shares[kept]
