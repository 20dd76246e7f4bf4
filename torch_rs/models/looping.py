"""Draws that loop until they accept, and so cannot be recorded, as one step that `vmap` batches."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pyro.distributions as pd
import torch
import torch.distributions as td
from torch import Tensor

from torch_rs.engine.thread_state import is_recording
from torch_rs.models.priors import draw_shape
from torch_rs.recording.recorder import note_step

_WRAPPERS = (td.Independent, pd.Independent, pd.MaskedDistribution)


def draw_from(fn: Any) -> Tensor:
    """`fn.sample()`."""
    core = fn
    make: Callable[..., Any]
    while type(core) in _WRAPPERS:
        core = core.base_dist
    if type(core) in (td.VonMises, pd.VonMises):
        make, parts = type(core), [core.loc, core.concentration]
    elif formula := getattr(core, "_as_formula", lambda: None)():
        names = [name for name in formula[0].arg_constraints if name != "probs"]
        make = partial(_truncated, type(core), type(formula[0]), names)
        parts = [*formula[1:], *(getattr(formula[0], name) for name in names)]
    else:
        return fn.sample()
    shape, like = draw_shape(fn), parts[-1]
    parts = [part.expand(shape) if isinstance(part, Tensor) else part for part in parts]
    args = [make, torch.rand((), device=like.device), *parts]  # so `vmap` always has a batch
    return note_step(_DRAW, args, like.new_ones(shape)) if is_recording() else _DRAW(*args)


def _truncated(kind: type, family: type, names: list[str], low: Any, high: Any, *own: Any) -> Any:
    return kind(family(**dict(zip(names, own, strict=True))), low, high)


class _Draw(torch.autograd.Function):
    @staticmethod
    def forward(make: Callable[..., Any], _: Tensor, *parts: Any) -> Tensor:
        return make(*parts).sample().to(parts[-1].dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *args: Any) -> tuple[Tensor, int]:
        def batched(part: Any, dim: int | None) -> Any:
            if not isinstance(part, Tensor):
                return part
            return (
                part.expand(info.batch_size, *part.shape) if dim is None else part.movedim(dim, 0)
            )

        return _DRAW(*map(batched, args, in_dims)), 0


class _Operation:
    """What a recording needs of one."""

    tags, __call__ = (), staticmethod(_Draw.apply)


_DRAW = _Operation()
