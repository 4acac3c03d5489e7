"""Walks along the first axis, starting each value from where the last one ended."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpop.atlas.executor import Job
from jaxpop.atlas.grid import Grid
from jaxpop.checks import unknown
from jaxpop.engine.kernel import take
from jaxpop.engine.problem import Cell, Problem
from jaxpop.regimes import Regime

DIRECTIONS = {"up": ("up",), "down": ("down",), "both": ("up", "down")}
NUDGE = 1e-3  # relative; enough to leave an equilibrium soon after it turns unstable
RESEEDING = 1e-4  # of x0, for an entry that has died out


def is_serial(grid: Grid, inherit: str | None) -> bool:
    """Whether only a few cells can run at once."""
    return inherit is not None and bool(grid.names) and grid.size <= 4 * grid.shape[0]


def inheriting(job: Job, inherit: str | None) -> Job:
    """The job's work must take starts, and give each cell's `last` state."""
    layout, problem = job.layout, job.work.problem
    layout = dataclasses.replace(layout, settings={**layout.settings, "inherit": inherit})
    if inherit is None:
        return Job(job.work, layout)
    if not isinstance(inherit, str) or inherit not in DIRECTIONS:
        raise unknown("inherit", inherit, DIRECTIONS)
    if not problem.targets or problem.targets[0].parameter is None:
        raise ValueError(
            "inherit goes along the first axis, which must be a parameter; reorder over."
        )
    if inherit == "both":
        variables = {
            name: dataclasses.replace(variable, sizes={"direction": 2, **variable.sizes})
            for name, variable in layout.variables.items()
        }
        labels = {**layout.labels, "direction": DIRECTIONS[inherit]}
        layout = dataclasses.replace(layout, variables=variables, labels=labels)
    order = np.argsort(layout.grid.axes[layout.grid.names[0]], kind="stable")
    work = _Inheriting(job.work, problem, order, DIRECTIONS[inherit], tuple(layout.variables))
    return Job(work, layout, whole_first_axis=True)


@dataclass
class _Inheriting:
    inner: Any
    problem: Problem
    order: np.ndarray
    directions: tuple[str, ...]
    names: tuple[str, ...]

    def batch(self) -> int:
        return min(self.inner.batch(), 256) * len(self.order)

    def prepare(self) -> object:
        return self.inner.prepare()

    def __call__(self, cells: Cell) -> dict[str, np.ndarray]:
        rows = np.arange(len(cells.values)).reshape(len(self.order), -1)
        paths = [rows[self.order[:: 1 if way == "up" else -1]] for way in self.directions]
        way = np.repeat(np.arange(len(paths)), rows.shape[1])
        results: dict[str, np.ndarray] = {}
        values = None
        for chosen in np.concatenate(paths, axis=1):
            here = take(cells, chosen)
            fresh = self.problem.starts(here)
            values = self.inner(here, fresh if values is None else inherited(values, fresh))
            for name in self.names:
                if name not in results:
                    shape = (rows.size, len(paths), *values[name].shape[1:])
                    results[name] = np.empty(shape, values[name].dtype)
                results[name][chosen, way] = values[name]
        return results


def inherited(values: dict[str, np.ndarray], fresh: np.ndarray) -> np.ndarray:
    """The last states, moved off any point or subspace that they could stick to."""
    last = values["last"]
    unit = np.where(fresh != 0, fresh, np.abs(fresh).max(1, keepdims=True))
    unit = np.where(unit != 0, unit, 1)
    uneven = np.cos(1 + np.arange(last.shape[1]))
    with np.errstate(all="ignore"):
        gone = np.abs(last) < 1e-9 * np.abs(unit)
        moved = np.where(gone, RESEEDING * unit * (1 + uneven / 2), last * (1 - NUDGE * uneven))
        lost = ~(np.abs(last) < 1e15 * np.abs(unit)).all(1)
    lost |= np.isin(values.get("regime", 0), (Regime.DIVERGED, Regime.INFEASIBLE))
    return np.where(lost[:, None], fresh, moved).astype(fresh.dtype)
