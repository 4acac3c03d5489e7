"""Compiles a one-cell program into a kernel over any number of cells."""

from __future__ import annotations

import dataclasses
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.engine.devices import Tuning, devices, precision
from jaxpop.engine.disk_cache import persistent
from jaxpop.engine.lanes import over_lanes
from jaxpop.engine.packing import blueprint, close_group, open_group, pack, unpack

CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}

_compiler = ThreadPoolExecutor(4, "jaxpop-compile")
_thread = threading.local()
# Batched LAPACK waits, on XLA's threads, for those same threads: two calls at once can deadlock.
_lapack_lock = threading.Lock()


class Program(NamedTuple):
    """`function(shared, cell)`; `split` and `written_out` are those of `over_lanes`.

    If `by_group`, it is instead `function(lanes, shared, cells)` on a group whose last axis is the
    cell, and applies one-cell functions itself, as `lanes(function, shared, cells)`.
    """

    function: Callable[..., Any]
    split: bool
    by_group: bool = False
    written_out: bool = False


def batch_function(program: Program, tuning: Tuning) -> Callable[..., Any]:
    """`function(shared, cells, groups)`, with the cells and the results `Packed`.

    Only the first `groups` groups are computed, so a short batch needs no second compilation.
    """
    on_cpu = tuning.platform == "cpu"
    native = on_cpu and os.environ.get("JAXPOP_NATIVE_LOOPS") != "0"
    lanes = functools.partial(
        over_lanes,
        split=program.split,
        written_out=program.written_out,
        native=native,
        block=tuning.block,
    )

    @jax.jit
    def run_group(shared: Any, cells: Any, index: Any) -> Any:
        group = open_group(cells, index)
        if program.by_group:
            return close_group(program.function(lanes, shared, group), tuning.width)
        return close_group(lanes(program.function, shared, group), tuning.width)

    def run_batch(shared: Any, cells: Any, groups: Any) -> Any:
        def fill(index: Any, results: Any) -> Any:
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
            return jax.tree.map(put, results, run_group(shared, cells, index))

        first = jnp.zeros_like(groups)
        if tuning.groups == 1:
            return run_group(shared, cells, first)
        empty = jax.tree.map(
            lambda one: jnp.zeros((tuning.groups, one.size), one.dtype),
            run_group.eval_shape(shared, cells, first),
        )
        return jax.lax.fori_loop(first, groups, fill, empty)

    return run_batch


def trace_program(program: Program, tuning: Tuning, shared: Any, cells: Any) -> jax.stages.Traced:
    """Call this inside `precision`."""
    options = dict(CPU_OPTIONS) if tuning.platform == "cpu" else None
    function = jax.jit(batch_function(program, tuning), compiler_options=options)
    return function.trace(shared, blueprint(cells, tuning.groups, tuning.width), np.int32(1))


def stop_when(*events: threading.Event) -> None:
    """Make this thread's kernel calls raise InterruptedError once any of `events` is set."""
    _thread.stops = events


def stop_events() -> tuple[threading.Event, ...]:
    return getattr(_thread, "stops", ())


def take(cells: Any, which: Any) -> Any:
    """Some of the cells of a pytree of arrays."""
    if isinstance(which, np.ndarray):  # several times quicker than indexing
        rows = np.flatnonzero(which) if which.dtype == bool else which
        return jax.tree.map(lambda array: array.take(rows, axis=0), cells)
    return jax.tree.map(lambda array: array[which], cells)


def concatenate(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)


class Kernel:
    """Call it from any thread, with NumPy arrays whose first axis is the cell.

    It runs on the calling thread's default device. Compilation starts in the background, so several
    kernels compile at once.
    """

    def __init__(
        self, program: Program, tuning: Tuning, dtype: Any, shared: Any, cells: Any
    ) -> None:
        self.program, self.tuning, self.dtype = program, tuning, dtype
        self._example = (shared, take(cells, slice(1)))
        self._compiled: dict[tuple[Any, Tuning], Future[Any]] = {}
        self._lock = threading.Lock()
        self._executable(tuning)

    def _executable(self, tuning: Tuning) -> Future[Any]:
        device = devices()[0]

        def build(lowered: Any) -> Any:
            with precision(self.dtype), jax.default_device(device), persistent():
                return lowered.compile(), "lapack_" in lowered.as_text()

        with self._lock:
            if (device, tuning) not in self._compiled:
                with precision(self.dtype), jax.default_device(device):
                    lowered = trace_program(self.program, tuning, *self._example).lower()
                self._compiled[device, tuning] = _compiler.submit(build, lowered)
            return self._compiled[device, tuning]

    def __call__(self, shared: Any, cells: Any) -> Any:
        return concatenate(list(self.batches(shared, cells)))

    def batches(self, shared: Any, cells: Any) -> Iterator[Any]:
        """The results a batch at a time. If the device runs out of memory, the batch is halved."""
        first, count = 0, len(jax.tree.leaves(cells)[0])
        while first < count:
            if any(event.is_set() for event in stop_events()):
                raise InterruptedError
            tuning = self.tuning
            try:
                results = self._run(tuning, shared, take(cells, slice(first, first + tuning.batch)))
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or tuning.batch == 1:
                    raise
                halved = "groups" if tuning.groups > 1 else "width"
                self.tuning = dataclasses.replace(tuning, **{halved: getattr(tuning, halved) // 2})
                continue
            first += tuning.batch
            yield results

    def _run(self, tuning: Tuning, shared: Any, cells: Any) -> Any:
        count = len(jax.tree.leaves(cells)[0])
        packed = pack(cells, blueprint(cells, tuning.groups, tuning.width))
        executable, uses_lapack = self._executable(tuning).result()
        with precision(self.dtype), _lapack_lock if uses_lapack else nullcontext():
            return unpack(executable(shared, packed, np.int32(-(-count // tuning.width))), count)
