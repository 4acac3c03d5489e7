"""The pieces of a chaotic attractor.

An orbit visits k pieces in turn, so it comes close to one of its own points only after a multiple
of k steps. Within the pieces it mixes, so those lags have no larger common divisor.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.iterate import choose, follow, repeat
from jaxpop.engine.solve.linalg import descending, put, take
from jaxpop.engine.system import System

_POINTS = 32
# The others may lie in sparse places, where the nearest return is in another piece. These all
# share a further factor by chance once in 65,000 times.
_CLOSEST = 16


def count_bands(system: System, x: Array, t: Array, steps: Array, weights: Array) -> Array:
    """A forced orbit is looked at once in each season. Times here are in seasons."""
    season = system.traits.season
    seasons = jnp.maximum(steps // season, 16 * _POINTS)
    spacing = seasons // (2 * _POINTS)

    def keep(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, points = carry
        following = follow(system, x, t + i * spacing * season, spacing * season)[0]
        return following, put(points, i, x)

    def compare(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, now = carry[0], i + _POINTS * spacing
        gaps = (jnp.abs(system.difference(points, x[None])) * weights[None]).sum(1)
        nearest = choose(gaps < carry[1], (gaps, now - np.arange(_POINTS) * spacing), carry[1:])
        return follow(system, x, t + now * season, season)[0], *nearest

    x, points = repeat(_POINTS, keep, (x, jnp.zeros((_POINTS, len(x)), x.dtype)))
    start = x, jnp.full(_POINTS, jnp.inf, x.dtype), jnp.zeros(_POINTS, int)
    _, gaps, lags = repeat(seasons, compare, start)
    (lags,) = descending(-gaps, lags)
    return repeat(_CLOSEST, lambda i, divisor: jnp.gcd(divisor, take(lags, i, 0)), lags[0])
