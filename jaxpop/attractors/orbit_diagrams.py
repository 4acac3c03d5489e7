"""The classical bifurcation diagram, as a density."""

from __future__ import annotations

import copy
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxpop.atlas.execute.jobs import Execution, execute
from jaxpop.atlas.execute.work import Job, Planned, Results
from jaxpop.atlas.grid import Grid
from jaxpop.atlas.inheritance import inheriting
from jaxpop.atlas.recording import record
from jaxpop.atlas.schema import Schema, Variable
from jaxpop.atlas.store.format import to_be_resumed
from jaxpop.atlas.written import Written
from jaxpop.checks import finite_array, run_length, unknown, whole_number
from jaxpop.definition import Model
from jaxpop.engine import faults
from jaxpop.engine.backend.interface import Backend
from jaxpop.engine.dynamics import TRUSTED
from jaxpop.engine.iterate import follow, repeat
from jaxpop.engine.problem import Problem
from jaxpop.engine.runner import Runner
from jaxpop.engine.stage import EVERYONE, Changes, Row, Shared, Stage
from jaxpop.engine.state import Cell, CellState
from jaxpop.engine.system import System
from jaxpop.engine.tracing import Traced

SAMPLES = 272  # kept per cell, and the steps between two updates of the counts


def orbit_diagram(
    model: Model,
    over: Mapping[str, Any],
    *,
    inherit: str | None = None,
    observe: str | int | Callable[[Array], Any] = 0,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    transient: int = 1000,
    steps: int = 4000,
    bins: int = 600,
    limits: tuple[float, float] | None = None,
    log: bool = False,
    dtype: Any = "float64",
    seed: int = 0,
    **execution: Unpack[Execution],
) -> xr.Dataset:
    """Where the orbit spends its time, for each value of a parameter.

    Args:
        model: the model to run.
        over: values for the parameter, by name, and for any other axes.
        inherit: `"up"`, `"down"` or `"both"`: start each value of the first axis from where the
            last one ended, which shows hysteresis. `"both"` adds a dimension `direction`.
        observe: a state, by name or position, or a function of the state that gives one number.
        params: values in place of the model's defaults.
        x0: the start, in place of the model's.
        transient: steps to discard.
        steps: steps to measure.
        bins: how finely the observed range is divided.
        limits: that range; by default from a trial run on up to 256 of the cells, or as in the
            store that is being resumed.
        log: space the bins logarithmically.
        dtype: `"float64"` or `"float32"`.
        seed: fixes a stochastic model's noise.
        **execution: `store`, `overwrite`, `progress` and the like, as in `sweep`.

    Returns:
        `density` along `value`, the share of the steps in each bin; `outside`, the share in none;
        and `samples`, the first 272 observations, or all if there are fewer.

    Examples:
        >>> import jaxpop as jp
        >>> diagram = jp.orbit_diagram(jp.models.logistic(), {"r": [2.8, 3.2, 3.5]})
        >>> (diagram.density > 0).sum("value").values.tolist()
        [1, 2, 4]
    """
    grid = Grid(over)
    problem = grid.bind(model, params=params, x0=x0, dtype=dtype, seed=seed)
    transient, steps = run_length(transient, steps)
    bins = whole_number("bins", bins, 1, 2**16)
    function, label = observer(problem, observe)
    written = Written(problem, observe=function)
    with faults.explaining("The function in observe"):
        fingerprint = written.fingerprints[-1]
    work = _Histograms(written, label, transient, steps, bins, bool(log))
    begun = to_be_resumed(**execution)
    if limits is None and "limits" in begun and json.loads(begun["log"]) == bool(log):
        limits = json.loads(begun["limits"])  # another trial would round differently
    if limits is None:
        limits, execution["backend"] = work.trial_range(
            grid, inherit, execution.get("backend", "auto")
        )
    ends = finite_array("limits", limits)
    if ends.shape != (2,) or not ends[0] < ends[1] or (log and ends[0] <= 0):
        raise ValueError(f"limits must be (low, high){', above 0' * bool(log)}, not {limits!r}.")
    work.ends = np.log(ends) if log else ends
    centres = work.ends[0] + (np.arange(bins) + 0.5) * np.ptp(work.ends) / bins
    settings = {
        "analysis": "orbit_diagram",
        **problem.describe(),
        **dict(transient=transient, steps=steps, bins=bins, limits=ends.tolist(), log=bool(log)),
        "observed": label,
        "observer": fingerprint,
    }
    schema = Schema(
        grid, work.variables(), {"value": np.exp(centres) if log else centres}, settings
    )
    return execute(inheriting(Job(work, schema, written), inherit), **execution)


def observer(problem: Problem, observe: Any) -> tuple[Callable[[Array], Array], str]:
    """A function from a state to one number, with its label."""
    names = problem.model.state
    if isinstance(observe, int) and -len(names) <= observe < len(names):
        observe = names[observe]
    if not callable(observe) and observe not in names:
        raise unknown("state", observe, names, problem.model.name)

    def function(x: Array) -> Array:
        x = problem.model._natural(x)
        value = jnp.asarray(
            observe(problem.model._as_written(x)) if callable(observe) else x[names.index(observe)],
            x.dtype,
        )
        if value.size != 1:
            raise ValueError(f"observe returned shape {value.shape}; it must give one number.")
        return value.reshape(())

    label = getattr(observe, "__name__", "") if callable(observe) else observe
    return function, label if label not in ("", "<lambda>") else "observed"


