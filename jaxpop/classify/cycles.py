"""Period detection: close returns propose a cycle, Newton's method and its multipliers decide."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.classify import tolerances as tol
from jaxpop.classify.evidence import Evidence
from jaxpop.classify.recurrence import drift, dying_out, season, vanishing
from jaxpop.classify.turn import Turn, one_turn
from jaxpop.definition import logarithms
from jaxpop.engine.iterate import follow, when
from jaxpop.engine.solve import one_sided
from jaxpop.engine.solve.linalg import rounding
from jaxpop.engine.solve.newton import CyclePoint, find_cycle, minimal_period
from jaxpop.engine.state import Cycle, Recurrence
from jaxpop.engine.system import Step, System
from jaxpop.measures.interface import Measure
from jaxpop.measures.lyapunov import Spectrum

MOST_LAGS = 3  # that are tried: the closest return, the first that comes near, and one season


def no_cycle_yet(seen: Evidence, recurrence: Recurrence) -> Cycle:
    no, zero = jnp.array(False), jnp.zeros((), int)
    lingering = drift(seen.system, recurrence, seen.orbit) < tol.BARELY_MOVING
    lingering |= recurrence.closest <= tol.EXACT_RETURN(recurrence.x)
    return Cycle(0 * recurrence.scale, zero, zero, zero, no, no, no, lingering, no, no, no)


def lags_to_try(seen: Evidence, recurrence: Recurrence, strict: Array) -> Array:
    """How many of the candidates are worth Newton's method. If `strict`, only a close one is."""
    closest, exponents = recurrence.closest, seen.spectrum.exponents
    # With one neutral direction, a cycle can pull the orbit no faster than the top exponent says.
    flat = seen.zero[0] & (seen.negative[1] if len(exponents) > 1 else len(recurrence.x) == 1)
    flat &= seen.long_enough
    pull = jnp.where(flat, jnp.abs(seen.growth[0]), jnp.inf)
    caught = drift(seen.system, recurrence, seen.orbit) < tol.FULL_DRIFT + pull
    caught &= ~seen.positive[0] | (closest < tol.CHAOTIC_RETURN)
    worth = jnp.isfinite(recurrence.x).all() & ((closest < tol.CLOSE_RETURN) | (caught & ~strict))
    return jnp.where(worth, jnp.where(strict, 1, jnp.where(flat, 2, MOST_LAGS)), 0)


def candidate(
    system: System, recurrence: Recurrence, tried: Array, allowed: Array
) -> tuple[Array, Array]:
    """The next lag to try, or 0; and how many candidates will then have been used."""
    best, rough, least = recurrence.best, recurrence.rough, season(system)
    lag, used = jnp.zeros_like(best), allowed
    options = (
        best,
        jnp.where((rough != best) & (rough > least), rough, 0),
        jnp.where(best != least, least, 0),
    )
    for number, option in reversed(list(enumerate(options))):
        taken = (tried <= number) & (number < allowed) & (option > 0)
        lag, used = jnp.where(taken, option, lag), jnp.where(taken, number + 1, used)
    return lag, used


def _repeats(
    system: System, x: Array, t: Array, lag: Array, tolerance: Array, steps: Array
) -> Array:
    """Whether a driven orbit keeps its period: its forcing need not."""

    def compare(seen: tuple[Array, Array], step: Step) -> tuple[Array, Array]:
        late, same = seen
        same &= (jnp.abs(system.difference(late, step.x)) <= tolerance).all()
        return system.advance(late, step.t + lag), same

    later = follow(system, x, t, lag)[0]
    return follow(system, x, t, steps, compare, (later, jnp.array(True)))[1][1]


def _resolved_in_logs(system: System, point: CyclePoint, t: Array, period: Array) -> CyclePoint:
    """To Newton's method every entry below the floor is zero, but a cycle must close in their logs
    too. One that sinks is dying out, and one that rises is recovering from a crash."""
    x = follow(system, point.x, t, period)[0]
    change = logarithms.change_below_the_floor(x, follow(system, x, t, period)[0])
    closed = ~(change > tol.SAME_LOG).any()
    x = jnp.where(change < -tol.SAME_LOG, 0, x)
    return point._replace(x=x, residual=jnp.where(closed, point.residual, jnp.inf))


