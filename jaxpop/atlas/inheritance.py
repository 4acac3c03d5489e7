"""Walks along the first axis, starting each value from where the last one ended."""

from __future__ import annotations

import copy
import dataclasses
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.atlas.compaction import Pool, Results, concatenate
from jaxpop.atlas.coordinates import Span
from jaxpop.atlas.execute.work import Job
from jaxpop.atlas.grid import Grid, Tile
from jaxpop.checks import unknown
from jaxpop.engine.backend.interface import Backend
from jaxpop.engine.state import CellState
from jaxpop.regimes import Regime

DIRECTIONS = {"up": ("up",), "down": ("down",), "both": ("up", "down")}
NUDGE = 1e-3  # relative; enough to leave an equilibrium soon after it turns unstable
RESEEDING = 1e-4  # of x0, for an entry that has died out


def inheriting(job: Job, inherit: str | None) -> Job:
    """The job's work must have a `runner`, and a `script` for a pool."""
    schema, problem = job.schema, job.written.problem
    schema = dataclasses.replace(schema, settings={**schema.settings, "inherit": inherit})
    if inherit is None:
        return Job(job.work, schema, job.written)
    if not isinstance(inherit, str) or inherit not in DIRECTIONS:
        raise unknown("inherit", inherit, DIRECTIONS)
    if not problem.targets or problem.targets[0].parameter is None:
        raise ValueError(
            "inherit goes along the first axis, which must be a parameter; reorder over."
        )
    if inherit == "both":
        variables = {
            name: dataclasses.replace(variable, sizes={"direction": 2, **variable.sizes})
            for name, variable in schema.variables.items()
        }
        labels = {**schema.labels, "direction": DIRECTIONS[inherit]}
        schema = dataclasses.replace(schema, variables=variables, labels=labels)
    work = _Inheriting(job.work, schema.grid, DIRECTIONS[inherit])
    return Job(work, schema, job.written, whole_first_axis=True)


@dataclass
class _Inheriting:
    inner: Any
    grid: Grid
    directions: tuple[str, ...]

    def __post_init__(self) -> None:
        name = self.grid.names[0]
        self.order = np.argsort(self.grid.axes[name], kind="stable")
        self.sorted = copy.copy(self.grid)
        self.sorted.streams = {**self.grid.streams, name: self.grid.streams[name][self.order]}
        self.sorted.axes = {**self.grid.axes, name: self.grid.axes[name][self.order]}

    def prepare(self, backend: Backend, cells: int) -> None:
        self.inner.prepare(backend, cells // len(self.order) * len(self.directions), in_turn=True)

    def batch(self) -> int:
        return max(self.inner.batch() // len(self.directions), 1) * len(self.order)

    def __call__(self, tile: Tile) -> Results:
        """A pool holds one step of every walk: the first axis has a value for each direction."""
        runner, length, ways = self.inner.runner, len(self.order), len(self.directions)
        walks = ways * tile.size // length
        span = Span.of(self.sorted, (slice(0, ways), *tile.region[1:]))
        lots = []
        for first in range(0, walks, runner.capacity):
            pool, rows = Pool(runner, runner.capacity, min(runner.capacity, walks - first)), []
            for number in range(length):
                places = [number if way == "up" else length - 1 - number for way in self.directions]
                span.first[0], span.step[0] = places[0], places[-1] - places[0]
                pool.fill(
                    self.sorted,
                    span._replace(skipped=np.int32(first)),
                    inherited if number else None,
                )
                rows.append(self.inner.script(pool))
            lots.append({name: np.stack([row[name] for row in rows], 1) for name in rows[0]})
        results = {}
        for name, values in concatenate(lots).items():
            by_way = values.reshape(ways, walks // ways, *values.shape[1:])
            results[name] = placed = np.empty(
                (length, walks // ways, ways, *values.shape[2:]), values.dtype
            )
            for i, way in enumerate(self.directions):
                placed[self.order[:: 1 if way == "up" else -1], :, i] = by_way[i].swapaxes(0, 1)
        return results


def inherited(before: CellState, fresh: Array) -> Array:
    """The last state, moved off any point or subspace that it could stick to."""
    last = before.orbit.x
    unit = jnp.where(fresh != 0, fresh, jnp.abs(fresh).max())
    unit = jnp.where(unit != 0, unit, 1)
    uneven = np.cos(1 + np.arange(len(last), dtype=last.dtype))
    gone = jnp.abs(last) < 1e-9 * jnp.abs(unit)
    moved = jnp.where(gone, RESEEDING * unit * (1 + uneven / 2), last * (1 - NUDGE * uneven))
    lost = ~(jnp.abs(last) < 1e15 * jnp.abs(unit)).all()
    if (regime := before.results.get("regime")) is not None:
        lost |= (regime == Regime.DIVERGED.value) | (regime == Regime.INFEASIBLE.value)
    return jnp.where(lost, fresh, moved)
