"""The product paper's method for a model: run it forward, and accept by the likelihood."""

from functools import cached_property

import torch
from torch import Tensor

from torch_rs.engine.device import chunk_size, spans
from torch_rs.engine.limits import poll
from torch_rs.engine.magnitudes import OVERFLOW
from torch_rs.engine.random import Generator, fixed_generator
from torch_rs.engine.segments import layers
from torch_rs.engine.stage import Proposals, Stage
from torch_rs.methods.method import Job, Method, Problem, waste
from torch_rs.recording.recording import NoProof
from torch_rs.targets.unconstrained import Unconstrained, reach_of


class FromThePrior(Method):
    """For weak data. It needs a proved supremum of the likelihood, and no hat."""

    name, purposes, reaches_any_tail = "the prior", ("fresh", "mass"), True
    _pilot, _least_rate = 256, 1e-2  # proposals for each element, and what they must show

    @staticmethod
    def applies(problem: Problem) -> bool:
        prior = problem.density.prior if isinstance(problem.density, Unconstrained) else None
        return prior is not None and prior.is_factor

    def least_cost(self, job: Job) -> float:
        return self._pilot * (job.size - 1)  # beside the setup of any method, one pilot is free

    def cost(self, job: Job, stage: Stage) -> float:
        return waste(job, stage.rate)

    def stage(self, job: Job) -> Stage | None:
        stage = self._stage
        return None if stage and job.purpose == "mass" and not stage.prior.is_normalised else stage

    @cached_property
    def _stage(self) -> "PriorStage | None":
        target = self.problem.density
        assert isinstance(target, Unconstrained)
        if target.prior is None or isinstance(target.proof, NoProof):
            return None
        likelihood = target.prior.likelihood
        peak = likelihood.level(likelihood.intervals(*reach_of(target.in_logs)))[1]
        if not (peak.abs() < OVERFLOW).all() or target.prior.cost is None:
            return None
        stage = PriorStage(target, peak.expand(target.size))
        if (
            self._pilot > FromThePrior._pilot
            and not stage.pilot(FromThePrior._pilot).median() > 1e-8
        ):
            return None
        rates = stage.pilot(self._pilot)
        stage.rate = float(1 / rates.reciprocal().mean())
        return stage if rates.min() >= self._least_rate else None


class PatientlyFromThePrior(FromThePrior):
    """A rate that only a long pilot can show is still better than no proof."""

    name, _pilot, _least_rate = "the prior, at a low rate", 1 << 14, 1e-4

    def least_cost(self, job: Job) -> float:
        return self._pilot * job.size + waste(job, FromThePrior._least_rate)


class PriorStage(Stage):
    budget_remedy = "The data are unlikely under the prior. Raise max_rejections, or use NUTS."
    bound_remedy = "The model overflows at a draw from its prior. Use a narrower prior."
    portable = True

    def __init__(self, target: Unconstrained, log_peak: Tensor) -> None:
        assert target.prior is not None
        self.prior, self.log_peak, self.elements = target.prior, log_peak, target.elements
        self.cost = max(self.prior.cost or 1.0, self.prior.likelihood.width / 4)
        self.least_width = target.size

    def pilot(self, count: int) -> Tensor:
        """Each rate without its largest term, which one lucky draw may flatter. NaN counts as 0."""
        generator, device = fixed_generator(self.log_peak.device), self.log_peak.device
        total = most = torch.zeros_like(self.log_peak)
        for rows in spans(count, int(chunk_size(device) / self.cost / self.least_width)):
            poll()
            chances = self.propose(None, rows.stop - rows.start, generator).log_probability().exp()
            total, most = total + chances.sum(0), most.maximum(chances.amax(0))
        return ((total - most) / count).nan_to_num(0.0)

    def log_bound(self) -> Tensor:
        return self.log_peak

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        elements = self.elements if elements is None else elements
        layer, depth = layers(elements) if len(elements) > 1 else (0, 1)
        u = self.prior.draw(count * depth, generator).unflatten(0, (count, depth))[
            :, layer, elements
        ]
        log_accept = self.prior.likelihood.take(elements)(u) - self.log_peak[elements]
        return Proposals(u, log_accept, slack=lambda: 1e-6)
