"""Runs every sampler on a stand-in for a GPU. Registering it is for good, so this is a script.

Its tensors report their own device and hold a CPU tensor. Mixing devices is an error, and so is
moving a batch to the host.
"""

import warnings

import pyro
import pyro.distributions as pd
import torch
from torch.distributions import Cauchy, Gamma, Independent, MultivariateNormal, Normal
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import torch_rs as rs
from tests import zoo

_setup_privateuseone_for_python_backend("standin")
DEVICE = torch.device("standin", 0)
LARGEST_COPY = 100  # numbers; the graph of a small Ising model is coloured on the host


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        made = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        made.held = held
        return made

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


def changed(change, value):
    """Each tensor in it. torch's `tree_map` would double this script's time."""
    if isinstance(value, list | tuple):
        return type(value)([changed(change, part) for part in value])
    if isinstance(value, dict):
        return {name: changed(change, part) for name, part in value.items()}
    return change(value) if isinstance(value, torch.Tensor) else value


def dispatch(func, args, kwargs):
    tensors = []
    changed(tensors.append, (args, kwargs))
    remote = any(isinstance(tensor, Remote) for tensor in tensors)
    if remote and any(not isinstance(tensor, Remote) and tensor.dim() for tensor in tensors):
        raise RuntimeError(f"{func} mixes devices")
    if kwargs.get("device") is not None:
        leaves = remote and kwargs["device"].type == "cpu"
        if leaves and tensors[0].numel() > LARGEST_COPY:
            raise RuntimeError(f"{func} moves a batch to the host")
        remote, kwargs = kwargs["device"].type != "cpu", {**kwargs, "device": torch.device("cpu")}
    plain_args, plain_kwargs = changed(lambda v: getattr(v, "held", v), (args, kwargs))
    result = func(*plain_args, **plain_kwargs)
    if not remote:
        return result
    if func._schema.is_mutable:
        written = kwargs.get("out", args[0])
        if not isinstance(written, Remote):
            raise RuntimeError(f"{func} mixes devices")
        return written
    return changed(Remote, result)


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


