"""The base class of all samplers, put together from its parts."""

from torch.distributions import constraints

from torch_rs.readers.held_tensors import nested_samplers
from torch_rs.readers.wrapper_laws import trust
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.pyro_protocol import PyroProtocol
from torch_rs.sampler.storage import Storage
from torch_rs.sampler.summaries import Summaries


class Sampler(PyroProtocol, Summaries, Storage):
    """The base class of all samplers, and a Pyro distribution.

    Every sampler's constructor takes these keywords.

    Args:
        max_rejections: A call raises `BudgetError` after so many rejections in a row.
        max_seconds: Any call, the constructor too, raises `BudgetError` after so long. If neither
            limit is set, a draw gives up after 12 s without a sign of success.
        progress: Whether to show a progress bar. By default it appears once a call has taken
            2 s, on a terminal or in a notebook.
        validate_args: As in torch: whether bad parameters raise at once, and `log_prob` raises
            outside the support. If not, `log_prob` is NaN or -inf there. Drawing raises anyway.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("torch_rs."):
            trust(cls)

    @property
    @public_call
    def exactness(self) -> str:
        """`"proved"`, `"promised"` or `"searched"`: the weakest ground on which the draws rest."""
        inner = [part.exactness for part in nested_samplers(self) if isinstance(part, Sampler)]
        return max(
            self._exactness(), *inner, "proved", key=("proved", "promised", "searched").index
        )

    def _summary(self) -> str:
        return ""

    def __repr__(self) -> str:
        shapes = (("batch_shape", self._batch_shape), ("event_shape", self._event_shape))
        parts = [self._summary(), *(f"{name}={tuple(shape)}" for name, shape in shapes if shape)]
        return f"{type(self).__name__}({', '.join(parts)})"
