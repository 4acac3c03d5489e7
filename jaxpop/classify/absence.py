"""What becomes of the states that an orbit has all but lost, while the others go on.

Their sizes may be only rounding, so they are set to zero, and their invasion rate decides.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.classify import tolerances as tol
from jaxpop.classify.dimension import kaplan_yorke
from jaxpop.classify.evidence import Evidence
from jaxpop.classify.limits import underflowed
from jaxpop.engine.iterate import follow, repeat, when
from jaxpop.engine.solve.linalg import generic_vectors, orthonormalise
from jaxpop.engine.state import Absence
from jaxpop.engine.system import Step, System
from jaxpop.measures.lyapunov import Tally
from jaxpop.measures.running import SEGMENTS


def _faint_size(seen: Evidence) -> Array:
    return max(tol.FADED, tol.HELD_UP(seen.orbit.x)) * seen.orbit.peak


def faint(seen: Evidence) -> Array:
    return (jnp.abs(seen.orbit.x) <= _faint_size(seen)) & ~seen.system.is_angle


def _trace_of(system: System, x: Array, rare: Array) -> Array:
    """`x` with amounts of the `rare` states that are far below rounding, yet cannot underflow."""
    trace = 0 if system.traits.logarithmic else float(jnp.finfo(x.dtype).tiny) ** 0.25
    return x + trace * rare


def _is_rounded(system: System, x: Array, t: Array, which: Array) -> Array:
    """Whether a small change of these entries fails to have the effect that the slope gives it."""
    if system.traits.logarithmic:
        return jnp.array(False)
    change = tol.SMALL_CHANGE * jnp.where(which, x, 0)
    effect = (system.advance(x + change, t) - system.advance(x - change, t)) / 2
    expected = system.push(x, t, change[None])[0]
    least = tol.LINEAR * jnp.abs(expected) + float(jnp.finfo(x.dtype).tiny) ** 0.8
    return (which & (jnp.abs(effect - expected) > least)).any()


def _loses_digits(seen: Evidence, which: Array) -> Array:
    without = jnp.where(which, 0, seen.orbit.x)
    return _is_rounded(seen.system, _trace_of(seen.system, without, which), seen.orbit.t, which)


def needs_examining(seen: Evidence, in_doubt: Array) -> Array:
    """`in_doubt` says that the results depend on the faint states, even if none is rounded."""
    system, orbit, which = seen.system, seen.orbit, faint(seen)

    def decide(x: Array) -> Array:
        stay_away = (~which | (system.advance(jnp.where(which, 0, x), orbit.t) == 0)).all()
        return stay_away & (_loses_digits(seen, which) | (in_doubt & ~which.all()))

    return when(which.any(), decide, orbit.x, jnp.array(False))


def _invasion(seen: Evidence, which: Array, steps: Array) -> tuple[Tally, Array]:
    """The growth of the faint states, and whether the others never give rise to them."""
    system, zero = seen.system, 0 * seen.length
    Seen = tuple[Array, Array, Array]

    def visit(carry: Seen, step: Step) -> Seen:
        rare, growth, apart = carry
        image = system.push(_trace_of(system, step.x, rare), step.t, rare[None])[0]
        size = jnp.abs(image := jnp.where(which, image, 0)).sum()
        apart &= (~which | (step.next == 0)).all()
        return jnp.where(size > 0, image / size, rare), growth + jnp.log(size), apart

    def segment(
        i: Array, carry: tuple[Array, Array, Array, Tally]
    ) -> tuple[Array, Array, Array, Tally]:
        x, rare, apart, tally = carry
        x, (rare, growth, apart) = follow(
            system, x, seen.orbit.t + i * length, length, visit, (rare, zero, apart)
        )
        return x, rare, apart, tally.including(growth, tally.steps + length.astype(zero.dtype))

    length = steps // SEGMENTS
    start = jnp.where(which, 0, seen.orbit.x), which + zero, jnp.array(True), Tally.empty(zero)
    *_, apart, tally = repeat(SEGMENTS, segment, start)
    return tally, apart


def _dimension_without(seen: Evidence, which: Array, steps: Array) -> Array:
    """From the exponents of the other states alone."""
    count, x = len(seen.growth), jnp.where(which, 0, seen.orbit.x)

    def visit(carry: tuple[Array, Array], step: Step) -> tuple[Array, Array]:
        images = seen.system.push(step.x, step.t, jnp.where(which, 0, carry[0]))
        frame, stretches = orthonormalise(jnp.where(which, 0, images))
        return frame, carry[1] + jnp.log(jnp.abs(jnp.diagonal(stretches)))

    start = jnp.asarray(generic_vectors(count, len(x), x.dtype)), jnp.zeros(count, x.dtype)
    growth = follow(seen.system, x, seen.orbit.t, steps, visit, start)[1][1]
    return kaplan_yorke(jnp.where(np.arange(count) < (~which).sum(), growth, -jnp.inf), len(x))


def examine(seen: Evidence) -> Absence:
    system, x, t, which = seen.system, seen.orbit.x, seen.orbit.t, faint(seen)
    steps = jnp.clip(seen.orbit.steps, *tol.SECOND_LOOK)
    tally, apart = _invasion(seen, which, steps)
    rate, margin = tally.growth / tally.steps, tol.SIGNIFICANT * tally.error
    inexact, without = _loses_digits(seen, which), jnp.where(which, 0, x)

    # In units of its own a state may be small, yet too large for its growth when rare to apply.
    linear = system.push(_trace_of(system, without, which), t, (x - without)[None])[0]
    miss = jnp.where(which, jnp.abs(system.advance(x, t) - linear), 0).max()
    is_rare = miss <= tol.LINEAR * jnp.maximum(jnp.abs(x - without), which * jnp.abs(linear)).max()
    throughout = (~which | (seen.sizes[3] <= _faint_size(seen))).all()
    dying = apart & (is_rare | inexact | system.traits.logarithmic)
    dying &= (rate < 0) & ((rate < -margin) | throughout)

    was_present = apart & (which & (seen.cell.x0 != 0)).any()
    zeros = (~which | (x == 0)).all()
    rounded = was_present & inexact & ~dying & (zeros | _is_rounded(system, x, t, which))
    invades = (rate > margin) & (tally.growth > tol.CERTAIN_GROWTH)
    lost = underflowed(seen, was_present & zeros & invades & ~inexact, which)
    spread_out = apart & (dying | zeros) & seen.positive[0]
    dimension = _dimension_without(seen, which, jnp.where(spread_out, steps, 0))
    return Absence(
        dying=which & dying,
        held_up=dying & inexact & ~zeros,
        rounded=rounded,
        underflowed=lost,
        surplus=jnp.where(spread_out, len(x) - dimension, 0),
    )
