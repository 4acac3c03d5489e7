"""One cell's search for all cycles of a given period, by Newton's method from many starts."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.linalg import generic_vectors, rounding
from jaxpop.engine.loops import choose, repeat
from jaxpop.engine.newton import find_cycle, minimal_period
from jaxpop.engine.starts import quasi_random
from jaxpop.engine.system import System
from jaxpop.measures.scales import usable


class Starts(NamedTuple):
    """Start i is `settling[i]` steps on from a mix of four states of the cell."""

    of_mean: Any  # the mean of the orbit of x0
    of_size: Any  # its largest moduli, entry by entry
    of_x0: Any
    of_last: Any  # where it ends
    settling: Any


def plan_starts(count: int, size: int, period: int, signed: bool, seed: int, dtype: Any) -> Starts:
    """Zero, the orbit's mean, its end and x0; then multiples of the mean, and a wide scatter."""
    of_mean, of_x0, of_last = np.zeros((3, count))
    of_size, settling = np.zeros((count, size)), np.zeros(count, np.int32)
    special: list[tuple[np.ndarray, float]] = [(of_last, 1), (of_x0, 1)]
    if period == 1:
        special += [(of_mean, factor) for factor in (1, 0, 0.08, 0.3, -2 if signed else 4)]
    for i, (weights, factor) in enumerate(special[:count]):
        weights[i] = factor
    for i, (spread, *box) in enumerate(
        quasi_random(count, size + 1, seed)[len(special) :], len(special)
    ):
        if i % 4 == 3:  # far from the orbit, in units of x0 in case the orbit has none
            of_x0[i] = 10 ** (4 * spread - 2) * (-1 if signed and box[0] < 0.5 else 1)
        else:
            of_size[i] = 4 * np.array(box) - 2 if signed and i % 2 else 1.2 * np.array(box)
            settling[i] = int(8 * spread) if period > 1 and i % 4 == 0 else 0
    real = (array.astype(dtype) for array in (of_mean, of_size, of_x0, of_last))
    return Starts(*real, settling)  # type: ignore[call-arg]


class Found(NamedTuple):
    points: Array  # a row per slot
    total: Array  # may exceed the number of slots
    scale: Array


def _orbit_summary(system: System, steps: Any) -> tuple[Array, Array, Array]:
    """Mean, size and last state of x0's orbit; x0's own if the orbit dies out or runs away."""
    x0 = system.x0

    def visit(_: Any, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, size, x = carry
        return total + x, jnp.maximum(size, jnp.abs(x)), system.advance(x, 0)

    early = repeat(steps, visit, (0 * x0, 0 * x0, x0))
    total, size, last = repeat(steps, visit, (0 * x0, 0 * x0, early[2]))
    ratio = size.max() / early[1].max()
    lasting = (ratio > 1e-3) & (ratio < 1e3)
    return choose(lasting, (total / steps, usable(size), last), (x0, usable(jnp.abs(x0)), x0))


def _canonical(system: System, x: Array, period: Array, scale: Array) -> tuple[Array, Array]:
    """The same point of a cycle, whichever is given; and its lowest entry, in units of scale."""
    direction = np.abs(generic_vectors(1, len(x), x.dtype)[0])

    def visit(_: Any, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, best, lowest = carry
        x = system.advance(x, 0)
        higher = direction @ ((x - best) / scale) > 0
        return x, jnp.where(higher, x, best), jnp.minimum(lowest, (x / scale).min())

    return repeat(period - 1, visit, (x, x, (x / scale).min()))[1:]


def search(system: System, period: Array, starts: Starts, transient: Any, slots: int) -> Found:
    mean, scale, last = _orbit_summary(system, transient)
    iterations = jnp.where(period == 1, 16, 30)
    same = rounding(scale) ** 0.38

    def attempt(i: Array, found: Found) -> Found:
        start = Starts(*(jnp.asarray(column)[i] for column in starts))
        x = (
            start.of_mean * mean
            + start.of_size * scale
            + start.of_x0 * system.x0
            + start.of_last * last
        )
        x = repeat(start.settling, lambda _, x: system.advance(x, 0), x)
        point = find_cycle(system, x, 0, period, scale, iterations=iterations, patience=3)
        x = jnp.where(jnp.abs(point.x) < rounding(x) ** 0.75 * scale, 0, point.x)
        genuine = point.converged & (minimal_period(system, x, 0, period, same * scale) == period)
        x, lowest = _canonical(system, x, period, scale)
        if system.nonnegative:
            genuine &= lowest > -(rounding(x) ** 0.6)
            x = jnp.maximum(x, 0)
        tolerance = same * jnp.maximum(scale, jnp.abs(x))
        new = genuine & ~(jnp.abs(found.points - x[None]) <= tolerance[None]).all(1).any()
        slot = new & (jnp.arange(slots) == found.total)
        return Found(jnp.where(slot[:, None], x[None], found.points), found.total + new, scale)

    nothing = Found(jnp.full((slots, len(scale)), jnp.nan, scale.dtype), jnp.zeros((), int), scale)
    return repeat(len(starts.settling) + jnp.zeros((), int), attempt, nothing)
