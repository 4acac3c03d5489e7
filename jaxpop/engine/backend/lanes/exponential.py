"""A float64 exponential without XLA's division, which bounds the speed of Ricker-type maps."""

from __future__ import annotations

import itertools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

# ln 2 in two parts, the first with trailing zeros so that its multiples are exact.
_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")


def _coefficients() -> list[Any]:
    """Of (e^r - 1 - r) / r² for |r| up to ln 2 / 2; ten of them leave an error of 1e-17 in e^r."""
    taylor = [1 / math.factorial(power) for power in range(2, 18)]
    # Only the tail is economised, so that the leading terms keep all their digits.
    tail = Polynomial([0] * 10 + taylor[10:]).convert([-0.3466, 0.3466], Chebyshev)
    return (Polynomial(taylor[:10]) + tail.truncate(10).convert(kind=Polynomial)).coef.tolist()


_COEFFICIENTS = _coefficients()


def exp(x: Array) -> Array:
    """Good to an ulp or so. It is 0 below 2e-308, as XLA's is, and infinite above 1.2e308."""
    # The processor overlaps few cells, so the longest chain of dependent operations sets the speed.
    doublings = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - doublings * _LN2_HIGH - doublings * _LN2_LOW
    terms, power = _COEFFICIENTS, rest
    while len(terms) > 1:  # Estrin's scheme
        pairs = itertools.zip_longest(terms[::2], terms[1::2])
        terms = [low if high is None else low + high * power for low, high in pairs]
        power = power * power
    series = terms[0] * (rest * rest) + rest
    # Adding 2^52 leaves the biased exponent in the lowest bits.
    bits = lax.bitcast_convert_type(doublings + (2.0**52 + 1023), jnp.int64) << 52
    value = (series + 1) * lax.bitcast_convert_type(bits, jnp.float64)
    return jnp.where(x < -709, 0, jnp.where(x > 710, jnp.inf, value))
