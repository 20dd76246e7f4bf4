"""One Pyro model of each everyday kind, with simulated data. Each function returns the model."""

import math
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from pyro import plate, sample

from benchmarks import models


def closed(made, **options):
    model, data = made
    return partial(model, pyro, *data, **options)


def coefficients(count, scale=10.0):
    return sample("beta", dist.Normal(torch.zeros(count), scale).to_event(1))


def observe(law, y, name="y"):
    sample(name, law.expand(y.shape[: y.dim() - law.event_dim]).to_event(), obs=y)


def patients(rows=200):
    """An intercept, an age in years and a treatment."""
    columns = torch.ones(rows), 60 + 10 * torch.randn(rows), (torch.rand(rows) < 0.5).float()
    return torch.stack(columns, 1)


def bounded_poisson():
    x = torch.linspace(-1.7, 1.7, 40)[:, None] ** torch.arange(4)
    y = torch.poisson((x @ torch.tensor([4.3, 1.2, 0.07, -0.23])).exp())
    prior = dist.Uniform(torch.full((4,), -10.0), 10.0).to_event(1)
    return lambda: observe(dist.Poisson((x @ sample("beta", prior)).exp()), y)


def negative_binomial():
    x = patients()
    y = dist.GammaPoisson(3.0, 3 / (x @ torch.tensor([0.2, 0.03, 0.5])).exp()).sample()

    def model():
        logs, size = x @ coefficients(3), sample("size", dist.Exponential(0.2))
        observe(dist.NegativeBinomial(size, logits=logs - size.log()), y)

    return model


def censored_weibull():
    x, end = patients(), 25 * torch.rand(200)
    time = dist.Weibull((x @ torch.tensor([4.0, -0.03, 0.5])).exp(), 1.5).sample()
    seen = time < end

    def model():
        scale, shape = (x @ coefficients(3)).exp(), sample("shape", dist.Gamma(2.0, 1.0))
        observe(dist.Weibull(scale[seen], shape), time[seen])
        pyro.factor("censored", -((end[~seen] / scale[~seen]) ** shape).sum())

    return model


def robust():
    x = patients(150)
    y = x @ torch.tensor([1.0, 0.1, 2.0]) + dist.StudentT(3.0).sample((150,))

    def model():
        freedom, scale = sample("nu", dist.Gamma(2.0, 0.1)), sample("sigma", dist.HalfCauchy(2.0))
        observe(dist.StudentT(freedom, x @ coefficients(3), scale), y)

    return model


def separated(count):
    x = torch.cat([torch.ones(40, 1), torch.randn(40, count - 1)], 1)
    y, prior = (x[:, 1:3].sum(1) > 0.3).float(), dist.Cauchy(torch.zeros(count), 2.5).to_event(1)
    return lambda: observe(dist.Bernoulli(logits=x @ sample("beta", prior)), y)


def ordered_logit(kind):
    x = torch.randn(300, 2)
    y = dist.OrderedLogistic(x @ torch.tensor([1.0, -0.5]), torch.tensor([-1.2, 0, 1.5])).sample()

    def model():
        if kind == "sorted":
            cuts = sample("cuts", dist.Normal(torch.zeros(3), 5.0).to_event(1)).sort().values
        elif kind == "gaps":
            gaps = dist.Normal(torch.zeros(3), 2.0).to_event(1)
            cuts = sample(
                "cuts", dist.TransformedDistribution(gaps, dist.transforms.OrderedTransform())
            )
        else:
            cuts = sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))
        observe(dist.OrderedLogistic(x @ coefficients(2, 5.0), cuts), y)

    return model


def correlations():
    truth = torch.tensor([[1, 1.2, -0.15], [1.2, 4, 0], [-0.15, 0, 0.25]])
    y = dist.MultivariateNormal(torch.zeros(3), truth).sample((100,))

    def model():
        root = sample("root", dist.LKJCholesky(3, torch.tensor(2.0)))
        scales = sample("scales", dist.HalfCauchy(torch.ones(3)).to_event(1))
        observe(dist.MultivariateNormal(torch.zeros(3), scale_tril=scales[:, None] * root), y)

    return model


def shares():
    y = dist.Beta(2.0, 5.0).sample((1000,))
    return lambda: observe(dist.Beta(*(sample(name, dist.Gamma(2.0, 0.1)) for name in "ab")), y)


def funnel():
    y = 3 * torch.randn(9)

    def model():
        scale = (sample("v", dist.Normal(0.0, 3.0)) / 2).exp()
        x = sample("x", dist.Normal(torch.zeros(9), scale).to_event(1))
        observe(dist.StudentT(4.0, x, 3.0), y)

    return model


def garch():
    variance, y = 0.25, torch.empty(200)
    for step in range(200):
        y[step] = shock = math.sqrt(variance) * float(torch.randn(()))
        variance = 1.5 + 0.55 * shock**2 + 0.3 * variance

    def model():
        mean, base = sample("mu", dist.Normal(0.0, 10.0)), sample("base", dist.HalfNormal(10.0))
        weights = sample("weights", dist.Dirichlet(torch.ones(3)))
        variances, shocks = [torch.tensor(0.25)], base + weights[0] * (y - mean).square()
        for step in range(199):
            variances.append(shocks[step] + weights[1] * variances[-1])
        observe(dist.Normal(mean, torch.stack(variances).sqrt()), y)

    return model


def mixture(rows, labelled):
    y = torch.randn(rows) + torch.where(torch.rand(rows) < 0.6, -2.7, 2.9)

    def model():
        share, means = sample("share", dist.Beta(5.0, 5.0)), coefficients(2, 2.0)
        scales = sample("scales", dist.HalfNormal(torch.full((2,), 2.0)).to_event(1))
        labels = dist.Categorical(torch.stack([share, 1 - share]))
        if not labelled:
            return observe(dist.MixtureSameFamily(labels, dist.Normal(means, scales)), y)
        with plate("rows", rows):
            label = sample("label", labels)
            return sample("y", dist.Normal(means[label], scales[label]), obs=y)

    return model


