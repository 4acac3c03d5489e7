"""Tiles on Dask workers, which compile for their own devices and write to the store themselves."""

from __future__ import annotations

import functools
import itertools
import math
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxpop.atlas.execute.work import Job
from jaxpop.atlas.grid import Region, region_shape
from jaxpop.atlas.store.writing import Permit, StoreSink


class _Parcel(NamedTuple):
    """Sent with each task: scattered data would be lost with the worker that held it."""

    job: bytes
    fingerprints: tuple[str, ...]
    jax_version: str
    backend: str
    run: str  # so that a worker reads its own modules again for each run


class Cluster:
    def __init__(self, client: Any, job: Job, backend: str) -> None:
        import cloudpickle

        self.client, self._numbers = client, itertools.count()
        fingerprints = tuple(job.written.fingerprints)
        self._parcel = _Parcel(
            cloudpickle.dumps(job), fingerprints, jax.__version__, backend, uuid.uuid4().hex[:8]
        )

    @property
    def threads(self) -> int:
        return max(sum(self.client.nthreads().values()), 2)

    def _submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        key = f"jaxpop{task.__name__}-{self._parcel.run}-{next(self._numbers)}"
        return self.client.submit(task, self._parcel, *arguments, key=key)

    def responses(self) -> list[float]:
        return self._submit(_responses).result()

    def tile_cells(self) -> int:
        """As suits the device of whichever worker answers."""
        return self._submit(_tile_cells, 2 * self.threads).result()

    def compute(self, region: Region) -> Any:
        return self._submit(_compute, region).result()

    def fill(self, sink: StoreSink, advance: Callable[[int], None]) -> None:
        """Keep a bounded window of tasks in flight. Dask repeats those of a worker that dies."""
        from distributed import as_completed

        regions, running = sink.pending(), as_completed(loop=self.client.loop)
        pending: set[Any] = set()
        try:
            while True:
                for region in itertools.islice(regions, max(2 * self.threads - len(pending), 0)):
                    pending.add(future := self._submit(_tile, sink.permit, region))
                    running.add(future)
                if not pending:
                    return
                for future in running.next_batch():
                    pending.remove(future)
                    cells, facts = future.result()
                    sink.note(**facts)
                    advance(cells)
        finally:
            self.client.cancel(list(pending))


@functools.lru_cache(maxsize=4)
def _unpacked(parcel: _Parcel) -> tuple[Job, dict[str, str]]:
    import cloudpickle
    from distributed import get_worker

    worker = f"Worker {get_worker().name} at {get_worker().address}"
    try:
        job = cloudpickle.loads(parcel.job)
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"{worker} cannot load the model ({error}); install that on every worker."
        ) from None
    if tuple(job.written.fingerprints) != parcel.fingerprints:
        cause = "an older copy of a module, or a float64 constant made with jax.numpy; use NumPy's"
        if jax.__version__ != parcel.jax_version:
            cause = f"its JAX, which is {jax.__version__} and not {parcel.jax_version}"
        raise ValueError(
            f"{worker} has another model than this one, so the run has stopped. "
            f"The cause may be {cause}."
        )
    return job, job.prepare(parcel.backend)


def _responses(parcel: _Parcel) -> list[float]:
    job = _unpacked(parcel)[0]
    return job.written.responses(job.schema.grid)


def _tile_cells(parcel: _Parcel, workers: int) -> int:
    return _unpacked(parcel)[0].tile_cells(workers)


def _compute(parcel: _Parcel, region: Region) -> Any:
    return _unpacked(parcel)[0].compute(region)


def _tile(parcel: _Parcel, permit: Permit, region: Region) -> tuple[int, dict[str, str]]:
    job, facts = _unpacked(parcel)
    permit.write(region, job.compute(region))
    return math.prod(region_shape(region)), facts
