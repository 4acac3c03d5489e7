"""Tangent growth from a frame of vectors, for larger states.

The frame is pushed for several steps and then made independent again by Gaussian elimination,
whose pivots measure the growth of volumes as the lengths in a QR factorisation do. Unlike QR,
elimination leaves exact zeros, so an entry hundreds of orders of magnitude below the others keeps
its digits. Each cell finds how many steps it can afford, and redoes a block that lost too many.

A direction that one step shrinks to the rounding level cannot be measured. Such steps are counted,
and the determinant tells a singular Jacobian from a very flat one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.engine.backend.interface import rarely_run
from jaxpop.engine.iterate import choose, follow, repeat
from jaxpop.engine.solve.linalg import generic_vectors, log_abs_determinant, rounding, triangularise
from jaxpop.engine.system import Step

LONGEST_BLOCK = 32  # steps between eliminations
# As powers of the rounding level: the share of a vector that elimination must leave of it.
_ENOUGH_LEFT = 0.4  # 5e-7, so that its growth is good to nine digits
_PLENTY_LEFT = 0.17  # 2e-3, so that twice the steps should still leave enough


class Frame(NamedTuple):
    vectors: Array  # rows
    x: Array  # where they are; the orbit runs ahead to the end of each block
    interval: Array  # steps between eliminations
    growth: Array  # log growth of each row since the last reading
    losses: Array  # steps in which each row fell to the rounding level
    missed: Array  # log |det J| less the rows' growth, summed over such steps


@dataclass(frozen=True)
class TriangularFrame:
    count: int

    def start(self, step: Step) -> Frame:
        vectors = jnp.asarray(generic_vectors(self.count, len(step.x), step.x.dtype))
        zeros = jnp.zeros(self.count, step.x.dtype)
        return Frame(vectors, step.x, jnp.ones((), int), zeros, zeros, zeros[0])

    def advance(self, state: Frame, step: Step) -> Frame:
        """Catch up with the orbit, if a block ends with this step."""
        system, eps = step._system, rounding(step.x)

        def push(vectors: Array, step: Step) -> Array:
            return system.push(step.x, step.t, vectors)

        def attempt(carry: tuple[Frame, Array]) -> tuple[Frame, Array]:
            frame, left = carry
            steps, t = jnp.minimum(frame.interval, left), step.t + 1 - left
            x, images = follow(system, frame.x, t, steps, push, frame.vectors)
            vectors, pivots, shares, lost = triangularise(images)
            growth, least, missed = jnp.log(pivots), shares.min(), frame.missed
            if self.count == len(x):

                def correct(_: Any, missed: Array) -> Array:
                    exact = log_abs_determinant(system.jacobian(frame.x, t))
                    return jnp.where(exact == -jnp.inf, exact, missed + exact - growth.sum())

                doubtful = (steps == 1) & (least <= eps**0.75) & (missed > -jnp.inf)
                with rarely_run():
                    missed = repeat(doubtful.astype(int), correct, missed)
            # An orbit that has failed has nothing to lose.
            sound = (least > eps**_ENOUGH_LEFT) & jnp.isfinite(growth).all() | ~jnp.isfinite(
                frame.x
            ).all()
            ample = sound & ~(least <= eps**_PLENTY_LEFT) & (steps == frame.interval)
            interval = jnp.where(sound, frame.interval << ample, jnp.maximum(steps >> 1, 1))
            moved = Frame(vectors, x, interval, frame.growth + growth, frame.losses + lost, missed)
            frame, left = choose(sound | (steps == 1), (moved, left - steps), carry)
            return frame._replace(interval=jnp.minimum(interval, LONGEST_BLOCK)), left

        def catch_up(_: Any, frame: Frame) -> Frame:
            frame = lax.while_loop(lambda carry: carry[1] > 0, attempt, (frame, step._block))[0]
            return frame._replace(x=step.next)

        return repeat(jnp.minimum(step._block, 1), catch_up, state)

    def read(self, state: Frame, step: Step) -> tuple[Frame, Array]:
        """Log growth of each direction since the last reading."""
        return state._replace(growth=jnp.zeros_like(state.growth)), state.growth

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
