"""The natural size of each state entry. Distances are measured in it, so units do not matter."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxpop.engine.iterate import follow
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

    def look(size: Array, step: Step) -> Array:
        return jnp.maximum(size, jnp.abs(step.next))

    system, steps = step._system, max(_LOOK_AHEAD, len(step.x))
    size = usable(system.sized(follow(system, step.x, step.t, steps, look, jnp.abs(step.x))[1]))
    return jnp.maximum(size / size.max(), 1e-30 if size.dtype == jnp.float64 else 1e-18)
