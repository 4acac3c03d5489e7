"""Tangent growth from exterior powers: for small states, and for the leading exponent of any.

The k-th exterior power of the Jacobian, the matrix of its k x k minors, maps k-volumes. Power
iteration on it gives the sum of the k leading exponents; the last power is the determinant. No
direction is ever found as the small difference of large vectors, so exponents stay right however
far apart they are, and a direction that the Jacobian destroys becomes exactly zero.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.linalg import generic_vectors, halved, rank, rounding
from jaxpop.engine.loops import repeat
from jaxpop.engine.system import Step, System


class Volumes(NamedTuple):
    elements: list[Array]  # one k-volume for each k = 1 .. count, in Plücker coordinates
    doublings: Array  # powers of two divided out of each since the last reading
    units: list[Array]  # the natural size of each coordinate


@functools.cache
def _subsets(size: int, order: int) -> list[tuple[int, ...]]:
    return list(itertools.combinations(range(size), order))


def _exterior_powers(matrix: Array, count: int) -> list[Array]:
    """Matrices of minors of order 1 .. count, by Laplace expansion."""
    size, powers = len(matrix), [matrix]
    for order in range(2, count + 1):
        subsets, smaller = _subsets(size, order), _subsets(size, order - 1)
        leading = np.array([rows[0] for rows in subsets])
        others = np.array([smaller.index(rows[1:]) for rows in subsets])
        minors = jnp.zeros((len(subsets),) * 2, matrix.dtype)
        for j in range(order):
            column = np.array([s[j] for s in subsets])
            rest = np.array([smaller.index(s[:j] + s[j + 1 :]) for s in subsets])
            term = _pick(matrix, leading, column) * _pick(powers[-1], others, rest)
            minors = minors - term if j % 2 else minors + term
        powers.append(minors)
    return powers


def _pick(matrix: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    chosen = jnp.concatenate([matrix[i : i + 1] for i in rows.tolist()])
    return jnp.concatenate([chosen[:, j : j + 1] for j in columns.tolist()], 1)


def _successive(totals: Array) -> Array:
    """Each direction's share, from the growth of 1-volumes, 2-volumes, and so on."""
    before = jnp.concatenate([jnp.zeros(1, totals.dtype), totals[:-1]])
    lost = jnp.cumsum((totals == -jnp.inf).astype(totals.dtype)) > 0
    return jnp.where(lost, -jnp.inf, totals - before)


