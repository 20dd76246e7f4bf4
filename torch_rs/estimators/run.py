"""The record of a sampling run, and the estimators that use its rejected proposals."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.record import Record
from torch_rs.estimators.weights import conditional_probabilities
from torch_rs.targets.lazy_gradients import first_order, refusing


class Score(NamedTuple):
    """The draws before rounding, and their unnormalised log density on a fresh graph."""

    points: Tensor
    compute: Callable[[], Tensor]


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """Every proposal that went into `t` draws. `Sampler.run` makes it.

    `n` is the largest number of proposals of any batch element. Past an element's own count,
    its entries are zero.

    Attributes:
        samples: The exact draws, `(t, *batch, *event)`.
        proposals: All proposals in order, `(n, *batch, *event)`.
        accept_prob: Their acceptance probabilities, `(n, *batch)`. `Fill` estimates them.
        accepted: Which were accepted, `(n, *batch)`.
        weights: Rao-Blackwell weights, `(n, *batch)`. Each element's weights sum to `t`.
        num_proposals: Each element's count, `(*batch)`.
        acceptance_rate: `t / num_proposals`, `(*batch)`.
    """

    samples: Tensor
    proposals: Tensor
    accept_prob: Tensor
    accepted: Tensor
    weights: Tensor
    num_proposals: Tensor
    acceptance_rate: Tensor
    _rounds: Tensor  # (2, rounds): the proposals and the acceptances, over the batch
    _score: Score | None = field(default=None, compare=False)  # it is not pickled

    def expectation(self, h: Callable[[Tensor], Tensor], *, rao_blackwell: bool = True) -> Tensor:
        """An unbiased estimate of the mean of `h`, with an unbiased gradient.

        The gradient for the target's parameters is the sample covariance of `h` with the gradient
        of the log density, so it needs two draws and no normaliser.

        Args:
            h: Maps points `(n, *batch, *event)` to values `(n, *batch, ...)`.
            rao_blackwell: Whether to weigh all proposals. If not, average over the draws.

        Examples:
            >>> target = rs.Product([Normal(0.0, 1.0), Cauchy(0.0, 1.0)], method="factor")
            >>> target.run(10_000).expectation(torch.square).round(decimals=1)
            tensor(0.5000)
        """
        count = len(self.samples)
        if not count:
            raise ValueError("a run without draws estimates nothing. Ask for at least one.")
        if rao_blackwell:
            # h never sees a proposal of weight 0, at which it or its gradient may be NaN.
            used = _trailing(self.weights > 0, self.proposals)
            values = self._values(h, torch.where(used, self.proposals, self.samples[:1]))
            weights = _trailing(self.weights, values)
            estimate = (weights * values.masked_fill(weights == 0, 0)).sum(0) / count
        else:
            estimate = self._values(h, self.samples).mean(0)
        if self._score is None or not torch.is_grad_enabled():
            return estimate
        score = self._score.compute()
        if not score.requires_grad:
            return estimate
        if count < 2:
            return refusing(estimate, [score], "the gradient of an expectation needs two draws.")
        with torch.no_grad():
            try:
                values = self._values(h, self._score.points).double()
            except RuntimeError:  # a float32 network, say
                values = self._values(h, self.samples).double()
            centred = (values - values.mean(0)).nan_to_num(0.0, 0.0, 0.0)
            centred -= centred.mean(0)  # the mean's own rounding, times a large score, would show
        change = (centred * _trailing(score - score.detach(), centred)).sum(0) / (count - 1)
        return estimate + first_order(change, "Run.expectation").to(estimate.dtype)

    def _values(self, h: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        values, leading = h(points), (len(points), *self.num_proposals.shape)
        if values.shape[: len(leading)] != leading:
            raise ValueError(
                f"h returned shape {tuple(values.shape)} for points of shape "
                f"{tuple(points.shape)}. It must keep the leading dimensions {leading}."
            )
        return values.to(torch.promote_types(values.dtype, self.weights.dtype))

    def __getstate__(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "_score"}

    def __repr__(self) -> str:
        rate = float(self.acceptance_rate.mean())
        return (
            f"Run(num_samples={len(self.samples)}, batch_shape={tuple(self.num_proposals.shape)}, "
            f"proposals={int(self.num_proposals.sum())}, acceptance_rate={rate:.3g})"
        )


def _trailing(tensor: Tensor, like: Tensor) -> Tensor:
    return tensor[(..., *[None] * (like.dim() - tensor.dim()))]


def run_of(
    record: Record,
    samples: Tensor,
    finish: Callable[[Tensor], Tensor],
    batch_shape: torch.Size,
    real: torch.dtype,
    score: Score | None,
) -> Run:
    """`samples` is `(t, size, *event)`, and `real` the dtype of the probabilities."""
    if record.pieces:
        proposals, prob, accepted, weights = _weigh(record)
        possible = _trailing(prob > 0, proposals)  # rounding must not take these out of the support
        proposals = torch.where(possible, finish(proposals.clone()), proposals)
    else:
        proposals = samples
        prob = weights = samples.new_zeros(samples.shape[:2], dtype=real)
        accepted = prob > 0
    samples, proposals, prob, accepted, weights = (
        flat.reshape((len(flat), *batch_shape, *flat.shape[2:]))
        for flat in (samples, proposals, prob.to(real), accepted, weights.to(real))
    )
    lengths = record.lengths.view(batch_shape)
    rate = (len(samples) / lengths.clamp(min=1).double()).to(real)
    return Run(samples, proposals, prob, accepted, weights, lengths, rate, record.rounds(), score)


def _weigh(record: Record) -> list[Tensor]:
    """The proposals, their probabilities, the decisions and the weights, each `(n, size, ...)`."""
    pieces = record.pieces
    columns = [
        [p.values for p in pieces],
        [p.accept_prob for p in pieces],
        [p.accepted for p in pieces],
    ]
    if record.adaptive:  # the stages depended on the counts, so each chunk keeps its own count
        weights = [_weights(p.accept_prob, p.accepted, p.used.sum(0), p.completes) for p in pieces]
        return record.assemble(*columns, weights)
    values, prob, accepted = record.assemble(*columns)
    return [values, prob, accepted, _weights(prob, accepted, record.lengths, record.lengths > 0)]


def _weights(prob: Tensor, accepted: Tensor, lengths: Tensor, completes: Tensor) -> Tensor:
    """An element that `completes` stopped at its last proposal, which is thus surely accepted."""
    last = torch.arange(1, len(prob) + 1, device=prob.device)[:, None] == lengths
    return conditional_probabilities(prob.masked_fill(last & completes, 1.0), accepted.sum(0))
