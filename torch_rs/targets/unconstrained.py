"""A continuous target in coordinates that range over all of the reals."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_rs.engine.device import WORK, chunk_size, evenly, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.magnitudes import REACH
from torch_rs.engine.memo import Checks, Remembered, remembered
from torch_rs.engine.random import Generator
from torch_rs.engine.segments import rows_of
from torch_rs.errors import shown
from torch_rs.program.builder import Builder
from torch_rs.program.lowering import lower
from torch_rs.program.program import Program
from torch_rs.readers.function_families import Recorded
from torch_rs.readers.log_factor import Evaluator
from torch_rs.recording.recorder import record
from torch_rs.recording.recording import NoProof
from torch_rs.targets.coordinates_map import FAR_LOG_LIMIT, Sides, from_simplex, onto_simplex
from torch_rs.targets.function_terms import TOO_LOOSE, frame_of
from torch_rs.targets.proofs import recorded
from torch_rs.targets.target import Target


class Prior(ABC):
    """A model's density as a prior that we may be able to draw from, times a likelihood."""

    is_factor: bool  # or else a pass has merged it with the likelihood
    likelihood: Program  # if it is a factor
    is_normalised: bool
    density: Program | None  # of its draws

    @property
    @abstractmethod
    def cost(self) -> float | None:
        """Of a draw of one element, in numbers. None if it cannot be drawn from after all."""

    @abstractmethod
    def draw(self, count: int, generator: Generator) -> Tensor:
        """`(count, size, dimension)`."""


@dataclass
class Unconstrained:
    """Its densities include the Jacobian."""

    start: Tensor  # (size, dimension), where to look for the mode
    in_logs: Tensor  # (dimension,): which coordinates are logarithms or logits
    call: Evaluator
    prove: Callable[[], Program]  # with one leading dimension; it may raise `NoProof`
    event_shape: torch.Size  # of what `to_value` gives
    to_value: Evaluator = lambda u, elements: u
    cost: float = 1.0  # of `call` for one point, in numbers
    # Names the improper priors of some coordinates. Without any, it is integrable if bounded.
    flat: Callable[[Tensor, Tensor], str] | None = None
    name_point: Callable[[Tensor, Tensor], str] = lambda u, element: "its mode"
    prior: Prior | None = None
    blame: Callable[[], str] | None = None  # `flaw` in detail, with a remedy
    has_cells: bool = False  # whether some coordinate is discrete, so that the density has steps
    swaps: Sequence[Tensor] = ()  # orders of the coordinates that may lead to another mode
    data_sets: int = 1  # among its elements, each of which gets a whole search's effort

    @property
    def size(self) -> int:
        return len(self.start)

    @property
    def step(self) -> float:
        """In standard deviations, over which differences show its shape."""
        return 1.0 if self.has_cells else 0.1

    @cached_property
    def elements(self) -> Tensor:
        return torch.arange(self.size, device=self.start.device)

    @property
    def flaw(self) -> object:
        """Why a method with a proof has failed."""
        return self.proof if isinstance(self.proof, NoProof) else TOO_LOOSE

    def take(self, elements: Tensor) -> "Unconstrained":
        """Some elements in their order, of one that has a proof."""
        if len(elements) == self.size:
            return self
        program, flat = self.proof, self.flat
        assert isinstance(program, Program)
        return replace(
            self,
            start=self.start[elements],
            prove=lambda: program.take(elements),
            to_value=lambda u, own: self.to_value(u, elements[own]),
            flat=flat and (lambda moved, own: flat(moved, elements[own])),
            name_point=lambda u, own: self.name_point(u, elements[own]),
        )

    def on_the_line(self) -> Target:
        """For the quadrature of one that is univariate and has a proof."""
        assert isinstance(self.proof, Program)
        low, high = (end[..., None] for end in reach_of(self.in_logs, reals=math.inf))
        term = Recorded.of(self.proof, self.elements[None, None], low, high, False)
        return Target([term], low, high, self.size, torch.Size(), WORK, low.device)

    @cached_property
    def proof(self) -> Program | NoProof:
        try:
            with torch.no_grad():
                return self.prove()
        except NoProof as reason:
            return reason

    def log_density(self, u: Tensor, elements: Tensor) -> Tensor:
        """In bounded memory, and by the program if there is one."""
        program = self.proof
        if isinstance(program, NoProof):
            return in_chunks(self.call, u, elements, min(self.cost, 1e3))
        # Many rows in few nodes do best in chunks that stay in the fastest cache.
        cost = program.width * (2 if program.width > 64 * len(program.nodes) else 0.5)
        return in_chunks(lambda points, own: program.take(own)(points), u, elements, cost)


