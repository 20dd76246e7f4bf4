"""Exact, batched, differentiable rejection sampling for torch.distributions and Pyro."""

import sys

from torch_rs import base, distributions, targets
from torch_rs.base.divergence import divergence as _divergence  # noqa: F401 (it registers itself)
from torch_rs.base.sampler import Sampler
from torch_rs.chains.chain import Chain
from torch_rs.chains.finite import FiniteChain
from torch_rs.chains.ising import Ising
from torch_rs.distributions.complement import AcceptanceComplement
from torch_rs.distributions.constrained import Constrained
from torch_rs.distributions.factor import Factor
from torch_rs.distributions.fill import Fill
from torch_rs.distributions.generalized import GeneralizedRejection
from torch_rs.distributions.likelihood import Likelihood
from torch_rs.distributions.posterior import Posterior
from torch_rs.distributions.product import Product
from torch_rs.distributions.ratio_of_uniforms import RatioOfUniforms
from torch_rs.distributions.rejection import Rejection
from torch_rs.distributions.truncated import Truncated
from torch_rs.errors import BoundError, BudgetError
from torch_rs.estimators.run import Run
from torch_rs.estimators.weights import rao_blackwell_weights

__all__ = [
    "AcceptanceComplement",
    "BoundError",
    "BudgetError",
    "Chain",
    "Constrained",
    "Factor",
    "Fill",
    "FiniteChain",
    "GeneralizedRejection",
    "Ising",
    "Likelihood",
    "Posterior",
    "Product",
    "RatioOfUniforms",
    "Rejection",
    "Run",
    "Sampler",
    "Truncated",
    "rao_blackwell_weights",
]

# Pickles and saved param stores name a class by the module that it had when they were written.
for _name, _module in (("sampler", base.sampler), ("support", targets.supports)):
    sys.modules[f"{distributions.__name__}.{_name}"] = _module
    setattr(distributions, _name, _module)
