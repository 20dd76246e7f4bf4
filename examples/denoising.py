"""Exact posterior draws of a binary image, given a copy with a fifth of its pixels flipped.

The prior is an Ising model. Each noisy pixel adds a field of half its log odds.
"""

import math

import torch
from matplotlib import pyplot

import torch_rs as rs
from examples.common import save

SIDE, FLIPPED, COUPLING = 64, 0.2, 0.45


def picture():
    """A ring and a cross, as spins."""
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, SIDE)] * 2, indexing="ij")
    radius = (x**2 + y**2).sqrt()
    ring = (radius > 0.62) & (radius < 0.88)
    cross = (torch.minimum(x.abs(), y.abs()) < 0.13) & (radius < 0.44)
    return torch.where(ring | cross, 1.0, -1.0)


def main():
    truth = picture()
    noisy = torch.where(torch.rand(SIDE, SIDE) < FLIPPED, -truth, truth)
    field = noisy * math.log((1 - FLIPPED) / FLIPPED) / 2
    draws = rs.Fill(rs.Ising.grid(SIDE, SIDE, COUPLING, field)).sample((101,))

    mean = draws.mean(0)
    images = {"truth": truth, "noisy": noisy, "one exact draw": draws[0], "mean of 101 draws": mean}
    wrong = {name: (image.sign() != truth).float().mean().item() for name, image in images.items()}
    figure, axes = pyplot.subplots(1, 4, figsize=(10, 2.9), layout="constrained")
    for ax, (name, image) in zip(axes, images.items(), strict=True):
        ax.imshow(image.cpu().numpy(), cmap="gray", vmin=-1, vmax=1)
        ax.set(
            title=name if name == "truth" else f"{name}: {wrong[name]:.1%} wrong",
            xticks=[],
            yticks=[],
        )
        ax.title.set_fontsize(10)
        print(ax.get_title())
    save(figure, "denoising")
    return wrong


if __name__ == "__main__":
    main()