def in_chunks(function: Evaluator, u: Tensor, elements: Tensor, cost: float) -> Tensor:
    result, points = u.new_empty(u.shape[:2]), max(1, int(chunk_size(u.device) / cost))
    for columns in spans(len(elements), points):
        for rows in spans(len(u), points // (columns.stop - columns.start)):
            poll()
            result[rows, columns] = function(u[rows, columns], elements[columns])
    return result


def reach_of(
    in_logs: Tensor, logs: float = FAR_LOG_LIMIT, reals: float = REACH
) -> tuple[Tensor, Tensor]:
    """By default, the box on which simplifications must hold."""
    reach = torch.where(in_logs, logs, torch.tensor(reals, dtype=WORK, device=in_logs.device))[None]
    return -reach, reach


def builder_for(in_logs: Tensor) -> Builder:
    return Builder(*reach_of(in_logs))


@dataclass(frozen=True)
class _Chart:
    """The map from the reals onto a target's support."""

    sides: Sides
    low: Tensor  # (size or 1, coordinates)
    high: Tensor
    simplex: bool

    @classmethod
    def of(cls, target: Target) -> "_Chart | None":
        low, high = (end[0, 0].reshape(end.shape[2], -1) for end in frame_of(target))
        sides = Sides(low[0] > -math.inf, high[0] < math.inf)
        simplex = set(target.constraints) == {constraints.simplex} and bool(
            ((low <= 0) & (high >= 1)).all()
        )
        mixed = ((low.isfinite() != sides.has_low) | (high.isfinite() != sides.has_high)).any()
        is_other = target.constraints and not (simplex and len(target.event_shape) == 1)
        return None if target.discrete or mixed or is_other else cls(sides, low, high, simplex)

    @property
    def in_logs(self) -> Tensor:
        return self.sides.in_logs[1:] if self.simplex else self.sides.in_logs

    def forward(self, u: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        x, change = onto_simplex(u) if self.simplex else self.sides.forward(u, low, high)
        return x, change if self.simplex else change.sum(-1)

    def start(self, target: Target) -> Tensor:
        guides = [term for term in target.terms if not term.is_function and term.num_factors]
        guess = guides[0].mode()[:, 0].mean(0).reshape(-1, self.low.shape[1])
        u = from_simplex(guess) if self.simplex else self.sides.inverse(guess, self.low, self.high)
        u = torch.where(self.in_logs & (u.abs() > 20), 0.0, u.nan_to_num(0.0, 0.0, 0.0))
        return u.expand(target.size, -1)


def _charted(target: Target) -> tuple[_Chart, Tensor, Tensor] | None:
    chart = _Chart.of(target)
    return None if chart is None else (chart, chart.start(target), chart.in_logs)


def _joined(target: Target, chart: _Chart) -> Program:
    """All of its factors as one program."""
    low, high = chart.low, chart.high
    build, origin = builder_for(chart.in_logs), low.new_zeros(len(chart.in_logs))
    if len(low) == 1:
        recording = record(lambda u: chart.forward(u, low[0], high[0]), [origin])
    else:
        recording = record(chart.forward, [origin, low[0], high[0]])
    x, total = lower(recording, build, build.unknown, [low, high] * (len(low) > 1))
    for term in target.terms:
        if term.num_factors:
            program = recorded(term, target).program.map(lambda tensor: tensor[:, 0])
            total = total + build.inline(program, x, term.num_factors)
    return build.finished(total)


def unconstrained(target: Target) -> Unconstrained | None:
    """None unless the support is the simplex, or a box whose elements have like ends."""

    def computed(function: Callable[..., Any], *args: Any) -> Remembered[Any]:
        """A term that is not explicit depends on more than its tensors."""
        if target.explicit:
            return remembered(function, target, *args)
        return Remembered(function(target, *args), Checks())

    if (found := computed(_charted).value) is None:
        return None
    (chart, start, in_logs), event = found, target.event_shape

    def mapped(u: Tensor, elements: Tensor) -> tuple[Tensor, Tensor]:
        ends = (rows_of(end, elements) for end in (chart.low, chart.high))
        x, change = chart.forward(u, *ends)
        return x.reshape(u.shape[:2] + event), change

    def call(u: Tensor, elements: Tensor) -> Tensor:
        x, change = mapped(u, elements)
        return target.take(elements).masked_kernel(x) + change

    def prove() -> Program:
        program, checks = computed(_joined, chart)
        if not checks.passed:
            require_same(call, lambda u, own: program.take(own)(u), start)
            checks.passed = True
        return program

    return Unconstrained(
        start,
        in_logs,
        call,
        prove,
        event,
        lambda u, elements: mapped(u, elements)[0],
        target.cost,
        flat=(lambda *_: "a factor") if target.has_flat_factors else None,
        name_point=lambda u, element: shown(mapped(u[None, None], element[None])[0].flatten()),
    )


def around(centre: Tensor) -> Tensor:
    """A few points at no special places, `(count, size, dimension)`."""
    angles = torch.arange(1, 1 + 8 * centre.shape[1], dtype=WORK, device=centre.device)
    return centre + 2 * (2.4 * angles).sin().view(8, 1, -1)


def are_same(one: Tensor, other: Tensor) -> bool:
    """Of the values of a program that we have put together or rewritten, and of its source."""
    differ = (one - other).abs() > 1e-4 + 1e-6 * one.abs()
    return not differ[(one > -1e9) & (other > -1e9)].any()


def require_same(first: Evaluator, second: Evaluator, centre: Tensor) -> None:
    elements = evenly(len(centre), min(len(centre), 4), centre.device)
    u = around(centre[elements])
    if not are_same(first(u, elements), second(u, elements)):
        raise NoProof("takes values that our rewritten form of it does not reproduce")
