"""Takes measures along a run, which is cut into segments and may be done a stretch at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.definition import logarithms
from jaxpop.engine.iterate import choose, follow, repeat, when
from jaxpop.engine.stage import Shared
from jaxpop.engine.state import Orbit
from jaxpop.engine.system import Step, System
from jaxpop.measures.extent import EXTENT
from jaxpop.measures.frames import LONGEST_BLOCK
from jaxpop.measures.interface import Blockwise, Measure
from jaxpop.measures.mean import MEAN

SEGMENTS = 16
_SINKING_STEPS = 32  # or two seasons, or two lifetimes: a shorter fall may be part of a cycle

Tallies = dict[str, Any]


class Schedule(NamedTuple):
    edges: Any  # the times at which segments begin and end; the last is repeated to fill the array
    tapered: Any  # the weights rise and fall smoothly; None in a sweep whose weights are always 1

    @classmethod
    def of(
        cls, begin: int, steps: int, segments: int = SEGMENTS, *, tapered: bool = False
    ) -> Schedule:
        """Segments differ in length so that no rotation keeps time with them, which would hide its
        swings from an error estimate. Each quarter of the run ends on an edge."""
        index = np.minimum(np.arange(SEGMENTS + 1), segments)
        jitter = np.where(4 * index % segments, (index * index * 0.6180339887) % 1 - 0.5, 0)
        edges = np.floor(steps * (index + 0.5 * jitter) / segments).astype(np.int64)
        return cls(begin + edges, np.asarray(tapered))

    def step(self, system: System, x: Array, t: Array, *_: Array) -> Step:
        count, length = t - self.edges[0], self.edges[-1] - self.edges[0]
        if self.tapered is None:
            return Step(system, x, t, count, length)

        def weight(offset: float) -> Array:
            # A weighted Birkhoff average (Das, Saiki, Sander and Yorke 2017): on a smooth invariant
            # circle, the error under this bump falls as the sixth power of the length.
            place = (count.astype(x.dtype) + offset) * (1 / length.astype(x.dtype))
            return jnp.where(self.tapered, 2772 * jnp.maximum(place * (1 - place), 0) ** 5, 1)

        return Step(system, x, t, count, length, weight(0.5), weight(-0.5))


def started(measures: Sequence[Measure], step: Step) -> Tallies:
    return {measure.name: measure.start(step) for measure in measures}


def updated(measures: Sequence[Measure], tallies: Tallies, step: Step) -> Tallies:
    return {measure.name: measure.update(tallies[measure.name], step) for measure in measures}


def checkpointed(measures: Sequence[Measure], tallies: Tallies, step: Step) -> Tallies:
    return tallies | {m.name: m.checkpoint(tallies[m.name], step) for m in measures if m.checkpoint}


def finished(measures: Sequence[Measure], tallies: Tallies, step: Step) -> dict[str, Any]:
    """Each measure's value. Of the extent, the whole run's `range` is kept."""
    values = {measure.name: measure.finish(tallies[measure.name], step) for measure in measures}
    if (extent := values.pop(EXTENT.name, None)) is not None:
        values["range"] = jnp.stack([extent.lows.min(0), extent.highs.max(0)])
    if MEAN.name in values:
        values["mean"], values["mean_spread"] = values["mean"]
    return values


def _without_the_dying(system: System, x: Array, tallies: Tallies, steps: Array) -> Array:
    """In logs a dying population never reaches zero, where its exponent is its rate of decline."""
    if (extent := tallies.get(EXTENT.name)) is None:
        return x
    enough = steps >= max(_SINKING_STEPS, 2 * len(x), 2 * system.traits.season)
    return jnp.where(enough & logarithms.is_dying(x, extent.low, extent.high), 0, x)


def begun(
    system: System,
    x: Array,
    measures: Sequence[Measure],
    tallies: Tallies,
    schedule: Schedule,
    warm: Array,
) -> Tallies:
    """At the start of a run. `warm` says that the tallies were updated through the steps before."""

    def begin(measure: Measure) -> Any:
        def start(x: Array) -> Any:
            return measure.start(schedule.step(system, x, schedule.edges[0]))

        if measure.restart is None:
            return start(x)
        state = when(~warm, start, x, tallies[measure.name])
        return measure.restart(state, schedule.step(system, x, schedule.edges[0]))

    return {measure.name: begin(measure) for measure in measures}


def advanced(
    system: System,
    orbit: Orbit,
    measures: Sequence[Measure],
    tallies: Tallies,
    schedule: Schedule,
    shared: Shared,
) -> tuple[Orbit, Tallies]:
    """Through the part of a run that lies in the stretch."""
    since, until, edges = shared.since, shared.until, schedule.edges
    blockwise = [measure for measure in measures if isinstance(measure, Blockwise)]
    stepwise = [measure for measure in measures if measure not in blockwise]

    def visit(seen: tuple[Orbit, Tallies], step: Step) -> tuple[Orbit, Tallies]:
        orbit = seen[0] if EXTENT in measures else seen[0].including(step.x)
        return orbit, updated(stepwise, seen[1], step)

    def run_steps(orbit: Orbit, tallies: Tallies, t: Array, steps: Array) -> tuple[Orbit, Tallies]:
        ahead = updated(blockwise, tallies, Step(system, orbit.x, t, 0 * t, steps))
        seen = orbit, {measure.name: tallies[measure.name] for measure in stepwise}
        x, (orbit, tallies) = follow(
            system, orbit.x, t, steps, visit, seen, shared.block, schedule.step
        )
        return orbit._replace(x=x), tallies | ahead

    def run_segment(number: Array, carry: tuple[Orbit, Tallies]) -> tuple[Orbit, Tallies]:
        index = number + passed
        first, last = jnp.maximum(edges[index], since), jnp.minimum(edges[index + 1], until)

        def run_block(i: Array, carry: tuple[Orbit, Tallies]) -> tuple[Orbit, Tallies]:
            t = first + i * LONGEST_BLOCK
            return run_steps(*carry, t, jnp.minimum(last - t, LONGEST_BLOCK))

        if blockwise:
            orbit, tallies = repeat(-((first - last) // LONGEST_BLOCK), run_block, carry)
        else:
            orbit, tallies = run_steps(*carry, first, last - first)
        x = orbit.x
        ended = checkpointed(measures, tallies, schedule.step(system, x, last))
        is_over = (last == edges[index + 1]) & (last > first)
        if system.traits.logarithmic:
            x = _without_the_dying(system, x, tallies, jnp.where(is_over, last - edges[index], 0))
        return orbit._replace(x=x), choose(is_over, ended, tallies)

    passed = (edges[1:] <= since).sum()
    orbit, tallies = repeat((edges[:-1] < until).sum() - passed, run_segment, (orbit, tallies))
    if EXTENT in measures:  # each end is infinite the wrong way while no segment has ended
        low, high = finished([EXTENT], tallies, schedule.step(system, orbit.x, until))["range"]
        orbit = orbit.including(jnp.minimum(low, 0)).including(jnp.maximum(high, 0))
    orbit = orbit.including(orbit.x)
    return orbit._replace(t=orbit.t + (until - since), steps=until - edges[0]), tallies
