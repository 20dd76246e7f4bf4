"""What Fill's algorithm needs to know of a Markov chain."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_rs.chains.checks import check_chain
from torch_rs.engine.random import Generator


class Chain:
    """The base class of chains for `Fill`.

    Define `start`, `step`, `everywhere`, `step_back` and `coalesced`. Each works on many
    independent copies of the chain at once, and takes its random numbers from `generator`.

    A *cover* is whatever you use to follow a set of states under the time reversal: the states
    themselves, two bounds, or a mask of the undecided coordinates. It may hold too many states,
    and never too few.

    Attributes:
        batch_shape: Of the chain's parameters. A batched chain also defines `select`.
        device: Where the indices for `select` are made.
        support: A constraint outside which `log_density` is not called.
    """

    batch_shape = torch.Size()
    device = torch.device("cpu")
    support: constraints.Constraint | None = None
    _enumerable = False
    _remedy = "Raise max_steps, or use a closer cover."  # if it does not coalesce

    def start(self, count: int) -> Tensor:
        """`count` copies of a fixed state of positive probability, `(count, *event)`."""
        raise self._missing("start")

    def step(self, state: Tensor, generator: Generator) -> Tensor:
        """The states after one step forward, as a new tensor."""
        raise self._missing("step")

    def everywhere(self, state: Tensor) -> Any:
        """A cover of all states, for reversals that set out from `state`."""
        raise self._missing("everywhere")

    def step_back(self, cover: Any, later: Tensor, earlier: Tensor, generator: Generator) -> Any:
        """The cover after one step of the time reversal.

        Draw the step's random numbers given that they take `later` to `earlier`, and apply these
        same numbers to every state of the cover. Leave `later` and `earlier` unchanged.
        """
        raise self._missing("step_back")

    def coalesced(self, cover: Any) -> Tensor:
        """`(count,)`: whether all states of the cover are now sure to end where the path began."""
        raise self._missing("coalesced")

    @property
    def _is_ours(self) -> bool:
        """Whether none of its methods is a user's."""
        return type(self).__module__.startswith("torch_rs.")

    def select(self, elements: Tensor) -> "Chain":
        """A chain with one copy for each of these indices into the flattened batch."""
        if self.batch_shape.numel() > 1:
            raise self._missing("select")
        return self

    def decode(self, state: Tensor) -> Tensor:
        """The draws `(count, *event)`, if states are stored in another form."""
        return state

    def log_density(self, value: Tensor) -> Tensor:
        """The stationary log density up to a constant, at `(count, *batch, *event)`. Optional."""
        raise self._missing("log_density")

    def log_normalizer(self) -> Tensor:
        """That constant's logarithm, of the batch's shape. Optional; `log_prob` needs it."""
        raise self._missing("log_normalizer")

    def check(self, *, generator: Generator = None) -> None:
        """Tests the chain against its own definition, on short runs. Use a small, quick case.

        The cover must hold the path, draws must agree with a long forward run, and that with
        `log_density`. A right chain fails less than once in a million times. The default seed is
        fixed. Of a batch, three elements are tested.

        Raises:
            ValueError: It names the method that is at fault.
        """
        check_chain(self, generator)

    def _is_stuck(self, cover: Any) -> bool:
        """Whether the cover of a long reversal has hardly shrunk, in every copy."""
        return False

    def _cost(self, numbers: int) -> float:
        """The numbers that a step handles, for a state of so many."""
        return numbers

    def _example(self) -> Tensor:
        """One possible draw, which gives the event shape, the dtype and the device."""
        chain = self.select(torch.zeros(1, dtype=torch.int64, device=self.device))
        return chain.decode(chain.start(1))[0]

    def _real_dtype(self) -> torch.dtype | None:
        """The dtype of log densities, if the draws are integers."""
        return None

    def _states(self) -> Tensor:
        """All states, if the chain is `_enumerable`."""
        raise NotImplementedError(f"{self} has no list of its states.")

    def _estimate(self) -> tuple[Tensor, Tensor] | None:
        """Where there is no `log_normalizer`: a flat estimate, and its standard error."""
        return None

    def _missing(self, name: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} must define {name}; see rs.Chain.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
