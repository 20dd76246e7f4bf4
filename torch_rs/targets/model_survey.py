"""Finds a Pyro model's latents, and a point at which its density is positive."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.limits import poll
from torch_rs.engine.random import fixed_generator
from torch_rs.engine.validation import Unvalidated
from torch_rs.families.family import standard_normal
from torch_rs.targets.latents import Latent
from torch_rs.targets.model_run import ModelRun

_SPREADS = (0.1, 0.1, 1.0, 2.0, 2.0)  # of the points that every model is tried at
_FURTHER = (3.0, 10.0, 30.0, 1e3, 1e6) * 12  # and of those for a model that is zero at these


@dataclass
class Structure:
    call: Callable[[], Any]
    like: Tensor  # a scalar of the draws' dtype
    latents: dict[str, Latent] = field(default_factory=dict)
    drawable: bool = False  # whether a run of the model draws from the prior

    def discover(self) -> ModelRun:
        self.latents = {}

        def choose(name: str, prior: Any) -> Tensor:
            latent = self.latents[name] = Latent.of(name, prior, self.like)
            return latent.forward(self.like.new_zeros(latent.size), prior)[0].to(self.like.dtype)

        run = ModelRun(self.call, choose, self.like)
        drawable = all(latent.drawable for latent in self.latents.values())
        self.drawable = drawable and not run.reweighs_a_prior
        return run

    def run(self, u: Tensor, surveying: bool = False) -> tuple[ModelRun, Tensor]:
        """At free coordinates; with the log Jacobian."""
        sizes, changes = [latent.size for latent in self.latents.values()], []
        parts = dict(zip(self.latents, u.split(sizes), strict=True))

        def choose(name: str, prior: Any) -> Tensor:
            latent = self.latents.get(name)
            if latent is None or not latent.fits(prior):
                raise _changing(name)
            if surveying:
                latent.forget_moving_edges(prior)
            value, change = latent.forward(parts[name], prior)
            changes.append(change)
            return value.to(u.dtype)

        run = ModelRun(self.call, choose, u.new_zeros(()))
        for name in self.latents.keys() - run.latents.keys():
            raise _changing(name)
        return run, sum(changes, u.new_zeros(()))


def _changing(name: str) -> ValueError:
    return ValueError(
        f"the model's structure changes between runs: site {name!r} comes and goes, or changes its "
        "shape or its kind of support. Posterior needs fixed latents. Use Importance or SVI."
    )


@torch.no_grad()
def survey(call: Callable[[], Any], like: Tensor) -> tuple[Structure, Tensor]:
    """The structure, and two points `(2, dimension)`, of which the first has a positive density."""
    with Unvalidated():
        structure = _in_its_dtype(call, like)
        if not sum(latent.size for latent in structure.latents.values()):
            raise ValueError("the model has no latent site. Add a pyro.sample without obs.")
        return structure, _two_points(structure)


def _in_its_dtype(call: Callable[[], Any], like: Tensor) -> Structure:
    """float64 if the model has any and runs in it."""
    narrow, wide = Structure(call, like.float()), Structure(call, like.to(WORK))
    first, second = (wide, narrow) if like.dtype == WORK else (narrow, wide)
    try:
        if first.discover().log_joint().dtype != WORK or first is wide:
            return first
    except RuntimeError:  # a matrix of the other dtype, say; any other error comes again
        second.discover()
        return second
    try:
        wide.discover()
    except RuntimeError:
        return narrow
    return wide


def _two_points(structure: Structure) -> Tensor:
    like, generator = structure.like, fixed_generator(structure.like.device)
    bent = torch.cat([latent.bent(like.device) for latent in structure.latents.values()])
    tried: list[tuple[float, Tensor]] = []
    runs: list[ModelRun] = []
    for number, spread in enumerate(_SPREADS + _FURTHER):
        if number >= len(_SPREADS) and any(math.isfinite(height) for height, _ in tried):
            break
        poll()
        u = spread * standard_normal(bent.shape, like.to(WORK), generator)
        u = torch.where(bent, u.clamp(-30, 30), u).to(like.dtype)
        try:
            run = structure.run(u, surveying=True)[0]
            if number < len(_SPREADS):
                _require_same(run, structure.run(u)[0])
        except torch.linalg.LinAlgError:  # the point is ours, and not the user's
            continue
        runs.append(run)
        tried.append((float(run.log_joint()), u.to(WORK)))
    found = [u for height, u in tried if math.isfinite(height)]
    if not found:
        raise ValueError(
            f"site {_worst(runs)!r} has a zero or NaN density wherever we try. Check that its data "
            "hold no NaN and lie in its support, and that its parameters are valid."
        )
    return torch.stack([found[0], found[1] if len(found) > 1 else 1.01 * found[0]])


def _require_same(first: ModelRun, second: ModelRun) -> None:
    ours, theirs = (run.priors | run.likelihoods for run in (first, second))
    for name in ours | theirs:
        both = name in ours and name in theirs
        if not (both and torch.isclose(ours[name], theirs[name], equal_nan=True)):
            raise ValueError(
                f"the model changes between runs: site {name!r} has another density at the same "
                "latents. Draw all of its random numbers by pyro.sample, or use SVI."
            )


def _worst(runs: list[ModelRun]) -> str:
    failures = Counter(
        name
        for run in runs
        for name, value in (run.priors | run.likelihoods).items()
        if not value.isfinite()
    )
    return max(failures, key=failures.__getitem__, default="?")
