"""What depends on where a call runs: chunk sizes, memory, float64, and torch's transforms."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

WORK = torch.float64  # densities and uniforms are computed in this dtype, whatever is returned


def chunk_size(device: torch.device) -> int:
    """How many numbers one operation handles: a CPU's cache, or enough to occupy an accelerator."""
    return 1 << 17 if device.type == "cpu" else 1 << 22


def spans(total: int, step: int) -> list[slice]:
    """Consecutive slices of at most `step` that cover `range(total)`."""
    step = max(step, 1)
    return [slice(start, min(start + step, total)) for start in range(0, total, step)]


def evenly(total: int, count: int, device: torch.device) -> torch.Tensor:
    """`count` places from the first to the last of `range(total)`."""
    return torch.linspace(0, total - 1, count, dtype=WORK, device=device).long()


def constant(values: float | list, like: torch.Tensor) -> torch.Tensor:
    """`like.new_tensor`, which fails under `torch.func` in torch 2.4."""
    return torch.tensor(values, dtype=like.dtype, device=like.device)


def unexpanded(tensor: torch.Tensor, keep: int) -> torch.Tensor:
    """`tensor` without the repeats that `expand` made, but for its last `keep` dimensions."""
    for dim in range(tensor.dim() - keep):
        if tensor.stride(dim) == 0 and tensor.shape[dim] > 1:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor


def require_float64(device: torch.device) -> None:
    """Refuse a device on which the draws could not be exact."""
    if device.type == "mps":
        raise ValueError(
            f"exact sampling computes in float64, which the device '{device}' lacks. Build the "
            "sampler from parameter.cpu() and move the draws back with .to(device); gradients "
            "pass through both moves."
        )


def memory_size(device: torch.device) -> int:
    """The bytes that a process could hold on `device`."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1]
    if not hasattr(os, "sysconf"):
        return 1 << 35
    size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    container = Path("/sys/fs/cgroup/memory.max")
    quota = container.read_text().strip() if container.exists() else ""
    return min(size, int(quota)) if quota.isdigit() else size


@contextmanager
def untraced() -> Iterator[None]:
    """Keeps `torch.jit.trace` from recording, and from making tensors of sizes."""
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


def vectorised(
    function: Callable[..., Any], *inputs: torch.Tensor, randomness: str = "error"
) -> Any:
    """`vmap`, without its advice on operations that it loops over, which is not for our users."""
    advise = torch._C._functorch._set_vmap_fallback_warning_enabled  # type: ignore[attr-defined]
    try:
        advise(False)
        return torch.vmap(function, randomness=randomness)(*inputs)
    finally:
        advise(True)


def under_torch_func() -> bool:
    return torch._C._are_functorch_transforms_active()


def under_vmap() -> bool:
    levels = torch._C._functorch.get_interpreter_stack() or ()
    return any(level.key() == torch._C._functorch.TransformType.Vmap for level in levels)
