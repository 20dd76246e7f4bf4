"""Runs, and the gradients that are estimated from the score at exact draws."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.random import Generator, drawing_from, fixed_generator, next_seed
from torch_rs.errors import warn
from torch_rs.estimators.monte_carlo import with_score
from torch_rs.estimators.run import Run, Score, run_of
from torch_rs.sampler.drawing import draw
from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.shapes import Layout, as_shape
from torch_rs.targets.lazy_gradients import refusing

if TYPE_CHECKING:
    from torch_rs.sampler.sampler import Sampler

MOVED_SUPPORT = (
    "a parameter moves the support, and its score-function gradient would be wrong. Use rsample, "
    "mean or cdf of a continuous Truncated or Product, or detach the parameter."
)
_GRADIENT_DRAWS = 1 << 10  # over the whole batch


def scored_run(sampler: "Sampler", num_samples: int, generator: Generator) -> Run:
    if len(shape := as_shape(num_samples)) != 1:
        raise TypeError(f"run takes one number of draws, as in run(1000), not {num_samples}.")
    count, batch, core, device = shape[0], sampler.batch_shape, sampler._core, sampler._device
    layout, sources = Layout(batch, (count, *batch)), None
    if batch != core:
        sources = torch.arange(core.numel(), device=device).view(core).expand(batch).flatten()
    wanted = torch.is_grad_enabled() and bool(layout.full.numel())
    # A Monte Carlo normaliser inside the density draws for its gradient.
    with drawing_from(generator and fixed_generator(device)):
        wanted = wanted and sampler._has_gradient()
    drawn = draw(sampler, layout, generator, sources, recording=True, for_gradient=wanted)
    assert drawn.record is not None
    real, score = torch.promote_types(sampler._real_dtype(), torch.float32), None
    if wanted:
        stream = generator and fixed_generator(device, next_seed(generator))
        score = scorer(sampler, drawn.unrounded.reshape(layout.full + sampler.event_shape), stream)
    return run_of(drawn.record, drawn.values, drawn.finish, batch, real, score)


def estimated(sampler: "Sampler", value: Tensor, error: Tensor, quiet: float = -1.0) -> Tensor:
    """A Monte Carlo normaliser, with a gradient from exact draws. An error above `quiet` warns."""
    if quiet < 0 or (error > quiet).any():
        warn_of_estimate(sampler, error)
    if not torch.is_grad_enabled() or not sampler._has_gradient():
        return value
    layout = Layout(
        sampler._core, (max(16, _GRADIENT_DRAWS // sampler._core.numel()), *sampler._core)
    )
    draws = draw(sampler, layout, None, for_gradient=True).unrounded.to(WORK)
    estimate = with_score(value, sampler._log_density(draws))
    return refusing(estimate, sampler._support_parameters(), MOVED_SUPPORT)


def warn_of_estimate(sampler: "Sampler", error: Tensor) -> None:
    if not sampler._warned:
        sampler._warned = True
        warn(
            f"the log normaliser of this {type(sampler).__name__} is a Monte Carlo estimate, with "
            f"a standard error of {float(error.max()):.1g}. Its gradient is unbiased but noisy: "
            "fit for SVI, not for NUTS."
        )


@public_call
def score_function(sampler: "Sampler", x: Tensor) -> Tensor:
    """For Pyro's estimators."""
    return refusing(sampler.log_prob(x), sampler._support_parameters(), MOVED_SUPPORT)


def scorer(sampler: "Sampler", samples: Tensor, stream: Generator) -> Score:
    """What `Run.expectation` differentiates. It refuses once the parameters have changed."""

    @public_call
    def score(sampler: "Sampler") -> Tensor:
        with drawing_from(stream):
            return sampler._evaluate(sampler._score, samples.to(WORK))

    with torch.no_grad():
        original = score(sampler)

    def checked() -> Tensor:
        fresh = score(sampler)
        if not torch.allclose(fresh, original, rtol=1e-6, atol=1e-6):
            message = "the parameters have changed since this run was drawn. Call run again."
            return refusing(original, [fresh], message)
        return refusing(fresh, sampler._support_parameters(), MOVED_SUPPORT)

    return Score(samples, checked)
