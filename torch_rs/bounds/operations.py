"""torch's operations in terms of the graph's. A new operation is one entry in `OPERATIONS`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_rs.bounds import curves
from torch_rs.bounds.affine import Affine
from torch_rs.bounds.combinations import LogSumExp
from torch_rs.bounds.curves import EXP, SOFTPLUS
from torch_rs.bounds.func_wrappers import wants_gradient
from torch_rs.bounds.lowering import Fixed, Lowering, Varying
from torch_rs.bounds.recording import (
    Constant,
    NoProof,
    Recording,
    Slot,
    Step,
    leaves,
    mapped,
    widened,
)
from torch_rs.bounds.rule import HUGE, Rule
from torch_rs.bounds.simplify import Builder

Operation = Callable[..., Affine]  # of a `Lowering` and the arguments of torch's operation


def lower(
    recording: Recording, build: Builder, x: Affine, args: Sequence[Tensor] = (), elements: int = 1
) -> list[Affine]:
    """The outputs at x. `args` hold the recording's other inputs for all batch elements."""
    to, values = Lowering(build, elements), _of_the_elements(recording, args)
    values[recording.inputs[0]] = Varying(x, recording.inputs[0].shape)

    def value_of(part: Any) -> Any:
        if isinstance(part, Constant):
            tensor = part.tensor if torch.is_grad_enabled() else part.tensor.detach()
            return Fixed(widened(tensor).to(to.device)[None])
        return values[part] if isinstance(part, Slot) else part

    for step in recording.steps:
        if step.results and step.results[0].on_unknown:
            flats = _lowered(to, step, mapped(value_of, step.args), mapped(value_of, step.kwargs))
            values.update(
                {s: Varying(f, s.shape) for s, f in zip(step.results, flats, strict=True)}
            )
    return [to.flat(value, value.shape) for value in map(value_of, recording.outputs)]


def _of_the_elements(recording: Recording, args: Sequence[Tensor]) -> dict[Slot, Any]:
    """The values that depend on an element's arguments alone, which any operation may compute."""
    used = leaves(
        [
            [step[1:3] for step in recording.steps if any(r.on_unknown for r in step.results)],
            recording.outputs,
        ]
    )
    wanted = list(dict.fromkeys(p for p in used if isinstance(p, Slot) and not p.on_unknown))
    if not wanted:
        return {}
    try:
        found = recording.only(wanted).replay_many(args[0].new_zeros(len(args[0])), *args)
    except RuntimeError as error:
        raise NoProof(f"cannot be computed for all batch elements at once ({error})") from None
    return dict(zip(wanted, map(Fixed, found), strict=True))


def _lowered(to: Lowering, step: Step, args: list[Any], kwargs: dict[str, Any]) -> list[Affine]:
    name, to.shape = step.op.overloadpacket.__name__, step.results[0].shape
    if not any(result.shape.numel() for result in step.results):
        return [to.build.constant(to.build.like.new_zeros(1, 0))] * len(step.results)
    if name in _RESHAPES:
        return [args[0].flat]
    if name in _MOVES and not (name == "index_put" and any(args[3:])):
        return to.rearranged(step, args, kwargs, _MOVES[name])
    if name not in OPERATIONS:
        raise NoProof(f"uses the operation {name}, for which we have no rule")
    return [OPERATIONS[name](to, *args, **kwargs)] * len(step.results)


def _entrywise(function: Callable[..., Affine]) -> Operation:
    """For a function of the builder and of flat arguments."""
    return lambda to, *args: function(to.build, *map(to.flat, args))


def _curve(rule: Rule) -> Operation:
    return _entrywise(lambda build, x: build.apply(rule, x))


def _quotient(build: Builder, x: Affine, y: Affine) -> Affine:
    if y.terms:
        return build.product(x, build.power(y, -1.0))
    return x * y.offset.reciprocal().clamp(-HUGE, HUGE)


def _divide(to: Lowering, x: Any, y: Any, rounding_mode: str | None = None) -> Affine:
    if rounding_mode is not None:
        raise NoProof("divides with rounding, for which we have no rule")
    return _quotient(to.build, to.flat(x), to.flat(y))


def _order(strict: bool, sign: int) -> Operation:
    """x > y or x ≥ y, or with a `sign` of -1 the reverse. No value of ours is infinite."""

    def compare(build: Builder, x: Affine, y: Affine) -> Affine:
        x, y = (
            part
            if part.terms
            else Affine(part.offset * (1 + 1e9 * (part.offset.abs() >= HUGE)), {})
            for part in (x, y)
        )
        return build.step((x - y) * sign, curves.POSITIVE if strict else curves.NONNEGATIVE)

    return _entrywise(compare)


