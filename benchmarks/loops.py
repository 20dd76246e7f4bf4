"""Steps of Gibbs samplers and of training loops, which build a new sampler each time."""

import time
import warnings
from collections import Counter
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from torch.distributions import HalfCauchy, Normal, Poisson
from torch.special import ndtr, ndtri
from torch.utils._python_dispatch import TorchDispatchMode

import torch_rs as rs
from benchmarks import models, peers, posteriors, products, small_calls
from benchmarks.harness import Contender, as_array, duration, heading, race, row
from torch_rs.engine.memo import forget

FAILURES = [5.0, 1, 5, 14, 3, 19, 1, 1, 4, 22]
HOURS = [94.32, 15.72, 62.88, 125.76, 5.24, 31.44, 1.048, 1.048, 2.096, 10.48]
_READS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class Counts(TorchDispatchMode):
    """Operations that compute, and those among them for which a GPU's host would wait."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        reads = not _READS.isdisjoint(func.tags)
        if func is torch.ops.aten.index.Tensor:
            reads = any(index is not None and index.dtype == torch.bool for index in args[1])
        self.counts.update(operations=not func.is_view, reads=reads)
        return func(*args, **(kwargs or {}))


def repeated(step, count, check=None):
    return Contender("", lambda: [step() for _ in range(count)], check, 1 / count)


def pump_data(longer):
    return longer * torch.tensor(FAILURES), longer * torch.tensor(HOURS)


def pump_sweep(exact, longer=1):
    """That of the Gibbs tutorial, for one chain. It returns the log rates and the spread."""
    failures, hours = pump_data(longer)
    state = [(failures / hours).log(), torch.tensor([-1.0]), torch.tensor([1.5])]
    counts = rs.Likelihood(
        lambda x, time: Poisson(time * x.exp()), failures[:, None], args=(hours,)
    )

    def ours():
        _, centre, spread = state
        log_rate = rs.Product([Normal(centre, spread), counts]).sample()
        centre = rs.Product([Normal(0.0, 10.0), rs.Product.over(Normal(log_rate, spread))]).sample()
        deviations = rs.Likelihood(lambda scale: Normal(0.0, scale), log_rate - centre)
        state[:] = log_rate, centre, rs.Product([HalfCauchy(1.0), deviations]).sample()
        return state[0], state[2]

    def walk(x, log_density):
        trial = x + 0.5 * torch.randn_like(x)
        return torch.where(torch.rand_like(x).log() < log_density(trial) - log_density(x), trial, x)

    def metropolis():
        log_rate, centre, spread = state
        log_rate = walk(
            log_rate, lambda x: failures * x - hours * x.exp() - ((x - centre) / spread) ** 2 / 2
        )
        precision = 10 / spread**2 + 0.01
        centre = (log_rate.sum() / spread**2 + torch.randn(1) * precision.sqrt()) / precision
        squares = (log_rate - centre).square().sum()
        t = walk(
            spread.log(), lambda t: -9 * t - squares / 2 / (2 * t).exp() - (2 * t).exp().log1p()
        )
        state[:] = log_rate, centre, t.exp()
        return state[0], state[2]

    return ours if exact else metropolis


def pumps(exact):
    def check(states):
        if not 0.9 < torch.cat([spread.view(1) for _, spread in states]).median() < 2:
            raise AssertionError("the timed chain is wrong")

    return repeated(pump_sweep(exact), 30 if exact else 300, check)


def pump_model(failures, hours):
    centre = pyro.sample("centre", dist.Normal(0.0, 10.0))
    spread = pyro.sample("spread", dist.HalfCauchy(1.0))
    with pyro.plate("pumps", len(hours)):
        log_rate = pyro.sample("log_rate", dist.Normal(centre, spread))
        pyro.sample("failures", dist.Poisson(hours * log_rate.exp()), obs=failures)


def gibbs():
    """Effective draws a second, of the worst among the log rates and the spread."""

    def rate(sweep, count):
        start = time.perf_counter()
        states = [sweep() for _ in range(count)]
        seconds = time.perf_counter() - start
        chain = torch.stack([torch.cat([x, spread.view(1).log()]) for x, spread in states])
        return posteriors.effective_sizes(as_array(chain)).min() / seconds

    heading("Gibbs sampling", "data", "exact conditionals", "Metropolis", "`Posterior`")
    for name, longer in (("the pumps", 1), ("pumps that ran 10,000 times as long", 10_000)):
        whole = Contender(
            "", lambda k=longer: rs.Posterior(pump_model, pump_data(k)).sample((4000,))
        )
        rates = rate(pump_sweep(True, longer), 1000), rate(pump_sweep(False, longer), 100_000)
        row(name, *(f"{own:,.0f}" for own in (*rates, 4000 / race(whole)[0])))


def probit(exact):
    """The sweep of Albert and Chib, for three coefficients under a flat prior."""
    x, truth = models.design(200, 3), torch.tensor([0.3, -0.5, 0.5])
    sign = (x @ truth + torch.randn(200)).sign()
    low, high = (torch.where(sign == side, 0.0, -side * torch.inf) for side in (1, -1))
    covariance, state = torch.linalg.inv(x.T @ x), [truth]
    gain, root = covariance @ x.T, torch.linalg.cholesky(covariance)

    def sweep():
        mean = x @ state[0]
        if exact:
            base = Normal(mean, 1.0, validate_args=False)
            z = rs.Truncated(base, low, high, validate_args=False).sample()
        else:
            z = mean - sign * ndtri(torch.rand(200).clamp(min=1e-7) * ndtr(sign * mean))
        state[0] = gain @ z + root @ torch.randn(3)
        return state[0]

    def check(found):
        if (torch.stack(found).mean(0) - truth).abs().max() > 0.7:
            raise AssertionError("the timed chain is wrong")

    return repeated(sweep, 200, check)


def experts(joint):
    """Two experts and a prior for each of 64 hidden vectors of 4 coordinates."""
    readings, prior = torch.randn(64, 1, 4) + 0.5 * torch.randn(64, 2, 4), torch.zeros(4)

    def expert(k):
        scale = pyro.param(f"scale {k} {joint}", torch.ones(4), dist.constraints.positive)
        if joint:
            return dist.MultivariateStudentT(4.0, readings[:, k], scale.diag_embed())
        return dist.StudentT(4.0, readings[:, k], scale).to_event(1)

    def model():
        with pyro.plate("items", 64):
            hidden = pyro.sample("hidden", dist.Normal(prior, 2.0).to_event(1))
            pyro.sample("readings", dist.Normal(hidden[:, None], 1.0).to_event(2), obs=readings)

    def guide():
        product = rs.Product([dist.Normal(prior, 2.0).to_event(1), expert(0), expert(1)])
        with pyro.plate("items", 64):
            pyro.sample("hidden", product)

    return repeated(SVI(model, guide, pyro.optim.Adam({"lr": 0.01}), Trace_ELBO()).step, 2)


def empirical_bayes(first):
    """The scale of a logistic regression's prior moves a little with each step."""
    (x, y), log_scale = models.logistic(4, 200)[1], torch.zeros((), requires_grad=True)

    def model():
        beta = pyro.sample("beta", dist.Normal(torch.zeros(4), log_scale.exp()).to_event(1))
        pyro.sample("y", dist.Bernoulli(logits=x @ beta).to_event(1), obs=y)

    kept = rs.Posterior(model)

    def step():
        if first:
            forget()
        (slope,) = torch.autograd.grad(
            (rs.Posterior(model) if first else kept).log_evidence, log_scale
        )
        log_scale.data += 0.02 * slope + 0.01 * torch.randn(())

    return repeated(step, 3)


