"""What a GPU would be given, on a machine that has none."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import jaxpop as jp
from jaxpop.atlas.grid import Grid
from jaxpop.atlas.pipeline import Pipeline
from jaxpop.atlas.plan import SweepPlan
from jaxpop.engine.backend import tuned, vmap, xla
from jaxpop.engine.devices import Device
from jaxpop.measures.selection import Selection

H100 = Device("gpu", 64 * 10**9)  # JAX takes three quarters of its memory


@contextmanager
def imitating(device: Device) -> Iterator[None]:
    with (
        mock.patch.object(tuned, "current_device", lambda: device),
        mock.patch.object(vmap, "current_device", lambda: device),
    ):
        yield


def pipeline_of(model: jp.Model, over: Any, dtype: str = "float64", **chosen: Any) -> Pipeline:
    return Pipeline(SweepPlan(Selection(Grid(over).bind(model, dtype=dtype), **chosen)))


def xla_kernels(
    model: jp.Model, over: Any, cells: int, dtype: str = "float64", **chosen: Any
) -> dict[str, xla.Kernel]:
    """Of a sweep of so many cells under `vmap` on an H100, by stage. None is compiled."""
    pipeline = pipeline_of(model, over, dtype, **chosen)
    with imitating(H100), mock.patch.multiple(xla.Kernel, start=mock.DEFAULT, wait=mock.DEFAULT):
        pipeline.prepare(vmap.machine_for, cells)
    compiled = pipeline.runner.machine._kernels.values()
    return {type(stage).__name__: kernel for kernel, _, stage in compiled}
