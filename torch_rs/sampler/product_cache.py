"""What a product keeps between calls."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from torch import Tensor

from torch_rs.engine.stage import Stage
from torch_rs.estimators.monte_carlo import log_acceptance
from torch_rs.integration.integrals import Integrals
from torch_rs.methods.best_factor import BestFactor, FactorStage
from torch_rs.methods.coordinates import Coordinates
from torch_rs.methods.importance import affordable_mass
from torch_rs.methods.method import Job
from torch_rs.methods.planes import PlanesOnBoxes
from torch_rs.methods.planner import Planner
from torch_rs.normal_box.box_integrals import BoxIntegrals
from torch_rs.readers.staleness import Snapshot
from torch_rs.targets.closed_products import Reduction, by_coordinate, is_separable, reduce, stack
from torch_rs.targets.proofs import with_twins
from torch_rs.targets.target import Target

_MASS_DRAWS = 4096  # for which the hat of a Monte Carlo normaliser is made


class ProductCache:
    """All that follows from one set of parameter values. It holds no graph."""

    def __init__(self, target: Target, snapshot: Snapshot, only: Sequence[str]) -> None:
        """A method that the user has named is the `only` one, and gets the factors as given."""
        self.target, self.snapshot, self.only = target, snapshot, only

    @cached_property
    def reduction(self) -> Reduction:
        return reduce(self.target)

    @cached_property
    def planner(self) -> Planner:
        if self.only:
            return Planner(replace(self.target, terms=stack(self.target.terms)), self.only)
        reduced = self.reduction.target
        return Planner(by_coordinate(reduced) if self.splits else reduced)

    @cached_property
    def _for_the_mass(self) -> Planner:
        return Planner(self.reduction.target) if self.only else self.planner

    @property
    def splits(self) -> bool:
        """Whether a multivariate target is drawn coordinate by coordinate."""
        reduced = self.reduction.target
        return bool(reduced.event_shape) and is_separable(reduced) and not reduced.is_whole_family

    def stage(self, count: int, recording: bool) -> Stage:
        if self.splits and not self.only:
            return Coordinates(self.target, self.planner, count, recording)
        return self.planner.required(Job(count, self.target.size, recording))

    @cached_property
    def integrals(self) -> Integrals:
        target = by_coordinate(self.reduction.target)
        return Integrals(target if self.target.event_shape else with_twins(target))

    @cached_property
    def box_integrals(self) -> BoxIntegrals:
        return BoxIntegrals(self._for_the_mass.problem.tilts)

    def _without_a_hat(self, job: Job) -> tuple[Tensor, Tensor] | None:
        """Where the best factor alone is too rough, and yet cheaper than planes."""
        problem, target = self._for_the_mass.problem, self.reduction.target
        is_plain = not (target.discrete or target.constraints or target.has_flat_factors)
        if not (is_plain and target.explicit and len(target.event_shape) == 1):
            return None
        if problem.peaks.usable is not True or BestFactor(problem, None).stage(job) is not None:
            return None
        return affordable_mass(problem.peaks, PlanesOnBoxes(problem, None).least_cost(job))

    @cached_property
    def estimate(self) -> tuple[Tensor, Tensor]:
        """The log normaliser of a multivariate product, and its standard error."""
        reduced = self.reduction.target
        job = Job(_MASS_DRAWS, reduced.size, purpose="mass")
        if (found := self._without_a_hat(job)) is not None:
            return found[0] + self.reduction.log_constant() - reduced.log_constant(), found[1]
        stage = self._for_the_mass.required(job)
        log_rate, error = log_acceptance(stage, reduced.size, reduced.device)
        scale = self.reduction.log_constant()
        if isinstance(stage, FactorStage):  # its bound is on the densities, and not on the kernels
            scale = scale - reduced.log_constant()
        return log_rate + stage.log_bound() + scale, error
