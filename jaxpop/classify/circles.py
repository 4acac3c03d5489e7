"""Recognises an invariant circle in the transient, from two windows of weighted averages.

On a smooth circle they converge far faster than plain averages, and in chaos no faster (Das, Saiki,
Sander and Yorke 2017). So two windows that agree are evidence of regular motion, and their values
are as good as a much longer plain run's.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.classify import tolerances as tol
from jaxpop.classify.evidence import Evidence
from jaxpop.classify.recurrence import drift, vanishing
from jaxpop.engine.state import Recurrence
from jaxpop.measures.lyapunov import Spectrum

Values = dict[str, Any]


def may_be_circle(seen: Evidence) -> Array:
    """From a window without tangents: whether the range has stopped changing."""
    lows, highs = seen.extent
    shift = jnp.abs(highs[3] - highs[2]) + jnp.abs(lows[3] - lows[2])
    steady = shift <= tol.WATCHED_RANGE * (highs[3] - lows[3])
    return (steady | vanishing(seen.system, seen.orbit, seen.extent)).all()


def is_no_circle(seen: Evidence) -> Array:
    """From a window with them."""
    return ~(jnp.abs(seen.growth[0]) <= tol.IRREGULAR_GROWTH)


def _gaps(now: Spectrum, before: Spectrum) -> Array:
    return jnp.where(
        now.exponents == before.exponents, 0, jnp.abs(now.exponents - before.exponents)
    )


def is_circle(
    seen: Evidence, recurrence: Recurrence, now: Values, before: Values, steps: Array
) -> Array:
    """Whether the orbit has settled on a circle, as surely as the `steps` asked for could tell."""
    exponents = seen.spectrum.exponents
    # One direction is neutral and all others contract; a torus or a slow spiral has two.
    if len(exponents) == 1 < len(recurrence.x):
        return jnp.array(False)
    flat = jnp.abs(exponents[0]) * steps <= tol.SAME_AVERAGE
    flat &= (exponents[1:2] * steps < -tol.CERTAIN_GROWTH).all()
    gaps = jnp.abs(seen.system.difference(now["mean"], before["mean"]))
    return flat & (gaps * steps <= tol.SAME_AVERAGE * _width(now, recurrence, steps)).all()


def is_covered(seen: Evidence, recurrence: Recurrence) -> Array:
    return drift(seen.system, recurrence, seen.orbit) > tol.COVERING_DRIFT


def has_converged(
    recurrence: Recurrence, now: Values, before: Values, own: Sequence[str], steps: Array
) -> Array:
    """Whether a circle's other values are as good as those of the `steps` asked for."""
    agree = (_gaps(now["lyapunov"], before["lyapunov"])[1:] * steps <= tol.SAME_EXPONENT).all()
    agree &= jnp.isfinite(now["lyapunov"].errors).all()
    moves = jnp.abs(now["range"] - before["range"])
    agree &= (moves * steps <= tol.SAME_EXTREME * _width(now, recurrence, steps)).all()
    for name in own:  # an extreme has no range to be judged by, so it gets the stricter test
        a, b = (v[name] * np.ones((), steps.dtype) for v in (now, before))
        agree &= ((a == b) | (jnp.abs(a - b) * steps <= tol.SAME_AVERAGE * jnp.abs(a))).all()
    return agree


def _width(now: Values, recurrence: Recurrence, steps: Array) -> Array:
    """Of each entry's range; for one that is constant, what rounding leaves."""
    rounding = steps * tol.EXACT_RETURN(steps) * recurrence.scale
    return jnp.maximum(now["range"][1] - now["range"][0], rounding)


def may_be_locked(seen: Evidence, before: Values) -> Array:
    """Whether this run and the weighted window before it both show a weak contraction."""
    earlier = before["lyapunov"].exponents[0] * seen.length
    return (seen.growth[0] < -tol.WEAK_LOCKING) & (earlier < -tol.SAME_AVERAGE)


def circle_values(now: Values, before: Values, steps: Array) -> Values:
    """The range over both windows, and errors from how far they differ."""
    low, high = (
        pick(now["range"][i], before["range"][i])
        for i, pick in enumerate((jnp.minimum, jnp.maximum))
    )
    exponents = now["lyapunov"].exponents
    gaps = jnp.where(np.arange(len(exponents)) == 0, 0, _gaps(now["lyapunov"], before["lyapunov"]))
    errors = jnp.where(exponents == -jnp.inf, 0, gaps + tol.SAME_AVERAGE / steps)
    return now | {"range": jnp.stack([low, high]), "lyapunov": Spectrum(exponents, errors)}
