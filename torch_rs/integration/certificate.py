"""A bound on what the quadrature's nodes can miss of a function that has a program.

One bound is the mass between a cell's hat and its floor, which closes in slowly. The other comes
from a complex disc around the cell: if the function is analytic there, and its log within `rest`
of a line, it is near a polynomial that the rule integrates exactly (Trefethen, Approximation Theory
and Approximation Practice, theorem 8.2). So only cells with a jump or a kink need the first.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.integration.domain import Domain
from torch_rs.integration.mesh import Cells
from torch_rs.readers.function_families import Recorded
from torch_rs.targets.target import Target, sum_factors

_ELLIPSE = 4.0  # the sum of its half axes, in half cells
_DEGREE = 16  # of the rule's 23; the others are left to the known families
_LOG_ERROR = math.log(4 * _ELLIPSE**-_DEGREE / (_ELLIPSE - 1))
_RADIUS = (_ELLIPSE + 1 / _ELLIPSE) / 4  # of the disc around that ellipse, in cells
_SMALL, _LARGE = 1e-13, 1e20  # points at which 1 - x has lost its digits, or a power may overflow
_USELESS = 50.0  # the log of a twin's bound over the values seen, by which that shows


class Certificate:
    def __init__(self, target: Target, domain: Domain, has_twins: bool) -> None:
        self.target, self.domain, self._has_twins = target, domain, has_twins

    @classmethod
    def of(cls, target: Target, domain: Domain) -> "Certificate | None":
        """None unless some factor is a program, and no factor is searched."""
        terms = [getattr(term, "twin", None) or term for term in target.terms]
        if target.searched or not any(isinstance(term, Recorded) for term in terms):
            return None
        has_twins = any(
            ours is not theirs for ours, theirs in zip(terms, target.terms, strict=True)
        )
        return cls(replace(target, terms=terms), domain, has_twins)

    @torch.no_grad()
    def log_error(self, cells: Cells) -> Tensor:
        """In the units of the kernel."""
        target, errors = self.target, [cells.left[:0]]
        for span in spans(len(cells), int(chunk_size(target.device) / target.cost)):
            poll()
            owner, left, right = cells.owner[span], cells.left[span], cells.right[span]
            part, lower, upper = target.take(owner), cells.lower[span], cells.upper[span]
            if self._has_twins:  # the cells know only what calling the density has shown
                bounds = part.log_bounds(left[None], right[None] - float(target.discrete))
                size = left.abs().maximum(right.abs())
                lost = (bounds[1][0] > upper + _USELESS) & ((size < _SMALL) | (size > _LARGE))
                lower, upper = lower.where(lost, bounds[0][0]), upper.where(lost, bounds[1][0])
            warp = self.domain.warp(owner, left, right)
            centre, slope = warp.at(torch.full_like(left, 0.5))
            radius = slope * (_RADIUS * warp.stretch).expm1() / warp.stretch
            disc = [end[None, :, None] for end in (centre, radius, left, right)]
            programs = (term.program for term in part.terms if isinstance(term, Recorded))
            rest = sum_factors(program.rest_on_disc(*disc) for program in programs)[0]
            gap = Cells(owner, left, right, lower, upper).log_gap()
            log_hat = upper.nan_to_num(math.inf, math.inf, -math.inf) + (right - left).log()
            error = log_hat + gap.fmin(_LOG_ERROR + 2 * rest)
            errors.append(error.nan_to_num(-math.inf, math.inf, -math.inf))
        return torch.cat(errors)
