"""The random draws whose methods JAX keeps inside one primitive.

The keys are split and used as JAX uses them, so that a seed gives the same numbers.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SMALL_MEAN = 10
_Draws = tuple[
    Array, Array, Array
]  # the key, the counts so far, and what decides if they are final


def _by_arrivals(key: Array, mean: Array, dtype: np.dtype) -> Array:
    """Knuth's method: exponential waits are added up until they pass the mean."""

    def wait(draws: _Draws) -> _Draws:
        (key, spent), (_, count, waited) = jax.random.split(draws[0]), draws
        more = -jnp.log(jax.random.uniform(spent, mean.shape, mean.dtype))
        return key, count + (waited < mean), waited + more

    start = key, jnp.full(mean.shape, -1, dtype), jnp.zeros_like(mean)
    return lax.while_loop(lambda draws: (draws[2] < mean).any(), wait, start)[1]


def _by_rejection(key: Array, mean: Array, dtype: np.dtype) -> Array:
    """The algorithm PTRS, with its letters and constants (Hörmann 1993)."""
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b

    def propose(draws: _Draws) -> _Draws:
        (key, *spent), (_, count, is_final) = jax.random.split(draws[0], 3), draws
        u, v = (jax.random.uniform(one, mean.shape, mean.dtype) for one in spent)
        margin = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / margin + b) * (u - 0.5) + mean + 0.43)
        squeezed = (margin >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2))
        height = jnp.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (margin * margin) + b))
        below = height <= -mean + k * jnp.log(mean) - lax.lgamma(k + 1)
        accepted = squeezed | (below & (k >= 0) & ((margin >= 0.013) | (v <= margin)))
        return key, jnp.where(is_final, count, k), is_final | accepted

    start = key, jnp.zeros_like(mean), jnp.zeros(mean.shape, bool)
    return lax.while_loop(lambda draws: ~draws[2].all(), propose, start)[1].astype(dtype)


def poisson(key: Array, mean: Array, dtype: np.dtype) -> Array:
    """-1 for a mean that is negative or not finite."""
    is_large = (mean >= _SMALL_MEAN) & (mean < np.inf)
    few = _by_arrivals(key, jnp.where(mean < _SMALL_MEAN, mean, 0), dtype)
    many = _by_rejection(key, jnp.where(is_large, mean, 1e5), dtype)
    return jnp.where(is_large, many, jnp.where(mean == 0, 0, few))


def _one_gamma(key: Array, shape: Array, log_space: bool) -> Array:
    """By the method of Marsaglia and Tsang (2000), with its letters."""
    d = jnp.where(shape >= 1, shape, shape + 1) - 1 / 3
    c, (key, last) = 1 / 3 / jnp.sqrt(d), jax.random.split(key)

    def normal(draws: tuple[Array, Array]) -> tuple[Array, Array]:
        key, spent = jax.random.split(draws[0])
        return key, jax.random.normal(spent, (), shape.dtype)

    def propose(draws: _Draws) -> _Draws:
        key, for_x, for_u = jax.random.split(draws[0], 3)
        x = lax.while_loop(lambda draws: 1 + c * draws[1] <= 0, normal, (for_x, -2 / c))[1]
        u, v = jax.random.uniform(for_u, (), shape.dtype), (1 + c * x) ** 3
        bound = x * x / 2 + d * (1 - v + jnp.log(v))
        return key, v, (u >= 1 - 0.0331 * x**4) & (jnp.log(u) >= bound)

    v = lax.while_loop(lambda draws: draws[2], propose, (key, d, jnp.array(True)))[1]
    # A shape below 1 was raised by 1, and a power of a uniform number brings it back.
    u = jax.random.uniform(last, (), shape.dtype)
    if log_space:
        return (
            jnp.log(d) + jnp.log(v) + jnp.where((shape >= 1) | (u == 0), 0, jnp.log1p(-u) / shape)
        )
    return d * v * jnp.where(shape >= 1, 1, (1 - u) ** (1 / shape))


def gamma(key: Array, shapes: Array, log_space: bool) -> Array:
    given = jax.random.split(key, shapes.size), shapes.ravel()
    return lax.map(lambda one: _one_gamma(one[0], one[1], log_space), given).reshape(shapes.shape)
