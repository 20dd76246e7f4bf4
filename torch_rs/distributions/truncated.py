"""A univariate distribution on an interval."""

import math
from dataclasses import replace
from typing import Unpack

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_rs.base.arguments import as_parameter, describe
from torch_rs.base.core import Options
from torch_rs.base.product_sampler import ProductSampler
from torch_rs.base.public_call import public_call
from torch_rs.base.shapes import broadcast, shape_of
from torch_rs.distributions.factor import Factor
from torch_rs.engine.device import WORK
from torch_rs.envelopes.coordinates import DrawnCut
from torch_rs.errors import Fault
from torch_rs.families.family import Family
from torch_rs.targets.assemble import Leaf, Window, read_value
from torch_rs.targets.known_families import KNOWN_FAMILIES, family_of
from torch_rs.targets.parameters import Reader
from torch_rs.targets.wrapper_laws import is_unchanged


class Truncated(ProductSampler):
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

    @public_call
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
        self._inner = base if isinstance(base, ProductSampler) and is_unchanged(base) else None
        if self._inner is not None:
            leaves, windows = self._inner._leaves, [*self._inner._windows, window]
            if len(windows) == 1 and all(
                t.periodic for t in self._inner._tolerant_target(False).terms
            ):
                leaves = [replace(leaf, turn=window) for leaf in leaves]
        else:
            factor = base if isinstance(base, Factor) else None
            parts = (
                (base,) if factor is None else (factor.distribution, factor.mode, factor.log_sup)
            )
            leaves, windows = [Leaf(*parts, is_base=True, turn=window)], [window]  # type: ignore[misc]
        shapes = [base.batch_shape, shape_of(window.low), shape_of(window.high)]
        super().__init__(leaves, windows, broadcast(shapes, "the base and the bounds"), **options)

    def _log_offset(self) -> Tensor | float:
        if self._inner is None:
            return 0.0
        return -self._inner._batched_log_mass().expand(self._core).reshape(-1)

    @torch.no_grad()
    def _log_sup(self) -> Tensor | None:
        """The peak of this density, of the core batch's shape, if it is known."""
        target = self._cache().target
        if target.num_factors != 1:
            return None
        term, (low, high) = target.terms[0], (edge[None, None] for edge in target.edges())
        peak = (DrawnCut(term, low, high, log_mass=0 * low) if term.proven else term).log_peak()
        return (
            (peak[0, 0] + target.log_constant() - self._log_mass())
            .expand(target.size)
            .view(self._core)
        )

    def _summary(self) -> str:
        window = self._windows[-1]
        return f"{describe(self._base)}, low={describe(window.low)}, high={describe(window.high)}"


def _as_family(sampler: Truncated, read: Reader) -> Family | None:
    """A truncated family, as a part of a mixture, say."""
    if read.draws_only or isinstance(sampler._base, Factor) or not sampler._core.numel():
        return None
    base = family_of(sampler._base, read)
    if base is None or base.flat() is not False:
        return None
    sampler._require_agreement()
    try:
        log_mass = sampler._log_normalizer().expand(sampler._core.numel()).view(sampler._core)
    except Fault as fault:  # its positions are not those of the sampler that is being read
        fault.cause = (
            f"holds a Truncated in which {str(fault.public(sampler._core)).split('. ')[0]}"
        )
        fault.positions = None
        raise
    window = sampler._windows[-1]
    low = read_value(read, -math.inf if window.low is None else window.low, "low")
    high = read_value(read, math.inf if window.high is None else window.high, "high")
    if base.discrete:
        low, high = low.detach().ceil(), high.detach().floor()
    base = base.between(low, high) if base.periodic else base
    return DrawnCut(base, low, high, read.arrange(read.place(log_mass), 0, WORK))


KNOWN_FAMILIES[Truncated] = _as_family
