"""Elementary functions in plain arithmetic, so that they vectorise and serve every target.

Each is good to 4 ulp. As in XLA, a subnormal number may count as zero. The polynomials in
`polynomials.json` are fitted by `tests/compiler/polynomials.py`, which says what each stands for.
"""

from __future__ import annotations

import functools
import itertools
import json
import math
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path

import numpy as np

from jaxpop.compiler.program import (
    INDEX,
    Buffer,
    Value,
    apply,
    bitcast,
    branch,
    convert,
    count,
    fma,
    is_at_hand,
    loop,
    maximum,
    once,
    select,
)

_POLYNOMIALS = json.loads(Path(__file__).with_name("polynomials.json").read_text())
_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436")
_LIMB = 27  # bits of a long number that are multiplied at a time


def _whole(function: Callable[..., Value]) -> Callable[..., Value]:
    """Its branches, too, are then computed once and moved out of loops."""
    return lambda *values: once((function.__name__, *values), values, lambda: function(*values))


def _unless(condition: Value, rare: Callable[[], Value], usual: Value) -> Value:
    return branch(condition, lambda: [rare()], lambda: [usual], is_rare=True)[0]


def _polynomial(name: str, x: Value) -> Value:
    """Estrin's scheme keeps the chain of dependent operations short; Horner's ends it."""
    terms = [x.like(c) for c in _POLYNOMIALS[x.dtype.name][name]]
    for _ in range(1 + (len(terms) > 12)):
        pairs = itertools.zip_longest(terms[::2], terms[1::2])
        terms, x = [low if high is None else fma(x, high, low) for low, high in pairs], x * x
    return functools.reduce(lambda total, term: fma(x, total, term), reversed(terms))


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


def sign_bit(x: Value) -> Value:
    return _bits(x) & _bits(x.like(-0.0))


def flipped(x: Value, sign: Value) -> Value:
    return bitcast(_bits(x) ^ sign, x.dtype)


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
    return value, abs(x) < int(-math.log(np.finfo(x.dtype).tiny))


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
    return flipped(select(abs(x) > 20, 1, grown / (grown + 2)), sign_bit(x))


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
        value = select(whole & ~half, flipped(value, sign_bit(x)), value)
        value = select((x < 0) & (x > -math.inf) & ~whole, math.nan, value)
        is_one = y.equals(0) | x.equals(1) | (abs(x).equals(1) & abs(y).equals(math.inf))
        return select(is_one, 1, value)

    # A derivative asks for x^(y - 1) beside x^y.
    lowered = y.op == "sub" and y.needs[1].number == 1 and is_at_hand(("power", x, y.needs[0]))
    exponent = y.needs[0] if lowered else y
    value, is_usual = _usual_exp(exponent * total, lost(exponent))
    is_usual &= (x >= float(np.finfo(x.dtype).tiny)) & (x < math.inf)
    return _unless(~is_usual, beyond_the_usual, value / x if lowered else value)


