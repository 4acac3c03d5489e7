"""The measures of a cycle, from one turn of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.classify import tolerances as tol
from jaxpop.engine.iterate import choose, follow
from jaxpop.engine.solve.eigenvalues import leading_eigenvalues
from jaxpop.engine.solve.linalg import SMALL, halved
from jaxpop.engine.solve.newton import is_ahead
from jaxpop.engine.system import Step, System, carried
from jaxpop.measures import running
from jaxpop.measures.interface import Measure
from jaxpop.measures.lyapunov import Spectrum
from jaxpop.measures.volumes import determinant_at


class Turn(NamedTuple):
    point: Array  # the canonical one
    t: Array  # when the orbit is there
    log_radius: Array  # of the largest multiplier
    keeps_volume: Array  # so it can never attract
    halvings: Array  # of its tangents, in the part of the turn that contracts them most
    values: dict[str, Any]
    trusted: Array  # every exponent in `values` has kept its digits


class _Seen(NamedTuple):
    foremost: tuple[Array, Array]
    vectors: Array  # the monodromy matrix so far, and the powers of two divided out of it
    doublings: Array
    lately_halved: Array  # since the matrix was at its largest, and the most that it has been
    most_halved: Array
    volume: Array  # its determinant; NaN if that is known no better than the matrix
    volume_doublings: Array
    tallies: running.Tallies


def one_turn(
    system: System,
    x: Array,
    t: Array,
    period: Array,
    scale: Array,
    measures: Sequence[Measure],
    exponents: int,
) -> Turn:
    size = len(x)

    def visit(seen: _Seen, step: Step) -> _Seen:
        if size <= SMALL:
            factor, vanishes, cancels = determinant_at(system, step.x, step.t)
            factor = jnp.where(cancels, jnp.nan, jnp.where(vanishes, 0, factor))
            volume, gained = halved(seen.volume * factor)
            seen = seen._replace(volume=volume, volume_doublings=seen.volume_doublings + gained)
        vectors, gained = halved(carried(seen.vectors, step))
        ahead = is_ahead(step.x, seen.foremost[0], scale)
        if system.traits.is_seasonal:
            lately = jnp.maximum(seen.lately_halved - gained, 0)
            seen = seen._replace(
                lately_halved=lately, most_halved=jnp.maximum(seen.most_halved, lately)
            )
        return seen._replace(
            foremost=choose(ahead, (step.x, step.t), seen.foremost),
            vectors=vectors,
            doublings=seen.doublings + gained,
            tallies=running.updated(measures, seen.tallies, replace(step, length=period)),
        )

    zero = jnp.zeros((), int)
    tallies = running.started(measures, Step(system, x, t, zero, period))
    known = jnp.full((), 1 if size <= SMALL else jnp.nan, x.dtype)
    identity = scale[:, None] * np.eye(size, dtype=x.dtype)
    start = _Seen((x, t), identity, zero, zero, zero, known, zero, tallies)
    seen = follow(system, x, t, period, visit, start)[1]
    end = Step(system, x, t + period, period, period)
    values = running.finished(measures, running.checkpointed(measures, seen.tallies, end), end)

    monodromy = halved(seen.vectors.T / scale[:, None])
    real, imaginary = leading_eigenvalues(monodromy[0], exponents)
    squares = real**2 + imaginary**2
    logs = jnp.log(squares) / 2 + math.log(2) * (seen.doublings + monodromy[1]).astype(x.dtype)
    log_radius = logs[0]
    clear = squares > tol.CLEAR_MULTIPLIER(x) ** 2 * (monodromy[0] ** 2).sum()
    if exponents == size:  # the determinant recovers a last multiplier that was lost in rounding
        log_volume = jnp.log(seen.volume) + math.log(2) * seen.volume_doublings.astype(x.dtype)
        last = log_volume if size == 1 else jnp.minimum(log_volume - logs[:-1].sum(), logs[-2])
        recovered = ~jnp.isnan(log_volume) & (np.arange(size) == size - 1)
        logs, clear = jnp.where(recovered, last, logs), clear | recovered
    rates = logs[:exponents] / jnp.maximum(period, 1).astype(x.dtype)
    values["lyapunov"] = Spectrum(
        rates, jnp.where(jnp.isfinite(rates), tol.MULTIPLIER_ERROR(x), 0).astype(x.dtype)
    )
    return Turn(
        *seen.foremost,
        log_radius,
        (jnp.abs(logs.sum()) <= tol.NEUTRAL) & (len(logs) == size),
        seen.most_halved,
        values,
        (clear[:exponents] & ~jnp.isnan(rates)).all(),
    )
