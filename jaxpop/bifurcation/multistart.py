"""One cell's search for all cycles of a given period, by Newton's method from many starts."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.iterate import choose, follow, repeat
from jaxpop.engine.solve.linalg import rounding, take
from jaxpop.engine.solve.newton import find_cycle, is_ahead, minimal_period
from jaxpop.engine.starts import quasi_random
from jaxpop.engine.system import Step, System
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


class Survey(NamedTuple):
    """Of the orbit of x0, over each half of the transient."""

    first_size: Array  # the largest modulus of any entry in the first
    total: Array  # in the second
    size: Array


def survey_step(half: Any, seen: Survey, step: Step) -> Survey:
    late = Survey(seen.first_size, seen.total + step.x, jnp.maximum(seen.size, jnp.abs(step.x)))
    early = seen._replace(first_size=jnp.maximum(seen.first_size, jnp.abs(step.x).max()))
    return choose(step.t < half, early, late)


class Landmarks(NamedTuple):
    mean: Array
    scale: Array
    x0: Array
    last: Array


def landmarks(system: System, seen: Survey, x0: Array, last: Array, half: Any) -> Landmarks:
    """Those of x0's orbit; or x0's own, if the orbit dies out or runs away."""
    ratio = seen.size.max() / seen.first_size
    of_orbit = Landmarks(seen.total / half, usable(system.sized(seen.size)), x0, last)
    of_start = Landmarks(x0, usable(system.sized(jnp.abs(x0))), x0, x0)
    return choose((ratio > 1e-3) & (ratio < 1e3), of_orbit, of_start)


def _canonical(system: System, x: Array, period: Array, scale: Array) -> tuple[Array, Array]:
    """The same point of a cycle, whichever is given; and its lowest entry, in units of scale."""

    def visit(seen: tuple[Array, Array], step: Step) -> tuple[Array, Array]:
        best = jnp.where(is_ahead(step.next, seen[0], scale), step.next, seen[0])
        return best, jnp.minimum(seen[1], (step.next / scale).min())

    return follow(system, x, 0, period - 1, visit, (x, (x / scale).min()))[1]


def search(
    system: System,
    period: Array,
    starts: Starts,
    which: tuple[Array, Array],
    marks: Landmarks,
    found: Found,
) -> Found:
    """Add what the starts from `which[0]` up to `which[1]` lead to."""
    scale, slots = marks.scale, len(found.points)
    iterations = jnp.where(period == 1, 16, 30)
    same = rounding(scale) ** 0.38

    def attempt(i: Array, found: Found) -> Found:
        start = Starts(*(take(jnp.asarray(column), which[0] + i, 0) for column in starts))
        x = (
            start.of_mean * marks.mean
            + start.of_size * scale
            + start.of_x0 * marks.x0
            + start.of_last * marks.last
        )
        x = follow(system, x, 0, start.settling)[0]
        point = find_cycle(system, x, 0, period, scale, iterations=iterations, patience=3)
        x = system.wrapped(
            jnp.where(
                jnp.abs(system.difference(point.x, 0 * x)) < rounding(x) ** 0.75 * scale, 0, point.x
            )
        )
        genuine = point.converged & (minimal_period(system, x, 0, period, same * scale) == period)
        x, lowest = _canonical(system, x, period, scale)
        if system.traits.nonnegative:
            genuine &= lowest > -(rounding(x) ** 0.6)
            x = jnp.maximum(x, 0)
        tolerance = same * jnp.maximum(scale, jnp.abs(x))
        known = (jnp.abs(system.difference(found.points, x[None])) <= tolerance[None]).all(1)
        new = genuine & ~(known & (jnp.arange(slots) < found.total)).any()
        slot = new & (jnp.arange(slots) == found.total)
        return Found(jnp.where(slot[:, None], x[None], found.points), found.total + new)

    return repeat(which[1] - which[0], attempt, found)
