"""All that is kept about one cell, from its index to its results.

A record of zeros is a cell to which nothing has happened yet. Each analysis uses the fields that
it needs, and leaves the others None.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree = TypeVar("Tree")
_ZERO: Any = 0


class Cell(NamedTuple):
    """Where the cell is."""

    values: Any  # one for each varied name
    stream: Any  # two uint32 that select its noise
    x0: Any = None


class Orbit(NamedTuple):
    """Where the orbit is."""

    x: Array
    lowest: Array = _ZERO  # of zero and any entry so far; NaN is passed over
    highest: Array = _ZERO
    t: Array = _ZERO
    steps: Array = _ZERO  # the length of the latest run, to which the measures refer

    def including(self, x: Array) -> Orbit:
        lowest, highest = self.lowest, self.highest
        for entry in x if len(x) <= 4 else (x.min(), x.max()):  # `min` is slower, as it keeps NaN
            lowest = jnp.where(entry < lowest, entry, lowest)
            highest = jnp.where(entry > highest, entry, highest)
        return self._replace(lowest=lowest, highest=highest)

    @property
    def peak(self) -> Array:
        return jnp.maximum(self.highest, -self.lowest)


class Extent(NamedTuple):
    """Each entry's range, with a row for each quarter of a run. An empty quarter has low > high."""

    lows: Array
    highs: Array

    @property
    def sizes(self) -> Array:
        """The largest modulus in each quarter."""
        return jnp.maximum(jnp.maximum(self.highs, -self.lows), 0)


class Recurrence(NamedTuple):
    """How nearly the orbit comes back to one of its points. Distances are in units of `scale`."""

    x: Array
    t: Array
    scale: Array
    spread: Array  # the orbit's width
    closest: Array  # the distance of its closest return
    best: Array  # the lag of that return
    rough: Array  # the first lag that comes near


class Cycle(NamedTuple):
    """What Newton's method made of the lags that were proposed."""

    point: Array  # of a confirmed cycle; the same one, whichever point the orbit was at
    period: Array  # of a cycle that the orbit is confirmed to be on or converging to, else 0
    phase: Array  # the time at which the orbit is at `point`, modulo the period
    tried: Array  # lags so far
    at_origin: Array  # the cycle is the zero state
    exact: Array  # the cell's values are the cycle's own
    stuck: Array  # the orbit sits exactly on a cycle that repels
    lingering: Array  # it may be creeping towards or away from a cycle
    marginal: Array  # some cycle is close to changing its stability
    encircled: Array  # the orbit holds its distance round a focus that weakly repels
    kinked: Array  # the cycle touches a kink, so the slopes along the orbit say nothing


class Limits(NamedTuple):
    """Where an orbit that leaves the usual range of sizes is heading."""

    unbounded: Array  # it goes on growing from far larger states
    vanishing: Array  # it goes on shrinking from far smaller ones
    underflowed: Array  # it became zero only because the dtype ran out of range


class Absence(NamedTuple):
    """What becomes of the entries that have come close to zero."""

    dying: Array  # for each entry: it is one of those, and cannot invade
    held_up: Array  # only rounding keeps them from zero
    rounded: Array  # rounding has taken them, and they may be able to invade
    underflowed: Array  # the dtype's range has, and they can
    surplus: Array  # the state's size, less the dimension of the attractor without them; or 0


class CellState(NamedTuple):
    tallies: Any = None  # the running state of each measure, by name
    extent: Any = None  # the running state of the one measure that the transient takes too
    orbit: Any = None  # Orbit
    values: Any = None  # what the measures gave, by name
    cell: Any = None  # Cell
    flags: Any = None  # bits that say which stages the cell is due for
    cycle: Any = None  # Cycle
    recurrence: Any = None  # Recurrence
    earlier: Any = None  # the values over the run before
    limits: Any = None  # Limits
    absence: Any = None  # Absence
    results: Any = None


def take(cells: Tree, which: slice | np.ndarray | Sequence[int | np.integer]) -> Tree:
    """Some of the cells of a pytree of arrays."""
    return jax.tree.map(lambda array: array[which], cells)


def concatenate(parts: Sequence[Tree]) -> Tree:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)
