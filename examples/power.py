"""How many patients does a trial need? 500 trials of each size are fitted at once, by a mask."""

import pyro
import pyro.distributions as dist
import torch
from torch.distributions import constraints

import torch_rs as rs
from examples.common import print_table

SIZES, TRIALS = [10, 25, 50, 80], 500  # patients in each arm; simulated trials of each size
EFFECT = 0.5  # in standard deviations
FLAT = dist.ImproperUniform(constraints.real, (), ())


def model(treated, outcome, enrolled):
    baseline, effect = pyro.sample("baseline", FLAT), pyro.sample("effect", FLAT)
    noise = pyro.sample("log_noise", FLAT).exp()
    with pyro.plate("patients", len(treated)), pyro.poutine.mask(mask=enrolled):
        pyro.sample("outcome", dist.Normal(baseline + effect * treated, noise), obs=outcome)


def main():
    patient = torch.arange(2 * max(SIZES))
    treated = (patient % 2).float()
    enrolled = patient < 2 * torch.tensor(SIZES).repeat_interleave(TRIALS)[:, None]
    outcome = EFFECT * treated + torch.randn(enrolled.shape)

    fits = rs.Posterior(model, (treated, outcome, enrolled), in_dims=(None, 0, 0))
    chance_of_gain = (fits.sample((500,))["effect"] > 0).double().mean(0)
    succeeds = dict(zip(SIZES, (chance_of_gain > 0.95).double().split(TRIALS), strict=True))
    print(f"A trial succeeds if P(effect > 0) > 0.95. The draws are {fits.exactness} exact.")
    print_table(
        ["patients in each arm", "power", "standard error"],
        [[n, f"{s.mean():.2f}", f"{s.std() / TRIALS**0.5:.2f}"] for n, s in succeeds.items()],
    )
    return succeeds


if __name__ == "__main__":
    main()
