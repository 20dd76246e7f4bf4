"""Draws of a cold grid from its hot dual, on the faces.

With q states, the dual coupling K* solves (e^K - 1)(e^K* - 1) = q. A dual edge between equal states
is open with probability 1 - e^-K*, and an edge of the grid is open where the dual one across it is
not. Each cluster of the grid then takes one state. That is exact in the plane and without a field.
A torus and a field each weigh the clusters by a bounded factor, by which we accept.
"""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torch_rs.chains.agreements import Agreements
from torch_rs.chains.clusters import cluster_roots
from torch_rs.chains.coalescence import FillStage, Steps
from torch_rs.chains.grid import Grid
from torch_rs.chains.sweeps import Sweeps
from torch_rs.engine.device import WORK, chunk_size, spans
from torch_rs.engine.limits import TimeUp, inner_watch
from torch_rs.engine.loop import Loop
from torch_rs.engine.random import Generator, random_bits, uniform
from torch_rs.engine.segments import rows_of
from torch_rs.engine.slots import Slots
from torch_rs.engine.stage import Chunk, OneTryStage, Proposals, Stage, Status, decide
from torch_rs.errors import BudgetError, Fault

_FIRST_TRIES, _GROWTH = 24, 8  # of each element under a field; of these from round to round
_CHUNKS = 64  # that one call of the inner loop holds


