"""Each entry of our tables against torch, on the samples of torch's own `OpInfo` database.

They bring the optional arguments and the dtypes. We add infinities, NaN, and points on and next
to the jumps.
"""

import math
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import cache

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_unflatten

from torch_rs.program.builder import Builder
from torch_rs.program.lowering import lower
from torch_rs.program.operations import MOVES, OPERATIONS, RESHAPES
from torch_rs.program.rules.literal import CAPPED, LITERAL
from torch_rs.recording.recorder import record
from torch_rs.recording.recording import NoProof, leaves

aten = torch.ops.aten
ENTRIES = sorted({*OPERATIONS, *LITERAL, *MOVES, *RESHAPES} - {"linalg_cholesky_ex.default"})
DTYPES = (torch.float64, torch.float32, torch.int64, torch.uint8, torch.bool)
PLACES = [0.0, 1.0, -1.0, 0.5, 2.0, -2.5, 0.3, 3.0, 20.0]
PLAIN = [
    *PLACES,
    *(math.nextafter(place, way) for place in PLACES[1:] for way in (-math.inf, math.inf)),
    *(1e-30, -1e-30, 1e-8, 0.999, 7.3, -7.3, 60.0, -60.0),
]
EXTREME = [math.inf, -math.inf, math.nan, 1e30, -1e30, 800.0, -800.0]
CURVES = {"atanh", "cosh", "logaddexp", "sigmoid", "softplus", "pow", "logit", "rsqrt", "i0"}
OTHER_NAMES = {"to", "float", "long", "bool", "__getitem__", "__rsub__", "__rpow__", "log_softmax"}
OTHER_NAMES |= {"softmax", "logsigmoid", "vector_norm", "solve_triangular", "reshape", "zero_"}
OTHER_NAMES |= {"log_ndtr", "i0e", "xlog1py", "split_with_sizes"}


def overload(key):
    name, own = key.split(".")
    return getattr(getattr(aten, name), own)


