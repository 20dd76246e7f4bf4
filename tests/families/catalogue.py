"""Every univariate family as a function of two positive tensors."""

import torch
import torch.distributions as td


def _mixture(kind, *parameters):
    components = kind(*(torch.stack(pair, -1) for pair in parameters))
    weights = torch.tensor([0.3, 0.7], dtype=parameters[0][0].dtype)
    return td.MixtureSameFamily(td.Categorical(weights.expand(components.batch_shape)), components)


CONTINUOUS = {
    "beta": td.Beta,
    "cauchy": td.Cauchy,
    "chi2": lambda a, b: td.Chi2(2 * a),
    "continuous bernoulli": lambda a, b: td.ContinuousBernoulli(logits=a - b),
    "exponential": lambda a, b: td.Exponential(a),
    "fisher": lambda a, b: td.FisherSnedecor(2 * a, 2 * b),
    "gamma": td.Gamma,
    "generalized pareto": lambda a, b: td.GeneralizedPareto(0 * a, b, 1 - a.clamp(max=2.2)),
    "gumbel": td.Gumbel,
    "half cauchy": lambda a, b: td.HalfCauchy(a),
    "half normal": lambda a, b: td.HalfNormal(a),
    "inverse gamma": td.InverseGamma,
    "kumaraswamy": td.Kumaraswamy,
    "laplace": td.Laplace,
    "log normal": lambda a, b: td.LogNormal(a.log(), b.clamp(max=3)),
    "normal": td.Normal,
    "pareto": td.Pareto,
    "relaxed bernoulli": lambda a, b: td.RelaxedBernoulli(a, logits=b.log()),
    "student": lambda a, b: td.StudentT(a, b, b),
    "uniform": lambda a, b: td.Uniform(-a, b),
    "von mises": lambda a, b: td.VonMises(a, b),
    "weibull": td.Weibull,
    "affine": lambda a, b: td.TransformedDistribution(
        td.Gamma(a, 1.0), td.AffineTransform(0 * b, -b)
    ),
    "mixture": lambda a, b: _mixture(td.Normal, (-a, b), (a, b)),
}
if not hasattr(td, "GeneralizedPareto"):  # an older torch
    del CONTINUOUS["generalized pareto"]
DISCRETE = {
    "bernoulli": lambda a, b: td.Bernoulli(a / (a + b)),
    "binomial": lambda a, b: td.Binomial((4 * a).ceil(), logits=b.log()),
    "categorical": lambda a, b: td.Categorical(torch.stack([a, 0 * a, b], -1)),
    "geometric": lambda a, b: td.Geometric(a / (a + b)),
    "negative binomial": lambda a, b: td.NegativeBinomial(a, logits=b.log()),
    "poisson": lambda a, b: td.Poisson(a * b),
    "poisson mixture": lambda a, b: _mixture(td.Poisson, (a, 9 * b)),
}
FAMILIES = CONTINUOUS | DISCRETE
