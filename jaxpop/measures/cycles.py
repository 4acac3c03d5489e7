"""Period detection: close returns propose a cycle, Newton's method and its multipliers decide."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.engine.linalg import log_spectral_radius, rounding
from jaxpop.engine.loops import choose, repeat
from jaxpop.engine.newton import find_cycle, minimal_period
from jaxpop.engine.system import System
from jaxpop.measures.extent import Extent
from jaxpop.measures.scales import above_noise, usable


class Cycle(NamedTuple):
    """What the end of an orbit says about cycles."""

    period: Array  # of a cycle that the orbit is confirmed to be on or converging to, else 0
    at_origin: Array  # that cycle is the zero state
    stuck: Array  # the orbit sits exactly on a cycle that repels
    lingering: Array  # the orbit may be creeping towards or away from a cycle
    marginal: Array  # some cycle is close to changing its stability
    point: Array  # of the confirmed cycle


class _Returns(NamedTuple):
    closest: Array  # distance of the closest return
    best: Array  # its lag
    rough: Array  # the first lag that comes near


def _largest_point(
    system: System, x: Array, t: Array, size: Array, steps: Array
) -> tuple[Array, Array]:
    """Deep in a crash all states look alike, so returns are measured from a peak."""

    def look(i: Array, carry: tuple[Array, tuple[Array, Array, Array]]) -> tuple:
        x, best = carry
        here = ((jnp.abs(x) * (1 / size)).sum(), x, t + i)
        return system.advance(x, t + i), choose(here[0] >= best[0], here, best)

    return repeat(steps, look, (x, (jnp.zeros((), x.dtype), x, t)))[1][1:]


def _returns(
    system: System, x: Array, t: Array, scale: Array, spread: Array, max_period: Array
) -> _Returns:
    exact = rounding(x) ** 0.75

    def look(i: Array, carry: tuple[Array, _Returns]) -> tuple[Array, _Returns]:
        y, seen = carry
        y = system.advance(y, t + i)
        distance = (jnp.abs(y - x) * (1 / scale)).max()
        closer = (distance < 0.7 * seen.closest) & (seen.closest > exact)
        return y, _Returns(
            jnp.where(closer, distance, seen.closest),
            jnp.where(closer, i + 1, seen.best),
            jnp.where((seen.rough == 0) & (distance < 0.1 * spread), i + 1, seen.rough),
        )

    none = jnp.zeros((), int)
    return repeat(max_period, look, (x, _Returns(jnp.full((), jnp.inf, x.dtype), none, none)))[1]


def _cycle_range(system: System, x: Array, t: Array, period: Array) -> tuple[Array, Array]:
    def look(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, low, high = carry
        return system.advance(x, t + i), jnp.minimum(low, x), jnp.maximum(high, x)

    return repeat(period, look, (x, x, x))[1:]


def _repeats(
    system: System, x: Array, t: Array, lag: Array, tolerance: Array, steps: Array
) -> Array:
    """Whether a driven orbit keeps its period: its forcing need not."""

    def look(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        early, late, same = carry
        same &= (jnp.abs(late - early) <= tolerance).all()
        return system.advance(early, t + i), system.advance(late, t + lag + i), same

    later = repeat(lag, lambda i, y: system.advance(y, t + i), x)
    return repeat(steps, look, (x, later, jnp.array(True)))[2]


def detect_cycle(
    system: System,
    x: Array,
    t: Array,
    steps: Array,
    extent: Extent,
    *,
    max_period: Array,
    chaotic: Array,
    pull: Array,
    early: Array,
    solve: Array,
) -> tuple[Cycle, Array, Array, Array]:
    """Judge the orbit that reached `x` at time `t` after `steps` measured steps.

    `chaotic` marks orbits with a clearly positive exponent: only a very close return, as after a
    chaotic transient, is then worth Newton's method. `pull` is the top exponent's modulus times
    the steps, if the others are clearly negative, and else infinite: an orbit that drifts further
    than that explains is not creeping towards any cycle. `early` marks a short look during the
    transient, too short to judge a slow approach to anything but zero. Without `solve`, Newton's
    method is left out, and the finding holds only if no period is proposed.

    Returns:
        The finding, the time at which the orbit is at its point, the scale of the states, and the
        period that was proposed (or 0).
    """
    eps = rounding(x)
    exact, near, neutral = eps**0.75, eps**0.4, max(1e-8, 100 * eps)
    length = steps.astype(x.dtype)
    size = jnp.maximum(extent.sizes[2:].max(0), jnp.abs(x))
    x, t = _largest_point(system, x, t, usable(size), max_period)
    scale = above_noise(size, system.jacobian(x, t))
    spread = ((extent.highs[2:].max(0) - extent.lows[2:].min(0)) / scale).max()
    returns = _returns(system, x, t, scale, spread, max_period)
    on_cycle = returns.closest <= exact
    worth_trying = jnp.isfinite(x).all() & (~chaotic | (returns.closest < 1e-3))
    worth_trying &= (returns.closest * length < (3 + pull) * spread) | (returns.closest < 1e-4)

    def attempt(period: Array, cycle: Cycle) -> Cycle:
        point = find_cycle(system, x, t, period, scale, iterations=24, patience=2)
        found = point.converged
        period = jnp.where(found, period, 0)
        log_radius = log_spectral_radius(point.monodromy, found)
        rate = log_radius / jnp.maximum(period, 1).astype(x.dtype)
        stable = found & (log_radius < -neutral)
        indifferent = found & (jnp.abs(log_radius) <= neutral)

        # The orbit's range overshoots the cycle's by the envelope of its distance from it.
        low, high = _cycle_range(system, point.x, t, period)
        gap = jnp.abs(extent.highs - high[None]) + jnp.abs(extent.lows - low[None])
        overshoot = (gap / scale[None]).sum(1)
        decay = jnp.clip(jnp.exp(rate * length / 8), 0.1, 0.98)  # half the linear rate
        closing = (overshoot[2:] < decay * overshoot[1:-1]).all() & (steps >= 16 * period)
        margin = jnp.maximum(near, 1e-4 * -jnp.expm1(jnp.minimum(log_radius, 0)))
        arrived = (jnp.abs(point.x - x) <= margin * scale).all()
        at_origin = (jnp.maximum(high, -low) <= near * scale).all()
        closing &= at_origin | ~early
        confirmed = (stable & (arrived | closing)) | (indifferent & on_cycle & ~early)

        # Newton's point is less certain the nearer a multiplier is to 1.
        blur = jnp.clip(8 * jnp.maximum(point.residual, eps) / jnp.abs(log_radius), 0, near)
        tolerance = scale * jnp.fmax(blur, eps**0.55)
        least = minimal_period(system, point.x, t, period, tolerance)
        if not system.autonomous:
            window = jnp.where(confirmed, 4 * max_period, 0)
            holds = _repeats(system, point.x, t, least, tolerance, window)
            least = jnp.where(holds, least, period)
            confirmed &= _repeats(system, point.x, t, least, tolerance, window)

        change = jnp.where(found, rate * length, jnp.inf)  # log of its pull over the whole run
        drifting = jnp.abs(overshoot[3] - overshoot[1]) > 0.1 * overshoot[1]
        tracking = returns.closest * length < 30 * spread
        creeping = (
            (stable & (change > -8))
            | (drifting & (change > -30) & (change < 8))
            | (tracking & ~indifferent & (change > -30) & (change < 2))
        )
        return Cycle(
            jnp.where(confirmed, least, 0),
            confirmed & at_origin,
            cycle.stuck | (on_cycle & found & arrived & (log_radius > neutral)),
            cycle.lingering | creeping,
            cycle.marginal | (~indifferent & (jnp.abs(change) < 8)),
            jnp.where(at_origin, 0, point.x),
        )

    def try_next(carry: tuple[Array, Cycle]) -> tuple[Array, Cycle]:
        turn, cycle = carry
        rough = jnp.where((returns.rough != returns.best) & (returns.rough > 1), returns.rough, 0)
        last = jnp.where(returns.best != 1, 1, 0)
        period = jnp.where(turn == 0, returns.best, jnp.where(turn == 1, rough, last))
        return turn + 1, attempt(jnp.where(undecided(carry), period, 0), cycle)

    def undecided(carry: tuple[Array, Cycle]) -> Array:
        turn, cycle = carry
        turns = jnp.where(early | (pull < jnp.inf), 2, 3)
        return solve & worth_trying & (turn < turns) & (cycle.period == 0)

    no, zero = jnp.array(False), jnp.zeros((), int)
    barely_moving = returns.closest * length < 0.15 * spread
    start = Cycle(zero, no, no, barely_moving | on_cycle, no, x)
    cycle = jax.lax.while_loop(undecided, try_next, (zero, start))[1]
    return cycle, t, scale, jnp.where(worth_trying, jnp.maximum(returns.best, 1), 0)
