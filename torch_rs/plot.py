"""Pictures of samplers and runs. All but `pairs` draw on `ax`, or on new axes, and return them.

They show one element of a batch: by default the first, or else the one at the index `element`.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_rs.engine.device import WORK
from torch_rs.engine.random import fixed_generator, uniform
from torch_rs.engine.segments import running_sum
from torch_rs.errors import naming
from torch_rs.estimators.run import Run
from torch_rs.methods.strip_hat import Strips
from torch_rs.sampler.arguments import describe
from torch_rs.sampler.product_sampler import ProductSampler
from torch_rs.sampler.sampler import Sampler
from torch_rs.targets.proofs import with_proved_bounds

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "torch_rs.plot needs matplotlib. Install the extra 'plot' of this package, "
        "torch-rejection-sampling[plot], or run pip install matplotlib."
    ) from error

__all__ = ["envelope", "histogram", "pairs", "proposals", "stages", "weights"]

Element = tuple[int, ...] | int | None
_ACCEPTED, _REJECTED, _LINE = "tab:blue", "tab:orange", "black"
_GRID = 600
_FEW_DOTS, _MAX_DOTS = 200, 5000
_MAX_PAIRED = 12


@torch.no_grad()
def proposals(
    run: Run, sampler: Sampler, ax: Axes | None = None, *, element: Element = None
) -> Axes:
    """A run's accepted proposals under the density, and the rejected ones above it."""
    ax, at = _axes(ax), _index(sampler.batch_shape, element)
    x, prob, accepted = _used(run, at, run.proposals, run.accept_prob, run.accepted)
    density = _on_element(sampler, at)
    height = density(x)
    hat = (height / prob).nan_to_num(0.0, 0.0)  # unknown where the density is 0
    level = uniform(x.shape, x.device, fixed_generator(x.device))
    y = torch.where(accepted, level * height, torch.lerp(height, hat, level))
    _dots(ax, x, y, accepted)
    grid, order = _grid(x, sampler), x.argsort()
    ax.plot(*_arrays(grid, density(grid)), color=_LINE, label="density")
    order = order[prob[order] > 0]
    ax.plot(*_arrays(x[order], hat[order]), ".", color="grey", markersize=1.5, label="hat")
    return _finish(ax, "x", "density", grid)


@torch.no_grad()
def histogram(
    samples: Tensor,
    sampler: Sampler,
    ax: Axes | None = None,
    *,
    bins: int = 100,
    element: Element = None,
) -> Axes:
    """Draws `(n, *batch)` against the sampler's normalised density."""
    ax, at = _axes(ax), _index(sampler.batch_shape, element)
    density, x = _on_element(sampler, at), _element(samples, at).flatten().to("cpu", WORK)
    grid = _grid(x, sampler)
    if _is_discrete(sampler):
        edges = torch.cat([grid, grid[-1:] + 1]) - 0.5
    else:
        edges = torch.linspace(grid[0], grid[-1], bins + 1, dtype=WORK, device="cpu")
    heights = torch.histogram(x, edges).hist / len(x) / edges.diff()
    ax.stairs(
        *_arrays(heights, edges), fill=True, color=_ACCEPTED, alpha=0.6, label=f"{len(x):,} draws"
    )
    ax.plot(
        *_arrays(grid, density(grid)),
        "o" if _is_discrete(sampler) else "-",
        color=_LINE,
        label="density",
    )
    return _finish(ax, "x", "density", edges)


