"""One predicate for each label, and for each reason for giving none.

Every label but `unresolved` needs positive evidence. The first predicate that holds wins.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.classify import tolerances as tol
from jaxpop.classify.dimension import kaplan_yorke
from jaxpop.classify.evidence import Evidence
from jaxpop.classify.recurrence import dying_out
from jaxpop.regimes import Reason, Regime

Predicate = Callable[[Evidence], Array]


def _is_broken(seen: Evidence) -> Array:
    return ~jnp.isfinite(seen.orbit.x).all() | (seen.orbit.peak == jnp.inf)


def is_infeasible(seen: Evidence) -> Array:
    """A population went negative, or a function was used outside its domain."""
    orbit = seen.orbit
    ordinary = orbit.peak < float(jnp.finfo(orbit.x.dtype).max) ** tol.OVERFLOWING
    undefined = _is_broken(seen) & ordinary & ~jnp.isinf(orbit.x).any()
    return undefined | (orbit.lowest < 0) if seen.system.traits.nonnegative else undefined


def has_failed(seen: Evidence) -> Array:
    """The orbit's numbers mean nothing."""
    return is_infeasible(seen) | _is_broken(seen)


def is_diverged(seen: Evidence) -> Array:
    return _is_broken(seen) | seen.limits.unbounded


def is_extinct(seen: Evidence) -> Array:
    held = seen.gone & ~seen.cycle.stuck & ~(seen.growth[0] >= 0)
    extinct = seen.cycle.at_origin | held | seen.limits.vanishing | seen.absence.dying
    if not seen.system.traits.autonomous:  # Newton's method cannot speak for steps yet to come
        extinct &= ~seen.positive[0]
    if not seen.system.traits.autonomous or seen.system.is_angle.any():
        sizes = seen.sizes
        faded = (sizes[1:] <= sizes[:-1]).all() & (sizes[3] <= tol.FADED * sizes[0]).all()
        # An angle that goes on turning has an exponent of its own.
        extinct |= faded & (seen.negative.any() if seen.system.is_angle.any() else seen.negative[0])
    return seen.is_extinction(extinct) & (seen.orbit.lowest >= 0)


def has_lost_a_state(seen: Evidence) -> Array:
    """To the arithmetic, so the orbit is not the model's."""
    return seen.absence.rounded | seen.absence.underflowed


def is_equilibrium(seen: Evidence) -> Array:
    return seen.cycle.period == 1


def is_periodic(seen: Evidence) -> Array:
    return seen.cycle.period > 1


def _is_on_an_attractor(seen: Evidence) -> Array:
    settled = ~seen.cycle.stuck & ~seen.growing & ~seen.gone & ~_takes_turns(seen)
    return settled & seen.long_enough


def is_chaotic(seen: Evidence) -> Array:
    return _is_on_an_attractor(seen) & seen.positive[0]


def is_hyperchaotic(seen: Evidence) -> Array:
    return is_chaotic(seen) & seen.positive[1:2].any()


def is_quasiperiodic(seen: Evidence) -> Array:
    if seen.system.traits.takes_key:
        return jnp.array(False)
    # With one exponent, or two near zero, only a steady range tells a circle from a slow spiral.
    steady = seen.steady & (jnp.abs(seen.growth[0]) <= tol.BOUNDED_SWING)
    if len(seen.growth) > 1:
        # A torus needs two exponents known to be zero, and no cycle about to turn stable.
        doubtful = seen.cycle.marginal | (seen.errors[:2].max() * seen.length > tol.TORUS_ERROR)
        neutral = jnp.abs(seen.growth[1]) <= tol.BOUNDED_SWING
        steady = seen.negative[1] | (steady & ~(neutral & doubtful))
    flat = seen.zero[0] & (seen.errors[0] * seen.length <= tol.CIRCLE_ERROR)
    moving_on = seen.cycle.lingering | seen.drifting
    covered = seen.converged | ~seen.slow
    return seen.regular | (_is_on_an_attractor(seen) & flat & steady & covered & ~moving_on)


