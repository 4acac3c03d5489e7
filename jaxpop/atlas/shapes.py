"""The stages that describe an attractor's shape, once it has been labelled."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxpop.atlas.flags import Flag
from jaxpop.classify import tolerances as tol
from jaxpop.engine.stage import EVERYONE, Changes, Due, Row, Shared, Stage
from jaxpop.engine.state import CellState
from jaxpop.engine.system import System
from jaxpop.measures.bands import count_bands
from jaxpop.measures.frequencies import count_frequencies
from jaxpop.measures.peaks import count_peaks


class _Shape(Stage):
    touches = ("cell", "orbit", "values", "cycle", "results")


def _weights(system: System, state: CellState) -> Array:
    """Distances are in units of each entry's range. One that has gone, or is constant, has none."""
    low, high = state.values["range"]
    width = system.sized(high - low)
    moves = state.results["persists"] & (width > tol.NEAR(width) * jnp.maximum(high, -low))
    return jnp.where(moves, 1 / jnp.where(moves, width, 1), 0)


class Peaks(_Shape):
    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        cycle, period = state.cycle, state.results["period"].astype(int)
        peaks = count_peaks(system, cycle.point, cycle.phase, period, tol.SAME_POINT(cycle.point))
        return {"results": state.results | {"peaks": peaks * state.results["persists"]}}


class Bands(_Shape):
    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        orbit = state.orbit
        steps = jnp.clip(orbit.steps, *tol.SECOND_LOOK)
        bands = count_bands(system, orbit.x, orbit.t, steps, _weights(system, state))
        return {"results": state.results | {"bands": bands}}


class Frequencies(_Shape):
    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        # The dimension of a quasiperiodic attractor is the number of its zero exponents.
        orbit, dimension = state.orbit, state.results["kaplan_yorke"]
        most = jnp.where(jnp.isnan(dimension), len(orbit.x), dimension).astype(int)
        count = count_frequencies(system, orbit.x, orbit.t, most, _weights(system, state))
        return {"results": state.results | {"frequencies": count}}


SHAPE_ROWS = {
    "peaks": Row(Peaks(), EVERYONE, None),
    "bands": Row(Bands(), Due(Flag.IS_CHAOTIC, Flag.IS_CHAOTIC), None),
    "frequencies": Row(Frequencies(), Due(Flag.IS_QUASIPERIODIC, Flag.IS_QUASIPERIODIC), None),
}