class Harvest(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.cases = defaultdict(dict)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.add(func.__name__, args, kwargs or {})
        return result

    def add(self, key, args, kwargs):
        if key not in ENTRIES:
            return
        if torch.Tag.pointwise in overload(key).tags and len(args) == 1:
            args = (args[0].flatten()[:12],) if args[0].numel() > 12 else args
        parts = list(leaves([args, kwargs]))
        tensors = [part for part in parts if isinstance(part, torch.Tensor)]
        if all(t.numel() <= 130 and t.layout == torch.strided for t in tensors):
            kinds = [
                (p.dtype, min(p.dim(), 2), not p.numel()) if torch.is_tensor(p) else p
                for p in parts
            ]
            self.cases[key].setdefault(repr([kinds, *kwargs]), (args, kwargs))


@cache
def cases():
    with warnings.catch_warnings(action="ignore"):
        from torch.testing._internal.common_methods_invocations import op_db

        names, harvest = {key.split(".")[0] for key in ENTRIES} | OTHER_NAMES, Harvest()
        for info in op_db:
            if info.name.split(".")[-1] in names and "masked." not in info.name:
                for dtype in set(DTYPES) & info.supported_dtypes("cpu"):
                    for sample in info.sample_inputs_func(info, "cpu", dtype, False):
                        with harvest:
                            info.op(sample.input, *sample.args, **sample.kwargs)
    for key, args, kwargs in derived(harvest.cases):
        harvest.add(key, args, kwargs)
    return harvest.cases


def derived(found):
    """The overloads that Python does not reach directly, and operands of two dtypes."""
    for key in ENTRIES:
        name, own = key.split(".")
        mode = "_mode" * own.endswith("_mode")
        twin = f"{name}.Tensor_Tensor" if name == "pow" else f"{name}.Tensor{mode}"
        samples = [c for c in found.get(twin, {}).values() if len(c[0]) == 2 and c[0][0].numel()]
        for (x, y), kwargs in samples[:: len(samples) // 12 + 1]:
            if "Scalar" in own:
                first = own in ("Scalar_Self",) or key == "pow.Scalar"
                for number in (2, 0.3, -1, 0, True):
                    yield key, (number, x) if first else (x, number), kwargs
            elif key == twin and torch.is_tensor(y):
                for dtype in DTYPES:
                    yield key, (x, y.to(dtype)), kwargs
                    yield key, (x, y.flatten()[:1].sum().to(dtype)), kwargs
    for dtype in DTYPES:
        x = (5 * torch.rand(2, 3)).floor().to(dtype)
        for key in ("alias", "detach", "lift_fresh", "zero", "relu", "sgn"):
            yield f"{key}.default", (x,), {}
        for ends in ((), (0,), (0, 1), (-2, 3)):
            yield "hardtanh.default", (x, *ends), {}
        yield "clamp.Tensor", (x, x.flip(0), x.flip(1)), {}
        yield "flip.default", (x, [1]), {}
        yield "baddbmm.default", (x[None, :, :2], x[None], x.T[None]), {"beta": 2, "alpha": 3}
        yield "bmm.default", (x[None], x.T[None]), {}
        yield "softplus.default", (x,), {}
        for name in ("clamp_min", "clamp_max"):
            yield f"{name}.default", (x, 1), {}
        yield from (("fill.Scalar", (x, 2), {}), ("_unsafe_view.default", (x, [6]), {}))
        yield from (("clamp.default", (x, 2, 0.5), {}), ("softplus.default", (x, -2.0, 1), {}))
        yield from ((f"{name}.dims", (x, [1]), {}) for name in ("all", "any"))
        yield "squeeze.dims", (x[None], [0]), {}


def variants(operand, extreme):
    """The sample's own values, and others in their place."""
    yield operand
    pool = torch.tensor(PLAIN + EXTREME * 2 * extreme, dtype=torch.float64)
    if not operand.is_floating_point():
        pool = torch.tensor([0, 1, 2, 3, -1, -2, 7, 200, 255])
    for _ in range(max(2, min(12, 60 // max(operand.numel(), 1)))):
        yield pool[torch.randint(len(pool), operand.shape)].to(operand.dtype)


def as_unknown(operand):
    """A finite vector from which `rebuilt` makes the operand, with its infinities and NaN."""
    flat = operand.flatten().double()
    return torch.cat([flat.nan_to_num(0.0, 1.0, -1.0), flat.isfinite().double()])


def rebuilt(x, like, literal):
    values, divisors = x.chunk(2)
    return (values / divisors if literal else values).to(like.dtype).reshape(like.shape)


def compare(key, args, kwargs, place, literal):
    """With the operand at `place` as the unknown. Returns whether the entry took the case."""
    parts, structure = tree_flatten((args, kwargs))
    operand = parts[place]

    def call(value):
        own_args, own_kwargs = tree_unflatten(
            [*parts[:place], value, *parts[place + 1 :]], structure
        )
        return leaves(overload(key)(*own_args, **own_kwargs))[0]

    wild = literal and operand.is_floating_point() and key in LITERAL
    try:
        call(operand)
    except (RuntimeError, IndexError):  # torch takes no such dtypes
        return False
    box = torch.full((1, 2 * operand.numel()), 1e30, dtype=torch.float64)
    build = Builder(-box, box)
    try:
        recording = record(lambda x: call(rebuilt(x, operand, wild)), [as_unknown(operand)])
        program = build.program(lower(replace(recording, literal=literal), build, build.unknown)[0])
    except NoProof:
        return False
    for value in variants(operand, wild):
        if value.dtype == torch.int64 and not value.double().long().equal(value):
            continue  # the unknown is a float64, which has no such integer
        try:
            expected = call(value)
        except RuntimeError:  # an integer division by zero, say
            continue
        x = as_unknown(value)[None]
        values = program._forward(x)[0]
        found = (program.output.literally_at if literal else program.output.at)(values)[0]
        narrow = torch.float32 in [
            part.dtype for part in (*parts, expected) if torch.is_tensor(part)
        ]
        expected = expected.flatten().double()
        if not expected.numel():
            return False
        at = int(
            (found - expected).nan_to_num(1e300).abs().masked_fill(found == expected, 0).argmax()
        )
        context = f"{found[at]} for {expected[at]}, at {value.flatten()[:9]} in {place} of {parts}"
        if literal and key in LITERAL:
            # torch's vector and scalar kernels may differ in the last digit of a curve.
            exact = key.split(".")[0] not in CURVES and "alpha" not in kwargs
            digit = 0 if exact else 4e-7 if narrow else 1e-15
            assert found.isclose(expected, digit, digit, equal_nan=True).all(), context
            assert_in_range(program, x, found, digit, context)
            continue
        known = expected.isfinite() & ~(found.isnan() & (expected.isnan().any() | ("gamma" in key)))
        size = max(
            [
                1,
                *(
                    p.double().abs().max()
                    for p in (*parts, value)
                    if torch.is_tensor(p) and p.numel()
                ),
            ]
        )
        slack = (1e-5 if narrow else 1e-9) * (expected.abs() + size)
        assert ((found - expected).abs() <= slack)[known].all(), context
    return True


def assert_in_range(program, x, found, digit, context):
    half, room = x.shape[1] // 2, (digit * (1 + found.abs())).nan_to_num(0.0, 0.0)
    for reach in (0.0, 1e-3, 2.0, 1e9):
        below, above = reach * torch.rand(2, *x.shape, dtype=x.dtype)
        below[:, half:] = above[:, half:] = 0
        low, high = program.intervals(x - below, x + above).of(program.output, CAPPED)
        anything = low.isnan() | high.isnan()
        inside = torch.where(
            found.isnan(), low > high, (low <= found + room) & (found - room <= high)
        )
        assert (anything | inside).all(), f"{context}: {low[0, :9]} to {high[0, :9]}, {reach}"
        assert reach or not (anything & ~found.isnan()).any(), context


@pytest.mark.filterwarnings("ignore::UserWarning")  # of torch, about the samples
@pytest.mark.parametrize("key", ENTRIES)
def test_each_entry(key, request):
    samples = list(cases()[key].values())
    step = 1 if request.config.getoption("--full-sweep") else len(samples) // 10 + 1
    taken = set()
    for number, (args, kwargs) in enumerate(samples):
        parts = tree_flatten((args, kwargs))[0]
        places = [
            place for place, part in enumerate(parts) if torch.is_tensor(part) and part.numel()
        ]
        forms = [False] * (key in OPERATIONS) + [True] * (key in LITERAL or key not in OPERATIONS)
        forms += [True] * (key in OPERATIONS and key not in LITERAL and OPERATIONS[key].total)
        if number % step == 0 or taken != set(forms):
            for place in places[:3]:
                taken |= {form for form in forms if compare(key, args, kwargs, place, form)}
    assert samples, "this entry has no sample"
    assert taken == set(forms), "this entry took none of its samples"


@pytest.mark.parametrize("upper", [False, True])
def test_the_root_of_a_multiple_of_a_matrix(upper):
    """No general sample fits the entry of `cholesky`, nor that of a solve with its result."""
    matrix = torch.randn(2, 3, 5, dtype=torch.float64)
    matrix, box = matrix @ matrix.mT, torch.full((1, 4), 9.0, dtype=torch.float64)

    def lowered(covariance):
        def function(x):
            root = torch.linalg.cholesky(covariance(x[0]), upper=upper)
            return root + torch.linalg.solve_triangular(root, x[1:, None], upper=upper)

        build, x = Builder(-box, box), torch.rand(4, dtype=torch.float64)
        program = build.program(lower(record(function, [x]), build, build.unknown)[0])
        torch.testing.assert_close(program.values(-x[None])[0], function(-x).flatten())

    lowered(lambda s: s.exp() * matrix)
    for covariance in (
        lambda s: s * matrix,
        lambda s: s.exp() * matrix + torch.eye(3),
        lambda s: (s * torch.tensor([1.0, 2.0])).exp()[:, None, None] * matrix,
    ):
        with pytest.raises(NoProof, match="cholesky"):
            lowered(covariance)
