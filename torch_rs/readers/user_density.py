"""A user's log density and a user's region, on a flat batch."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints, transform_to

from torch_rs.engine.device import WORK, constant
from torch_rs.engine.thread_state import FunctionMode
from torch_rs.families.family import inner_point
from torch_rs.readers.batched_function import BatchedFunction
from torch_rs.readers.constraint_edges import box_of, satisfies

_UNDERFLOW = 80.0  # a fall of the log density, beyond which no draw ever lands
_BISECTIONS = 80

Condition = constraints.Constraint | Callable[[Tensor], Tensor]


class Region(BatchedFunction):
    """Whether points meet a constraint or a predicate."""

    def __init__(self, condition: Condition, point: Tensor, event_dim: int, widen: bool) -> None:
        if isinstance(condition, constraints.Constraint):
            if condition.event_dim > event_dim:
                raise ValueError(
                    f"{condition} needs {condition.event_dim} event dimensions, and the draws have "
                    f"{event_dim}. Independent turns batch into event dimensions."
                )
            function, args = _with_arguments(condition, event_dim)
        elif callable(condition):
            function, args = condition, []
        else:
            raise TypeError(f"expected a Constraint or a function, not {type(condition).__name__}.")
        super().__init__(function, args, point, event_dim, "condition", widen)
        if self.result_dtype != torch.bool:
            raise ValueError(
                f"condition must return booleans, not {self.result_dtype}. Return a comparison."
            )

    def parameters(self) -> list[Tensor]:
        """The tensors that move the region and require a gradient."""
        with _GradientWatch() as watch:
            self(self.point[None], None)
        return watch.found


def _with_arguments(
    constraint: constraints.Constraint, event_dim: int
) -> tuple[Callable[..., Tensor], list[Tensor]]:
    """A constraint as a function of its batched bounds, so that a part of them can be taken."""
    bounds = {n: v for n, v in vars(constraint).items() if isinstance(v, Tensor) and not event_dim}

    def check(x: Tensor, *values: Tensor) -> Tensor:
        part = copy.copy(constraint)
        vars(part).update(zip(bounds, values, strict=True))
        return satisfies(part, x, event_dim)

    return check, list(bounds.values())


class _GradientWatch(FunctionMode):
    """Booleans have no graph, so only the calls show which parameters they depend on."""

    def __init__(self) -> None:
        super().__init__()
        self.found: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and not result.is_floating_point():
            self.found += [a for a in args if isinstance(a, Tensor) and a.requires_grad]
        return result


class Density(BatchedFunction):
    """`log_density(x, *args)` in float64. It is -inf outside `support`, and not called there."""

    def __init__(
        self,
        log_density: Callable[..., Tensor],
        args: Sequence[Any],
        point: Tensor,
        event_dim: int,
        support: constraints.Constraint | None,
        name: str = "log_density",
        widen: bool = True,
    ) -> None:
        if not callable(log_density):
            raise TypeError(
                f"{name} must be a function, not {type(log_density).__name__}. "
                "For a distribution, pass its log_prob."
            )
        if support is not None:
            point = moved_into(support, point, event_dim)
        super().__init__(log_density, args, point, event_dim, name, widen)
        if self.result_dtype == torch.bool:
            raise ValueError(f"{name} returned booleans. For a predicate, use Constrained.")
        self.discrete = support is not None and support.is_discrete
        self.region = None
        if support is not None and support is not constraints.real:
            self.region = Region(support, self.shaped_point, event_dim, widen=self.dtype == WORK)

    @property
    def least_width(self) -> int:
        return max(super().least_width, 1 if self.region is None else self.region.least_width)

    def __call__(self, x: Tensor, elements: Tensor | None, filler: Tensor | None = None) -> Tensor:
        return self.where(None, x, elements, filler)

    def where(
        self,
        inside: Tensor | None,
        x: Tensor,
        elements: Tensor | None,
        filler: Tensor | None = None,
    ) -> Tensor:
        """The density if the support is cut down to the points that are `inside`."""
        if self.region is not None:
            supported = self.region(x.detach(), elements)
            inside = supported if inside is None else inside & supported
        if inside is None or inside.all():
            return super().__call__(x, elements, filler).to(WORK)
        safe = self.point_of(elements)
        x = torch.where(inside[(..., *[None] * len(self.event_shape))], x, safe.to(x.dtype))
        return torch.where(inside, super().__call__(x, elements, filler).to(WORK), -math.inf)

    def at_proposals(self, x: Tensor, elements: Tensor | None) -> Tensor:
        """The density, with -inf for a NaN that lies beyond points where it has underflowed."""
        values = self(x, elements)
        if not values.sum().isnan():
            return values
        rows, columns = values.isnan().nonzero().unbind(1)
        owners = columns if elements is None else elements[columns]
        vanished = self._underflows_before(x[rows, columns][None], owners)
        return values.index_put((rows[vanished], columns[vanished]), constant(-math.inf, values))

    def _underflows_before(self, far: Tensor, owners: Tensor) -> Tensor:
        """Bisects the way from our own point, for the last place with a number."""
        near = self.point_of(owners).to(WORK).expand(far.shape)
        floor, event = self(near, owners) - _UNDERFLOW, [None] * len(self.event_shape)
        vanished = torch.zeros_like(floor, dtype=torch.bool)
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            middle = middle.floor() if self.discrete else middle
            values = self(middle, owners)
            vanished |= (values < floor) & values.isfinite()
            if vanished.all():
                break
            good = values.isfinite()[(..., *event)]
            near, far = torch.where(good, middle, near), torch.where(good, far, middle)
        return vanished[0]


@torch.no_grad()
def moved_into(support: constraints.Constraint, point: Tensor, event_dim: int) -> Tensor:
    """`point` where it is in the support, and some other point of the support elsewhere."""
    if support.event_dim > event_dim:
        return point  # `Region` says what is wrong
    if (edges := box_of(support)) is not None:
        low, high = (edge + torch.zeros_like(point, dtype=WORK) for edge in edges)
        other = inner_point(low, high)
        other = other.floor() if support.is_discrete else other
    else:
        try:
            transform = transform_to(support)
        except NotImplementedError:
            return point
        other = transform(point.new_zeros(transform.inverse_shape(point.shape)))
    inside = satisfies(support, point, event_dim)[(..., *[None] * event_dim)]
    return torch.where(inside, point, other.to(point.dtype))
