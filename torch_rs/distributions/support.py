"""Stored param stores name our constraints by this module."""

from torch_rs.families.supports import Bounds, Satisfying

__all__ = ["Bounds", "Satisfying"]