def is_driven(seen: Evidence) -> Array:
    """Noise or aperiodic forcing moves an orbit that would otherwise settle."""
    if seen.system.traits.repeats:
        return jnp.array(False)
    totals = seen.system.sized(seen.sizes).max(1)
    fall = jnp.log(totals[3] / totals[0])
    persists = (fall > tol.PERSISTING * seen.growth[0]) & (totals[3] > tol.FADED * totals[0])
    return _is_on_an_attractor(seen) & seen.negative[0] & persists


LABELS: Mapping[IntEnum, Predicate] = {
    Regime.INFEASIBLE: is_infeasible,
    Regime.DIVERGED: is_diverged,
    Regime.UNRESOLVED: has_lost_a_state,
    Regime.EXTINCT: is_extinct,
    Regime.EQUILIBRIUM: is_equilibrium,
    Regime.PERIODIC: is_periodic,
    Regime.HYPERCHAOTIC: is_hyperchaotic,
    Regime.CHAOTIC: is_chaotic,
    Regime.QUASIPERIODIC: is_quasiperiodic,
    Regime.DRIVEN: is_driven,
}


def _takes_turns(seen: Evidence) -> Array:
    """One population is all but absent for a whole quarter and comes back, as another leaves."""
    if len(seen.orbit.x) < 3 or not seen.system.traits.autonomous:
        return jnp.array(False)
    sizes = seen.sizes
    absent, present = sizes < tol.ABSENT * sizes.max(0), sizes > tol.FADED * sizes.max(0)
    comes = (absent[:-1] & present[1:]).any(0)
    return (
        comes.any()
        & (seen.extent.lows[3] < tol.ABSENT * sizes.max(0)).any()
        & (seen.orbit.lowest >= 0)
    )


def is_heteroclinic(seen: Evidence) -> Array:
    """Several populations dip ever deeper, or so deep that they were lost at a saddle."""
    if len(seen.orbit.x) < 3 or not seen.system.traits.autonomous:
        return jnp.array(False)
    lows, highs = seen.halves
    dips = jnp.log(lows / highs.max(0))
    deepening = (dips[1] < tol.DEEPENING * dips[0]) & (lows[1] < tol.ABSENT * highs.max(0))
    faint = (seen.orbit.x < tol.ABSENT * seen.orbit.peak) & (seen.cell.x0 > 0) & ~seen.gone
    underflowed = (faint & (seen.orbit.x == 0)).any() & (seen.growth[0] > 0)
    lost = faint & (underflowed | seen.cycle.stuck)
    rises = deepening & ~dying_out(seen.system, seen.extent)
    several = ((deepening | lost).sum() >= 2) & (rises | lost).any()
    return (several & (seen.orbit.lowest >= 0)) | _takes_turns(seen)


def is_still_moving(seen: Evidence) -> Array:
    creeping = (
        seen.cycle.lingering | seen.cycle.marginal if seen.system.traits.autonomous else False
    )
    creeping &= ~(seen.growth[0] < -tol.FAINT_PULL)
    return creeping | seen.drifting | seen.growing | seen.inward | seen.outward.any()


REASONS: Mapping[IntEnum, Predicate] = {
    Reason.ROUNDING: lambda seen: seen.absence.rounded,
    Reason.UNDERFLOW: lambda seen: (
        seen.limits.underflowed | (seen.absence.underflowed & ~is_heteroclinic(seen))
    ),
    Reason.HETEROCLINIC: is_heteroclinic,
    Reason.UNSTABLE_POINT: lambda seen: seen.cycle.stuck | seen.gone,
    Reason.NO_DERIVATIVE: lambda seen: jnp.isnan(seen.growth[0]),
    Reason.SHORT_RUN: lambda seen: ~seen.long_enough,
    Reason.SLOW_APPROACH: is_still_moving,
    Reason.LONG_CYCLE: lambda seen: seen.negative[0] & (not seen.system.traits.takes_key),
}


