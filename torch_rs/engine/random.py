"""Random numbers from a private generator, also inside code that takes no generator."""

import math
import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.thread_state import DispatchMode

Generator = torch.Generator | None

_DROPOUT_SWITCHES = ("dropout_p", "dropout", "train")  # any of them, if off, leaves nothing random
_TWISTER = slice(3, 3 + 624)  # the words of a CPU generator's state, in torch's stored format
_GLOBAL_STREAM = threading.Lock()


def uniform(
    shape: Sequence[int], device: torch.device, generator: Generator, dtype: torch.dtype = WORK
) -> Tensor:
    """Uniforms in the open interval (0, 1), so that `u < p` is false for a vanishing p."""
    if dtype == WORK:
        return torch.rand(shape, dtype=WORK, device=device, generator=generator).clamp_(
            min=2.0**-54
        )
    # Random digits behind the exponent of 1 make a float32 in [1, 2), with no conversion.
    bits = random_bits(math.prod(shape), torch.int32, device, generator)
    above_one = bits.bitwise_and_((1 << 23) - 1).bitwise_or_(127 << 23).view(torch.float32)
    return above_one.sub_(1 - 2.0**-24).view(*shape)


def random_bits(
    count: int, dtype: torch.dtype, device: torch.device, generator: Generator
) -> Tensor:
    """`count` integers of `dtype` with every bit random. 64-bit words cost the least per bit."""
    words = torch.empty(-(-count * dtype.itemsize // 8), dtype=torch.int64, device=device)
    return words.random_(-(2**63), None, generator=generator).view(dtype)[:count]


def sparse_positions(
    total: int, share: float, device: torch.device, generator: Generator
) -> Tensor:
    """Each of `range(total)` with probability `share`, at a cost that follows their number."""
    count, last, parts = int(total * share + 5 * math.sqrt(total * share) + 5), -1, []
    while last < total:
        gaps = uniform((count,), device, generator).log_().div_(math.log1p(-share)).abs_()
        parts.append(gaps.clamp_(max=total).long().add_(1).cumsum_(0).add_(last))
        last = int(parts[-1][-1])
    positions = torch.cat(parts)
    return positions[: int((positions < total).sum())]


def fixed_generator(device: torch.device, seed: int = 0x5EED) -> torch.Generator:
    """A generator for setup work, which is repeatable and leaves the user's streams alone."""
    try:
        generator = torch.Generator(device)
    except RuntimeError:  # a backend with no generator of its own draws from the CPU's
        generator = torch.Generator()
    return generator.manual_seed(seed)


def spawn(generator: Generator) -> torch.Generator:
    """A CPU generator with a random state. A seed has 32 bits there, and would soon repeat."""
    child = torch.Generator()
    state = child.get_state()
    state.view(torch.int64)[_TWISTER].random_(1 << 32, generator=generator)
    return child.set_state(state)


def next_seed(generator: Generator, device: torch.device | None = None) -> int:
    """The seed of a stream that is independent of what `generator` gives otherwise."""
    device = generator.device if generator else device
    return int(torch.randint(1 << 62, (), device=device, generator=generator))


def drawing_from(generator: Generator) -> AbstractContextManager[Any]:
    """A context in which this thread's random operations use `generator`."""
    return nullcontext() if generator is None else _PrivateStream(generator)


def drawing_privately() -> AbstractContextManager[Any]:
    """The same with a fixed generator on whichever device the operations turn out to use."""
    return _PrivateStream(None)


class _PrivateStream(DispatchMode):
    """Swapping the global state would race with other threads; a dispatch mode is thread-local."""

    def __init__(self, generator: Generator) -> None:
        super().__init__()
        self.generator = generator

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        if torch.Tag.nondeterministic_seeded not in func.tags:
            return func(*args, **kwargs)
        if is_switched_off(func, args, kwargs):
            return func(*args, **kwargs)
        if self.generator is None:
            held = (arg.device for arg in args if isinstance(arg, Tensor))
            self.generator = fixed_generator(
                kwargs.get("device") or next(held, torch.device("cpu"))
            )
        seeded = _with_generator(func)
        if seeded is None:
            return self._without_generator(func, args, kwargs, self.generator)
        position = _argument_names(seeded).index("generator")
        if position >= len(args) and kwargs.get("generator") is None:
            kwargs["generator"] = self.generator
        return seeded(*args, **kwargs)

    def _without_generator(
        self, func: Any, args: Any, kwargs: Any, generator: torch.Generator
    ) -> Any:
        """Run the operation's parts. A fused kernel has none, and borrows the global stream."""
        with self:
            result = func.decompose(*args, **kwargs)
        if result is not NotImplemented:
            return result
        device, seed = generator.device, next_seed(generator)
        if device.type == "cpu":
            stream = torch.default_generator
        else:
            stream = torch.get_device_module(device).default_generators[device.index or 0]
        with _GLOBAL_STREAM:
            state = stream.get_state()
            try:
                stream.manual_seed(seed)
                return func(*args, **kwargs)
            finally:
                stream.set_state(state)


def is_switched_off(overload: Any, args: Any, kwargs: Any) -> bool:
    """Attention and dropout count as random, also with a rate of 0 or in evaluation mode."""
    values = {argument.name: argument.default_value for argument in overload._schema.arguments}
    values.update(zip(values, args, strict=False), **kwargs)
    return any(values.get(name) == 0 for name in _DROPOUT_SWITCHES)


def _argument_names(overload: Any) -> list[str]:
    return [argument.name for argument in overload._schema.arguments]


def _with_generator(overload: Any) -> Any:
    """`overload` itself, its sibling that differs only by taking a generator, or None."""
    names = _argument_names(overload)
    if "generator" in names:
        return overload
    packet = overload.overloadpacket
    for sibling in (getattr(packet, name) for name in packet.overloads()):
        theirs = _argument_names(sibling)
        if "generator" in theirs and [name for name in theirs if name != "generator"] == names:
            return sibling
    return None
