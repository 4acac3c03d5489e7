"""Tangent growth from a frame of vectors, for larger states.

The frame is pushed for several steps and then made independent again by Gaussian elimination,
whose pivots measure the growth of volumes as the lengths in a QR factorisation do. Unlike QR,
elimination leaves exact zeros, so an entry hundreds of orders of magnitude below the others keeps
its digits. Each cell finds how many steps it can afford, and redoes a block that lost too many.

A direction that one step shrinks to the rounding level cannot be measured. Such steps are counted,
and the determinant tells a singular Jacobian from a very flat one.
"""

from __future__ import annotations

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

LONGEST_BLOCK = 16  # steps between eliminations; with more, cells mostly wait for their neighbours
# As powers of the rounding level: the share of a vector that elimination must leave of it.
_ENOUGH_LEFT = 0.5  # 1e-8, so that its growth is good to eight digits
_PLENTY_LEFT = 0.22  # 4e-4, so that twice the steps should still leave enough
_FEW_VECTORS = 8  # for so few, waiting costs more than eliminating twice as often


class Frame(NamedTuple):
    vectors: Array  # rows
    interval: Array  # steps between eliminations
    growth: Array  # of each row since the last reading; logs are slow, so it is kept as a product
    doublings: Array  # divided out of it
    losses: Array  # steps in which each row fell to the rounding level
    missed: Array  # log |det J| less the rows' growth, summed over such steps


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
        longest = LONGEST_BLOCK // 2 if self.count <= _FEW_VECTORS else LONGEST_BLOCK

        def uncounted(given: tuple[Array, Array, Array]) -> Array:
            exact = log_abs_determinant(system.jacobian(*given[:2]))
            return jnp.where(exact == -jnp.inf, exact, exact - jnp.log(given[2]).sum())

        def attempt(carry: tuple[Frame, Array, Array]) -> tuple[Frame, Array, Array]:
            frame, start, left = carry
            steps, t = jnp.minimum(frame.interval, left), step.t + step.length - left
            x, images = follow(system, start, t, steps, carried, frame.vectors)
            vectors, pivots, shares, lost = triangularise(images)
            least, missed = shares.min(), frame.missed
            if self.count == len(x):
                doubtful = (steps == 1) & (least <= eps**0.75) & (missed > -jnp.inf)
                missed += when(doubtful, uncounted, (start, t, pivots), jnp.zeros_like(missed))
            # An orbit that has failed has nothing to lose.
            in_range = ((pivots > 0) & (pivots < jnp.inf)).all()
            failed = ~jnp.isfinite(start).all()
            sound = (least > eps**_ENOUGH_LEFT) & in_range | failed
            ample = sound & ~(least <= eps**_PLENTY_LEFT) & (steps == frame.interval)
            interval = jnp.where(sound, frame.interval << ample, jnp.maximum(steps >> 1, 1))
            growth, gained = mantissas(frame.growth * pivots)
            moved = Frame(
                vectors, interval, growth, frame.doublings + gained, frame.losses + lost, missed
            )
            frame, x, left = choose(sound | (steps == 1), (moved, x, left - steps), carry)
            return frame._replace(interval=jnp.minimum(interval, longest)), x, left

        return lax.while_loop(lambda carry: carry[2] > 0, attempt, (state, step.x, step.length))[0]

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