@dataclass(frozen=True)
class ExteriorPowers:
    count: int

    def _units(self, sizes: Array) -> list[Array]:
        units = [sizes]
        for order in range(2, self.count + 1):
            members = np.array([np.isin(range(len(sizes)), s) for s in _subsets(len(sizes), order)])
            logs = jnp.where(members, jnp.log(sizes)[None, :], 0).sum(1)
            floor = 0.5 * math.log(jnp.finfo(sizes.dtype).tiny)
            units.append(jnp.exp(jnp.maximum(logs - logs.max(), floor)))
        return units

    def _generic(self, units: list[Array]) -> list[Array]:
        size = len(units[0])
        vectors = generic_vectors(self.count, size, np.float64)

        def minors(order: int) -> np.ndarray:
            return np.linalg.det([vectors[:order, list(s)] for s in _subsets(size, order)])

        return [unit * minors(order).astype(unit.dtype) for order, unit in enumerate(units, 1)]

    def start(self, sizes: Array) -> Volumes:
        units = self._units(sizes)
        return Volumes(self._generic(units), jnp.zeros(self.count, int), units)

    def advance(self, state: Volumes, step: Step) -> Volumes:
        if self.count == 1:
            images = [step.push(state.elements[0][None])[0]]
        else:
            powers = _exterior_powers(step.jacobian, self.count)
            images = [power @ v for power, v in zip(powers, state.elements, strict=True)]
        elements, doublings = zip(*map(halved, images), strict=True)
        return Volumes(list(elements), state.doublings + jnp.stack(doublings), state.units)

    def read(self, state: Volumes) -> tuple[Volumes, Array]:
        """Log growth of each direction since the last reading."""
        elements, logs = [], []
        for element, unit in zip(state.elements, state.units, strict=True):
            scaled = element / unit
            largest = jnp.abs(scaled).max()
            norm = largest * jnp.sqrt(((scaled / jnp.where(largest > 0, largest, 1)) ** 2).sum())
            elements.append(element / jnp.where(norm > 0, norm, 1))
            logs.append(jnp.log(norm))
        totals = jnp.stack(logs) + math.log(2) * state.doublings.astype(state.units[0].dtype)
        return Volumes(elements, 0 * state.doublings, state.units), _successive(totals)

    def restart(self, state: Volumes) -> Volumes:
        """Bring back directions that the transient destroyed or let underflow."""
        trace = float(jnp.finfo(state.units[0].dtype).tiny) ** 0.4
        pairs = zip(self.read(state)[0].elements, self._generic(state.units), strict=True)
        elements = [
            jnp.where(jnp.isfinite(v).all() & (v != 0).any(), v + trace * seed, seed)
            for v, seed in pairs
        ]
        return self.read(state._replace(elements=elements))[0]

    def settle(self, state: Volumes, step: Step, exponents: Array) -> tuple[Array, Array]:
        """The exponents with directions lost in rounding put right, and the doubt in each."""
        size, index = len(step.x), np.arange(self.count)
        if self.count == 1 < size:
            return exponents, jnp.zeros_like(exponents)
        # Only a stable orbit can be a superstable cycle, which needs a whole turn to show.
        seen = _determinant_losses(step, jnp.where(exponents[0] * step.count < -1, 64, 16))
        lost = (seen.vanishes | seen.always_cancels) & (index == size - 1)
        singular = seen.vanishes | seen.always_cancels | seen.is_zero
        if size > 2:
            lost |= singular & (index >= rank(step.jacobian))
        exponents = jnp.where(lost, -jnp.inf, exponents)
        # Unless the Jacobian is seen to be singular, -inf may come from one step's rounding.
        doubtful = jnp.where(exponents == -jnp.inf, ~singular, seen.cancels & (index == size - 1))
        return exponents, jnp.where(doubtful, jnp.inf, 0)


def _determinant(matrix: Array, sign: int = -1) -> Array:
    """By Laplace expansion along the rows. With sign 1, the permanent."""

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Array:
        row = matrix[len(matrix) - len(columns)]
        if len(columns) == 1:
            return row[columns[0]]
        terms = [row[c] * minor(columns[:j] + columns[j + 1 :]) for j, c in enumerate(columns)]
        return sum(terms[2::2], terms[0]) + sign * sum(terms[3::2], terms[1])

    return minor(tuple(range(len(matrix))))


def determinant_at(system: System, x: Array, t: Array) -> tuple[Array, Array, Array]:
    """|det J|; whether it vanishes within a rounding error of the state, as on a superstable cycle;
    and whether it is just what is left of a cancellation."""
    eps = rounding(x)
    nudge = 1 + eps**0.25 * np.linspace(0.5, 1, len(x), dtype=x.dtype)
    jacobian = system.jacobian(x, t)
    volume = jnp.abs(_determinant(jacobian))
    cancels = volume < 16 * eps * _determinant(jnp.abs(jacobian), sign=1)
    nearby = jnp.abs(_determinant(system.jacobian(x * nudge, t)))
    return volume, (volume < 16 * eps**0.75 * nearby) & ~cancels, cancels


class _Losses(NamedTuple):
    """What becomes of det J at some of the next steps, or at all of them."""

    is_zero: Array
    vanishes: Array
    cancels: Array
    always_cancels: Array


def _determinant_losses(step: Step, steps: Array) -> _Losses:
    def look(i: Array, carry: tuple[Array, _Losses]) -> tuple[Array, _Losses]:
        x, seen = carry
        volume, vanishes, cancels = determinant_at(step._system, x, step.t + i)
        return step._system.advance(x, step.t + i), _Losses(
            seen.is_zero | ((volume == 0) & ~cancels),
            seen.vanishes | vanishes,
            seen.cancels | cancels,
            seen.always_cancels & cancels,
        )

    no = jnp.array(False)
    return repeat(steps, look, (step.x, _Losses(no, no, no, ~no)))[1]
