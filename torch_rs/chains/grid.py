"""The edges of a rectangular grid, and the faces on their two sides."""

import operator
from typing import NamedTuple

import torch
from torch import Tensor


class Grid(NamedTuple):
    rows: int
    cols: int
    periodic: bool

    @classmethod
    def of(cls, rows: int, cols: int, periodic: bool) -> "Grid":
        if min(operator.index(rows), operator.index(cols)) < 1:
            raise ValueError(f"a grid needs at least one row and one column, not {rows} × {cols}.")
        return cls(int(rows), int(cols), bool(periodic))

    @property
    def shape(self) -> torch.Size:
        return torch.Size(self[:2])

    @property
    def is_torus(self) -> bool:
        """Or else it lies in the plane."""
        return self.periodic and min(self.shape) > 1

    def _edges(self, down: Tensor, right: Tensor) -> Tensor:
        """From a pair `(2, rows, cols)` for the edge that leaves each site in either direction."""
        lengths = [side - (not self.periodic or side == 1) for side in self.shape]
        return torch.cat([down[:, : lengths[0]].flatten(1), right[..., : lengths[1]].flatten(1)], 1)

    def pairs(self) -> Tensor:
        """`(2, edges)`, on the CPU."""
        sites = torch.arange(self.shape.numel(), device="cpu").view(self.shape)
        return self._edges(*(torch.stack([sites, sites.roll(-1, dim)]) for dim in (0, 1)))

    def faces(self) -> tuple[Tensor, int]:
        """Beside each edge, `(2, edges)`, and their number. In the plane, the outer one is last."""
        if self.periodic and not self.is_torus:  # a ring
            return torch.arange(2, device="cpu")[:, None].expand_as(self.pairs()), 2
        rows, cols = (side - (not self.periodic) for side in self.shape)
        faces = torch.full(self.shape, rows * cols, device="cpu")  # below each site, to its right
        faces[:rows, :cols] = torch.arange(rows * cols, device="cpu").view(rows, cols)
        sides = (torch.stack([faces, faces.roll(1, dim)]) for dim in (1, 0))
        return self._edges(*sides), rows * cols + (not self.periodic)
