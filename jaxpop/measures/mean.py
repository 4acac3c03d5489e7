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


def _terms(step: Step) -> Array:
    """The state, then the sine of each angle, then its cosine."""
    angles = np.flatnonzero(step._system.is_angle)
    if not angles.size:
        return step.x
    radians = step.x[angles] * (2 * np.pi / step._system.traits.circumferences[angles])
    return jnp.concatenate([step.x, jnp.sin(radians), jnp.cos(radians)])


def _start(step: Step) -> _Totals:
    return _Totals(*[jnp.zeros_like(_terms(step))] * 2)


def _update(totals: _Totals, step: Step) -> _Totals:
    return totals._replace(segment=totals.segment + step.weight * _terms(step))


def _checkpoint(totals: _Totals, step: Step) -> _Totals:
    return _Totals(jnp.zeros_like(totals.segment), totals.earlier + totals.segment)


def _finish(totals: _Totals, step: Step) -> Array:
    mean = totals.earlier / step.count.astype(step.x.dtype)
    size, angles = len(step.x), np.flatnonzero(step._system.is_angle)
    if not angles.size:
        return mean
    turns = jnp.arctan2(*jnp.split(mean[size:], 2)) / (2 * np.pi)
    turns = jnp.where(turns < -(rounding(mean) ** 0.75), turns + 1, jnp.maximum(turns, 0))
    return mean[:size].at[angles].set(turns * step._system.traits.circumferences[angles])


MEAN = Measure("mean", _start, _update, _finish, kind="average", checkpoint=_checkpoint)
