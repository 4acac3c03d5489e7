"""The one time loop: a transient, then measured steps in segments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.loops import choose, repeat
from jaxpop.engine.measure import Measure, SegmentedMeasure
from jaxpop.engine.system import Step, System

SEGMENTS = 16


def schedule(transient: int, steps: int) -> np.ndarray:
    """The step indices at which the warm-up starts, each segment starts, and the run ends.

    Segments differ in length so that no rotation keeps time with them, which would hide its
    swings from the error estimate. Every fourth edge is a quarter of the run.
    """
    warm_up = max(min(transient, 128), transient // 4)
    index = np.arange(SEGMENTS + 1)
    jitter = np.where(index % 4, (index * index * 0.6180339887) % 1 - 0.5, 0)
    edges = np.floor(steps * (index + 0.5 * jitter) / SEGMENTS).astype(np.int64)
    return np.array([transient - warm_up, *(transient + edges)])


class Orbit(NamedTuple):
    """Where an orbit is, and the extremes of any entry so far (NaN is passed over)."""

    x: Any
    lowest: Any
    highest: Any

    def moved_to(self, x: Array) -> Orbit:
        low, high = x.min(), x.max()
        return Orbit(
            x,
            jnp.where(low < self.lowest, low, self.lowest),
            jnp.where(high > self.highest, high, self.highest),
        )


def start_orbits(x: np.ndarray) -> Orbit:
    """On the host: an orbit from each row."""
    entries = np.ascontiguousarray(x.T)  # NumPy is slow to reduce a short last axis
    return Orbit(x, entries.min(0), entries.max(0))


def settle(system: System, orbit: Orbit, since: Any, until: Any, block: int) -> Orbit:
    """Advance from time `since` to time `until`, measuring nothing."""

    def advance(i: Array, orbit: Orbit) -> Orbit:
        return orbit.moved_to(system.advance(orbit.x, since + i))

    return repeat(until - since, advance, orbit, block)


def run(
    system: System,
    orbit: Orbit,
    since: Array,
    measures: Sequence[Measure],
    edges: Array,
    block: int,
) -> tuple[Orbit, dict[str, Any]]:
    """Run one cell from time `since` through `schedule`'s edges: its end, and the measures."""

    watchers = {i: f for i, m in enumerate(measures) if (f := getattr(m, "extremes", None))}

    def step_at(orbit: Orbit, t: Array) -> Step:
        return Step(system, orbit.x, t, t - edges[1])

    def run_segment(index: Array, carry: tuple[Orbit, list[Any]]) -> tuple[Orbit, list[Any]]:
        first, last = edges[index], edges[index + 1]

        def measure_step(i: Array, carry: tuple[Orbit, list[Any]]) -> tuple[Orbit, list[Any]]:
            orbit, states = carry
            step = step_at(orbit, first + i)
            states = [m.update(state, step) for m, state in zip(measures, states, strict=True)]
            return orbit._replace(x=step.next) if watchers else orbit.moved_to(step.next), states

        orbit, states = repeat(last - first, measure_step, carry, block)
        for i, extremes in watchers.items():
            low, high = extremes(states[i])
            lowest, highest = jnp.minimum(orbit.lowest, low), jnp.maximum(orbit.highest, high)
            orbit = Orbit(orbit.x, lowest, highest).moved_to(orbit.x)
        step = step_at(orbit, last)
        pairs = zip(measures, states, strict=True)
        return orbit, [_end_segment(m, state, step, index - 1) for m, state in pairs]

    orbit = settle(system, orbit, since, edges[0], block)
    states = [started(measure, step_at(orbit, edges[0])) for measure in measures]
    orbit, states = repeat(SEGMENTS + 1, run_segment, (orbit, states))
    end = step_at(orbit, edges[-1])
    return orbit, {m.name: m.finish(state, end) for m, state in zip(measures, states, strict=True)}


def started(measure: Measure, step: Step) -> Any:
    """The start state in the dtypes that `update` returns, so that a sum may start from 0."""
    state = jax.tree.map(jnp.asarray, measure.start(step))
    if isinstance(measure, SegmentedMeasure):
        return state
    fresh = Step(step._system, step.x, step.t, step.count)  # its cached values stay in eval_shape
    updated = jax.eval_shape(lambda state: measure.update(state, fresh), state)
    return jax.tree.map(
        lambda old, new: jnp.broadcast_to(old, new.shape).astype(new.dtype), state, updated
    )


def _end_segment(measure: Measure, state: Any, step: Step, segment: Array) -> Any:
    """Segment -1 is the warm-up, which counts towards nothing."""
    if isinstance(measure, SegmentedMeasure):
        kept = measure.checkpoint(state, step, segment)
        return choose(segment < 0, measure.restart(state, step), kept)
    return choose(segment < 0, started(measure, step), state)