def _solved(
    seen: Evidence, recurrence: Recurrence, lag: Array, longest: Array
) -> tuple[CyclePoint, Array]:
    """Newton's point and its minimal period, or 0. A shorter period is solved for again, since a
    multiple of it pins the point down badly near a flip."""
    system, t, scale = seen.system, recurrence.t, recurrence.scale
    # A step may be undefined for a negative population, so a dying one stops at zero.
    floor = jnp.where(dying_out(system, seen.extent) & (seen.extent.lows >= 0).all(0), 0, -jnp.inf)
    settings: dict[str, Any] = {
        "iterations": tol.NEWTON_ITERATIONS,
        "patience": tol.NEWTON_PATIENCE,
    }
    State = tuple[CyclePoint, Array, Array]

    def attempt(state: State) -> State:
        period = jnp.where(state[2], state[1], 0)
        point = find_cycle(
            system, state[0].x, t, period, scale, floor=floor.astype(scale.dtype), **settings
        )
        if system.traits.logarithmic:
            point = _resolved_in_logs(system, point, t, period)
        period = jnp.where(point.converged, period, 0)
        blur = tol.BLUR * jnp.maximum(point.residual, rounding(scale)) * point.sensitivity
        tolerance = scale * jnp.maximum(jnp.fmin(blur, tol.NEAR(scale)), tol.SAME_POINT(scale))
        least = minimal_period(system, point.x, t, period, tolerance)
        if system.traits.autonomous:
            return point, least, least < period
        # A shorter return may be chance, and without a known season so may the period itself.
        known = system.traits.repeats
        window = jnp.where(
            period > 0, period if known else tol.REPEATS * longest * season(system), 0
        )
        holds = _repeats(system, point.x, t, least, tolerance, window)
        if not known:
            whole = _repeats(system, point.x, t, period, tolerance, jnp.where(holds, 0, window))
            period = jnp.where(whole, period, 0)
        return point, jnp.where(holds, least, period), jnp.array(False)

    far = jnp.full((), jnp.inf, scale.dtype)
    start = CyclePoint(recurrence.x, far, far), lag, lag > 0
    if not system.traits.autonomous:
        return attempt(start)[:2]
    return jax.lax.while_loop(lambda state: state[2], attempt, start)[:2]


def _is_encircled(seen: Evidence, rates: Array) -> Array:
    """Just past a Neimark-Sacker bifurcation a circle attracts too weakly for an exponent to show.
    But a range that holds still round a repelling focus can only be held by that circle."""
    if len(rates) < max(min(len(seen.orbit.x), 3), 2) or not seen.system.traits.autonomous:
        return jnp.array(False)
    growth = rates * seen.length
    focus = (growth[1] * seen.length > tol.CLEAR_PUSH) & (rates[0] - rates[1] <= tol.NEUTRAL)
    return focus & (growth[2:3] < -tol.WEAK_PULL).all() & seen.steady


def _at_a_kink(seen: Evidence, recurrence: Recurrence, x: Array, period: Array, turn: Turn) -> Turn:
    """The turn, with the exponents that the orbit had before it was rounded onto the cycle."""
    place = x, recurrence.t, jnp.maximum(period, 1), recurrence.scale
    first = one_sided.approach(seen.system, seen.cell.x0, *place, tol.NEAR(x))
    rates, errors, _ = one_sided.growth_from(seen.system, *place, first, len(seen.growth))
    return turn._replace(
        log_radius=rates[0] * period.astype(x.dtype),
        values=turn.values | {"lyapunov": Spectrum(rates, errors)},
        trusted=~jnp.isnan(rates).any(),
    )


