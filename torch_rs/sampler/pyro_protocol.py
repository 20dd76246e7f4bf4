"""What Pyro asks of a distribution, beyond draws and densities."""

from typing import Any

from pyro.distributions.score_parts import ScoreParts
from torch import Tensor

from torch_rs.sampler.public_call import public_call
from torch_rs.sampler.scores import MOVED_SUPPORT, Scores
from torch_rs.targets.lazy_gradients import refusing


class PyroProtocol(Scores):
    def score_parts(self, x: Tensor, *args: Any, **kwargs: Any) -> ScoreParts:
        if self.has_rsample:
            return super().score_parts(x, *args, **kwargs)
        log_prob = self._score_function(x)
        return ScoreParts(
            log_prob=log_prob, score_function=log_prob, entropy_term=log_prob.new_zeros(())
        )

    @public_call
    def _score_function(self, x: Tensor) -> Tensor:
        return refusing(self.log_prob(x), self._support_parameters(), MOVED_SUPPORT)

    @classmethod
    def infer_shapes(cls, **arg_shapes: Any) -> Any:
        raise NotImplementedError(
            f"the shapes of a {cls.__name__} follow from its distributions and functions, and not "
            "from shapes alone. Build it, and read batch_shape and event_shape."
        )
