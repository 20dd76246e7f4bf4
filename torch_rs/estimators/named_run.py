"""A run whose points are dicts of a model's latents."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from torch_rs.estimators.run import Run

Named = dict[str, Tensor]


@dataclass(frozen=True, eq=False, repr=False)
class NamedRun(Run):
    """`samples` and `proposals` are dicts by site, and so is the argument of `h`."""

    # If a gradient may be wanted: the run in unconstrained coordinates, and their map.
    _unnamed: tuple[Run, Callable[[Tensor], Named]] | None = field(default=None)

    @classmethod
    def of(cls, run: Run, name: Callable[[Tensor], Named], real: torch.dtype) -> "NamedRun":
        parts: dict[str, Any] = run.__getstate__()
        with torch.no_grad():
            parts.update(samples=name(run.samples), proposals=name(run.proposals))
        for key in ("accept_prob", "weights", "acceptance_rate"):
            parts[key] = parts[key].to(real)
        return cls(**parts, _unnamed=None if run._score is None else (run, name))

    def expectation(self, h: Callable[[Any], Tensor], *, rao_blackwell: bool = True) -> Tensor:
        if self._unnamed is not None and torch.is_grad_enabled():
            run, name = self._unnamed
            estimate = run.expectation(lambda u: h(name(u)), rao_blackwell=rao_blackwell)
            return estimate.to(self.weights.dtype)
        points: Any = self.proposals

        def at(rows: Tensor) -> Tensor:
            return h({site: values[rows] for site, values in points.items()})

        return self._by_row().expectation(at, rao_blackwell=rao_blackwell)

    def _by_row(self) -> Run:
        """The same run, with the number of each proposal in place of its value."""
        rows = torch.arange(len(self.accepted), device=self.accepted.device)
        plain = Run(**self.__getstate__())
        return replace(plain, samples=rows[self.accepted], proposals=rows)

    def __getstate__(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(Run) if f.name != "_score"}

    def __repr__(self) -> str:
        return repr(self._by_row())
