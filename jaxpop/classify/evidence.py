"""The one record from which every label is decided, and the plain facts that follow from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.classify import tolerances as tol
from jaxpop.classify.dimension import are_zero
from jaxpop.engine.state import Absence, Cell, Cycle, Extent, Limits, Orbit
from jaxpop.engine.system import System
from jaxpop.measures.lyapunov import Spectrum


@dataclass(frozen=True)
class Evidence:
    """About the latest run of one orbit."""

    system: System
    cell: Cell
    orbit: Orbit
    extent: Extent
    spectrum: Spectrum
    cycle: Cycle
    limits: Limits
    absence: Absence
    regular: Any = False  # weighted averages have shown an invariant circle
    converged: Any = False  # or at least that the averages converge as they do on one
    mean_spread: Any = None  # of each entry, between the segments of the run

    @cached_property
    def length(self) -> Array:
        return jnp.asarray(self.orbit.steps, self.orbit.x.dtype)

    @cached_property
    def long_enough(self) -> Array:
        return self.length >= tol.SHORTEST_RUN

    # Exponents. Each is positive, negative, zero, or none of these.

    @cached_property
    def growth(self) -> Array:
        return self.spectrum.exponents * self.length

    @cached_property
    def errors(self) -> Array:
        """An exponent of -inf is negative, whatever its error."""
        return jnp.where(self.spectrum.exponents == -jnp.inf, 0, self.spectrum.errors)

    @cached_property
    def positive(self) -> Array:
        margins = np.full(len(self.errors), tol.SIGNIFICANT, self.errors.dtype)
        margins[0] = tol.SIGNIFICANT_TOP if self.system.traits.autonomous else tol.SIGNIFICANT
        clear = self.spectrum.exponents > margins * self.errors
        return clear & (self.growth > tol.CERTAIN_GROWTH)

    @cached_property
    def negative(self) -> Array:
        clear = self.spectrum.exponents < -tol.SIGNIFICANT * self.errors
        return clear & (self.growth < -tol.BOUNDED_SWING)

    @cached_property
    def zero(self) -> Array:
        return are_zero(Spectrum(self.spectrum.exponents, self.errors), self.length)

    # Sizes. Angles have none, so they are left out.

    @cached_property
    def sizes(self) -> Array:
        """A row for each quarter."""
        return jnp.where(self.system.is_angle, 0, self.extent.sizes)

    @cached_property
    def growing(self) -> Array:
        return (self.sizes[1:] > tol.GROWING * self.sizes[:-1]).all(0).any()

    @cached_property
    def at_zero(self) -> Array:
        """Every population is exactly zero."""
        return ((self.orbit.x == 0) | self.system.is_angle).all() & ~self.system.is_angle.all()

    @cached_property
    def gone(self) -> Array:
        """And has been for the last quarter."""
        return self.at_zero & (self.sizes[3] == 0).all()

    @cached_property
    def _power_law(self) -> Array:
        """The least change from quarter to quarter of a size that follows a power of the time."""
        return 1 + tol.POWER_LAW * self.length / 4 / jnp.asarray(self.orbit.t, self.length.dtype)

    @cached_property
    def outward(self) -> Array:
        """Which entries may be heading for infinity."""
        return (self.sizes[1:] > self._power_law * self.sizes[:-1]).all(0)

    @cached_property
    def inward(self) -> Array:
        """Whether all may be heading for zero."""
        return (self._power_law * self.sizes[1:] <= self.sizes[:-1]).all() & ~self.gone

    @cached_property
    def drifting(self) -> Array:
        """Whether both ends of some entry's range move one way throughout.

        At a bifurcation an orbit closes in more slowly than any exponential, with an exponent of 0.
        """
        ends = jnp.stack([self.extent.lows, self.extent.highs])
        moves = ends[:, 1:] - ends[:, :-1]
        one_way = ((moves > 0).all(1) | (moves < 0).all(1)).all(0)
        width = self.extent.highs.max(0) - self.extent.lows.min(0)
        return (one_way & (jnp.abs(moves).sum((0, 1)) > tol.ONE_WAY_DRIFT * width)).any()

    @cached_property
    def halves(self) -> Extent:
        lows, highs = (ends.reshape(2, 2, -1) for ends in self.extent)
        return Extent(lows.min(1), highs.max(1))

    @cached_property
    def steady(self) -> Array:
        """Whether the two halves of the run have the same range, as far as sampling allows."""
        lows, highs = self.halves
        shift = jnp.abs(highs[1] - highs[0]) + jnp.abs(lows[1] - lows[0])
        return (shift * self.length <= tol.STEADY_RANGE * (highs[1] - lows[1])).all()

    @cached_property
    def slow(self) -> Array:
        """Whether the orbit goes round too seldom for this run, as it does in slow bursts."""
        low, high = self.extent.lows.min(0), self.extent.highs.max(0)
        allowed = jnp.maximum(
            tol.QUICK_TURNS * self.system.traits.season / self.length, tol.SAME_MEANS
        )
        moves = high - low > tol.NEAR(low) * jnp.maximum(high, -low)
        moves &= (self.sizes[3] > tol.FALLING**16 * self.sizes[0]) | self.system.is_angle
        return (moves & (self.mean_spread > allowed * (high - low))).any()

    def is_extinction(self, at_zero: Array) -> Array:
        """Whether these entries at zero leave no population. Beside an angle, the other entries are
        populations only if the model says so."""
        angles = self.system.is_angle
        if angles.any() and (angles.all() or not self.system.traits.nonnegative):
            return jnp.array(False)
        return (at_zero | angles).all()
