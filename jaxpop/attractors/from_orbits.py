"""Runs an analysis that needs a stretch of each orbit whole, a bounded number at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.atlas.executor import Execution, Job, execute
from jaxpop.atlas.grid import Grid
from jaxpop.atlas.layout import Layout, Variable
from jaxpop.engine.kernel import concatenate
from jaxpop.engine.problem import Cell, Problem
from jaxpop.engine.recording import Recorder

LARGEST_ORBIT = 2**27  # numbers held for one cell


@dataclass
class _FromOrbits:
    problem: Problem
    skipped: int
    steps: int
    analyse: Callable[[np.ndarray], Mapping[str, np.ndarray]]

    def batch(self) -> int:
        return Recorder(self.problem).tuning.batch

    def prepare(self) -> object:
        return Recorder(self.problem).kernel()

    def __call__(self, cells: Cell) -> dict[str, np.ndarray]:
        batches = Recorder(self.problem).in_batches(cells, self.skipped, self.steps)
        with np.errstate(all="ignore"):
            return concatenate(
                [self.analyse(orbits.astype(float, copy=False)) for orbits in batches]
            )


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
    layout = Layout(grid, variables, {"end": ["low", "high"]}, {**settings, **problem.describe()})
    return execute(Job(_FromOrbits(problem, *times, analyse), layout), **execution)


def moving_entries(orbits: np.ndarray) -> np.ndarray:
    """Which entries, of (..., time, state), vary by more than rounding."""
    size = np.abs(orbits).max(-2)
    return np.ptp(orbits, axis=-2) > np.maximum(1e-6 * size, 1e-14 * size.max(-1, keepdims=True))
