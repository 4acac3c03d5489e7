"""Tiles on Dask workers, which write to the store themselves."""

from __future__ import annotations

import functools
import itertools
import math
import uuid
from collections.abc import Callable, Iterable
from typing import Any

from jaxpop.atlas.grid import Region, region_shape
from jaxpop.atlas.locations import Location
from jaxpop.atlas.store import TileWriter, require_same_run


def on_cluster(
    client: Any, job: Any, address: str, regions: Iterable[Region], advance: Callable[[int], None]
) -> None:
    """Keep a bounded window of tasks in flight. Dask itself repeats those of a worker that dies."""
    import cloudpickle
    from distributed import as_completed

    # Sent with each task: scattered data would be lost with the worker that held it.
    packed, regions, run = cloudpickle.dumps(job), iter(regions), uuid.uuid4().hex[:8]
    numbers, running = itertools.count(), as_completed(loop=client.loop)
    pending: set[Any] = set()
    try:
        while True:
            room = 2 * max(sum(client.nthreads().values()), 2) - len(pending)
            for region in itertools.islice(regions, max(room, 0)):
                key = f"jaxpop-tile-{run}-{next(numbers)}"
                pending.add(future := client.submit(_fill, packed, address, region, key=key))
                running.add(future)
            if not pending:
                return
            for future in running.next_batch():
                pending.remove(future)
                advance(future.result())
    finally:
        client.cancel(list(pending))


@functools.lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> Any:
    import cloudpickle

    job = cloudpickle.loads(packed)
    job.work.prepare()
    return job


def _fill(packed: bytes, address: str, region: Region) -> int:
    job, location = _unpacked(packed), Location(address)
    values = job.compute(region)
    require_same_run(location, job.layout)  # a task can outlive the client that held the lock
    TileWriter(location, job.layout).write(region, values)
    return math.prod(region_shape(region))
