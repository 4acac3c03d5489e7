"""The range of each state entry in each quarter of a run."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.state import Extent
from jaxpop.engine.system import Step
from jaxpop.measures.interface import Measure

_CLEARLY_NARROWER = 0.9  # so that an angle that goes all the way round always reads from zero


class _Running(NamedTuple):
    low: Array  # in this segment
    high: Array
    quarters: Extent


def _readings(step: Step) -> Array:
    """The state, then each angle again as measured from -1/2 to 1/2 of a turn."""
    angles = np.flatnonzero(step._system.is_angle)
    if not angles.size:
        return step.x
    return jnp.concatenate([step.x, step._system.difference(step.x, 0 * step.x)[angles]])


def _start(step: Step) -> _Running:
    far = jnp.full((4, len(_readings(step))), jnp.inf, step.x.dtype)
    return _Running(far[0], -far[0], Extent(far, -far))


def _update(state: _Running, step: Step) -> _Running:
    x = _readings(step)
    return state._replace(
        low=jnp.where(x < state.low, x, state.low), high=jnp.where(x > state.high, x, state.high)
    )


def _checkpoint(state: _Running, step: Step) -> _Running:
    # Written so as not to overflow 32 bits; the ends of quarters are rounded down.
    ends = (step.length >> 2) * jnp.arange(1, 4) + ((step.length & 3) * jnp.arange(1, 4) >> 2)
    current = (jnp.arange(4) == (step.count > ends).sum())[:, None]
    lows, highs = state.quarters
    return _start(step)._replace(
        quarters=Extent(
            jnp.where(current & (state.low < lows), state.low[None], lows),
            jnp.where(current & (state.high > highs), state.high[None], highs),
        )
    )


def _finish(state: _Running, step: Step) -> Extent:
    """An angle gets the narrower of its two readings."""
    size, angles = len(step.x), np.flatnonzero(step._system.is_angle)
    if not angles.size:
        return state.quarters
    widths = state.quarters.highs.max(0) - state.quarters.lows.min(0)
    centred = widths[size:] < _CLEARLY_NARROWER * widths[angles]
    return Extent(
        *(
            ends[:, :size].at[:, angles].set(jnp.where(centred, ends[:, size:], ends[:, angles]))
            for ends in state.quarters
        )
    )


EXTENT = Measure("extent", _start, _update, _finish, kind="extreme", checkpoint=_checkpoint)