class Constructors(TorchFunctionMode):
    """Data from Python reaches a device without an operation that the dispatcher would see."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func is torch.Tensor.new_tensor:
            kwargs = {"dtype": args[0].dtype, "device": args[0].device, **kwargs}
            func, args = torch.tensor, args[1:]
        if func in (torch.tensor, torch.as_tensor) and not isinstance(args[0], torch.Tensor):
            device = kwargs.pop("device", None)
            return func(*args, **kwargs).to(device or "cpu")
        if func is torch.Tensor.__setitem__ and isinstance(args[2], int | float):
            args = (*args[:2], torch.tensor(args[2], dtype=args[0].dtype).to(args[0].device))
        return func(*args, **kwargs)


def others(theta):
    eye = torch.eye(2, device=DEVICE)
    mean = torch.stack([theta, theta], -1)
    return [
        rs.Product([Normal(0.0, 10.0), rs.Product.over(Cauchy(mean * eye[0] * 40, 1.0))]),
        rs.Product(
            [MultivariateNormal(mean, eye), MultivariateNormal(-mean, eye)], method="factor"
        ),
        rs.Product([Independent(Cauchy(mean, 1.0), 1), Independent(Normal(mean, 1.0), 1)]),
        rs.Product(
            [Normal(theta, 1.0), Cauchy(0.0, 1.0)], method="factor", mixture_weights=[0.5, 0.5]
        ),
        rs.Product([Normal(theta, 1.0), lambda x: torch.where(x / 3 > 1, -x.abs(), x.floor() / 9)]),
        rs.Truncated(Gamma(theta.exp(), 1.0), 30.0),
        rs.Truncated(MultivariateNormal(mean, eye + 1), 0.0, 3.0),
        rs.Truncated(MultivariateNormal(mean, eye + 1), 50.0, matrix=1 + eye[:1]),
        rs.Rejection(
            lambda x: zoo.log_bell(x, mean).sum(-1), MultivariateNormal(0 * eye[0], 4 * eye)
        ),
        rs.Constrained(Normal(theta, 1.0), zoo.is_positive),
        rs.RatioOfUniforms(zoo.log_bell, box=(1.0, -3.0, 3.0), args=(theta,)),
        rs.AcceptanceComplement.almost_flat(lambda x: (0.5 + x * theta / 10).log(), 0.7),
        rs.Fill(rs.Ising.grid(3, 3, theta / 10, periodic=True)),
        rs.Fill(rs.Ising.grid(3, 3, theta / 10, periodic=True), initial_steps=8),
        rs.Fill(rs.Potts.grid(2, 2, theta / 3, 3, fields=eye[0, :1] * theta[0]), initial_steps=4),
        rs.Fill(rs.HardCore(1 - eye, theta.exp()[:, None]), initial_steps=4),
        rs.Fill(rs.FiniteChain((theta[:, None, None] * eye.flip(0)).softmax(-1))),
    ]


def exercise(sampler, theta):
    run = sampler.run(5)
    outputs = [
        sampler.sample((5000,)),
        sampler.log_prob(run.samples),
        run.expectation(lambda x: 1.0 * x),
    ]
    outputs.append(rs.rao_blackwell_weights(run.accept_prob.clamp(0.1, 0.9), 2))
    if sampler.has_rsample:
        outputs.append(sampler.rsample((3,)))
    if isinstance(sampler, rs.Product | rs.Truncated) and not sampler.event_shape:
        outputs += [sampler.mean, sampler.variance, sampler.icdf(sampler.cdf(run.samples) / 2)]
    if isinstance(sampler, rs.Product):
        outputs.append(sampler.diagnose().acceptance_rate)
    gradient = torch.autograd.grad(
        sum(output.sum() for output in outputs), theta, retain_graph=True
    )[0]
    assert all(output.device == DEVICE for output in (*outputs, gradient, run.weights)), sampler
    assert gradient.isfinite().all(), sampler
    return outputs[0].held


def posteriors(y):
    """Their priors' numbers are on the host, and their data are passed or closed over."""

    def weak(y):
        pyro.sample("y", pd.Normal(pyro.sample("mean", pd.Normal(0.0, 1.0)), 1.0), obs=y)

    def regression():
        beta = pyro.sample("beta", pd.Normal(torch.zeros(2), 9.0).to_event(1))
        scale = pyro.sample("scale", pd.Gamma(50.0, 500.0))
        with pyro.plate("rows", 2):
            pyro.sample("y", pd.Normal(torch.eye(2, device=DEVICE) @ beta, scale), obs=y)

    def in_blocks():
        with pyro.plate("units", 2):
            mean = pyro.sample("mean", pd.Normal(0.0, 1.0))
            scale = pyro.sample("scale", pd.Gamma(900.0, 900.0))
            pyro.sample("y", pd.Normal(mean, scale), obs=y)
            pyro.sample("z", pd.Normal(pyro.sample("alone", pd.Normal(0.0, 1.0)), 0.01), obs=y)
            pyro.sample("new", pd.Normal(mean, 1.0))

    def hierarchy():
        """Sparse and dense levels, with both spellings."""
        group = torch.tensor([0, 1, 2, 2] * 3, device=DEVICE)
        scale = pyro.sample("scale", pd.Gamma(50.0, 50.0))
        with pyro.plate("groups", 3):
            effect = pyro.sample("effect", pd.Normal(0.0, scale))
            other = scale * pyro.sample("other", pd.Normal(0.0, 0.01))
        mean = pyro.sample("mean", pd.Normal(0.0, 0.01)) + (effect + other)[group]
        pyro.sample("y", pd.Normal(mean, 0.01).to_event(1), obs=y.mean().expand(12))

    def pairs():
        size = pyro.sample("size", pd.Gamma(900.0, 9.0))
        with pyro.plate("units", 2):
            chance = pyro.sample("chance", pd.Beta(size, 3 * size))
            pyro.sample("y", pd.Exponential(pyro.sample("rate", pd.Gamma(size, size))), obs=y + 1)
            pyro.sample("z", pd.Bernoulli(chance), obs=(y > 0).float())

    def counts():
        """One effect a group, under a bounded slope."""
        scale, slope = (
            pyro.sample("scale", pd.Gamma(50.0, 500.0)),
            pyro.sample("slope", pd.Uniform(-1.0, 1.0)),
        )
        effect = pyro.sample("effect", pd.Normal(torch.zeros(4), scale).to_event(1))
        logs = (effect + slope)[:, None] + y.sum() - 0.5 + torch.zeros(2, device=DEVICE)
        pyro.sample("y", pd.Poisson(99 * logs.exp()), obs=torch.full((4, 2), 99.0, device=DEVICE))

    def labels():
        """A sum for each row, and strata for the indicator."""
        shift = pyro.sample("shift", pd.Normal(0.0, 0.1)) * pyro.sample("on", pd.Bernoulli(0.5))
        with pyro.plate("rows", 2):
            label = pyro.sample("label", pd.Categorical(torch.ones(2)))
            means = torch.tensor([-0.5, 1.0], device=DEVICE)
            pyro.sample("y", pd.Normal(means[label] + shift, 0.2), obs=y)

    def funnel():
        scale = pyro.sample("v", pd.Normal(0.0, 2.0)).exp()
        x = pyro.sample("x", pd.Normal(torch.zeros(2), scale).to_event(1))
        pyro.sample("y", pd.Cauchy(x.tanh(), 99.0).to_event(1), obs=y)
        pyro.sample("small", pd.Normal(0 * scale + x.tanh().sum() / 99, 0.01))

    yield rs.Posterior(counts), "effect", 0.0
    yield rs.Posterior(labels), "label", 0.5
    yield rs.Posterior(funnel, method="searched"), "small", 0.0
    yield rs.Posterior(hierarchy), "effect", 0.25
    yield rs.Posterior(pairs), "chance", 0.25
    yield rs.Posterior(in_blocks), "new", 0.125
    yield rs.Posterior(weak, (y,)), "mean", 0.5 / 3
    for method in ("proved", "searched"):
        yield rs.Posterior(regression, method=method), "beta", 0.25


