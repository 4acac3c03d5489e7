"""The mean of each state entry, and its range in each quarter of the run."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.engine.driver import SEGMENTS
from jaxpop.engine.measure import SegmentedMeasure
from jaxpop.engine.system import Step


class Extent(NamedTuple):
    """`lows` and `highs` have a row per quarter; a quarter with no steps has low > high."""

    mean: Array
    lows: Array
    highs: Array

    @property
    def sizes(self) -> Array:
        """The largest modulus in each quarter."""
        return jnp.maximum(jnp.maximum(self.highs, -self.lows), 0)


class _Running(NamedTuple):
    segment_total: Array  # summed by segment, which keeps float32 sums accurate
    low: Array
    high: Array
    total: Array
    lows: Array
    highs: Array


def _start(step: Step) -> _Running:
    zero, far = jnp.zeros_like(step.x), jnp.full((4, len(step.x)), jnp.inf, step.x.dtype)
    return _Running(zero, far[0], -far[0], zero, far, -far)


def _update(state: _Running, step: Step) -> _Running:
    return state._replace(
        segment_total=state.segment_total + step.x,
        low=jnp.where(step.x < state.low, step.x, state.low),
        high=jnp.where(step.x > state.high, step.x, state.high),
    )


def _checkpoint(state: _Running, step: Step, segment: Array) -> _Running:
    current = (jnp.arange(4) == segment // (SEGMENTS // 4))[:, None]
    return _start(step)._replace(
        total=state.total + state.segment_total,
        lows=jnp.where(current, jnp.minimum(state.lows, state.low[None]), state.lows),
        highs=jnp.where(current, jnp.maximum(state.highs, state.high[None]), state.highs),
    )


def _finish(state: _Running, step: Step) -> Extent:
    return Extent(state.total / step.count.astype(step.x.dtype), state.lows, state.highs)


def _extremes(state: _Running) -> tuple[Array, Array]:
    return state.low.min(), state.high.max()


EXTENT = SegmentedMeasure(
    "extent", _start, _update, _finish, _checkpoint, lambda state, step: _start(step), _extremes
)
