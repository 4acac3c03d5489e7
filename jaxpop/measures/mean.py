"""The mean of each state entry. An angle's is the direction of the mean of its unit vectors."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.solve.linalg import rounding
from jaxpop.engine.system import Step
from jaxpop.measures.interface import Measure


class _Totals(NamedTuple):
    segment: Array  # summed apart, which keeps float32 sums accurate
    earlier: Array
    steps: Array  # before this segment
    lowest: Array  # of the segments' means
    highest: Array


class Means(NamedTuple):
    whole: Array
    spread: Array  # between the segments' means; for an angle, of its unit vector's, in its units


def _terms(step: Step) -> Array:
    """The state, then the sine of each angle, then its cosine."""
    angles = np.flatnonzero(step._system.is_angle)
    if not angles.size:
        return step.x
    radians = step.x[angles] * (2 * np.pi / step._system.traits.circumferences[angles])
    return jnp.concatenate([step.x, jnp.sin(radians), jnp.cos(radians)])


def _start(step: Step) -> _Totals:
    zeros = jnp.zeros_like(_terms(step))
    return _Totals(zeros, zeros, zeros[0], zeros + jnp.inf, zeros - jnp.inf)


def _update(totals: _Totals, step: Step) -> _Totals:
    return totals._replace(segment=totals.segment + step.weight * _terms(step))


def _checkpoint(totals: _Totals, step: Step) -> _Totals:
    steps = step.count.astype(step.x.dtype)
    mean = totals.segment / (steps - totals.steps)
    ends = jnp.minimum(totals.lowest, mean), jnp.maximum(totals.highest, mean)
    return _Totals(jnp.zeros_like(mean), totals.earlier + totals.segment, steps, *ends)


def _finish(totals: _Totals, step: Step) -> Means:
    mean, spread = totals.earlier / step.count.astype(step.x.dtype), totals.highest - totals.lowest
    size, angles = len(step.x), np.flatnonzero(step._system.is_angle)
    if not angles.size:
        return Means(mean, spread)
    turns = jnp.arctan2(*jnp.split(mean[size:], 2)) / (2 * np.pi)
    turns = jnp.where(turns < -(rounding(mean) ** 0.75), turns + 1, jnp.maximum(turns, 0))
    swing, lengths = (
        jnp.maximum(*jnp.split(spread[size:], 2)) / 2,
        step._system.traits.circumferences,
    )
    return Means(
        mean[:size].at[angles].set(turns * lengths[angles]),
        spread[:size].at[angles].set(swing * lengths[angles]),
    )


MEAN = Measure("mean", _start, _update, _finish, kind="average", checkpoint=_checkpoint)
