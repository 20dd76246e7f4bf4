"""Exact draws from `Integrands`, by rejection under two tangents."""

import torch
from torch import Tensor

from torch_rs.engine.random import Generator, uniform
from torch_rs.engine.segments import pick
from torch_rs.engine.stage import Proposals, Stage
from torch_rs.models.effects.integrands import Integrands


class UnderTwoTangents(Stage):
    """Its elements are the functions."""

    budget_remedy = bound_remedy = "A group's effect has defeated its hat. Please report it."

    def __init__(self, integrands: Integrands) -> None:
        own, bend = integrands.near_the_modes()
        hat, is_close = _hat(own, torch.stack([-bend.rsqrt(), bend.rsqrt()]))
        if len(places := (~is_close).nonzero()[:, 0]):
            own = own.at_the_modes_of(places)
            hard = own.take(places)
            hat.index_copy_(1, places, _hat(hard, hard.ends(0.7))[0])
        self.integrands, self.hat = own, hat

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        own, (place, top, left, right) = self.integrands, self.hat
        if elements is not None:
            own = own.take(elements)
            place, top, left, right = (pick(row, elements) for row in self.hat)
        side, level = uniform((2, count, len(own)), top.device, generator)
        fall = level.log_()
        offsets = place.addcmul(fall, torch.where(side * (left - right) < left, left, right))
        log_accept = own.rise(offsets) - top - fall
        return Proposals(
            own.centre + offsets, log_accept, slack=lambda: 1e-6 + 1e-13 * own.magnitude()
        )


def _hat(own: Integrands, points: Tensor) -> tuple[Tensor, Tensor]:
    """Where the tangents meet, their height there and their inverse slopes; and whether it fits."""
    heights, slopes = own.rise(points), own.slope_at(points)
    intercepts = heights - slopes * points
    place = (intercepts[1] - intercepts[0]) / (slopes[0] - slopes[1])
    tops, lengths = heights + slopes * (place - points), slopes.reciprocal()
    top = tops[0].where(slopes[0] < -slopes[1], tops[1])  # the steeper one loses its digits
    waste = (top - heights.amin(0) / 2).exp() * (lengths[0] - lengths[1]) / (points[1] - points[0])
    return torch.stack([place, top, *lengths]), (slopes[0] > 0) & (slopes[1] < 0) & (waste < 8)
