"""The main job: measures over a grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxpop.atlas.execute.jobs import Execution, execute
from jaxpop.atlas.execute.work import Job
from jaxpop.atlas.grid import Grid
from jaxpop.atlas.inheritance import inheriting
from jaxpop.atlas.pipeline import Pipeline
from jaxpop.atlas.plan import NOISY_SECOND_RUN, SweepPlan
from jaxpop.atlas.refinement import refining, with_wrong_share
from jaxpop.atlas.schema import REASON_FLAGS, REGIME_FLAGS, Schema, Variable
from jaxpop.atlas.store.format import will_resume_format_1
from jaxpop.definition import Model
from jaxpop.measures.interface import Measure
from jaxpop.measures.selection import Selection


def sweep(
    model: Model,
    over: Mapping[str, Any] | None = None,
    *,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    measures: Sequence[str | Measure] | None = None,
    transient: int | None = None,
    steps: int | None = None,
    early_exit: bool = True,
    max_steps: int | None = None,
    inherit: str | None = None,
    refine: bool = False,
    exponents: int | None = None,
    max_period: int | None = None,
    dtype: Any = "float64",
    seed: int = 0,
    **execution: Unpack[Execution],
) -> xr.Dataset:
    """Run the model in every cell of a grid, and say what it does there.

    Args:
        model: the model to run.
        over: values for each axis, by name: a parameter, an entry of one (`"p[1]"`), or a state
            (which varies the start). None gives one cell.
        params: fixed values in place of the defaults, under the same names.
        x0: the start, in place of the model's.
        measures: any of the variables below, and `Measure` objects of your own. `"default"` stands
            for those that come by default.
        transient: steps to discard; by default 4,000, or 1,000 forcing periods if that is more.
        steps: steps to measure; the same by default.
        early_exit: stop a cell once it is confirmed on a stable cycle or an invariant circle, or
            has died out or diverged; and give undecided cells more steps. False runs exactly
            `transient + steps` everywhere.
        max_steps: the length of an undecided cell's second run; by default 4 times `steps`, or 16
            times under noise.
        inherit: `"up"`, `"down"` or `"both"`: go along the first axis, starting each value from
            where the last one ended. `"both"` adds a dimension `direction`.
        refine: run a coarse lattice, then only the cells near a change of regime or period. The
            others take the label around them and interpolated numbers.
        exponents: how many leading exponents; by default all, or 8 for states of over 32 entries.
        max_period: the longest cycle looked for, in forcing periods if the model has one. By
            default it is 64, and up to 1,024 where the top exponent is negative.
        dtype: `"float64"` or `"float32"`.
        seed: with a cell's coordinates, fixes its noise.
        backend: `"tuned"` is the fast one, and `"vmap"` plain `jax.vmap`. `"auto"` takes the first,
            and warns if it has to fall back on the second. The result's attributes `backend` and
            `compiler` say what ran.
        store: a folder or URL to stream the result to. Repeating the call resumes it.
        overwrite: replace what the store holds.
        progress: show a progress bar.
        tile: cells per unit of work and per chunk of a new store. It does not affect the result.
        threads: host threads; by default one per core, and two more. They do not affect it either.
        client: a Dask client, whose workers then compute the tiles and write them to `store`.

    Returns:
        A Dataset with a dimension for each axis. With `store`, it reads lazily from there.

        By default it has each cell's `regime`, the `reason` why that is unresolved, and the
        `period` in steps (0: none); the exponents, `lyapunov`, with their `lyapunov_error`; the
        `kaplan_yorke` dimension; and each state's `mean`, `minimum` and `maximum`.

        On request it has `persists` for each state, `steps_run`, and the alignment indices `sali`
        and `gali` at the end of the run. The order of `gali` is `exponents`, or else the number of
        states up to 8. Three counts are 0 where they do not apply: each state's `peaks` in one
        period of a cycle, the `bands` of a chaotic attractor, and the independent `frequencies` of
        a quasiperiodic one.

        With `refine` it has `computed`, which marks the cells that were run; `spot_check`, the
        outcome in those that were checked at random; and `wrong_share`, the estimated share of
        wrong labels.

    Examples:
        >>> import jaxpop as jp
        >>> atlas = jp.sweep(jp.models.logistic(), {"r": [2.8, 3.2, 3.5, 3.9]})
        >>> atlas.period.values.tolist()
        [1, 2, 4, 0]
    """
    grid = Grid(over)
    problem = grid.bind(model, params=params, x0=x0, dtype=dtype, seed=seed)
    selection = Selection(problem, measures, exponents)
    defaults: dict[str, Any] = {"second_run": NOISY_SECOND_RUN} if model._takes_key else {}
    if will_resume_format_1(**execution):
        defaults = {"seasons": 0}
    plan = SweepPlan(selection, transient, steps, early_exit, max_steps, max_period, **defaults)
    pipeline = Pipeline(plan)
    settings = {"analysis": "sweep", **problem.describe(), **plan.describe()}
    labels = {"state": model.state, "exponent": np.arange(selection.exponents)}
    schema = Schema(grid, sweep_variables(plan), labels, settings)
    if refine:
        result = execute(refining(pipeline, schema, inherit), **execution)
        return with_wrong_share(result, execution.get("store"))
    return execute(inheriting(Job(pipeline, schema, pipeline.written), inherit), **execution)


def sweep_variables(plan: SweepPlan) -> dict[str, Variable]:
    selection, real = plan.selection, plan.problem.dtype
    state, exponent = {"state": plan.problem.size}, {"exponent": selection.exponents}
    built_in = {
        "regime": Variable(np.int8, "long-run regime", attrs=REGIME_FLAGS),
        "reason": Variable(np.int8, "why the regime is unresolved", attrs=REASON_FLAGS),
        "period": Variable(plan.period_dtype, "minimal period (0: none)"),
        "lyapunov": Variable(real, "Lyapunov exponent, natural log per step", exponent),
        "lyapunov_error": Variable(real, "standard error of the Lyapunov exponent", exponent),
        "kaplan_yorke": Variable(real, "Kaplan-Yorke dimension"),
        "mean": Variable(real, "mean over the measured steps", state),
        "minimum": Variable(real, "minimum over the measured steps", state),
        "maximum": Variable(real, "maximum over the measured steps", state),
        "persists": Variable(bool, "the state stays away from zero", state),
        "peaks": Variable(np.int16, "peaks per period", state),
        "bands": Variable(np.int16, "chaotic bands"),
        "frequencies": Variable(np.int8, "independent frequencies"),
        "steps_run": Variable(np.int64, "steps for which the orbit was followed"),
    }
    variables = {name: built_in[name] for name in selection.variables}
    for own in selection.own:
        sizes = dict(zip(own.written.dims, own.value.shape, strict=True))
        variables[own.written.name] = Variable(own.value.dtype, own.written.name, sizes)
    return variables
