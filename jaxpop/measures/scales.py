"""The natural size of each state entry. Distances are measured in it, so units do not matter."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxpop.engine.loops import repeat
from jaxpop.engine.system import Step

_LOOK_AHEAD = 32


def usable(size: Array) -> Array:
    """`size`, with entries that have died out given the size of the largest."""
    limits = jnp.finfo(size.dtype)
    alive = (size > float(limits.tiny) ** 0.5) & (size < jnp.inf)
    largest = jnp.where(alive, size, 0).max()
    return jnp.where(alive, size, jnp.where(largest > 0, largest, 1))


def relative_sizes(step: Step) -> Array:
    """Each entry's largest modulus over the next few steps, relative to the largest of them."""

    def look(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x = step._system.advance(carry[0], step.t + i)
        return x, jnp.maximum(carry[1], jnp.abs(x))

    size = usable(repeat(max(_LOOK_AHEAD, len(step.x)), look, (step.x, jnp.abs(step.x)))[1])
    return jnp.maximum(size / size.max(), 1e-30 if size.dtype == jnp.float64 else 1e-18)


def above_noise(size: Array, jacobian: Array) -> Array:
    """`size`, raised for an entry that is the small difference of large terms.

    Such an entry holds only their rounding error, which would pass for an oscillation.
    """
    for _ in range(min(len(size) - 1, 4)):
        terms = jnp.abs(jacobian) @ size
        size = jnp.where((size < 0.01 * terms) & (terms < jnp.inf), terms, size)
    return usable(size)
