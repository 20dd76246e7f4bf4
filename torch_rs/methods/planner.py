"""Chooses the method for a product, a model or a normaliser, from the costs that methods state."""

import math
from collections.abc import Collection

import torch

from torch_rs.engine.stage import Stage, Status
from torch_rs.errors import Fault, TooLoose
from torch_rs.methods.best_factor import BestFactor, PapersMethod
from torch_rs.methods.direct import InverseCdf, OwnSampler
from torch_rs.methods.fitted import FittedProposal
from torch_rs.methods.method import Job, Method, Problem
from torch_rs.methods.minimax_tilting import MinimaxTilting
from torch_rs.methods.planes import PlanesOnBoxes
from torch_rs.methods.prior import FromThePrior, PatientlyFromThePrior
from torch_rs.methods.strips import ByStrips
from torch_rs.methods.tangents import TwoTangents
from torch_rs.targets.target import Target
from torch_rs.targets.unconstrained import Unconstrained

# Among equal costs, the first is taken.
METHODS: list[type[Method]] = [
    OwnSampler,
    InverseCdf,
    MinimaxTilting,
    BestFactor,
    FromThePrior,
    TwoTangents,
    PlanesOnBoxes,
    PatientlyFromThePrior,
    ByStrips,
    FittedProposal,
    PapersMethod,
]


class Planner:
    chosen = ""  # the name of the method behind the last stage

    def __init__(self, density: Target | Unconstrained, only: Collection[str] = ()) -> None:
        """`only` has the names of the methods that it may take, unless it may take all."""
        self.problem = problem = Problem(density)
        self.methods = [
            kind(problem, None if len(only) == 1 else self._for_the_rest)
            for kind in METHODS
            if (not only or kind.name in only) and kind.applies(problem)
        ]
        problem.can_search = any(method.searches for method in self.methods)

    def stage(self, job: Job, otherwise: float = math.inf) -> Stage | None:
        """Set methods up, the cheapest first, until no other one could cost less than the best.

        Nothing is set up unless it might cost less than the caller would pay `otherwise`.
        """
        able = [method for method in self.methods if job.purpose in method.purposes]
        ranked = sorted(((m.least_cost(job), place, m) for place, m in enumerate(able)))
        if ranked and ranked[0][0] > otherwise:
            return None
        best, best_cost, failure = None, math.inf, None
        for least_cost, _, method in ranked:
            if best is not None and best_cost <= least_cost:
                break
            if failure is not None and not method.reaches_any_tail:
                continue
            if method.searches and self.has_proof(job):
                continue
            try:
                stage = method.stage(job)
            except Fault as fault:
                stage, failure = None, failure or fault
            if stage is not None and (best is None or method.cost(job, stage) < best_cost):
                best, best_cost, self.chosen = stage, method.cost(job, stage), method.name
        if best is None and failure is not None:
            raise failure
        return best

    def required(self, job: Job) -> Stage:
        """For a product, whose last resort raises if it must."""
        stage = self.stage(job)
        assert stage is not None
        return stage

    def _for_the_rest(self, status: Status, otherwise: float) -> Stage | None:
        return self.stage(
            Job(status.missing / status.num_open, status.num_open, True, "rest"), otherwise
        )

    def has_proof(self, job: Job) -> bool:
        return any(method.serves(job) for method in self.methods if not method.searches)

    def _serving(self, job: Job) -> Method:
        """The first method that would finish."""
        return next((method for method in self.methods if method.serves(job)), self.methods[-1])

    @torch.no_grad()
    def exactness(self) -> str:
        """Of the methods that a call may take."""
        try:
            method = self._serving(Job(1, self.problem.size))
        except Fault as fault:  # any other is for the first draw to raise
            if isinstance(fault, TooLoose):
                raise
            return self.problem.exactness(by_hat=True)
        return "searched" if method.searches else self.problem.exactness(method.builds_hat)

    def recover(self) -> bool:
        """After a proposal has exceeded a fitted bound, search again. Say whether there is one."""
        fitted = [m.fitted for m in self.methods if isinstance(m, FittedProposal) and m.fitted]
        for stage in fitted:
            stage.search_again()
        return bool(fitted)
