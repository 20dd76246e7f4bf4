"""The base class of continuous families with a tail probability and its inverse in closed form."""

from abc import abstractmethod

from torch import Tensor

from torch_rs.engine.magnitudes import MOST_FINITE
from torch_rs.engine.random import Generator
from torch_rs.families.family import Edge, Family, Shape


class Invertible(Family):
    """`tail(x, side)` is the mass above x for side 1, and below x for side -1."""

    invertible = reparameterized = True
    tail_floor = 1 / MOST_FINITE  # masses below this have lost their relative accuracy

    def side(self, low: Edge) -> Edge:
        """The side whose tail is the more accurate for an interval that starts at `low`."""
        return 1.0

    @abstractmethod
    def tail(self, x: Tensor, side: Edge) -> Tensor: ...

    @abstractmethod
    def inverse_tail(self, mass: Tensor, side: Edge) -> Tensor: ...

    def draw(self, shape: Shape, generator: Generator) -> Tensor:
        return self.inverse_tail(self.uniform(shape, generator), 1.0)
