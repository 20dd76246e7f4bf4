"""A univariate distribution on an interval."""

import math
from typing import Unpack

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_rs.distributions.entry import entry
from torch_rs.distributions.factor import Factor, as_parameter, describe
from torch_rs.distributions.factored import Factored
from torch_rs.distributions.layout import broadcast, shape_of
from torch_rs.distributions.sampler import Options
from torch_rs.families.assemble import Leaf, Window


class Truncated(Factored):
    """`base`, given that `low <= x <= high`.

    For the families that `Product` knows, and for products of them, the cost does not depend on
    how far out or how narrow the interval is. Any other base is drawn through its cdf if it has
    one, or else by plain rejection. `log_normalizer` is the log of the interval's probability.

    Args:
        base: A univariate distribution, continuous or discrete.
        low: The lower bounds, which broadcast with the batch. None or -inf is no bound.
        high: The upper bounds, likewise.
        **options: See `Sampler`.

    Examples:
        >>> tail = rs.Truncated(Normal(0.0, 1.0), 100.0, 101.0)
        >>> tail.mean, tail.log_normalizer
        (tensor(100.0100), tensor(-5005.5244))
    """

    @entry
    def __init__(
        self,
        base: Distribution | Factor,
        low: Tensor | float | None = None,
        high: Tensor | float | None = None,
        **options: Unpack[Options],
    ) -> None:
        if not hasattr(base, "event_shape"):
            raise TypeError(f"base must be a distribution, not {type(base).__name__}.")
        if base.event_shape:
            raise ValueError(
                f"Truncated needs a univariate base, and this one has event shape "
                f"{tuple(base.event_shape)}. Use Constrained(base, condition), or truncate the "
                "coordinates and call .to_event."
            )
        self._recipe = None, (base, low, high), dict(options)
        self._base, window = base, Window(as_parameter(low), as_parameter(high))
        if isinstance(base, Factored):
            leaves, windows = base._leaves, [*base._windows, window]
        elif isinstance(base, Factor):
            leaves, windows = [Leaf(base.distribution, base.mode, base.log_sup)], [window]
        else:
            leaves, windows = [Leaf(base)], [window]
        shapes = [base.batch_shape, shape_of(window.low), shape_of(window.high)]
        super().__init__(leaves, windows, broadcast(shapes, "the base and the bounds"), **options)

    def _log_offset(self) -> Tensor | float:
        base = self._base
        if not isinstance(base, Factored):
            return 0.0
        return -base._batched_log_mass().expand(self._core).reshape(-1)

    @torch.no_grad()
    def _log_sup(self) -> Tensor | None:
        """The peak of this density, of the core batch's shape, if it is known."""
        target = self._setup().target
        if target.num_factors != 1:
            return None
        term = target.terms[0]
        peak = term.log_peak()[0]
        if target.proven:
            low, high = (edge.clamp(-1e140, 1e140)[None] for edge in target.edges())
            first, last = term.support()
            at_edge = ((low == first) | (high == last)).reshape(1, -1)
            peak = torch.where(at_edge & (peak == math.inf), peak, target.log_bounds(low, high)[1])
        return (
            (peak[0] + target.log_constant() - self._log_mass())
            .expand(target.size)
            .view(self._core)
        )

    def _summary(self) -> str:
        window = self._windows[-1]
        return f"{describe(self._base)}, low={describe(window.low)}, high={describe(window.high)}"