def mixed_logistic():
    x, group = models.design(300, 3), torch.arange(300) % 30
    y = (x @ torch.tensor([0.5, -0.5, 0.3]) + 0.7 * torch.randn(30)[group]).sigmoid().bernoulli()

    def model():
        scale = sample("sigma", dist.HalfCauchy(1.0))
        effects = sample("effect", dist.Normal(torch.zeros(30), scale).to_event(1))
        observe(dist.Bernoulli(logits=x @ coefficients(3) + effects[group]), y)

    return model


def rasch():
    y = (torch.randn(1000, 1) - torch.linspace(-2, 1, 5)).sigmoid().bernoulli()

    def model():
        scale = sample("sigma", dist.HalfNormal(2.0))
        ability = sample("ability", dist.Normal(torch.zeros(1000, 1), scale).to_event(2))
        observe(dist.Bernoulli(logits=ability - coefficients(5)), y)

    return model


def gamma_groups():
    x, group = models.design(200, 2), torch.arange(200) % 30
    logs = x @ torch.tensor([0.8, -0.3]) + 0.7 * torch.randn(30)[group]
    y = dist.Gamma(3.0, 3 / logs.exp()).sample()

    def model():
        scale, shape = sample("sigma", dist.HalfCauchy(1.0)), sample("shape", dist.Gamma(2.0, 0.3))
        effects = sample("effect", dist.Normal(torch.zeros(30), scale).to_event(1))
        observe(dist.Gamma(shape, shape / (x @ coefficients(2) + effects[group]).exp()), y)

    return model


def pumps():
    hours = 1 + 100 * torch.rand(10)
    y = torch.poisson(hours * dist.Gamma(0.7, 1.0).sample((10,)))

    def model():
        a, b = sample("a", dist.Exponential(1.0)), sample("b", dist.Gamma(0.1, 1.0))
        observe(dist.Poisson(hours * sample("rates", dist.Gamma(a, b).expand([10]).to_event(1))), y)

    return model


def change_point():
    time = torch.arange(100.0)
    y = torch.where(time < 60, 1 + 0.02 * time, 4 - 0.01 * time) + 0.5 * torch.randn(100)

    def model():
        change, b = sample("change", dist.Categorical(torch.ones(100))), coefficients(4)
        mean = torch.where(time < change, b[0] + b[1] * time, b[2] + b[3] * time)
        observe(dist.Normal(mean, sample("sigma", dist.HalfNormal(2.0))), y)

    return model


def selection():
    x = torch.randn(60, 8)
    y = x[:, 0] + 0.3 * x[:, 1] + torch.randn(60)

    def model():
        kept = sample("kept", dist.Bernoulli(torch.full((8,), 0.5)).to_event(1))
        scale = sample("sigma", dist.HalfCauchy(1.0))
        observe(dist.Normal(x @ (kept * coefficients(8, 3.0)), scale), y)

    return model


def occupancy():
    y = ((torch.rand(237, 1) < 0.4) & (torch.rand(237, 3) < 0.5)).float()

    def model():
        share, chance = (sample(name, dist.Uniform(0.0, 1.0)) for name in ("share", "chance"))
        present = sample("present", dist.Bernoulli(share).expand([237, 1]).to_event(2))
        observe(dist.Bernoulli(present * chance), y)

    return model


def population():
    def model():
        size, chance = sample("size", dist.Poisson(20.0)), sample("chance", dist.Beta(2.0, 2.0))
        observe(dist.Binomial(size, chance), torch.tensor([7.0, 9.0, 6.0]))

    return model


AWKWARD = {
    "logistic regression with separation, 2 coefficients": partial(separated, 2),
    "logistic regression with separation, 5 coefficients": partial(separated, 5),
    "ordered logit, flat under an ordered constraint": partial(ordered_logit, "flat"),
    "ordered logit, with normal log gaps": partial(ordered_logit, "gaps"),
    "ordered logit, by `sort`": partial(ordered_logit, "sorted"),
    "3×3 covariance under an LKJ prior": correlations,
    "Beta(a, b), 1,000 rows": shares,
    "Neal's funnel, with 9 Student-t rows": funnel,
    "GARCH(1, 1), 200 steps": garch,
    "normal mixture of two parts, 1,000 rows": partial(mixture, 1000, False),
}
KINDS = {
    "linear regression, 10 parameters": lambda: closed(models.linear(10, 476)),
    "logistic regression, 10 parameters": lambda: closed(models.logistic(10, 300)),
    "Poisson regression under uniform priors": bounded_poisson,
    "negative binomial regression": negative_binomial,
    "censored Weibull regression": censored_weibull,
    "Student-t regression": robust,
    "varying intercepts and slopes, 85 groups": lambda: closed(models.groups(85, 919, True)),
    "gamma rates of Poisson counts": pumps,
    "overdispersed binomial regression": lambda: closed(models.plots()),
    "mixed logistic regression, 30 groups": mixed_logistic,
    "mixed Poisson regression, 235 groups": lambda: closed(models.sites(235, 2072)),
    "mixed gamma regression of unknown shape": gamma_groups,
    "Rasch model, 1,000 people and 5 items": rasch,
    "change point between two lines": change_point,
    "selection among 8 predictors": selection,
    "occupancy, with a presence for 237 rows": occupancy,
    "population size with no upper bound": population,
    "normal mixture with a label for 200 rows": partial(mixture, 200, True),
    **AWKWARD,
}
