"""Elementary functions in plain arithmetic, so that they vectorise and serve every target.

Each is good to 4 ulp. As in XLA, a subnormal number may count as zero. The polynomials in
`polynomials.json` are fitted by `tests/compiler/polynomials.py`, which says what each stands for.
"""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path

import numpy as np

from jaxpop.compiler.program import (
    Operand,
    Value,
    apply,
    bitcast,
    branch,
    fma,
    is_at_hand,
    once,
    select,
)

_POLYNOMIALS = json.loads(Path(__file__).with_name("polynomials.json").read_text())
_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436")


def _whole(function: Callable[..., Value]) -> Callable[..., Value]:
    """Its branches, too, are then computed once and moved out of loops."""
    return lambda *values: once((function.__name__, *values), values, lambda: function(*values))


def _unless(condition: Value, rare: Callable[[], Value], usual: Value) -> Value:
    return branch(condition, lambda: [rare()], lambda: [usual], is_rare=True)[0]


def _polynomial(name: str, x: Value) -> Value:
    """Estrin's scheme, which keeps the chain of dependent operations short."""
    terms = [x.like(c) for c in _POLYNOMIALS[x.dtype.name][name]]
    while len(terms) > 1:
        pairs = itertools.zip_longest(terms[::2], terms[1::2])
        terms, x = [low if high is None else fma(x, high, low) for low, high in pairs], x * x
    return terms[0]


def _parts(number: Fraction, like: Value, count: int) -> list[float]:
    """Positive numbers of this dtype whose sum is `number`, to `count` times its digits."""
    nearest = like.dtype.type(number)
    first = float(nearest if float(nearest) <= number else np.nextafter(nearest, 0 * nearest))
    return [first, *_parts(number - Fraction(first), like, count - 1)] if count else []


def _bits(x: Value) -> Value:
    return bitcast(x, f"u{x.dtype.itemsize}")


def _rounder(x: Value) -> float:
    """Adding this rounds to a whole number, and leaves that in the lowest bits."""
    return 1.5 * 2.0 ** np.finfo(x.dtype).nmant


def _sign_bit(x: Value) -> Value:
    return _bits(x) & _bits(x.like(-0.0))


def _flipped(x: Value, sign_bit: Value) -> Value:
    return bitcast(_bits(x) ^ sign_bit, x.dtype)


def _exp_parts(x: Value, low: Value | None = None) -> tuple[Value, Value, Value]:
    """e^(x + low) is 2^n (1 + r + r² p). Gives n, placed as an exponent's bits; r; and p."""
    shifted = fma(x, 1 / math.log(2), _rounder(x))
    doublings, rest = shifted - _rounder(x), x
    for part in _parts(_LN2, x, 2):
        rest = fma(doublings, -part, rest)
    rest = rest if low is None else rest + low
    return _bits(shifted) << np.finfo(x.dtype).nmant, rest, _polynomial("exp", rest)


def _usual_exp(x: Value, low: Value | None = None) -> tuple[Value, Value]:
    """The value, and whether it is far enough from both ends of the range to be right."""
    exponent, rest, series = _exp_parts(x, low)
    value = bitcast(_bits(fma(series, rest * rest, rest + 1)) + exponent, x.dtype)
    return value, abs(x) < -math.log(np.finfo(x.dtype).tiny)


def _any_exp(x: Value, low: Value | None = None) -> Value:
    value = _usual_exp(x, low)[0]
    # Past the largest number the exponent's bits are all set, and the others would make a NaN.
    value = select(
        value.equals(value) & (x < 1.0001 * math.log(np.finfo(x.dtype).max)), value, x + math.inf
    )
    return select(x < math.log(np.finfo(x.dtype).tiny), 0, value)


@_whole
def exp(x: Value) -> Value:
    value, is_usual = _usual_exp(x)
    return _unless(~is_usual, lambda: _any_exp(x), value)


def expm1(x: Value) -> Value:
    exponent, rest, series = _exp_parts(x)
    scale = bitcast(_bits(x.like(1)) + exponent, x.dtype)
    value = select(x.equals(0), x, fma(fma(series, rest * rest, rest), scale, scale - 1))
    return select(abs(x) < 2, value, exp(x) - 1)


def tanh(x: Value) -> Value:
    grown = expm1(2 * abs(x))
    return _flipped(select(abs(x) > 20, 1, grown / (grown + 2)), _sign_bit(x))


def _log_parts(x: Value) -> tuple[Value, Value]:
    """log x as a sum of two, for a positive and normal x."""
    limits, root = np.finfo(x.dtype), _bits(x.like(math.sqrt(0.5)))
    shifted = _bits(x) + (_bits(x.like(1)) - root)
    whole = bitcast(shifted >> limits.nmant | _bits(x.like(_rounder(x))), x.dtype)
    doublings = whole - (_rounder(x) + limits.maxexp - 1)
    excess = bitcast((shifted & 2**limits.nmant - 1) + root, x.dtype) - 1
    s = excess / (excess + 2)
    # With few digits, the first part of ln 2 has exact multiples.
    first = round(_LN2 * 2 ** (limits.nmant - 11)) / 2 ** (limits.nmant - 11)
    high = fma(doublings, first, excess)
    lost = fma(doublings, float(_LN2 - Fraction(first)), fma(doublings, first, -high) + excess)
    return high, fma(s, fma(s * s, _polynomial("log", s * s), -excess), lost)


