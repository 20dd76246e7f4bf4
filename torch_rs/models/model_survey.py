"""Finds a Pyro model's latents, and a point at which its density is positive."""

import traceback
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pyro
import torch
from torch import Tensor

from torch_rs.engine.arrays import array_cure
from torch_rs.engine.device import WORK, require_float64
from torch_rs.engine.limits import poll
from torch_rs.engine.random import fixed_generator
from torch_rs.engine.thread_state import FunctionMode
from torch_rs.engine.validation import Unvalidated
from torch_rs.errors import BudgetError, users_line, warn
from torch_rs.families.family import standard_normal
from torch_rs.models.call import Call
from torch_rs.models.handler import Outline
from torch_rs.models.latents import Latent, Placed, Site
from torch_rs.models.model_run import Choice, ModelRun
from torch_rs.models.priors import draw_shape
from torch_rs.models.slips import FirstRun
from torch_rs.readers.parameters import Relocate
from torch_rs.recording.recording import leaves

FILLER = "torch_rs.filler"  # a site that gives a model without latents a coordinate to draw
_MOST_SWAPPED = 6
_SPREADS = (0.1, 0.1, 1.0, 2.0, 2.0)  # of the points that every model is tried at
_FURTHER = (3.0, 10.0, 30.0, 1e3, 1e6, 1.0, 0.3, 0.03) * 12  # if it is zero at all of those


class ModelError(ValueError, RuntimeError):
    """One of torch's errors, with the site at which it arose."""


@dataclass
class Structure:
    call: Call
    like: Tensor  # a scalar of the draws' dtype
    latents: dict[str, Latent] = field(default_factory=dict)
    outlines: dict[str, Outline] = field(default_factory=dict)  # of all sites
    slips: list[str] = field(default_factory=list)  # the texts of warnings

    def discover(self) -> ModelRun:
        self.latents = {}

        def choose(site: Site) -> Placed:
            latent = self.latents[site.name] = Latent.of(site, self.like)
            return latent.place(self.like.new_zeros(latent.size), site)

        with _Devices(self.like.device):
            run = _explained_run(self.call, choose, self.like)
        self.outlines, self.slips = run.outlines, run.slips(self.call)
        return run

    def by_site(self, u: Tensor) -> dict[str, Tensor]:
        sizes = [latent.size for latent in self.latents.values()]
        return dict(zip(self.latents, u.split(sizes), strict=True))

    def in_logs(self) -> Tensor:
        return torch.cat([latent.in_logs(self.like.device) for latent in self.latents.values()])

    def levels(self) -> Tensor:
        return torch.cat([latent.levels(self.like.to(WORK)) for latent in self.latents.values()])

    def swaps(self, coordinates: Tensor) -> list[Tensor]:
        """Orders of these that swap two neighbours: in one short vector, or in all of a length."""
        order = torch.arange(len(coordinates), device=coordinates.device)
        places = torch.full_like(self.in_logs(), -1, dtype=torch.int64).index_copy(
            0, coordinates, order
        )
        short = (own for own in self.by_site(places).values() if 1 < len(own) <= _MOST_SWAPPED)
        sites = [own for own in short if own.min() >= 0]
        alike = [[own for own in sites if len(own) == size] for size in sorted({*map(len, sites)})]
        groups = [own[None] for own in sites] + [torch.stack(g) for g in alike if len(g) > 1]
        pairs = (group[:, k : k + 2] for group in groups for k in range(group.shape[1] - 1))
        return [order.index_copy(0, pair.flatten(), pair.flip(1).flatten()) for pair in pairs]

    def run(self, u: Tensor, *rows: Tensor) -> ModelRun:
        """At unconstrained coordinates, for the data set with these rows, or else the first."""
        parts = self.by_site(u)

        def choose(site: Site) -> Placed:
            latent = self.latents.get(site.name)
            if latent is None or not latent.fits(site):
                raise _changing(site.name)
            return latent.place(parts[site.name], site)

        run = self.run_by(choose, u, *rows)
        for name in self.latents.keys() - run.latents.keys():
            raise _changing(name)
        return run

    def run_by(self, choose: Choice, like: Tensor, *rows: Tensor) -> ModelRun:
        run = ModelRun(choose, like.new_zeros(()), self.call.size > 1)
        return run.of(partial(self.call, *rows))


class _Devices(FunctionMode):
    """A model may close over its data, and the latents must be where those are."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for value in leaves(args) if self.device.type == "cpu" else ():
            if isinstance(value, Tensor) and not (value.is_cpu or value.is_meta):
                raise Relocate(value.device)
        return func(*args, **(kwargs or {}))


def _explained_run(call: Call, choose: Choice, like: Tensor) -> FirstRun:
    """torch's errors about shapes name no site."""
    run = FirstRun(choose, like, call.size > 1)
    try:
        return run.of(call)
    except (RuntimeError, ValueError, TypeError, IndexError, AttributeError, KeyError) as error:
        line = users_line(traceback.extract_tb(error.__traceback__))
        named = isinstance(error, BudgetError) or str(error).startswith(("site ", "plate ", "the "))
        frames = reversed(list(traceback.walk_tb(error.__traceback__)))
        cure = array_cure(frames) if run.current is None else None
        if named or not (cure or type(error) in (RuntimeError, ValueError)):
            raise
        if (site := run.current) is not None:
            value, fn = site["value"], site["fn"]
            given = f"a value of shape {tuple(value.shape)} and " if hasattr(value, "shape") else ""
            own = f" of shape {tuple(draw_shape(fn))}" if hasattr(fn, "event_shape") else ""
            where = f"site {site['name']!r} fails, with {given}a distribution{own}"
        else:
            where = f"after site {[*run.margins][-1]!r}" if run.margins else "before its first site"
            where = f"the model fails {where}" + (f", at `{line}`" if line else "")
        text = f"{str(error).rstrip('.')}. {cure}" if cure else error
        raise ModelError(f"{where}: {text}") from error


