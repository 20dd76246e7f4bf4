"""The support of a target, as a constraint."""

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_rs.families.slabs import Slabs
from torch_rs.readers.constraint_edges import hull_of
from torch_rs.readers.constraints import BetweenPlanes, Satisfying, box_constraint
from torch_rs.targets.target import Target


def support_of_target(target: Target, batch_shape: torch.Size) -> constraints.Constraint:
    """The target's box, cut down to its constraints."""
    dtype = target.dtype if target.dtype.is_floating_point else torch.get_default_dtype()
    like = torch.empty(0, dtype=torch.promote_types(dtype, torch.float32), device=target.device)

    def shaped(tensor: Tensor) -> Tensor:
        return tensor.reshape((batch_shape if tensor.shape[2] != 1 else ()) + tensor.shape[3:]).to(
            like
        )

    low, high = (shaped(e) if isinstance(e, Tensor) else e for e in (target.low, target.high))
    box = box_constraint(low, high, target.discrete, like, len(target.event_shape))
    planes: list[constraints.Constraint] = [
        BetweenPlanes(*(shaped(part[factor : factor + 1]) for part in term.tensors()))
        for term in target.terms
        if isinstance(term, Slabs)
        for factor in range(term.num_factors)
    ]
    if not (target.constraints or planes):
        return box
    first, *others = [*dict.fromkeys(target.constraints), *planes]
    least, most = (0.0, 1.0) if first is constraints.simplex else hull_of(first)
    if torch.as_tensor((low > least) | (high < most)).any():
        others.append(box)
    for other in others:
        first = Satisfying(first, other.check)
    return first