def _log_or_limit(x: Value, value: Value) -> Value:
    limit = select(x < 0, math.nan, x.like(-math.inf))
    return select(x < float(np.finfo(x.dtype).tiny), limit, select(x < math.inf, value, x))


def log(x: Value) -> Value:
    high, low = _log_parts(x)
    return _log_or_limit(x, high + low)


def log1p(x: Value) -> Value:
    high, low = _log_parts(total := x + 1)
    value = high + (low + (x - (total - 1)) / total)
    return _log_or_limit(total, select(x.equals(0), x, value))


@_whole
def power(x: Value, y: Value) -> Value:
    high, low = _log_parts(abs(x))
    total = high + low

    def lost(y: Value) -> Value:
        return fma(y, high - total + low, fma(y, total, -(y * total)))

    def beyond_the_usual() -> Value:
        value = _any_exp(y * _log_or_limit(abs(x), total), lost(y))
        whole, half = (apply("floor", y.dtype, part).equals(part) for part in (y, y / 2))
        value = select(whole & ~half, _flipped(value, _sign_bit(x)), value)
        value = select((x < 0) & (x > -math.inf) & ~whole, math.nan, value)
        is_one = y.equals(0) | x.equals(1) | (abs(x).equals(1) & abs(y).equals(math.inf))
        return select(is_one, 1, value)

    # A derivative asks for x^(y - 1) beside x^y.
    lowered = y.op == "sub" and y.needs[1].number == 1 and is_at_hand(("power", x, y.needs[0]))
    exponent = y.needs[0] if lowered else y
    value, is_usual = _usual_exp(exponent * total, lost(exponent))
    is_usual &= (x >= float(np.finfo(x.dtype).tiny)) & (x < math.inf)
    return _unless(~is_usual, beyond_the_usual, value / x if lowered else value)


def _quadrant(x: Value, later: int) -> Value:
    """The sine of x plus so many right angles."""
    turns = fma(x, float(2 / _PI), _rounder(x))
    count, rest, last = turns - _rounder(x), x, 8 * x.dtype.itemsize - 1
    for part in _parts(_PI / 2, x, 3):
        rest = fma(count, -part, rest)
    sine = rest * fma(rest * rest, _polynomial("sin", rest * rest), 1)
    cosine = fma(rest * rest, _polynomial("cos", rest * rest), 1)
    is_odd = bitcast(_bits(turns) << last, f"i{x.dtype.itemsize}") < 0
    value = select(is_odd, *((sine, cosine) if later else (cosine, sine)))
    return _flipped(value, _sign_bit(bitcast(_bits(turns) + later << last - 1, x.dtype)))


def _or_library(name: str, x: Value, value: Value) -> Value:
    """Beyond this size, three parts of pi are too few."""
    largest = 2.0 ** (30 if x.dtype == np.float64 else 15)
    return _unless(abs(x) > largest, lambda: apply(name, x.dtype, x), value)


@_whole
def sin(x: Value) -> Value:
    return _or_library("sin", x, _quadrant(x, 0))


@_whole
def cos(x: Value) -> Value:
    return _or_library("cos", x, _quadrant(x, 1))


@_whole
def tan(x: Value) -> Value:
    return _or_library("tan", x, _quadrant(x, 0) / _quadrant(x, 1))


def atan2(y: Value, x: Value) -> Value:
    steep = abs(y) > abs(x)
    ratio = select(steep, abs(x), abs(y)) / select(steep, abs(y), abs(x))
    ratio = select(abs(x).equals(abs(y)), select(x.equals(0), 0, x.like(1)), ratio)
    angle = fma(ratio * ratio * _polynomial("atan", ratio * ratio - 0.5), ratio, ratio)

    def less(whole: Fraction, part: Value) -> Value:
        high, low = _parts(whole, x, 2)
        return high - (part - low)

    angle = select(steep, less(_PI / 2, angle), angle)
    return _flipped(select(_sign_bit(x).equals(0), angle, less(_PI, angle)), _sign_bit(y))


def erf(x: Value) -> Value:
    size = select(abs(x) > 6, 6, abs(x))
    tail = exp(-(size * size)) * _polynomial("erfc", 1 / (size + 2) - 0.25)
    near = fma(_polynomial("erf", size * size), size, size)
    return _flipped(select(size < 1, near, 1 - tail), _sign_bit(x))


@_whole
def erf_inv(x: Value) -> Value:
    """In terms of -log(1 - x²), after Giles (2010), with fits of our own."""
    depth = -log(fma(x, -x, 1))

    def tail() -> Value:
        root = apply("sqrt", x.dtype, depth)
        nearer, further = _polynomial("erf_inv_2", root - 3.25), _polynomial("erf_inv_3", root - 5)
        return select(depth < 16, nearer, select(depth < math.inf, further, depth))

    return x * _unless(depth > 6.25, tail, _polynomial("erf_inv_1", depth - 2))


@_whole
def remainder(x: Value, y: Value) -> Value:
    """Exact, with the sign of x."""
    quotient = apply("trunc", x.dtype, abs(x) / abs(y))
    rest = fma(-quotient, abs(y), abs(x))
    value = _flipped(select(rest < 0, rest + abs(y), rest), _sign_bit(x))
    beyond = (quotient >= 2.0 ** np.finfo(x.dtype).nmant) | abs(y).equals(math.inf)
    return _unless(beyond, lambda: apply("fmod", x.dtype, x, y), value)


def integer_power(x: Value, exponent: int) -> Value:
    if exponent < 1:
        return 1 / integer_power(x, -exponent) if exponent else x.like(1)
    half = integer_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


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
