"""A policy with bounded actions, trained through `rsample` with an entropy bonus.

For a quadratic cost, the best such policy is itself a truncated normal, so we can check it.
"""

import torch
from torch.distributions import Normal, kl_divergence

import torch_rs as rs

TEMPERATURE = 0.2


def ideal(state):
    """Often outside the allowed [-1, 1]."""
    return 2 * state


def main(steps=500):
    network = torch.nn.Linear(1, 2)
    optimiser = torch.optim.Adam(network.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        state = 2 * torch.rand(256) - 1
        loc, log_scale = network(state[:, None]).unbind(-1)
        policy = rs.Truncated(Normal(loc, log_scale.exp()), -1.0, 1.0)
        cost = (policy.rsample() - ideal(state)).square() - TEMPERATURE * policy.entropy()
        optimiser.zero_grad()
        cost.mean().backward()
        optimiser.step()
        schedule.step()

    best = rs.Truncated(Normal(ideal(state), (TEMPERATURE / 2) ** 0.5), -1.0, 1.0)
    with torch.no_grad():
        gap = kl_divergence(policy, best).mean().item()
    print(f"The trained policy is {gap:.4f} nats from the best one.")
    return gap


if __name__ == "__main__":
    main()
