"""Two slips that give a plausible, wrong posterior: data that broadcast, and data left out."""

import dis
import inspect
import sys
import traceback
from types import CodeType
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.arrays import is_array
from torch_rs.errors import is_library
from torch_rs.models.call import Call
from torch_rs.models.handler import Outline, role_of, twin_of
from torch_rs.models.model_run import Choice, ModelRun
from torch_rs.models.priors import draw_shape
from torch_rs.recording.recording import leaves


class FirstRun(ModelRun):
    """It also notes what each site is, and what looks like a slip."""

    def __init__(self, choose: Choice, like: Tensor, batch: bool) -> None:
        super().__init__(choose, like, batch, wide=False)
        self.outlines: dict[str, Outline] = {}
        self._repeats: list[str] = []
        self._callers: dict[str, tuple[CodeType, int]] = {}  # of the latent sites

    def _pyro_sample(self, site: Any) -> None:
        name, role = site["name"], role_of(site)
        super()._pyro_sample(site)
        if role != "plate":
            self.outlines[name] = Outline.of(site, role)
        if role == "observed":
            self._repeats += _repetition(name, *self._observed[name])
        elif role == "latent" and twin_of(name) not in self.outlines:
            frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
            if frame := next((f for f in frames if not is_library(f.f_code.co_filename)), None):
                self._callers[name] = frame.f_code, frame.f_lasti

    def slips(self, call: Call) -> list[str]:
        """The texts of the warnings."""
        roles = {outline.role for outline in self.outlines.values()}
        if "observed" in roles:
            return self._repeats[:3]
        names = [name for name, caller in self._callers.items() if _passes_obs(*caller)][:1]
        cause = "got obs=None"
        if not names and "factor" not in roles and _expects_data(call):
            names, cause = list(self._callers)[-1:], "is its last"
        return [
            f"the model has no observed site, so its posterior is the prior: site {name!r} "
            f"{cause}, and is drawn like a latent. Pass the observations among the arguments."
            for name in names
        ]


def _repetition(name: str, fn: Any, value: Tensor, mask: Any) -> list[str]:
    """Broadcasting that makes a square of the data is hardly ever meant."""
    shapes = {"distribution": draw_shape(fn)}
    if isinstance(mask, Tensor):
        shapes["mask"] = mask.shape + (1,) * len(fn.event_shape)
    for part, shape in shapes.items():
        pairs = zip(reversed(shape), (*reversed(value.shape), *[1] * len(shape)), strict=False)
        times = [theirs for theirs, own in pairs if own == 1 < theirs and theirs in value.shape]
        if times:
            return [
                f"site {name!r} has data of shape {tuple(value.shape)} and a {part} of shape "
                f"{tuple(shape)}. They broadcast to "
                f"{tuple(torch.broadcast_shapes(shape, value.shape))}, so each observation counts "
                f"{times[0]:,} times. Call .squeeze(-1) on the column of shape ({times[0]}, 1), "
                "or expand the data if this is meant."
            ]
    return []


def _passes_obs(code: CodeType, offset: int) -> bool:
    """Whether the call at this place has the keyword. Pyro's message does not tell."""
    steps = [step for step in dis.get_instructions(code) if step.offset <= offset][-3:]
    names = (code.co_consts[step.arg or 0] for step in steps if step.opcode in dis.hasconst)
    return any(isinstance(own, tuple) and "obs" in own for own in names)


def _expects_data(call: Call) -> bool:
    """Whether it has covariates, or an argument that is None."""
    given = leaves((call.args, call.kwargs))
    try:
        bound = inspect.signature(call.model).bind(*call.args, **call.kwargs)
        bound.apply_defaults()
        given += bound.arguments.values()
    except (TypeError, ValueError):
        pass
    return any(a is None or ((isinstance(a, Tensor) or is_array(a)) and a.ndim) for a in given)
