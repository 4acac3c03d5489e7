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
from jax import Array, lax

from jaxpop.compiler.marks import structural_zeros, written_out
from jaxpop.engine.iterate import follow
from jaxpop.engine.solve.linalg import exponent_bits, generic_vectors, halved, norm, rank, rounding
from jaxpop.engine.system import Step, System, carried
from jaxpop.measures.scales import relative_sizes


class Volumes(NamedTuple):
    elements: list[Array]  # one k-volume for each k = 1 .. count, in Plücker coordinates
    growth: list[Array]  # weighted log growth of each since the last reading, over `_unit`
    doublings: list[Array]  # under equal weights, instead: `_offset` plus each norm's exponent
    units: list[Array]  # the natural size of each coordinate
    signs: list[Array]  # of det J so far: 1 if positive, 2 if negative, 3 if both; or empty


@functools.cache
def _subsets(size: int, order: int) -> list[tuple[int, ...]]:
    return list(itertools.combinations(range(size), order))


@written_out
@structural_zeros
def _mapped(matrix: Array, elements: list[Array]) -> tuple[list[Array], Array]:
    """Each volume under the minors of its order, and the first of the last minors."""
    size, power, images = len(matrix), matrix, [matrix @ elements[0]]
    for order, element in enumerate(elements[1:], 2):
        subsets, smaller = _subsets(size, order), _subsets(size, order - 1)
        # Laplace's expansion along the first row of each minor.
        firsts = np.array(subsets).T
        rests = [[smaller.index(s[:j] + s[j + 1 :]) for s in subsets] for j in range(order)]
        top, below = matrix[firsts[0]], power[np.array(rests[0])]
        terms = [top[:, f] * below[:, np.array(r)] for f, r in zip(firsts, rests, strict=True)]
        power = sum(terms[2::2], terms[0]) - sum(terms[3::2], terms[1])
        images.append(power @ element)
    return images, power[0, 0]


def _successive(totals: Array) -> Array:
    """Each direction's share, from the growth of 1-volumes, 2-volumes, and so on."""
    before = jnp.concatenate([jnp.zeros(1, totals.dtype), totals[:-1]])
    lost = jnp.cumsum((totals == -jnp.inf).astype(totals.dtype)) > 0
    return jnp.where(lost, -jnp.inf, totals - before)


def _rough_log(element: Array) -> tuple[Array, Array]:
    """log2 of the 1-norm over `_unit`: its whole part; and all of it, roughly, plus a constant.

    These are the norm's own bits, so no log is taken. The second is continuous, which a weighted
    average needs, and its error cancels from step to step.
    """
    limits, dtype = jnp.finfo(element.dtype), element.dtype
    one = np.ones((), dtype).view(f"u{dtype.itemsize}")

    def as_real(size: Array) -> Array:
        bits = lax.bitcast_convert_type(size, one.dtype) >> limits.nexp | one
        return lax.bitcast_convert_type(bits, dtype)

    floor = as_real(exponent_bits(norm(element)))
    return floor - (1.5 - 2.0**-limits.nexp), as_real(jnp.abs(element).sum())


def _offset(step: Step) -> Array:
    """What the exponents' bias adds up to. Their sum may wrap round, and this does so with it."""
    whole = np.dtype(f"i{step.x.dtype.itemsize}")
    return jnp.asarray(step.count, whole) * (jnp.finfo(step.x.dtype).maxexp - 1)


def _unit(array: Array) -> float:
    return math.log(2) * 2 ** jnp.finfo(array.dtype).nexp


