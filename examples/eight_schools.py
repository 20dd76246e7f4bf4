"""The eight schools of Rubin (1981). Exact draws show how far off NUTS and an autoguide are."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import torch_rs as rs
from examples.common import print_table

EFFECTS = [28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0]
ERRORS = [15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0]


def model():
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", 8):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mu + tau * z, torch.tensor(ERRORS)), obs=torch.tensor(EFFECTS))


def nuts(steps):
    mcmc = MCMC(NUTS(model), steps, warmup_steps=steps // 2, disable_progbar=True)
    mcmc.run()
    return mcmc.get_samples()


def autoguide(steps):
    guide = AutoNormal(model)
    optimiser = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.05 ** (1 / steps)})
    svi = SVI(model, guide, optimiser, Trace_ELBO())
    for _ in range(steps):
        svi.step()
    return Predictive(model, guide=guide, num_samples=10_000, parallel=True)()


def main(steps=2000):
    found = {
        "exact": rs.Posterior(model, method="proved").sample((50_000,)),
        "NUTS": nuts(steps),
        "AutoNormal": autoguide(steps),
    }
    rows = [
        [name, *(f(x).item() for x in (d["mu"], d["tau"].log()) for f in (torch.mean, torch.std))]
        for name, d in found.items()
    ]
    print_table(["", "mu", "its sd", "log tau", "its sd"], rows)
    return found


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
