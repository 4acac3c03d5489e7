"""The rarer functions, in terms of the elementary ones. No kernel needs a library."""

from __future__ import annotations

import functools
import math
import operator

import numpy as np

from jaxpop.compiler.functions import (
    atan2,
    erf,
    exp,
    expm1,
    flipped,
    log,
    log1p,
    power,
    sign_bit,
    sin,
    tan,
)
from jaxpop.compiler.program import Operand, Value, apply, bitcast, convert, count, fma, select

_HUGE = 2.0**28  # beyond this, x² ± 1 rounds to x²


def _sqrt(x: Value) -> Value:
    return apply("sqrt", x.dtype, x)


def asin(x: Value) -> Value:
    return atan2(x, _sqrt((1 - x) * (1 + x)))


def acos(x: Value) -> Value:
    return atan2(_sqrt((1 - x) * (1 + x)), x)


def _log_of_sum(x: Value, excess: Value) -> Value:
    """log(1 + excess), where that sum is about 2x for a huge x."""
    return log1p(select(x > _HUGE, x, excess)) + select(x > _HUGE, math.log(2) - 1 / x, 0)


def asinh(x: Value) -> Value:
    return flipped(_log_of_sum(abs(x), abs(x) + x * x / (1 + _sqrt(fma(x, x, 1)))), sign_bit(x))


def acosh(x: Value) -> Value:
    return select(x < 1, math.nan, _log_of_sum(x, x - 1 + _sqrt((x - 1) * (x + 1))))


def atanh(x: Value) -> Value:
    return flipped(log1p(2 * abs(x) / (1 - abs(x))) * 0.5, sign_bit(x))


def cosh(x: Value) -> Value:
    root = exp(abs(x) * 0.5)  # e^x itself overflows too soon
    return fma(root * 0.5, root, 0.5 / (root * root))


def sinh(x: Value) -> Value:
    grown = expm1(abs(x))
    return flipped(select(abs(x) > 20, cosh(x), (grown + grown / (grown + 1)) * 0.5), sign_bit(x))


def _within_a_turn(x: Value) -> Value:
    """Of so many half turns. It is exact, and between -1 and 1."""
    return x - 2 * apply("rint", x.dtype, x * 0.5)


def sinpi(x: Value) -> Value:
    size = abs(rest := _within_a_turn(x))
    return flipped(sin(math.pi * select(size > 0.5, 1 - size, size)), sign_bit(rest))


def cospi(x: Value) -> Value:
    return sin(math.pi * (0.5 - abs(_within_a_turn(x))))


def log2(x: Value) -> Value:
    """Exact at a power of two, whose floor is often taken."""
    value = log(x) * (1 / math.log(2))
    whole = apply("rint", x.dtype, value)
    is_power = (bitcast(x, f"u{x.dtype.itemsize}") & 2 ** np.finfo(x.dtype).nmant - 1).equals(0)
    return select(is_power, whole, value)


def polynomial(x: Value, *coefficients: Value) -> Value:
    return functools.reduce(lambda total, term: fma(total, x, term), reversed(coefficients))


def cbrt(x: Value) -> Value:
    root = power(abs(x), x.like(1 / 3))
    better = fma(abs(x) / (root * root) - root, 1 / 3, root)  # a step of Newton's method
    return flipped(select((root > 0) & (root < math.inf), better, root), sign_bit(x))


def erfc(x: Value) -> Value:
    """In the tail, by Laplace's continued fraction."""
    z, terms = convert(x, np.float64), 96

    def deeper(i: Value, tail: list[Value]) -> list[Value]:
        return [z + convert(convert(terms - i, np.int32), z.dtype) * 0.5 / tail[0]]

    decay = exp(-(z * z)) * (1 - select(z < 30, fma(z, z, -(z * z)), 0))
    tail = decay / (count(terms, deeper, [z])[0] * math.sqrt(math.pi))
    return convert(select(z < 1.5, 1 - erf(z), tail), x.dtype)


def nextafter(x: Value, y: Value) -> Value:
    whole = bitcast(x, f"u{x.dtype.itemsize}")
    moved = select(x.equals(0), sign_bit(y) + 1, select((x < y) ^ (x < 0), whole + 1, whole - 1))
    return select((x < y) | (x > y), bitcast(moved, x.dtype), select(x.equals(y), y, x + y))


def lgamma(x: Value) -> Value:
    """The argument is reflected, and raised to 10 or more, for Stirling's series."""
    given = convert(x, np.float64)
    z: Value = select(given < 0, 1 - given, given)
    rising = select(z < 10, functools.reduce(operator.mul, (z + k for k in range(10))), 1)
    raised, series = select(z < 10, z + 10, z), z.like(0)
    for term in (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = fma(series, 1 / (raised * raised), term)
    rest = series / raised + (math.log(2 * math.pi) - 1) / 2 - log(rising)
    value = select(z.equals(1) | z.equals(2), 0, fma(raised - 0.5, log(raised) - 1, rest))
    wave = abs(sin(math.pi * (given - apply("rint", z.dtype, given))))
    value = select(given < 0, math.log(math.pi) - log(wave) - value, value)
    return convert(select(abs(given).equals(math.inf), math.inf, value), x.dtype)


def digamma(x: Value) -> Value:
    """The argument is reflected, and raised by 10, for the asymptotic series."""
    z: Value = select(x < 0.5, 1 - x, x)
    total: Operand = sum(1 / (z + k) for k in range(10))
    small, series = 1 / ((z + 10) * (z + 10)), x.like(0)
    for term in (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = (series + term) * small
    value = log(z + 10) - 0.5 / (z + 10) - series - total
    fraction = x - apply("rint", x.dtype, x)
    reflected = select(fraction.equals(0), math.nan, value - math.pi / tan(math.pi * fraction))
    return select(x < 0.5, reflected, value)
