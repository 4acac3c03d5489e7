"""Runs a job over a grid, a tile at a time, into memory or a store."""

from __future__ import annotations

import itertools
import math
import os
import threading
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Protocol, TypedDict

import jax
import numpy as np
import xarray as xr

from jaxpop.atlas.cluster import on_cluster
from jaxpop.atlas.grid import Region, region_shape
from jaxpop.atlas.layout import Layout
from jaxpop.atlas.memory import MemorySink
from jaxpop.atlas.progress import progress_bar
from jaxpop.atlas.store import open_for_writing
from jaxpop.checks import whole_number
from jaxpop.engine.devices import devices
from jaxpop.engine.kernel import stop_events, stop_when, take
from jaxpop.engine.problem import Cell, Problem

_TILE_BYTES = 2**25


class Execution(TypedDict, total=False):
    """Where and how an analysis runs; `jp.sweep` explains each. None of it affects a value."""

    store: str | os.PathLike[str] | None
    overwrite: bool
    progress: bool
    tile: int | None
    threads: int | None
    client: Any


class Work(Protocol):
    """What an analysis does with the cells of a tile."""

    problem: Problem

    def batch(self) -> int:
        """The number of cells that keeps the device busy."""

    def prepare(self) -> object:
        """Start compiling."""

    def __call__(self, cells: Cell) -> Mapping[str, np.ndarray]:
        """Each variable's values, with the cell as first axis."""


@dataclass(frozen=True)
class Job:
    work: Work
    layout: Layout
    whole_first_axis: bool = False  # no tile may cut it

    def tile_cells(self, workers: int) -> int:
        """Enough tiles to keep the workers busy and the bar moving, but not millions of files."""
        batch, cells = self.work.batch(), self.layout.grid.size
        wanted = min(max(cells // 64, 2 * batch), max(32 * batch, 2**12), cells // workers)
        may_be_short = devices()[0].platform == "cpu" and not self.whole_first_axis
        least = min(batch, 2**10) if may_be_short else batch
        return max(min(max(wanted, least), _TILE_BYTES // self.layout.bytes_per_cell), 1)

    def compute(self, region: Region) -> dict[str, np.ndarray]:
        """A few batches at a time, so that the working memory does not grow with the tile."""
        cells, shape = self.layout.grid.cells(region, self.work.problem), region_shape(region)
        count = math.prod(shape)
        piece = count if self.whole_first_axis else max(2 * self.work.batch(), 2**12)
        results = {
            name: np.empty((count, *variable.sizes.values()), variable.dtype)
            for name, variable in self.layout.variables.items()
        }
        for first in range(0, count, piece):
            part = slice(first, first + piece)
            values = self.work(take(cells, part))
            for name, array in results.items():
                array[part] = values[name].reshape(array[part].shape)
        return {name: array.reshape(shape + array.shape[1:]) for name, array in results.items()}


def execute(
    job: Job,
    *,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
    tile: int | None = None,
    threads: int | None = None,
    client: Any = None,
    **misspelt: Any,
) -> xr.Dataset:
    for name in misspelt:
        raise TypeError(f"There is no argument {name!r}; help() of the function lists them.")
    if client is not None and store is None:
        raise ValueError("Workers write their own results; pass a store that they can all reach.")
    if client is not None and not hasattr(client, "nthreads"):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    grid = job.layout.grid
    workers = default_threads() if threads is None else whole_number("threads", threads, 1, 4096)
    cells = job.tile_cells(workers) if tile is None else whole_number("tile", tile, 1)
    tile_shape = grid.tile_shape(cells, whole_first_axis=job.whole_first_axis)
    opening: Any = (
        MemorySink(job.layout, tile_shape)
        if store is None
        else open_for_writing(store, job.layout, tile_shape, overwrite)
    )
    with opening as sink:
        if sink.cells_done < grid.size:
            with progress_bar(progress, grid.size, sink.cells_done) as advance:

                def fill(region: Region) -> None:
                    sink.write(region, job.compute(region))
                    advance(math.prod(region_shape(region)))

                if client is None:
                    job.work.prepare()
                    in_threads(fill, sink.pending(), workers)
                else:
                    on_cluster(client, job, sink.path.address, sink.pending(), advance)
        return sink.dataset()


def default_threads() -> int:
    if devices()[0].platform != "cpu":
        return 3 * len(devices())  # so that computing, copying and writing overlap
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    # The extra ones pack and write while the others' kernels run.
    return max((len(cores) if cores else os.cpu_count() or 1) + 2, len(devices()))


def in_threads(task: Callable[[Any], None], items: Iterable[Any], workers: int) -> None:
    """Run `task` on each item, a bounded number at a time and on all devices, until one fails."""
    items, stop = iter(items), threading.Event()
    turns, mine, inherited = itertools.cycle(devices()), threading.local(), stop_events()

    def begin() -> None:
        stop_when(stop, *inherited)
        mine.device = next(turns)

    def run(item: Any) -> None:
        with jax.default_device(mine.device):
            task(item)

    pool = ThreadPoolExecutor(workers, "jaxpop", begin)
    running: set[Any] = set()
    try:
        while True:
            for item in itertools.islice(items, 2 * workers - len(running)):
                running.add(pool.submit(run, item))
            if not running:
                return
            finished, running = wait(running, return_when=FIRST_COMPLETED)
            for future in finished:
                future.result()
    finally:  # writes in flight end before the store's lock is released
        stop.set()
        pool.shutdown(cancel_futures=True)
