"""Tangent growth from a frame that is orthonormalised at every step: for larger states.

A direction that shrinks by more than the rounding level in one step cannot be measured this way.
Such steps are counted, and the determinant tells a singular Jacobian from a very flat one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.iterate import repeat
from jaxpop.engine.solve.linalg import (
    generic_vectors,
    log_abs_determinant,
    orthonormalise,
    rounding,
)
from jaxpop.engine.system import Step


class Frame(NamedTuple):
    vectors: Array  # rows, in units of `sizes`
    growth: Array  # log growth of each row since the last reading
    losses: Array  # steps in which each row fell below the rounding level
    missed: Array  # log |det J| less the rows' growth, summed over doubtful steps
    sizes: Array


@dataclass(frozen=True)
class OrthonormalFrame:
    count: int
    pairwise: bool

    def start(self, sizes: Array) -> Frame:
        vectors = jnp.asarray(generic_vectors(self.count, len(sizes), sizes.dtype))
        zeros = jnp.zeros(self.count, sizes.dtype)
        return Frame(vectors, zeros, zeros, zeros[0], sizes)

    def advance(self, state: Frame, step: Step) -> Frame:
        sizes = state.sizes[None, :]
        images = step._system.push(step.x, step.t, state.vectors * sizes) * (1 / sizes)
        vectors, lengths, lost = orthonormalise(images, pairwise=self.pairwise)
        growth, missed = jnp.log(lengths), state.missed
        if self.count == len(step.x):

            def correct(_: Any, missed: Array) -> Array:
                jacobian = step._system.jacobian(step.x, step.t) * sizes / sizes.T
                exact = log_abs_determinant(jacobian)
                return jnp.where(
                    exact == -jnp.inf, exact, missed + step.weight * (exact - growth.sum())
                )

            doubtful = lengths.min() <= rounding(lengths) ** 0.75 * lengths.max()
            doubtful = (doubtful | lost.any()) & (missed > -jnp.inf)
            missed = repeat(doubtful.astype(int), correct, missed)
        return Frame(
            vectors, state.growth + step.weight * growth, state.losses + lost, missed, state.sizes
        )

    def read(self, state: Frame, step: Step) -> tuple[Frame, Array]:
        """Log growth of each direction since the last reading."""
        return state._replace(growth=jnp.zeros_like(state.growth)), state.growth

    def restart(self, state: Frame, step: Step) -> Frame:
        fresh = self.start(state.sizes)
        sound = jnp.isfinite(state.vectors).all()
        return fresh._replace(vectors=jnp.where(sound, state.vectors, fresh.vectors))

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
