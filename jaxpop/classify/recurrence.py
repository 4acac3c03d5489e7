"""The close-return test: which lags bring an orbit back to where it was."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxpop.classify import tolerances as tol
from jaxpop.engine.iterate import choose, follow, repeat
from jaxpop.engine.state import Extent, Orbit, Recurrence
from jaxpop.engine.system import Step, System
from jaxpop.measures.scales import usable

_Returns = tuple[Array, Array, Array, Array]  # the state, and then as in `Recurrence`


def season(system: System) -> int:
    """Steps in a cycle of the forcing. Every lag that is tried is a multiple."""
    return system.traits.season


def dying_out(system: System, extent: Extent) -> Array:
    sizes = extent.sizes
    return ((sizes[1:] < tol.FALLING * sizes[:-1]) | (sizes[1:] == 0)).all(0) & ~system.is_angle


def vanishing(system: System, orbit: Orbit, extent: Extent) -> Array:
    return dying_out(system, extent) & (jnp.abs(orbit.x) <= tol.VANISHING * orbit.peak)


def find_recurrence(
    system: System, orbit: Orbit, extent: Extent, longest: Array, early: Array, block: int | None
) -> Recurrence:
    """Over lags of up to `longest` seasons. An `early` look takes the first that is close."""
    stride = season(system)
    size = system.sized(jnp.maximum(extent.sizes[2:].max(0), jnp.abs(orbit.x)))
    crashed = (jnp.abs(orbit.x) < tol.CRASH * size) & ~dying_out(system, extent) & ~system.is_angle
    x, t = _largest_point(
        system, orbit, usable(size), jnp.where(crashed.any() | ~early, longest * stride, 0)
    )
    scale = _above_noise(size, system.jacobian(x, t), system)
    spread = ((extent.highs[2:].max(0) - extent.lows[2:].min(0)) / scale).max()
    weights = jnp.where(early & vanishing(system, orbit, extent), 0, 1 / scale)
    enough = jnp.where(early, tol.CLOSE_RETURN, tol.EXACT_RETURN(x))

    def look(i: Array, carry: _Returns) -> _Returns:
        y, closest, best, rough = carry
        y, lag = follow(system, y, t + i * stride, stride)[0], (i + 1) * stride
        distance = (jnp.abs(system.difference(y, x)) * weights).max()
        closer = (distance < tol.CLEARLY_CLOSER * closest) & (closest > enough)
        rough = jnp.where((rough == 0) & (distance < tol.ROUGH_RETURN * spread), lag, rough)
        return y, jnp.where(closer, distance, closest), jnp.where(closer, lag, best), rough

    none = jnp.zeros((), int)
    start = x, jnp.full((), jnp.inf, x.dtype), none, none
    _, *returns = repeat(longest, look, start, block if stride == 1 else 1)
    return Recurrence(x, t, scale, spread, *returns)


def drift(system: System, recurrence: Recurrence, orbit: Orbit) -> Array:
    """How far, in its own widths, the orbit slid past its closest return over the run."""
    seasons = jnp.asarray(orbit.steps, orbit.x.dtype) / season(system)
    return jnp.where(recurrence.closest == 0, 0, recurrence.closest * seasons / recurrence.spread)


def _largest_point(system: System, orbit: Orbit, size: Array, steps: Array) -> tuple[Array, Array]:
    """Deep in a crash all states look alike, so returns are measured from a peak."""

    def look(best: tuple[Array, Array, Array], step: Step) -> tuple[Array, Array, Array]:
        height = (jnp.abs(step.x) * (1 / size)).sum()
        return choose(height >= best[0], (height, step.x, step.count), best)

    start = jnp.zeros((), size.dtype), orbit.x, jnp.zeros((), int)
    _, x, later = follow(system, orbit.x, orbit.t, steps, look, start)[1]
    return x, orbit.t + later


def _above_noise(size: Array, jacobian: Array, system: System) -> Array:
    """`size`, raised for an entry that is the small difference of large terms.

    Such an entry holds only their rounding error, which would pass for an oscillation.
    """
    for _ in range(min(len(size) - 1, 4)):
        terms = jnp.abs(jacobian) @ size
        size = jnp.where((size < tol.MERE_NOISE * terms) & (terms < jnp.inf), terms, size)
    return usable(system.sized(size))
