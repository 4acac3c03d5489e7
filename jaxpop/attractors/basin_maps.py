"""Basins of attraction over a grid of starts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxpop.atlas.execute.jobs import Execution, execute
from jaxpop.atlas.execute.work import Job
from jaxpop.atlas.grid import Grid
from jaxpop.atlas.pipeline import Pipeline
from jaxpop.atlas.plan import STEPS, TRANSIENT, SweepPlan
from jaxpop.atlas.recording import Recorder
from jaxpop.atlas.schema import REGIME_FLAGS, Schema
from jaxpop.atlas.store.format import will_resume_format_1
from jaxpop.atlas.store.writing import keep_derived
from jaxpop.attractors.boundaries import basin_entropy, uncertainty_exponent
from jaxpop.attractors.census import NO_ATTRACTOR, Census, evidence_variables
from jaxpop.checks import warn, whole_number
from jaxpop.definition import Model
from jaxpop.engine.backend.interface import prepared
from jaxpop.engine.memory import require_memory
from jaxpop.engine.period_map import autonomous
from jaxpop.measures.selection import Selection


def basins(
    model: Model,
    over: Mapping[str, Any],
    *,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    transient: int = TRANSIENT,
    steps: int = STEPS,
    exponents: int | None = None,
    max_period: int | None = None,
    max_attractors: int = 64,
    dtype: Any = "float64",
    **execution: Unpack[Execution],
) -> xr.Dataset:
    """Label each start by the attractor that it reaches.

    Extinction, divergence and infeasibility each count as one attractor. A `store` keeps the runs,
    so that the same call resumes, and then the result too.

    Args:
        model: the model to run.
        over: values for one or more states; the others come from `x0`.
        params: values in place of the model's defaults.
        x0: the start, in place of the model's.
        transient: steps to discard.
        steps: steps to measure.
        exponents: how many leading exponents, as in `sweep`.
        max_period: the longest cycle looked for, as in `sweep`.
        max_attractors: the most that get a label.
        dtype: `"float64"` or `"float32"`.
        **execution: `store`, `progress`, `backend` and the like, as in `sweep`.

    Returns:
        For each start `attractor` (-1: none, as on an unstable point) and `phase`: at times that
        are multiples of the period, the orbit tends to `attractor_points` number `phase`. Along
        `attractor_id`, commonest first: `fraction`, `attractor_regime`, `attractor_period`,
        `attractor_lyapunov` and `attractor_points`.

        `basin_entropy` and `boundary_entropy` say how mixed the basins are. `uncertainty_exponent`
        is 1 for a smooth boundary, and less for a fractal one.

    Examples:
        >>> import numpy as np, jaxpop as jp
        >>> model = jp.model(lambda x: x + 0.5 * x * (1 - x**2), x0=0.1)
        >>> jp.basins(model, {"x": [-0.5, 0.0, 0.5, 1.2]}).attractor.values.tolist()
        [1, -1, 0, 0]
    """
    grid = Grid(over)
    problem = grid.bind(autonomous(model), params=params, x0=x0, dtype=dtype)
    for name, target in zip(grid.names, problem.targets, strict=True):
        if target.parameter is not None:
            raise ValueError(
                f"{name!r} is a parameter, but basins vary the start "
                f"({', '.join(model.state[:6])}); put it in params, or use jp.multistability."
            )
    most = whole_number("max_attractors", max_attractors, 1, 10_000)
    runs = Pipeline(
        SweepPlan(Selection(problem, None, exponents), transient, steps, max_period=max_period),
        extras=True,
    )
    count = runs.selection.exponents
    settings = {"analysis": "basins", **problem.describe(), **runs.plan.describe()}
    labels = {"state": model.state, "exponent": np.arange(count)}
    kept = evidence_variables(problem.size, count, problem.dtype)
    arrival = "phase" if will_resume_format_1(**execution) else "arrival"
    kept[arrival] = kept.pop("arrival")
    schema = Schema(grid, kept, labels, settings)
    require_memory(
        f"Labelling {grid.size:,} starts",
        3 * grid.size * schema.bytes_per_cell,
        "use a coarser grid",
    )
    evidence = execute(Job(runs, schema, runs.written), **execution)
    seen = {
        name: evidence[name].values.reshape(grid.size, *variable.sizes.values())
        for name, variable in schema.variables.items()
    }
    choice = "vmap" if evidence.attrs.get("backend") == "vmap" else execution.get("backend", "auto")
    _, recorder = prepared(choice, lambda backend: Recorder(problem, backend), model.name)
    census = Census(recorder, problem.cells([problem.current]), seen, 2**15)
    found = census.attractors(most)
    if census.count > most:
        warn(
            f"There are over {most} attractors, perhaps a continuum, so the starts that reach "
            "the rarest have no label; raise max_attractors."
        )
    attractor = np.full(grid.size, NO_ATTRACTOR, np.int16)
    for number, one in enumerate(found):
        attractor[one.members] = number
    attractor = attractor.reshape(grid.shape)
    phase = (-seen[arrival] % np.maximum(seen["period"], 1)).reshape(grid.shape)
    samples = np.array([census.sample(one) for one in found]).reshape(
        len(found), -1 if found else 0, problem.size
    )
    table = "attractor_id"
    variables = {
        "attractor": (grid.names, attractor, {"long_name": "attractor reached (-1: none)"}),
        "phase": (grid.names, phase, {"long_name": "phase on a cycle"}),
        "fraction": (table, np.array([len(one.members) for one in found], int) / grid.size),
        "attractor_regime": (table, np.array([one.regime for one in found], np.int8), REGIME_FLAGS),
        "attractor_period": (table, np.array([one.period for one in found], np.int16)),
        "attractor_lyapunov": (
            (table, "exponent"),
            np.reshape([one.lyapunov for one in found], (-1, count)),
        ),
        "attractor_points": ((table, "sample", "state"), samples),
        **dict(zip(("basin_entropy", "boundary_entropy"), basin_entropy(attractor), strict=True)),
        "uncertainty_exponent": uncertainty_exponent(attractor),
    }
    own = {name: evidence[name] for name in schema.coordinates}
    result = xr.Dataset(variables, {**own, table: np.arange(len(found))}, evidence.attrs)
    if store := execution.get("store"):
        keep_derived(store, {name: result[name].variable for name in (*variables, table)})
    return result
