"""A tour of the classic exact methods. Each function returns draws; `main` checks their law."""

import math

import torch
from scipy import stats
from torch.distributions import (
    Beta,
    Gamma,
    Independent,
    Laplace,
    MultivariateNormal,
    Normal,
    Uniform,
)

import torch_rs as rs
from examples.common import print_table

DRAWS = 100_000


def logistic():
    """The inverse cdf, applied to uniforms. The logistic's is the logit."""
    return torch.rand(DRAWS, dtype=torch.float64).logit()


def beta_under_a_box():
    """A box of height 5 holds Beta(6.8, 1.2), so one proposal in 5 is accepted."""
    run = rs.Rejection(Beta(6.8, 1.2).log_prob, Uniform(0.0, 1.0), math.log(5)).run(DRAWS)
    print(f"Beta under a box of height 5: acceptance {run.acceptance_rate:.3f}")
    return run.samples


def unbounded_beta():
    """No box holds Beta(0.6, 0.7). A proposal with poles at least as steep does."""
    target = Beta(0.6, 0.7)
    try:
        rs.Rejection(target.log_prob, Uniform(0.0, 1.0)).sample()
    except rs.BoundError as error:
        print(f"Unbounded Beta under a box: {error}")
    return rs.Rejection(target.log_prob, Beta(0.5, 0.5)).sample((DRAWS,))


def normal_from_laplace():
    """The bound for rate r is √(2/π) exp(r²/2) / r, which is least at r = 1."""
    rates = torch.tensor([0.5, 0.75, 1.0, 1.5, 2.0])
    log_bound = math.log(2 / math.pi) / 2 + rates**2 / 2 - rates.log()
    run = rs.Rejection(Normal(0.0, 1.0).log_prob, Laplace(0.0, 1 / rates), log_bound).run(DRAWS)
    best = run.acceptance_rate.argmax()
    print(
        f"Normal from Laplace: best rate {rates[best]:g}, accepts {run.acceptance_rate[best]:.3f}"
    )
    return run.samples[:, best]


def cauchy_from_the_half_disc():
    """For f = 1 / (1 + x²), the ratio-of-uniforms region is a half disc."""
    return rs.RatioOfUniforms(lambda x: -torch.log1p(x**2), box=(1.0, -1.0, 1.0)).sample((DRAWS,))


def cauchy_by_complement():
    """The Cauchy on [-1, 1] is almost flat. Outside, it has the law of 1 / X."""

    def log_density(x):
        return math.log(2 / math.pi) - torch.log1p(x**2)

    inner = rs.AcceptanceComplement.almost_flat(log_density, 2 / math.pi).sample((DRAWS,))
    return torch.where(torch.rand(DRAWS) < 0.5, inner, 1 / inner)


def student(df=4.0):
    """A normal whose precision is a gamma draw."""
    return Normal(0.0, Gamma(df / 2, df / 2).sample((DRAWS,)).rsqrt()).sample()


def multivariate_normal():
    """The Cholesky factor times independent normals. Returns the sum of the coordinates."""
    root = torch.linalg.cholesky(torch.tensor([[2.0, 0.9], [0.9, 1.0]]))
    return MultivariateNormal(torch.zeros(2), scale_tril=root).sample((DRAWS,)).sum(-1)


def acceptance_by_dimension():
    """Boxes of height 5 in every coordinate accept 0.2 ** n. Rows: n, measured, expected."""
    rows = []
    for n in range(1, 6):
        target = Independent(Beta(6.8, 1.2).expand([n]), 1)
        box = Independent(Uniform(0.0, 1.0).expand([n]), 1)
        run = rs.Rejection(target.log_prob, box, n * math.log(5)).run(400)
        rows.append([n, run.acceptance_rate.item(), 0.2**n])
    return rows


LAWS = {
    logistic: stats.logistic(),
    beta_under_a_box: stats.beta(6.8, 1.2),
    unbounded_beta: stats.beta(0.6, 0.7),
    normal_from_laplace: stats.norm(),
    cauchy_from_the_half_disc: stats.cauchy(),
    cauchy_by_complement: stats.cauchy(),
    student: stats.t(4),
    multivariate_normal: stats.norm(0, 4.8**0.5),
}


def main():
    rows = [[f.__name__, float(stats.kstest(f().cpu(), law.cdf).pvalue)] for f, law in LAWS.items()]
    print()
    print_table(["method", "Kolmogorov-Smirnov p-value"], rows)
    print_table(["dimension", "acceptance", "expected"], acceptance_by_dimension())


if __name__ == "__main__":
    main()
