"""Newton's method for equilibria and cycles."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.engine.linalg import rounding, solve
from jaxpop.engine.loops import choose, repeat
from jaxpop.engine.system import System


class CyclePoint(NamedTuple):
    """A point of a cycle. The monodromy matrix and the residual are in units of the scale."""

    x: Array
    monodromy: Array
    residual: Array

    @property
    def converged(self) -> Array:
        return self.residual <= rounding(self.x) ** (2 / 3)


def around_cycle(
    system: System, x: Array, t: Any, period: Any, scale: Array
) -> tuple[Array, Array]:
    """The state `period` steps on, and its derivative in units of `scale`."""
    start = (x, jnp.diag(scale))
    x, vectors = repeat(period, lambda i, carry: system.push(carry[0], t + i, carry[1]), start)
    return x, vectors.T / scale[:, None]


def find_cycle(
    system: System, x: Array, t: Any, period: Any, scale: Array, *, iterations: Any, patience: int
) -> CyclePoint:
    """The best solution of f^period(x) = x that Newton's method reaches from `x`.

    It gives up after `patience` iterations in a row that neither halve the residual nor shorten the
    step: near a bifurcation the residual rises at first. A period of 0 asks for no work.
    """
    identity = jnp.eye(len(x), dtype=x.dtype)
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
        miss = (image - x) / scale
        here = CyclePoint(x, monodromy, jnp.abs(miss).max())
        change = scale * solve(identity - monodromy, miss)
        reach = (jnp.abs(change) / jnp.maximum(scale, jnp.abs(x))).max()
        closing = (reach < 0.8 * shortest) & ~best.converged
        return (
            x + change / jnp.maximum(reach, 1),  # a leap past the orbit's own size rarely lands
            choose(here.residual < best.residual, here, best),
            done + 1,
            jnp.where((here.residual < 0.5 * best.residual) | closing, 0, stalls + 1),
            jnp.fmin(shortest, reach),
        )

    nothing = CyclePoint(x, identity, jnp.full((), jnp.inf, x.dtype))
    zero = jnp.zeros((), int)
    return jax.lax.while_loop(unfinished, iterate, (x, nothing, zero, zero, nothing.residual))[1]


def minimal_period(system: System, x: Array, t: Any, period: Any, tolerance: Array) -> Array:
    """The least divisor of `period` after which the cycle through `x` is back within tolerance."""
    turns = jnp.asarray(period, x.dtype)  # integer division does not vectorise

    def step(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y, least = carry
        y = system.advance(y, t + i)
        back = (jnp.abs(y - x) <= tolerance).all() & (jnp.round(turns / (i + 1)) * (i + 1) == turns)
        return y, jnp.where(back, jnp.minimum(least, i + 1), least)

    return repeat(period // 2, step, (x, period))[1]
