"""What the passes have left of a model, as problems for the planner, with errors by site."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property

import torch
from torch import Tensor

from torch_rs.engine.random import Generator
from torch_rs.engine.stage import Stage, Undefined
from torch_rs.errors import Fault
from torch_rs.estimators.monte_carlo import log_acceptance
from torch_rs.integration.integrals import Integrals
from torch_rs.methods.fitted import MAX_DIMENSION
from torch_rs.methods.method import Job
from torch_rs.methods.modes import scanned
from torch_rs.methods.planes import PlanesStage
from torch_rs.methods.planner import Planner
from torch_rs.models.forward import Forward
from torch_rs.models.graph import FactorGraph
from torch_rs.models.model import Model
from torch_rs.program.program import Program
from torch_rs.readers.log_factor import width_of
from torch_rs.recording.recording import NoProof
from torch_rs.targets.unconstrained import Prior, Unconstrained

_IN_PYTHON = 5e5  # the cost of a run of the model, in numbers
_FEW = 12  # coordinates that are left beside an integral, which is rough for absurd scales
_EVIDENCE_DRAWS = 1 << 14  # for which the hat of an estimate is made


class Part:
    """A batch of independent blocks. Without a `graph` it is a whole model that has no proof."""

    def __init__(self, model: Model, graph: FactorGraph | None, only: Sequence[str]) -> None:
        self.model, self.graph, start = model, graph, model.points[0]
        self.coordinates = (
            torch.arange(len(start), device=start.device)[None]
            if graph is None
            else graph.coordinates
        )
        self.size, self.dimension = self.coordinates.shape
        recording, sites = model.translation.recording, model.sites_at(self.coordinates.flatten())
        if graph is None or (graph is model.graph and graph.program.flaw):
            call = model.factor.evaluator(recording and recording.only(recording.outputs[:2]))
            cost, prior = _IN_PYTHON if recording is None else width_of(recording) / 2, "normalised"
        else:
            call = lambda u, own: graph.program.take(own)(u)  # noqa: E731
            cost, prior = graph.program.width / 2, graph.prior
        drawable = recording and prior != "lost" and all(model.latents[s].drawable for s in sites)
        start = start[self.coordinates]
        if graph is not None and prior == "lost" and self.dimension <= _FEW:
            start = scanned(graph.program, start)
        self.target = Unconstrained(
            start,
            model.in_logs[self.coordinates[0]],
            call,
            self._prove,
            torch.Size([self.dimension]),
            cost=max(cost, 1),
            flat=self._flat_sites
            if any(model.latents[name].flat for name in model.latents)
            else None,
            name_point=lambda u, own: model.name_point(self._point(u, own), self.coordinates[own]),
            prior=_Prior(self, prior == "normalised") if drawable else None,
        )
        self.planner = Planner(self.target, only)

    def _prove(self) -> Program:
        if self.graph is None or self.graph.program.flaw:
            raise NoProof(
                self.model.translation.flaw if self.graph is None else self.graph.program.flaw
            )
        return self.graph.program

    def is_proved(self) -> bool:
        with suppress(Fault):
            return self.planner.has_proof(Job(1, self.size))
        return False

    def _flat_sites(self, moved: Tensor, element: Tensor) -> str:
        """The improper priors of the coordinates that have `moved`, or else all."""
        model = self.model
        flat = [name for name, latent in model.latents.items() if latent.flat]
        own = [name for name in model.sites_at(self.coordinates[element, moved]) if name in flat]
        return ", ".join(f"site {name!r}" for name in own or flat)

    def _point(self, u: Tensor, element: Tensor | int) -> Tensor:
        """A point of the model that has u in one block."""
        return self.model.points[0].index_copy(0, self.coordinates[element], u)

    @contextmanager
    def naming_faults(self) -> Iterator[None]:
        try:
            yield
        except Fault as fault:
            element = 0 if fault.positions is None else int(fault.positions[0])
            fault.positions = None
            if isinstance(fault, Undefined):
                fault.point = self._point(fault.point, element)
            if self.dimension < len(self.model.in_logs):
                fault.cause += (
                    f", in the block of {self.model.name_point(None, self.coordinates[element])}"
                )
            raise

    def stage(self, job: Job) -> Stage:
        with self.naming_faults():
            stage = self.planner.stage(job)
        if stage is not None:
            return stage
        if self.dimension > MAX_DIMENSION:
            names = self.model.sites_at(self.coordinates[0])
            more = f" and {len(names) - 8:,} more" if names[8:] else ""
            sites = ", ".join(map(repr, names[:8])) + more
            obstacle = f"{self.graph.obstacle} " if self.graph and self.graph.obstacle else ""
            raise ValueError(
                f"the model is too large for rejection sampling: it has {self.dimension:,} latent "
                f"dimensions that depend on each other, in {sites}. The limit is {MAX_DIMENSION} "
                f"unless the data say little. {obstacle}Use NUTS, or a Gibbs sampler with Product "
                "for the conditionals."
            )
        raise ValueError(
            f"the model has no proved bound, because it {self.target.flaw}. "
            'Pass method="auto" to have one searched for.'
        )

    def log_mass(self, blocks: int) -> tuple[Tensor, Tensor]:
        """Of each block, with the standard error, which is fit for a sum over so many `blocks`."""
        nodes = () if self.graph is None else self.graph.program.nodes.values()
        on_a_line = self.dimension == 1 < blocks and not any(node.rule.mixes for node in nodes)
        stage = self.stage(Job(1 if on_a_line else _EVIDENCE_DRAWS, self.size, purpose="mass"))
        if on_a_line and isinstance(stage, PlanesStage):
            with suppress(Fault):
                line = self.target.on_the_line()
                return Integrals(line).log_integral(line), torch.zeros_like(self.target.start[:, 0])
        with self.naming_faults():
            log_rate, error = log_acceptance(stage, self.size, self.coordinates.device, blocks)
        return log_rate + stage.log_bound(), error


class _Prior(Prior):
    def __init__(self, part: Part, is_normalised: bool) -> None:
        self._model, self._graph, self._coordinates = part.model, part.graph, part.coordinates
        self.is_normalised = is_normalised

    @cached_property
    def likelihood(self) -> Program:  # type: ignore[override]
        graph = self._graph
        assert graph is not None
        return graph.build.program(graph.total([f for f in graph.factors if not f.is_prior]))

    @cached_property
    def _forward(self) -> Forward | None:
        return self._model.forward(self._coordinates.flatten())

    @property
    def cost(self) -> float | None:
        forward = self._forward
        return None if forward is None else max(1.0, forward.width / 4 / len(self._coordinates))

    def draw(self, count: int, generator: Generator) -> Tensor:
        assert self._forward is not None
        u = self._forward.draw(self._model.points[0].expand(count, -1), generator)
        return u.view(count, *self._coordinates.shape)