class Dual:
    """Of the elements of a grid that are colder than their duals."""

    def __init__(self, primal: Sweeps, grid: Grid) -> None:
        self.primal, self.grid, model = primal, grid, primal.model
        self.states, (size,) = model.num_states, primal.batch_shape
        self.strength = model.couplings[:, 0].clamp(min=0)
        self.is_cold = primal.attracts & (self.strength.expm1() > math.sqrt(self.states))
        self.fields = fields = model.fields - model.fields.amax(2, keepdim=True)
        self.has_field = bool(fields.any())
        # One cluster of all sites would be the heaviest, if all fields favoured the same states.
        self.log_bound = (
            _log_mean(fields.sort(2).values.sum(1)) if self.has_field else fields[:, 0, 0]
        )
        total, alone = fields.sum(1), (math.log(self.states) - 4 * self.strength).sigmoid()
        loss = self.log_bound - _log_mean(total) + alone * (total.amax(1) - total.mean(1))
        # A hopeful guess at the negative log of the acceptance rate.
        self.loss = torch.where(self.is_cold, loss, math.inf).expand(size)

    @cached_property
    def _faces(self) -> tuple[Tensor, int]:
        faces, count = self.grid.faces()
        return faces.to(self.primal.device), count

    @cached_property
    def _coupling(self) -> Tensor:
        return torch.where(self.is_cold, (self.states / self.strength.expm1()).log1p(), 0.0)

    @cached_property
    def chain(self) -> Sweeps:
        """The outer face would hardly ever change. By symmetry it can keep state 0, as a field."""
        (faces, count), coupling = self._faces, self._coupling[:, None]
        fields = coupling.new_zeros(1, count, self.states)
        if not self.grid.is_torus:
            low, high = faces.aminmax(dim=0)
            touching = low[(high == count - 1) & (low < high)]
            fields[0, :, 0].index_add_(0, touching, torch.ones_like(touching, dtype=WORK))
            faces, fields = faces[:, high < count - 1], fields * coupling[..., None]
        model = Agreements(faces, coupling.expand(-1, faces.shape[1]), fields, fields.new_zeros(1))
        labels = torch.arange(self.states, device=faces.device).byte()
        return Sweeps(model, len(self.loss), self.primal.real, labels)

    def across(
        self, duals: Tensor, elements: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """From the dual's draws `(copies, faces)`: proposals, and their log acceptance."""
        (faces, num_faces), count, real = self._faces, len(duals), self.primal.real
        duals, sites = duals.T.contiguous(), self.primal.model.num_sites
        if not self.grid.is_torus:
            duals[-1] = 0
        chance = -torch.expm1(-rows_of(self._coupling, elements))
        noise = uniform((faces.shape[1], count), duals.device, generator, real)
        is_open = (duals[faces[0]] == duals[faces[1]]) & (noise < chance.to(real))
        roots, num_edges = _clusters(self.primal.model.pairs, sites, ~is_open), (~is_open).sum(0)
        is_root = _is_root(roots)
        if self.has_field:
            states, log_accept = self._tilted(roots, is_root, elements, generator)
        else:
            states, log_accept = self._even(roots, generator), chance.new_zeros(count)
        if self.grid.is_torus:  # in how many directions the grid's clusters wind around it
            others = _is_root(_clusters(faces, num_faces, is_open)).sum(0)
            windings = is_root.sum(0) - sites + num_edges - others + 1
            log_accept += (windings - 2).to(WORK) * math.log(self.states)
        chosen = states.index_select(0, roots.flatten()).view(sites, count)
        return self.primal.named(elements, chosen.T), log_accept

    def _even(self, roots: Tensor, generator: Generator) -> Tensor:
        if self.states == 2:
            return random_bits(roots.numel(), torch.uint8, roots.device, generator) & 1
        shape = (roots.numel(),)
        return torch.randint(self.states, shape, generator=generator, device=roots.device).byte()

    def _tilted(
        self, roots: Tensor, is_root: Tensor, elements: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Each cluster's state given its fields, whose mean weight is the cluster's."""
        own = rows_of(self.fields, elements).transpose(0, 1).expand(*roots.shape, -1).flatten(0, 1)
        places = is_root.flatten().nonzero()[:, 0]
        totals = torch.zeros_like(own).index_add_(0, roots.flatten(), own)[places]
        noise = uniform(totals.shape, totals.device, generator).log_().neg_().log_()
        states = torch.zeros_like(roots, dtype=torch.uint8).flatten()
        states[places] = (totals - noise).argmax(1).byte()
        weights = totals.new_zeros(len(elements))
        weights.index_add_(0, places % len(elements), _log_mean(totals))
        return states, weights - rows_of(self.log_bound, elements)


def _log_mean(logs: Tensor) -> Tensor:
    return logs.logsumexp(-1) - math.log(logs.shape[-1])


def _clusters(pairs: Tensor, num_nodes: int, is_open: Tensor) -> Tensor:
    """`(nodes, copies)`: the flat place of each one's root. `is_open` is `(edges, copies)`."""
    count = is_open.shape[1]
    edge, copy = is_open.nonzero().int().unbind(1)
    ends = ((own * count).int().index_select(0, edge).add_(copy) for own in pairs)
    return cluster_roots(num_nodes * count, *ends).view(num_nodes, count)


def _is_root(roots: Tensor) -> Tensor:
    return roots == torch.arange(roots.numel(), dtype=roots.dtype, device=roots.device).view_as(
        roots
    )


class DualStage(OneTryStage):
    """For the elements whose `loss` is below `most_loss`, while their rate is above `floor`.

    The others wait for the stage that comes `then`. The loss of one whose dual fails becomes inf.
    """

    def __init__(
        self,
        dual: Dual,
        steps: Steps,
        loss: Tensor,
        most_loss: float,
        floor: float,
        then: Callable[[Status], Stage],
    ) -> None:
        self.dual, self.steps, self.loss, self.then = dual, steps, loss, then
        self.most_loss, self.floor, self.device = most_loss, floor, dual.primal.device
        self.cost = max(dual.primal.model.num_sites / _CHUNKS, 1)
        self.most = _FIRST_TRIES if dual.has_field else math.inf
        self.made = self.kept = 0  # since the rate was last judged

    def advance(self, status: Status) -> Stage:
        is_judged = self.made * self.floor >= 3
        has_work = (self.loss[status.open_sources(len(self.loss))] < self.most_loss).any()
        if not has_work or (is_judged and self.kept < self.floor * self.made):
            return self.then(status)
        if self.made:
            self.rate, self.most = min(1, (self.kept + 0.5) / self.made), self.most * _GROWTH
        if is_judged:
            self.made = self.kept = 0
        return self

    def tries(self, status: Status, lacking: Tensor | None) -> int:
        return int(min(math.ceil(super().tries(status, lacking) / self.rate), self.most))

    def quotas(self, chunk: Chunk) -> Tensor:
        loss = self.loss if chunk.sources is None else self.loss[chunk.sources]
        wanted = (super().quotas(chunk) / self.rate).ceil()
        return wanted * (loss < self.most_loss)

    def expected_draws(self, proposals: Proposals) -> float:
        return math.inf  # it gives up by itself

    def _duals(self, elements: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """With the mask of those that were finished, which is all unless a limit has struck."""
        chain = self.dual.chain
        slots = Slots(
            1, len(elements), torch.Size([chain.model.num_sites]), torch.uint8, self.device
        )
        stage, is_hopeless = FillStage(chain, self.steps, 1), False
        try:
            Loop(slots, inner_watch(slots.missing), generator, None, elements).run(stage)
        except TimeUp:
            pass  # the outer loop raises it again, once it has stored these
        except Fault as fault:
            if not (is_hopeless := fault.kind is BudgetError):
                raise
        done = slots.close()[0]
        if is_hopeless:
            self.loss[elements[~done]] = math.inf
        elif stage.piloted and len(self.loss) == 1:
            self.steps = self.steps._replace(first=stage.piloted)
        return slots.values[0], done

    def propose(self, elements: Tensor | None, count: int, generator: Generator) -> Proposals:
        assert elements is not None
        primal, shape = self.dual.primal, self.dual.grid.shape
        values = primal.labels.new_empty(len(elements), shape.numel())
        log_accept = values.new_empty(1, len(elements), dtype=WORK)
        if not len(elements):
            return Proposals(values.view(1, 0, *shape), log_accept, log_accept > 0)
        duals, done = self._duals(elements, generator)
        for span in spans(len(elements), 2 * chunk_size(self.device) // shape.numel()):
            values[span], log_accept[0, span] = self.dual.across(
                duals[span], elements[span], generator
            )
        log_accept.masked_fill_(~done, -math.inf)
        made = Proposals(values.view(1, -1, *shape), log_accept, slack=lambda: 1e-6)
        made.accepted = decide(made, elements, self.bound_remedy, generator)
        self.made, self.kept = self.made + len(elements), self.kept + int(made.accepted.sum())
        return made
