"""Makes the cells of a tile on the device, from their indices and the axes."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.atlas.grid import Grid, Region, region_shape
from jaxpop.engine.backend.compile import Columns
from jaxpop.engine.problem import Problem
from jaxpop.engine.state import Cell, CellState

_SHORTEST_TABLE = 4096  # tables are padded to a power of two, so that a new grid compiles nothing


class Axes(NamedTuple):
    """All the axes end to end, which go to the device once."""

    values: Any
    streams: Any  # two uint32 for each value; a cell's stream is their sum
    sources: Any  # as in `Problem.sources`
    fixed: Any

    @classmethod
    def of(cls, grid: Grid, problem: Problem) -> Axes:
        total = sum(grid.shape)
        length = max(1 << (total - 1).bit_length(), _SHORTEST_TABLE)
        values = np.zeros(length, problem.dtype)
        values[:total] = np.concatenate(
            [[], *map(problem.held, range(len(grid.axes)), grid.axes.values())]
        )
        streams = np.zeros(length if problem.model._takes_key else 0, np.uint64)
        if streams.size and total:
            streams[:total] = np.concatenate(list(grid.streams.values()))
        return cls(values, streams.view(np.uint32).reshape(-1, 2), *problem.sources())


class Span(NamedTuple):
    """On each axis, cell i has value `first + step * ((skipped + i) // stride % count)`."""

    first: Any
    step: Any
    stride: Any
    count: Any
    skipped: Any = np.int32(0)

    @classmethod
    def of(cls, grid: Grid, region: Region) -> Span:
        shape = region_shape(region) or (1,)
        first = np.cumsum([0, *grid.shape[:-1]]) + ([part.start for part in region] or 0)
        stride = np.cumprod([1, *shape[:0:-1]])[::-1]
        return cls(*np.array([first, np.ones_like(first), stride, shape], np.int32))


@dataclass(frozen=True)
class Fill:
    """A pool of new cells. `restart(previous state, x0)` may give each another start."""

    columns: Columns
    capacity: int
    restart: Callable[[CellState, Array], Array] | None = None

    def __call__(self, axes: Axes, span: Span, previous: Array | None) -> Array:
        packing, columns = self.columns.packing, self.columns.span
        index = span.skipped + jnp.arange(self.capacity, dtype=jnp.int32)

        def one(index: Array, row: Array | None) -> tuple[Array, Array]:
            places = span.first + span.step * jax.lax.rem(
                jax.lax.div(index, span.stride), span.count
            )
            given = jnp.where(axes.sources < 0, axes.fixed, axes.values[places[axes.sources]])
            size = packing["orbit"].slots[0].shape[0]
            stream = functools.reduce(_add, axes.streams[places]) if axes.streams.size else 0
            x = given[-size:]
            if self.restart is not None and row is not None:
                before = {name: packing[name].unpack(row[columns[name]]) for name in columns}
                x = self.restart(CellState(**before), x)
            return packing["cell"].pack(
                Cell(given[:-size], stream, x)
            ), jax.lax.bitcast_convert_type(x, self.columns.word)

        cells, starts = jax.vmap(one)(index, previous)
        pool = jnp.zeros((self.capacity, self.columns.size), self.columns.word)
        pool = jax.lax.dynamic_update_slice(pool, cells, (0, columns["cell"].start))
        return jax.lax.dynamic_update_slice(pool, starts, (0, columns["orbit"].start))


def _add(a: Array, b: Array) -> Array:
    """Of 64-bit numbers held as two words, since a float32 run has no wider integers."""
    total = a + b
    return total + jnp.stack([False, total[0] < a[0]])