@torch.no_grad()
def envelope(
    product: Sampler, ax: Axes | None = None, *, looseness: float = 0.5, element: Element = None
) -> Axes:
    """A univariate product's factors, each scaled to the product's peak, with hat and squeeze.

    The hat's area is at most `1 + looseness` times the squeeze's. Drawing uses a far closer one.
    """
    if not isinstance(product, ProductSampler) or product._cache().planner.problem.bounded is None:
        raise ValueError("a hat needs a univariate Product or Truncated whose factors have bounds.")
    ax, at = _axes(ax), _index(product.batch_shape, element)
    whole = with_proved_bounds(product._cache().target)
    flat = torch.arange(whole.size, device=whole.device).view(product._core)
    target = whole.take(flat.expand(product.batch_shape)[at].reshape(1))
    with naming(product._core):
        strips = Strips(target, looseness)
    cells, shift = strips.cells, 0.5 * target.discrete
    log_unit = (product._log_mass() - whole.log_constant()).expand(whole.size)[target.positions]
    ends = running_sum(strips.hat)
    seen = (ends > 1e-3) & (ends - strips.hat < 1 - 1e-3)
    low, high = cells.right[seen][0], cells.left[seen][-1]
    low, high = (cells.left[seen][0], cells.right[seen][-1]) if low >= high else (low, high)
    grid = torch.linspace(-0.2, 1.2, _GRID, dtype=WORK, device=whole.device) * (high - low) + low
    grid = grid.round().unique() if target.discrete else grid
    density = (target.masked_kernel(grid[:, None])[:, 0] - log_unit).exp()
    for number, (term, leaf) in enumerate(zip(target.terms, product._leaves, strict=True)):
        logs = term.masked_kernel(grid[:, None])[:100, :, 0]
        curves = (logs - logs.amax(1, keepdim=True)).exp() * density.max()
        style = {"color": f"C{(number + 2) % 10}", "alpha": max(0.12, len(curves) ** -0.5)}
        lines = ax.plot(*_arrays(grid, curves.T), linestyle="--", linewidth=1, **style)
        lines[0].set_label(describe(leaf.distribution) if number < 6 else "_")
    edges = (torch.cat([cells.left, cells.right[-1:]]) - shift).clamp(grid[0] - 1, grid[-1] + 1)
    for name, bound, colour in (
        ("hat", cells.upper, "#ffc58f"),
        ("squeeze", cells.lower, "#9ac2de"),
    ):
        heights = (bound - log_unit).exp().clamp(max=3 * density.max())
        ax.stairs(*_arrays(heights, edges), fill=True, color=colour, label=name)
    ax.plot(*_arrays(grid, density), color=_LINE, label="product")
    return _finish(ax, "x", "density", grid)


def stages(run: Run, ax: Axes | None = None) -> Axes:
    """The share of each round's proposals that was accepted, over the whole batch.

    A round of `GeneralizedRejection` is one stage, and a round of `Fill` one length of the path.
    """
    ax = _axes(ax)
    proposed, accepted = run._rounds.cpu()
    bars = ax.bar(range(len(proposed)), *_arrays(accepted / proposed.clamp(min=1)), color=_ACCEPTED)
    if len(proposed) <= 16:
        ax.bar_label(bars, [f"of {int(count):,}" for count in proposed], fontsize="x-small")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="stage", ylabel="accepted share", ylim=(0, 1.08))
    return ax


def weights(run: Run, ax: Axes | None = None, *, element: Element = None) -> Axes:
    """Each proposal's Rao-Blackwell weight, against its value or, for vectors, in order."""
    ax, at = _axes(ax), _index(run.num_proposals.shape, element)
    x, weight, accepted = _used(run, at, run.proposals, run.weights, run.accepted)
    ax.set_ylim(top=1.3)  # room for the legend
    if x.dim() > 1:
        _dots(ax, torch.arange(len(x), device="cpu"), weight, accepted)
        return _finish(ax, "proposal", "weight", None)
    _dots(ax, x, weight, accepted)
    return _finish(ax, "x", "weight", _span(x))


