"""Which class that we know a foreign object descends from, and what it does differently."""

import functools
from collections.abc import Collection
from typing import Any, NamedTuple

_DRAWING = frozenset({"sample", "rsample", "icdf"})
_WATCHED = _DRAWING | {"log_prob", "support", "cdf"}
_THIN_WRAPPERS = "pyro.distributions.torch"  # its overrides of torch's classes keep their laws


class Lineage(NamedTuple):
    ancestor: type | None
    overridden: frozenset[str]  # the ancestor's methods and parameters that are not inherited

    @property
    def same_density(self) -> bool:
        return self.ancestor is not None and "log_prob" not in self.overridden

    @property
    def same_draws(self) -> bool:
        return self.ancestor is not None and _DRAWING.isdisjoint(self.overridden)

    @property
    def computes_parameters(self) -> bool:
        return not self.overridden <= _WATCHED


class Ancestors:
    """Finds the nearest of some classes among an object's bases."""

    def __init__(self, known: Collection[type]) -> None:
        self._known = known
        self._of_class = functools.lru_cache(maxsize=512)(self._search)

    def __call__(self, distribution: Any) -> Lineage:
        lineage = self._of_class(type(distribution))  # type: ignore[arg-type]
        own = _WATCHED.intersection(getattr(distribution, "__dict__", ()))
        return Lineage(lineage.ancestor, lineage.overridden | own) if own else lineage

    def _search(self, kind: type) -> Lineage:
        names: set[str] = set()
        for ancestor in kind.__mro__:
            if ancestor in self._known:
                parameters = vars(ancestor).get("arg_constraints")
                watched = _WATCHED.union(parameters if isinstance(parameters, dict) else ())
                return Lineage(ancestor, watched & names)
            if ancestor.__module__ != _THIN_WRAPPERS:
                names.update(vars(ancestor))
        return Lineage(None, _WATCHED)
