"""What each of two ranks does under torchrun, for test_distributed.py."""

import math
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch.distributions import Normal

import torch_rs as rs
from tests import zoo
from tests.harness import assert_close, assert_fits, assert_mean
from torch_rs import distributed


def on_all_ranks(tensor):
    parts = [torch.empty_like(tensor) for _ in range(2)]
    dist.all_gather(parts, tensor.detach())
    return parts


def main(rank):
    theta = torch.tensor([0.0, 1.0], requires_grad=True)
    sampler, state = zoo.ALL["factor"](theta), torch.get_rng_state()
    draws = distributed.sample(sampler, 50_001, seed=5)
    share = distributed.sample(sampler, 50_001, seed=5, gather=False)
    assert torch.equal(*on_all_ranks(draws))
    assert torch.equal(share, draws.tensor_split(2)[rank])
    assert torch.equal(state, torch.get_rng_state())
    assert_fits(draws, zoo.law(theta).cdf)
    centred = draws - draws.mean(0)
    assert_mean(centred[:25_000] * centred[25_001:], 0)
    assert distributed.sample(sampler, 1, seed=0).shape == (1, 2)

    estimate = distributed.expectation(sampler, lambda x: x, 100_001, seed=6)
    assert torch.equal(*on_all_ranks(estimate))
    assert_close(estimate, zoo.law(theta).mean(), atol=0.01)
    assert_close(torch.autograd.grad(estimate.sum(), theta)[0], zoo.law(theta).var(), atol=0.025)

    low_on_one = rs.Rejection(Normal(0.0, 1.0).log_prob, Normal(0.0, 1.0), -float(rank))
    with pytest.raises(rs.BoundError, match="above its bound" if rank else "on rank 1"):
        distributed.sample(low_on_one, 100, seed=0)
    hopeless = rs.Constrained(Normal(-99.0 * rank, 1.0), zoo.is_positive, max_rejections=9999)
    with pytest.raises(rs.BudgetError) as caught:
        distributed.sample(hopeless, 100, seed=0)
    assert caught.value.done.sum() == (0 if rank else 50)
    with pytest.raises(ValueError, match="math domain"):
        distributed.expectation(sampler, lambda x: x * math.sqrt(-rank), 10, seed=0)
    with pytest.raises(ValueError, match="ranks differ"):
        distributed.sample(sampler, 10, seed=rank)


if __name__ == "__main__":
    dist.init_process_group("gloo", timeout=timedelta(seconds=90))
    main(dist.get_rank())
    print(f"rank {dist.get_rank()} passed")
    # torch 2.4 hangs if the group ends while its thread frees the last work, so we hold on to that.
    last = dist.barrier(async_op=True)
    last.wait()
    dist.destroy_process_group()
