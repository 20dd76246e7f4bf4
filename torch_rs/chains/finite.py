"""A Markov chain that is given by its matrix."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_rs.chains.chain import Chain
from torch_rs.chains.walks import GumbelWalk, MonotoneWalk, Rows, Walk
from torch_rs.engine.device import untraced
from torch_rs.engine.segments import running_sum
from torch_rs.engine.thread_state import outside_inference
from torch_rs.errors import naming, require
from torch_rs.families.family import safe_log
from torch_rs.readers.parameters import Reader
from torch_rs.readers.staleness import Snapshot


@dataclass
class _Setup:
    snapshot: Snapshot
    log_law: Tensor  # (size or 1, states)
    forward: Rows
    backward: Rows
    monotone: bool


class FiniteChain(Chain):
    """A chain on the states 0, ..., n - 1. It need be neither reversible nor monotone.

    Args:
        transition: `(*batch, n, n)`, whose row i holds the probabilities of leaving i for each
            state. The chain must be irreducible and aperiodic.

    Examples:
        >>> chain = rs.FiniteChain(torch.tensor([[0.0, 1.0], [0.5, 0.5]]))
        >>> rs.Fill(chain).log_prob(torch.tensor([0, 1])).exp()
        tensor([0.3333, 0.6667])
    """

    event_shape = torch.Size()
    _enumerable = True
    _remedy = "It is nearly periodic, or some of its states are rarely left. Raise max_steps."

    @untraced()
    def __init__(self, transition: Tensor) -> None:
        matrix = transition if isinstance(transition, Tensor) else torch.as_tensor(transition)
        self._transition = matrix
        if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.shape[-1]:
            raise ValueError(
                f"transition must be (..., n, n) with n ≥ 1, not {tuple(matrix.shape)}."
            )
        self.batch_shape = matrix.shape[:-2]
        self.support = constraints.integer_interval(0, matrix.shape[-1] - 1)
        self._kept: _Setup | None = None
        if matrix.numel():
            with naming(self.batch_shape):
                self._setup()

    @property
    def device(self) -> torch.device:  # type: ignore[override]
        return self._transition.device

    def _read(self, read: Reader) -> Tensor:
        read.owner = "FiniteChain"
        matrix = read(self._transition, "transition", "non-negative and finite", event_dim=2)[0, 0]
        total = matrix.sum(-1, keepdim=True)
        if read.check:
            rounding = max(1e-6, 8 * torch.finfo(read.dtype or matrix.dtype).eps)
            remedy = "Divide each row by its sum, or transpose the matrix if its columns sum to 1."
            ok = ((total - 1).abs() <= rounding).flatten(1).all(1)
            require(ok, "has rows that do not sum to 1", remedy)
        return matrix / total

    def _setup(self) -> _Setup:
        kept = self._kept
        if kept is not None and kept.snapshot.is_current():
            return kept
        read = Reader(self.batch_shape, check=True)
        with outside_inference(), torch.no_grad():
            matrix = self._read(read)
            _require_ergodic(matrix)
            log_law = _log_stationary(matrix)
            reversal = (matrix.mT.log() + log_law[:, None]).softmax(-1)
            monotone = bool((running_sum(reversal).diff(dim=1) <= 1e-14).all())
            kept = _Setup(read.snapshot, log_law, Rows.of(matrix), Rows.of(reversal), monotone)
        self._kept = kept
        return kept

    def select(self, elements: Tensor) -> Walk:
        setup = self._setup()
        if len(setup.log_law) == 1:
            elements = torch.zeros_like(elements)
        if setup.monotone:
            return MonotoneWalk(setup.forward, setup.backward, elements, torch.zeros_like(elements))
        likeliest = setup.log_law.argmax(1)[elements]
        return GumbelWalk(setup.forward, setup.backward, elements, likeliest)

    def _cost(self, numbers: int) -> float:
        setup = self._setup()
        targets = setup.backward.targets
        return max(
            setup.forward.targets.shape[1],
            targets.shape[1] if setup.monotone else targets.numel() / 4,
        )

    def log_density(self, value: Tensor) -> Tensor:
        log_law = self._setup().log_law
        if torch.is_grad_enabled() and self._transition.requires_grad:
            log_law = _log_stationary(self._read(Reader(self.batch_shape, check=False)))
        states = value.reshape(len(value), -1).long()
        return log_law.expand(states.shape[1], -1).T.gather(0, states).view(value.shape)

    def log_normalizer(self) -> Tensor:
        return torch.zeros(self.batch_shape, dtype=torch.float64, device=self.device)

    def _example(self) -> Tensor:
        return torch.zeros((), dtype=torch.int64, device=self.device)

    def _real_dtype(self) -> torch.dtype | None:
        return self._transition.dtype if self._transition.is_floating_point() else None

    def _states(self) -> Tensor:
        return torch.arange(self._transition.shape[-1], device=self.device)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._transition,)

    def __repr__(self) -> str:
        return f"FiniteChain({self._transition.shape[-1]} states)"


def _require_ergodic(matrix: Tensor) -> None:
    """A chain is ergodic if and only if its power n² is positive (Wielandt's bound)."""
    states = matrix.shape[-1]

    def power_is_positive(moves: Tensor) -> Tensor:
        for _ in range(2 * math.ceil(math.log2(states))):
            if moves.all():
                break
            moves = moves.float() @ moves.float() > 0
        return moves.flatten(1).all(1)

    aperiodic = power_is_positive(matrix > 0)
    if not aperiodic.all():
        stay = torch.eye(states, dtype=torch.bool, device=matrix.device)
        cause = "is a reducible chain: some state cannot be reached from another"
        require(power_is_positive((matrix > 0) | stay), cause, "Keep one closed class of states.")
        remedy = "The lazy chain (transition + identity) / 2 has the same stationary law."
        require(aperiodic, "is a periodic chain, whose paths never meet", remedy)


def _log_stationary(matrix: Tensor) -> Tensor:
    """By the state reduction of Grassmann, Taksar and Heyman, which never subtracts.

    Every probability thus keeps its relative accuracy, however small it is.
    """
    entries = []
    for last in range(matrix.shape[-1] - 1, 0, -1):
        leave = matrix[:, last, :last].clone()
        enter = matrix[:, :last, last].clone() / leave.sum(-1, keepdim=True)
        matrix = torch.addcmul(matrix[:, :last, :last], enter[:, :, None], leave[:, None])
        entries.append(enter)
    log_law = matrix.new_zeros(len(matrix), 1)
    for enter in reversed(entries):
        top = (log_law + enter.log()).amax(-1, keepdim=True).detach()
        flow = ((log_law - top).clamp(max=700).exp() * enter).sum(-1, keepdim=True)
        log_law = torch.cat([log_law, safe_log(flow) + top], -1)
    return log_law.log_softmax(-1)
