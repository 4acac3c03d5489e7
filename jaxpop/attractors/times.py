"""How long an orbit takes to reach its attractor, or to fall below a threshold."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from jaxpop.atlas.execute.jobs import Execution, execute
from jaxpop.atlas.execute.work import Job
from jaxpop.atlas.grid import Grid, Tile
from jaxpop.atlas.pipeline import Pipeline
from jaxpop.atlas.plan import TRANSIENT, SweepPlan
from jaxpop.atlas.schema import Schema, Variable
from jaxpop.atlas.written import Written
from jaxpop.attractors.from_orbits import analyse_orbits, off_the_circles
from jaxpop.checks import finite_array, run_length, whole_number
from jaxpop.definition import Model
from jaxpop.engine.backend.interface import Backend
from jaxpop.engine.problem import Problem
from jaxpop.engine.state import take
from jaxpop.measures.interface import Measure
from jaxpop.measures.selection import Selection

_STAY = 16  # steps for which an orbit must stay near, so that passing by does not count


def settling_time(
    model: Model,
    over: Mapping[str, Any] | None = None,
    *,
    tolerance: float = 1e-3,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    transient: int = TRANSIENT,
    steps: int = 2000,
    dtype: Any = "float64",
    seed: int = 0,
    **execution: Unpack[Execution],
) -> xr.Dataset:
    """The first time from which the orbit stays near the `steps` states that follow the transient.

    Args:
        model: the model to run.
        over: values for each axis, by name, as in `sweep`. None gives one cell.
        tolerance: how near, relative to each entry's size there (or its start, if it dies out). For
            an aperiodic attractor it is at least the spacing of those states.
        params: values in place of the model's defaults.
        x0: the start, in place of the model's.
        transient: steps in which the orbit may settle.
        steps: steps after those, which stand for the attractor.
        dtype: `"float64"` or `"float32"`.
        seed: fixes a stochastic model's noise.
        **execution: `store`, `progress`, `backend` and the like, as in `sweep`.

    Returns:
        `settling_time`, which is NaN if the orbit has not settled in 80% of the transient.

    Examples:
        >>> import jaxpop as jp
        >>> jp.settling_time(jp.model(lambda x: 0.5 * x + 0.5, x0=2.0)).settling_time.item()
        10.0
    """
    grid = Grid(over)
    problem = grid.bind(model, params=params, x0=x0, dtype=dtype, seed=seed)
    transient, steps = run_length(whole_number("transient", transient, 2 * _STAY), steps, least=128)
    tolerance = _positive("tolerance", tolerance)
    variables = {"settling_time": Variable(problem.dtype, "steps to reach the attractor")}
    settings = {
        "analysis": "settling_time",
        "transient": transient,
        "steps": steps,
        "tolerance": tolerance,
    }
    analyse = functools.partial(_arrivals, problem.dynamics.circumferences, transient, tolerance)
    return analyse_orbits(
        grid, problem, (0, transient + steps), analyse, variables, settings, execution
    )


def _positive(name: str, value: Any) -> float:
    number = finite_array(name, value)
    if number.ndim or number <= 0:
        raise ValueError(f"{name} must be one positive number, not {value!r}.")
    return float(number)


def _arrivals(
    circumferences: np.ndarray, transient: int, tolerance: float, orbits: np.ndarray
) -> dict[str, np.ndarray]:
    orbits = off_the_circles(orbits, circumferences)
    return {
        "settling_time": np.array(
            [_arrival(o[:transient], o[transient:], tolerance) for o in orbits]
        )
    }


def _arrival(early: np.ndarray, late: np.ndarray, tolerance: float) -> float:
    size, overall = np.abs(late).max(0), np.abs(early).max(0)
    if not np.isfinite(size + overall).all() or (size > 10 * overall).any():
        return np.nan
    unit = np.where(size > 1e-6 * overall, size, np.where(overall > 0, overall, 1))
    early, late = early / unit, late / unit
    repeats = np.flatnonzero(np.abs(late[:-1] - late[-1]).max(1) < 1e-3 * tolerance)
    if repeats.size:  # a cycle: one turn is sample enough
        tree, reach = KDTree(late[repeats[-1] + 1 :]), tolerance
    else:
        tree = KDTree(late)
        reach = max(tolerance, 3 * np.quantile(tree.query(late[::8], 2, p=np.inf)[0][:, 1], 0.98))
    last = int(0.8 * len(early))
    for first in range(0, last, 256):
        near = (
            tree.query(early[first : first + 256 + _STAY], p=np.inf, distance_upper_bound=reach)[0]
            < np.inf
        )
        stays = np.flatnonzero(np.convolve(near, np.ones(_STAY), "valid") == _STAY)
        if stays.size:
            return first + stays[0] if first + stays[0] <= last else np.nan
    return np.nan


def extinction(
    model: Model,
    over: Mapping[str, Any] | None = None,
    *,
    threshold: float,
    steps: int = 1000,
    replicates: int = 200,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    dtype: Any = "float64",
    seed: int = 0,
    **execution: Unpack[Execution],
) -> xr.Dataset:
    """Whether, and when, the total population first falls below `threshold`, up to time `steps`.

    A model without noise is run once, whatever `replicates` is.

    Args:
        model: the model to run.
        over: values for each axis, by name, as in `sweep`. None gives one cell.
        threshold: the total below which the population counts as lost.
        steps: the time up to which it is watched.
        replicates: runs in each cell of a model with noise.
        params: values in place of the model's defaults.
        x0: the start, in place of the model's.
        dtype: `"float64"` or `"float32"`.
        seed: fixes a stochastic model's noise.
        **execution: `store`, `progress`, `backend` and the like, as in `sweep`.

    Returns:
        `extinction_probability`, its 95% Wilson `extinction_interval`, and `extinction_time`: the
        median over the replicates that fell below, or NaN.

    Examples:
        >>> import jaxpop as jp
        >>> jp.extinction(jp.model(lambda x: x / 2, x0=100.0), threshold=1).extinction_time.item()
        7.0
    """
    grid = Grid(over)
    problem = grid.bind(model, params=params, x0=x0, dtype=dtype, seed=seed)
    level, steps = _positive("threshold", threshold), run_length(0, steps)[1]
    replicates = whole_number("replicates", replicates, 1, 10**7) if model._takes_key else 1
    first_fall = Measure(
        "time",
        lambda step: -1,
        lambda time, step: jnp.where(
            (time < 0) & (jnp.where(problem.dynamics.circumferences > 0, 0, step.x).sum() < level),
            step.t,
            time,
        ),
        lambda time, step: time,
    )
    variables = {
        "extinction_probability": Variable(problem.dtype, "probability of quasi-extinction"),
        "extinction_interval": Variable(
            problem.dtype, "95% interval of the probability", {"end": 2}
        ),
        "extinction_time": Variable(problem.dtype, "median time to quasi-extinction"),
    }
    settings = {
        "analysis": "extinction",
        **problem.describe(),
        "threshold": level,
        "steps": steps,
        "replicates": replicates,
    }
    work = _Replicates(
        problem, Pipeline(SweepPlan(Selection(problem, [first_fall]), 0, steps + 1)), replicates
    )
    return execute(
        Job(work, Schema(grid, variables, {"end": ["low", "high"]}, settings), Written(problem)),
        **execution,
    )


@dataclass
class _Replicates:
    problem: Problem
    runs: Pipeline
    count: int

    def batch(self) -> int:
        return max(self.runs.batch() // self.count, 1)

    def prepare(self, backend: Backend, cells: int) -> None:
        self.runs.prepare(backend, cells * self.count)

    def __call__(self, tile: Tile) -> dict[str, np.ndarray]:
        cells, falls, medians = tile.cells(self.problem), [], []
        together = max(2**16 // self.count, 1)
        for first in range(0, len(cells.values), together):
            which = np.arange(first, min(first + together, len(cells.values)))
            copies = take(cells, which.repeat(self.count))
            copies.stream[:, 0] += np.tile(np.arange(self.count, dtype=np.uint32), len(which))
            times = np.ma.masked_less(self.runs(copies)["time"].reshape(-1, self.count), 0)
            falls.append(times.count(1))
            medians.append(np.ma.median(times.astype(float), axis=1).filled(np.nan))
        share = np.concatenate(falls) / self.count
        spread = 1.959964**2 / self.count if self.problem.model._takes_key else 0.0
        half = np.sqrt(spread * share * (1 - share) + spread**2 / 4)
        interval = (share[:, None] + spread / 2 + np.outer(half, [-1, 1])) / (1 + spread)
        return {
            "extinction_probability": share,
            "extinction_interval": interval.clip(0, 1),
            "extinction_time": np.concatenate(medians),
        }
