"""Runs an analysis that needs a stretch of each orbit whole, a bounded number at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.atlas.execute.jobs import Execution, execute
from jaxpop.atlas.execute.work import Job
from jaxpop.atlas.grid import Grid, Tile
from jaxpop.atlas.recording import Recorder
from jaxpop.atlas.schema import Schema, Variable
from jaxpop.atlas.written import Written
from jaxpop.engine.backend.interface import Backend
from jaxpop.engine.problem import Problem
from jaxpop.engine.state import concatenate, take

LARGEST_ORBIT = 2**27  # numbers held for one cell
_BYTES_HELD = 2**26


@dataclass
class _FromOrbits:
    problem: Problem
    skipped: int
    steps: int
    analyse: Callable[[np.ndarray], Mapping[str, np.ndarray]]

    def prepare(self, backend: Backend, cells: int) -> None:
        self.recorder = Recorder(self.problem, backend, max(cells, 2))

    def batch(self) -> int:
        return max(
            min(_BYTES_HELD // (8 * self.steps * self.problem.size), self.recorder.runner.batch),
            1,
        )

    def __call__(self, tile: Tile) -> dict[str, np.ndarray]:
        cells, count, parts = tile.cells(self.problem), self.batch(), []
        for first in range(0, tile.size, count):
            orbits = self.recorder(
                take(cells, slice(first, first + count)), self.skipped, self.steps
            )
            with np.errstate(all="ignore"):
                parts.append(self.analyse(orbits.astype(float, copy=False)))
        return dict(concatenate(parts))


def analyse_orbits(
    grid: Grid,
    problem: Problem,
    times: tuple[int, int],
    analyse: Callable[[np.ndarray], Mapping[str, np.ndarray]],
    variables: Mapping[str, Variable],
    settings: Mapping[str, Any],
    execution: Execution,
) -> xr.Dataset:
    """`analyse` gets (cell, time, state) for `times`, which is (steps skipped, steps kept)."""
    if times[1] * problem.size > LARGEST_ORBIT:
        raise ValueError(
            f"This holds each orbit whole, up to {LARGEST_ORBIT // problem.size:,} steps; "
            "use fewer."
        )
    schema = Schema(grid, variables, {"end": ["low", "high"]}, {**settings, **problem.describe()})
    return execute(
        Job(_FromOrbits(problem, *times, analyse), schema, Written(problem)), **execution
    )


def off_the_circles(orbits: np.ndarray, circumferences: np.ndarray) -> np.ndarray:
    """Each angle of (..., state) as a point on a circle of its length, so that distances hold."""
    angles = circumferences > 0
    if not angles.any():
        return orbits
    radii = circumferences[angles] / (2 * np.pi)
    turned = orbits[..., angles] / radii
    # Clear of zero, since entries are judged by their own size.
    return np.concatenate(
        [orbits[..., ~angles], radii * (2 + np.cos(turned)), radii * (2 + np.sin(turned))], -1
    )


def moving_entries(orbits: np.ndarray) -> np.ndarray:
    """Which entries, of (..., time, state), vary by more than rounding."""
    size = np.abs(orbits).max(-2)
    return np.ptp(orbits, axis=-2) > np.maximum(1e-6 * size, 1e-14 * size.max(-1, keepdims=True))
