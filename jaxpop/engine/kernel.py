"""Compiles one-cell programs into a kernel over a batch of cells, tuned for the device."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.engine.lanes import over_lanes


class Stage(NamedTuple):
    """`program(shared, cell)` gives the next stage's `cell`; `split` is for small states."""

    program: Callable[[Any, Any], Any]
    split: bool


@dataclass(frozen=True)
class Tuning:
    """How cells are laid out on a device. It depends on the problem alone, never on the grid, so
    every cell meets the same machine code however a sweep is cut."""

    platform: str
    width: int  # cells that advance together
    groups: int  # groups of `width` cells per call
    block: int  # steps per loop iteration

    @property
    def batch(self) -> int:
        return self.width * self.groups


def tune(platform: str, *, split: bool, working_entries: int) -> Tuning:
    """`working_entries` is about how many numbers one cell keeps live."""
    if platform != "cpu":
        width = _power_of_two(2**26 / working_entries, 64, 2**18)
        return Tuning(platform, width, 1, 16 if split else 1)
    if split:  # a group stays in the first-level cache
        return Tuning(platform, 64, 32, 1)
    return Tuning(platform, _power_of_two(2**15 / working_entries, 8, 256), 1, 1)


def _power_of_two(target: float, low: int, high: int) -> int:
    return min(max(2 ** int(math.log2(max(target, 1))), low), high)


@contextmanager
def precision(dtype: Any) -> Iterator[None]:
    """Work in `dtype`, in this thread alone, with matrix products at full precision."""
    with jax.enable_x64(np.dtype(dtype) == np.float64), jax.default_matmul_precision("highest"):
        yield


def _batch_function(stage: Stage, tuning: Tuning) -> Callable[..., Any]:
    """`function(shared, cells, groups)`, where arrays over cells have shape (group, ..., lane).

    Only the first `groups` groups are computed, so a short batch needs no second compilation.
    """
    native = tuning.platform == "cpu" and os.environ.get("JAXPOP_NATIVE_LOOPS") != "0"

    @jax.jit
    def run_group(shared: Any, cells: Any, index: Any) -> Any:
        group = jax.tree.map(lambda array: array[index], cells)
        return over_lanes(stage.program, shared, group, split=stage.split, native=native)

    def run_batch(shared: Any, cells: Any, groups: Any) -> Any:
        def fill(index: Any, results: Any) -> Any:
            group = run_group(shared, cells, index)
            return jax.tree.map(lambda batch, one: batch.at[index].set(one), results, group)

        first = jnp.zeros_like(groups)
        if tuning.groups == 1:
            return jax.tree.map(lambda array: array[None], run_group(shared, cells, first))
        empty = jax.tree.map(
            lambda one: jnp.zeros((tuning.groups, *one.shape), one.dtype),
            run_group.eval_shape(shared, cells, first),
        )
        return jax.lax.fori_loop(first, groups, fill, empty)

    return run_batch


def trace_stages(
    stages: Sequence[Stage], tuning: Tuning, shared: Any, cells: Any
) -> Iterator[jax.stages.Traced]:
    """Each stage over a batch of cells like those in `cells`. Iterate inside `precision`."""
    options = {"xla_cpu_prefer_vector_width": 512} if tuning.platform == "cpu" else None
    cells = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((tuning.groups, *a.shape[1:], tuning.width), a.dtype), cells
    )
    for stage in stages:
        function = jax.jit(_batch_function(stage, tuning), compiler_options=options)
        traced = function.trace(shared, cells, np.int32(1))
        cells = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), traced.out_info)
        yield traced


_thread = threading.local()


def stop_when(event: threading.Event) -> None:
    """Make this thread's kernel calls raise InterruptedError once `event` is set."""
    _thread.stop = event


def take(cells: Any, which: Any) -> Any:
    """Some of the cells of a pytree of arrays."""
    return jax.tree.map(lambda array: array[which], cells)


class Kernel:
    """Compiled stages. Call it from any thread, with NumPy arrays whose first axis is the cell."""

    def __init__(
        self, stages: Sequence[Stage], tuning: Tuning, dtype: Any, shared: Any, cells: Any
    ) -> None:
        self.tuning, self.dtype = tuning, dtype

        def compile_stage(lowered: Any) -> Any:
            with precision(dtype):
                return lowered.compile()

        with precision(dtype), ThreadPoolExecutor(len(stages)) as pool:
            lowered = (traced.lower() for traced in trace_stages(stages, tuning, shared, cells))
            self._stages = list(pool.map(compile_stage, lowered))

    def __call__(self, shared: Any, cells: Any) -> Any:
        count, batch = len(jax.tree.leaves(cells)[0]), self.tuning.batch
        parts = [
            self._run_batch(shared, take(cells, slice(first, first + batch)))
            for first in range(0, count, batch)
        ]
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)

    def _run_batch(self, shared: Any, cells: Any) -> Any:
        if getattr(_thread, "stop", None) and _thread.stop.is_set():
            raise InterruptedError
        count = len(jax.tree.leaves(cells)[0])
        groups = np.int32(-(-count // self.tuning.width))
        cells = jax.tree.map(self._grouped, cells)
        with precision(self.dtype):
            for stage in self._stages:
                cells = stage(shared, cells, groups)
        return jax.tree.map(lambda array: self._listed(np.asarray(array))[:count], cells)

    def _grouped(self, array: np.ndarray) -> np.ndarray:
        padding = np.repeat(array[-1:], self.tuning.batch - len(array), axis=0)
        shape = (self.tuning.groups, self.tuning.width, *array.shape[1:])
        return np.moveaxis(np.concatenate([array, padding]).reshape(shape), 1, -1)

    def _listed(self, array: np.ndarray) -> np.ndarray:
        return np.moveaxis(array, -1, 1).reshape(self.tuning.batch, *array.shape[1:-1])
