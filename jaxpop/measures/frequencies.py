"""The independent frequencies of a quasiperiodic orbit: the dimension of the torus that it fills.

Zero exponents only bound it, since a conserved quantity or a locked pair of phases adds one too. So
the directions are counted from which the orbit returns close to one of its own points.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.iterate import choose, follow, repeat
from jaxpop.engine.solve.linalg import put, take
from jaxpop.engine.system import System

_SEASONS = 2**15
# In ranges of the orbit, for the first direction to the fourth. A torus of k dimensions is sampled
# every 2^(-15/k) of its circumference, and these are a few times that. A circle must be followed
# for 0.7 of its width before it offers a new direction.
_CLOSE = (np.inf, 0.08, 0.25, 0.4)
_NEW = 0.5  # of a return's squared length, which must lie outside the directions found so far
_POINTS, _SPACING = 3, 37  # the least count is taken, as a thin loop passes itself near its tips


def count_frequencies(system: System, x: Array, t: Array, most: Array, weights: Array) -> Array:
    season, room = system.traits.season, min(len(x), len(_CLOSE))

    def directions_at(x: Array, t: Array, most: Array) -> Array:
        def add(k: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            basis, count = found

            def compare(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                y = follow(system, carry[0], t + i * season, season)[0]
                gap = system.difference(y, x) * weights
                rest, square = gap - (basis @ gap) @ basis, gap @ gap
                better = (rest @ rest > _NEW * square) & (square < carry[1])
                return y, *choose(better, (square, rest), carry[1:])

            seasons = jnp.where((count == k) & (most > 1), _SEASONS, 0)
            _, square, rest = repeat(seasons, compare, (x, jnp.full((), jnp.inf, x.dtype), 0 * x))
            close = square < take(jnp.asarray(_CLOSE, x.dtype), k, 0) ** 2
            return put(basis, k, jnp.where(close, rest / jnp.sqrt(rest @ rest), 0)), count + close

        start = jnp.zeros((room, len(x)), x.dtype), jnp.zeros((), int)
        return jnp.maximum(repeat(jnp.minimum(most, room), add, start)[1], 1)

    def at_next_point(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        now = t + i * _SPACING * season
        return follow(system, carry[0], now, _SPACING * season)[0], directions_at(
            carry[0], now, carry[1]
        )

    return repeat(_POINTS, at_next_point, (x, most))[1]