@torch.no_grad()
def pairs(draws: Mapping[str, Tensor]) -> Figure:
    """A new figure with the histogram of each coordinate, and below these the density of each pair.

    Args:
        draws: By name, each `(count, ...)`, as from `Posterior.sample((count,))`.
    """
    if len({len(values) if values.dim() else 0 for values in draws.values()} - {0}) != 1:
        raise ValueError("pairs needs a dict of draws, which share their first dimension.")
    columns = {
        f"{name}{list(at) or ''}": column.double()
        for name, values in draws.items()
        for at, column in zip(
            itertools.product(*map(range, values.shape[1:])),
            values.reshape(len(values), -1).T,
            strict=True,
        )
    }
    if (size := len(columns)) > _MAX_PAIRED:
        raise ValueError(f"{size} coordinates are too many to show. Pass at most {_MAX_PAIRED}.")
    names, data = list(columns), _arrays(*columns.values())
    spans = [tuple(_span(column[column.isfinite()]).tolist()) for column in columns.values()]
    side = min(2.6 * size + 0.6, 14)
    figure, grid = pyplot.subplots(
        size, size, figsize=(side, side), squeeze=False, sharex="col", layout="constrained"
    )
    for row, column in itertools.product(range(size), repeat=2):
        ax = grid[row, column]
        if row < column:
            ax.remove()
        elif row == column:
            ax.hist(data[row], 60, range=spans[row], color=_ACCEPTED)
            ax.set(yticks=[])
        else:
            limits = spans[column], spans[row]
            ax.hist2d(data[column], data[row], bins=60, range=limits, cmap="Blues", cmin=1)
            ax.tick_params(labelleft=not column)
    for name, bottom, left in zip(names, grid[-1], grid[:, 0], strict=True):
        bottom.set(xlabel=name)
        left.set(ylabel=name)
    return figure


def _arrays(*tensors: Tensor) -> list[Any]:
    return [tensor.cpu().numpy() for tensor in tensors]


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _index(batch_shape: torch.Size, element: Element) -> tuple[int, ...]:
    if element is None:
        return (0,) * len(batch_shape)
    index = (element,) if isinstance(element, int) else tuple(element)
    if len(index) != len(batch_shape):
        raise ValueError(
            f"element={element} is no index into the batch shape {tuple(batch_shape)}."
        )
    return index


def _element(values: Tensor, at: tuple[int, ...]) -> Tensor:
    """From `(n, *batch, ...)` to `(n, ...)`."""
    return values.movedim(0, len(at))[at]


def _used(run: Run, at: tuple[int, ...], *fields: Tensor) -> list[Tensor]:
    rows = slice(min(int(run.num_proposals[at]), _MAX_DOTS))
    parts = [_element(field[rows], at).cpu() for field in fields]
    return [part if part.dtype == torch.bool else part.to(WORK) for part in parts]


def _on_element(sampler: Sampler, at: tuple[int, ...]) -> Callable[[Tensor], Tensor]:
    """One element's density, which is 0 outside the support."""
    if sampler.event_shape:
        raise ValueError(f"this picture needs a univariate sampler, and {sampler} is not one.")
    lenient = sampler.expand(sampler.batch_shape)
    lenient._validate_args = False

    def density(x: Tensor) -> Tensor:
        points = x.to(sampler._device).view(-1, *[1] * len(at))
        return _element(lenient.log_prob(points), at).exp().cpu()

    return density


def _is_discrete(sampler: Sampler) -> bool:
    return sampler.support is not None and sampler.support.is_discrete


def _span(x: Tensor) -> Tensor:
    """The range of the points, less outliers that would flatten the picture."""
    least, first, third, most = x[: 1 << 20].quantile(x.new_tensor([0, 0.25, 0.75, 1]))
    reach = 4 * (third - first) if third > first else math.inf
    return torch.stack([least.maximum(first - reach), most.minimum(third + reach)])


def _grid(x: Tensor, sampler: Sampler) -> Tensor:
    low, high = _span(x)
    if _is_discrete(sampler):
        return torch.arange(math.floor(low), math.ceil(high) + 1, dtype=WORK, device="cpu")
    return torch.linspace(low, high, _GRID, dtype=WORK, device="cpu")


def _dots(ax: Axes, x: Tensor, y: Tensor, accepted: Tensor) -> None:
    area = 5 if len(x) > _FEW_DOTS else 24
    for name, mask, colour in (
        ("accepted", accepted, _ACCEPTED),
        ("rejected", ~accepted, _REJECTED),
    ):
        across, up = _arrays(x[mask], y[mask])
        ax.scatter(across, up, s=area, color=colour, alpha=0.6, linewidths=0, label=name)


def _finish(ax: Axes, x_label: str, y_label: str, span: Tensor | None) -> Axes:
    ax.set(xlabel=x_label, ylabel=y_label)
    if span is not None and span[0] < span[-1]:
        ax.set_xlim(float(span[0]), float(span[-1]))
    ax.set_ylim(bottom=0)
    ax.legend(fontsize="small", markerscale=1.5, loc="upper right")
    return ax
