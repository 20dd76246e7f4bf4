"""Pickles: a format number and the arguments of the constructor."""

from typing import Any

from torch_rs.sampler.core import SamplerCore

FORMAT = 1


def require_known_format(state: dict[str, Any]) -> None:
    if state["format"] > FORMAT:
        raise ValueError("this sampler was stored by a later torch_rs. Upgrade to open it.")


class Storage(SamplerCore):
    def __getstate__(self) -> dict[str, Any]:
        constructor, args, keywords = self._recipe
        return {
            "format": FORMAT,
            "constructor": constructor,
            "args": args,
            "keywords": keywords,
            "batch_shape": tuple(self._batch_shape),
            "has_rsample": vars(self).get("has_rsample"),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_format(state)
        make = getattr(type(self), state["constructor"]) if state["constructor"] else type(self)
        self.__dict__.update(
            vars(make(*state["args"], **state["keywords"]).expand(state["batch_shape"]))
        )
        if state["has_rsample"] is not None:
            self.has_rsample = state["has_rsample"]

    def _follow_casts(self) -> None:
        """Start afresh if a parameter has a new dtype or device, as after `module.to`."""
        for tensor, dtype, device in self._held:
            if tensor.dtype != dtype or tensor.device != device:
                self.__setstate__(self.__getstate__())
                return
