"""Primitives that act entry by entry, with XLA's values where C's would be undefined."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from jaxpop.compiler import functions, special
from jaxpop.compiler.arrays import Array, mapped
from jaxpop.compiler.program import (
    Unsupported,
    Value,
    apply,
    bitcast,
    constant,
    convert,
    fma,
    maximum,
    pinned,
    select,
)
from jaxpop.compiler.rules.operation import Operation, Rule

Scalar = Callable[..., Value]


def minimum(a: Value, b: Value) -> Value:
    return maximum(a, b, lowest=True)


def product(a: Value, b: Value, absorbing: bool) -> Value:
    return a.like(0) if absorbing and (a.vanishes or b.vanishes) else a * b


def _multiply(op: Operation) -> Scalar:
    return functools.partial(product, absorbing=op.translator.absorbing)


def _factors(value: Value) -> Sequence[Value]:
    """Of a product that is worth fusing; otherwise none."""
    if value.op == "neg" and (inner := _factors(value.needs[0])):
        return -inner[0], inner[1]
    return value.needs if value.op == "mul" and not value.vanishes else ()


def adding(op: Operation, sign: int = 1) -> Scalar:
    absorbing, fusable = op.translator.absorbing, op.products

    def signed(value: Value) -> Value:
        return value if sign > 0 else -value

    def add(a: Value, b: Value) -> Value:
        if absorbing and (a.vanishes or b.vanishes):
            return a if b.vanishes else signed(b)
        if fusable[0] and (pair := _factors(a)):
            return fma(pair[0], pair[1], signed(b))
        if fusable[-1] and (pair := _factors(b)):
            return fma(signed(pair[0]), pair[1], a)
        return a + b if sign > 0 else a - b

    return operator.or_ if op.dtype == bool else add


def _divide(op: Operation, remainder: bool = False) -> Scalar:
    absorbing = op.translator.absorbing

    def real(a: Value, b: Value) -> Value:
        if b.number is not None and 1e-30 < abs(b.number.item()) < 1e30:  # as XLA does
            return product(a, 1 / b, absorbing)
        return a.like(0) if absorbing and a.vanishes else a / b

    def whole(a: Value, b: Value) -> Value:
        """A processor traps on a divisor of 0, and on the lowest integer over -1."""
        negates = b.equals(-1) & (a.dtype.kind == "i")
        safe = select(b.equals(0) | negates, 1, b)
        if remainder:
            return select(b.equals(0), a, a % safe)
        return select(b.equals(0), -1, select(negates, -a, a // safe))

    return whole if op.dtype.kind != "f" else functions.remainder if remainder else real


def _shift(direction: Scalar, kind: str) -> Scalar:
    def shift(a: Value, b: Value) -> Value:
        size, last = a.dtype.itemsize, 8 * a.dtype.itemsize - 1
        beyond = bitcast(b, f"u{size}") > last
        moved = direction(*(bitcast(v, f"{kind}{size}") for v in (a, select(beyond, last, b))))
        return bitcast(moved if kind == "i" else select(beyond, 0, moved), a.dtype)

    return shift


def converted(a: Value, dtype: np.dtype) -> Value:
    if a.dtype.kind != "f" or dtype.kind not in "iu":
        return convert(a, dtype)
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    inside = convert(
        select(a > low, select(a < float(high), a, 0), select(a <= low, low, a.like(0))), dtype
    )
    return select(a >= float(high), high, inside)


def _bitcast(op: Operation) -> Scalar:
    if op.operands[0].dtype.itemsize != op.dtype.itemsize:
        raise Unsupported("a bitcast between widths")
    return lambda a: bitcast(a, op.dtype)


def _power(a: Value, b: Value) -> Value:
    if b.number is not None and b.number in range(-4, 5):
        return functions.integer_power(a, int(b.number.item()))
    return functions.power(a, convert(b, a.dtype))


def _round(op: Operation) -> Scalar:
    def away_from_zero(a: Value) -> Value:
        whole = apply("trunc", a.dtype, a)
        return select(abs(a - whole) >= 0.5, whole + _sign(a), whole)

    return _named("rint") if op.params["rounding_method"] else away_from_zero


def _sign(a: Value) -> Value:
    return select(a > 0, 1, select(a < 0, -1, a))


def _choose(which: Value, *cases: Value) -> Value:
    value = cases[0]
    for number, case in enumerate(cases[1:], 1):
        value = select(which if which.dtype == bool else which >= number, case, value)
    return value


def precedes(a: Value, b: Value) -> Value:
    """In the order of a sort, where NaN comes last."""
    return (a < b) | (a.equals(a) & ~b.equals(b))


def _named(name: str) -> Scalar:
    return lambda *values: apply(name, values[0].dtype, *values)


_OWN = "exp expm1 log log1p sin cos tan tanh atan2 erf erf_inv"
_SPECIAL = "acos acosh asin asinh atanh cbrt cosh digamma erfc lgamma nextafter sinh"
_OF_NEWER_JAX = "cospi log2 polynomial sinpi"
SCALARS: dict[str, Scalar] = {
    **{name: getattr(functions, name) for name in _OWN.split()},
    **{name: getattr(special, name) for name in f"{_SPECIAL} {_OF_NEWER_JAX}".split()},
    **dict.fromkeys(("fma", "fmuladd"), fma),
    **{name: _named(name) for name in ("sqrt", "floor", "ceil")},
    **{name: getattr(operator, name) for name in "neg abs xor lt le gt ge".split()},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert, "eq": Value.equals},
    **{"max": maximum, "min": minimum, "pow": _power, "sign": _sign, "select_n": _choose},
    "ne": lambda a, b: ~a.equals(b),
    "lt_to": precedes,
    "le_to": lambda a, b: ~precedes(b, a),
    "is_finite": lambda a: abs(a) < math.inf,
    "clamp": lambda low, a, high: minimum(maximum(a, low), high),
    "square": lambda a: a * a,
    "one_minus_square": lambda a: (1 + a) * (1 - a),
    "rsqrt": lambda a: 1 / apply("sqrt", a.dtype, a),
    "exp2": lambda a: functions.power(a.like(2), a),
    "atan": lambda a: functions.atan2(a, a.like(1)),
    "logistic": lambda a: 1 / (1 + functions.exp(-a)),
    "shift_left": _shift(operator.lshift, "u"),
    "shift_right_logical": _shift(operator.rshift, "u"),
    "shift_right_arithmetic": _shift(operator.rshift, "i"),
}
_BY_OPERATION: dict[str, Callable[[Operation], Scalar]] = {
    **{name: (lambda _, scalar=scalar: scalar) for name, scalar in SCALARS.items()},  # type: ignore[misc]
    **{"add": adding, "add_any": adding, "mul": _multiply, "div": _divide, "round": _round},
    "sub": functools.partial(adding, sign=-1),
    "rem": functools.partial(_divide, remainder=True),
    "integer_pow": lambda op: lambda a: functions.integer_power(a, op.params["y"]),
    "convert_element_type": lambda op: lambda a: converted(a, op.dtype),
    "bitcast_convert_type": _bitcast,
}


def _entrywise(scalar_for: Callable[[Operation], Scalar], op: Operation) -> Array:
    return mapped(scalar_for(op), op.shape, op.dtype, op.operands)


def _barrier(op: Operation) -> list[Array]:
    return [a if a.items is None else mapped(pinned, a.shape, a.dtype, [a]) for a in op.operands]


def _threefry(op: Operation) -> list[Array]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), as in JAX."""

    def hashed(half: int, first: Value, second: Value, a: Value, b: Value) -> Value:
        keys = first, second, first ^ second ^ constant(0x1BD11BDA, np.uint32)
        # If it sees a loop's counter in so long a sum, LLVM spends minutes on rearranging it.
        a, b = (apply("opaque", a.dtype, total) for total in (a + first, b + second))
        for group in range(1, 6):
            for bits in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
                a += b
                b = (b << bits | b >> 32 - bits) ^ a
            a, b = a + keys[group % 3], b + (keys[(group + 1) % 3] + group)
        return (a, b)[half]

    return [mapped(functools.partial(hashed, i), op.shape, op.dtype, op.operands) for i in (0, 1)]


RULES: dict[str, Rule] = {
    **{name: functools.partial(_entrywise, make) for name, make in _BY_OPERATION.items()},
    **{"optimization_barrier": _barrier, "threefry2x32": _threefry},
}
