"""Pickles: a format number and the arguments of the constructor."""

from typing import Any

FORMAT = 1


def require_known_format(state: dict[str, Any]) -> None:
    if state["format"] > FORMAT:
        raise ValueError("this sampler was stored by a later torch_rs. Upgrade to open it.")


def state_of(sampler: Any) -> dict[str, Any]:
    constructor, args, keywords = sampler._recipe
    return {
        "format": FORMAT,
        "constructor": constructor,
        "args": args,
        "keywords": keywords,
        "batch_shape": tuple(sampler.batch_shape),
        "has_rsample": vars(sampler).get("has_rsample"),
    }


def rebuild(sampler: Any, state: dict[str, Any]) -> None:
    require_known_format(state)
    make = getattr(type(sampler), state["constructor"]) if state["constructor"] else type(sampler)
    vars(sampler).update(
        vars(make(*state["args"], **state["keywords"]).expand(state["batch_shape"]))
    )
    if state["has_rsample"] is not None:
        sampler.has_rsample = state["has_rsample"]


def follow_casts(sampler: Any) -> None:
    """Start afresh if a parameter has a new dtype or device, as after `module.to`."""
    if any(t.dtype != dtype or t.device != device for t, dtype, device in sampler._held):
        rebuild(sampler, state_of(sampler))
