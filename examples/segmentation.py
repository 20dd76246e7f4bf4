"""Segments a noisy image of three materials, by exact draws under a Potts prior.

Each pixel's log likelihood for each material is its field.
"""

import torch
from matplotlib import pyplot

import torch_rs as rs
from examples.common import save

SIDE, NOISE, COUPLING, DRAWS = 64, 0.45, 1.0, 50
GREYS = [0.0, 1.0, 2.0]


def picture():
    """A disc that overlaps a slanted band."""
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, SIDE)] * 2, indexing="ij")
    band = ((x - y / 2 + 0.3).abs() < 0.35).long()
    return torch.where((x - 0.3) ** 2 + y**2 < 0.25, 2, band)


def main():
    truth, greys = picture(), torch.tensor(GREYS)
    noisy = greys[truth] + NOISE * torch.randn(SIDE, SIDE)
    fields = torch.distributions.Normal(greys, NOISE).log_prob(noisy[..., None])
    draws = rs.Fill(rs.Potts.grid(SIDE, SIDE, COUPLING, len(GREYS), fields=fields)).sample((DRAWS,))

    sureness, best = torch.nn.functional.one_hot(draws, len(GREYS)).float().mean(0).max(-1)
    labels = {
        "nearest grey": fields.argmax(-1),
        "one exact draw": draws[0],
        "most probable label": best,
    }
    wrong = {name: (own != truth).float().mean().item() for name, own in labels.items()}
    images = {"noisy": noisy, **labels, "its probability": sureness}
    figure, axes = pyplot.subplots(1, 5, figsize=(12, 2.9), layout="constrained")
    for ax, (name, image) in zip(axes, images.items(), strict=True):
        ax.imshow(image.cpu().numpy(), cmap="viridis" if name in labels else "gray")
        ax.set_title(f"{name}: {wrong[name]:.1%} wrong" if name in wrong else name, fontsize=9)
        ax.set_axis_off()
    print(*(f"{name}: {share:.1%} wrong" for name, share in wrong.items()), sep="\n")
    save(figure, "segmentation")
    return wrong


if __name__ == "__main__":
    main()
