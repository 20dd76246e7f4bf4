"""The exact posterior of a probit regression, from a normal on an orthant.

Write D for the design matrix with the sign of each row set by its outcome. The data say that
z = D beta + noise is positive. So z is a normal on the orthant, and beta given z is normal.
"""

import pyro
import pyro.distributions as dist
import torch

import torch_rs as rs
from examples.common import print_table

PRIOR_SCALE, TRUTH = 2.0, [0.5, -1.0, 1.5]


def by_truncation(signed, count):
    rows, columns = (torch.eye(size, dtype=signed.dtype) for size in signed.shape)
    marginal = dist.MultivariateNormal(0 * rows[0], PRIOR_SCALE**2 * signed @ signed.T + rows)
    z = rs.Truncated(marginal, low=0.0).sample((count,))
    covariance = torch.linalg.inv(columns / PRIOR_SCALE**2 + signed.T @ signed)
    return dist.MultivariateNormal(z @ signed @ covariance, covariance).sample()


def model(signed):
    prior = dist.Normal(signed.new_zeros(signed.shape[1]), PRIOR_SCALE)
    beta = pyro.sample("beta", prior.to_event(1))
    pyro.factor("outcomes", torch.special.log_ndtr(signed @ beta).sum())


def main(rows=40, count=50_000):
    x = torch.cat([torch.ones(rows, 1), torch.randn(rows, 2)], 1).double()
    outcomes = x @ x.new_tensor(TRUTH) + torch.randn(rows) > 0
    signed = torch.where(outcomes[:, None], x, -x)
    draws = {
        "Truncated": by_truncation(signed, count),
        "Posterior": rs.Posterior(model, (signed,), method="proved").sample((count,))["beta"],
    }
    print_table(
        ["", *(f"{what} {k}" for what in ("mean", "sd") for k in range(3))],
        [[name, *beta.mean(0).tolist(), *beta.std(0).tolist()] for name, beta in draws.items()],
    )
    return draws


if __name__ == "__main__":
    main()
