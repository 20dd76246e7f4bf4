"""What `Product` and `Truncated` share: a density that is a product of families on an interval."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Unpack

import torch
import torch.distributions as td
from torch import Tensor
from torch.distributions import constraints

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.loop import Review
from torch_rs.engine.random import Generator
from torch_rs.engine.stage import Exceeded, Stage
from torch_rs.errors import Refuted, Restart, TooLoose, for_those_that_work, warn
from torch_rs.families import multivariate
from torch_rs.integration.integrals import Integrals
from torch_rs.normal_box import gibbs_gradient
from torch_rs.normal_box.box import is_normal_box
from torch_rs.readers.agreement import FunctionNotes
from torch_rs.readers.log_factor import LogFactor
from torch_rs.readers.unknown_family import Unknown
from torch_rs.sampler.drawing import Finish, draw
from torch_rs.sampler.enumeration import summed_normalizer
from torch_rs.sampler.product_cache import ProductCache
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.sampler import Options, Sampler
from torch_rs.sampler.scores import estimated
from torch_rs.sampler.shapes import Layout, as_shape
from torch_rs.targets.assemble import Leaf, Window, assemble, stepped
from torch_rs.targets.closed_products import Reduction, by_coordinate, is_separable, reduce
from torch_rs.targets.function_terms import TOO_LOOSE
from torch_rs.targets.lazy_gradients import lazily, needs_grad
from torch_rs.targets.support import support_of_target
from torch_rs.targets.target import Target, gaussian_guess

_ROUGH_MASS = 0.05  # a standard error of a box's log mass, beyond which we warn


class ProductSampler(Sampler):
    _only: Sequence[str] = ()  # the method that the user has named

    def __init__(
        self,
        leaves: list[Leaf],
        windows: list[Window],
        batch_shape: torch.Size,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(batch_shape, torch.Size(leaves[0].distribution.event_shape), **options)
        self._leaves, self._windows = leaves, windows
        # A cache made in inference mode, lazy parts included, must not reach autograd.
        self._caches: dict[bool, ProductCache] = {}
        like = next((tensor for tensor, *_ in self._held), torch.empty(0))
        self._dtype, self._device = torch.result_type(like, 1.0), like.device
        with self._checking():
            target = self._tolerant_target(live=False)
            self._dtype, self._real, self._device = target.dtype, target.real, target.device
            self.has_rsample = self._is_reparameterized(target)
        self._require_agreement(with_audit=self._validate_args)

    def _require_agreement(self, with_audit: bool = True) -> None:
        for leaf in self._leaves:
            leaf.require_agreement(self._device, with_audit)

    def _tolerant_target(self, live: bool) -> Target:
        """The target, unchecked if its parameters have a fault that `log_prob` excuses."""
        try:
            cache = self._cache()
        except self._excused:
            return assemble(self._leaves, self._windows, self._core, check=False)[0]
        fixed = not any(isinstance(edge, Tensor) for edge in (cache.target.low, cache.target.high))
        return self._live(cache) if live and not fixed else cache.target

    def _cache(self) -> ProductCache:
        mode = torch.is_inference_mode_enabled()
        cache = self._caches.get(mode)
        if cache is None or not cache.snapshot.is_current():
            with torch.no_grad():
                target, snapshot = assemble(self._leaves, self._windows, self._core)
                if snapshot.needs_grad():
                    target = target.map(lambda tensor: tensor.detach().clone())
            cache = self._caches[mode] = ProductCache(target, snapshot, self._only)
        return cache

    def _live(self, cache: ProductCache) -> Target:
        """The target on a fresh graph, if a gradient may be wanted."""
        if not (torch.is_grad_enabled() and cache.snapshot.needs_grad()):
            return cache.target
        return assemble(self._leaves, self._windows, self._core, False, cache.target.device)[0]

    def _reduction(self) -> tuple[ProductCache, Reduction]:
        cache = self._cache()
        live = self._live(cache)
        return cache, cache.reduction if live is cache.target else reduce(live)

    def _draws_from_family(self) -> bool:
        target = self._cache().reduction.target
        return not self._only and target.is_whole_family and target.terms[0].reparameterized

    def _is_reparameterized(self, target: Target) -> bool:
        if target.discrete or is_separable(target):
            return not target.discrete
        return self._draws_from_family() or is_normal_box(self._cache().reduction.target)

    def _stage(self, count: int, recording: bool) -> tuple[Stage, Finish]:
        cache = self._cache()
        self._require_agreement()
        return self._method(cache, count, recording), cache.target.confine

    def _recover(self, fault: Restart) -> bool:
        functions = [
            leaf.findings.function
            for leaf in self._leaves
            if isinstance(leaf.distribution, LogFactor)
        ]
        if isinstance(fault, Exceeded):
            return self._search_again(fault, functions)
        self._caches.clear()
        untried = [notes for notes in functions if notes.given_up is None]
        for notes in untried if isinstance(fault, TooLoose) else ():
            notes.given_up = TOO_LOOSE
        return bool(untried) or isinstance(fault, Refuted)

    def _search_again(self, exceeded: Exceeded, functions: list[FunctionNotes]) -> bool:
        """More closely, and also from the proposals that exceeded the bound."""
        cache = self._cache()
        if cache.planner.recover():
            return True
        if cache.target.searched:
            assert exceeded.positions is not None
            seed = gaussian_guess(cache.target.settled(), *cache.target.edges())[0].nan_to_num(0.0)
            seed = seed.expand(cache.target.size).index_put((exceeded.positions,), exceeded.values)
            for notes in functions:
                notes.effort.level += 1
                notes.effort.seeds.append(seed)
            self._caches.clear()
        return cache.target.searched

    def _review(self) -> Review | None:
        cache = self._cache()
        sources = [term.source for term in cache.target.terms if isinstance(term, Unknown)]
        if not (sources or cache.snapshot.reviews) or cache.splits:
            return None

        def review(x: Tensor, elements: Tensor) -> None:
            of_families: list[Any] = [own for source in sources for own in source.reviews]
            for own in cache.snapshot.reviews + of_families:
                own(x, elements)

        return review

    def _exactness(self) -> str:
        return self._cache().planner.exactness()

    def _method(self, cache: ProductCache, count: int, recording: bool) -> Stage:
        return cache.stage(count, recording)

    @public_call
    def rsample(
        self, sample_shape: Sequence[int] | int = (), *, generator: Generator = None
    ) -> Tensor:
        """Like `sample`, with pathwise gradients to the parameters and the bounds."""
        if not self._is_reparameterized(self._cache().target):
            return super().rsample(sample_shape)
        layout = Layout(self._core, (*as_shape(sample_shape), *self._batch_shape))
        cache, reduction = self._reduction()
        live = reduction.target
        if not needs_grad(live) or not layout.full.numel():
            return layout.unfold(draw(self, layout, generator).values)
        if self._draws_from_family():
            x = live.draw(layout.count, generator)
            rounded = cache.target.confine(x.detach().to(self._dtype, copy=True))
            return layout.unfold(rounded + (x - x.detach()).to(self._dtype))
        drawn = draw(self, layout, generator, for_gradient=True)
        x = drawn.unrounded
        if is_normal_box(live):
            change = gibbs_gradient.reparameterized(live, x, self._error_shape(), generator)
        else:
            change = (
                cache.integrals.reparameterized(by_coordinate(live), x.flatten(1)).view(x.shape) - x
            )
        return layout.unfold(drawn.values + change.to(self._dtype))

    def _log_offset(self) -> Tensor | float:
        """What the factors' own normalisers add to the product of the leaves."""
        return 0.0

    def _log_density(self, x: Tensor) -> Tensor:
        reduction = self._reduction()[1]
        return _kernel(reduction.target, x) + reduction.log_constant() + self._log_offset()

    def _score(self, x: Tensor) -> Tensor:
        return _kernel(self._reduction()[1].target, x)

    def _log_prob(self, x: Tensor) -> Tensor:
        cache, reduction = self._reduction()
        return _kernel(reduction.target, x) - self._log_integral(cache, reduction)

    def _log_prob_where_possible(self, x: Tensor) -> Tensor:
        def of_some(elements: Tensor) -> Tensor:
            step = self._core, elements
            leaves, windows = (
                [stepped(p, step) for p in parts] for parts in (self._leaves, self._windows)
            )
            part = ProductSampler(leaves, windows, elements.shape, validate_args=False)
            return part._log_prob(x[:, elements])

        result = super()._log_prob_where_possible(x)
        if self._core.numel() == 1:
            return result
        everyone = torch.arange(self._core.numel(), device=x.device)
        elements, values = for_those_that_work(of_some, everyone)
        return result if values is None else result.index_copy(1, elements, values)

    def _log_normalizer(self) -> Tensor:
        return self._log_mass() + self._log_offset()

    def _log_mass(self) -> Tensor:
        """The log integral of the product of the leaves over the windows."""
        cache, reduction = self._reduction()
        return self._log_integral(cache, reduction) + reduction.log_constant()

    def _batched_log_mass(self) -> Tensor:
        """`_log_mass` in the core batch's shape, for a sampler that is built on this one."""
        return self._log_mass().expand(self._core.numel()).view(self._core)

    def _log_integral(self, cache: ProductCache, reduction: Reduction) -> Tensor:
        """Of the reduced kernel."""
        live = reduction.target
        if live.is_whole_family:
            return -live.log_constant()
        if is_separable(live):
            return cache.integrals.log_integral(by_coordinate(live)).view(live.size, -1).sum(1)
        if is_normal_box(live):
            value, error = cache.box_integrals.log_integral(live)
            if (error > _ROUGH_MASS).any():
                warn(
                    f"the log normaliser of this {type(self).__name__} may be off by more than "
                    f"{_ROUGH_MASS}, since few proposals are accepted. Its draws are exact."
                )
            return value
        offset = self._log_offset()
        if self.has_enumerate_support:
            return summed_normalizer(self) - reduction.log_constant() - offset
        value, error = cache.estimate
        constant = reduction.log_constant() + offset
        return estimated(self, (value + offset).detach(), error) - constant

    def _has_gradient(self) -> bool:
        return self._cache().snapshot.needs_grad()

    def _support(self) -> constraints.Constraint:
        return support_of_target(self._tolerant_target(live=True), self._core)

    def _support_parameters(self) -> list[Tensor]:
        live = self._live(self._cache())
        edges = [live.low, live.high, *(e for t in live.terms if t.jumps for e in t.inner_edges())]
        return [edge for edge in edges if isinstance(edge, Tensor)]

    def _integrals(self) -> tuple[Integrals, Target] | None:
        cache, reduction = self._reduction()
        if not is_separable(reduction.target):
            return None
        return cache.integrals, by_coordinate(reduction.target)

    def _closed_form(self, name: str) -> Tensor | None:
        if name in ("entropy", "mode"):
            twin = self._twin()
            if twin is None:
                return None
            return (
                twin.entropy().flatten()
                if name == "entropy"
                else twin.mode.reshape(-1, *self._event_shape)
            )
        live = self._reduction()[1].target
        if is_normal_box(live):
            mean, covariance = self._box_moments(live)
            variance = covariance.diagonal(dim1=1, dim2=2)
            return {"mean": mean, "variance": variance, "covariance": covariance}[name]
        term = live.terms[0] if live.is_whole_family else None
        if name == "covariance":
            root = term.root[0, 0] if isinstance(term, multivariate.MultivariateNormal) else None
            return None if root is None else root @ root.mT
        moments = term and term.moments()
        return moments[name == "variance"][0, 0] if moments else None

    def _box_moments(self, live: Target) -> tuple[Tensor, Tensor]:
        if not self._warned:
            self._warned = True
            warn(
                "the moments of a truncated multivariate normal are estimates, from fixed "
                "quasi-random points. Expect errors of 0.1% to 3% of a standard deviation."
            )
        return self._cache().box_integrals.moments(live)

    def _twin(self) -> Any:
        """The same law from torch, if it is a multivariate closed form."""
        live = self._reduction()[1].target
        term = live.terms[0] if live.is_whole_family else None

        def shaped(tensor: Tensor) -> Tensor:
            return (
                tensor[0, 0]
                .expand(live.size, *tensor.shape[3:])
                .reshape(self._core + tensor.shape[3:])
                .to(self._dtype)
            )

        if isinstance(term, multivariate.MultivariateNormal):
            root = torch.linalg.cholesky(term.root @ term.root.mT)
            return td.MultivariateNormal(
                shaped(term.loc), scale_tril=shaped(root), validate_args=False
            )
        if isinstance(term, multivariate.Dirichlet):
            return td.Dirichlet(shaped(term.concentration), validate_args=False)
        return None


def _kernel(target: Target, x: Tensor) -> Tensor:
    """`masked_kernel` in bounded memory, also under autograd."""
    width = max(target.num_factors, target.cost if target.has_functions else 1) * x[0].numel()
    rows = int(4 * chunk_size(target.device) / max(width, 1))
    if len(x) <= max(rows, 1):
        return target.masked_kernel(x)
    parts = []
    for span in spans(len(x), rows):
        poll()
        part = partial(Target.masked_kernel, x=x[span])
        parts.append(part(target) if x.requires_grad else lazily(part, target))
    return torch.cat(parts)
