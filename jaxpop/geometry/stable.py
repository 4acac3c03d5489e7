"""The stable manifold of a saddle cycle, grown without the map's inverse.

Each point of the cycle has a curve through it, which the map sends into the next point's curve W.
So a curve is extended by continuing the solutions (x, s) of f(x) = W(s) in the arclength of x. That
passes through the folds at which the map has no local inverse. All the branches grow together.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.backend.cache import cached
from jaxpop.engine.devices import precision
from jaxpop.engine.iterate import choose, repeat
from jaxpop.engine.problem import Fixed, Problem
from jaxpop.engine.solve.linalg import solve
from jaxpop.engine.state import Cell
from jaxpop.geometry.saddles import Map, Saddle, saddle_at
from jaxpop.geometry.unstable import LONGEST_CHORD, SAGITTA

ROOM = 2**15  # vertices of a branch
# In units of the states' sizes:
_FIRST_CHORD = 1e-6  # along the eigenvector
_SHORTEST_CHORD = 1e-11  # a branch that cannot take such a step has ended
_CONVERGED = 1e-11  # Newton's last correction
_CORNER = 1e-7  # a chord this short may turn by any angle, as at a kink of the map
_NEWTON_STEPS = 4
_MOST_TURN = 0.2  # radians between neighbouring tangents


class Branches(NamedTuple):
    """Branch 2 i leaves point i of the cycle one way, and branch 2 i + 1 the other."""

    points: Any
    tangents: Any
    lengths: Any  # from the saddle; infinite beyond the last vertex
    last: Any


class Tip(NamedTuple):
    x: Any
    image: Any  # the signed length along the next curve, at which the image of x lies
    heading: Any  # the derivative of both by arclength
    chord: Any  # to try next; zero once the branch has ended


def stable_branches(f: Map, saddle: Saddle, length: float) -> list[np.ndarray]:
    cycle = [saddle.point]
    for _ in range(saddle.period - 1):
        cycle.append(f.linearised(cycle[-1], 1)[0])
    seen = [saddle_at(f, point, saddle.period) or saddle for point in cycle]
    ways = np.array([one.vectors[:, -1].real for one in seen])
    slopes = f.in_units(f.jacobians(np.array(cycle)))
    rates = np.einsum("pi,pij,pj->p", np.roll(ways, -1, 0), slopes, ways)
    sides = np.tile([1.0, -1.0], saddle.period)[:, None]
    headings = sides * np.repeat(np.c_[ways, rates], 2, 0)
    origins = np.repeat(np.array(cycle) / f.scale, 2, 0)
    grow = cached(("stable", f.problem), lambda: jax.jit(functools.partial(_grow, f.problem)))
    with precision(np.float64):
        points, last = map(np.asarray, grow(*f.arguments, f.scale, origins, headings, length))
    branches = [branch[: end + 1] * f.scale for branch, end in zip(points, last, strict=True)]
    return [branch[np.logical_and.accumulate(f.is_feasible(branch))] for branch in branches]


def _on_curve(grown: Branches, point: Array, s: Array) -> tuple[Array, Array, Array]:
    """W(s) by Hermite interpolation, its derivative, and whether it has been grown that far."""
    branch, along = 2 * point + (s < 0), jnp.abs(s)
    i = repeat(
        ROOM.bit_length() - 1,
        lambda bit, i: i + (jump := ROOM // 2 >> bit) * (grown.lengths[branch, i + jump] <= along),
        jnp.zeros((), int),
    )
    i = jnp.minimum(i, grown.last[branch] - 1)
    first, width = grown.lengths[branch, i], grown.lengths[branch, i + 1] - grown.lengths[branch, i]
    a, b = grown.points[branch, i], grown.points[branch, i + 1]
    da, db = width * grown.tangents[branch, i], width * grown.tangents[branch, i + 1]

    def curve(s: Array) -> Array:
        u = (jnp.where(branch % 2, -s, s) - first) / width
        inside = jnp.minimum(u, 1)
        bend = inside * (1 - inside) * ((1 - inside) * (da - b + a) - inside * (db - b + a))
        return a + inside * (b - a) + bend + (u - inside) * db

    return *jax.jvp(curve, (s,), (jnp.ones_like(s),)), along <= first + width


def _grow(
    problem: Problem,
    fixed: Fixed,
    values: Array,
    scale: Array,
    origins: Array,
    headings: Array,
    length: Array,
) -> tuple[Array, Array]:
    system, (count, size) = problem.system(fixed, Cell(values, None)), origins.shape
    numbers, forward = jnp.arange(count), jnp.zeros(size + 1).at[-1].set(1)

    def attempt(grown: Branches, number: Array, tip: Tip) -> tuple[Tip, Array, Array]:
        """The next tip, whether it is sound, and whether its image is known."""
        ahead = jnp.append(tip.x, tip.image) + tip.chord * tip.heading

        def correct(_: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
            x, s = found[0][:-1] * scale, found[0][-1]
            target, tangent, known = _on_curve(grown, (number // 2 + 1) % (count // 2), s)
            miss = system.difference(system.advance(x, 0), target * scale) / scale
            slope = system.jacobian(x, 0) * scale / scale[:, None]
            matrix = jnp.block([[slope, -tangent[:, None]], [tip.heading.at[-1].set(0)[None]]])
            change, heading = solve(matrix, jnp.stack([jnp.append(miss, 0), forward], 1)).T
            return found[0] - change, heading, jnp.abs(change[:-1]).max(), known

        start: tuple[Array, ...] = ahead, tip.heading, tip.chord, jnp.array(False)
        place, heading, change, known = repeat(_NEWTON_STEPS, correct, start)
        heading /= jnp.linalg.norm(heading[:-1])
        turn = jnp.linalg.norm(heading[:-1] - tip.heading[:-1])
        # Either the turn or the distance from the tangent shows how far the curve strays.
        stray = jnp.maximum(turn * tip.chord / 8, jnp.linalg.norm((place - ahead)[:-1]) / 4)
        sound = (
            (change < _CONVERGED)
            & (stray < SAGITTA)
            & ((turn < _MOST_TURN) | (tip.chord < _CORNER))
        )
        room = jnp.minimum(jnp.sqrt(0.7 * SAGITTA / stray), 0.7 * _MOST_TURN / turn)
        chord = jnp.minimum(tip.chord * jnp.clip(room, 0.5, 2), LONGEST_CHORD)
        return Tip(place[:-1], place[-1], heading, chord), sound, known

    def extend(state: tuple[Branches, Tip]) -> tuple[Branches, Tip]:
        grown, tips = state
        new, sound, known = jax.vmap(attempt, (None, 0, 0))(grown, numbers, tips)
        taken = sound & known & (tips.chord > 0)
        # A branch whose image has not been grown yet waits, while any other is getting on.
        waits = sound & ~known & taken.any()
        tips_after = jax.vmap(choose)(
            taken, new, tips._replace(chord=jnp.where(waits, 1, 0.5) * tips.chord)
        )
        reach = grown.lengths[numbers, grown.last] + jnp.linalg.norm(new.x - tips.x, axis=1)
        ended = taken & ((reach > length) | (grown.last + 2 == ROOM))
        ended |= tips_after.chord < _SHORTEST_CHORD
        slot = numbers, jnp.where(taken, grown.last + 1, ROOM)
        grown = Branches(
            grown.points.at[slot].set(new.x, mode="drop"),
            grown.tangents.at[slot].set(new.heading[:, :-1], mode="drop"),
            grown.lengths.at[slot].set(reach, mode="drop"),
            grown.last + taken,
        )
        return grown, tips_after._replace(chord=jnp.where(ended, 0, tips_after.chord))

    chords, blank = jnp.full(count, _FIRST_CHORD), jnp.zeros((count, ROOM, size))
    tips = Tip(
        origins + _FIRST_CHORD * headings[:, :-1], chords * headings[:, -1], headings, chords
    )
    begun = Branches(
        blank.at[:, 0].set(origins).at[:, 1].set(tips.x),
        blank.at[:, :2].set(headings[:, None, :-1]),
        jnp.full((count, ROOM), jnp.inf).at[:, 0].set(0).at[:, 1].set(_FIRST_CHORD),
        jnp.ones(count, int),
    )
    grown, _ = jax.lax.while_loop(lambda state: (state[1].chord > 0).any(), extend, (begun, tips))
    return grown.points, grown.last
