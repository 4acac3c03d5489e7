"""The regime, period and dimension of an orbit, from the evidence of its run."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.driver import Orbit
from jaxpop.engine.loops import repeat
from jaxpop.engine.system import System
from jaxpop.measures.cycles import detect_cycle
from jaxpop.measures.extent import Extent
from jaxpop.measures.lyapunov import Spectrum
from jaxpop.measures.on_cycle import Turn, one_turn
from jaxpop.regimes import Regime

SIGNIFICANT = 3.0  # error estimates between an exponent and zero
# On an invariant circle a tangent's log length swings but stays bounded. In natural-log units:
BOUNDED_SWING = 5.0  # net growth over the run below this may be such a swing
CERTAIN_GROWTH = 8.0  # and above this is not
SHORTEST_RUN = 64  # steps; fewer say nothing of an aperiodic attractor


class Verdict(NamedTuple):
    regime: Array
    period: Array
    kaplan_yorke: Array
    undecided: Array  # a longer run may give another label
    proposed: Array  # a period that calls for Newton's method, or 0


def failures(system: System, orbit: Orbit) -> tuple[Array, Array]:
    """Whether the orbit was infeasible, and whether it overflowed."""
    peak = jnp.maximum(orbit.highest, -orbit.lowest)
    broken = ~jnp.isfinite(orbit.x).all() | (peak == jnp.inf)
    # NaN from ordinary numbers means a function was used outside its domain.
    infeasible = broken & (peak < float(jnp.finfo(peak.dtype).max) ** 0.25)
    infeasible &= ~jnp.isinf(orbit.x).any()
    if system.nonnegative:
        infeasible |= orbit.lowest < 0
    return infeasible, broken & ~infeasible


def kaplan_yorke(exponents: Array, size: int) -> Array:
    """The Lyapunov dimension; NaN if it depends on exponents that were not computed."""
    sums = jnp.cumsum(exponents)
    before = jnp.concatenate([jnp.zeros(1, sums.dtype), sums[:-1]])
    shares = jnp.where(sums >= 0, 1, jnp.where(before > 0, before / -exponents, 0))
    unknown = jnp.isnan(sums[-1]) | ((sums[-1] >= 0) & (len(exponents) < size))
    return jnp.where(unknown, jnp.nan, shares.sum())


def _signs(spectrum: Spectrum, length: Array, autonomous: bool) -> tuple[Array, Array, Array]:
    """Which exponents are positive, negative and zero. One may be none of these."""
    exponents, errors = spectrum
    growth = exponents * length
    # With no driver, a top exponent of zero means a bounded swing, which the estimate overstates.
    margins = np.full(len(errors), SIGNIFICANT, errors.dtype)
    margins[0] /= 2 if autonomous else 1
    positive = (exponents > margins * errors) & (growth > CERTAIN_GROWTH)
    negative = (exponents < -SIGNIFICANT * errors) & (growth < -BOUNDED_SWING)
    zero = (jnp.abs(exponents) <= SIGNIFICANT * errors) & (growth <= BOUNDED_SWING)
    return positive, negative, zero


def _drifts(extent: Extent) -> Array:
    """Whether both ends of some entry's range move one way throughout, and by a tenth of it.

    At a bifurcation an orbit closes in more slowly than any exponential, with an exponent of zero.
    """
    ends = jnp.stack([extent.lows, extent.highs])
    moves = ends[:, 1:] - ends[:, :-1]
    one_way = ((moves > 0).all(1) | (moves < 0).all(1)).all(0)
    width = extent.highs.max(0) - extent.lows.min(0)
    return (one_way & (jnp.abs(moves).sum((0, 1)) > 0.1 * width)).any()


def _grows_at_any_size(system: System, x: Array, t: Array, wanted: Array) -> Array:
    """Tell unbounded growth from a slow climb to a ceiling: move the state far out and look."""
    far = float(jnp.finfo(x.dtype).max) ** 0.5
    size = jnp.abs(x).max()
    window = jnp.where(wanted, 128, 0)

    def peak_over(start: Array, x: Array) -> tuple[Array, Array]:
        def look(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x = system.advance(carry[0], start + i)
            return x, jnp.maximum(carry[1], jnp.abs(x).max())

        return repeat(window, look, (x, jnp.zeros_like(size)))

    x, first = peak_over(t, x / size * far)
    _, second = peak_over(t + window, x)
    return wanted & ((size > far) | ((second > first) & (first > far) & (second < jnp.inf)))


def judge(
    system: System,
    orbit: Orbit,
    spectrum: Spectrum,
    extent: Extent,
    *,
    end: Array,
    steps: Array,
    max_period: Array,
    early: Array,
    solve: Array,
) -> tuple[Verdict, Turn]:
    """Label an orbit measured for `steps` up to time `end`, and go once round its cycle, if any.

    Every label but `unresolved` needs positive evidence.
    """
    length = steps.astype(orbit.x.dtype)
    exponents = spectrum.exponents
    errors = jnp.where(exponents == -jnp.inf, 0, spectrum.errors)  # negative, whatever its size
    positive, negative, zero = _signs(Spectrum(exponents, errors), length, system.autonomous)

    sizes = extent.sizes
    growing = (sizes[1:] > 1.5 * sizes[:-1]).all(0).any()
    infeasible, overflowed = failures(system, orbit)
    diverged = overflowed | _grows_at_any_size(system, orbit.x, end, growing & ~overflowed)
    flat = zero[0] & (negative[1] if len(exponents) > 1 else len(orbit.x) == 1)
    pull = jnp.where(flat & (steps >= SHORTEST_RUN), jnp.abs(exponents[0]) * length, jnp.inf)
    cycle, time, scale, proposed = detect_cycle(
        system,
        orbit.x,
        end,
        steps,
        extent,
        max_period=max_period,
        chaotic=positive[0],
        pull=pull,
        early=early,
        solve=solve,
    )

    gone = (sizes[3] == 0).all() & (orbit.x == 0).all()
    extinct = cycle.at_origin | (gone & ~cycle.stuck & ~(exponents[0] >= 0))
    if not system.autonomous:  # Newton's method cannot speak for steps yet to come
        fading = (sizes[1:] <= sizes[:-1]).all() & (sizes[3] <= 1e-6 * sizes[0]).all()
        extinct = (extinct & ~positive[0]) | (fading & negative[0])
    extinct &= orbit.lowest >= 0

    aperiodic = ~cycle.stuck & ~growing & ~gone & (steps >= SHORTEST_RUN)
    chaotic = aperiodic & positive[0]
    lows, highs = extent.lows.reshape(2, 2, -1).min(1), extent.highs.reshape(2, 2, -1).max(1)
    shift = jnp.abs(highs[1] - highs[0]) + jnp.abs(lows[1] - lows[0])
    steady = (shift * length <= 32 * (highs[1] - lows[1])).all()
    # With one exponent, or two near zero, only a steady range tells a circle from a slow spiral.
    steady &= jnp.abs(exponents[0]) * length <= BOUNDED_SWING
    if len(exponents) > 1:
        neutral = jnp.abs(exponents[1]) * length <= BOUNDED_SWING
        # A torus needs two exponents known to be zero, and no cycle about to turn stable.
        doubtful = cycle.marginal | (errors[:2].max() * length > 4)
        steady = negative[1] | (steady & ~(neutral & doubtful))
        zero &= (np.arange(len(zero)) == 0) | (exponents * length >= -BOUNDED_SWING)
    circle = aperiodic & zero[0] & ~cycle.lingering & steady & ~_drifts(extent)
    circle &= (errors[0] * length <= 3 * BOUNDED_SWING) & (not system.stochastic)

    regime = jnp.asarray(Regime.UNRESOLVED.value, jnp.int32)
    for condition, label in (  # later rows overrule earlier ones
        (circle, Regime.QUASIPERIODIC),
        (chaotic, Regime.CHAOTIC),
        (chaotic & (positive[1] if len(exponents) > 1 else False), Regime.HYPERCHAOTIC),
        (cycle.period > 1, Regime.PERIODIC),
        (cycle.period == 1, Regime.EQUILIBRIUM),
        (extinct, Regime.EXTINCT),
        (diverged, Regime.DIVERGED),
        (infeasible, Regime.INFEASIBLE),
    ):
        regime = jnp.where(condition, label.value, regime)

    ended = diverged | infeasible
    snapped = jnp.where(zero & circle, 0, exponents)
    dimension = jnp.where(chaotic | circle, kaplan_yorke(snapped, len(orbit.x)), jnp.nan)
    dimension = jnp.where((cycle.period > 0) | extinct | negative[0], 0, dimension)
    undecided = (regime == Regime.UNRESOLVED.value) & ~cycle.stuck & ~gone
    undecided &= ~negative[0] | (cycle.lingering & system.autonomous)  # else a long cycle, or noise
    undecided |= (regime == Regime.QUASIPERIODIC.value) & (exponents[0] * length < -BOUNDED_SWING)
    if len(exponents) > 1:
        undecided |= (regime == Regime.CHAOTIC.value) & (exponents[1] > -errors[1])
    period, dimension = jnp.where(ended, 0, cycle.period), jnp.where(ended, jnp.nan, dimension)
    verdict = Verdict(regime, jnp.where(extinct, 0, period), dimension, undecided, proposed)
    return verdict, one_turn(system, cycle.point, time, period, scale)
