"""Tests what a class that we do not know says of itself, on draws from a fixed seed.

Passing is evidence and no proof: a shift by a tenth of a standard deviation is about the least
that shows.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.random import drawing_privately
from torch_rs.engine.validation import Unvalidated
from torch_rs.errors import NoDensity
from torch_rs.readers.law import Law
from torch_rs.readers.wrapper_laws import sample_from

_NUMBERS = 1 << 14  # in each of three sets of draws
_ALARM = 7.0  # standard errors


def _draws(distribution: Any, numbers: int, least: int) -> Tensor:
    size = math.prod(distribution.batch_shape) * (1 + math.prod(distribution.event_shape) // 8)
    with drawing_privately():
        return sample_from(distribution, (least * max(1, numbers // max(size, 1)),))


@torch.no_grad()
def audit_support(law: Law, as_density: bool = False) -> None:
    for distribution, part in law.unproven:
        try:
            draws = _draws(distribution, 1024, 1)
        except (RuntimeError, AttributeError):  # it has no sampler, or none for many draws
            continue
        _require_inside(distribution, part, draws)
        if as_density and draws.numel() and draws.element_size() >= 4:
            with Unvalidated():
                _require_no_atoms(distribution, part, draws)


@torch.no_grad()
def audit(law: Law) -> None:
    """Raise if the draws of some part leave its support, repeat, or do not follow its density."""
    for distribution, part in law.unproven:
        name, draws = type(distribution).__name__, _draws(distribution, _NUMBERS, 3)
        if not draws.numel():
            continue
        _require_inside(distribution, part, draws)
        if draws.is_floating_point() and draws.element_size() < 4:
            continue  # the rounding alone would show
        with Unvalidated():
            _require_no_atoms(distribution, part, draws)
            if _imbalance(part, draws) > _ALARM:
                raise NoDensity(
                    f"the sample of {name} does not follow its log_prob on its support. Define all "
                    "three in that class. Or use Constrained, which needs only sample, or pass "
                    "log_prob to Rejection with another proposal."
                )


def _require_inside(distribution: Any, law: Law, draws: Tensor) -> None:
    rounding = 8 * torch.finfo(draws.dtype).eps * draws.abs() if draws.is_floating_point() else 0
    outside = (draws + rounding < law.low) | (draws - rounding > law.high)
    if law.discrete:
        outside |= draws != draws.round()
    if outside.any():
        raise NoDensity(
            f"{type(distribution).__name__} draws {float(draws[outside][0]):.7g}, which is outside "
            "its support. Define support in that class."
        )


def _require_no_atoms(distribution: Any, part: Law, draws: Tensor) -> None:
    if not (part.discrete or distribution.event_shape) and _has_atoms(part, draws):
        name = type(distribution).__name__
        raise NoDensity(
            f"{name} has point masses, although its support is continuous. If it is "
            "discrete, give it an integer support. Otherwise use Constrained, which needs "
            "no density."
        )


def _has_atoms(law: Law, draws: Tensor) -> bool:
    """Whether a value repeats far more often than rounding explains."""
    if not draws.is_floating_point():
        return False
    if draws.numel() > 1000 and draws.abs().max() < 1e5 and (draws == draws.round()).all():
        return True
    ordered, lag, info = draws.sort(0).values, min(7, len(draws) - 1), torch.finfo(draws.dtype)
    repeated = ordered[lag:] == ordered[:-lag]
    if not repeated.any():
        return False
    x = ordered[lag:]
    step = (info.eps * x.abs()).clamp(min=info.tiny)
    near = torch.stack([law.log_prob(x + k * step) for k in (-1, 0, 1)]).nan_to_num(-math.inf)
    return bool((repeated & (near.amax(0) + step.log() < math.log(1e-6))).any())


def _imbalance(law: Law, draws: Tensor) -> float:
    """How far a Markov step that keeps `log_prob` changes the draws, in standard errors.

    The step adds the difference of two more draws, which is symmetric, and is accepted by Barker's
    rule. If the draws follow the density, a move is as likely as its reverse. That needs no
    normaliser, and holds in any dimension and on the integers.
    """
    x, plus, minus = draws.chunk(3)
    moved = x + (plus - minus)
    try:
        with warnings.catch_warnings(action="ignore"):
            rise = law.log_prob(moved).to(WORK) - law.log_prob(x).to(WORK)
    except (RuntimeError, IndexError):  # it takes no points but its own draws, and needs no others
        return 0.0
    accepted = rise.sigmoid().nan_to_num(0.0)

    def coordinates(values: Tensor) -> Tensor:
        return values.to(WORK).reshape(*rise.shape, -1)

    step, centre = coordinates(moved) - coordinates(x), coordinates(plus).roll(1, 0)
    signs = [step.sign(), step.sum(-1, keepdim=True).sign(), rise.nan_to_num(0.0).tanh()[..., None]]
    if len(x) > 1:
        before, after = ((coordinates(point) - centre).abs().sum(-1) for point in (x, moved))
        signs.append((after - before).sign()[..., None])
    flows = (accepted[..., None] * torch.cat(signs, -1)).nan_to_num(0.0)
    totals, squares = flows.sum(0), flows.square().sum(0)
    each, pooled = totals.square() / (squares + 1), totals.reshape(-1, flows.shape[-1]).sum(0)
    pooled = pooled.square() / (squares.reshape(-1, flows.shape[-1]).sum(0) + 1)
    return math.sqrt(max(float(each.max()) - 2 * math.log(each.numel()), float(pooled.max())))


@torch.no_grad()
def cdf_agrees(law: Law) -> bool:
    """Whether each unknown part's cdf has its density for a slope, and its icdf inverts it."""
    for distribution, part in law.unproven:
        if part.cdf is None:
            return False
        draws = _draws(distribution, 32, 8).sort(0).values
        x, step = (draws[1:] + draws[:-1]) / 2, draws.diff(dim=0) * (len(draws) / 1024)
        with Unvalidated():
            slope = (part.clamped_cdf(x + step) - part.clamped_cdf(x - step)) / (2 * step)
            good = (slope.log() - part.log_prob(x)).abs() < 5e-3
            try:
                if part.icdf is not None:
                    good &= (part.icdf(part.cdf(x)) - x).abs() < step
            except NotImplementedError:
                pass
        if good.double().mean() < 0.9:
            return False
    return True
