"""One member of every distribution class of torch and Pyro, and the wrappers to put it under.

A specimen takes `t`, which makes tensors of the dtype under test.
"""

import math
import warnings

import pyro.distributions as pd
import torch
import torch.distributions as td
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch.distributions import constraints

import torch_rs as rs
from tests import foreign


def normals(t, *shape):
    return pd.Normal(t(0.0).expand(shape), 1.0).to_event(1)


def covariance(t):
    return t([[1.0, 0.4], [0.4, 0.8]])


def chain_of(t, kind, *first):
    eye = t([[0.5]])
    noise = pd.MultivariateNormal(t([0.0]), eye) if first else normals(t, 1)
    return kind(*first, noise, eye, noise, eye, noise, duration=2)


def deprecated(make):
    with warnings.catch_warnings(action="ignore"):
        return make()


# `m` is the module, torch's or Pyro's, since both define these.
SHARED = {
    "Bernoulli": lambda m, t: m.Bernoulli(t(0.4)),
    "Beta": lambda m, t: m.Beta(t(0.8), 2.0),
    "Binomial": lambda m, t: m.Binomial(40, t(0.3)),
    "Categorical": lambda m, t: m.Categorical(t([0.2, 0.3, 0.0, 0.4, 0.1])),
    "Cauchy": lambda m, t: m.Cauchy(t(0.5), 1.0),
    "Chi2": lambda m, t: m.Chi2(t(3.0)),
    "ContinuousBernoulli": lambda m, t: m.ContinuousBernoulli(t(0.2)),
    "Dirichlet": lambda m, t: m.Dirichlet(t([2.0, 1.0, 3.0])),
    "Exponential": lambda m, t: m.Exponential(t(1.5)),
    "FisherSnedecor": lambda m, t: m.FisherSnedecor(t(5.0), 9.0),
    "Gamma": lambda m, t: m.Gamma(t(0.7), 1.0),
    "GeneralizedPareto": lambda m, t: m.GeneralizedPareto(t(0.5), 1.0, -0.4),
    "Geometric": lambda m, t: m.Geometric(t(0.3)),
    "Gumbel": lambda m, t: m.Gumbel(t(0.0), t(1.5)),
    "HalfCauchy": lambda m, t: m.HalfCauchy(t(1.0)),
    "HalfNormal": lambda m, t: m.HalfNormal(t(2.0)),
    "Independent": lambda m, t: m.Independent(m.Gamma(t([2.0, 3.0]), 1.0), 1),
    "InverseGamma": lambda m, t: m.InverseGamma(t(3.0), 2.0),
    "Kumaraswamy": lambda m, t: m.Kumaraswamy(t(2.0), 3.0),
    "LKJCholesky": lambda m, t: m.LKJCholesky(2, t(2.0)),
    "Laplace": lambda m, t: m.Laplace(t(0.3), 1.0),
    "LogNormal": lambda m, t: m.LogNormal(t(0.0), 0.5),
    "LogisticNormal": lambda m, t: m.LogisticNormal(t([0.0, 0.5]), 1.0),
    "LowRankMultivariateNormal": lambda m, t: m.LowRankMultivariateNormal(
        t([0.0, 1.0]), t([[1.0], [0.5]]), t([0.5, 1.0])
    ),
    "MixtureSameFamily": lambda m, t: m.MixtureSameFamily(
        m.Categorical(t([0.3, 0.7])), m.Uniform(t([-1.0, 2.0]), t([1.0, 3.0]))
    ),
    "Multinomial": lambda m, t: m.Multinomial(6, t([0.5, 0.2, 0.3])),
    "MultivariateNormal": lambda m, t: m.MultivariateNormal(t([0.0, 1.0]), covariance(t)),
    "NegativeBinomial": lambda m, t: m.NegativeBinomial(t(3.5), 0.6),
    "Normal": lambda m, t: m.Normal(t(0.3), 1.2),
    "OneHotCategorical": lambda m, t: m.OneHotCategorical(t([0.5, 0.2, 0.3])),
    "OneHotCategoricalStraightThrough": lambda m, t: m.OneHotCategoricalStraightThrough(
        t([0.5, 0.2, 0.3])
    ),
    "Pareto": lambda m, t: m.Pareto(t(1.0), 3.0),
    "Poisson": lambda m, t: m.Poisson(t(4.0)),
    "RelaxedBernoulli": lambda m, t: m.RelaxedBernoulli(t(1.5), t(0.3)),
    "RelaxedOneHotCategorical": lambda m, t: m.RelaxedOneHotCategorical(t(2.0), t([0.5, 0.2, 0.3])),
    "StudentT": lambda m, t: m.StudentT(t(4.0), 0.5, 1.0),
    "TransformedDistribution": lambda m, t: m.TransformedDistribution(
        m.Exponential(t(1.0)), [td.AffineTransform(-1.0, 2.0), td.TanhTransform()]
    ),
    "Uniform": lambda m, t: m.Uniform(t(-1.0), 2.0),
    "VonMises": lambda m, t: m.VonMises(t(2.0), 1.5),
    "Weibull": lambda m, t: m.Weibull(t(1.0), 1.7),
    "Wishart": lambda m, t: m.Wishart(t(5.0), covariance(t)),
}
PYRO = {
    "AVFMultivariateNormal": lambda t: pd.AVFMultivariateNormal(
        t([0.0, 1.0]), covariance(t).tril(), t(0.0).expand(2, 1, 2)
    ),
    "AffineBeta": lambda t: pd.AffineBeta(t(2.0), 3.0, t(-1.0), t(4.0)),
    "AsymmetricLaplace": lambda t: pd.AsymmetricLaplace(t(0.0), 1.0, 1.5),
    "BetaBinomial": lambda t: pd.BetaBinomial(t(2.0), 3.0, 12),
    "CoalescentTimes": lambda t: pd.CoalescentTimes(t([0.0, 0.2, 0.5])),
    "CoalescentTimesWithRate": lambda t: pd.CoalescentTimesWithRate(
        t([2.0, 2.2, 2.5]), t([1.0, 1.0, 2.0])
    ),
    "Delta": lambda t: pd.Delta(t(0.5)),
    "DirichletMultinomial": lambda t: pd.DirichletMultinomial(t([2.0, 1.0, 3.0]), 5),
    "DiscreteHMM": lambda t: pd.DiscreteHMM(
        t([0.0, 1.0]), t([[1.0, 0.0], [0.0, 1.0]]), pd.Normal(t([0.0, 2.0]), 1.0), duration=2
    ),
    "Empirical": lambda t: pd.Empirical(t([0.1, 0.7, 1.2, 2.5]), t([0.0, 1.0, 0.5, 0.0])),
    "ExpandedDistribution": lambda t: ExpandedDistribution(pd.Logistic(t(0.0), 1.0), (2,)),
    "ExtendedBetaBinomial": lambda t: pd.ExtendedBetaBinomial(t(2.0), 3.0, 12),
    "ExtendedBinomial": lambda t: pd.ExtendedBinomial(12, t(0.4)),
    "FoldedDistribution": lambda t: pd.FoldedDistribution(pd.Uniform(t(-1.0), 3.0)),
    "GammaGaussianHMM": lambda t: chain_of(t, pd.GammaGaussianHMM, pd.Gamma(t(3.0), 3.0)),
    "GammaPoisson": lambda t: pd.GammaPoisson(t(3.0), 0.7),
    "GaussianHMM": lambda t: chain_of(t, pd.GaussianHMM),
    "GaussianMRF": lambda t: pd.GaussianMRF(
        pd.MultivariateNormal(t([0.0]), t([[1.0]])),
        *[pd.MultivariateNormal(t([[0.0, 0.0]] * 2), covariance(t))] * 2,
    ),
    "GaussianScaleMixture": lambda t: pd.GaussianScaleMixture(
        t([1.0, 2.0]), t([0.0, 1.0]), t([0.5, 1.5])
    ),
    "GroupedNormalNormal": lambda t: pd.GroupedNormalNormal(
        t([0.0]), t([1.0]), t([1.0, 1.0]), torch.tensor([0, 0])
    ),
    "ImproperUniform": lambda t: pd.ImproperUniform(constraints.positive, (), ()),
    "IndependentHMM": lambda t: pd.IndependentHMM(chain_of(t, pd.GaussianHMM).expand([2])),
    "LKJ": lambda t: pd.LKJ(2, t(2.0)),
    "LKJCorrCholesky": lambda t: deprecated(lambda: pd.LKJCorrCholesky(2, t(2.0))),
    "LinearHMM": lambda t: chain_of(t, pd.LinearHMM),
    "LogNormalNegativeBinomial": lambda t: pd.LogNormalNegativeBinomial(t(3.0), t(0.0), t(0.5)),
    "Logistic": lambda t: pd.Logistic(t(0.5), 1.0),
    "MaskedDistribution": lambda t: pd.Normal(t([0.0, 1.0]), 1.0).mask(True),
    "MaskedMixture": lambda t: pd.MaskedMixture(
        torch.tensor([True, False]), pd.Exponential(t(1.0)), pd.Uniform(t(-2.0), 1.0)
    ),
    "MixtureOfDiagNormals": lambda t: pd.MixtureOfDiagNormals(
        t([[0.0, 1.0], [2.0, 0.0]]), t([[1.0, 0.5]] * 2), t([0.0, 0.5])
    ),
    "MixtureOfDiagNormalsSharedCovariance": lambda t: pd.MixtureOfDiagNormalsSharedCovariance(
        t([[0.0, 1.0], [2.0, 0.0]]), t([1.0, 0.5]), t([0.0, 0.5])
    ),
    "MultivariateStudentT": lambda t: pd.MultivariateStudentT(
        t(4.0), t([0.0, 1.0]), covariance(t).tril()
    ),
    "NanMaskedMultivariateNormal": lambda t: pd.NanMaskedMultivariateNormal(
        t([0.0, 1.0]), covariance(t)
    ),
    "NanMaskedNormal": lambda t: pd.NanMaskedNormal(t(0.0), 1.0),
    "OMTMultivariateNormal": lambda t: pd.OMTMultivariateNormal(
        t([0.0, 1.0]), covariance(t).tril()
    ),
    "OneOneMatching": lambda t: pd.OneOneMatching(
        t([[0.0, 1.0, 0.5], [1.0, 0.0, 0.2], [0.0, 0.3, 0.0]])
    ),
    "OneTwoMatching": lambda t: pd.OneTwoMatching(
        t([[0.0, 1.0], [1.0, 0.0], [0.0, 0.3], [0.5, 0.0]])
    ),
    "OrderedLogistic": lambda t: pd.OrderedLogistic(t(0.3), t([-1.0, 0.0, 1.0, 2.0])),
    "ProjectedNormal": lambda t: pd.ProjectedNormal(t([1.0, 0.5])),
    "Rejector": lambda t: pd.Rejector(
        pd.Exponential(t(1.0)), lambda x: -0.2 * x.relu(), -math.log(1.2)
    ),
    "RelaxedBernoulliStraightThrough": lambda t: pd.RelaxedBernoulliStraightThrough(t(1.5), t(0.3)),
    "RelaxedOneHotCategoricalStraightThrough": lambda t: pd.RelaxedOneHotCategoricalStraightThrough(
        t(2.0), t([0.5, 0.2, 0.3])
    ),
    "SineBivariateVonMises": lambda t: pd.SineBivariateVonMises(
        t(0.0), t(1.0), t(2.0), t(3.0), t(0.5)
    ),
    "SineSkewed": lambda t: pd.SineSkewed(pd.VonMises(t([0.0]), 2.0).to_event(1), t([0.5])),
    "SkewLogistic": lambda t: pd.SkewLogistic(t(0.0), 1.0, 2.0),
    "SoftAsymmetricLaplace": lambda t: pd.SoftAsymmetricLaplace(t(0.0), 1.0, 1.5, 0.5),
    "SoftLaplace": lambda t: pd.SoftLaplace(t(0.0), 1.0),
    "SpanningTree": lambda t: pd.SpanningTree(t([0.0, 1.0, 0.5])),
    "Stable": lambda t: pd.Stable(t(1.6), 0.3),
    "StableWithLogProb": lambda t: pd.StableWithLogProb(t(1.6), 0.3),
    "TruncatedPolyaGamma": lambda t: pd.TruncatedPolyaGamma(t(1.0)),
    "Unit": lambda t: pd.Unit(t(0.5)),
    "VonMises3D": lambda t: pd.VonMises3D(t([1.0, 0.0, 0.5])),
    "ZeroInflatedDistribution": lambda t: pd.ZeroInflatedDistribution(
        pd.Exponential(t(1.0)), gate=t(0.3)
    ),
    "ZeroInflatedNegativeBinomial": lambda t: pd.ZeroInflatedNegativeBinomial(
        t(3.0), probs=t(0.6), gate_logits=t(-1.0)
    ),
    "ZeroInflatedPoisson": lambda t: pd.ZeroInflatedPoisson(t(4.0), gate=t(0.3)),
}
OTHERS = {
    "SkewNormal": lambda t: foreign.SkewNormal(t(0.0), 1.0),
    "OwnDraws": lambda t: foreign.OwnDraws(t(0.0), 1.0),
    "OwnDensity": lambda t: foreign.OwnDensity(t(0.0), 1.0),
    "Shifted": lambda t: foreign.Shifted(t(1.0)),
    "Squashed": lambda t: foreign.Squashed(t(0.3), 1.0),
    "Triangle": lambda t: foreign.Triangle(t(0.0)),
    "Censored": lambda t: foreign.Censored(t(0.0)),
    "Undeclared": lambda t: foreign.Undeclared(t(0.0)),
    "Truncated": lambda t: rs.Truncated(pd.Gamma(t(2.0), 1.0), 0.5, 4.0),
    "Product": lambda t: rs.Product([pd.Exponential(t(1.0)), pd.Cauchy(t(2.0), 1.0)]),
    "Constrained": lambda t: rs.Constrained(pd.Normal(t(0.5), 1.0), lambda x: x.abs() > 0.5),
    "Rejection": lambda t: rs.Rejection(lambda x: -x.abs(), pd.Uniform(t(-1.0), 2.0), 1.1),
    "Fill": lambda t: rs.Fill(
        rs.FiniteChain(t([[0.2, 0.5, 0.3], [0.5, 0.1, 0.4], [0.3, 0.3, 0.4]]))
    ),
}
SHARED = {name: make for name, make in SHARED.items() if hasattr(td, name)}  # in an older torch
SPECIMENS = {
    **{f"td.{name}": lambda t, make=make: make(td, t) for name, make in SHARED.items()},
    **{f"pd.{name}": lambda t, make=make: make(pd, t) for name, make in SHARED.items()},
    **{f"pd.{name}": make for name, make in PYRO.items()},
    **OTHERS,
}


