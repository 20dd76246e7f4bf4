"""Says in a few lines how a model is drawn from."""

from contextlib import suppress

from torch_rs.errors import Fault, Restart
from torch_rs.estimators.monte_carlo import log_acceptance
from torch_rs.methods.method import Job
from torch_rs.models.joint import Joint
from torch_rs.models.model import listed
from torch_rs.models.model_survey import FILLER
from torch_rs.models.parts import Part
from torch_rs.models.reduction import PASSES

_DRAWS = 4000  # for which the method is chosen
_MOST_PARTS = 6


def explained(joint: Joint) -> str:
    by_pass: dict[str, dict[str, None]] = {}
    for name, sites in joint.reduced.removed:
        by_pass.setdefault(name, {}).update(dict.fromkeys(_without_filler(sites)))
    lines = [
        f"Integrated out and drawn back: {listed(list(sites))}, {PASSES[name].how}."
        for name, sites in by_pass.items()
        if sites
    ] or ["Nothing is integrated out."]
    if not joint.parts:
        return "\n".join([*lines, "Nothing is left, so no draw is rejected. Exactness: proved."])
    lines += map(_left, joint.parts[:_MOST_PARTS])
    if len(joint.parts) > _MOST_PARTS:
        lines.append(f"{len(joint.parts) - _MOST_PARTS:,} more such parts are left.")
    return "\n".join(lines)


def _without_filler(sites: list[str]) -> list[str]:
    return [site for site in sites if site != FILLER]


def _left(part: Part) -> str:
    """An error is told and not raised, since that is when users ask."""
    sites = part.model.name_sites(part.coordinates.flatten())
    size = f"{part.dimension:,} coordinate{'s' * (part.dimension > 1)}"
    if (blocks := part.size // part.model.size) > 1:
        size = f"{blocks:,} independent blocks of {size}"
    try:
        stage = part.stage(Job(_DRAWS, part.size))
    except Restart:
        raise
    except (Fault, ValueError) as error:
        reason = error.public(()) if isinstance(error, Fault) else error
        return f"Left: {sites} ({size}).\n  It cannot be drawn: {reason}"
    rate = "too small to measure"
    with suppress(Fault):
        logs = log_acceptance(stage, part.size, part.coordinates.device)[0]
        rate = f"{float(logs.exp().mean()):.2g}"
    lines = [
        f"Left: {sites} ({size}).",
        f"  Method: {part.method()}. Acceptance rate: {rate}. Exactness: {part.exactness()}.",
    ]
    if part.exactness() != "proved":
        lines.append(f"  {part.obstacle()}")
    return "\n".join(lines)
