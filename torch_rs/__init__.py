"""Exact, batched, differentiable rejection sampling for torch.distributions and Pyro."""

import sys

from torch_rs.chains.chain import Chain
from torch_rs.chains.finite import FiniteChain
from torch_rs.chains.hard_core import HardCore
from torch_rs.chains.ising import Ising
from torch_rs.chains.potts import Potts
from torch_rs.distributions.complement import AcceptanceComplement
from torch_rs.distributions.constrained import Constrained
from torch_rs.distributions.exact_kernel import ExactKernel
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
from torch_rs.sampler.divergence import divergence as _divergence  # noqa: F401 (it registers itself)
from torch_rs.sampler.sampler import Sampler

__all__ = [
    "AcceptanceComplement",
    "BoundError",
    "BudgetError",
    "Chain",
    "Constrained",
    "ExactKernel",
    "Factor",
    "Fill",
    "FiniteChain",
    "GeneralizedRejection",
    "HardCore",
    "Ising",
    "Likelihood",
    "Posterior",
    "Potts",
    "Product",
    "RatioOfUniforms",
    "Rejection",
    "Run",
    "Sampler",
    "Truncated",
    "rao_blackwell_weights",
]

# Pickles and saved param stores name a class by the module that it had when they were written.
_MOVED = {
    "base": "sampler",
    "base.sampler": "sampler.sampler",
    "distributions.sampler": "sampler.sampler",
    "distributions.support": "readers.constraints",
    "targets.supports": "readers.constraints",
    "targets.transform_laws": "readers.transform_laws",
}
for _old, _new in _MOVED.items():
    _parent, _, _name = f"{__name__}.{_old}".rpartition(".")
    _module = sys.modules[f"{_parent}.{_name}"] = sys.modules[f"{__name__}.{_new}"]
    setattr(sys.modules[_parent], _name, _module)
