"""Arithmetic on lanes. Plain numbers mix in freely, and take the lanes' precision."""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, type_callable

from nafdm_torch.kernels.simd.lane_types import (
    LANES,
    MASK,
    WIDTH,
    ComplexLanes,
    MaskLanes,
    RealLanes,
    common,
    join,
    parts,
    splat,
)

# Fused multiply-adds only: reordering sums would tie the results to the compiler's mood.
FUSE = ("contract",)
Vectors = list[Any]


def _lowering(emit: Callable[..., Vectors]) -> Callable[..., Any]:
    """Turn a rule on LLVM vectors into a Numba code generator."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalar = next(kind.scalar for kind in signature.args if isinstance(kind, LANES))
        operands = [
            value if kind == MASK else parts(context, builder, value, kind, scalar)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return join(builder, emit(builder, *operands))

    return generate


def _constant(like: Any, number: float) -> Any:
    return like.type([like.type.element(number)] * WIDTH)


def _padded(vectors: Vectors, count: int) -> Vectors:
    return vectors + [_constant(vectors[0], 0)] * (count - len(vectors))


def _add(builder: Any, a: Vectors, b: Vectors) -> Vectors:
    shared = [builder.fadd(x, y, flags=FUSE) for x, y in zip(a, b, strict=False)]
    return shared + a[len(shared) :] + b[len(shared) :]


def _negate(builder: Any, a: Vectors) -> Vectors:
    return [builder.fneg(x, flags=FUSE) for x in a]


def _subtract(builder: Any, a: Vectors, b: Vectors) -> Vectors:
    return _add(builder, a, _negate(builder, b))


def _half_products(builder: Any, a: Vectors, b: Vectors) -> list[Vectors]:
    """Terms whose sum is a b."""
    if len(a) < len(b):
        a, b = b, a
    terms = [[builder.fmul(x, b[0], flags=FUSE) for x in a]]
    if len(b) == 2:
        terms.append([builder.fmul(x, b[1], flags=FUSE) for x in (builder.fneg(a[1]), a[0])])
    return terms


def _multiply(builder: Any, a: Vectors, b: Vectors) -> Vectors:
    terms = _half_products(builder, a, b)
    return terms[0] if len(terms) == 1 else _add(builder, *terms)


def _divide(builder: Any, a: Vectors, b: Vectors) -> Vectors:
    (divisor,) = b
    return [builder.fdiv(x, divisor) for x in a]


def _compare(symbol: str) -> Callable[..., Vectors]:
    return lambda builder, a, b: [builder.fcmp_ordered(symbol, a[0], b[0])]


def _llvm(builder: Any, name: str, vector: Any) -> Any:
    bits = 32 if isinstance(vector.type.element, ir.FloatType) else 64
    signature = ir.FunctionType(vector.type, [vector.type])
    function = cgutils.get_or_insert_function(
        builder.module, signature, f"llvm.{name}.v{WIDTH}f{bits}"
    )
    return builder.call(function, [vector])


def _define_binary(function: Any, emit: Callable[..., Vectors], result: Any = None) -> None:
    type_callable(function)(lambda _: lambda a, b: common(a, b) and (result or common(a, b)))
    for lanes in LANES:
        for other in (*LANES, types.Number):
            lower_builtin(function, lanes, other)(_lowering(emit))
        lower_builtin(function, types.Number, lanes)(_lowering(emit))


def _define_logic(function: Any, instruction: str) -> None:
    type_callable(function)(lambda _: lambda a, b: MASK if a == b == MASK else None)
    lower_builtin(function, MaskLanes, MaskLanes)(
        lambda _, builder, __, values: getattr(builder, instruction)(*values)
    )


for _name, _emit in {"add": _add, "sub": _subtract, "mul": _multiply, "truediv": _divide}.items():
    _define_binary(getattr(operator, _name), _emit)
    _define_binary(getattr(operator, f"i{_name}"), _emit)
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define_binary(getattr(operator, _name), _compare(_symbol), MASK)
_define_logic(operator.and_, "and_")
_define_logic(operator.or_, "or_")


@intrinsic
def lanes_like(_: Any, array: Any, number: Any) -> Any:
    """``number`` in every lane, in the precision of the real ``array``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return parts(context, builder, values[1], number, array.dtype)[0]

    return RealLanes(array.dtype)(array, number), generate


@intrinsic
def pair(_: Any, real: Any, imag: Any) -> Any:
    """real + j imag."""
    return ComplexLanes(common(real, imag).scalar)(real, imag), _lowering(lambda _, a, b: a + b)


@intrinsic
def conj(_: Any, value: Any) -> Any:
    return value(value), _lowering(lambda builder, a: [a[0], builder.fneg(a[1])])


@intrinsic
def times_j(_: Any, value: Any) -> Any:
    return value(value), _lowering(lambda builder, a: [builder.fneg(a[1]), a[0]])


