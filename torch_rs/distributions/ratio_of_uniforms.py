"""The ratio-of-uniforms method."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.distributions import Cauchy, constraints

from torch_rs.engine.stage import Stage
from torch_rs.errors import BoundError, require
from torch_rs.methods.bound_search import Search
from torch_rs.methods.ratio_box import NO_BOX_REMEDY, Box, RatioStage, find_box
from torch_rs.sampler.arguments import as_arguments, as_constraint, as_parameter, describe
from torch_rs.sampler.drawing import Finish
from torch_rs.sampler.function_sampler import FunctionSampler, Support
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.sampler import Options
from torch_rs.sampler.shapes import point_like
from torch_rs.targets.assemble import Leaf
from torch_rs.targets.target import Target

Side = Tensor | float


class RatioOfUniforms(FunctionSampler):
    """A univariate density f, as v / u for (u, v) uniform on 0 < u ≤ √f(v / u).

    It needs no proposal, only a bounded density whose tails fall at least like 1 / x².

    Args:
        log_density: As for `Rejection`.
        box: `(a, b_minus, b_plus)` with a ≥ √f and b_minus ≤ x √f ≤ b_plus, for f as
            `log_density` gives it. It is checked on a grid and at every proposal. None shifts the
            density to its mode and searches for the box, with the restart rule of `Rejection`.
        args: As for `Rejection`. They also set the dtype of the draws.
        support: Where the density lives; it is not called elsewhere. The default is all reals.
        **options: See `Sampler`.

    Examples:
        >>> cauchy = rs.RatioOfUniforms(lambda x: -torch.log1p(x**2), box=(1.0, -1.0, 1.0))
        >>> (4 * cauchy.run(100_000).acceptance_rate).round(decimals=1)
        tensor(3.1000)
    """

    _box_checked = False

    @public_call
    def __init__(
        self,
        log_density: Callable[..., Tensor],
        *,
        box: tuple[Side, Side, Side] | None = None,
        args: Sequence[Any] = (),
        support: Support = None,
        **options: Unpack[Options],
    ) -> None:
        args, support = as_arguments(args), as_constraint(support)
        self._recipe = (
            None,
            (log_density,),
            {"box": box, "args": args, "support": support, **options},
        )
        if box is not None and len(box) != 3:
            raise ValueError(f"box must be (a, b_minus, b_plus), not {len(box)} values.")
        if getattr(support, "is_discrete", False) or getattr(support, "event_dim", 0):
            raise ValueError(
                "RatioOfUniforms needs a continuous univariate density. Use Rejection."
            )
        self._box: list[Any] = [] if box is None else [as_parameter(side) for side in box]
        example = point_like(self._box, [*args, *vars(support or constraints.real).values()])
        super().__init__(log_density, args, support, example, torch.Size(), **options)
        self._dtype = torch.promote_types(self._dtype, self._density.result_dtype)
        self._search = None if self._box else Search(self._density, NO_BOX_REMEDY)
        if self._box and self._core.numel():
            with self._checking():
                self._checked_stage()

    def _reach(self) -> Target:
        zero = torch.zeros((), dtype=self._dtype, device=self._device)
        return self._family(Leaf(Cauchy(zero, zero + 1, validate_args=False)))

    def _given_stage(self) -> RatioStage:
        a, left, right = (self._flat(side, "box").detach() for side in self._box)
        proper = (
            (a > 0) & (left <= 0) & (right >= 0) & (left < right) & (a + right - left).isfinite()
        )
        remedy = "It needs finite sides with a > 0 and b_minus ≤ 0 ≤ b_plus, not both 0."
        require(proper, "has a box that can hold no density", remedy, BoundError)
        box = Box(torch.zeros_like(a), 2 * a.log(), left / a, right / a)
        return RatioStage(self._density, box, self._dtype)

    def _checked_stage(self) -> RatioStage:
        stage = self._given_stage()
        if not self._box_checked:
            stage.check(Search(self._density, NO_BOX_REMEDY))
            self._box_checked = True
        return stage

    def _stage(self, count: int, recording: bool) -> tuple[Stage, Finish]:
        frame = self._frame()
        if self._search is None:
            return self._checked_stage(), frame.confine
        find = functools.partial(find_box, edges=frame.edges(), dtype=self._dtype)
        return self._search.stage(find, lambda stage: stage), frame.confine

    def _summary(self) -> str:
        box = f"({', '.join(map(describe, self._box))})" if self._box else None
        return f"{self._name}, box={box}"
