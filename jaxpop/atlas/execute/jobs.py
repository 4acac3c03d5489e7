"""Runs a job over a grid, a tile at a time, into memory or a store."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from jaxpop.atlas.execute.cluster import Cluster
from jaxpop.atlas.execute.memory import MemorySink
from jaxpop.atlas.execute.progress import progress_bar
from jaxpop.atlas.execute.threads import default_threads, in_threads
from jaxpop.atlas.execute.work import Job
from jaxpop.atlas.grid import Region, region_shape
from jaxpop.atlas.store.writing import open_for_writing
from jaxpop.checks import whole_number
from jaxpop.engine.backend.interface import check_choice


class Execution(TypedDict, total=False):
    """Where and how an analysis runs; `jp.sweep` explains each. Only rounding depends on it."""

    backend: str
    store: str | os.PathLike[str] | None
    overwrite: bool
    progress: bool
    tile: int | None
    threads: int | None
    client: Any


class _Run:
    """A job on this machine or a cluster. Nothing is compiled until it is needed."""

    def __init__(
        self, job: Job, choice: str, tile: int | None, threads: int | None, client: Any
    ) -> None:
        self.job, self.schema, self.written = job, job.schema, job.written
        self._choice = check_choice(choice)
        self._facts: dict[str, str] = {}
        self._tile = None if tile is None else whole_number("tile", tile, 1)
        self._threads = None if threads is None else whole_number("threads", threads, 1, 4096)
        self._cluster = None if client is None else Cluster(client, job, choice)

    def responses(self) -> list[float]:
        return (
            self._cluster.responses() if self._cluster else self.written.responses(self.schema.grid)
        )

    def ready(self) -> tuple[int, ...]:
        if self._cluster:
            cells = self._cluster.tile_cells()
        else:
            self._facts = self._facts or self.job.prepare(self._choice)
            cells = self.job.tile_cells(self._threads or default_threads())
        return self.job.tile or self.schema.grid.tile_shape(
            self._tile or cells, whole_first_axis=self.job.whole_first_axis
        )

    def compute(self, region: Region) -> Mapping[str, np.ndarray]:
        if self._cluster:
            return self._cluster.compute(region)
        self.ready()
        return self.job.compute(region)

    def fill(self, sink: Any, progress: bool) -> None:
        with progress_bar(progress, self.schema.grid.size, sink.cells_done) as advance:

            def fill_one(region: Region) -> None:
                sink.write(region, self.job.compute(region))
                advance(math.prod(region_shape(region)))

            if self._cluster:
                self._cluster.fill(sink, advance)
            else:
                sink.note(**self._facts)
                in_threads(fill_one, sink.pending(), self._threads or default_threads())


def execute(
    job: Job,
    *,
    backend: str = "auto",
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
    run = _Run(job, backend, tile, threads, client)
    opening: Any = (
        MemorySink(job.schema, run.ready)
        if store is None
        else open_for_writing(store, run, overwrite)
    )
    with opening as sink:
        if sink.cells_done < job.schema.grid.size:
            run.fill(sink, progress)
        return sink.dataset()
