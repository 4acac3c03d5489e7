"""Newton's method for equilibria and cycles."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.iterate import choose, follow
from jaxpop.engine.solve.linalg import generic_vectors, rounding, solve
from jaxpop.engine.system import Step, System, carried


class CyclePoint(NamedTuple):
    """A point of a cycle. The other fields are in units of the scale."""

    x: Array
    residual: Array
    sensitivity: Array  # of the point to the residual; large if a multiplier is near 1

    @property
    def converged(self) -> Array:
        return self.residual <= rounding(self.x) ** (2 / 3)


def around_cycle(
    system: System, x: Array, t: Any, period: Any, scale: Array
) -> tuple[Array, Array]:
    """The state `period` steps on, and its derivative in units of `scale`."""
    x, vectors = follow(
        system, x, t, period, carried, scale[:, None] * np.eye(len(x), dtype=x.dtype)
    )
    return x, vectors.T / scale[:, None]


def find_cycle(
    system: System,
    x: Array,
    t: Any,
    period: Any,
    scale: Array,
    *,
    iterations: Any,
    patience: int,
    floor: Any = None,
) -> CyclePoint:
    """The best solution of f^period(x) = x that Newton's method reaches from `x`.

    It gives up after `patience` iterations in a row that neither halve the residual nor shorten the
    step: near a bifurcation the residual rises at first. A period of 0 asks for no work. No iterate
    goes below `floor`.
    """
    identity = np.eye(len(x), dtype=x.dtype)
    probe = np.cos(1 + 2 * np.arange(len(x), dtype=x.dtype)) if len(x) > 1 else identity[0]
    State = tuple[Array, CyclePoint, Array, Array, Array]

    def unfinished(state: State) -> Array:
        x, best, done, stalls, _ = state
        hopeful = (done < iterations) & (stalls < jnp.where(best.converged, 1, patience))
        return (period > 0) & hopeful & (best.residual > 4 * rounding(x)) & jnp.isfinite(x).all()

    def iterate(state: State) -> State:
        x, best, done, stalls, shortest = state
        # Cells that have finished would otherwise hold their neighbours up for a whole period.
        image, monodromy = around_cycle(
            system, x, t, jnp.where(unfinished(state), period, 0), scale
        )
        miss = system.difference(image, x) / scale
        change, response = solve(identity - monodromy, jnp.stack([miss, probe], 1)).T
        here = CyclePoint(x, jnp.abs(miss).max(), jnp.abs(response).max())
        reach = (jnp.abs(change) * scale / jnp.maximum(scale, jnp.abs(x))).max()
        closing = (reach < 0.8 * shortest) & ~best.converged
        x = x + scale * change / jnp.maximum(reach, 1)  # a leap past the orbit's size rarely lands
        return (
            x if floor is None else jnp.where(x < floor, floor, x),
            choose(here.residual < best.residual, here, best),
            done + 1,
            jnp.where((here.residual < 0.5 * best.residual) | closing, 0, stalls + 1),
            jnp.fmin(shortest, reach),
        )

    far, zero = jnp.full((), jnp.inf, x.dtype), jnp.zeros((), int)
    return jax.lax.while_loop(unfinished, iterate, (x, CyclePoint(x, far, far), zero, zero, far))[1]


def minimal_period(system: System, x: Array, t: Any, period: Any, tolerance: Array) -> Array:
    """The least divisor of `period` after which the cycle through `x` is back within tolerance."""
    turns = jnp.asarray(period, x.dtype)  # integer division does not vectorise

    def visit(least: Array, step: Step) -> Array:
        lag = step.count + 1
        back = (jnp.abs(system.difference(step.next, x)) <= tolerance).all()
        return jnp.where(
            back & (jnp.round(turns / lag) * lag == turns), jnp.minimum(least, lag), least
        )

    return follow(system, x, t, period >> 1, visit, period)[1]


def is_ahead(x: Array, other: Array, scale: Array) -> Array:
    """The order in which a cycle's canonical point is the foremost, whichever point is given."""
    return np.abs(generic_vectors(1, len(x), x.dtype)[0]) @ ((x - other) * (1 / scale)) > 0