def workflow(y):
    """What follows the draws, for one data set and for a batch."""

    def model(x, y):
        slope, scale = (
            pyro.sample("slope", pd.Normal(0.0, 1.0)),
            pyro.sample("scale", pd.Gamma(9.0, 9.0)),
        )
        with pyro.plate("rows", 2):
            pyro.sample("y", pd.Normal(pyro.deterministic("mean", slope * x), scale), obs=y)
        pyro.sample("z", rs.Truncated(pd.Normal(0 * x[0], 1.0), 0 * x[0], 9 + x[0]), obs=x[1])

    x = y.detach()
    for data, in_dims in ((y, None), (torch.stack([y, -y, 2 * y]), (None, 0))):
        posterior = rs.Posterior(model, (x, data), in_dims=in_dims)
        draws, table = posterior.sample((20,)), posterior.summary(20)
        outputs = [*posterior.predict(draws).values(), *posterior.log_likelihood(draws).values()]
        outputs += [*table["mean"].values(), posterior.log_evidence]
        outputs += posterior.run(50).expectation(lambda d: {"mean": d["mean"]}).values()
        assert all(output.device == DEVICE for output in outputs)
        assert torch.autograd.grad(outputs[-1].sum() + outputs[-2].sum(), y)[0].device == DEVICE
        assert "proved" in posterior.explain()
        assert "slope" in str(table)
    kernel = rs.ExactKernel(model)
    kernel.setup(0, x, x)
    assert kernel.sample(kernel.initial_params)["slope"].device == DEVICE


def large_grids(theta):
    """Their duals, with and without a field, and their annealing."""
    for chain in (
        rs.Ising.grid(4, 6, 2 * theta, periodic=True),
        rs.Potts.grid(4, 4, 3.0, 3, fields=0.01 * torch.cat([theta, theta[:1]])),
    ):
        assert rs.Fill(chain).run(20).weights.device == DEVICE
    assert rs.Fill(rs.HardCore.grid(3, 7, theta[1].detach())).log_normalizer.device == DEVICE


def loop(theta):
    """Its last calls come from the cache."""
    for shift in (0.1, 0.2, 0.3):
        likelihood = rs.Likelihood(lambda x: pd.Normal(x, 0.1), theta.detach()[:, None] + shift)
        draws = rs.Product([Normal(0 * theta, 9.0), likelihood]).sample()
        assert (draws - theta - shift).abs().max() < 0.6


def refuses(action, message):
    try:
        action()
    except (RuntimeError, ValueError) as error:
        return message in str(error)
    return False


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the log normaliser")
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch.autograd.set_multithreading_enabled(False)
    values, found = torch.tensor([-0.5, 1.0]), {}
    with Constructors(), Operations():
        theta = values.to(DEVICE).requires_grad_()
        assert refuses(lambda: theta + values, "mixes devices")
        assert refuses(lambda: theta.repeat(99).cpu(), "to the host")
        assert refuses(
            lambda: rs.Product([Normal(theta, 1.0), Normal(values, 1.0)]), "different devices"
        )
        for name, make in zoo.ALL.items():
            found[name] = exercise(make(theta), theta)
        for sampler in others(theta):
            exercise(sampler, theta)
        for posterior, site, mean in posteriors(theta):
            draws, evidence = posterior.sample((2000,))[site], posterior.log_evidence
            estimate = posterior.run(50).expectation(
                lambda d, site=site: (
                    1.0 * d[site].flatten(1).sum(1) if d[site].dim() > 1 else d[site]
                )
            )
            gradient = torch.autograd.grad(evidence + estimate, theta)[0]
            assert all(part.device == DEVICE for part in (draws, evidence, gradient))
            assert abs(draws.held.double().mean() - mean) < 0.06
        for part in (workflow, large_grids, loop):
            part(theta)
    for name, draws in found.items():
        zoo.assert_law(name, values, draws)
    print("all on the device")
