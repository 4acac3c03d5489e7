"""The measures of a confirmed cycle, from one turn of it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.linalg import SMALL, eigenvalues, generic_vectors, halved
from jaxpop.engine.loops import choose, repeat
from jaxpop.engine.newton import around_cycle
from jaxpop.engine.system import System
from jaxpop.measures.lyapunov import Spectrum
from jaxpop.measures.volumes import determinant_at


class Turn(NamedTuple):
    period: Any  # 0 if there is no cycle
    point: Any  # the same one of its points, whichever the orbit was at
    phase: Any  # the time at which the orbit is there, modulo the period
    mean: Any
    minimum: Any
    maximum: Any
    monodromy: Any
    log_volume: Any  # log |det| of that; NaN if it is not known better than the matrix tells


def one_turn(system: System, x: Array, t: Array, period: Array, scale: Array) -> Turn:
    direction = np.abs(generic_vectors(1, len(x), x.dtype)[0])

    def visit(i: Array, carry: Any) -> Any:
        y, total, low, high, top, product, doublings = carry
        if len(x) <= SMALL:
            volume, vanishes, cancels = determinant_at(system, y, t + i)
            product, gained = halved(
                product * jnp.where(cancels, jnp.nan, jnp.where(vanishes, 0, volume))
            )
            doublings += gained
        top = choose(direction @ ((y - top[0]) * (1 / scale)) > 0, (y, t + i), top)
        extremes = jnp.minimum(low, y), jnp.maximum(high, y)
        return system.advance(y, t + i), total + y, *extremes, top, product, doublings

    known = jnp.full((), 1 if len(x) <= SMALL else jnp.nan, x.dtype)
    _, total, low, high, (point, time), product, doublings = repeat(
        period, visit, (x, 0 * x, x, x, (x, t), known, jnp.zeros((), int))
    )
    log_volume = jnp.log(product) + math.log(2) * doublings.astype(x.dtype)
    length = jnp.maximum(period, 1)
    monodromy = around_cycle(system, x, t, period, scale)[1]
    return Turn(
        period,
        point,
        time % length,
        total / length.astype(x.dtype),
        low,
        high,
        monodromy,
        log_volume,
    )


def exact_spectrum(turns: Turn, count: int) -> tuple[Spectrum, np.ndarray]:
    """On the host: exponents from the multipliers, and for which cycles they can be trusted.

    A multiplier far smaller than its matrix is lost in rounding. The determinant recovers the last.
    """
    size, eps = turns.point.shape[1], np.finfo(turns.point.dtype).eps
    moduli = np.abs(eigenvalues(turns.monodromy))
    clear = (
        moduli
        > eps**0.4 * np.sqrt(np.einsum("nij,nij->n", turns.monodromy, turns.monodromy))[:, None]
    )
    with np.errstate(all="ignore"):
        logs = np.log(moduli)
        if count == size:
            known = ~np.isnan(turns.log_volume)
            last = np.minimum(
                turns.log_volume - logs[:, :-1].sum(1), logs[:, -2] if size > 1 else np.inf
            )
            logs[:, -1], clear[:, -1] = np.where(known, last, logs[:, -1]), clear[:, -1] | known
        exponents = logs[:, :count] / turns.period[:, None]
    trusted = (turns.period > 0) & clear[:, :count].all(1) & ~np.isnan(exponents).any(1)
    return Spectrum(exponents, np.where(np.isfinite(exponents), eps**0.5, 0)), trusted
