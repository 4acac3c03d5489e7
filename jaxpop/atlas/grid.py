"""The axes of a sweep, cut into rectangular tiles."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxpop.checks import finite_array, warn
from jaxpop.engine.problem import Problem
from jaxpop.engine.state import Cell

Region = tuple[slice, ...]
_EXAMPLES = 16


class Grid:
    """Holds the axes alone; cells are made a tile at a time."""

    def __init__(self, over: Mapping[str, Any] | None, *, takes_ranges: bool = False) -> None:
        if not isinstance(over, Mapping | None):
            raise TypeError(
                f"over must be a dict such as {{'r': np.linspace(2, 4, 100)}}, "
                f"not {type(over).__name__}."
            )
        self.axes = {name: _axis(name, values) for name, values in (over or {}).items()}
        for name, values in ({} if takes_ranges else over or {}).items():
            _warn_of_a_range(name, values, self.axes[name])
        self.names = tuple(self.axes)
        self.shape = tuple(len(values) for values in self.axes.values())
        self.size = math.prod(self.shape)

    def bind(self, model: Any, **settings: Any) -> Problem:
        """The problem that varies this grid's names, once their values are known to be valid."""
        problem = Problem(model, self.names, **settings)
        for name, values in self.axes.items():
            if name in (settings.get("params") or {}):
                raise ValueError(f"{name!r} is in both over and params; remove it from one.")
            problem.check_values(name, values)
        sides = zip(self.axes.values(), self.shape, strict=True)
        random = np.random.default_rng(0)
        columns = [
            axis[random.permutation(np.linspace(0, n - 1, _EXAMPLES, dtype=int))]
            for axis, n in sides
        ]
        problem.examples = np.stack(columns, 1) if columns else problem.examples
        return problem

    def tile_shape(self, cells: int, *, whole_first_axis: bool = False) -> tuple[int, ...]:
        """A near-cubic shape of at most `cells` cells, unless the whole first axis is more."""
        shape = [size if whole_first_axis and i == 0 else 1 for i, size in enumerate(self.shape)]
        while growable := [i for i, size in enumerate(self.shape) if shape[i] < size]:
            axis = min(reversed(growable), key=lambda i: shape[i])
            larger = min(2 * shape[axis], self.shape[axis])
            if math.prod(shape) // shape[axis] * larger > cells:
                break
            shape[axis] = larger
        return tuple(shape)

    def tiles(self, tile: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Region]]:
        """Each tile's position among the tiles, and its region of the grid."""
        counts = [-(-size // side) for size, side in zip(self.shape, tile, strict=True)]
        for position in itertools.product(*map(range, counts)):
            yield position, region_at(position, tile, self.shape)

    @cached_property
    def streams(self) -> dict[str, np.ndarray]:
        return {name: _noise_streams(name, values) for name, values in self.axes.items()}

    def cells(self, problem: Problem, indices: Sequence[np.ndarray]) -> Cell:
        """From each cell's index along each axis."""
        count = len(indices[0]) if len(indices) else 1
        values, stream = np.empty((count, len(indices))), np.zeros(count, np.uint64)
        for i, (name, index) in enumerate(zip(self.names, indices, strict=True)):
            values[:, i] = self.axes[name][index]
            if problem.model._takes_key:
                stream += self.streams[name][index]
        return problem.cells(values, stream.reshape(count, 1).view(np.uint32))

    def describe(self) -> dict[str, str]:
        """Each axis in a few words, with a digest that tells it from any other."""
        return {
            name: f"{len(values)} values from {values[0]:g} to {values[-1]:g} "
            f"({hashlib.sha256(values.tobytes()).hexdigest()[:12]})"
            for name, values in self.axes.items()
        }


@dataclass(frozen=True)
class Tile:
    """The cells of a region, in row-major order."""

    grid: Grid
    region: Region

    @property
    def size(self) -> int:
        return math.prod(region_shape(self.region))

    def cells(self, problem: Problem) -> Cell:
        ranges = [np.arange(part.start, part.stop) for part in self.region]
        return self.grid.cells(problem, [i.ravel() for i in np.meshgrid(*ranges, indexing="ij")])


def region_at(position: tuple[int, ...], tile: tuple[int, ...], shape: tuple[int, ...]) -> Region:
    sides = zip(position, tile, shape, strict=True)
    return tuple(slice(i * n, min((i + 1) * n, size)) for i, n, size in sides)


def region_shape(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def _axis(name: str, values: Any) -> np.ndarray:
    axis = finite_array(f"Axis {name!r}", values)
    if axis.ndim != 1:
        remedy = "give a 1-D array" if axis.ndim else "put a single value in params"
        raise ValueError(f"Axis {name!r} has shape {axis.shape}; {remedy}.")
    if not axis.size:
        raise ValueError(f"Axis {name!r} is empty; give it at least one value.")
    return axis


def _warn_of_a_range(name: str, values: object, axis: np.ndarray) -> None:
    """If the values read as (low, high) or as (low, high, count)."""
    has_count = len(axis) == 3 and axis[2] >= 2 and axis[2] % 1 == 0
    if isinstance(values, tuple) and (len(axis) == 2 or has_count):
        meant = ", ".join(f"{value:g}" for value in (*axis, 100)[:3])
        warn(
            f"Axis {name!r} is the {len(axis)} values {values}, not a range; for a range write "
            f"np.linspace({meant}), and for just those values use a list."
        )


def _noise_streams(name: str, values: np.ndarray) -> np.ndarray:
    """A 64-bit label for each value, whatever else is on the axis. Repeats are replicates."""
    order = np.argsort(values, kind="stable")
    repeats = np.empty(len(values), np.uint64)
    repeats[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    salt = np.frombuffer(hashlib.sha256(name.encode()).digest()[:8], np.uint64)
    return _scrambled(_scrambled((values + 0.0).view(np.uint64) ^ salt) + repeats)


def _scrambled(words: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser: a bijection in which every bit affects every other."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))
