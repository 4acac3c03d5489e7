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
    """The compensating response 1 / (1 + density).

    Args:
        density: the crowding, already multiplied by its strength.

    Examples:
        >>> import jaxpop as jp
        >>> jp.blocks.beverton_holt(3.0)
        0.25
    """
    return 1 / (1 + density)


def ricker(density: Any) -> Array:
    """The overcompensating response exp(-density).

    Args:
        density: the crowding, already multiplied by its strength.

    Examples:
        >>> import jaxpop as jp
        >>> jp.blocks.ricker(0.0).item()
        1.0
    """
    return jnp.exp(-density)


def power(density: Any, a: Any = 0.5) -> Array:
    """The response density^(a - 1), for 0 < a < 1. It is unbounded at zero.

    Args:
        density: the crowding, already multiplied by its strength.
        a: the power of the density to which the number of recruits is proportional.

    Examples:
        >>> import jaxpop as jp
        >>> import numpy as np
        >>> jp.blocks.power(np.array(4.0)).item()
        0.5
    """
    return jnp.power(density, a - 1)


def leslie(x: Array, fecundity: Any, survival: Any, adult_survival: Any = 0.0) -> Array:
    """One step of an age-classified population, in O(n).

    Args:
        x: the number in each class.
        fecundity: newborns per individual of each of the n classes.
        survival: from each of the first n - 1 classes to the next; one number serves for all.
        adult_survival: the share of the last class that stays in it.

    Examples:
        >>> import jaxpop as jp
        >>> import numpy as np
        >>> jp.blocks.leslie(np.ones(2), np.array([0, 3]), 0.5).tolist()
        [3.0, 0.5]
    """
    newborns = jnp.sum(jnp.asarray(fecundity) * x, keepdims=True)
    aged = jnp.concatenate([newborns, jnp.asarray(survival) * x[:-1]])
    return jnp.concatenate([aged[:-1], aged[-1:] + adult_survival * x[-1:]])


def project(x: Array, A: Any, factor: Any = 1.0, where: Any = True) -> Array:
    """A x, with the entries of A that the boolean matrix `where` marks multiplied by `factor`.

    Args:
        x: the state.
        A: the matrix; columns are "from".
        factor: such as a response to density.
        where: which entries it acts on; by default all.

    Examples:
        >>> import jaxpop as jp
        >>> import numpy as np
        >>> jp.blocks.project(np.ones(2), np.eye(2), 0.5).tolist()
        [0.5, 0.5]
    """
    return factor * (jnp.where(where, A, 0) @ x) + jnp.where(where, 0, A) @ x


def lure(x: Array, A: Any, b: Any, c: Any, d: Any, g: Callable[[Array], Any]) -> Array:
    """A x + b g(y + z) y, with y = c.x the potential recruits and z = d.x the competition.

    Args:
        x: the state.
        A: survival and growth.
        b: the stages that recruits enter.
        c: potential recruits from each stage.
        d: competition from each stage.
        g: a recruit's chance, as a function of the crowding.

    Examples:
        >>> import jaxpop as jp
        >>> import numpy as np
        >>> jp.blocks.lure(np.ones(1), np.eye(1), *np.ones((3, 1)), lambda w: 1 / w).tolist()
        [1.5]
    """
    y, z = jnp.dot(jnp.asarray(c), x), jnp.dot(jnp.asarray(d), x)
    return jnp.asarray(A) @ x + jnp.asarray(b) * (g(y + z) * y)


def periodic(values: Any, t: Any) -> Array:
    """The row of `values` for step t, starting again after the last.

    Args:
        values: a row for each step.
        t: the step index.

    Examples:
        >>> import jaxpop as jp
        >>> import numpy as np
        >>> jp.blocks.periodic(np.array([1, 2]), 4).item()
        1
    """
    values = jnp.asarray(values)
    if len(values) > 16:
        return values[t % len(values)]
    chosen = values[0]  # a few selections vectorise better than a look-up
    for phase in range(1, len(values)):
        chosen = jnp.where(t % len(values) == phase, values[phase], chosen)
    return chosen


def scheduled(values: Any, t: Any) -> Array:
    """The row of `values` for step t; the last holds from then on.

    Args:
        values: a row for each step.
        t: the step index.

    Examples:
        >>> import jaxpop as jp
        >>> import numpy as np
        >>> jp.blocks.scheduled(np.array([1, 2]), 4).item()
        2
    """
    return periodic(values, jnp.minimum(t, len(values) - 1))


def island(patches: int, leaving: Any, arriving: Any) -> Array:
    """Dispersal among equal patches: a share `leaving` sets out for each other patch, and a share
    `arriving` gets there.

    Args:
        patches: how many there are.
        leaving: the share that sets out for each other patch.
        arriving: the share that gets there.

    Examples:
        >>> import jaxpop as jp
        >>> jp.blocks.island(2, 0.5, 0.25).tolist()
        [[0.5, 0.25], [0.25, 0.5]]
    """
    return jnp.where(np.eye(patches, dtype=bool), 1 - (patches - 1) * leaving, arriving)


def stepping_stone(patches: int, d: Any) -> Array:
    """Dispersal along a chain: a share d goes each way, and is lost at the ends.

    Args:
        patches: how many there are.
        d: the share that goes each way.

    Examples:
        >>> import jaxpop as jp
        >>> jp.blocks.stepping_stone(2, 0.25).tolist()
        [[0.5, 0.25], [0.25, 0.5]]
    """
    neighbours = np.eye(patches, k=1) + np.eye(patches, k=-1)
    return (1 - 2 * d) * np.eye(patches) + d * neighbours


def disperse(x: Array, D: Any, times: int = 1) -> Array:
    """Move individuals `times` times by D[to, from]. The state lists patch after patch.

    Args:
        x: the state.
        D: the share that moves from each patch to each.
        times: rounds of dispersal.

    Examples:
        >>> import jaxpop as jp
        >>> import numpy as np
        >>> jp.blocks.disperse(np.array([1.0, 0.0]), np.full((2, 2), 0.5)).tolist()
        [0.5, 0.5]
    """
    by_patch = x.reshape(len(D), -1)
    for _ in range(times):
        by_patch = jnp.asarray(D) @ by_patch
    return by_patch.ravel()
