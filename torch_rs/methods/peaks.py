"""The peaks of a product's factors, and the best factor to propose from."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_rs.families.family import filled
from torch_rs.targets.target import Target


class Peaks:
    """The suprema of the factors' densities, each `(factors, 1, size or 1)`."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.of_kernels = [term.log_peak() for term in target.terms]
        heights = [p + t.log_constant() for p, t in zip(self.of_kernels, target.terms, strict=True)]
        if len({height.shape[2] for height in heights}) > 1:
            heights = [height.expand(-1, 1, target.size) for height in heights]
        self.heights = torch.cat(heights)
        self.flat: Tensor | None = None  # the factors that cannot be the proposal
        offers = self.heights
        if target.has_flat_factors:
            shapes = [(term.num_factors, 1, target.size) for term in target.terms]
            flags = [filled(term.flat(), offers) for term in target.terms]
            self.flat = torch.cat(list(map(Tensor.expand, flags, shapes)))
            self.heights = offers.expand(self.flat.shape)
            offers = self.heights.masked_fill(self.flat, -math.inf)
        self._highest = offers[:, 0].max(0)

    @cached_property
    def usable(self) -> Tensor | bool:
        """Where only the proposal may lack a peak: `(size or 1,)`, or True for everywhere."""
        if self.flat is None and self._highest.values.max().item() < math.inf:
            return True
        usable = (self.log_bound() < math.inf) & (self._highest.values > -math.inf)
        return bool(usable.all()) or usable

    def slack(self) -> float:
        """How far rounding may lift an acceptance probability above 1, in the log."""
        sizes = (
            p.nan_to_num(0.0, 0.0, 0.0).abs_().max().item() * len(p)
            for p in self.of_kernels
            if len(p)
        )
        return self.target.slack(sum(sizes))

    def require_usable(self) -> None:
        remedy = (
            "Only one factor, the proposal, may be unbounded or unknown. Wrap the others in "
            "Factor(distribution, mode=...) or Factor(distribution, log_sup=...)."
        )
        if isinstance(self.usable, Tensor):
            cause = "has only masked or improper factors, and so none to propose from"
            self.target.require(self._highest.values > -math.inf, cause, "Add a proper prior.")
            self.target.require(self.usable, "has two factors with no known peak", remedy)

    @property
    def best(self) -> Tensor:
        """The factor with the highest peak, which is the best proposal (theorem 3)."""
        return self._highest.indices

    def log_bound(self) -> Tensor:
        """The product of all peaks but the highest, which bounds density over proposal."""
        return self.heights[:, 0].scatter(0, self.best[None], 0.0).sum(0)