def _equal(to: Lowering, x: Any, y: Any) -> Affine:
    return _both(to.build, _order(False, 1)(to, x, y), _order(False, -1)(to, x, y))


def _both(build: Builder, x: Affine, y: Affine) -> Affine:
    return build.product(x, y).pruned()


def _either(build: Builder, x: Affine, y: Affine) -> Affine:
    return -_both(build, -x + 1.0, -y + 1.0) + 1.0


def _count(to: Lowering, x: Any, dims: Any, of_all: bool) -> Affine:
    flat, group = to.grouped(x, dims)
    return to.build.step(flat.summed(group) - (group - 0.5 if of_all else 0.5), curves.POSITIVE)


def _minimum(build: Builder, x: Affine, y: Affine) -> Affine:
    return -build.maximum(-x, -y)


def _clamp(to: Lowering, x: Any, min: Any = None, max: Any = None) -> Affine:
    flat = to.flat(x) if min is None else to.build.maximum(to.flat(x), to.flat(min))
    return flat if max is None else _minimum(to.build, flat, to.flat(max))


def _cast(to: Lowering, x: Any, dtype: torch.dtype | None = None, **_: Any) -> Affine:
    if dtype is None or dtype.is_floating_point:
        return x.flat
    if dtype == torch.bool:
        return -_equal(to, x, 0) + 1.0
    if not to.build.is_nonnegative(x.flat):
        raise NoProof("casts a value that may be negative to an integer")
    return to.build.node(curves.FLOOR, x.flat)


def _sum(to: Lowering, x: Any, dims: Any = None, *_: Any, mean: bool = False, **__: Any) -> Affine:
    if not x.shape.numel():
        return to.flat(0.0)
    flat, group = to.grouped(x, dims)
    return flat.summed(group) * (1 / group) if mean else flat.summed(group)


def _product(to: Lowering, x: Any, dims: Any = None, *_: Any, **__: Any) -> Affine:
    flat, group = to.grouped(x, dims)
    starts = torch.arange(0, flat.size, group, device=to.device)
    total = flat.rows(starts)
    for place in range(1, group):
        total = to.build.product(total, flat.rows(starts + place))
    return total


def _logsumexp(to: Lowering, x: Any, dims: Any, keepdim: bool = False) -> Affine:
    flat, group = to.grouped(x, dims)
    return flat if group == 1 else to.build.node(LogSumExp(group), flat)


def _log_softmax(to: Lowering, x: Any, dim: int, _: bool) -> Affine:
    kept = torch.Size(1 if place == dim % len(x.shape) else n for place, n in enumerate(x.shape))
    return x.flat - to.flat(Varying(_logsumexp(to, x, dim), kept))


def _logaddexp(to: Lowering, x: Any, y: Any) -> Affine:
    pairs = torch.arange(2 * to.flat(x).size, device=to.device).view(2, -1).T.flatten()
    return to.build.node(LogSumExp(2), Affine.cat([to.flat(x), to.flat(y)]).rows(pairs))


def _matmul(to: Lowering, x: Any, y: Any) -> Affine:
    """Of vectors, of matrices or of batches of matrices."""
    inner = x.shape[-1]
    if len(y.shape) == 1:
        factors = to.flat(x, x.shape), to.flat(y, x.shape)
    else:
        shape = (*x.shape[:-1], y.shape[-1], inner)
        factors = (
            to.flat(x, shape, lambda t: t.unsqueeze(-2)),
            to.flat(y, shape, lambda t: t.mT.unsqueeze(-3)),
        )
    return to.build.product(*factors).summed(inner)


def _add_matmul(
    to: Lowering, bias: Any, x: Any, y: Any, beta: float = 1, alpha: float = 1
) -> Affine:
    return to.flat(bias) * beta + _matmul(to, x, y) * alpha


def _cumsum(to: Lowering, x: Any, dim: int, **_: Any) -> Affine:
    length, back = x.shape[dim], dim % len(x.shape) - len(x.shape)
    earlier = (
        torch.ones(1, length, length, device=to.device)
        .tril()
        .view(1, length, *[1] * (-back - 1), length)
    )
    shape = (*x.shape, length)
    terms = to.flat(x, shape, lambda t: t.unsqueeze(-1).transpose(back - 1, -1))
    return to.build.product(terms, to.flat(Fixed(earlier), shape)).summed(length)