def _exact_log(element: Array, unit: Array) -> Array:
    """The log of the element's length in its natural units, over `_unit`."""
    scaled = element / unit
    largest = jnp.abs(scaled).max()
    length = largest * jnp.sqrt(((scaled / jnp.where(largest > 0, largest, 1)) ** 2).sum())
    return jnp.log(length) / _unit(length)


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

    def start(self, step: Step) -> Volumes:
        units = self._units(relative_sizes(step))
        zero, unseen = jnp.zeros((), step.x.dtype), jnp.zeros((), f"i{step.x.dtype.itemsize}")
        signs = [unseen] if self.count == len(step.x) > 1 else []
        return Volumes(
            self._generic(units), [zero] * self.count, [_offset(step)] * self.count, units, signs
        )

    def advance(self, state: Volumes, step: Step) -> Volumes:
        signs, elements = state.signs, [halved(element)[0] for element in state.elements]
        if self.count == 1:
            images = [carried(elements[0][None], step)[0]]
        else:
            images, last_minor = _mapped(carried(None, step).T, elements)
            if not isinstance(step.weight, int):  # they matter only under tapered weights
                signs = [seen | jnp.where(last_minor < 0, 2, 1) for seen in signs]
        if isinstance(step.weight, int):
            shift = jnp.finfo(step.x.dtype).nmant
            powers = (
                lax.shift_right_logical(bits, bits.dtype.type(shift))
                for bits in map(exponent_bits, map(norm, state.elements))
            )
            return state._replace(
                elements=images, doublings=list(map(jnp.add, state.doublings, powers))
            )
        growth, change = [], step._last_weight - step.weight
        for total, element in zip(state.growth, state.elements, strict=True):
            whole, rough = _rough_log(element)
            growth.append(total + step.weight * whole + change * rough)
        return state._replace(elements=images, growth=growth, signs=signs)

    def read(self, state: Volumes, step: Step) -> tuple[Volumes, Array]:
        """Log growth of each direction since the last reading."""
        logs = jnp.stack(list(map(_exact_log, state.elements, state.units)))
        lost = logs == -jnp.inf
        weighted = jnp.where(lost, 0, step._last_weight * logs)
        totals = _unit(step.x) * (jnp.stack(state.growth) + weighted)
        if isinstance(step.weight, int):
            totals += math.log(2) * (jnp.stack(state.doublings) - _offset(step)).astype(logs.dtype)
        state = state._replace(growth=list(-weighted), doublings=[_offset(step)] * self.count)
        return state, _successive(jnp.where(lost, -jnp.inf, totals))

    def restart(self, state: Volumes, step: Step) -> Volumes:
        """Bring back directions that the transient destroyed or let underflow."""
        trace = float(jnp.finfo(step.x.dtype).tiny) ** 0.4
        elements = [
            jnp.where(jnp.isfinite(v).all() & (v != 0).any(), halved(v)[0] + trace * seed, seed)
            for v, seed in zip(state.elements, self._generic(state.units), strict=True)
        ]
        signs = [jnp.zeros_like(seen) for seen in state.signs]
        return self.read(state._replace(elements=elements, signs=signs), step)[0]

    def settle(self, state: Volumes, step: Step, exponents: Array) -> tuple[Array, Array]:
        """The exponents with directions lost in rounding put right, and the doubt in each."""
        size, index = len(step.x), np.arange(self.count)
        if self.count == 1 < size:
            return exponents, jnp.zeros_like(exponents)
        # Only a stable orbit can be a superstable cycle, which needs a whole turn to show.
        steps = jnp.where(exponents[0] * step.count < -1, 64, 16)
        # Tapered weights have fallen to zero by now, and serve only for circles.
        seen = _determinant_losses(step, jnp.where(step.weight > 0, steps, 2))
        lost = (seen.vanishes | seen.always_cancels) & (index == size - 1)
        singular = seen.vanishes | seen.always_cancels | seen.is_zero
        if size > 2:
            lost |= singular & (index >= rank(step._system.jacobian(step.x, step.t)))
        exponents = jnp.where(lost, -jnp.inf, exponents)
        # Unless the Jacobian is seen to be singular, -inf may come from one step's rounding.
        doubtful = jnp.where(exponents == -jnp.inf, ~singular, seen.cancels & (index == size - 1))
        # Where det J changes sign its log is singular, and tapered weights gain no accuracy.
        for signs in state.signs:
            doubtful |= (signs == 3) & (step.weight == 0) & (index == size - 1) & ~lost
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


@structural_zeros
def _both_expansions(matrix: Array) -> tuple[Array, Array]:
    return jnp.abs(_determinant(matrix)), _determinant(jnp.abs(matrix), sign=1)


def determinant_at(system: System, x: Array, t: Array) -> tuple[Array, Array, Array]:
    """|det J|; whether it vanishes within a rounding error of the state, as on a superstable cycle;
    and whether it is just what is left of a cancellation."""
    eps = rounding(x)
    nudge = 1 + eps**0.25 * np.linspace(0.5, 1, len(x), dtype=x.dtype)
    volume, terms = _both_expansions(system.jacobian(x, t))
    cancels = volume < 16 * eps * terms
    nearby = _both_expansions(system.jacobian(x * nudge, t))[0]
    return volume, (volume < 16 * eps**0.75 * nearby) & ~cancels, cancels


class _Losses(NamedTuple):
    """What becomes of det J at some of the next steps, or at all of them."""

    is_zero: Array
    vanishes: Array
    cancels: Array
    always_cancels: Array


def _determinant_losses(step: Step, steps: Array) -> _Losses:
    def look(seen: _Losses, step: Step) -> _Losses:
        volume, vanishes, cancels = determinant_at(step._system, step.x, step.t)
        return _Losses(
            seen.is_zero | ((volume == 0) & ~cancels),
            seen.vanishes | vanishes,
            seen.cancels | cancels,
            seen.always_cancels & cancels,
        )

    no = jnp.array(False)
    return follow(step._system, step.x, step.t, steps, look, _Losses(no, no, no, ~no))[1]
