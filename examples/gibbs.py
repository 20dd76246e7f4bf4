"""A hierarchical model with outliers, by Gibbs sampling and by NUTS.

Given the overall mean, each group's mean has a normal prior times Cauchy likelihoods. `Product`
draws these for all groups of all chains in one call. The spread of the groups has a half-Cauchy
prior, which is not conjugate either, so its conditional takes a `Likelihood`.
"""

import time

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size

import torch_rs as rs
from examples.common import print_table

GROUPS, OBSERVATIONS, PRIOR_SCALE = 12, 8, 5.0
CHAINS, BURN_IN = 100, 10


def model(data):
    overall = pyro.sample("overall", dist.Normal(0.0, PRIOR_SCALE))
    spread = pyro.sample("spread", dist.HalfCauchy(1.0))
    with pyro.plate("groups", GROUPS):
        mean = pyro.sample("mean", dist.Normal(overall, spread))
        with pyro.plate("observations", OBSERVATIONS):
            pyro.sample("data", dist.Cauchy(mean, 1.0), obs=data.T)


def gibbs(data, sweeps):
    """`(chains, sweeps, 2 + groups)`. The Cauchy is symmetric in its location and its value."""
    likelihood, overall, kept = rs.Product.over(dist.Cauchy(data, 1.0)), torch.zeros(CHAINS, 1), []
    spread = torch.ones(CHAINS, 1)
    for _ in range(BURN_IN + sweeps):
        mean = rs.Product([dist.Normal(overall, spread), likelihood]).sample()
        factors = [dist.Normal(0.0, PRIOR_SCALE), rs.Product.over(dist.Normal(mean, spread))]
        overall = rs.Product(factors).sample()[:, None]
        deviations = rs.Likelihood(lambda scale: dist.Normal(0.0, scale), mean - overall)
        spread = rs.Product([dist.HalfCauchy(1.0), deviations]).sample()[:, None]
        kept.append(torch.cat([overall, spread, mean], 1))
    return torch.stack(kept[BURN_IN:], 1)


def nuts(data, draws):
    mcmc = MCMC(NUTS(model), draws, warmup_steps=150, disable_progbar=True)
    mcmc.run(data)
    found = mcmc.get_samples()
    return torch.cat([found["overall"][:, None], found["spread"][:, None], found["mean"]], 1)[None]


def main(sweeps=100, draws=1000):
    data = dist.Cauchy(2 + 2 * torch.randn(GROUPS, 1), 1.0).sample((OBSERVATIONS,))[..., 0].T
    results, rows = {}, []
    for name, method, length in (("Gibbs", gibbs, sweeps), ("NUTS", nuts, draws)):
        start = time.perf_counter()
        chains = method(data, length)
        seconds, effective = time.perf_counter() - start, effective_sample_size(chains)
        mean, deviation = chains.mean((0, 1)), chains.std((0, 1))
        results[name] = mean, deviation / effective.sqrt()
        rows.append(
            [
                name,
                mean[0].item(),
                deviation[0].item(),
                mean[1].item(),
                f"{seconds:.1f}",
                f"{effective.min() / seconds:,.0f}",
            ]
        )
    print_table(
        ["", "overall mean", "its sd", "spread", "seconds", "least effective samples per second"],
        rows,
    )
    return results


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
