"""What a GPU would be given, on a machine that has none."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import jaxpop as jp
from jaxpop.atlas.compiling import sweep_pipeline
from jaxpop.atlas.execute import threads, work
from jaxpop.atlas.grid import Grid
from jaxpop.engine import devices, runner
from jaxpop.engine.backend import vmap, xla
from jaxpop.engine.devices import Device

H100 = Device("gpu", 64 * 10**9, 132 * 512, "sm_90")  # JAX takes three quarters of its memory


@contextmanager
def imitating(device: Device) -> Iterator[None]:
    with ExitStack() as stack:
        for module in (devices, runner, threads, work):
            stack.enter_context(mock.patch.object(module, "current_device", lambda: device))
        yield


def xla_kernels(
    model: jp.Model, over: Any, cells: int, dtype: str = "float64", **chosen: Any
) -> dict[str, xla.Kernel]:
    """Of a sweep of so many cells under `vmap` on an H100, by stage. None is compiled."""
    pipeline = sweep_pipeline(model, Grid(over), dtype=dtype, **chosen)
    with imitating(H100), mock.patch.multiple(xla.Kernel, start=mock.DEFAULT, wait=mock.DEFAULT):
        pipeline.prepare(vmap.machine_for, cells)
    compiled = pipeline.runner.machine._kernels.values()
    return {type(stage).__name__: kernel for kernel, _, stage in compiled}
