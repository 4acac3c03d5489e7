"""Compiles a sweep's kernels without running it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from jaxpop.atlas.grid import Grid
from jaxpop.atlas.pipeline import Pipeline
from jaxpop.atlas.plan import SweepPlan
from jaxpop.definition import Model
from jaxpop.engine.backend import tuned
from jaxpop.engine.backend.gpu import Gpu
from jaxpop.engine.backend.interface import Setting, prepared
from jaxpop.engine.stage import Plan
from jaxpop.measures.selection import Selection


def sweep_pipeline(
    model: Model,
    grid: Grid,
    params: Mapping[str, object] | None = None,
    dtype: str = "float64",
    measures: list[str] | None = None,
    exponents: int | None = None,
    **lengths: Any,
) -> Pipeline:
    problem = grid.bind(model, params=params, dtype=dtype)
    return Pipeline(SweepPlan(Selection(problem, measures, exponents), **lengths))


def fill_cache(pipeline: Pipeline, cells: int) -> str:
    """For this machine. Gives the compiler's name."""
    name = pipeline.problem.model.name
    facts = prepared("auto", lambda backend: pipeline.prepare(backend, cells), name)[0]
    for row in pipeline.runner.plan:
        pipeline.runner.machine.compile(row)
    return facts["compiler"]


def ptx_of(pipeline: Pipeline, target: str) -> list[str]:
    """It takes no device."""
    made = list[Gpu]()

    def backend(setting: Setting, plan: Plan) -> Gpu:
        made.append(tuned.for_target(setting, plan, target))
        return made[0]

    pipeline.prepare(backend, 1)
    return made[0].texts
