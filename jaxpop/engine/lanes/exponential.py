"""A float64 exponential without XLA's division, which bounds the speed of Ricker-type maps."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax

# ln 2 in two parts, the first with trailing zeros so that its multiples are exact.
_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
_DEGREE = 13  # the series' remainder is then below 1e-17


def exp(x: Array) -> Array:
    """Good to an ulp or so. It is 0 below 2e-308, as XLA's is, and infinite above 1.2e308."""
    x = jnp.where(x > 710, 710, jnp.where(x < -709, -709, x))
    doublings = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - doublings * _LN2_HIGH - doublings * _LN2_LOW
    series = 1 / math.factorial(_DEGREE) * rest
    for power in range(_DEGREE - 1, 0, -1):
        series = (series + 1 / math.factorial(power)) * rest
    # Adding 2^52 leaves the biased exponent in the lowest bits.
    bits = lax.bitcast_convert_type(doublings + (2.0**52 + 1023), jnp.int64) << 52
    return (series + 1) * lax.bitcast_convert_type(bits, jnp.float64)