def many_rows(evidence):
    model, data = models.logistic(4, 10_000)
    make = partial(rs.Posterior, model, (pyro, *data))
    return Contender("", lambda: make().log_evidence if evidence else make().sample((1000,)))


def many_targets(pathwise):
    parameters = [p.requires_grad_() for p in products.pair_parameters(10**5)]

    def work():
        product = rs.Product(products.pairs(*parameters))
        draws = product.rsample() if pathwise else product.sample()
        if pathwise:
            draws.sum().backward()
        return draws

    return Contender("", work, products.fits_pairs(*parameters))


def one_draw(ours):
    step = (
        lambda: rs.Product(products.pair()).sample(),
        lambda: peers.rejector_draws(products.pair),
    )
    return repeated(
        step[not ours], 200, lambda x: products.fits_pairs(4, 4, 4, 2.9)(torch.stack(x))
    )


def training(ours):
    return small_calls.steps(small_calls.ours if ours else small_calls.by_hand)


# The work, its yardstick, and what makes the one if true and the other if false.
ROWS = [
    ("a sweep of the pump model", "Metropolis by hand", pumps),
    ("build Gamma·InverseGamma and draw once", "Pyro's `Rejector`", one_draw),
    ("a probit sweep, 200 truncated normals", "an inverse cdf by hand", probit),
    ("a training step, 256 × 6 truncated normals", "ten lines by hand", training),
    ("an SVI step, multivariate Student-t experts", "univariate ones", experts),
    ("an empirical Bayes step", "the first step", lambda ours: empirical_bayes(not ours)),
    ("`log_evidence`, 10,000 logistic rows", "1,000 draws", many_rows),
    ("`rsample` and backward, 1e5 targets", "`sample`", many_targets),
]


def counted(contender):
    with Counts() as mode:
        contender.work()
    return [f"{mode.counts[kind] * contender.scale:,.0f}" for kind in ("operations", "reads")]


def speed(rows=ROWS):
    counts = "operations, ours and its", "host reads, ours and its"
    heading("Loops", "work", "ours", "yardstick", "our time over its", *counts)
    for work, name, make in rows:
        pair = []
        for ours in (True, False):
            torch.manual_seed(0)
            pair.append(make(ours))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the log normaliser")
            mine, theirs = race(*pair, slow=1.0)
            both = (" and ".join(own) for own in zip(*map(counted, pair), strict=True))
            row(work, duration(mine), name, f"{mine / theirs:.3g}", *both)
