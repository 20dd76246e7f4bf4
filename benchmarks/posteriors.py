"""Independent draws a second, over NUTS's smallest effective sample size a second."""

import importlib.util
import time
import warnings
from functools import partial

import numpy as np
import pyro
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value

import torch_rs as rs
from benchmarks import models
from benchmarks.harness import Contender, duration, heading, race, row

HAS_NUMPYRO = importlib.util.find_spec("numpyro") is not None
DRAWS = 10**5


def pyro_nuts(model, data, dense, draws=2000, warmup=500, start=None):
    options = {"jit_compile": True, "ignore_jit_warnings": True, "max_plate_nesting": 1}
    options["init_strategy"] = init_to_value(values=start or {})
    kernel = NUTS(partial(model, pyro), full_mass=dense, **options)
    mcmc = MCMC(kernel, draws, warmup_steps=warmup, disable_progbar=True)
    mcmc.run(*data)
    return {site: values.cpu() for site, values in mcmc.get_samples().items()}


def numpyro_nuts(model, data, dense, draws=DRAWS):
    import jax
    import numpyro

    kernel = numpyro.infer.NUTS(partial(model, numpyro), dense_mass=dense)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0), *(tensor.cpu().numpy() for tensor in data))
    return jax.block_until_ready(mcmc.get_samples())


def effective_sizes(chain):
    """By Geyer's initial monotone sequence. Pyro's version needs memory of the length squared."""
    length = len(chain) // 2 * 2
    power = np.abs(np.fft.rfft(chain - chain.mean(0), 2 * len(chain), axis=0)) ** 2
    covariances = np.fft.irfft(power, axis=0)[:length]
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    return len(chain) / (2 * np.minimum.accumulate(pairs).clip(0).sum(0) - 1)


def effective_rate(peer, model, data, exact, dense, strict=True):
    """It also holds the two sets of draws against each other, if NUTS is to be trusted."""
    start = time.perf_counter()
    chain = models.columns(peer(model, data, dense))
    seconds = time.perf_counter() - start
    moving = exact.std(0) > 0  # a Cholesky factor has fixed entries
    chain, exact = chain[:, moving], exact[:, moving]
    effective = effective_sizes(chain.astype(float))
    errors = exact.std(0) * np.sqrt(1 / effective + 1 / len(exact))
    if strict and (np.abs(chain.mean(0, float) - exact.mean(0, float)) > 6 * errors).any():
        raise AssertionError("the timed draws disagree with NUTS")
    return effective.min() / seconds


def speed():
    columns = (
        "our draws a second",
        "peer",
        "its better mass matrix",
        "its effective draws a second",
        "our speed-up",
    )
    heading("Posteriors", "model", *columns)
    for name, (model, data), peers in (
        ("linear, 7 parameters, 200 rows", models.linear(7, 200), ["Pyro"]),
        ("linear, 4 parameters, 434 rows", models.linear(4, 434), ["NumPyro"]),
        ("linear, 10 parameters, 476 rows", models.linear(10, 476), ["NumPyro"]),
        ("eight schools", models.schools(), ["NumPyro"]),
        ("logistic, 5 parameters, 300 rows", models.logistic(5, 300), ["Pyro", "NumPyro"]),
        ("logistic, 10 parameters, 300 rows", models.logistic(10, 300), ["Pyro", "NumPyro"]),
    ):
        draws = {}

        def ours(model=model, data=data, draws=draws):
            draws.update(rs.Posterior(model, (pyro, *data), method="proved").sample((DRAWS,)))

        rate = DRAWS / race(Contender("ours", ours), slow=0.5)[0]
        first, exact = (
            [name, f"{rate:,.0f}"],
            models.columns({k: v.cpu() for k, v in draws.items()}),
        )
        for peer in peers:
            if peer == "Pyro" or HAS_NUMPYRO:
                run = pyro_nuts if peer == "Pyro" else numpyro_nuts
                theirs, mass = max(
                    (effective_rate(run, model, data, exact, mass == "dense"), mass)
                    for mass in ("diagonal", "dense")
                )
                row(*first, peer, mass, f"{theirs:,.0f}", f"{rate / theirs:,.1f}")
                first = ["", ""]


def dimensions():
    heading(
        "Dimension", "model, 300 rows", "parameters", "bound", "setup", "accepted, in 1,000 draws"
    )
    for make in (models.linear, models.logistic):
        for size in (2, 5, 8, 10, 12, 14, 16, 24, 32):
            model, data = make(size, 300)
            start = time.perf_counter()
            posterior = rs.Posterior(model, (pyro, *data))
            with warnings.catch_warnings(action="ignore"):
                status = posterior.exactness
            seconds = time.perf_counter() - start
            rate = float(posterior.run(1000).acceptance_rate)
            row(make.__name__, str(size), status, duration(seconds), f"{100 * rate:.2g}%")
