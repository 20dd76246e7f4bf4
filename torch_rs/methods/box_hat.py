"""A proved hat in any dimension: where its boxes lie, and which of them are cut for how long."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_rs.engine.device import WORK, spans
from torch_rs.engine.magnitudes import HUGE
from torch_rs.engine.segments import pick, segment_logsumexp, segment_sum
from torch_rs.methods.boxes import PLANE_COST, Boxes
from torch_rs.methods.frame import Frame
from torch_rs.methods.modes import require_reach
from torch_rs.program.program import Program
from torch_rs.targets.coordinates_map import REAL_LIMIT

_OVERHEAD = 1e6  # of a round of cuts, in numbers
_BUDGET = 1.2e9  # numbers that the planes of one element may compute
_PATIENCE = _BUDGET / 8  # and while its hat is useless
_HALF_A_SEARCH = 6e3, 1e7  # evaluations of the density, and numbers beside those
_FEW_HEAVY, _FEW_CURVED = 100, 3  # boxes, and axes
_BOX_WORK = 60  # numbers that a plane costs beside its program
_MAX_NODES = 100  # along a longer chain, the intervals grow useless
_WASTE = math.log(300)  # proposals for one draw, above which a hat is cut however few the draws
USELESS = math.log(1e4)
MAX_CORNERS = 1 << 23  # numbers in the corners of all boxes of one hat


class TooManyBoxes(Exception):
    """The elements do not fit in one hat."""


def affordable_elements(program: Program) -> int:
    """How many get a hat at one time. None do if one alone would be too much."""
    orthants = 2.0 ** min(program.dimension, 64)
    room = MAX_CORNERS / 2 / (orthants * program.dimension)
    time = _BUDGET / (3 * PLANE_COST * orthants * program.work)
    return 0 if len(program.nodes) > _MAX_NODES else int(min(room, time))


@dataclass
class BoxHat:
    frame: Frame
    boxes: Boxes
    spent: float  # numbers computed so far

    @classmethod
    def of(cls, frame: Frame, can_search: bool = False) -> "BoxHat | None":
        """A first hat, unless that of some element stays useless, or looks as if it would."""
        program, (size, dimension) = frame.program, frame.centre.shape
        steps = 1 if dimension == 1 and size * program.work > 1e5 else 3
        boxes = Boxes.orthants(frame.low, frame.high).fitted(program, steps)
        boxes = boxes.refitted(frame)
        hat = cls(frame, boxes.surveyed(frame, 0), len(boxes) * steps * PLANE_COST * program.work)
        useful = hat._make_useful(can_search)
        hat._require_no_mass_at_the_limits()
        return hat.refined(1) if useful else None

    def _by_element(self, logs: Tensor) -> Tensor:
        return segment_logsumexp(logs, self.boxes.owner, len(self.frame.centre))

    def log_mass(self) -> Tensor:
        return self._by_element(self.boxes.log_mass.clamp(max=HUGE))

    def log_waste(self, trusting: bool = True) -> Tensor:
        """The log of the proposals for one draw. If `trusting`, Laplace's mass counts as found."""
        found = self._by_element(self.boxes.log_found)
        found = found.maximum(self.frame.log_guess) if trusting else found
        return (self.log_mass() - found).clamp(min=0)

    def _make_useful(self, can_search: bool) -> bool:
        """Each element gets the patience that it would get alone.

        So that a hopeless batch fails soon, only the first patience is shared by all. Then one
        element goes on alone, and after each success four times as many do.
        """
        shared, width = self.spent + _PATIENCE, 1
        front = torch.zeros_like(self.frame.log_guess, dtype=torch.bool)
        own, all_cuts = (torch.zeros_like(self.frame.log_guess) for _ in range(2))
        while (useless := (log_waste := self.log_waste()) > USELESS).any():
            if self._room(shared) >= 1:
                chosen = self._heaviest(log_waste, log_waste > _WASTE, self._room(shared))
            else:
                if not (front & useless).any():
                    front, width = useless & (useless.cumsum(0) <= width), 4 * width
                chosen = self._heaviest(log_waste, front & useless, math.inf)
            if not len(chosen) or (own[useless] + self._cut_cost > _PATIENCE).any():
                return False
            if (len(self.boxes) + len(chosen)) * self.frame.program.dimension > MAX_CORNERS:
                raise TooManyBoxes
            cuts = self._counts(chosen)
            own += cuts * self._cut_cost + (cuts > 0) * self._round_cost
            all_cuts += cuts
            if can_search and (useless & self._is_spreading(cuts, all_cuts)).any():
                return False
            self._cut(chosen)
        return True

    def _is_spreading(self, cuts: Tensor, all_cuts: Tensor) -> Tensor:
        """Whether many boxes stay heavy, at a cost of half the search that would follow.

        Where a proof succeeds they are few, or a few for each orthant if only one axis is curved.
        With more such axes, it seldom succeeds that late in over three dimensions.
        """
        program, target = self.frame.program, self.frame.target
        if program.dimension == 1 or target.has_cells:
            return torch.zeros_like(cuts, dtype=torch.bool)
        curved = int(self.frame.curved.sum())
        affordable = _HALF_A_SEARCH[1] / (program.work + _BOX_WORK)
        affordable += _HALF_A_SEARCH[0] * (curved <= _FEW_CURVED)
        costly = all_cuts * Boxes.cut_cost(program.dimension) > affordable
        if curved <= 1:
            return costly & (cuts > _FEW_HEAVY + 3 * 2**program.dimension)
        return costly & (cuts > _FEW_HEAVY * (program.dimension <= _FEW_CURVED))

    def refined(self, count: float, trusting: bool = True) -> "BoxHat":
        """Cut boxes while that costs less than the rejections that it saves among `count` draws."""
        hat, size, program = replace(self), len(self.frame.centre), self.frame.program
        allowed = max(_BUDGET, 4 * self.spent) + count * size * program.work
        while (
            room := min(hat._room(allowed), MAX_CORNERS / program.dimension - len(hat.boxes))
        ) >= 1:
            log_waste = hat.log_waste(trusting)
            rejections = count * log_waste.clamp(max=50).expm1() * program.work
            cuts = hat._counts(hat._heaviest(log_waste, log_waste > 0, math.inf))
            pays = rejections > 2 * cuts * self._cut_cost + _OVERHEAD / size
            chosen = hat._heaviest(log_waste, pays | (log_waste > _WASTE), room)
            if not len(chosen):
                break
            hat._cut(chosen)
        if hat.boxes is not self.boxes:
            hat._require_no_mass_at_the_limits()
        return hat

    @property
    def _cut_cost(self) -> float:
        return Boxes.cut_cost(self.frame.program.dimension) * self.frame.program.work

    @property
    def _round_cost(self) -> float:
        return _OVERHEAD * self.frame.program.work**0.25

    def _room(self, allowed: float) -> float:
        """For how many cuts."""
        return (allowed - self.spent) / self._cut_cost

    def _counts(self, chosen: Tensor | slice) -> Tensor:
        owner = self.boxes.owner[chosen]
        return segment_sum(torch.ones_like(owner, dtype=WORK), owner, len(self.frame.centre))

    def _heaviest(self, log_waste: Tensor, needy: Tensor, most: float) -> Tensor:
        """The `needy` elements' boxes that outweigh their average one, or the density itself."""
        boxes, total = self.boxes, self.log_mass()
        level = total - log_waste.maximum(self._counts(slice(None)).log() + 1e-9)
        heavy = (boxes.log_mass > pick(level, boxes.owner)) & pick(needy, boxes.owner)
        chosen = heavy.nonzero()[:, 0]
        if len(chosen) <= most:
            return chosen
        return chosen[(boxes.log_mass - pick(total, boxes.owner))[chosen].topk(int(most)).indices]

    def _cut(self, chosen: Tensor) -> None:
        program, boxes = self.frame.program, self.boxes
        parts = [
            boxes.take(torch.ones_like(boxes.owner, dtype=torch.bool).index_fill_(0, chosen, 0))
        ]
        for span in spans(len(chosen), (1 << 18) // program.dimension**2):
            self.spent += (span.stop - span.start) * self._cut_cost
            halves = boxes.take(chosen[span]).cut(self.frame)
            parts.append(halves.surveyed(self.frame, seed=int(self.spent)))
        self.boxes, self.spent = Boxes.cat(parts), self.spent + self._round_cost

    def _require_no_mass_at_the_limits(self) -> None:
        frame, point, owner = self.frame, self.boxes.point, self.boxes.owner
        outer = (point > 0.9 * frame.high[owner]) | (point < 0.9 * frame.low[owner])
        outer = (outer | (point.abs() > 1e-3 * REAL_LIMIT)).any(1)
        far = self.boxes.log_found.masked_fill(~outer, -math.inf)
        found = self._by_element(self.boxes.log_found).maximum(frame.log_guess)
        worst = far.argmax()[None]
        place = frame.unknown(point[worst], owner[worst])[0]
        require_reach(
            frame.target,
            ~(self._by_element(far) > found - 7),
            frame.centre[owner[worst][0]],
            place,
            owner[worst][0],
        )
