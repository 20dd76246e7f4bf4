"""Exact, independent draws from the posterior of a Pyro model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor

from torch_rs.engine.limits import Limits
from torch_rs.engine.random import Generator
from torch_rs.engine.thread_state import outside_inference
from torch_rs.errors import BudgetError
from torch_rs.estimators.named_run import NamedRun
from torch_rs.models.model import Model
from torch_rs.models.model_survey import FILLER
from torch_rs.readers.held_tensors import held_tensors
from torch_rs.sampler.arguments import describe
from torch_rs.sampler.model_sampler import POSTERIOR_METHODS, ModelSampler
from torch_rs.sampler.public_call import Result, watched
from torch_rs.sampler.sampler import Options
from torch_rs.sampler.storage import FORMAT, require_known_format


class Posterior:
    """The posterior of a Pyro model, whose latents may be continuous or discrete.

    Group effects and labels are integrated out and drawn back, so it may have thousands.
    It follows later changes of the data and of `pyro.param`s, at the cost of a new setup.

    Args:
        model: A Pyro model. It needs no batch dimensions.
        args: The model's arguments.
        kwargs: Its keyword arguments.
        method: `"auto"` proves a bound if it can, and else searches for one and warns.
            `"proved"` raises instead, and `"searched"` tries no proof.
        **options: The limits and the progress bar, as for a `Sampler`.

    Examples:
        >>> def model(y):
        ...     rate = pyro.sample("rate", pyro.distributions.Gamma(2.0, 1.0))
        ...     pyro.sample("y", pyro.distributions.Poisson(rate), obs=y)
        >>> posterior = rs.Posterior(model, (torch.tensor([3.0, 5.0, 2.0]),))
        >>> posterior.sample((100_000,))["rate"].mean().round(decimals=1), posterior.exactness
        (tensor(3.), 'proved')
    """

    def __init__(
        self,
        model: Callable[..., Any],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        method: str = "auto",
        **options: Unpack[Options],
    ) -> None:
        if not callable(model) or isinstance(model, torch.distributions.Distribution):
            raise TypeError(f"model must be a function with pyro.sample, not {describe(model)}.")
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple, as in (data,), not {type(args).__name__}.")
        if method not in POSTERIOR_METHODS:
            raise ValueError(f"method must be one of {tuple(POSTERIOR_METHODS)}, not {method!r}.")
        self._call = partial(model, *args, **(kwargs or {}))
        self._keywords: dict[str, Any] = {"method": method, **options}
        self._stored = model, tuple(args), dict(kwargs or {})
        self._limits = Limits.of(**options)
        self._kept = watched(self._limits, "the setup", self._new_sampler)

    def _new_sampler(self) -> ModelSampler:
        devices = [tensor.device for tensor in held_tensors(self._stored)] or [
            torch.empty(0).device
        ]
        like = torch.zeros((), device=max(devices, key=lambda device: device.type != "cpu"))
        with outside_inference():
            return ModelSampler(Model(self._call, like), limits=self._limits, **self._keywords)

    def _current(self) -> ModelSampler:
        if not self._kept.model.is_current():
            self._kept = self._new_sampler()
        return self._kept

    def _watched(self, action: Callable[[], Result], phase: str = "the setup") -> Result:
        return watched(self._limits, phase, action)

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except BudgetError as error:
            if error.samples is not None and error.done is not None:
                with torch.no_grad():
                    finished = self._kept.naming(error.samples[error.done])
                named: Any = {
                    site: values.new_full(
                        error.done.shape + values.shape[1:],
                        torch.nan if values.is_floating_point() else 0,
                    )
                    for site, values in finished.items()
                }
                for site, values in finished.items():
                    named[site][error.done] = values
                error.samples = named
            raise

    def sample(
        self, sample_shape: Sequence[int] | int = (), *, generator: Generator = None
    ) -> dict[str, Tensor]:
        """Exact, independent draws of each latent site, `(*sample_shape, *site_shape)`.

        Raises:
            BudgetError: At a limit. Its `samples` are such a dict.
        """
        return self._watched(lambda: self._current()._named_draws(sample_shape, generator))

    def run(self, num_samples: int, *, generator: Generator = None) -> NamedRun:
        """A `Run` whose `samples` and `proposals`, and the argument of `h`, are dicts by site."""
        with self._named_errors():
            run = self._watched(lambda: self._current().run(num_samples, generator=generator))
        return NamedRun.of(run, self._kept.naming, self._kept.model.like.dtype)

    @property
    def log_evidence(self) -> Tensor:
        """The log marginal likelihood, to within 0.01, with an unbiased Monte Carlo gradient.

        Under an improper prior it has an arbitrary constant, and warns.
        """
        evidence = self._watched(lambda: self._current().log_evidence(), "log_evidence")
        return evidence.to(self._kept.model.like.dtype)

    @property
    def exactness(self) -> str:
        """`"proved"` or `"searched"`."""
        return self._watched(lambda: self._current().exactness)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "args": self._stored, "keywords": self._keywords}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_format(state)
        vars(self).update(vars(type(self)(*state["args"], **state["keywords"])))

    def __repr__(self) -> str:
        latents = [site for site in self._kept.model.latents.values() if site.name != FILLER]
        sites = ", ".join(f"{site.name}{list(site.shape) or ''}" for site in latents)
        return f"Posterior({sites})"
