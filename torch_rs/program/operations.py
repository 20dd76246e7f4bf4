"""torch's operations as formulas on the reals. A new operation is one entry in `OPERATIONS`.

An entry is for one overload, and gets all of its arguments with their defaults. It holds where the
result is a real float and its `when` is true. Any other use has no proof.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_rs.engine.magnitudes import HUGE
from torch_rs.program.affine import Affine, is_zero
from torch_rs.program.builder import Builder
from torch_rs.program.operands import Fixed, Lowering, Varying
from torch_rs.program.rules import curves
from torch_rs.program.rules.combinations import LogSumExp
from torch_rs.program.rules.curves import EXP, SOFTPLUS, SOFTPLUS_THRESHOLD
from torch_rs.program.rules.literal import CAPPED, LITERAL, each
from torch_rs.program.rules.rule import Rule
from torch_rs.recording.func_wrappers import wants_gradient
from torch_rs.recording.recording import NoProof, aten

Operation = Callable[..., Affine]  # of a `Lowering` and the arguments of torch's operation
Applies = Callable[[Any], bool]  # of those arguments by name, and of the dtype of the `result`


class Entry(NamedTuple):
    lower: Operation | Callable[..., list[Affine]]  # a list if its results differ
    when: Applies = lambda arguments: True
    guards: Applies | None = None  # whether it has a jump, and asks `.literal`
    total: bool = False  # whether finite operands give no NaN, so that it may also feed a jump


def _entrywise(function: Callable[..., Affine]) -> Entry:
    """For a function of the builder and of flat arguments."""
    return Entry(lambda to, *args: function(to.build, *map(to.flat, args)))


def _curve(rule: Rule) -> Entry:
    return _entrywise(lambda build, x: build.apply(rule, x))


def _jump(to: Lowering, op: Any, *args: Any) -> Affine:
    """An entry of `LITERAL`, inside a formula."""
    operands = [getattr(arg, "literal", None) or arg for arg in args]
    return to.twin(literal=True).literally(op, LITERAL[op.__name__], operands, {})


def _quotient(build: Builder, x: Affine, y: Affine) -> Affine:
    if y.terms:
        return build.product(x, build.power(y, -1.0))
    return x * y.offset.reciprocal().clamp(-HUGE, HUGE)


def _divide(to: Lowering, x: Any, y: Any, rounding_mode: None = None) -> Affine:
    return _quotient(to.build, to.flat(x), to.flat(y))


def _count(to: Lowering, x: Any, dims: Any, of_all: bool) -> Affine:
    flat, group = to.grouped(x, dims)
    total = Varying(flat.summed(group), to.shape)
    return _jump(to, aten.gt.Scalar, total, group - 0.5 if of_all else 0.5)


def _minimum(build: Builder, x: Affine, y: Affine) -> Affine:
    return -build.maximum(-x, -y)


def _clamp(to: Lowering, x: Any, min: Any = None, max: Any = None) -> Affine:
    flat = to.flat(x) if min is None else to.build.maximum(to.flat(x), to.flat(min))
    return flat if max is None else _minimum(to.build, flat, to.flat(max))


def _sum(to: Lowering, x: Any, dims: Any = None) -> Affine:
    if not x.shape.numel():
        return to.flat(0.0)
    flat, group = to.grouped(x, dims)
    return flat.summed(group)


def _mean(to: Lowering, x: Any, dims: Any = None) -> Affine:
    flat, group = to.grouped(x, dims)
    if to.is_literal:  # a mean of integers is often a tie, so divide as torch does
        total = Varying(flat.summed(group), to.shape)
        return _jump(to, aten.div.Scalar, total, group)
    return flat.summed(group) * (1 / group)


def _folded(to: Lowering, x: Any, dims: Any, pair: Callable[..., Affine]) -> Affine:
    flat, group = to.grouped(x, dims)
    starts = torch.arange(0, flat.size, group, device=to.device)
    total = flat.rows(starts)
    for place in range(1, group):
        total = pair(to.build, total, flat.rows(starts + place))
    return total


def _logsumexp(to: Lowering, x: Any, dims: Any, keepdim: bool = False) -> Affine:
    flat, group = to.grouped(x, dims)
    return flat if group == 1 else to.build.node(LogSumExp(group), flat)


def _log_softmax(to: Lowering, x: Any, dim: int, _: bool) -> Affine:
    dim %= max(len(x.shape), 1)
    kept = torch.Size(1 if place == dim else n for place, n in enumerate(x.shape))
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


def _add_matmul(to: Lowering, bias: Any, x: Any, y: Any, beta: float, alpha: float) -> Affine:
    return to.flat(bias if beta else 0.0) * beta + _matmul(to, x, y) * alpha


def _cumsum(to: Lowering, x: Any, dim: int, dtype: Any) -> Affine:
    if not x.shape:
        return x.flat
    length, back = x.shape[dim], dim % len(x.shape) - len(x.shape)
    earlier = (
        torch.ones(1, length, length, device=to.device)
        .tril()
        .view(1, length, *[1] * (-back - 1), length)
    )
    shape = (*x.shape, length)
    terms = to.flat(x, shape, lambda t: t.unsqueeze(-1).transpose(back - 1, -1))
    return to.build.product(terms, to.flat(Fixed(earlier), shape)).summed(length)


def _multiple_of_constant(to: Lowering, matrix: Varying) -> tuple[Affine, Fixed] | None:
    """A number that is not negative and a constant matrix, if they make up this one."""
    found = matrix.flat.monomial()
    if found is None or not is_zero(matrix.flat.offset):
        return None
    number, weights, columns = found
    if len(column := columns[(weights != 0).any(0)].unique()) != 1:
        return None
    size = Affine.of_node(number, matrix.flat.terms[number].width, to.build.like).rows(column)
    constant = Fixed(weights.reshape(-1, *matrix.shape))
    return (size, constant) if to.build.is_nonnegative(size) else None


def _cholesky(to: Lowering, matrix: Varying, upper: bool, check_errors: bool) -> list[Affine]:
    if parts := _multiple_of_constant(to, matrix):
        root, failed = torch.linalg.cholesky_ex(parts[1].values, upper=upper)
        if not failed.any():
            scaled = to.build.product(to.build.power(parts[0], 0.5), to.flat(Fixed(root)))
            return [scaled, to.flat(0.0, matrix.shape[:-2])]
    raise NoProof("uses the operation cholesky on a matrix whose shape depends on the unknown")


def _solve(
    to: Lowering, matrix: Any, x: Any, upper: bool, left: bool, unitriangular: bool
) -> Affine:
    def inverted(values: Tensor) -> Tensor:
        identity = torch.eye(matrix.shape[-1], dtype=torch.float64, device=to.device)
        return torch.linalg.solve_triangular(
            values, identity, upper=upper, unitriangular=unitriangular
        )

    shape, stretched = (*to.shape[:-1], matrix.shape[-1]), Varying(to.flat(x, to.shape), to.shape)
    if isinstance(matrix, Fixed):
        inverse = inverted(matrix.values)
        inverse = inverse.reshape(
            len(inverse), *[1] * (len(shape) - len(matrix.shape)), *matrix.shape
        )
        return _matmul(to, Fixed(inverse.expand(-1, *shape)), stretched)
    if not unitriangular and (parts := _multiple_of_constant(to, matrix)):
        solved = _solve(to, parts[1], x, upper, left, unitriangular)
        return to.build.product(solved, to.build.power(parts[0], -1.0))
    flaw = "solves with a matrix that depends on the unknown"
    if not isinstance(x, Varying):
        raise NoProof(flaw)
    # So that the result is still seen to be linear in x.
    varying = Varying(to.opaque(inverted, [matrix], matrix.shape, flaw, True), matrix.shape)
    return _matmul(to, Varying(to.flat(varying, shape), torch.Size(shape)), stretched)


def _cross_entropy(
    to: Lowering, x: Any, y: Any, weight: None, pos_weight: None, reduction: int
) -> Affine:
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
    return (_mean if reduction == 1 else _sum)(to, Varying(loss, x.shape)) if reduction else loss


def _softplus(to: Lowering, x: Any, beta: float, threshold: float) -> Affine:
    smooth = to.build.node(SOFTPLUS, x.flat * beta) * (1 / beta)
    if threshold >= SOFTPLUS_THRESHOLD:
        return smooth
    scaled = Varying(_jump(to, aten.mul.Scalar, x, beta), x.shape, x.dtype)
    return to.build.select(_jump(to, aten.gt.Scalar, scaled, threshold), x.flat, smooth)


def _logit(to: Lowering, x: Any, eps: float | None) -> Affine:
    flat = x.flat if eps is None else _clamp(to, x, eps, 1 - eps)
    return to.build.log(flat) - to.build.log1p(-flat)


def _norm(to: Lowering, x: Any, order: float, dims: Any, keepdim: bool, dtype: Any) -> Affine:
    flat, group = to.grouped(x, dims)
    return to.build.power(to.build.power(to.build.abs(flat), order).summed(group), 1 / order)


def _remainder(to: Lowering, x: Any, y: Any) -> Affine:
    turns = _jump(to, aten.floor_divide.default, x, y)
    return to.flat(x) - to.build.product(to.flat(y), to.build.literal(CAPPED, turns))


def _nan_to_num(to: Lowering, x: Any, nan: Any, posinf: Any, neginf: Any) -> Affine:
    """By default an infinity becomes the largest float, which to a formula is the same."""
    flat = x.flat
    for test, given in (
        (aten.isposinf.default, posinf),
        (aten.isneginf.default, neginf),
        (aten.isnan.default, nan or 0.0),
    ):
        if given is not None:
            flat = to.build.select(_jump(to, test, x), to.flat(given), flat)
    return flat


def _times_log(log: Callable[[Builder, Affine], Affine]) -> Entry:
    """It is 0 where the first operand is, also if the logarithm is NaN."""

    def lower(build: Builder, x: Affine, y: Affine) -> Affine:
        logs = log(build, y)
        if not (x.terms or wants_gradient(x.offset) or x.offset.all() or _is_defined(build, logs)):
            logs = build.masked(logs, x.offset != 0)
        return build.product(x, logs)

    return _entrywise(lower)


def _is_defined(build: Builder, x: Affine) -> bool:
    """Whether no logarithm in x has an operand that may be negative."""
    nodes = (build.nodes[number] for number in x.terms if number in build.nodes)
    shifts = {curves.LOG: 0.0, curves.LOG1P: 1.0}
    return all(build.is_nonnegative(a[0] + shifts[rule]) for rule, a in nodes if rule in shifts)


def _adds_numbers(arguments: Any) -> bool:
    """A sum into integers rounds each term, and one into fewer than 64 bits may overflow."""
    counts = arguments.result == torch.int64 and not arguments.self.dtype.is_floating_point
    return arguments.result.is_floating_point or counts


def _has_numbers(arguments: Any) -> bool:
    return arguments.result.is_floating_point or arguments.result == torch.int64


def _of_booleans(arguments: Any) -> bool:
    return arguments.self.dtype == torch.bool and getattr(arguments, "dim", None) != []


def _reductions(
    name: str, overloads: str, lower: Callable[..., Affine], when: Applies = _adds_numbers
) -> dict[str, Entry]:
    """The default overload is over all dimensions, and the others are over given ones."""
    whole = Entry(lambda to, x, dtype=None: lower(to, x, None), when, total=True)
    along = Entry(lambda to, x, dims, keep, dtype=None: lower(to, x, dims), when, total=True)
    return {f"{name}.{own}": whole if own == "default" else along for own in overloads.split()}


def _always(arguments: Any) -> bool:
    return True


# These keep the order of the entries. The others move those of the arguments at some places, and
# torch's own operation on their numbers tells where to.
RESHAPES = {
    *each("view _unsafe_view unsqueeze clone alias detach lift_fresh", None),
    *each("squeeze", None, "default dim dims"),
}
MOVES: dict[str, Sequence[int]] = {
    **each("expand permute t diagonal index_select gather take masked_select embedding", (0,)),
    **each("cat stack split_with_sizes unfold flip roll repeat", (0,)),
    **each("transpose select unbind", (0,), "int"),
    **each("slice index split", (0,), "Tensor"),
    **each("index_put masked_scatter", (0, 2)),
}

_BOTH = "Tensor Scalar"
OPERATIONS: dict[str, Entry] = {
    **each("add", Entry(lambda to, x, y, alpha: to.flat(x) + to.flat(y) * alpha), _BOTH),
    **each("sub", Entry(lambda to, x, y, alpha: to.flat(x) - to.flat(y) * alpha), _BOTH),
    **each("rsub", Entry(lambda to, x, y, alpha: to.flat(y) - to.flat(x) * alpha), _BOTH),
    **each("mul", _entrywise(Builder.product), _BOTH),
    **each("div", Entry(_divide), "Tensor Scalar Tensor_mode Scalar_mode"),
    **each("remainder", Entry(_remainder, guards=_always), _BOTH),
    **each("pow", _entrywise(Builder.raised), "Tensor_Scalar Tensor_Tensor Scalar"),
    **each("xlogy", _times_log(Builder.log), "Tensor Scalar_Self"),
    "xlogy.Scalar_Other": _times_log(Builder.log)._replace(when=lambda a: a.other >= 0),
    **each("mm mv bmm dot", Entry(_matmul, _has_numbers, total=True)),
    **each(
        "addmm addmv baddbmm", Entry(_add_matmul, lambda a: a.result.is_floating_point, total=True)
    ),
    **_reductions("sum", "default dim_IntList", _sum),
    **_reductions("mean", "default dim", _mean),
    **_reductions("prod", "default dim_int", partial(_folded, pair=Builder.product)),
    **_reductions("all", "default dim dims", partial(_count, of_all=True), _of_booleans),
    **_reductions("any", "default dim dims", partial(_count, of_all=False), _of_booleans),
    **each("clamp", Entry(_clamp), "default Tensor"),
    **each("clamp_min", Entry(_clamp), "default Tensor"),
    **each("clamp_max", Entry(lambda to, x, most: _clamp(to, x, None, most)), "default Tensor"),
    **each("masked_fill", _entrywise(lambda build, x, mask, y: build.select(mask, y, x)), _BOTH),
    "where.self": _entrywise(Builder.select),
    "fill.Scalar": Entry(lambda to, _, value: to.flat(value), total=True),
}
OPERATIONS |= {
    f"{name}.default": entry
    for name, entry in {
        "neg": Entry(lambda to, x: -x.flat),
        "addcmul": Entry(
            lambda to, z, x, y, value: to.flat(z) + to.build.product(to.flat(x), to.flat(y)) * value
        ),
        "addcdiv": Entry(lambda to, z, x, y, value: to.flat(z) + _divide(to, x, y) * value),
        "reciprocal": Entry(lambda to, x: to.build.power(x.flat, -1.0)),
        "sqrt": Entry(lambda to, x: to.build.power(x.flat, 0.5)),
        "rsqrt": Entry(lambda to, x: to.build.power(x.flat, -0.5)),
        "linalg_solve_triangular": Entry(_solve, lambda a: a.left, total=True),
        "linalg_cholesky_ex": Entry(_cholesky),
        "linalg_vector_norm": Entry(_norm, lambda a: 1 <= a.ord < math.inf, total=True),
        "cumsum": Entry(_cumsum, _adds_numbers, total=True),
        "amax": Entry(lambda to, x, dims, keep: _folded(to, x, dims, Builder.maximum), total=True),
        "amin": Entry(lambda to, x, dims, keep: _folded(to, x, dims, _minimum), total=True),
        "exp": _curve(EXP),
        "expm1": _curve(curves.EXPM1),
        "log": _curve(curves.LOG),
        "log2": Entry(lambda to, x: to.build.log(x.flat) * (1 / math.log(2))),
        "log10": Entry(lambda to, x: to.build.log(x.flat) * (1 / math.log(10))),
        "log1p": _curve(curves.LOG1P),
        "special_xlog1py": _times_log(Builder.log1p),
        "abs": _curve(curves.ABS),
        "sigmoid": _curve(curves.SIGMOID),
        "logit": Entry(_logit, LITERAL["logit.default"].when),
        "softplus": Entry(
            _softplus, lambda a: a.beta != 0, guards=lambda a: a.threshold < SOFTPLUS_THRESHOLD
        ),
        "log_sigmoid_forward": Entry(lambda to, x: -to.build.node(SOFTPLUS, -x.flat)),
        "binary_cross_entropy_with_logits": Entry(
            _cross_entropy, lambda a: a.weight is None and a.pos_weight is None, total=True
        ),
        "tanh": _curve(curves.TANH),
        "atanh": Entry(lambda to, x: (to.build.log1p(x.flat) - to.build.log1p(-x.flat)) * 0.5),
        "cosh": Entry(
            lambda to, x: (to.build.node(EXP, x.flat) + to.build.node(EXP, -x.flat)) * 0.5
        ),
        "atan": _curve(curves.ATAN),
        "lgamma": _curve(curves.LGAMMA),
        "erf": _curve(curves.ERF),
        "erfc": _curve(curves.ERFC),
        "special_log_ndtr": _curve(curves.LOG_NDTR),
        "i0": Entry(lambda to, x: to.build.node(EXP, to.build.node(curves.LOG_BESSEL, x.flat))),
        "special_i0e": _entrywise(
            lambda build, x: build.node(EXP, build.node(curves.LOG_BESSEL, x) - build.abs(x))
        ),
        "sin": _curve(curves.SIN),
        "cos": _curve(curves.COS),
        "logaddexp": Entry(_logaddexp),
        "logsumexp": Entry(_logsumexp, total=True),
        "_log_softmax": Entry(_log_softmax, total=True),
        "_softmax": Entry(lambda to, *a: to.build.node(EXP, _log_softmax(to, *a)), total=True),
        "maximum": _entrywise(Builder.maximum),
        "minimum": _entrywise(_minimum),
        "relu": Entry(lambda to, x: _clamp(to, x, 0.0)),
        "hardtanh": Entry(_clamp),
        "nan_to_num": Entry(_nan_to_num, guards=_always),
        "_to_copy": Entry(lambda to, x, *dtype_and_place: x.flat),
        "zero": Entry(lambda to, _: to.flat(0.0), total=True),
    }.items()
}
