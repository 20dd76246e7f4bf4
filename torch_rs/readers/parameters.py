"""Reads users' tensors into the layout of the families, checks them and remembers their values."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_rs.engine.device import WORK, require_float64, unexpanded
from torch_rs.engine.magnitudes import LARGEST
from torch_rs.errors import OutOfRange, require
from torch_rs.readers.staleness import Snapshot

# A step expands to a batch shape and, unless its dimension is None, multiplies along that one.
# A tensor in place of the dimension selects those elements of the flattened batch.
BatchStep = tuple[torch.Size, int | Tensor | None]

_RANGES = {
    "finite": (-LARGEST, LARGEST),
    "positive and finite": (5e-324, LARGEST),
    "non-negative and finite": (0.0, LARGEST),
    "between 0 and 1": (0.0, 1.0),
    "a number": (-math.inf, math.inf),
}


class Relocate(Exception):
    """The tensors read so far were CPU scalars, which follow the others to `device`."""

    def __init__(self, device: torch.device) -> None:
        self.device = device


class Reader:
    def __init__(
        self, batch_shape: torch.Size, check: bool, device: torch.device | None = None
    ) -> None:
        self.batch_shape, self.size, self.check = batch_shape, batch_shape.numel(), check
        self.device, self._only_scalars = device, device is None
        if device is not None:
            require_float64(device)
        self.dtype: torch.dtype | None = None
        self.snapshot = Snapshot()
        self.steps: tuple[BatchStep, ...] = ()  # of the factor that is being read
        self.owner = ""  # its name, for errors
        self.inner = torch.Size()  # batch dimensions of a nested distribution that are not ours
        self.ignored: Tensor | None = None  # where a mask lets a parameter be NaN
        self.draws_only = False  # whether the factor's own draws are wanted, and not its density
        self.saw_integers = False

    @contextmanager
    def nested(self, dims: torch.Size) -> Iterator[None]:
        outer, self.inner = self.inner, self.inner + dims
        try:
            yield
        finally:
            self.inner = outer

    def __call__(
        self,
        tensor: Tensor,
        name: str,
        rule: str = "finite",
        event_dim: int = 0,
        typed: bool = True,
    ) -> Tensor:
        """A parameter in float64. If `typed`, it has a say in the dtype of the draws."""
        if forward_ad._current_level >= 0 and forward_ad.unpack_dual(tensor).tangent is not None:
            raise NotImplementedError("samplers have no forward-mode derivatives. Use backward.")
        if typed and tensor.is_floating_point():
            self.note_dtype(tensor.dtype)
        elif typed:
            self.saw_integers = True
        arranged = self.arrange(self.place(tensor), event_dim, WORK)
        if self.ignored is not None:
            ignored = self.ignored[(..., *[None] * (arranged.dim() - self.ignored.dim()))]
            arranged = torch.where(ignored & arranged.isnan(), 1.0, arranged)
        if self.check and arranged.numel():
            self._check(tensor, arranged, name, rule)
        return arranged

    def note_dtype(self, dtype: torch.dtype) -> None:
        if dtype != self.dtype:
            self.dtype = dtype if self.dtype is None else torch.promote_types(self.dtype, dtype)

    def place(self, tensor: Tensor) -> Tensor:
        device = tensor.device
        movable = not tensor.dim() and tensor.is_cpu
        if device != self.device:
            if tensor.is_meta:
                raise ValueError(f"{self.owner} is on the device 'meta', which holds no values.")
            if self.device is None:
                require_float64(device)
                self.device = device
            elif movable:
                return tensor.to(self.device)
            elif self._only_scalars:
                raise Relocate(device)
            else:
                raise ValueError(
                    f"the inputs are on different devices: {self.owner} is on {device}, and "
                    f"another on {self.device}. Move their parameters to one device."
                )
        self._only_scalars &= movable
        return tensor

    def arrange(self, tensor: Tensor, event_dim: int, dtype: torch.dtype) -> Tensor:
        """What broadcasts to `(*batch, *inner, *event)`, as `(factors, 1, elements, ...)`."""
        if not (tensor.dim() or self.steps or self.inner):
            return tensor.to(dtype).view(1, 1, 1)
        rest = self.inner + tensor.shape[tensor.dim() - event_dim :]
        # An expanded tensor is stored once. With a gradient, each entry may need its own.
        if not (tensor.requires_grad and torch.is_grad_enabled()):
            tensor = unexpanded(tensor, len(rest))
        tensor = tensor.to(dtype)
        tensor = tensor.expand(tensor.shape[: max(tensor.dim() - len(rest), 0)] + rest)[None]
        for shape, dim in (*self.steps, (self.batch_shape, None)):
            missing = len(shape) + len(rest) + 1 - tensor.dim()
            tensor = tensor[(slice(None), *[None] * missing)]
            if isinstance(dim, Tensor):
                tensor = tensor.expand(-1, *shape, *rest).reshape(len(tensor), -1, *rest)[:, dim]
            elif dim is not None:
                sizes = [shape[dim] if d == dim + 1 else -1 for d in range(tensor.dim())]
                tensor = tensor.expand(sizes).movedim(dim + 1, 1).flatten(0, 1)
        factors = len(tensor)
        if tensor.shape[1 : tensor.dim() - len(rest)].numel() == 1:
            return tensor.reshape(factors, 1, 1, *rest)
        return tensor.expand(factors, *self.batch_shape, *rest).reshape(
            factors, 1, self.size, *rest
        )

    def _check(self, tensor: Tensor, arranged: Tensor, name: str, rule: str) -> None:
        if tensor.numel() == 1:
            least = most = tensor.item()
            self.snapshot.add(tensor, least)
        else:
            least, most = (extreme.item() for extreme in arranged.aminmax())
            self.snapshot.add(unexpanded(tensor, 0))
        low, high = _RANGES[rule]
        if not (low <= least and most <= high):
            ok = (arranged >= low) & (arranged <= high)
            value = arranged[~ok][0].item()
            cause = f"has {name} = {'NaN' if math.isnan(value) else value} in {self.owner}"
            kind = OutOfRange if value in (-math.inf, 0, math.inf) else ValueError
            require(ok.transpose(0, 2).flatten(1).all(1), cause, f"It must be {rule}.", kind)
