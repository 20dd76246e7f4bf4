"""Private generators, inside code that knows nothing of them."""

import pytest
import torch
import torch.distributions as td
from scipy import stats
from torch.autograd import grad
from torch.utils._python_dispatch import TorchDispatchMode

import torch_rs as rs
from tests import zoo
from tests.harness import (
    DRAWS,
    assert_fits,
)

T = torch.tensor


@pytest.mark.filterwarnings("ignore:the log normaliser")
def test_a_run_with_a_generator_leaves_the_global_state_alone():
    share = T(0.5, requires_grad=True)
    wide, narrow = (td.MultivariateNormal(torch.zeros(2), v * torch.eye(2)) for v in (2.0, 1.5))
    sampler = rs.AcceptanceComplement(lambda x: narrow.log_prob(x) + share.log(), wide, wide)
    state, found = torch.get_rng_state(), []
    for _ in range(2):
        run = sampler.run(100, generator=torch.Generator().manual_seed(1))
        found.append(grad(run.expectation(lambda x: x.square().sum(-1)), share)[0])
    assert torch.equal(state, torch.get_rng_state())
    assert found[0] == found[1]


class Network(td.Distribution):
    """Normal noise, which passes layers that could be random."""

    def __init__(self, training):
        self.layer = torch.nn.TransformerEncoderLayer(2, 1, 4, batch_first=True).train(training)
        self.memory = torch.nn.LSTM(2, 2, 2, dropout=0.5).train(training)
        super().__init__(validate_args=False)

    def sample(self, sample_shape=()):
        noise = torch.randn(sample_shape)
        tokens = torch.ones(1, 3, 2)
        rate = 0.5 * self.layer.training
        mixed = torch.nn.functional.scaled_dot_product_attention(
            *[tokens[None]] * 3, dropout_p=rate
        )
        kept = torch.nn.functional.dropout(mixed[0], 0.5, self.layer.training)
        return noise + 0 * self.memory(self.layer(kept))[0].sum()


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_base_with_attention_and_dropout(mode, training):
    base = Network(training)
    state = torch.get_rng_state()
    with mode():
        sampler = rs.Constrained(base, zoo.is_positive)
        assert_fits(
            sampler.sample((DRAWS,), generator=torch.Generator().manual_seed(0)), stats.halfnorm.cdf
        )
        assert torch.equal(state, torch.get_rng_state())
        assert_fits(sampler.sample((DRAWS,)), stats.halfnorm.cdf)


def test_no_operation_is_one_that_cuda_refuses_in_deterministic_mode():
    class Refusing(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            name = func.overloadpacket.__name__
            assert not (name.startswith("cumsum") and args[0].is_floating_point())
            assert "median" not in name
            return func(*args, **(kwargs or {}))

    torch.use_deterministic_algorithms(True)
    try:
        with Refusing():
            for name, make in zoo.ALL.items():
                zoo.assert_law(name, T([0.5]), make(T([0.5])).sample((20_000,)))
    finally:
        torch.use_deterministic_algorithms(False)
