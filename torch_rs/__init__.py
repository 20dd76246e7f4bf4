"""Exact, batched, differentiable rejection sampling for torch.distributions and Pyro."""

from torch_rs.distributions.factor import Factor
from torch_rs.distributions.product import Product
from torch_rs.distributions.sampler import Sampler
from torch_rs.distributions.truncated import Truncated
from torch_rs.errors import BoundError, BudgetError
from torch_rs.estimators.run import Run
from torch_rs.estimators.weights import rao_blackwell_weights
