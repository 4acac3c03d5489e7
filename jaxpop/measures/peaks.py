"""The local maxima of each entry in one turn of a cycle, as in an isospike diagram."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxpop.engine.iterate import follow
from jaxpop.engine.system import Step, System


def count_peaks(system: System, x: Array, t: Array, period: Array, level: float) -> Array:
    """A relative change below `level` is none, so a plateau is one peak and a constant has none."""

    def visit(seen: tuple[Array, Array], step: Step) -> tuple[Array, Array]:
        rising, peaks = seen
        change = step.next - step.x
        moves = jnp.abs(change) > level * system.sized(jnp.abs(step.x) + jnp.abs(step.next))
        # The first turn only finds which way each entry is going when the second begins.
        turns = rising & moves & (change < 0) & (step.count >= period)
        return jnp.where(moves, change > 0, rising), peaks + turns

    start = jnp.zeros(len(x), bool), jnp.zeros(len(x), int)
    return follow(system, x, t, 2 * period, visit, start)[1][1]
