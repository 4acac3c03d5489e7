"""Runs a job over a grid, a tile at a time, into memory or a store."""

from __future__ import annotations

import itertools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxpop.atlas.grid import Region, region_shape
from jaxpop.atlas.layout import Layout
from jaxpop.atlas.memory import MemorySink
from jaxpop.atlas.progress import progress_bar
from jaxpop.atlas.store import open_for_writing
from jaxpop.checks import whole_number
from jaxpop.engine.compiled import Program, kernel_for
from jaxpop.engine.kernel import Kernel

_TILE_BYTES = 2**25


@dataclass(frozen=True)
class Job:
    program: Program
    shared: Any
    layout: Layout

    def tile_cells(self) -> int:
        """Enough tiles to keep the cores busy and the bar moving, but not millions of files."""
        batch = self.program.tuning(jax.default_backend()).batch
        wanted = min(max(self.layout.grid.size // 256, batch), max(64 * batch, 2**12))
        return max(min(wanted, _TILE_BYTES // self.layout.bytes_per_cell), 1)

    def compute(
        self, kernel: Kernel, region: Region, stop: threading.Event
    ) -> dict[str, np.ndarray]:
        cells = self.layout.grid.cells(region, self.program.problem)
        batch, parts = kernel.tuning.batch, []
        for first in range(0, len(cells.values), batch):
            if stop.is_set():
                raise InterruptedError
            part = jax.tree.map(lambda array, first=first: array[first : first + batch], cells)
            parts.append(kernel(self.shared, part))
        return {
            name: np.concatenate([part[name] for part in parts])
            .astype(variable.dtype, copy=False)
            .reshape((*region_shape(region), *variable.sizes.values()))
            for name, variable in self.layout.variables.items()
        }


def execute(
    job: Job,
    *,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
    tile: int | None = None,
    threads: int | None = None,
) -> xr.Dataset:
    grid = job.layout.grid
    tile_shape = grid.tile_shape(
        job.tile_cells() if tile is None else whole_number("tile", tile, 1)
    )
    workers = default_threads() if threads is None else whole_number("threads", threads, 1, 4096)
    opening: Any = (
        MemorySink(job.layout, tile_shape)
        if store is None
        else open_for_writing(store, job.layout, tile_shape, overwrite)
    )
    with opening as sink:
        if sink.cells_done < grid.size:
            with progress_bar(progress, grid.size, sink.cells_done) as advance:
                kernel = kernel_for(job.program, job.shared)

                def fill(region: Region, stop: threading.Event) -> None:
                    sink.write(region, job.compute(kernel, region, stop))
                    advance(math.prod(region_shape(region)))

                in_threads(fill, sink.pending(), workers)
        return sink.dataset()


def default_threads() -> int:
    if jax.default_backend() != "cpu":
        return 2  # one writes while the other computes
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    return len(cores) if cores else os.cpu_count() or 1


@contextmanager
def _pool(workers: int) -> Iterator[tuple[ThreadPoolExecutor, threading.Event]]:
    stop = threading.Event()
    pool = ThreadPoolExecutor(workers, "jaxpop")
    try:
        yield pool, stop
    finally:  # writes in flight end before the store's lock is released
        stop.set()
        pool.shutdown(cancel_futures=True)


def in_threads(
    task: Callable[[Any, threading.Event], None], items: Iterable[Any], workers: int
) -> None:
    """Run `task(item, stop)` for each item, a bounded number at a time, until one fails."""
    items = iter(items)
    with _pool(workers) as (pool, stop):
        running: set[Any] = set()
        while True:
            for item in itertools.islice(items, 2 * workers - len(running)):
                running.add(pool.submit(task, item, stop))
            if not running:
                return
            finished, running = wait(running, return_when=FIRST_COMPLETED)
            for future in finished:
                future.result()
