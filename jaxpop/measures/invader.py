"""The growth of rare states along the orbit of the others: a Lyapunov exponent across it."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.problem import Problem
from jaxpop.engine.solve.linalg import rounding
from jaxpop.engine.system import Step, System
from jaxpop.measures.interface import Measure
from jaxpop.measures.lyapunov import Tally

_WINDOW_ERROR = 1e-4  # relative: how well two windows agree before a circle stops early


class _Invader(NamedTuple):
    structure: Array  # of the rare population, summing to 1
    growth: Array  # in this segment
    tally: Tally
    arrivals: Array  # 1 once the resident has given rise to it


def with_zeros(x: Array, rare: np.ndarray) -> Array:
    """The whole state, from the resident's."""
    return jnp.zeros(len(rare), x.dtype).at[np.flatnonzero(~rare)].set(x[: (~rare).sum()])


def invader(full: Problem, rare: np.ndarray) -> Measure:
    """A measure of the resident, whose value is the rate, its error, and any arrivals."""
    count, places = rare.sum(), np.flatnonzero(rare)

    def start(step: Step) -> _Invader:
        zero = jnp.zeros((), step.x.dtype)
        return _Invader(zero + np.full(count, 1 / count, zero.dtype), zero, Tally.empty(zero), zero)

    def update(state: _Invader, step: Step) -> _Invader:
        system, x = System(full.dynamics, step._system.inputs), with_zeros(step.x, rare)
        image = system.push(x, step.t, with_zeros(state.structure, ~rare)[None])[0, places]
        size, arrives = jnp.abs(image).sum(), (jnp.abs(system.advance(x, step.t)[places]) > 0).any()
        return state._replace(
            structure=jnp.where(size > 0, image / size, state.structure)
            if count > 1
            else state.structure,
            growth=state.growth + step.weight * jnp.log(size),
            arrivals=jnp.maximum(state.arrivals, arrives),
        )

    def checkpoint(state: _Invader, step: Step) -> _Invader:
        tally = state.tally.including(state.growth, step.count.astype(step.x.dtype))
        return state._replace(growth=jnp.zeros_like(state.growth), tally=tally)

    def restart(state: _Invader, step: Step) -> _Invader:
        return start(step)._replace(structure=state.structure, arrivals=state.arrivals)

    def finish(state: _Invader, step: Step) -> Array:
        rate = state.tally.growth / state.tally.steps
        # A single segment is one turn of a cycle, or a tapered window on a circle.
        settled = jnp.where(step.weight > 0, rounding(rate) ** 0.5, _WINDOW_ERROR * jnp.abs(rate))
        error = jnp.where(state.tally.segments > 1, state.tally.error, settled)
        return jnp.stack([rate, jnp.where(rate == -jnp.inf, 0, error), state.arrivals])

    # A structured invader needs more than one turn of a cycle to reach its own structure.
    return Measure(
        "invader",
        start,
        update,
        finish,
        dims=("part",),
        kind="average" if count == 1 else None,
        checkpoint=checkpoint,
        restart=restart,
    )
