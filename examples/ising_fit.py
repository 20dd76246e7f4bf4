"""Ising couplings by maximum likelihood, with exact negative samples.

The gradient of the log likelihood is the data's mean score less the model's. `Fill` gives the
second without the bias of contrastive divergence. 25 spins are too many to enumerate.
"""

import torch

import torch_rs as rs

SPINS = 25


def symmetric(values):
    return values.triu(1) + values.triu(1).T


def main(observations=20_000, steps=120):
    graph = symmetric(sum(torch.eye(SPINS).roll(shift, 1) for shift in (1, -1, 5, -5)))
    truth = symmetric(graph * (0.6 * torch.rand(SPINS, SPINS) - 0.3))
    data = rs.Fill(rs.Ising(truth)).sample((observations,))
    correlations = data.T @ data / observations

    raw = torch.zeros(SPINS, SPINS, requires_grad=True)
    optimiser, average = torch.optim.SGD([raw], lr=0.25), torch.zeros(SPINS, SPINS)
    for step in range(steps):
        couplings = symmetric(graph * raw)
        model = rs.Fill(rs.Ising(couplings))
        negative = model.unnormalized_log_prob(model.sample((500,))).mean()
        optimiser.zero_grad()
        (negative - (couplings * correlations).sum() / 2).backward()
        optimiser.step()
        if step >= steps // 3:
            average += symmetric(raw.detach()) / (steps - steps // 3)

    error = (average - truth).abs().max().item()
    print(
        f"true couplings reach {truth.abs().max():.2f}; the largest error of all 50 is {error:.3f}"
    )
    return error


if __name__ == "__main__":
    main()
