"""A cheap look ahead, to pick the orbits that may already be on a cycle."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.engine.driver import Orbit
from jaxpop.engine.loops import repeat
from jaxpop.engine.system import System
from jaxpop.measures.extent import Extent
from jaxpop.measures.scales import usable

WINDOW = 64  # steps over which the extent is taken


class Glance(NamedTuple):
    orbit: Orbit  # at the end of the window
    extent: Extent
    lag: Array  # of a close return, or 0


def glance(system: System, orbit: Orbit, max_period: int) -> Glance:
    """For an autonomous system."""

    def widen(_: Array, carry: tuple[Orbit, Array, Array]) -> tuple[Orbit, Array, Array]:
        orbit, low, high = carry
        x = orbit.x
        return orbit.moved_to(system.advance(x, 0)), jnp.minimum(low, x), jnp.maximum(high, x)

    def quarter(index: Array, carry: tuple[Orbit, Array, Array]) -> tuple[Orbit, Array, Array]:
        orbit, low, high = repeat(WINDOW // 4, widen, (carry[0], carry[0].x, carry[0].x))
        here = (jnp.arange(4) == index)[:, None]
        return orbit, jnp.where(here, low[None], carry[1]), jnp.where(here, high[None], carry[2])

    nothing = jnp.zeros((4, len(orbit.x)), orbit.x.dtype)
    orbit, lows, highs = repeat(4, quarter, (orbit, nothing, nothing))
    extent = Extent(orbit.x, lows, highs)
    size = extent.sizes.max(0)
    peak = jnp.maximum(orbit.highest, -orbit.lowest)
    # An entry that is dying out never returns, so it is judged against the orbit's whole history.
    fading = extent.sizes[3] < 0.9 * extent.sizes[0]
    reach = jnp.maximum(1e-4 * usable(size), jnp.where(fading, 1e-9 * peak, 0))

    def look(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y = system.advance(carry[0], 0)
        back = (jnp.abs(y - orbit.x) <= reach).all() & (carry[1] == 0)
        return y, jnp.where(back, i + 1, carry[1])

    return Glance(orbit, extent, repeat(max_period, look, (orbit.x, jnp.zeros((), int)))[1])
