"""Exact, independent draws from the posterior of a Pyro model."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor

from torch_rs.engine.limits import Limits
from torch_rs.engine.random import Generator
from torch_rs.engine.thread_state import outside_inference
from torch_rs.estimators.named_run import Derived, NamedRun
from torch_rs.models.call import Call
from torch_rs.models.given_run import Wanted
from torch_rs.models.model import Model
from torch_rs.models.model_survey import FILLER
from torch_rs.models.prediction import evaluate
from torch_rs.models.reports import Summary, inference_data, require_arviz
from torch_rs.readers.held_tensors import held_tensors
from torch_rs.sampler.arguments import describe
from torch_rs.sampler.cohorts import Cohorts
from torch_rs.sampler.model_sampler import POSTERIOR_METHODS, ModelSampler
from torch_rs.sampler.public_call import Result, watched
from torch_rs.sampler.sampler import Options
from torch_rs.sampler.storage import FORMAT, require_known_format


def check_arguments(model: Any, method: str, options: Mapping[str, Any]) -> Limits:
    if not callable(model) or isinstance(model, torch.distributions.Distribution):
        raise TypeError(f"model must be a function with pyro.sample, not {describe(model)}.")
    if method not in POSTERIOR_METHODS:
        raise ValueError(f"method must be one of {tuple(POSTERIOR_METHODS)}, not {method!r}.")
    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(
            f"unexpected keyword argument {name!r}. Exact draws need no tuning, and the options "
            f"are {', '.join(Options.__annotations__)}."
        )
    return Limits.of(**options)


def _as_tuple(args: Any) -> tuple[Any, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, as in (data,), not {type(args).__name__}.")
    return tuple(args)


class Posterior:
    """The posterior of a Pyro model, whose latents may be continuous or discrete.

    Group effects and labels are integrated out and drawn back, so it may have thousands.
    It follows later changes of the data and of `pyro.param`s, at the cost of a new setup.

    Args:
        model: A Pyro model. It needs no batch dimensions.
        args: The model's arguments. NumPy arrays and pandas columns will do.
        kwargs: Its keyword arguments.
        in_dims: As for `torch.vmap`: for each of `args`, its dimension that counts data sets, or
            None if all share it. The model is written for one data set, and fitted to each.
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
        in_dims: int | Sequence[Any] | None = None,
        method: str = "auto",
        **options: Unpack[Options],
    ) -> None:
        self._limits = check_arguments(model, method, options)
        self._stored = model, _as_tuple(args), dict(kwargs or {})
        self._keywords: dict[str, Any] = {"method": method, **options}
        self._in_dims = in_dims
        self._kept = self._watched(self._new_sampler)

    def _new_sampler(self) -> ModelSampler | Cohorts:
        devices = [tensor.device for tensor in held_tensors(self._stored)] or [
            torch.empty(0).device
        ]
        like = torch.zeros((), device=max(devices, key=lambda device: device.type != "cpu"))

        def make(call: Call) -> ModelSampler:
            with outside_inference():
                return ModelSampler(Model(call, like), limits=self._limits, **self._keywords)

        self._call = call = Call(*self._stored, self._in_dims, like.device)
        return make(call) if self._in_dims is None else Cohorts(call, make)

    def _current(self) -> ModelSampler | Cohorts:
        if not self._kept.is_current():
            self._kept = self._new_sampler()
        return self._kept

    def _watched(self, action: Callable[[], Result], phase: str = "the setup") -> Result:
        return watched(self._limits, phase, action)

    def sample(
        self, sample_shape: Sequence[int] | int = (), *, generator: Generator = None
    ) -> dict[str, Tensor]:
        """Exact, independent draws of each latent site, `(*sample_shape, *site_shape)`.

        With `in_dims` they are `(*sample_shape, data sets, *site_shape)`.

        Raises:
            BudgetError: At a limit, or if some data sets fail. Its `samples` are such a dict.
        """
        return self._watched(lambda: self._current()._named_draws(sample_shape, generator))

    def run(self, num_samples: int, *, generator: Generator = None) -> NamedRun:
        """A `Run` whose `samples` and `proposals`, and the argument of `h`, are dicts by site.

        `h` may also read the deterministic sites by name, and may return a dict.
        """
        run, naming = self._watched(lambda: self._current().named_run(num_samples, generator))
        model = self._kept.model
        outlines = model.structure.outlines.items()
        sizes = {name: own.shape.numel() for name, own in outlines if own.role == "deterministic"}
        derived = Derived(sizes, partial(self._derived, self._kept))
        return NamedRun.of(run, naming, model.like.dtype, derived)

    def _derived(
        self, source: ModelSampler | Cohorts, draws: dict[str, Tensor], names: Collection[str]
    ) -> dict[str, Tensor]:
        if source.model.translation.recording is not None and not source.is_current():
            raise ValueError("the model has changed since this run was drawn. Call run again.")
        return self._evaluated(draws, "deterministic", only=names)

    def _evaluated(
        self, draws: Mapping[str, Any], wanted: Wanted, call: Call | None = None, **keywords: Any
    ) -> dict[str, Tensor]:
        size = None if self._in_dims is None else self._call.size
        action = partial(evaluate, self._kept.model.structure, call or self._call, draws, wanted)
        return self._watched(partial(action, size=size, **keywords), "runs of the model")

    @torch.no_grad()
    def predict(
        self,
        draws: Mapping[str, Any],
        args: Sequence[Any] | None = None,
        kwargs: Mapping[str, Any] | None = None,
        *,
        generator: Generator = None,
    ) -> dict[str, Tensor]:
        """For each draw: the deterministic sites, a new draw of each observed site, and "_RETURN".

        That is what the model returns, if it is a tensor. Latents that `draws` lacks come from
        their priors, and so do the groups that a plate has gained at its end.

        Args:
            draws: By site, as from `sample`. The results have their leading shape.
            args: New arguments of the model. By default the posterior's.
            kwargs: New keyword arguments. By default the posterior's.
            generator: The source of random numbers.
        """
        given = self._call.args if args is None else _as_tuple(args)
        call = self._call.with_arguments(given, self._call.kwargs if kwargs is None else kwargs)
        return self._evaluated(draws, "prediction", call, generator=generator)

    def log_likelihood(self, draws: Mapping[str, Any]) -> dict[str, Tensor]:
        """For each observed site and factor, the log density of each observation under each draw.

        It includes the site's scale, and is 0 where a mask hides a row.
        """
        return self._evaluated(draws, "likelihood")

    @torch.no_grad()
    def summary(
        self, num_samples: int = 4000, prob: float = 0.9, *, generator: Generator = None
    ) -> Mapping[str, dict[str, Tensor]]:
        """Statistics of new draws of each latent and deterministic site. It prints as a table.

        They are "mean", "std", "median" and the ends of the narrowest interval that holds `prob`,
        such as "5.0%" and "95.0%", as in Pyro's summary.
        """
        if not 0 < prob < 1 or num_samples < 2:
            raise ValueError(
                f"a summary needs 0 < prob < 1 and two draws, not {prob} and {num_samples}."
            )
        draws = self.sample((num_samples,), generator=generator)
        sites = draws | self._evaluated(draws, "deterministic")
        return Summary.of(sites, prob, self._kept.model.like.dtype)

    @torch.no_grad()
    def to_arviz(self, num_samples: int = 4000, *, generator: Generator = None) -> Any:
        """New draws as one chain for ArviZ, which is an extra. Plates name their dimensions.

        Its groups are the posterior with the deterministic sites, the log likelihood, the
        posterior predictive and the observed data.
        """
        require_arviz()
        draws = self.sample((num_samples,), generator=generator)
        outlines = self._kept.model.structure.outlines
        data = self._evaluated({name: values[:1] for name, values in draws.items()}, "data")
        groups = {
            "posterior": draws | self._evaluated(draws, "deterministic"),
            "log_likelihood": self._evaluated(draws, "likelihood", only=data or None),
            "posterior_predictive": self._evaluated(
                draws, "prediction", only=data, generator=generator
            ),
            "observed_data": {name: values[0] for name, values in data.items()},
        }
        return inference_data(groups, outlines, self._in_dims is not None)

    def explain(self) -> str:
        """A few lines on what is integrated out, how the rest is drawn, and what bars a proof."""
        return self._watched(lambda: self._current().explain())

    @property
    def log_evidence(self) -> Tensor:
        """The log marginal likelihood, to within 0.01, with an unbiased Monte Carlo gradient.

        With `in_dims` each data set has one. Under an improper prior it has an arbitrary constant,
        and warns.
        """
        evidence = self._watched(lambda: self._current().log_evidence(), "log_evidence")
        return evidence.to(self._kept.model.like.dtype)

    @property
    def exactness(self) -> str:
        """`"proved"` or `"searched"`."""
        return self._watched(lambda: self._current().exactness)

    def __getstate__(self) -> dict[str, Any]:
        batch = {} if self._in_dims is None else {"in_dims": self._in_dims}
        return {"format": FORMAT, "args": self._stored, "keywords": self._keywords | batch}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_format(state)
        vars(self).update(vars(type(self)(*state["args"], **state["keywords"])))

    def __repr__(self) -> str:
        latents = [site for site in self._kept.model.latents.values() if site.name != FILLER]
        sites = ", ".join(f"{site.name}{list(site.shape) or ''}" for site in latents)
        batch = "" if self._in_dims is None else f"; {self._call.size:,} data sets"
        return f"Posterior({sites}{batch})"
