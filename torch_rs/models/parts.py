"""What the passes have left of a model, as problems for the planner, with errors by site."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import torch
from torch import Tensor

from torch_rs.engine.stage import Stage, Undefined
from torch_rs.errors import Fault
from torch_rs.estimators.monte_carlo import controlled_acceptance, log_acceptance
from torch_rs.integration.integrals import Integrals
from torch_rs.methods.fitted import MAX_DIMENSION, FittedProposal
from torch_rs.methods.method import Job
from torch_rs.methods.modes import scanned
from torch_rs.methods.planes import PlanesStage
from torch_rs.methods.planner import Planner
from torch_rs.models.blame import blame
from torch_rs.models.block_prior import BlockPrior
from torch_rs.models.cells import is_finite
from torch_rs.models.graph import FactorGraph
from torch_rs.models.model import Model
from torch_rs.models.passes.labels import MAX_SUMMED
from torch_rs.models.strata import MAX_STRATA, Strata, StrataStage, has_strata
from torch_rs.program.program import Program
from torch_rs.readers.log_factor import width_of
from torch_rs.recording.recording import NoProof
from torch_rs.targets.unconstrained import Unconstrained

_IN_PYTHON = 5e5  # the cost of a run of the model, in numbers
_FEW = 12  # coordinates that are left beside an integral, which is rough for absurd scales
_FEW_DISCRETE, _FEW_STATES = 3, 64  # coordinates that stay in cells; values, without a graph
_COSTLY = 24  # numbers for a proposal, from which a guess of its acceptance saves time
_EVIDENCE_DRAWS = 1 << 14  # for which the hat of an estimate is made


def _replays_better(program: Program) -> bool:
    """Around a large or a repeated operation without a rule, its affine maps only cost time."""
    opaque = [node for node in program.nodes.values() if node.flaw]
    return len(opaque) > 1 or any(arg.size > _FEW for node in opaque for arg in node.args)


class Part:
    """A batch of independent blocks. Without a `graph` it is a whole model that has no proof."""

    @staticmethod
    def of(model: Model, graph: FactorGraph | None, only: Sequence[str]) -> "Part":
        if graph is not None and has_strata(graph):
            with suppress(NoProof):  # too large
                return _Stratified(model, graph, only)
        return Part(model, graph, only)

    def __init__(self, model: Model, graph: FactorGraph | None, only: Sequence[str]) -> None:
        self.model, self.graph, start = model, graph, model.points[0]
        self.coordinates = (
            torch.arange(len(start), device=start.device).view(model.size, -1)
            if graph is None
            else graph.coordinates
        )
        self.size, self.dimension = self.coordinates.shape
        recording, sites = model.translation.recording, model.sites_at(self.coordinates.flatten())
        if graph is None or (graph is model.graph and _replays_better(graph.program)):
            call = model.factor.evaluator(recording and recording.only(recording.outputs[:2]))
            cost, prior = _IN_PYTHON if recording is None else width_of(recording) / 2, "normalised"
        else:
            call = lambda u, own: graph.program.take(own)(u)  # noqa: E731
            cost, prior = graph.program.cost, graph.prior
        drawable = recording and all(model.latents[s].drawable for s in sites)
        start = start[self.coordinates]
        if graph is not None and prior == "lost" and self.dimension <= _FEW:
            start = scanned(graph.program, start)
        is_small = self.size == model.size and self.dimension <= MAX_DIMENSION
        columns = self.coordinates[0] % model.dimension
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
            prior=BlockPrior(model, graph, self.coordinates, prior) if drawable else None,
            has_cells=bool(model.levels[self.coordinates].any()),
            swaps=model.structure.swaps(columns) if is_small else (),
            data_sets=min(model.size, self.size),
            blame=lambda: blame(model, graph, self.target),
        )
        self.planner = Planner(self.target, only)
        self._only_searches = list(only) == [FittedProposal.name]

    def _prove(self) -> Program:
        if self.graph is None or self.graph.program.flaw:
            raise NoProof(
                self.model.translation.flaw if self.graph is None else self.graph.program.flaw
            )
        return self.graph.program

    def is_proved(self) -> bool:
        with suppress(Fault):
            return not self._is_coupled() and self.planner.has_proof(Job(1, self.size))
        return False

    def exactness(self) -> str:
        return self.planner.exactness()

    def method(self) -> str:
        """Of the last stage."""
        return self.planner.chosen

    def obstacle(self) -> str:
        """Sentences on why it has no proof."""
        if self._only_searches:
            return 'No proof was tried, because of method="searched".'
        reason = blame(self.model, self.graph, self.target)
        return f"The model has no proved bound, because it {reason}"

    def recover(self) -> bool:
        return self.planner.recover()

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
            if self.model.size > 1:  # they are only suspects, and each is then fitted alone
                if fault.positions is not None:
                    own = self.coordinates[fault.positions.clamp(max=self.size - 1), 0]
                    fault.positions = self.model.data_sets_at(own)
                raise
            element = 0 if fault.positions is None else int(fault.positions[0])
            fault.positions = None
            if isinstance(fault, Undefined):
                fault.point = self._point(fault.point, element)
            if self.dimension < len(self.model.in_logs):
                fault.cause += (
                    f", in the block of {self.model.name_point(None, self.coordinates[element])}"
                )
            raise

    def _is_coupled(self) -> bool:
        """Whether it has more discrete coordinates than a hat or a search can step through."""
        levels = self.model.levels[self.coordinates[0]]
        many = (levels > 0).sum() > _FEW_DISCRETE or is_finite(levels).sum() > 1
        most = _FEW_STATES if self.graph is None else MAX_STRATA
        return bool(many and levels[levels > 0].prod() > most)

    def _named(self, chosen: Tensor | slice = slice(None)) -> str:
        return self.model.name_sites(self.coordinates[0, chosen])

    def _require_few_discrete(self) -> None:
        if not self._is_coupled():
            return
        levels = self.model.levels[self.coordinates[0]]
        whole = self.model.graph
        flaw = self.model.translation.flaw if whole is None else whole.program.flaw
        cause = f" We cannot tell their rows apart, because the model {flaw}." if flaw else ""
        endless = " A row's number needs a fixed upper bound." * bool(levels.max() == math.inf)
        raise ValueError(
            f"the model has {int((levels > 0).sum()):,} discrete latents that depend on each "
            f"other, in {self._named(levels > 0)}. The limit is {MAX_STRATA:,} joint values, or "
            f"{MAX_SUMMED} in each row of a plate.{cause}{endless} Sum them out, as DiscreteHMM "
            "does for a chain, or use a Gibbs sampler."
        )

    def stage(self, job: Job) -> Stage:
        self._require_few_discrete()
        with self.naming_faults():
            stage = self.planner.stage(job)
        if stage is not None:
            return stage
        if self.dimension > MAX_DIMENSION:
            obstacle = f"{self.graph.obstacle} " if self.graph and self.graph.obstacle else ""
            raise ValueError(
                f"the model is too large for rejection sampling: it has {self.dimension:,} latent "
                f"dimensions that depend on each other, in {self._named()}. The limit is "
                f"{MAX_DIMENSION} unless the data say little. {obstacle}Use NUTS, or a Gibbs "
                "sampler with Product for the conditionals."
            )
        reason = blame(self.model, self.graph, self.target)
        raise ValueError(
            f"the model has no proved bound, because it {reason} "
            'Pass method="auto" to have one searched for.'
        )

    def log_mass(self, blocks: int) -> tuple[Tensor, Tensor]:
        """Of each block, with the standard error, which is fit for a sum over so many `blocks`."""
        nodes = () if self.graph is None else self.graph.program.nodes.values()
        on_a_line = self.dimension == 1 < blocks * self.model.size
        on_a_line = on_a_line and not any(node.rule.mixes for node in nodes)
        on_a_line = on_a_line and not self.model.levels[self.coordinates].any()
        stage = self.stage(Job(1 if on_a_line else _EVIDENCE_DRAWS, self.size, purpose="mass"))
        if on_a_line and isinstance(stage, PlanesStage):
            with suppress(Fault):
                line = self.target.on_the_line()
                return Integrals(line).log_integral(line), torch.zeros_like(self.target.start[:, 0])
        with self.naming_faults():
            job, found = (self.size, self.coordinates.device, blocks), None
            if isinstance(stage, PlanesStage) and stage.cost >= _COSTLY:
                found = controlled_acceptance(stage, *job)
            log_rate, error = found or log_acceptance(stage, *job)
        return log_rate + stage.log_bound(), error


class _Stratified(Part):
    """Its strata are the blocks of an inner part, unless they have no coordinate left."""

    def __init__(self, model: Model, graph: FactorGraph, only: Sequence[str]) -> None:
        self.model, self.graph, self.coordinates = model, graph, graph.coordinates
        self.size, self.dimension = graph.coordinates.shape
        with self.naming_faults():
            self.strata = Strata.of(graph)
        self.inner = Part(model, self.strata.graph(), only) if len(self.strata.free) else None

    def is_proved(self) -> bool:
        return self.inner is None or self.inner.is_proved()

    def exactness(self) -> str:
        return "proved" if self.inner is None else self.inner.exactness()

    def method(self) -> str:
        listing = (
            f"a list of {len(self.strata.owner) // self.size:,} values of the discrete latents"
        )
        return listing if self.inner is None else f"{listing}, with {self.inner.method()} for each"

    def obstacle(self) -> str:
        return "" if self.inner is None else self.inner.obstacle()

    def recover(self) -> bool:
        return self.inner is not None and self.inner.recover()

    def stage(self, job: Job) -> Stage:
        count = job.count * min(1.0, 4 * self.size / len(self.strata.owner))
        job = Job(count, len(self.strata.owner), purpose="mass")
        inner = None if self.inner is None else self.inner.stage(job)
        with self.naming_faults():
            return StrataStage(self.strata, inner)
