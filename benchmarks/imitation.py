"""A GPU's tuning on a machine that has none."""

from typing import Any, NamedTuple
from unittest import mock

from jaxpop.atlas.compaction import Pool, Runner
from jaxpop.engine.backend.compile import Kernel

import jaxpop as jp
from jaxpop.atlas.grid import Grid
from jaxpop.atlas.pipeline import Pipeline
from jaxpop.engine.backend import tuning
from jaxpop.engine.backend.interface import load
from jaxpop.measures.selection import Selection

H100 = tuning.Device("gpu", 64 * 10**9)  # JAX takes three quarters of its memory


def imitating(device: tuning.Device) -> Any:
    return mock.patch.object(tuning, "current_device", lambda: device)


def pipeline_of(
    model: jp.Model, over: Any, cells: int, dtype: str = "float64", **chosen: Any
) -> tuple[Pipeline, dict[str, Kernel]]:
    """A sweep of so many cells and its kernels by stage, none of them compiled."""
    pipeline, kernels = Pipeline(Selection(Grid(over).bind(model, dtype=dtype), **chosen)), {}

    def collect(runner: Runner, stages: Any) -> None:
        for stage, settings in stages:
            kernels[type(stage).__name__.lower()] = runner.kernel(stage, settings, runner.capacity)

    with mock.patch.object(Runner, "prepare", collect):
        pipeline.prepare(load("tuned"), cells)
    return pipeline, kernels


class Visit(NamedTuple):
    stage: str
    share: float  # of the cells
    steps: int


def visits_of(model: jp.Model, over: Any) -> list[Visit]:
    """What a default sweep does, from a coarse grid that is run on this machine as one pool."""
    visits, apply = [], Pool.apply

    def watched(
        pool: Pool, stage: Any, settings: Any, queue: Any = None, edges: Any = (0, 0)
    ) -> None:
        name, cells = type(stage).__name__.lower(), (queue or pool.everyone()).cells
        # A look waits for a peak and then for a return; Newton's method is not counted.
        steps = 2 * int(settings.longest) if name == "look" else int(edges[-1] - edges[0])
        visits.append(Visit(name, cells / pool.count, steps))
        apply(pool, stage, settings, queue, edges if edges[-1] else (0, 1))

    with mock.patch.object(Pool, "apply", watched):
        jp.sweep(model, over, tile=10**6)
    return [visit for visit in visits if visit.share]


def widths_of(model: jp.Model, over: Any, cells: int) -> tuple[int, dict[str, tuning.Tuning]]:
    """An H100's pool, and its layout for each stage."""
    with imitating(H100):
        pipeline = pipeline_of(model, over, cells)[0]
    runner = pipeline.runner
    return runner.capacity, {
        name: runner.layout(stage, runner.capacity) for name, stage in pipeline.stages.items()
    }