@functools.cache
def _turn_digits() -> np.ndarray:
    """Of 1 / 2 pi, after 64 zeros: two limbs from each limb on. Pi is from Machin's formula."""
    one, limbs = 2**1400, 48

    def acot(n: int) -> int:
        return sum((-1) ** k * (one // n ** (2 * k + 1) // (2 * k + 1)) for k in range(310))

    digits = (one << _LIMB * (limbs + 1) - 64) // (32 * acot(5) - 8 * acot(239))
    pairs = (digits >> _LIMB * (limbs - 1 - k) & 2 ** (2 * _LIMB) - 1 for k in range(limbs))
    return np.array(list(pairs), np.int64)


def _reduced_exactly(x: Value) -> list[Value]:
    """Payne and Hanek's method: only those digits of 1 / 2 pi that touch the fraction of a turn."""
    bits, mask = bitcast(convert(abs(x), np.float64), INDEX), 2**_LIMB - 1
    place = convert(maximum((bits >> 52) + 64 - 1075, bits.like(0)), np.int32)
    first, shift = convert(place // _LIMB, INDEX), convert(_LIMB - place % _LIMB, INDEX)
    low, high = bits & mask, (bits & 2**52 - 1 | 2**52) >> _LIMB
    table = Buffer("table", INDEX, len(_turn_digits()), _turn_digits())

    def column(number: Value, carries: list[Value]) -> list[Value]:
        """From the lowest up, keeping the last five."""
        later, total, *columns = carries
        limb = table[first + (6 - number)] >> shift & mask
        return [limb, low * limb + high * later + (total >> _LIMB), total & mask, *columns[:-1]]

    _, top, *columns = count(7, column, [bits.like(0)] * 6)
    turns = (top & mask) + 2 ** (_LIMB - 3) >> _LIMB - 2
    columns.insert(0, (top & mask) - (turns << _LIMB - 2))
    parts = [convert(convert(part, np.int32), np.float64) for part in columns]
    rest = functools.reduce(lambda total, part: fma(total, 2.0**_LIMB, part), parts)
    rest = convert(rest * float(2 * _PI / 2 ** (5 * _LIMB)), x.dtype) + (x - x)
    return [convert(select(x < 0, -turns, turns), _bits(x).dtype), flipped(rest, sign_bit(x))]


def _reduced(x: Value) -> list[Value]:
    """The nearest number of right angles, in the lowest bits; and what is left of x."""
    turns, rest = fma(x, float(2 / _PI), _rounder(x)), x
    for part in _parts(_PI / 2, x, 3):
        rest = fma(turns - _rounder(x), -part, rest)
    beyond = abs(x) > 2.0 ** (30 if x.dtype == np.float64 else 15)  # three parts of pi are too few
    return branch(beyond, lambda: _reduced_exactly(x), lambda: [_bits(turns), rest], is_rare=True)


def _quadrant(x: Value, later: int) -> Value:
    """The sine of x plus so many right angles."""
    turns, rest = once(("reduced", x), [x], lambda: _reduced(x))
    sine = rest * fma(rest * rest, _polynomial("sin", rest * rest), 1)
    cosine = fma(rest * rest, _polynomial("cos", rest * rest), 1)
    last = 8 * x.dtype.itemsize - 1
    is_odd = bitcast(turns << last, f"i{x.dtype.itemsize}") < 0
    value = select(is_odd, *((sine, cosine) if later else (cosine, sine)))
    return flipped(value, sign_bit(bitcast(turns + later << last - 1, x.dtype)))


def sin(x: Value) -> Value:
    return _quadrant(x, 0)


def cos(x: Value) -> Value:
    return _quadrant(x, 1)


def tan(x: Value) -> Value:
    return sin(x) / cos(x)


def atan2(y: Value, x: Value) -> Value:
    steep = abs(y) > abs(x)
    ratio = select(steep, abs(x), abs(y)) / select(steep, abs(y), abs(x))
    ratio = select(abs(x).equals(abs(y)), select(x.equals(0), 0, x.like(1)), ratio)
    angle = fma(ratio * ratio * _polynomial("atan", ratio * ratio - 0.5), ratio, ratio)

    def less(whole: Fraction, part: Value) -> Value:
        high, low = _parts(whole, x, 2)
        return high - (part - low)

    angle = select(steep, less(_PI / 2, angle), angle)
    return flipped(select(sign_bit(x).equals(0), angle, less(_PI, angle)), sign_bit(y))


def erf(x: Value) -> Value:
    size = select(abs(x) > 6, 6, abs(x))
    tail = exp(-(size * size)) * _polynomial("erfc", 1 / (size + 2) - 0.25)
    near = fma(_polynomial("erf", size * size), size, size)
    return flipped(select(size < 1, near, 1 - tail), sign_bit(x))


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
    size, digits = abs(y), np.finfo(x.dtype).nmant

    def left_of(total: Value, divisor: Value) -> Value:
        rest = fma(-apply("trunc", x.dtype, total / divisor), divisor, total)
        return select(rest < 0, rest + divisor, rest)

    def shorten(carries: list[Value]) -> list[Value]:
        """By a multiple of y that leaves a quotient with few enough digits."""
        high, low = (bitcast(v, f"i{x.dtype.itemsize}") >> digits for v in (carries[0], size))
        doublings = bitcast(maximum(high - low - (digits - 2), low.like(0)), _bits(x).dtype)
        return [left_of(carries[0], bitcast(_bits(size) + (doublings << digits), x.dtype))]

    def in_stages() -> Value:
        is_sound = (abs(x) < math.inf) & (size >= float(np.finfo(x.dtype).tiny))
        return loop([select(is_sound, abs(x), math.nan)], lambda c: c[0] >= size, shorten)[0]

    beyond = (abs(x) / size >= 2.0**digits) | size.equals(math.inf)
    return flipped(_unless(beyond, in_stages, left_of(abs(x), size)), sign_bit(x))


def integer_power(x: Value, exponent: int) -> Value:
    if exponent < 1:
        return 1 / integer_power(x, -exponent) if exponent else x.like(1)
    half = integer_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half
