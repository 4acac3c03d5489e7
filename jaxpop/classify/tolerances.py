"""Every number that decides a label, with its reason.

Distances are in units of each entry's own size on the orbit. A "growth" is an exponent times the
length of the run: the natural log of how much a tangent was stretched.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from jaxpop.engine.solve.linalg import rounding


class PowerOfRounding(NamedTuple):
    """A tolerance that follows the dtype; the comments give its value in float64."""

    power: float

    def __call__(self, like: Array) -> float:
        return rounding(like) ** self.power


# The signs of exponents

SIGNIFICANT = 3.0  # error estimates between an exponent and zero
SIGNIFICANT_TOP = 1.5  # without a driver, zero means a bounded swing, which the estimate overstates
BOUNDED_SWING = 5.0  # on a circle a tangent's log length swings; growth below this may be a swing
USUAL_SWING = 2.0  # few circles show more, so one that does must show it again in a longer run
CERTAIN_GROWTH = 8.0  # growth above this is no swing
WEAK_LOCKING = 1.0  # a circle that contracts by more, in two runs in a row, may be a long cycle
WORTH_LONG_LAGS = 3.0  # and one that contracts by this much may have reached it
CIRCLE_ERROR = 15.0  # a growth whose error is larger is not known to be zero
TORUS_ERROR = 4.0  # two neutral exponents must be known better, or a slow spiral would pass
# A zero exponent means little until the run has covered the orbit many times over. Then the means
# of its segments agree, to within the larger of these shares of the range. The first is over the
# seasons in the run, and passes an orbit that takes up to about 40 of them to go round.
QUICK_TURNS, SAME_MEANS = 160.0, 0.01
SHORTEST_RUN = 64  # steps; fewer say nothing of an aperiodic attractor

# Close returns

EXACT_RETURN = PowerOfRounding(0.75)  # 2e-12: as near as rounding along a cycle allows
CLOSE_RETURN = 1e-4  # worth Newton's method, whatever else is known
CHAOTIC_RETURN = 1e-3  # after a chaotic transient, a return any further is chance
CLEARLY_CLOSER = 0.7  # a longer lag must beat a shorter by this, or multiples of a period would win
ROUGH_RETURN = 0.1  # of the orbit's width: a second guess at the period, for slow spirals
CRASH = 1e-3  # an early look from a state this low first waits for a peak
MERE_NOISE = 0.01  # an entry this small beside the terms that make it holds only their rounding
VANISHING = 1e-9  # of the orbit's peak: an entry that falls this low never returns, so is left out
FALLING = 0.9  # from quarter to quarter, for an entry to count as dying out

# The drift of an orbit is its closest return times the length of the run, in widths of the orbit.
BARELY_MOVING = 0.15  # it has seen too little of its attractor to be called a circle
FULL_DRIFT = 3.0  # about a circumference: an orbit that drifts further is not caught by a cycle
TRACKING = 30.0  # below this, a weak cycle nearby may yet catch it

# Cycles

NEWTON_ITERATIONS, NEWTON_PATIENCE = 24, 2  # enough for the linear convergence at a bifurcation
NEAR = PowerOfRounding(0.4)  # 5e-7: on the cycle, and the most that Newton's point may be off
SAME_POINT = PowerOfRounding(0.55)  # 2e-9: two points of a cycle are never told apart below this
BLUR = 8.0  # times the first-order error of Newton's point, which is only an estimate
NEUTRAL, NEUTRAL_ROUNDINGS = 1e-8, 100  # a log multiplier within the larger of these has no sign
ARRIVAL = 1e-4  # times the contraction over a turn: the linear term then rules the orbit
DECAY_LIMITS = (0.1, 0.98)  # per quarter: no more is asked of a closing orbit, and no less
TURNS_TO_CLOSE = 16  # each quarter needs four turns for its range to follow the envelope
WEAK_PULL = 8.0  # a cycle's growth over the run: a weaker one may hold an orbit without showing it
FAINT_PULL = 30.0  # and a stronger one would have finished its work
WEAK_PUSH = 2.0  # a cycle that repels less than this can still be tracked
CHANGING_OVERSHOOT = 0.1  # over half the run: the orbit is moving relative to the cycle
REPEATS = 4  # times the longest period: a driven cycle must hold for so long
MERGING = 8  # halvings of a gap within one turn; a cycle that was hit by chance has fewer
CLEAR_MULTIPLIER = PowerOfRounding(0.4)  # 5e-7 of its matrix: a smaller one has lost its digits
MULTIPLIER_ERROR = PowerOfRounding(0.5)  # 1e-8: what a double multiplier suffers from rounding

# Ranges

GROWING = 1.5  # from quarter to quarter: the orbit is on no attractor
STEADY_RANGE = 32.0  # over the run's length: how much a circle's sampled range may move
CLEAR_PUSH = 8 * STEADY_RANGE  # a focus with this growth would widen a spiral by four times that
ONE_WAY_DRIFT = 0.1  # of the range: ends that move so far one way show a slow approach
FADED = 1e-6  # a fall by this much, under noise or forcing, is no fluctuation
PERSISTING = 0.25  # of the top exponent's growth: a population that is dying falls by all of it
POWER_LAW = 0.2  # d log size / d log time, beyond which an orbit may be heading for 0 or infinity
ABSENT = 1e-12  # of an entry's own peak: a heteroclinic orbit takes each entry below this in turn
DEEPENING = 1.2  # and each dip, in logs, is deeper than the last by at least this
OVERFLOWING = 0.25  # power of the largest number: NaN from smaller ones is a fault of domain
PROBE_STEPS = 128  # at each size that an orbit is moved to
RUNGS = tuple(map(PowerOfRounding, (0.2, 0.4, 0.6)))  # 1e-3 to 4e-10: rounding hides any further

# States that have all but vanished

HELD_UP = PowerOfRounding(0.55)  # 2e-9 of the peak: rounding can stop a slow decline there
SMALL_CHANGE = 1 / 32  # relative; over this, a power up to the fifth is still linear enough
LINEAR = 0.01  # relative: an effect that misses the slope's by more is rounding, or crowding
SECOND_LOOK = (4096, 65536)  # the fewest and most steps for which an orbit is followed again

# Invariant circles recognised in the transient. The first three are over the steps that were asked
# for, since a plain average over those would be good to about 0.4 / steps.

SAME_AVERAGE = 0.4  # between two windows, of which the second is the more accurate; or from zero
SAME_EXPONENT = 0.8  # these converge more slowly, and are less accurate in a plain run too
SAME_EXTREME = 4.0  # of the range, between two windows
COVERING_DRIFT = 1.5  # with less, an orbit near a resonance has left gaps in its circle
WATCHED_RANGE = 0.1  # a range that changes less between quarters is worth carrying tangents for
IRREGULAR_GROWTH = 4.0  # over a window: the orbit is no circle, so its tangents are dropped

SAME_LOG = 1e-3  # over a turn; well above float32's rounding of a log in the hundreds