def _solve(
    to: Lowering, matrix: Any, x: Any, upper: bool, left: bool = True, unitriangular: bool = False
) -> Affine:
    if isinstance(matrix, Varying) or not left:
        raise NoProof("solves with a matrix that depends on the unknown")
    identity = torch.eye(matrix.shape[-1], dtype=torch.float64, device=to.device)
    inverse = torch.linalg.solve_triangular(
        matrix.values, identity, upper=upper, unitriangular=unitriangular
    )
    rank = len(to.shape)
    inverse = inverse.reshape(len(inverse), *[1] * (rank - len(matrix.shape)), *matrix.shape)
    stretched = Varying(to.flat(x, to.shape), to.shape)
    return _matmul(to, Fixed(inverse.expand(-1, *to.shape[:-1], -1)), stretched)


def _cross_entropy(
    to: Lowering, x: Any, y: Any, weight: Any = None, pos_weight: Any = None, reduction: int = 1
) -> Affine:
    if weight is not None or pos_weight is not None:
        raise NoProof("weights a cross-entropy, for which we have no rule")
    build, u, label = to.build, to.flat(x, x.shape), to.flat(y, x.shape)
    if (
        not label.terms
        and not wants_gradient(label.offset)
        and (label.offset.square() == label.offset).all()
    ):
        loss = build.node(SOFTPLUS, u * (1 - 2 * label.offset))
    else:
        loss = build.product(label, build.node(SOFTPLUS, -u)) + build.product(
            -label + 1.0, build.node(SOFTPLUS, u)
        )
    return _sum(to, Varying(loss, x.shape), mean=reduction == 1) if reduction else loss


def _softplus(to: Lowering, x: Any, beta: float = 1, threshold: float = 20) -> Affine:
    return to.build.node(SOFTPLUS, x.flat * beta) * (1 / beta)


def _logit(to: Lowering, x: Any, eps: float | None = None) -> Affine:
    flat = x.flat if eps is None else _clamp(to, x, eps, 1 - eps)
    return to.build.log(flat) - to.build.log1p(-flat)


def _norm(to: Lowering, x: Any, order: float = 2, dims: Any = None, *_: Any, **__: Any) -> Affine:
    if not 1 <= order < math.inf:
        raise NoProof(f"takes a norm of order {order}, for which we have no rule")
    flat, group = to.grouped(x, dims)
    return to.build.power(to.build.power(to.build.abs(flat), order).summed(group), 1 / order)


def _remainder(build: Builder, x: Affine, y: Affine) -> Affine:
    return x - build.product(y, build.node(curves.FLOOR, _quotient(build, x, y)))


def _flipped(operation: Operation) -> Operation:
    return lambda *args: -operation(*args) + 1.0


# These keep the order of the entries, and the others move those of the arguments at some places.
_RESHAPES = {"view", "_unsafe_view", "reshape", "squeeze", "unsqueeze", "clone", "alias", "detach"}
_RESHAPES |= {"contiguous", "lift_fresh", "nan_to_num"}
_MOVES: dict[str, Sequence[int]] = {
    **dict.fromkeys(("expand", "permute", "transpose", "t", "select", "slice", "diagonal"), (0,)),
    **dict.fromkeys(
        ("index", "index_select", "gather", "take", "masked_select", "embedding"), (0,)
    ),
    **dict.fromkeys(("cat", "stack", "split", "split_with_sizes", "unbind", "unfold"), (0,)),
    **dict.fromkeys(("flip", "roll", "repeat"), (0,)),
    **dict.fromkeys(("index_put", "masked_scatter"), (0, 2)),
}

