"""Exact draws in the place of a Markov chain, for `pyro.infer.MCMC`."""

from collections.abc import Callable, Iterator
from typing import Any, Unpack

from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from torch_rs.distributions.posterior import Posterior, check_arguments
from torch_rs.models.for_pyro import AsWholeNumbers, traceable
from torch_rs.sampler.sampler import Options
from torch_rs.sampler.storage import FORMAT, require_known_format

_FIRST_BLOCK = 256  # draws
_MOST_NUMBERS = 1 << 22  # in a block


class ExactKernel(MCMCKernel):
    """Stands where `NUTS(model)` stood. Each state is a new exact draw from the `Posterior`.

    Warm-up steps draw nothing. Discrete latents are among the samples.

    Args:
        model: A Pyro model.
        method: As for `Posterior`.
        **options: The limits and the progress bar, which hold for each block of draws.

    Attributes:
        posterior: The `Posterior` of the last run, with `explain` and `log_evidence`.

    Examples:
        >>> def model(y):
        ...     rate = pyro.sample("rate", pyro.distributions.Gamma(2.0, 1.0))
        ...     pyro.sample("y", pyro.distributions.Poisson(rate), obs=y)
        >>> mcmc = pyro.infer.MCMC(rs.ExactKernel(model), 5000, disable_progbar=True)
        >>> mcmc.run(torch.tensor([3.0, 5.0, 2.0]))
        >>> mcmc.get_samples()["rate"].mean().round(decimals=1)
        tensor(3.)
    """

    def __init__(
        self, model: Callable[..., Any], *, method: str = "auto", **options: Unpack[Options]
    ) -> None:
        check_arguments(model, method, options)
        self.model, self._model = model, model
        self._keywords: dict[str, Any] = {"method": method, **options}
        self.posterior: Posterior | None = None
        self.transforms: dict[str, Any] | None = None
        self._saved: list[str] | None = None
        self.cleanup()

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Pyro calls it at the start of each chain. Chains on the same arguments share the work."""
        if self.posterior is None or not _are_same(self.posterior._stored[1:], (args, kwargs)):
            self.posterior = Posterior(self._model, args, kwargs, **self._keywords)
        structure = self.posterior._watched(self.posterior._current).model.structure
        self.model = traceable(self._model, structure)
        self.transforms = {
            name: AsWholeNumbers(latent.cells.dtype)
            for name, latent in structure.latents.items()
            if latent.cells and not latent.cells.dtype.is_floating_point
        }
        self.cleanup()
        self._idle = warmup_steps

    def cleanup(self) -> None:
        """No draw is left over for another chain, or for a run with another seed."""
        self._idle, self._drawn = 0, 0
        self._block: Iterator[dict[str, Tensor]] = iter(())

    @property
    def initial_params(self) -> dict[str, Tensor]:
        """A draw. No later one depends on it, so values that are set here are ignored."""
        return self._next()

    @initial_params.setter
    def initial_params(self, params: Any) -> None:
        pass

    @property
    def save_params(self) -> list[str]:
        """Pyro packs the sites in this order, and unpacks them in that of the alphabet."""
        if self._saved is None:
            raise AttributeError("save_params")
        return self._saved

    @save_params.setter
    def save_params(self, names: list[str]) -> None:
        self._saved = sorted(names)

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """The next state, which does not depend on `params`."""
        if self._idle:
            self._idle -= 1
            return params
        return self._next()

    def _next(self) -> dict[str, Tensor]:
        """Pyro does not say how many it wants, so each block doubles the number so far."""
        if (state := next(self._block, None)) is not None:
            return state
        if self.posterior is None:
            raise RuntimeError("the kernel has no data yet. Call MCMC(kernel, ...).run(*args).")
        most = max(_MOST_NUMBERS // self.posterior._kept.model.dimension, 1)
        count = min(max(self._drawn, _FIRST_BLOCK), most)
        draws, self._drawn = self.posterior.sample((count,)), self._drawn + count
        columns = {name: values.unbind() for name, values in draws.items()}
        self._block = ({name: own[k] for name, own in columns.items()} for k in range(count))
        return next(self._block)

    def diagnostics(self) -> dict[str, Any]:
        """As for NUTS, with `"exactness"`. No state diverges, and none repeats the one before."""
        exactness = None if self.posterior is None else self.posterior.exactness
        return {"divergences": [], "acceptance rate": 1.0, "exactness": exactness}

    def __getstate__(self) -> dict[str, Any]:
        """The arguments and not the work, as for a `Posterior`."""
        state = {"format": FORMAT, "args": (self._model,), "keywords": self._keywords}
        return state | {"posterior": self.posterior, "saved": self._saved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_format(state)
        vars(self).update(vars(type(self)(*state["args"], **state["keywords"])))
        self.posterior, self._saved = state["posterior"], state["saved"]
        if self.posterior is not None:
            self.setup(0, *self.posterior._stored[1], **self.posterior._stored[2])


def _are_same(ours: Any, theirs: Any) -> bool:
    """The same objects in the same places."""
    same_places = len(ours[0]) == len(theirs[0]) and list(ours[1]) == list(theirs[1])
    pairs = zip((*ours[0], *ours[1].values()), (*theirs[0], *theirs[1].values()), strict=True)
    return same_places and all(one is other for one, other in pairs)
