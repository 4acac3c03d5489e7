"""The growth of disturbances about a cycle that touches a kink of the step.

No one Jacobian gives it: a disturbance meets the slope of whichever side it is on, and that slope
decides its next side.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.iterate import choose, follow, repeat, when
from jaxpop.engine.solve.eigenvalues import eigenvalues
from jaxpop.engine.solve.linalg import descending, generic_vectors, orthonormalise, rounding, take
from jaxpop.engine.system import Step, System

_BESIDE = 0.6  # power of the rounding, 4e-10: beyond the error of Newton's point, and no further
_JUMP = 0.25  # likewise, 1e-4: no smooth slope changes by so much over that distance
_WINDOW, _FEWEST_TURNS = 1024, 16  # steps; the first of three windows lets the directions settle


class Growth(NamedTuple):
    rates: Array  # descending, natural log per step
    errors: Array
    direction: Array  # of the disturbance in the end, in units of the scale


def _beside(system: System, x: Array, direction: Array, scale: Array) -> Array:
    moved = x + rounding(x) ** _BESIDE * scale * direction
    return jnp.abs(moved) if system.traits.nonnegative else moved


def touches_a_kink(system: System, x: Array, t: Array | int, period: Array, scale: Array) -> Array:
    across = generic_vectors(1, len(x), x.dtype)

    def visit(found: Array, step: Step) -> Array:
        on, *beside = (
            system.push(_beside(system, step.x, way * across[0], scale), step.t, across * scale)
            / scale
            for way in (0, 1, -1)
        )
        jump = jnp.abs(jnp.stack(beside) - on).max()
        return found | (jump > rounding(x) ** _JUMP * (1 + jnp.abs(on).max()))

    return follow(system, x, t, period, visit, jnp.array(False))[1]


def growth_from(
    system: System, x: Array, t: Array | int, period: Array, scale: Array, first: Array, count: int
) -> Growth:
    """Of a disturbance that starts in the direction `first`, and of `count` - 1 others with it."""
    turns = jnp.maximum(_WINDOW // jnp.maximum(period, 1), _FEWEST_TURNS)

    def visit(seen: tuple[Array, Array], step: Step) -> tuple[Array, Array]:
        at = _beside(system, step.x, seen[0][0], scale)
        frame, stretches = orthonormalise(system.push(at, step.t, seen[0] * scale) / scale)
        return frame, seen[1] + jnp.log(jnp.abs(jnp.diagonal(stretches)))

    def turn(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        frame, logs = follow(system, x, t, period, visit, (carry[0], 0 * scale[:count]))[1]
        place = (i.astype(x.dtype) + 0.5) / turns.astype(x.dtype)
        weight = (place * (1 - place)) ** 5  # so that a pattern of sides need not fit the window
        return frame, carry[1] + weight * logs, carry[2] + weight

    def window(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        frame, logs, total = repeat(turns, turn, (carry[0], 0 * scale[:count], 0 * scale[0]))
        return frame, logs / (total * period.astype(x.dtype)), carry[1]

    frame = jnp.asarray(generic_vectors(count, len(x), x.dtype)).at[0].set(first)
    zeros = 0 * scale[:count]
    frame, rates, before = repeat(3, window, (orthonormalise(frame)[0], zeros, zeros))
    errors = jnp.where(rates == -jnp.inf, 0, jnp.abs(rates - before) + rounding(x) ** 0.5)
    rates, errors = descending(rates, rates, errors)
    return Growth(rates, errors, frame[0])


def approach(
    system: System, x0: Array, x: Array, t: Array, period: Array, scale: Array, near: float
) -> Array:
    """The direction from which the orbit of x0 came to the cycle, which is at `x` at time `t`."""

    def gap(y: Array) -> Array:
        return system.difference(y, x) / scale

    def turn(_: Array, y: Array) -> Array:
        return follow(system, y, t % period, jnp.where(jnp.abs(gap(y)).max() > near, period, 0))[0]

    away = gap(repeat(t // period, turn, follow(system, x0, 0, t % period)[0]))
    size = jnp.abs(away).max()
    known = (size > rounding(x) ** _BESIDE) & (size < jnp.inf)
    return jnp.where(known, away / size, generic_vectors(1, len(x), x.dtype)[0])


def multipliers(
    system: System, x: Array, period: Array, scale: Array, smooth: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The real and imaginary parts in `smooth`, unless the cycle touches a kink.

    Then each modulus is the mean factor over a turn, for the direction that grows most, and each
    angle is that of the sides which this direction meets.
    """
    size = len(x)
    ways = generic_vectors(min(size, 2), size, x.dtype)
    ways = np.concatenate([ways, -ways])

    def attempt(i: Array, worst: Growth) -> Growth:
        found = growth_from(system, x, 0, period, scale, take(jnp.asarray(ways), i, 0), size)
        return choose((i == 0) | (found.rates[0] > worst.rates[0]), found, worst)

    def visit(rows: Array, step: Step) -> Array:
        at = _beside(system, step.x, rows[0] / jnp.abs(rows[0]).max(), scale)
        return system.push(jnp.where(jnp.isfinite(at), at, step.x), step.t, rows * scale) / scale

    def one_sided(x: Array) -> tuple[Array, Array]:
        worst = repeat(len(ways), attempt, Growth(0 * x, 0 * x, 0 * x))
        start = jnp.concatenate([worst.direction[None], np.eye(size, dtype=x.dtype)])
        real, imaginary = eigenvalues(follow(system, x, 0, period, visit, start)[1][1:].T)
        moduli, own = jnp.exp(worst.rates * period.astype(x.dtype)), jnp.hypot(real, imaginary)
        return (
            moduli * jnp.where(own > 0, real / own, 1),
            moduli * jnp.where(own > 0, imaginary / own, 0),
        )

    return when(touches_a_kink(system, x, 0, period, scale), one_sided, x, smooth)
