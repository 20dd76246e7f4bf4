"""Perfect sampling of a Markov chain's stationary law."""

import math
import operator
from typing import Unpack

import torch
from torch import Tensor
from torch.distributions import Categorical, constraints

from torch_rs.chains.chain import Chain
from torch_rs.chains.routes import first_stage
from torch_rs.engine.device import WORK
from torch_rs.engine.stage import Stage
from torch_rs.integration.integrals import Integrals
from torch_rs.readers.constraint_edges import satisfies
from torch_rs.readers.constraints import over_events
from torch_rs.sampler.drawing import Finish
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.sampler import Options, Sampler
from torch_rs.sampler.scores import estimated
from torch_rs.targets.assemble import Leaf, assemble
from torch_rs.targets.target import Target


class Fill(Sampler):
    """Exact draws from the stationary law of `chain`, by Fill's algorithm.

    The chain runs forward t steps. Its time reversal then runs back along that path from all
    states at once, and the end point is accepted if they all coalesce. If not, t doubles.
    A draw's value is independent of its running time, so the draws that finish before a limit
    strikes are exact.

    A cold grid is drawn from its hot dual, which is chosen for each batch element. A small model
    is drawn from a list of its states, where that is quicker than its chain.

    Args:
        chain: An `Ising`, a `Potts`, a `HardCore`, a `FiniteChain`, or your own `Chain`.
        initial_steps: The first t. By default a pilot chooses it, whose draws are thrown away.
        max_steps: The last t, after which `BudgetError` is raised. By default 8,192, or 64 for each
            spin of an Ising grid if that is more, as its critical point needs.
        num_imputations: How often `run` reverses each path to estimate its acceptance
            probability. The estimates of `Run.expectation` are unbiased for any number.
        **options: See `Sampler`.

    Examples:
        >>> rs.Fill(rs.Ising.grid(16, 16, 0.3, periodic=True)).sample((10,)).shape
        torch.Size([10, 16, 16])
    """

    @public_call
    def __init__(
        self,
        chain: Chain,
        *,
        initial_steps: int | None = None,
        max_steps: int | None = None,
        num_imputations: int = 4,
        **options: Unpack[Options],
    ) -> None:
        if not isinstance(chain, Chain):
            raise TypeError(
                f"chain must be a Chain, not {type(chain).__name__}. Wrap a matrix in FiniteChain."
            )
        counts = {"max_steps": max_steps, "num_imputations": num_imputations}
        for name, value in {**counts, "initial_steps": initial_steps}.items():
            if value is not None and operator.index(value) < 1:
                raise ValueError(f"{name} must be at least 1, not {value}.")
        if initial_steps is not None and max_steps is not None and initial_steps > max_steps:
            raise ValueError(
                f"initial_steps={initial_steps} exceeds max_steps={max_steps}. Raise it."
            )
        self._recipe = None, (chain,), {"initial_steps": initial_steps, **counts, **options}
        self._chain, self._steps = chain, (initial_steps, max_steps)
        self._imputations, self._core = num_imputations, torch.Size(chain.batch_shape)
        self._example = chain._example()
        super().__init__(self._core, self._example.shape, **options)
        self._dtype, self._device = self._example.dtype, self._example.device
        self._real = chain._real_dtype()

    def _stage(self, count: int, recording: bool) -> tuple[Stage, Finish]:
        imputations = self._imputations if recording else None
        return first_stage(self._chain, *self._steps, imputations), lambda draws: draws

    def _exactness(self) -> str:
        return "proved" if self._chain._is_ours else "promised"

    def _support(self) -> constraints.Constraint:
        return over_events(self._chain.support or constraints.real, self._event_shape)

    def _log_density(self, x: Tensor) -> Tensor:
        event = self._event_shape
        shaped = x.reshape(len(x), *self._core, *event)
        inside = satisfies(self._support(), shaped, len(event))
        safe = torch.where(inside[(..., *[None] * len(event))], shaped, self._example.to(WORK))
        values = self._chain.log_density(safe.to(self._dtype)).to(WORK)
        return torch.where(inside, values, -math.inf).reshape(x.shape[:2])

    def _log_normalizer(self) -> Tensor:
        estimate = self._chain._estimate()
        if estimate is not None:
            return estimated(self, *estimate)
        value = torch.as_tensor(self._chain.log_normalizer(), dtype=WORK, device=self._device)
        return value.expand(self._core).reshape(-1)

    def _integrals(self) -> tuple[Integrals, Target] | None:
        if self._event_shape or not self.has_enumerate_support:
            return None
        states = self._values().to(WORK)[:, None].expand(-1, self._core.numel())
        logits = self._log_density(states).T.reshape(*self._core, -1)
        live = assemble([Leaf(Categorical(logits=logits))], [], self._core)[0]
        return Integrals(live.map(Tensor.detach)), live

    def _has_gradient(self) -> bool:
        points = self._example.to(WORK).expand(1, self._core.numel(), *self._event_shape)
        try:
            return self._log_density(points).requires_grad
        except NotImplementedError:
            return False

    @property
    def has_enumerate_support(self) -> bool:  # type: ignore[override]
        return self._chain._enumerable

    def _values(self) -> Tensor:
        return self._chain._states()

    def _summary(self) -> str:
        return repr(self._chain)
