"""Tangent growth from a frame of vectors, for larger states.

The frame is pushed for several steps and then made independent again by Gaussian elimination,
whose pivots measure the growth of volumes as the lengths in a QR factorisation do. Unlike QR,
elimination leaves exact zeros, so an entry hundreds of orders of magnitude below the others keeps
its digits. Each cell finds how many steps it can afford, and redoes a block that lost too many.

A direction that one step shrinks to the rounding level cannot be measured. Such steps are counted,
and the determinant tells a singular Jacobian from a very flat one.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.engine.iterate import choose, follow, when
from jaxpop.engine.solve.linalg import (
    generic_vectors,
    log_abs_determinant,
    mantissas,
    rounding,
    triangularise,
)
from jaxpop.engine.system import Step, carried

LONGEST_BLOCK = 16  # steps between eliminations, at the most; every interval is a power of two
# As powers of the rounding level: the share of a vector that elimination must leave of it.
_ENOUGH_LEFT = 0.5  # 1e-8, so that its growth is good to eight digits
_PLENTY_LEFT = 0.22  # 4e-4, so that twice the steps should still leave enough


class Frame(NamedTuple):
    vectors: Array  # rows
    interval: Array  # steps between eliminations
    growth: Array  # of each row since the last reading; logs are slow, so it is kept as a product
    doublings: Array  # divided out of it
    losses: Array  # steps in which each row fell to the rounding level
    missed: Array  # log |det J| less the rows' growth, summed over such steps


class _Block(NamedTuple):
    frame: Frame
    least: Array  # the smallest share of a vector that any elimination has left


@dataclass(frozen=True)
class TriangularFrame:
    count: int

    def start(self, step: Step) -> Frame:
        vectors = jnp.asarray(generic_vectors(self.count, len(step.x), step.x.dtype))
        zeros = jnp.zeros(self.count, step.x.dtype)
        return Frame(vectors, jnp.ones((), int), zeros + 1, zeros, zeros, zeros[0])

    def advance(self, state: Frame, step: Step) -> Frame:
        """Through the block of steps that begins with this one."""
        system, eps = step._system, rounding(step.x)

        def uncounted(given: tuple[Array, Array, Array]) -> Array:
            exact = log_abs_determinant(system.jacobian(*given[:2]))
            return jnp.where(exact == -jnp.inf, exact, exact - jnp.log(given[2]).sum())

        def eliminate(before: Step, carry: tuple[Array, _Block]) -> tuple[Array, _Block]:
            frame, least = carry[1]
            vectors, pivots, shares, lost = triangularise(frame.vectors, system.by_rows)
            share, missed = shares.min(), frame.missed
            if self.count == len(step.x):
                doubtful = (frame.interval == 1) & (share <= eps**0.75) & (missed > -jnp.inf)
                missed += when(
                    doubtful, uncounted, (before.x, before.t, pivots), jnp.zeros_like(missed)
                )
            growth, gained = mantissas(frame.growth * pivots)
            frame = Frame(
                vectors,
                frame.interval,
                growth,
                frame.doublings + gained,
                frame.losses + lost,
                missed,
            )
            share = jnp.where(((pivots > 0) & (pivots < jnp.inf)).all(), share, 0)
            # An orbit that has failed has nothing to lose.
            share = jnp.where(jnp.isfinite(before.x).all(), share, 1)
            return jnp.array(False), _Block(frame, jnp.minimum(least, share))

        def visit(block: _Block, here: Step) -> _Block:
            frame = block.frame._replace(vectors=carried(block.frame.vectors, here))
            due = ((here.count + 1) & (frame.interval - 1) == 0) | (here.count + 1 == step.length)
            return lax.while_loop(
                lambda c: c[0],
                functools.partial(eliminate, here),
                (due, _Block(frame, block.least)),
            )[1]

        def attempt(carry: tuple[Array, Frame]) -> tuple[Array, Frame]:
            interval, start = carry[1].interval, _Block(carry[1], jnp.ones((), step.x.dtype))
            frame, least = follow(system, step.x, step.t, step.length, visit, start)[1]
            sound = least > eps**_ENOUGH_LEFT
            ample = (least > eps**_PLENTY_LEFT) & (interval <= step.length)
            again = ~sound & (interval > 1)
            interval = jnp.clip(
                jnp.where(sound, interval << ample, interval >> 1), 1, LONGEST_BLOCK
            )
            return again, choose(again, carry[1], frame)._replace(interval=interval)

        return lax.while_loop(lambda carry: carry[0], attempt, (jnp.array(True), state))[1]

    def read(self, state: Frame, step: Step) -> tuple[Frame, Array]:
        """Log growth of each direction since the last reading."""
        zeros = jnp.zeros_like(state.growth)
        logs = jnp.log(state.growth) + math.log(2) * state.doublings
        return state._replace(growth=zeros + 1, doublings=zeros), logs

    def restart(self, state: Frame, step: Step) -> Frame:
        fresh = self.start(step)
        sound = jnp.isfinite(state.vectors).all()
        return fresh._replace(
            vectors=jnp.where(sound, state.vectors, fresh.vectors), interval=state.interval
        )

    def settle(self, state: Frame, step: Step, exponents: Array) -> tuple[Array, Array]:
        """The exponents with lost directions put right, and the doubt that remains in each."""
        size = len(step.x)
        steps = step.count.astype(exponents.dtype)
        # A direction in a nilpotent block is destroyed at least once in `size` steps.
        destroyed = jnp.cumsum((state.losses * 2 * size >= steps).astype(exponents.dtype)) > 0
        blurred = (state.losses > 0) & ~destroyed
        if self.count < size:
            return jnp.where(destroyed, -jnp.inf, exponents), jnp.where(blurred, jnp.inf, 0)
        singular, missed = state.missed == -jnp.inf, state.missed / steps
        exponents = jnp.where(destroyed & singular, -jnp.inf, exponents)
        exponents += jnp.where(np.arange(size) == size - 1, missed, 0)
        shared = (state.losses[:-1] > 0).any()  # the correction may belong to several directions
        doubtful = shared & (state.losses > 0) & (exponents > -jnp.inf)
        return exponents, jnp.where(doubtful, jnp.abs(missed), 0)
