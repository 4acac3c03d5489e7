"""Pieces to build a step function from. All are pure JAX and take swept parameters.

Example:
    >>> import jaxpop as jp
    >>> @jp.model(x0=(10.0, 10.0, 10.0), nonnegative=True)
    ... def beetles(x, f=(0.0, 4.0, 6.0), p=(0.5, 0.4), beta=0.01):
    ...     return jp.blocks.leslie(x, f * jp.blocks.ricker(beta * x.sum()), p)
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

__all__ = [
    "beverton_holt",
    "disperse",
    "island",
    "leslie",
    "lure",
    "periodic",
    "power",
    "project",
    "ricker",
    "scheduled",
    "stepping_stone",
]


def beverton_holt(density: Any) -> Array:
    """The compensating response 1 / (1 + density)."""
    return 1 / (1 + density)


def ricker(density: Any) -> Array:
    """The overcompensating response exp(-density)."""
    return jnp.exp(-density)


def power(density: Any, a: Any = 0.5) -> Array:
    """The response density^(a - 1), for 0 < a < 1. It is unbounded at zero."""
    return jnp.power(density, a - 1)


def leslie(x: Array, fecundity: Any, survival: Any, adult_survival: Any = 0.0) -> Array:
    """One step of an age-classified population, in O(n).

    Args:
        fecundity: newborns per individual of each of the n classes.
        survival: from each of the first n - 1 classes to the next; one number serves for all.
        adult_survival: the share of the last class that stays in it.
    """
    newborns = jnp.sum(jnp.asarray(fecundity) * x, keepdims=True)
    aged = jnp.concatenate([newborns, jnp.asarray(survival) * x[:-1]])
    return jnp.concatenate([aged[:-1], aged[-1:] + adult_survival * x[-1:]])


def project(x: Array, A: Any, factor: Any = 1.0, where: Any = True) -> Array:
    """A x, with the entries of A that the boolean matrix `where` marks multiplied by `factor`."""
    return factor * (jnp.where(where, A, 0) @ x) + jnp.where(where, 0, A) @ x


def lure(x: Array, A: Any, b: Any, c: Any, d: Any, g: Callable[[Array], Any]) -> Array:
    """A x + b g(y + z) y, with y = c.x the potential recruits and z = d.x the competition."""
    y, z = jnp.dot(jnp.asarray(c), x), jnp.dot(jnp.asarray(d), x)
    return jnp.asarray(A) @ x + jnp.asarray(b) * (g(y + z) * y)


def periodic(values: Any, t: Any) -> Array:
    """The row of `values` for step t, starting again after the last."""
    values = jnp.asarray(values)
    if len(values) > 16:
        return values[t % len(values)]
    chosen = values[0]  # a few selections vectorise better than a look-up
    for phase in range(1, len(values)):
        chosen = jnp.where(t % len(values) == phase, values[phase], chosen)
    return chosen


def scheduled(values: Any, t: Any) -> Array:
    """The row of `values` for step t; the last holds from then on."""
    return periodic(values, jnp.minimum(t, len(values) - 1))


def island(patches: int, leaving: Any, arriving: Any) -> Array:
    """Dispersal among equal patches: a share `leaving` sets out for each other patch, and a share
    `arriving` gets there."""
    return jnp.where(np.eye(patches, dtype=bool), 1 - (patches - 1) * leaving, arriving)


def stepping_stone(patches: int, d: Any) -> Array:
    """Dispersal along a chain: a share d goes each way, and is lost at the ends."""
    neighbours = np.eye(patches, k=1) + np.eye(patches, k=-1)
    return (1 - 2 * d) * np.eye(patches) + d * neighbours


def disperse(x: Array, D: Any, times: int = 1) -> Array:
    """Move individuals `times` times by D[to, from]. The state lists patch after patch."""
    by_patch = x.reshape(len(D), -1)
    for _ in range(times):
        by_patch = jnp.asarray(D) @ by_patch
    return by_patch.ravel()