@dataclass(frozen=True)
class _Count(Stage):
    """Skips the transient, then records a stretch at a time and counts it into the bins."""

    observe: Traced
    log: bool
    touches, is_hot = ("cell", "orbit", "results"), True

    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        transient, (low, high) = shared.settings
        begin, bins = jnp.clip(transient, shared.since, shared.until), len(state.results["counts"])

        def count(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (x, counts, samples), t = carry, begin + i * SAMPLES
            steps = jnp.minimum(shared.until - t, SAMPLES)
            x, values = record(system, x, t, steps, SAMPLES, self.observe)
            place = ((jnp.log(values) if self.log else values) - low) * (bins / (high - low))
            inside = (jnp.arange(SAMPLES) < steps) & (place >= 0) & (place < bins)
            rows = jnp.where(inside, place, 0).astype(jnp.int32)
            counts = counts.at[rows].add(inside, **TRUSTED)
            return x, counts, jnp.where(t == transient, values, samples)

        x = follow(system, state.orbit.x, shared.since, begin - shared.since)[0]
        start = x, state.results["counts"], state.results["samples"]
        x, counts, samples = repeat(-((begin - shared.until) // SAMPLES), count, start)
        return {
            "orbit": state.orbit._replace(x=x),
            "results": {"counts": counts, "samples": samples},
        }


class _Histograms(Planned):
    def __init__(
        self, written: Written, label: str, transient: int, steps: int, bins: int, log: bool
    ) -> None:
        self.written, self.problem, self.label = written, written.problem, label
        self.transient, self.steps, self.bins, self.log = transient, steps, bins, log
        self.ends = np.array([0.0, 1.0])

    def variables(self) -> dict[str, Variable]:
        return {
            "density": Variable(np.float32, "share of the steps in each bin", {"value": self.bins}),
            "outside": Variable(np.float32, "share of the steps outside the limits, or not finite"),
            "samples": Variable(
                self.problem.dtype, self.label, {"sample": min(SAMPLES, self.steps)}
            ),
        }

    def trial_range(
        self, grid: Grid, inherit: str | None, backend: str
    ) -> tuple[tuple[float, float], str]:
        """From the samples of a thinned grid, passing over orbits that are running away.

        The back end that ran comes with it, so that any warning is given once.
        """
        side = max(round((64 if inherit else 256) ** (1 / max(len(grid.names), 1))), 2)
        picks = {
            n: np.sort(v)[np.unique(np.linspace(0, len(v) - 1, side).astype(int))]
            for n, v in grid.axes.items()
        }
        short = copy.copy(self)
        short.steps = min(self.steps, SAMPLES)
        job = Job(
            short,
            Schema(Grid(picks), {"samples": short.variables()["samples"]}, {}, {}),
            self.written,
        )
        trial = execute(inheriting(job, inherit), backend=backend)
        return self._range_of(
            trial.samples.values.reshape(-1, short.steps).astype(float)
        ), trial.backend

    def _range_of(self, samples: np.ndarray) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            halves = [np.abs(half).max(1, initial=0) for half in np.array_split(samples, 2, axis=1)]
            samples = samples[(halves[1] < 1e3 * halves[0]) & (halves[0] < 1e30)]
            values = np.log(samples[samples > 0]) if self.log else samples.ravel()
        if not values.size:
            return (0.1, 10.0) if self.log else (0.0, 1.0)
        low, high = max(values.min(), values.max() - 40 if self.log else -np.inf), values.max()
        margin = 0.04 * (high - low) if high - low > 1e-9 * abs(high) else 0.1 * abs(high) or 0.5
        return (
            (np.exp(low - margin), np.exp(high + margin))
            if self.log
            else (low - margin, high + margin)
        )

    def prepare(self, backend: Backend, cells: int, in_turn: bool = False) -> None:
        problem, observe = self.problem, self.written.observer
        assert observe is not None
        results = {
            "counts": jax.ShapeDtypeStruct((self.bins,), np.int32),
            "samples": jax.ShapeDtypeStruct((SAMPLES,), problem.dtype),
        }
        settings = problem.integers(self.transient), self.ends.astype(problem.dtype)
        edges = 0, self.transient, self.transient + self.steps
        plan = [Row(_Count(observe, self.log), EVERYONE, settings, edges, SAMPLES)]
        self.runner = Runner(
            problem,
            CellState(results=results),
            plan,
            backend,
            cells,
            in_turn=in_turn,
            calls_out=observe.calls_out,
        )

    def results(self, cells: Cell, state: CellState) -> Results:
        found = state.results
        return {
            "density": found["counts"].astype(np.float32) / self.steps,
            "outside": 1 - found["counts"].sum(1) / self.steps,
            "samples": found["samples"][:, : self.steps],
        }
