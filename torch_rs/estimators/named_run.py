"""A run whose points are dicts of a model's latents."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rs.estimators.run import Run

Named = dict[str, Tensor]
_MOST_STORED = 100  # entries of a deterministic site whose values go into a pickle


class Derived(NamedTuple):
    """A model's deterministic sites: their sizes, and how to compute some from the latents."""

    sizes: dict[str, int]
    compute: Callable[[Named, Collection[str]], Named]


class Sites(Named):
    """The latents, and by name the deterministic sites, each computed when it is asked for."""

    def __init__(self, latents: Named, names: Collection[str], find: Callable[..., Named]) -> None:
        super().__init__(latents)
        self._names, self._find, self._found = names, find, Named()

    def __missing__(self, name: str) -> Tensor:
        if name not in self._names:
            raise KeyError(f"{name!r} is none of the run's sites, {[*self, *self._names]}.")
        if name not in self._found:
            self._found |= self._find([name])
        return self._found[name]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._names

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def whole(self) -> Named:
        return {**self, **(self._find(self._names) if self._names else {})}


class Packed:
    """`h` with the dict that it may return laid out in one tensor, behind `rank` dimensions."""

    def __init__(self, h: Callable[[Any], Any], rank: int) -> None:
        self._h, self._rank = h, rank
        self._shapes: dict[Any, torch.Size] | None = None

    def __call__(self, points: Any) -> Tensor:
        values = self._h(points)
        if not isinstance(values, Mapping):
            return values
        values = values.whole() if isinstance(values, Sites) else values
        example = next(iter(points.values()), None) if isinstance(points, dict) else points
        for key, value in values.items():
            if not isinstance(value, Tensor) or (
                example is not None and value.shape[: self._rank] != example.shape[: self._rank]
            ):
                raise ValueError(f"h must return for {key!r} a tensor with a row for each point.")
        self._shapes = {key: value.shape[self._rank :] for key, value in values.items()}
        return torch.cat([value[..., None].flatten(self._rank) for value in values.values()], -1)

    def unpacked(self, estimate: Tensor) -> Any:
        if self._shapes is None:
            return estimate
        parts = estimate.split([shape.numel() for shape in self._shapes.values()], -1)
        pairs = zip(self._shapes.items(), parts, strict=True)
        return {key: part.reshape(part.shape[:-1] + shape) for (key, shape), part in pairs}


@dataclass(frozen=True, eq=False, repr=False)
class NamedRun(Run):
    """`samples` and `proposals` are dicts by site, and so is the argument of `h`."""

    # If a gradient may be wanted: the run in unconstrained coordinates, and their map.
    _unnamed: tuple[Run, Callable[[Tensor], Named]] | None = field(default=None)
    _derived: Derived | None = field(default=None)
    _stored: Named | None = field(default=None)  # its values at the proposals, from a pickle

    @classmethod
    def of(
        cls, run: Run, name: Callable[[Tensor], Named], real: torch.dtype, derived: Derived
    ) -> "NamedRun":
        parts: dict[str, Any] = run.__getstate__()
        with torch.no_grad():
            parts.update(samples=name(run.samples))
            is_same = run.proposals is run.samples
            parts.update(proposals=parts["samples"] if is_same else name(run.proposals))
        for key in ("accept_prob", "weights", "acceptance_rate"):
            parts[key] = parts[key].to(real)
        return cls(**parts, _unnamed=None if run._score is None else (run, name), _derived=derived)

    def expectation(self, h: Callable[[Any], Any], *, rao_blackwell: bool = True) -> Any:
        """`h` may also read the deterministic sites by name, and may return a dict."""
        packed = Packed(h, self.accepted.dim())
        if self._unnamed is not None and torch.is_grad_enabled():
            run, name = self._unnamed
            estimate = run.expectation(
                lambda u: packed(self._sites(name(u))), rao_blackwell=rao_blackwell
            ).to(self.weights.dtype)
        else:
            estimate = self._by_row().expectation(
                lambda rows: packed(self._at(rows)), rao_blackwell=rao_blackwell
            )
        return packed.unpacked(estimate)

    def _sites(self, latents: Named) -> Sites:
        derived = self._derived
        assert derived is not None
        return Sites(latents, derived.sizes, lambda names: derived.compute(latents, names))

    def _at(self, rows: Tensor) -> Sites:
        def taken(points: Any, names: Collection[str]) -> Named:
            return {name: points[name].flatten(0, rows.dim() - 1)[rows] for name in names}

        points: Any = self.proposals
        if self._derived is not None:
            return self._sites(taken(points, points))
        return Sites(
            taken(points, points), self._stored or {}, lambda own: taken(self._stored, own)
        )

    def _by_row(self) -> Run:
        """The same run, with the number of each proposal in place of its value."""
        accepted, batch = self.accepted.movedim(0, -1), self.num_proposals.shape
        rows = torch.arange(accepted.numel(), device=accepted.device).view(self.accepted.shape)
        samples = rows.movedim(0, -1)[accepted].view(*batch, -1).movedim(-1, 0)
        return replace(Run(**self._fields()), samples=samples, proposals=rows)

    def _fields(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(Run) if f.name != "_score"}

    def __getstate__(self) -> dict[str, Any]:
        """The model stays behind, so the small deterministic sites go along as values."""
        stored, sizes = self._stored, self._derived.sizes if self._derived else {}
        names = [name for name, size in sizes.items() if size <= _MOST_STORED]
        if names and len(self.accepted):
            with torch.no_grad(), suppress(ValueError):  # the model has changed
                run = self._by_row()
                stored = self._at(run.proposals.where(run.weights > 0, run.samples[:1]))._find(
                    names
                )
        return self._fields() | ({"_stored": stored} if stored else {})

    def __repr__(self) -> str:
        return repr(self._by_row())
