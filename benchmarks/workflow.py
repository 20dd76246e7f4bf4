"""What follows the draws of a small regression, and the same model on many data sets."""

import importlib.util

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, Predictive

import torch_rs as rs
from benchmarks.harness import Contender, ratios

HAS_ARVIZ = importlib.util.find_spec("arviz") is not None
DRAWS, ROWS, DATA_SETS, LOOPED = 4000, 50, 1000, 10


def regression(x, y=None):
    level, slope = (pyro.sample(name, dist.Normal(0.0, 5.0)) for name in ("level", "slope"))
    noise = pyro.sample("noise", dist.HalfNormal(2.0))
    pyro.deterministic("signal", slope / noise)
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(level + slope * x, noise), obs=y)


def chain(kernel, x, y, warmup):
    mcmc = MCMC(kernel, DRAWS, warmup_steps=warmup, disable_progbar=True)
    mcmc.run(x, y)
    return mcmc.get_samples()


def speed():
    x = torch.randn(ROWS)
    ys = x + torch.randn(DATA_SETS, ROWS)
    y, least_squares = ys[0], (ys @ (x - x.mean())) / (x - x.mean()).square().sum()
    posterior = rs.Posterior(regression, (x, y))
    draws = posterior.sample((DRAWS,))

    def finds_the_slopes(found):
        slopes = found["slope"].mean(0).reshape(-1)
        if not (slopes - least_squares[: len(slopes)]).abs().max() < 0.15:
            raise AssertionError("the timed draws are wrong")

    def fit(data, count, in_dims=None):
        return rs.Posterior(regression, (x, data), in_dims=in_dims, method="proved").sample(
            (count,)
        )

    def ours(work, check=None):
        return Contender("ours", work, check)

    def nuts():
        return chain(NUTS(regression, jit_compile=True, ignore_jit_warnings=True), x, y, 500)

    drawing, predicting = (
        ours(lambda: posterior.sample((DRAWS,))),
        ours(lambda: posterior.predict(draws)),
    )
    predictive = Contender("Pyro", lambda: Predictive(regression, draws, parallel=True)(x))
    loop = Contender("loop", lambda: [fit(y, 100) for y in ys[:LOOPED]], scale=DATA_SETS / LOOPED)
    ratios(
        "The workflow",
        ("`predict`", predicting, "the draws", drawing),
        ("`predict`", predicting, "`Predictive(parallel=True)`", predictive),
        ("`log_likelihood`", ours(lambda: posterior.log_likelihood(draws)), "the draws", drawing),
        ("`summary`, with its draws", ours(posterior.summary), "the draws", drawing),
        *[("`to_arviz`, with its draws", ours(posterior.to_arviz), "the draws", drawing)]
        * HAS_ARVIZ,
        (
            "`MCMC` with `ExactKernel`",
            ours(lambda: chain(rs.ExactKernel(regression), x, y, 500), finds_the_slopes),
            "`MCMC` with `NUTS`",
            Contender("NUTS", nuts, finds_the_slopes),
        ),
        (
            "1,000 data sets, 100 draws each",
            ours(lambda: fit(ys, 100, (None, 0)), finds_the_slopes),
            "a loop",
            loop,
        ),
    )
