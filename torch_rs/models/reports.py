"""Draws by site as users read them: a table of statistics, and ArviZ's container."""

import importlib
import itertools
from collections.abc import Mapping
from typing import Any

import torch
from pyro.ops.stats import hpdi
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.models.handler import Outline

_MOST_ROWS, _SHOWN = 100, 3  # of a table; of a long site's first and last rows, beyond that


class Summary(dict[str, dict[str, Tensor]]):
    """For each site, its statistics by name. It prints as a table."""

    @classmethod
    def of(cls, draws: Mapping[str, Tensor], prob: float, real: torch.dtype) -> "Summary":
        """The interval is the narrowest that holds `prob`, as in Pyro's summary."""
        made = cls()
        for name, values in draws.items():
            values = values if values.is_floating_point() else values.to(real)
            low, high = hpdi(values, prob) if values.numel() else (values[0], values[0])
            std, mean = torch.std_mean(values.to(WORK), 0) if values.numel() else (low, low)
            made[name] = {
                "mean": mean.to(values.dtype),
                "std": std.to(values.dtype),
                "median": values.median(0).values,
                f"{50 * (1 - prob):.1f}%": low,
                f"{50 * (1 + prob):.1f}%": high,
            }
        return made

    def __repr__(self) -> str:
        is_long = sum(own["mean"].numel() for own in self.values()) > _MOST_ROWS
        rows = [["", *next(iter(self.values()), ())]]
        for name, statistics in self.items():
            shape = statistics["mean"].shape
            numbers = torch.stack(list(statistics.values()), -1).reshape(-1, len(statistics)).cpu()
            for place, index in enumerate(itertools.product(*map(range, shape))):
                if not is_long or not _SHOWN <= place < len(numbers) - _SHOWN:
                    label = name + (f"[{','.join(map(str, index))}]" if index else "")
                    rows.append([label, *(f"{x:.4g}" for x in numbers[place].tolist())])
                elif place == _SHOWN:
                    rows.append(["...", *[""] * len(statistics)])
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        return "\n".join(
            (row[0].ljust(widths[0]) + "".join(map(str.rjust, row[1:], widths[1:]))).rstrip()
            for row in rows
        )


def require_arviz() -> Any:
    try:
        return importlib.import_module("arviz")
    except ImportError as error:
        raise ImportError(
            'to_arviz needs ArviZ. Run pip install "torch-rejection-sampling[arviz]".'
        ) from error


def inference_data(
    groups: dict[str, dict[str, Tensor]], outlines: Mapping[str, Outline], is_batch: bool
) -> Any:
    """Of one chain. Rows that a mask hides are dropped, since LOO would count them."""
    lead, coords = ["data_set"] * is_batch, {}
    shapes = {n: v.shape[1 + is_batch :] for n, v in groups["posterior"].items()}
    shapes |= {n: v.shape[is_batch:] for n, v in groups["observed_data"].items()}
    shapes = {n: v.shape[1 + is_batch :] for n, v in groups["log_likelihood"].items()} | shapes
    dims = {name: lead + _dimensions(name, shape, outlines[name]) for name, shape in shapes.items()}
    for name, values in groups["log_likelihood"].items():
        counted = (values != 0).any(0)
        if is_batch or counted.all() or not counted.dim():
            continue
        dims[name] = [f"{name}_row", *dims[name][counted.dim() :]]
        coords[f"{name}_row"] = counted.flatten().nonzero()[:, 0].cpu().numpy()
        for kind, group in groups.items():
            if name in group:
                own = group[name]
                group[name] = own[counted] if kind == "observed_data" else own[:, counted]
    arrays = {
        kind: {
            name: (value if kind == "observed_data" else value[None]).detach().cpu().numpy()
            for name, value in group.items()
        }
        for kind, group in groups.items()
        if group
    }
    arviz = require_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**arrays, dims=dims, coords=coords)
    return arviz.from_dict(arrays, dims=dims, coords=coords)


def _dimensions(name: str, shape: torch.Size, outline: Outline) -> list[str]:
    """A deterministic site takes all of its dimensions for the event's, also inside plates."""
    names = [f"{name}_dim_{axis}" for axis in range(len(shape))]
    for dim, (plate, size) in outline.plates.items():
        starts = len(shape) - outline.event_dim, len(shape), len(outline.plates)
        axes = [start + dim for start in starts if 0 <= start + dim < len(shape)]
        for axis in [axis for axis in axes if shape[axis] == size][:1]:
            names[axis] = plate
    return names
