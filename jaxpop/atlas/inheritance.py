"""Walks along the first axis, starting each value from where the last one ended."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import jax
import numpy as np

from jaxpop.atlas.execute.work import Job, Planned, Results
from jaxpop.atlas.grid import Grid, Tile
from jaxpop.checks import unknown
from jaxpop.engine.backend.interface import Backend
from jaxpop.engine.state import Cell, CellState, take
from jaxpop.regimes import Regime

DIRECTIONS = {"up": ("up",), "down": ("down",), "both": ("up", "down")}
NUDGE = 1e-3  # relative; enough to leave an equilibrium soon after it turns unstable
RESEEDING = 1e-4  # of x0, for an entry that has died out


def inheriting(job: Job, inherit: str | None) -> Job:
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
    assert isinstance(job.work, Planned)
    work = _Inheriting(job.work, schema.grid, DIRECTIONS[inherit])
    return Job(work, schema, job.written, whole_first_axis=True)


@dataclass
class _Inheriting:
    inner: Planned
    grid: Grid
    directions: tuple[str, ...]

    def prepare(self, backend: Backend, cells: int) -> None:
        self.inner.prepare(
            backend, cells // self.grid.shape[0] * len(self.directions), in_turn=True
        )

    def batch(self) -> int:
        return max(self.inner.batch() // len(self.directions), 1) * self.grid.shape[0]

    def __call__(self, tile: Tile) -> Results:
        """A pool holds one value of the first axis for each of many walks."""
        order = np.argsort(self.grid.axes[self.grid.names[0]], kind="stable")
        numbers = np.arange(tile.size).reshape(len(order), -1)[order].T
        walks = np.concatenate([numbers[:, :: 1 if way == "up" else -1] for way in self.directions])
        walked = self.inner.runner.in_lots(take(tile.cells(self.inner.problem), walks), self._walk)
        results = self.inner.results(*jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), walked))
        ways = np.argsort(walks.ravel(), kind="stable")  # each cell's directions, side by side
        return take(results, ways)

    def _walk(self, walks: Cell) -> tuple[Cell, CellState]:
        """Each array has the walk as first axis, and the place along it as second."""
        states, walks = list[CellState](), walks._replace(x0=walks.x0.copy())
        for number in range(walks.x0.shape[1]):
            if states:
                walks.x0[:, number] = inherited(states[-1], walks.x0[:, number])
            states.append(self.inner.runner.through(Cell(*(part[:, number] for part in walks))))
        return walks, jax.tree.map(lambda *steps: np.stack(steps, 1), *states)


def inherited(before: CellState, fresh: np.ndarray) -> np.ndarray:
    """Each last state, moved off any point or subspace that it could stick to."""
    last = before.orbit.x
    unit = np.where(fresh != 0, fresh, np.abs(fresh).max(1, keepdims=True))
    unit = np.where(unit != 0, unit, 1)
    uneven = np.cos(1 + np.arange(last.shape[1], dtype=last.dtype))
    with np.errstate(all="ignore"):
        gone = np.abs(last) < 1e-9 * np.abs(unit)
        moved = np.where(gone, RESEEDING * unit * (1 + uneven / 2), last * (1 - NUDGE * uneven))
        lost = ~(np.abs(last) < 1e15 * np.abs(unit)).all(1)
    if (regime := before.results.get("regime")) is not None:
        lost |= (regime == Regime.DIVERGED.value) | (regime == Regime.INFEASIBLE.value)
    return np.where(lost[:, None], fresh, moved)