OPERATIONS: dict[str, Operation] = {
    "add": lambda to, x, y, alpha=1: to.flat(x) + to.flat(y) * alpha,
    "sub": lambda to, x, y, alpha=1: to.flat(x) - to.flat(y) * alpha,
    "rsub": lambda to, x, y, alpha=1: to.flat(y) - to.flat(x) * alpha,
    "neg": lambda to, x: -x.flat,
    "mul": _entrywise(Builder.product),
    "div": _divide,
    "addcmul": lambda to, z, x, y, value=1: (
        to.flat(z) + to.build.product(to.flat(x), to.flat(y)) * value
    ),
    "addcdiv": lambda to, z, x, y, value=1: to.flat(z) + _divide(to, x, y) * value,
    "remainder": _entrywise(_remainder),
    "pow": _entrywise(Builder.raised),
    "reciprocal": lambda to, x: to.build.power(x.flat, -1.0),
    "sqrt": lambda to, x: to.build.power(x.flat, 0.5),
    "rsqrt": lambda to, x: to.build.power(x.flat, -0.5),
    **dict.fromkeys(("mm", "mv", "bmm", "dot"), _matmul),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_matmul),
    "linalg_solve_triangular": _solve,
    "linalg_vector_norm": _norm,
    "sum": _sum,
    "mean": lambda *args, **kwargs: _sum(*args, mean=True, **kwargs),
    "prod": _product,
    "cumsum": _cumsum,
    "exp": _curve(EXP),
    "expm1": _curve(curves.EXPM1),
    "log": _curve(curves.LOG),
    "log2": lambda to, x: to.build.log(x.flat) * (1 / math.log(2)),
    "log10": lambda to, x: to.build.log(x.flat) * (1 / math.log(10)),
    "log1p": _curve(curves.LOG1P),
    "xlogy": _entrywise(lambda build, x, y: build.product(x, build.log(y))),
    "special_xlog1py": _entrywise(lambda build, x, y: build.product(x, build.log1p(y))),
    "abs": _curve(curves.ABS),
    "sigmoid": _curve(curves.SIGMOID),
    "logit": _logit,
    "softplus": _softplus,
    "log_sigmoid_forward": lambda to, x: -to.build.node(SOFTPLUS, -x.flat),
    "binary_cross_entropy_with_logits": _cross_entropy,
    "tanh": _curve(curves.TANH),
    "atanh": lambda to, x: (to.build.log1p(x.flat) - to.build.log1p(-x.flat)) * 0.5,
    "cosh": lambda to, x: (to.build.node(EXP, x.flat) + to.build.node(EXP, -x.flat)) * 0.5,
    "atan": _curve(curves.ATAN),
    "lgamma": _curve(curves.LGAMMA),
    "erf": _curve(curves.ERF),
    "erfc": _curve(curves.ERFC),
    "special_log_ndtr": _curve(curves.LOG_NDTR),
    "i0": lambda to, x: to.build.node(EXP, to.build.node(curves.LOG_BESSEL, x.flat)),
    "special_i0e": lambda to, x: to.build.node(
        EXP, to.build.node(curves.LOG_BESSEL, x.flat) - to.build.abs(x.flat)
    ),
    "sin": _curve(curves.SIN),
    "cos": _curve(curves.COS),
    "floor": _curve(curves.FLOOR),
    "ceil": lambda to, x: -to.build.node(curves.FLOOR, -x.flat),
    "sign": lambda to, x: _order(True, 1)(to, x, 0) - _order(True, -1)(to, x, 0),
    "logaddexp": _logaddexp,
    "logsumexp": _logsumexp,
    "_log_softmax": _log_softmax,
    "_softmax": lambda to, *args: to.build.node(EXP, _log_softmax(to, *args)),
    "maximum": _entrywise(Builder.maximum),
    "minimum": _entrywise(_minimum),
    "relu": lambda to, x: _clamp(to, x, 0.0),
    **dict.fromkeys(("clamp", "clamp_min", "hardtanh"), _clamp),
    "clamp_max": lambda to, x, most: _clamp(to, x, None, most),
    "where": _entrywise(Builder.select),
    "masked_fill": _entrywise(lambda build, x, mask, value: build.select(mask, value, x)),
    "gt": _order(True, 1),
    "ge": _order(False, 1),
    "lt": _order(True, -1),
    "le": _order(False, -1),
    "eq": _equal,
    "ne": _flipped(_equal),
    **dict.fromkeys(("isnan", "isinf", "isneginf", "isposinf"), lambda to, x: to.flat(0.0)),
    **dict.fromkeys(("bitwise_and", "logical_and"), _entrywise(_both)),
    **dict.fromkeys(("bitwise_or", "logical_or"), _entrywise(_either)),
    **dict.fromkeys(("bitwise_not", "logical_not"), lambda to, x: -x.flat + 1.0),
    "all": lambda to, x, dims=None, *_: _count(to, x, dims, of_all=True),
    "any": lambda to, x, dims=None, *_: _count(to, x, dims, of_all=False),
    "_to_copy": _cast,
    **dict.fromkeys(("copy", "fill"), lambda to, _, x, *rest: to.flat(x)),
    "zero": lambda to, _: to.flat(0.0),
}
