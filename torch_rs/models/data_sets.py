"""What a survey has found for the first data set of a batch, carried over to the others.

A data set that it does not fit is named in a `Fault`, and is then fitted alone.
"""

import math

import torch
from pyro.distributions import MaskedDistribution
from torch import Tensor

from torch_rs.engine.device import spans
from torch_rs.engine.random import fixed_generator
from torch_rs.errors import require
from torch_rs.models.latents import source_ends
from torch_rs.models.model_survey import Structure, trial_point
from torch_rs.models.priors import core_of
from torch_rs.readers.log_factor import REPLAYED, LogFactor, width_of
from torch_rs.recording.recorder import record
from torch_rs.recording.recording import Recording, Slot, leaves

_TRIES = 12  # points, for a data set whose density is 0 at the first one's


def start_points(structure: Structure, factor: LogFactor, whole: Recording, u: Tensor) -> Tensor:
    """`(size, dimension)`, with a positive density unless the first one has none at u."""
    recording, size = whole.only(whole.outputs[:2]), factor.batch_shape.numel()
    points, generator = u.repeat(size, 1), fixed_generator(u.device)
    lacking = torch.arange(size, device=u.device)
    heights = factor.replayed(recording, points, lacking)
    floor = -math.inf if heights[0] == -math.inf else torch.finfo(heights.dtype).min
    for number in range(_TRIES):
        lacking = lacking[~((heights >= floor) & (heights < math.inf))]
        if not len(lacking):
            return points
        points[lacking] = trial_point(structure, number + 1, generator).to(u)
        heights = factor.replayed(recording, points[lacking], lacking)
    ok = torch.ones(size, dtype=torch.bool, device=u.device).index_fill(0, lacking, False)
    require(ok, "has no density wherever we try", "")
    return points


def levels_of(structure: Structure, factor: LogFactor, points: Tensor) -> Tensor:
    """`(size, dimension)`. The ends of a support may differ, but must be finite for all or none."""

    def ends(u: Tensor, *rows: Tensor) -> list[Tensor]:
        sites = structure.run(u, *rows).sites
        for name, site in sites.items():  # its mask may hide rows of another data set
            is_masked = isinstance(core_of(site.prior), MaskedDistribution)
            structure.latents[name].flat |= is_masked or isinstance(site.mask, Tensor)
        return leaves([source_ends(sites[name], u) for name in structure.latents])

    rows = [batch[0] for batch in factor.args]
    recording, levels = record(ends, [factor.cast(points[0]), *rows]), []
    elements = torch.arange(len(points), device=points.device)
    pairs = zip(recording.outputs[::2], recording.outputs[1::2], strict=True)
    for latent, pair in zip(structure.latents.values(), pairs, strict=True):
        own = latent.levels(points).expand(len(points), -1)
        if slots := [end for end in pair if isinstance(end, Slot)]:
            part = recording.only(pair)
            chunks = spans(len(points), REPLAYED // width_of(part))
            found = [factor.replay(part, points[span], elements[span]) for span in chunks]
            low, high = (torch.cat(column) for column in zip(*found, strict=True))
            for end in (low, high):
                finite = end.isfinite().reshape(len(points), -1)
                require((finite == finite[:1]).all(1), "has another kind of support", "")
            if latent.cells and (latent.transforms or any(end.on_unknown for end in slots)):
                own = own + math.inf
            elif latent.cells:
                own = _count(low, high, latent.free_shape)
        levels.append(own)
    return torch.cat(levels, 1)


def _count(low: Tensor, high: Tensor, shape: torch.Size) -> Tensor:
    """Of the whole numbers between them, for each data set and coordinate."""
    low, high = (end.movedim(0, -1) for end in (low, high))
    return (
        (high.floor() + 1 - low.ceil()).expand(*shape, -1).movedim(-1, 0).reshape(-1, shape.numel())
    )