@intrinsic
def inner(_: Any, first: Any, second: Any) -> Any:
    """Re(first conj(second))."""

    def emit(builder: Any, a: Vectors, b: Vectors) -> Vectors:
        return _add(builder, *([builder.fmul(x, y, flags=FUSE)] for x, y in zip(a, b, strict=True)))

    return RealLanes(common(first, second).scalar)(first, second), _lowering(emit)


@intrinsic
def mac(_: Any, total: Any, first: Any, second: Any) -> Any:
    """total + first second, as a chain of fused multiply-adds."""

    def emit(builder: Any, result: Vectors, a: Vectors, b: Vectors) -> Vectors:
        for term in _half_products(builder, a, b):
            result = _add(builder, result, term)
        return result

    return common(total, first, second)(total, first, second), _lowering(emit)


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    def emit(builder: Any, condition: Any, a: Vectors, b: Vectors) -> Vectors:
        count = max(len(a), len(b))
        options = zip(_padded(a, count), _padded(b, count), strict=True)
        return [builder.select(condition, x, y) for x, y in options]

    return common(chosen, other)(mask, chosen, other), _lowering(emit)


def _extreme(symbol: str) -> Callable[..., Any]:
    return _lowering(lambda ir_, a, b: [ir_.select(ir_.fcmp_ordered(symbol, *a, *b), *a, *b)])


@intrinsic
def maximum(_: Any, first: Any, second: Any) -> Any:
    return common(first, second)(first, second), _extreme(">")


@intrinsic
def minimum(_: Any, first: Any, second: Any) -> Any:
    return common(first, second)(first, second), _extreme("<")


@intrinsic
def magnitude(_: Any, value: Any) -> Any:
    return value(value), _lowering(lambda builder, a: [_llvm(builder, "fabs", *a)])


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return value(value), _lowering(lambda builder, a: [_llvm(builder, "sqrt", *a)])


@intrinsic
def floor(_: Any, value: Any) -> Any:
    return value(value), _lowering(lambda builder, a: [_llvm(builder, "floor", *a)])


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packed = builder.bitcast(values[0], ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", packed, packed.type(0))

    return types.boolean(mask), generate


def _layout(vector: Any) -> tuple[Any, int, int]:
    """The integer type of the same size, the mantissa's bits and the exponent's bias."""
    single = isinstance(vector.type.element, ir.FloatType)
    size, mantissa, bias = (32, 23, 127) if single else (64, 52, 1023)
    return ir.VectorType(ir.IntType(size), WIDTH), mantissa, bias


def _polynomial(builder: Any, x: Vectors, coefficients: list[float]) -> Vectors:
    total = [_constant(x[0], coefficients[-1])]
    for coefficient in reversed(coefficients[:-1]):
        total = _add(builder, _multiply(builder, total, x), [_constant(x[0], coefficient)])
    return total


@intrinsic
def decay(_: Any, value: Any) -> Any:
    """exp(-value) for value >= 0, held above exp(-60) so that nothing turns denormal.

    LLVM would call libm once a lane. This splits off a power of two and sums the Taylor series.
    """

    def emit(builder: Any, a: Vectors) -> Vectors:
        integers, mantissa, bias = _layout(a[0])
        limit = _constant(a[0], 60)
        held = builder.select(builder.fcmp_ordered("<", a[0], limit), a[0], limit)
        octaves = builder.fmul(held, _constant(held, -1 / math.log(2)))
        whole = _llvm(builder, "rint", octaves)
        terms = [math.log(2) ** n / math.factorial(n) for n in range(7 if bias == 127 else 13)]
        series = _polynomial(builder, [builder.fsub(octaves, whole)], terms)
        exponent = builder.fptosi(builder.fadd(whole, _constant(whole, bias)), integers)
        power = builder.shl(exponent, splat(builder, integers.element(mantissa)))
        return _multiply(builder, series, [builder.bitcast(power, held.type)])

    return value(value), _lowering(emit)


@intrinsic
def log(_: Any, value: Any) -> Any:
    """The logarithm of a positive normal number: its exponent, and 2 atanh((m - 1) / (m + 1))."""

    def emit(builder: Any, a: Vectors) -> Vectors:
        integers, mantissa, bias = _layout(a[0])
        raw, shift = builder.bitcast(a[0], integers), splat(builder, integers.element(mantissa))
        low = builder.bitcast(_constant(a[0], math.sqrt(0.5)), integers)
        exponent = builder.ashr(builder.sub(raw, low), shift)
        near_one = builder.bitcast(builder.sub(raw, builder.shl(exponent, shift)), a[0].type)
        one = _constant(near_one, 1)
        ratio = [builder.fdiv(builder.fsub(near_one, one), builder.fadd(near_one, one))]
        terms = [2 / (2 * n + 1) for n in range(4 if bias == 127 else 10)]
        series = _polynomial(builder, _multiply(builder, ratio, ratio), terms)
        octaves = builder.fmul(builder.sitofp(exponent, one.type), _constant(one, math.log(2)))
        return _add(builder, _multiply(builder, series, ratio), [octaves])

    return value(value), _lowering(emit)
