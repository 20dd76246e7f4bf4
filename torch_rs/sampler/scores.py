"""Runs, and the gradients that are estimated from the score at exact draws."""

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.random import Generator, drawing_from, fixed_generator, next_seed
from torch_rs.estimators.monte_carlo import GRADIENT_DRAWS, warn_estimated, with_score
from torch_rs.estimators.run import Run, Score, run_of
from torch_rs.sampler.densities import Densities
from torch_rs.sampler.drawing import Drawing
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.shapes import Layout, as_shape
from torch_rs.targets.lazy_gradients import refusing

MOVED_SUPPORT = (
    "a parameter moves the support, and its score-function gradient would be wrong. Use rsample, "
    "mean or cdf of a continuous Truncated or Product, or detach the parameter."
)


class Scores(Drawing, Densities):
    _warned = False

    @public_call
    def run(self, num_samples: int, *, generator: Generator = None) -> Run:
        """Draw `num_samples` for each batch element, and keep every proposal.

        Raises:
            BudgetError: Also when the record would not fit in memory.
        """
        if len(shape := as_shape(num_samples)) != 1:
            raise TypeError(f"run takes one number of draws, as in run(1000), not {num_samples}.")
        count, batch = shape[0], self._batch_shape
        layout = Layout(batch, (count, *batch))
        sources = None
        if batch != self._core:
            sources = torch.arange(self._core.numel(), device=self._device)
            sources = sources.view(self._core).expand(batch).flatten()
        wanted = torch.is_grad_enabled() and bool(layout.full.numel())
        # A Monte Carlo normaliser inside the density draws for its gradient.
        stream = generator and fixed_generator(self._device)
        with drawing_from(stream):
            wanted = wanted and self._has_gradient()
        drawn = self._draw(layout, generator, sources, recording=True, for_gradient=wanted)
        assert drawn.record is not None
        real, score = torch.promote_types(self._real_dtype(), torch.float32), None
        if wanted:
            stream = generator and fixed_generator(self._device, next_seed(generator))
            score = self._scorer(drawn.unrounded.reshape(count, *batch, *self._event_shape), stream)
        return run_of(drawn.record, drawn.values, drawn.finish, batch, real, score)

    def _estimated(self, value: Tensor, error: Tensor) -> Tensor:
        """A Monte Carlo normaliser, with a warning and with a gradient from exact draws."""
        self._warn_once(error)
        if not torch.is_grad_enabled() or not self._has_gradient():
            return value
        count = max(16, GRADIENT_DRAWS // self._core.numel())
        drawn = self._draw(Layout(self._core, (count, *self._core)), None, for_gradient=True)
        estimate = with_score(value, self._log_density(drawn.unrounded.to(WORK)))
        return refusing(estimate, self._support_parameters(), MOVED_SUPPORT)

    def _warn_once(self, error: Tensor) -> None:
        if not self._warned:
            self._warned = True
            warn_estimated(type(self).__name__, error)

    def _scorer(self, samples: Tensor, stream: Generator) -> Score:
        """What `Run.expectation` differentiates. It refuses once the parameters have changed."""

        @public_call
        def score(sampler: Scores) -> Tensor:
            with drawing_from(stream):
                return sampler._evaluate(sampler._score, samples.to(WORK))

        with torch.no_grad():
            original = score(self)

        def checked() -> Tensor:
            fresh = score(self)
            if not torch.allclose(fresh, original, rtol=1e-6, atol=1e-6):
                message = "the parameters have changed since this run was drawn. Call run again."
                return refusing(original, [fresh], message)
            return refusing(fresh, self._support_parameters(), MOVED_SUPPORT)

        return Score(samples, checked)
