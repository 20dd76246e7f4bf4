"""Families that the oldest supported torch lacks. There each is a class that nothing belongs to."""

import torch.distributions as td


class _Missing(td.Distribution):
    pass


GeneralizedPareto: type = getattr(td, "GeneralizedPareto", _Missing)