def expanded(base, *shape):
    try:
        return base.expand(shape + base.batch_shape)
    except NotImplementedError:
        return ExpandedDistribution(base, shape + base.batch_shape)


def through(*steps):
    return lambda base, t: td.TransformedDistribution(base, [step(t) for step in steps])


def affine(loc, scale):
    return lambda t: td.AffineTransform(t(loc), t(scale))


def mixture(base, t):
    """Of the base and a copy that is moved, so that their supports differ."""
    if base.batch_shape:
        base = td.Independent(base, len(base.batch_shape))
    moved = t([0.0, 2.0]).view(2, *[1] * len(base.event_shape))
    parts = td.TransformedDistribution(expanded(base, 2), td.AffineTransform(moved, 1))
    return td.MixtureSameFamily(td.Categorical(t([0.6, 0.4])), parts)


def subclass(base, t):
    """One that changes nothing."""
    base.__class__ = type("Subclass", (type(base),), {})
    return base


WRAPPERS = {
    "bare": lambda base, t: base,
    "mask": lambda base, t: pd.MaskedDistribution(base, torch.tensor(True)),
    "half mask": lambda base, t: pd.MaskedDistribution(
        expanded(base, 2), torch.tensor([True, False]).view(2, *[1] * len(base.batch_shape))
    ),
    "expand": lambda base, t: expanded(base, 2),
    "to_event": lambda base, t: td.Independent(expanded(base, 2), 1 + len(base.batch_shape)),
    "mixture": mixture,
    "mirror": through(affine(1.0, -1.0)),
    "rising": through(affine(0.0, 0.3), lambda t: td.SigmoidTransform(), affine(1.0, 5.0)),
    "falling": through(
        affine(0.5, -0.3), lambda t: td.SoftplusTransform(), lambda t: td.PowerTransform(t(0.5))
    ),
    "fold": lambda base, t: pd.FoldedDistribution(through(affine(-1.0, 1.0))(base, t)),
    "zero inflation": lambda base, t: pd.ZeroInflatedDistribution(base, gate=t(0.2)),
    "truncation": lambda base, t: rs.Truncated(base, t(-0.5), None),
    "subclass": subclass,
}
