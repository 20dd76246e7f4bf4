"""The one form of all models on graphs: a coupling counts where two neighbours agree."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_rs.chains.clusters import cluster_roots
from torch_rs.engine.segments import rows_of

FORBIDDEN = -1e4  # a coupling whose exponential is 0 beside that of any field


@dataclass
class Agreements:
    """The log density is `offset + Σ_ij couplings_ij [s_i = s_j] + Σ_i fields_i(s_i)`."""

    pairs: Tensor  # (2, edges)
    couplings: Tensor  # (size or 1, edges)
    fields: Tensor  # (size or 1, sites, states)
    offset: Tensor  # (size or 1,)
    is_hard: bool = False  # whether only state 1 feels the couplings, which are 0 or FORBIDDEN

    @property
    def num_sites(self) -> int:
        return self.fields.shape[1]

    @property
    def num_states(self) -> int:
        return self.fields.shape[2]

    def take(self, elements: Tensor | slice) -> "Agreements":
        couplings, fields, offset = (
            rows_of(own, elements) for own in (self.couplings, self.fields, self.offset)
        )
        return replace(self, couplings=couplings, fields=fields, offset=offset)

    def feeling(self) -> Tensor:
        """`(states,)`: 1 for those that feel the couplings."""
        states = torch.arange(self.num_states, device=self.fields.device)
        return (states >= self.is_hard).to(self.fields)

    def unfrustrated(self) -> tuple["Agreements", Tensor | None]:
        """With two states swapped at the sites of a mask, so that no coupling is negative.

        An element stays as it is if some loop has an odd number of negative couplings.
        """
        negative = self.couplings < 0
        if self.is_hard or self.num_states != 2 or not negative.any():
            return self, None
        # Each site has a node for either state. An edge joins the states that it favours.
        (size, _), sites = negative.shape, self.num_sites
        element, edge = self.couplings.nonzero().unbind(1)
        first, second = 2 * (self.pairs[:, edge] + element * sites)
        second = second + negative[element, edge]
        ends = torch.cat([first, first ^ 1]), torch.cat([second, second ^ 1])
        roots = cluster_roots(2 * size * sites, *ends).view(size, sites, 2)
        can = (roots[..., 0] != roots[..., 1]).all(1, keepdim=True)
        swapped, turned = (roots[..., 0] > roots[..., 1]) & can, negative & can
        return replace(
            self,
            couplings=torch.where(turned, -self.couplings, self.couplings),
            fields=torch.where(swapped[..., None], self.fields.flip(2), self.fields),
            offset=self.offset + (self.couplings * turned).sum(1),
        ), swapped
