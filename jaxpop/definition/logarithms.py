"""How the state of a model written in logs is held, so that every analysis works in natural units.

An entry above `floor` is held as itself. One that lies d below the floor, in logs, is held as
floor / (1 + d): as good as zero beside the others, but it never underflows and keeps its digits.
The change of variable is smooth, so it leaves the exponents of a persisting orbit as they are.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Numbers = TypeVar("Numbers", Array, np.ndarray)

LOG_OF_ZERO = -1e30  # finite, so that a step may subtract two of them


def log_floor(x: Array | np.ndarray) -> float:
    """High enough that a Jacobian's minors, which multiply several such numbers, stay in range."""
    return -34.0 if x.dtype == np.float32 else -100.0


def floor(x: Array | np.ndarray) -> float:
    return math.exp(log_floor(x))


def _library(x: Array | np.ndarray) -> ModuleType:
    return jnp if isinstance(x, Array) else np


def to_logs(x: Numbers) -> Numbers:
    """Of positive entries, as they are held."""
    xp, deep = _library(x), x < floor(x)
    # The ratio is taken first: a derivative would otherwise square the entry, and underflow.
    depth = 1 / xp.where(deep, x * (1 / floor(x)), 1) - 1
    return xp.where(deep, log_floor(x) - depth, xp.log(xp.where(deep, 1, x)))


def from_logs(y: Numbers) -> Numbers:
    xp, depth = _library(y), log_floor(y) - y
    return xp.where(depth > 0, floor(y) / (1 + xp.where(depth > 0, depth, 0)), xp.exp(y))


def held(x: Numbers) -> Numbers:
    """From natural units."""
    xp, deep = _library(x), (x > 0) & (x < floor(x))
    return xp.where(deep, from_logs(xp.log(xp.where(deep, x, 1))), x)


def natural(x: Numbers) -> Numbers:
    """The reverse of `held`; an entry too small for the dtype becomes zero."""
    xp, deep = _library(x), (x > 0) & (x < floor(x))
    return xp.where(deep, xp.exp(to_logs(xp.where(deep, x, 1))), x)


def advance(step: Callable[[Array], Array], x: Array) -> Array:
    """The next state as it is held, given the step of the logs.

    Zero has no log, so its slope is taken just beside it. Below zero the map goes on linearly,
    since Newton's method may overshoot.
    """
    absent, fixed = x <= 0, jax.lax.stop_gradient
    logs = to_logs(jnp.where(absent, 1, x))
    exact = fixed(step(jnp.where(absent, LOG_OF_ZERO, logs)))
    gone, beside_zero = exact < LOG_OF_ZERO * 1e-9, 2 * log_floor(x)

    def beside(offset: Array) -> Array:
        y = step(jnp.where(absent, beside_zero + offset * math.exp(-beside_zero), logs))
        return jnp.where(gone, jnp.exp(jnp.where(gone, y, 0)), from_logs(y))

    near, below = jax.jvp(beside, (x - fixed(x),), (fixed(jnp.minimum(x, 0)),))
    slope = jnp.where(jnp.isfinite(near), near - fixed(near), 0)  # zero, with the derivative
    return jnp.where(gone, 0, from_logs(exact)) + slope + jnp.where((x < 0).any(), fixed(below), 0)


def is_dying(x: Array, low: Array, high: Array) -> Array:
    """Which entries stayed below the floor for a stretch of steps, and sank.

    One that is recovering from a crash rises instead.
    """
    deep = (low > 0) & (high < floor(x))
    x, low, high = (to_logs(jnp.where(deep, part, 1)) for part in (x, low, high))
    return deep & (x < (low + high) / 2)


def change_below_the_floor(before: Array, after: Array) -> Array:
    """In the log of each entry that is below the floor at both times; 0 for the others."""
    deep = (jnp.minimum(before, after) > 0) & (jnp.maximum(before, after) < floor(before))
    return to_logs(jnp.where(deep, after, 1)) - to_logs(jnp.where(deep, before, 1))