def _changing(name: str) -> ValueError:
    return ValueError(
        f"the model's structure changes between runs: site {name!r} comes and goes, or changes its "
        "shape or its kind of support. Posterior needs fixed latents. Use Importance or SVI."
    )


@torch.no_grad()
def survey(call: Call, like: Tensor) -> tuple[Structure, Tensor]:
    """The structure, and a point `(1, dimension)` that has a positive density."""
    require_float64(like.device)
    try:
        with Unvalidated():
            call = replace(call, device=like.device)
            structure, run = call.in_some_form(partial(_in_its_dtype, like=like))
            if not run.margins:
                raise ValueError("the model has no latent or observed site. Add a pyro.sample.")
            for slip in structure.slips:
                warn(slip)
            if not sum(latent.size for latent in structure.latents.values()):
                structure = _in_its_dtype(_with_filler(structure), structure.like)[0]
            return structure, some_points(structure, thoroughly=False)
    except Relocate as move:
        return survey(call, like.to(move.device))


def _with_filler(structure: Structure) -> Call:
    def filled(*args: Any, **kwargs: Any) -> Any:
        pyro.sample(FILLER, pyro.distributions.Normal(structure.like.new_zeros(()), 1.0))
        return structure.call.model(*args, **kwargs)

    return replace(structure.call, model=filled)


def _in_its_dtype(call: Call, like: Tensor) -> tuple[Structure, ModelRun]:
    """float64 if the model has any and runs in it."""
    narrow, wide = Structure(call, like.float()), Structure(call, like.to(WORK))
    first, second = (wide, narrow) if like.dtype == WORK else (narrow, wide)
    try:
        run = first.discover()
    except RuntimeError:  # a matrix of the other dtype, say; any other error comes again
        return second, second.discover()
    if run.log_joint().dtype != WORK or first is wide:
        return first, run
    try:
        return wide, wide.discover()
    except RuntimeError:
        return narrow, run


@torch.no_grad()
def some_points(structure: Structure, thoroughly: bool) -> Tensor:
    """With a positive density. Only a model without a recording can change between them."""
    generator, is_discrete = fixed_generator(structure.like.device), structure.levels() > 0
    only_zero: list[Tensor] = []
    found: list[Tensor] = []
    complaints: Counter[tuple[str, str]] = Counter()
    for number in range(len(_SPREADS + _FURTHER)):
        if found and (number >= len(_SPREADS) or not thoroughly):
            break
        poll()
        u = trial_point(structure, number, generator)
        try:
            run = structure.run(u)
            if thoroughly and number < len(_SPREADS):
                _require_same(run, structure.run(u))
        except torch.linalg.LinAlgError as error:  # the point is ours, and not the user's
            complaints.update([("?", f"a matrix that fails ({error})")])
            continue
        complaints.update((own := run.complaints()).items())
        if not own:
            found.append(u.to(WORK))
        elif is_discrete.any() and _has_only_zeros(run):
            only_zero.append(u.to(WORK))
        if only_zero and number >= 2 * len(_SPREADS):
            break
    found = found or only_zero[:1]  # the right values for all rows at once are for a pass to find
    if not found:
        (name, complaint), _ = complaints.most_common(1)[0]
        if name != "?" and len(gaps := run.missing(name)):
            raise ValueError(
                f"site {name!r} has {complaint}: its data are missing or NaN, first at position "
                f"{gaps[0].tolist()}. Drop such rows, or hide them by .mask(~y.isnan()) on its "
                "distribution, before any to_event."
            )
        raise ValueError(
            f"site {name!r} has {complaint}, wherever we try. Check that its data are finite and "
            "lie in its support, and that its parameters are valid. If few values of the latents "
            "make the data possible, narrow the priors to those."
        )
    return torch.stack(found)


def trial_point(structure: Structure, number: int, generator: torch.Generator) -> Tensor:
    like, in_logs, is_discrete = structure.like, structure.in_logs(), structure.levels() > 0
    u = (_SPREADS + _FURTHER)[number] * standard_normal(in_logs.shape, like.to(WORK), generator)
    u = torch.where(in_logs, u.clamp(-30, 30), u)
    if number % 3 < 2:  # a row with a sighting has an animal, and a population is large enough
        u = torch.where(is_discrete, (1 - 2 * (number % 3)) * (2 + u.abs()).clamp(max=16), u)
    return u.to(like.dtype)


def _has_only_zeros(run: ModelRun) -> bool:
    """Whether all that is wrong is a density of 0, at valid parameters and with finite data."""
    valid = not any((margin.values < 0).any() for margin in run.all_margins())
    return valid and run.has_finite_data() and bool(run.log_joint() < torch.inf)


def _require_same(first: ModelRun, second: ModelRun) -> None:
    ours, theirs = first.densities, second.densities
    for name in ours | theirs:
        both = name in ours and name in theirs
        if not (both and torch.isclose(ours[name].sum(), theirs[name].sum(), equal_nan=True)):
            raise ValueError(
                f"the model changes between runs: site {name!r} has another density at the same "
                "latents. Draw all of its random numbers by pyro.sample, or use SVI."
            )
