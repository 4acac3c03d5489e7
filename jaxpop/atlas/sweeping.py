"""The main job: measures over a grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxpop.atlas.executor import Execution, Job, execute
from jaxpop.atlas.grid import Grid
from jaxpop.atlas.inheritance import inheriting, is_serial
from jaxpop.atlas.layout import REGIME_FLAGS, Layout, Variable
from jaxpop.atlas.runs import STEPS, TRANSIENT, Runs
from jaxpop.definition import Model
from jaxpop.engine.measure import Measure
from jaxpop.measures.survey import Survey


def sweep(
    model: Model,
    over: Mapping[str, Any] | None = None,
    *,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    measures: Sequence[str | Measure] | None = None,
    transient: int = TRANSIENT,
    steps: int = STEPS,
    early_exit: bool = True,
    max_steps: int | None = None,
    inherit: str | None = None,
    exponents: int | None = None,
    max_period: int = 64,
    dtype: Any = "float64",
    seed: int = 0,
    **execution: Unpack[Execution],
) -> xr.Dataset:
    """Run the model in every cell of a grid, and say what it does there.

    Args:
        over: values for each axis, by name: a parameter, an entry of one (`"p[1]"`), or a state
            (which varies the start). None gives one cell.
        params: fixed values in place of the defaults, under the same names.
        x0: the start, in place of the model's.
        measures: any of `regime`, `period`, `lyapunov`, `kaplan_yorke`, `mean`, `minimum` and
            `maximum` (all of them: `"default"`), `steps_run`, and `Measure` objects of your own.
        transient: steps to discard.
        steps: steps to measure.
        early_exit: stop a cell once it is confirmed on a stable cycle, whose exact values it then
            gets, or has died out or diverged; and give undecided cells more steps. False runs
            exactly `transient + steps` everywhere.
        max_steps: the length of an undecided cell's second run; by default 4 times `steps`.
        inherit: `"up"`, `"down"` or `"both"`: go along the first axis, starting each value from
            where the last one ended. `"both"` adds a dimension `direction`.
        exponents: how many leading exponents; by default all, or 8 for states of over 32 entries.
        max_period: the longest cycle looked for.
        dtype: `"float64"` or `"float32"`.
        seed: with a cell's coordinates, fixes its noise.
        store: a folder or URL to stream the result to. Repeating the call resumes it.
        overwrite: replace what the store holds.
        progress: show a progress bar.
        tile: cells per unit of work and per chunk of a new store. It does not affect the result.
        threads: host threads; by default one per core, and two more. They do not affect it either.
        client: a Dask client, whose workers then compute the tiles and write them to `store`.

    Returns:
        A Dataset with a dimension per axis. With `store`, it reads lazily from there.

    Example:
        >>> import jaxpop as jp
        >>> atlas = jp.sweep(jp.models.logistic(), {"r": [2.8, 3.2, 3.5, 3.9]})
        >>> atlas.period.values.tolist()
        [1, 2, 4, 0]
    """
    grid = Grid(over)
    problem = grid.bind(model, params=params, x0=x0, dtype=dtype, seed=seed)
    survey = Survey(problem, measures, exponents, max_period)
    runs = Runs(survey, transient, steps, early_exit, max_steps, serial=is_serial(grid, inherit))
    settings = {"analysis": "sweep", **problem.describe(), **runs.describe()}
    labels = {"state": model.state, "exponent": np.arange(survey.exponents)}
    job = inheriting(Job(runs, Layout(grid, survey_variables(survey), labels, settings)), inherit)
    return execute(job, **execution)


def survey_variables(survey: Survey) -> dict[str, Variable]:
    real = survey.problem.dtype
    state, exponent = {"state": survey.problem.size}, {"exponent": survey.exponents}
    built_in = {
        "regime": Variable(np.int8, "long-run regime", attrs=REGIME_FLAGS),
        "period": Variable(np.int16, "minimal period (0: none)"),
        "lyapunov": Variable(real, "Lyapunov exponent, natural log per step", exponent),
        "lyapunov_error": Variable(real, "standard error of the Lyapunov exponent", exponent),
        "kaplan_yorke": Variable(real, "Kaplan-Yorke dimension"),
        "mean": Variable(real, "mean over the measured steps", state),
        "minimum": Variable(real, "minimum over the measured steps", state),
        "maximum": Variable(real, "maximum over the measured steps", state),
        "steps_run": Variable(np.int64, "steps for which the orbit was followed"),
    }
    variables = {name: built_in[name] for name in survey.variables}
    for measure in survey.own:
        value = survey.own_shapes[measure.name]
        sizes = dict(zip(measure.dims, value.shape, strict=True))
        variables[measure.name] = Variable(value.dtype, measure.name, sizes)
    return variables