def examine(
    seen: Evidence,
    recurrence: Recurrence,
    lag: Array,
    longest: Array,
    early: Array,
    measures: Sequence[Measure],
) -> tuple[Cycle, dict[str, Any]]:
    """What is known of cycles once this lag has been tried, and the values of a confirmed one.

    `early` marks a look during the transient, too short to judge a slow approach to anything but
    zero.
    """
    system, extent, before, scale = seen.system, seen.extent, seen.cycle, recurrence.scale
    root, period = _solved(seen, recurrence, lag, longest)
    found, count = period > 0, len(seen.spectrum.exponents)
    # An orbit may repeat sooner than its forcing, as at zero, and its Jacobians do not.
    length = period if system.traits.autonomous else jnp.where(found, lag, 0)
    turn = one_turn(system, root.x, recurrence.t, length, scale, measures, count)
    kinked = jnp.array(False)
    if system.traits.has_switches:
        kinked = one_sided.touches_a_kink(system, root.x, recurrence.t, length, scale)
        turn = when(kinked, lambda x: _at_a_kink(seen, recurrence, x, length, turn), root.x, turn)
    neutral = max(tol.NEUTRAL, tol.NEUTRAL_ROUNDINGS * rounding(scale))
    rate = turn.log_radius / jnp.maximum(length, 1).astype(scale.dtype)
    log_radius = rate * lag.astype(scale.dtype)
    stable, indifferent = found & (log_radius < -neutral), found & (jnp.abs(log_radius) <= neutral)

    # The orbit's range overshoots the cycle's by the envelope of its distance from it.
    low, high = turn.values["range"]
    gaps = (system.difference(*ends) for ends in ((extent.highs, high), (extent.lows, low)))
    overshoot = (sum(map(jnp.abs, gaps)) / scale[None]).sum(1)
    decay = jnp.clip(jnp.exp(rate * seen.length / 8), *tol.DECAY_LIMITS)  # half the linear rate
    closing = (overshoot[2:] < decay * overshoot[1:-1]).all()
    closing &= seen.orbit.steps >= tol.TURNS_TO_CLOSE * jnp.maximum(period, season(system))
    near = tol.NEAR(scale)
    at_zero = jnp.maximum(high, -low) <= near * scale
    margin = jnp.maximum(near, tol.ARRIVAL * (1 - jnp.exp(jnp.minimum(log_radius, 0))))
    there = jnp.abs(system.difference(root.x, recurrence.x)) <= margin * scale
    arrived, at_origin = there.all(), seen.is_extinction(at_zero)
    dying = at_zero & vanishing(system, seen.orbit, extent)
    closing &= ~early | (there | dying).all()
    on_cycle = recurrence.closest <= tol.EXACT_RETURN(scale)
    confirmed = (stable & (arrived | closing)) | (indifferent & on_cycle & ~early)
    if not system.traits.repeats:  # one turn then says little of the others
        confirmed &= ~seen.positive[0]

    pull = jnp.where(found, -rate * seen.length, -jnp.inf)
    shifting = jnp.abs(overshoot[3] - overshoot[1]) > tol.CHANGING_OVERSHOOT * overshoot[1]
    tracking = drift(system, recurrence, seen.orbit) < tol.TRACKING
    creeping = (stable & (pull < tol.WEAK_PULL)) | (
        (pull < tol.FAINT_PULL)
        & ~indifferent
        & ((shifting & (pull > -tol.WEAK_PULL)) | (tracking & (pull > -tol.WEAK_PUSH)))
    )
    creeping |= indifferent & shifting & (period == 1)
    marginal = ~indifferent & ~turn.keeps_volume & (jnp.abs(pull) < tol.WEAK_PULL)
    encircled = marginal & (period == 1) & _is_encircled(seen, turn.values["lyapunov"].exponents)
    stuck = on_cycle & found & arrived & (log_radius > neutral)
    if system.traits.is_seasonal:
        # A long calm season merges chaotic orbits to the last digit, so they too repeat exactly.
        moves = (period >= season(system)) & (jnp.abs(root.x) > 0).all()
        stuck &= ~(moves & (turn.halvings > tol.MERGING))
    cycle = Cycle(
        point=jnp.where(at_origin & ~system.is_angle, 0, system.wrapped(turn.point)),
        period=jnp.where(confirmed, period, 0),
        phase=turn.t % jnp.maximum(period, 1),
        tried=before.tried,
        at_origin=confirmed & at_origin,
        exact=confirmed & turn.trusted & system.traits.repeats,
        stuck=before.stuck | stuck,
        lingering=before.lingering | creeping,
        marginal=before.marginal | (marginal & ~encircled),
        encircled=before.encircled | encircled,
        kinked=confirmed & kinked,
    )
    return cycle, turn.values