class Verdict(NamedTuple):
    regime: Array
    reason: Array
    period: Array
    kaplan_yorke: Array
    persists: Array
    too_slow: Array  # it is unresolved, and only a far longer run can change that
    undecided: Array  # a longer run may give another label


def _first_that_holds(
    table: Mapping[IntEnum, Predicate], seen: Evidence, otherwise: IntEnum
) -> Array:
    label = jnp.asarray(otherwise.value, jnp.int32)
    for name, holds in reversed(list(table.items())):
        label = jnp.where(holds(seen), name.value, label)
    return label


def _among(label: Array, *names: IntEnum) -> Array:
    return jnp.stack([label == name.value for name in names]).any()


def classify(seen: Evidence, extremes: Array) -> Verdict:
    """`extremes` is the range of each entry: over the run, or over an exact cycle."""
    regime = _first_that_holds(LABELS, seen, Regime.UNRESOLVED)
    unresolved, circle = _among(regime, Regime.UNRESOLVED), _among(regime, Regime.QUASIPERIODIC)
    reason = jnp.where(unresolved, _first_that_holds(REASONS, seen, Reason.WEAK_EXPONENT), 0)
    cyclic = _among(regime, Regime.EQUILIBRIUM, Regime.PERIODIC)
    exponents = seen.spectrum.exponents

    neutral = circle & (seen.zero | (seen.regular & (jnp.arange(len(exponents)) == 0)))
    dimension = kaplan_yorke(jnp.where(neutral, 0, exponents), len(seen.orbit.x))
    dimension = jnp.where(circle & seen.cycle.encircled, 1, dimension)
    persists = _persists(seen, regime, extremes)
    # A state that has gone has an exponent, but adds nothing to the attractor.
    surplus = seen.absence.surplus
    dimension = jnp.where(~circle & (surplus != 0), len(persists) - surplus, dimension)
    dimension = jnp.minimum(dimension, persists.sum().astype(dimension.dtype))
    spread_out = circle | _among(regime, Regime.CHAOTIC, Regime.HYPERCHAOTIC)
    point = cyclic | _among(regime, Regime.EXTINCT, Regime.DRIVEN) | (unresolved & seen.negative[0])
    dimension = jnp.where(spread_out, dimension, jnp.where(point, 0, jnp.nan))

    undecided = _among(reason, Reason.SLOW_APPROACH, Reason.WEAK_EXPONENT, Reason.SHORT_RUN)
    undecided |= circle & (seen.growth[0] < -tol.BOUNDED_SWING)
    if len(exponents) > 1:
        undecided |= _among(regime, Regime.CHAOTIC) & (exponents[1] > -seen.errors[1])
    period = jnp.where(cyclic, seen.cycle.period, 0)
    too_slow = _among(reason, Reason.WEAK_EXPONENT, Reason.LONG_CYCLE) & seen.slow
    undecided |= seen.absence.held_up
    return Verdict(regime, reason, period, dimension, persists, too_slow, undecided)


def _persists(seen: Evidence, regime: Array, extremes: Array) -> Array:
    """Which entries stay away from zero in the long run."""
    size = jnp.abs(extremes).max(0)
    # Newton's method leaves an absent entry at rounding level beside its size on the orbit.
    on_cycle = size > tol.NEAR(size) * seen.sizes[2:].max(0)
    otherwise = (seen.sizes[3] > 0) & ~(
        dying_out(seen.system, seen.extent) & (seen.sizes[3] < tol.FALLING**16 * seen.sizes[0])
    )
    ended = _among(regime, Regime.EXTINCT, Regime.INFEASIBLE) | seen.absence.dying
    return (jnp.where(seen.cycle.exact, on_cycle, otherwise) & ~ended) | seen.system.is_angle
