"""What a product keeps between calls."""

from dataclasses import replace
from functools import cached_property

from torch import Tensor

from torch_rs.engine.stage import Stage
from torch_rs.estimators.monte_carlo import log_acceptance
from torch_rs.integration.integrals import Integrals
from torch_rs.methods.best_factor import FactorStage
from torch_rs.methods.coordinates import Coordinates
from torch_rs.methods.planner import Plan, is_whole_family
from torch_rs.normal_box.box_integrals import BoxIntegrals
from torch_rs.normal_box.tilt import Tilts
from torch_rs.readers.parameters import Snapshot
from torch_rs.targets.closed_products import Reduction, by_coordinate, is_separable, reduce, stack
from torch_rs.targets.proofs import with_twins
from torch_rs.targets.target import Target


class ProductCache:
    """All that follows from one set of parameter values. It holds no graph."""

    def __init__(self, target: Target, snapshot: Snapshot, reducing: bool) -> None:
        self.target, self.snapshot, self.reducing = target, snapshot, reducing

    @cached_property
    def reduction(self) -> Reduction:
        return reduce(self.target)

    @cached_property
    def plan(self) -> Plan:
        if not self.reducing:
            return Plan(replace(self.target, terms=stack(self.target.terms)))
        return Plan(by_coordinate(self.reduction.target) if self.splits else self.reduction.target)

    @property
    def splits(self) -> bool:
        """Whether a multivariate target is drawn coordinate by coordinate."""
        reduced = self.reduction.target
        return bool(reduced.event_shape) and is_separable(reduced) and not is_whole_family(reduced)

    def auto(self, count: int, recording: bool) -> Stage:
        if self.splits:
            return Coordinates(self.target, self.plan, count, recording)
        return self.plan.auto(count, recording)

    @cached_property
    def integrals(self) -> Integrals:
        target = by_coordinate(self.reduction.target)
        return Integrals(target if self.target.event_shape else with_twins(target))

    @cached_property
    def box_integrals(self) -> BoxIntegrals:
        return BoxIntegrals(self.plan.tilts if self.reducing else Tilts(self.reduction.target))

    @cached_property
    def estimate(self) -> tuple[Tensor, Tensor]:
        """The log normaliser of a multivariate product, and its standard error."""
        reduced = self.reduction.target
        stage = (self.plan if self.reducing else Plan(reduced)).for_the_normaliser()
        log_rate, error = log_acceptance(stage, reduced.size, reduced.device)
        scale = self.reduction.log_constant()
        if isinstance(stage, FactorStage):  # its bound is on the densities, and not on the kernels
            scale = scale - reduced.log_constant()
        return log_rate + stage.log_bound() + scale, error
